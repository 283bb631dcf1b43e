"""A fitted model against its scan, the table of energy against interlayer shift."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..fitting.fitted import FittedModel
from ..geometry import lattice
from ..numerics.arrays import Floats
from .canvas import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENERGY = "stacking energy $V$ (meV per cell)"
#: The named stackings in one cell, with all three saddle points.
_IN_CELL = [*lattice.STACKINGS.items(), ("SP", (0.0, 0.5)), ("SP", (0.5, 0.5))]
#: In lattice constants: how far a scan's points may lie from one line, which allows for rounding.
_ON_LINE = 1e-3
#: In lattice constants: how near the line must pass a stacking for that to be named.
_NEAR_STACKING = 0.01
#: In lattice constants. A longer line passes more names than the axis has room for.
_LONGEST_NAMED = 6
#: Names that are closer than this fraction of the axis would overlap.
_NAME_WIDTH = 0.04


def plot_fit(model: FittedModel, ax: Axes | None = None) -> Axes:
    """Draw a scan along one line with the fitted curve, and any other scan as data against fit.

    Args:
        model: What ``fit_model`` or ``model_from_calculator`` returns.
        ax: Where to draw. None makes a new pyplot figure.

    Returns:
        The axes.
    """
    if not isinstance(model, FittedModel):
        raise InputError(f"model = {model!r} holds no scan; give the model that fit_model returns.")
    ax = axes_or_new(ax)
    fit = model.fit
    per_cell = 1e3 * lattice.cell_area(model.lattice_constant)
    offsets = fit.shifts - fit.shifts[0]
    farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    direction = farthest / np.linalg.norm(farthest)
    x = offsets @ direction
    if abs(offsets - np.outer(x, direction)).max() < _ON_LINE * model.lattice_constant:
        line = np.linspace(x.min() - 0.05 * np.ptp(x), x.max() + 0.05 * np.ptp(x), 400)
        curve = per_cell * model.adhesion(fit.shifts[0] + np.outer(line, direction))
        ax.plot(line, curve, label="fit")
        along = f"Shift along {_direction_name(direction)}, from the scan's first point (Å)"
        ax.set(xlabel=along, ylabel="Stacking energy $V$ (meV per cell)")
        marks = _stackings_on_line(model, direction, line[0], line[-1])
    else:
        x = per_cell * model.adhesion(fit.shifts)
        ax.axline((x.mean(), x.mean()), slope=1, label="perfect fit")
        ax.set(xlabel=f"Fitted {_ENERGY}", ylabel=f"Scanned {_ENERGY}")
        basis = lattice.lattice_vectors(model.lattice_constant)
        marks = [
            (per_cell * float(model.adhesion(np.array(place) @ basis)), name)
            for name, place in lattice.STACKINGS.items()
        ]
    errors = None if fit.errors is None else per_cell * fit.errors
    ax.errorbar(x, per_cell * fit.energies, errors, fmt="o", color="black", ms=4, label="scan")
    _mark(ax, marks)
    residual = f"RMS residual {per_cell * fit.residual:.2g} meV per cell"
    verdict = residual if fit.spare_points else "As many unknowns as stackings"
    name = literal(" ".join(model.name.split()))
    ax.set_title(f"{name}\n{verdict}{': a poor fit' if fit.warnings else ''}".lstrip())
    ax.legend()
    return ax


def _direction_name(direction: Floats) -> str:
    """Return "zigzag" or "armchair" for such a direction, and "the line" for any other."""
    # Zigzag and armchair directions alternate in steps of 30°.
    steps = np.degrees(np.arctan2(direction[1], direction[0])) / 30
    if abs(steps - round(steps)) > 0.01:
        return "the line"
    return "armchair" if round(steps) % 2 else "zigzag"


def _stackings_on_line(
    model: FittedModel, direction: Floats, start: float, stop: float
) -> list[tuple[float, str]]:
    """Return each named stacking on the scan's line, with its distance from the first point."""
    constant = model.lattice_constant
    first = model.fit.shifts[0]
    if stop - start > _LONGEST_NAMED * constant:
        return []
    basis = lattice.lattice_vectors(constant)
    probes = (first + np.outer(np.linspace(start, stop, 50), direction)) @ np.linalg.inv(basis)
    marks = []
    for name, place in _IN_CELL:
        offsets = (np.unique(np.rint(probes - place), axis=0) + place) @ basis - first
        along = offsets @ direction
        aside = np.linalg.norm(offsets - np.outer(along, direction), axis=1)
        marks += [(x, name) for x in along[aside < _NEAR_STACKING * constant] if start <= x <= stop]
    return marks


def _mark(ax: Axes, marks: list[tuple[float, str]]) -> None:
    """Draw dotted lines, named above the axes. Names that would overlap share a label."""
    labels: list[tuple[float, str]] = []
    for x, _ in marks:
        ax.axvline(x, color="0.6", ls=":", lw=1, zorder=0)
    for x, name in sorted(marks, key=lambda mark: (round(mark[0], 9), mark[1])):
        if labels and x - labels[-1][0] < _NAME_WIDTH * np.ptp(ax.get_xlim()):
            labels[-1] = (labels[-1][0], f"{labels[-1][1]}, {name}")
        else:
            labels.append((x, name))
    if labels:
        ax.secondary_xaxis("top").set_xticks([x for x, _ in labels], [name for _, name in labels])
