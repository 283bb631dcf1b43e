"""The numbers that a sweep keeps of each result: their names, shapes and units, and values."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry import lattice
from ..models.bilayer import Bilayer
from ..result import summary
from ..result.layered import LayeredResult
from .observables import ExtraVariable

#: Arrays with one row for each point.
Rows = dict[str, NDArray[Any]]
#: Each number's dimensions, beyond the sweep's axes, and its unit.
Shapes = dict[str, tuple[tuple[str, ...], str]]
#: An index into one point's row of a variable.
Place = tuple[Any, ...]
#: The indices (n1, n2) of the modes whose amplitudes are kept: those of the first three shells.
MODES = lattice.INNER_SHELLS.reshape(-1, 2)
#: The dimensions that only a stack has. Each comes last in its variables.
LEVELS = ("interface", "layer")
# The totals of every result, the further totals of a stack, and the numbers of each moiré.
_OF_ALL: Shapes = {"energy": ((), "eV/angstrom^2"), "error_estimate": ((), "1")}
_OF_STACKS: Shapes = {
    "misfit": ((), "1"),
    "elastic_energies": (("layer",), "eV/angstrom^2"),
    "rms_displacements": (("layer",), "angstrom"),
    "adhesion_energies": (("interface",), "eV/angstrom^2"),
    "offsets": (("basis", "interface"), "1"),
}
_OF_MOIRES: Shapes = {
    "zeta": (("shell",), "1"),
    "sine_amplitude": (("mode", "component"), "angstrom"),
    "cosine_amplitude": (("mode", "component"), "angstrom"),
    "position": (("point", "component"), "angstrom"),
}


class Variables(NamedTuple):
    """The variables of a sweep, which follow from the materials and the chosen observables."""

    #: The material of each interface, from the bottom up.
    bilayers: tuple[Bilayer, ...]
    #: Whether the results are stacks. A bilayer's variables lack the dimensions of LEVELS.
    stacked: bool
    observables: tuple[ExtraVariable, ...] = ()
    #: Further materials that axes of the model bring, which may have further variables or points.
    variants: tuple[Bilayer, ...] = ()

    @property
    def materials(self) -> tuple[Bilayer, ...]:
        """The materials of the interfaces, followed by their variants."""
        return self.bilayers + self.variants

    def shapes(self) -> Shapes:
        """Return the dimensions and the unit of every number, in the order of the dataset."""
        per_interface = ("interface",) if self.stacked else ()
        shapes = dict(self._totals())
        for name, (dimensions, unit) in _OF_MOIRES.items():
            shapes[name] = (dimensions + per_interface, unit)
        available = {name for bilayer in self.materials for name in summary.available(bilayer)}
        for name, unit in summary.UNITS.items():
            if name in available:
                shapes[name] = (("point", *per_interface), unit)
        for observable in self.observables:
            for name, unit in observable.units.items():
                shapes[name] = (per_interface if observable.of_interface else (), unit)
        return shapes

    def labels(self) -> dict[str, list[Any]]:
        """Return the coordinates of every dimension beyond the sweep's axes."""
        labels: dict[str, list[Any]] = {
            "shell": [1, 2, 3],
            "mode": [f"{n1},{n2}" for n1, n2 in MODES],
            "component": ["x", "y"],
            "point": list(self._point_names()),
        }
        if self.stacked:
            layers = list(range(len(self.bilayers) + 1))
            labels |= {"basis": ["a1", "a2"], "interface": layers[:-1], "layer": layers}
        return labels

    def flat_names(self, whole: tuple[str, ...] = ()) -> list[str]:
        """Return the keys of ``flat_variables``, which are known before the sweep has run."""
        labels = self.labels()
        names: list[str] = []
        for name, (dimensions, _) in self.shapes().items():
            split_labels = {key: labels[key] for key in dimensions if key not in whole}
            names.extend(split(name, split_labels))
        return names

    def blank_rows(self, count: int) -> Rows:
        """Return ``count`` rows with NaN for every number, and with empty texts."""
        sizes = {name: len(values) for name, values in self.labels().items()}
        rows: Rows = {
            name: np.full((count, *(sizes[dimension] for dimension in dimensions)), np.nan)
            for name, (dimensions, _) in self.shapes().items()
        }
        return rows | {name: np.full(count, "", object) for name in ("status", "reason")}

    def moires(self, result: LayeredResult) -> list[tuple[Place, Any]]:
        """Return (index within a row, interface) for each interface that has a moiré cell."""
        moires: list[tuple[Place, Any]] = []
        for index in range(len(self.bilayers)):
            interface = result.interface(index)
            if interface.moire_cells:
                place = (..., index) if self.stacked else ()
                moires.append((place, interface))
        return moires

    def measure(self, result: LayeredResult) -> list[tuple[Place, dict[str, Any]]]:
        """Return all numbers except the observables, as pairs (index within a row, numbers)."""
        totals = {name: np.transpose(getattr(result, name)) for name in self._totals()}
        groups: list[tuple[Place, dict[str, Any]]] = [((), totals)]
        names = self._point_names()
        for place, interface in self.moires(result):
            if names == summary.point_names(interface.bilayer):
                points = summary.named_points(interface)
            else:
                points = np.array([interface.point(name) for name in names])
            modes = MODES @ interface.geometry.counts if self.stacked else MODES
            zeta = interface.zeta
            sine, cosine = interface.field.amplitudes(modes)
            numbers = {
                "zeta": zeta,
                "sine_amplitude": sine,
                "cosine_amplitude": cosine,
                "position": points,
            }
            groups.append((place, summary.observables_at(interface, points) | numbers))
        return groups

    def _totals(self) -> Shapes:
        """Return the shapes of the numbers that are attributes of the whole result."""
        return _OF_ALL | _OF_STACKS if self.stacked else _OF_ALL

    def _point_names(self) -> tuple[str, ...]:
        """Return the names of the stacking points, from the interface that has the most."""
        return max(map(summary.point_names, self.materials), key=len)


def unlike(bilayers: Iterable[Bilayer]) -> tuple[Bilayer, ...]:
    """Return one material of each sort, where those of a sort have the same variables."""
    sorts: dict[tuple[Any, ...], Bilayer] = {}
    for bilayer in bilayers:
        names = (*summary.available(bilayer), *summary.point_names(bilayer))
        sorts.setdefault((names, bilayer.mismatch != 0), bilayer)
    return tuple(sorts.values())


def split(name: str, labels: Mapping[Any, Any]) -> dict[str, dict[str, Any]]:
    """Return a flat name for each choice of a variable's labels, with that choice.

    The names read like sine_amplitude_1_-1_x, or zeta_1_interface_0.
    """
    parts = {}
    for choice in itertools.product(*labels.values()):
        chosen = dict(zip(labels, choice, strict=True))
        words = [name]
        for dimension, label in chosen.items():
            if dimension in LEVELS:
                words.append(dimension)
            words.append(str(label))
        parts["_".join(words).replace(",", "_")] = chosen
    return parts
