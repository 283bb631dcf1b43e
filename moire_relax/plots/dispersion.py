"""Bands along a path, beside their density of states."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..geometry.zone import DensityOfStates, Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_bands(ax: Axes, path: Path, scale: float, label: str | None = None, **style: Any) -> None:
    """Draw every band in one style. ``scale`` is the axis's unit in one eV."""
    lines = ax.plot(path.distances, scale * path.energies, **style)
    lines[0].set_label(label)
    ax.set_xticks(path.distances[list(path.corners)], path.labels)
    ax.set_xlim(0, path.distances[-1])
    ax.grid(True, axis="x", color="0.85")


def draw_density(ax: Axes, states: DensityOfStates, scale: float, unit: str, **style: Any) -> None:
    """Draw a density of states sideways, on the energy axis of the bands."""
    ax.fill_betweenx(scale * states.energies, states.density / scale, linewidth=0, **style)
    ax.set_xlim(left=0)
    ax.set_xlabel(f"States per {unit} and cell")
    ax.tick_params(labelleft=False)
