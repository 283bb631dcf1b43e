"""What the bands' states look like: their layers, their curvature, and what an STM sees."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bands.bloch import band_words, checked_bands, numbers_of
from ..bands.hamiltonian import Bands, Hamiltonian
from ..bands.orbital_layers import orbital_layers
from ..bands.spectra import LocalSpectra, nearest_moire
from ..geometry import zone
from ..geometry.zone import ProgressCallback
from .canvas import MEV, bar_axes
from .painter import marks_of, view_of
from .periodic import draw_field, field_scale, mark_cell
from .zone import draw_zone

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The layers' colours, from the bottom up.
_LAYER_COLOURS = ("#1f4fd8", "#10a040", "#f0b000", "#d81f1f")
#: If the summed Berry curvature deviates from the Chern number by more than this, the mesh has
#: missed a peak.
_CHERN_MISS = 0.1


def draw_by_layer(
    ax: Axes, hamiltonian: Hamiltonian, path: zone.Path, progress: ProgressCallback
) -> None:
    """Colour each state by the mixture of its layers' colours. The legend names up to four."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap, to_rgba_array

    bands = numbers_of(hamiltonian.RULES.band_indices(path.energies.shape[1]))
    weights = hamiltonian.weights(path.fractions, bands, progress=progress).sum(axis=-1)
    count = weights.shape[-1]
    colours = LinearSegmentedColormap.from_list("", _LAYER_COLOURS)(np.linspace(0, 1, count))
    if count <= len(_LAYER_COLOURS):
        colours = to_rgba_array([*_LAYER_COLOURS[: count - 1], _LAYER_COLOURS[-1]])
    mixed = ((weights[1:] + weights[:-1]) / 2 @ colours).clip(0, 1).reshape(-1, 4)
    points = np.stack(np.broadcast_arrays(path.distances[:, None], MEV * path.energies), axis=-1)
    segments: Any = np.stack([points[:-1], points[1:]], axis=2).reshape(-1, 2, 2)
    style: dict[str, Any] = {"linewidth": 2.2, "capstyle": "round", "zorder": 4}
    ax.add_collection(LineCollection(segments, colors=mixed, **style))
    layers = orbital_layers(hamiltonian.layout)
    names = {index: f"{name} layer" for name, index in layers.names.items()}
    for index in np.unique(
        np.linspace(0, count - 1, len(_LAYER_COLOURS)).round().astype(int)
    ).tolist():
        ax.plot([], color=colours[index], label=names.get(index, f"layer {index}"), linewidth=2.2)


def draw_curvature(
    ax: Axes,
    hamiltonian: Hamiltonian,
    bands: Bands,
    number: int,
    mesh: int,
    progress: ProgressCallback,
) -> None:
    """Draw the Berry curvature under its Chern ``number``, and say if the mesh misses a peak."""
    layout = hamiltonian.layout
    points = zone.mesh(layout.reciprocal_vectors, mesh)
    values = hamiltonian.berry_curvature(points, bands, progress=progress) / 100  # in nm²
    scale = field_scale(values, True, least_range=1e-5 * layout.area)
    image = draw_zone(ax, layout.reciprocal_vectors, values, "k", **scale)
    ax.figure.colorbar(image, cax=bar_axes(ax), label="Ω (nm$^2$)")
    words = band_words(checked_bands(bands, hamiltonian.RULES))
    title = f"Berry curvature of {words}, $C$ = {number}"
    mesh_sum = 200 * math.pi * values.mean() / layout.area
    if abs(mesh_sum - number) > _CHERN_MISS:
        title += f"\n(too sharp for this mesh, which sums to {mesh_sum:.2g})"
    ax.set_title(title, fontsize="medium")


def draw_spectra(ax: Axes, hamiltonian: Hamiltonian, spectra: LocalSpectra) -> None:
    """Draw the local density of states at each stacking, with every spin and valley."""
    for name, density in spectra.density.items():
        values = 100 * hamiltonian.RULES.flavours * density
        # BA often lies on top of AB, which then shows between its dashes.
        linestyle = "--" if name == "BA" else "-"
        ax.plot(MEV * spectra.energies, values, linestyle=linestyle, linewidth=1.2, label=name)
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    ax.set(xlabel="Energy (meV)", ylabel="States per eV and nm$^2$")
    layer = _layer_words(hamiltonian, spectra.layer)
    ax.set_title(f"{layer}, broadened by {MEV * spectra.broadening:.3g} meV", fontsize="medium")
    ax.legend(fontsize="small", frameon=False)


def _layer_words(hamiltonian: Hamiltonian, layer: int) -> str:
    """Return a layer's name at the start of a title."""
    top = orbital_layers(hamiltonian.layout).count - 1
    return {0: "Bottom layer", top: "Top layer"}.get(layer, f"Layer {layer}")


def draw_stm(
    ax: Axes,
    hamiltonian: Hamiltonian,
    energy: float,
    width: float,
    mesh: int,
    progress: ProgressCallback,
    layer: int = -1,
) -> None:
    """Draw a layer's density of states at an energy in eV, with every spin and valley."""
    result = hamiltonian.result
    layers = orbital_layers(result.layout)
    layer %= layers.count
    moire = result.interface(nearest_moire(result.layout, layer))
    stretch = layers.stretch if hamiltonian.mean_strain else np.eye(2)
    view = view_of(moire, 2.5, stretch)
    density = hamiltonian.local_density(view.points(200), energy, width, mesh, progress=progress)
    values = 100 * hamiltonian.RULES.flavours * density[..., 0, layer, :].sum(axis=-1)
    title = f"{_layer_words(hamiltonian, layer)} at {MEV * energy:z.4g} ± {MEV * width:.3g} meV"
    if not values.any():
        title += ": no states"
    top = float(values.max()) or 1
    scale = {"cmap": "afmhot", "vmin": min(values.min(), 0.9 * top), "vmax": top}
    draw_field(ax, view, values, "", "States per eV and nm$^2$", **scale)
    ax.set_title(title, fontsize="medium")
    mark_cell(ax, view, {name: stretch @ point for name, point in marks_of(moire).items()})
