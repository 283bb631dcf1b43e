"""The numbers that a sweep keeps of each result: their names, shapes and units, and values."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry import lattice
from ..models.bilayer import Bilayer
from ..result import summary
from ..result.layered import LayeredResult
from .observables import Observable

#: Arrays with one row for each point.
Rows = dict[str, NDArray[Any]]
#: Each number's dimensions, beyond the sweep's axes, and its unit.
Shapes = dict[str, tuple[tuple[str, ...], str]]
#: An index into one point's row of a variable.
Place = tuple[Any, ...]
MODES = lattice.INNER_SHELLS.reshape(-1, 2)
#: The dimensions that only a stack has. Each comes last in its variables.
LEVELS = ("interface", "layer")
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
    """Those of results with these interfaces. A bilayer's lack the dimensions of LEVELS."""

    bilayers: tuple[Bilayer, ...]
    stacked: bool
    observables: tuple[Observable, ...] = ()

    def shapes(self) -> Shapes:
        """Of every number, in the order of the dataset."""
        each = ("interface",) * self.stacked
        known = {name for bilayer in self.bilayers for name in summary.available(bilayer)}
        local: Shapes = {x: (("point",), unit) for x, unit in summary.UNITS.items() if x in known}
        return {
            **self._totals(),
            **{name: (dims + each, unit) for name, (dims, unit) in (_OF_MOIRES | local).items()},
            **{
                name: (each * item.of_interface, unit)
                for item in self.observables
                for name, unit in item.units.items()
            },
        }

    def labels(self) -> dict[str, list[Any]]:
        """The coordinates of those dimensions."""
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
        """The keys of ``flat_variables``, known before the sweep has run."""
        known = self.labels()
        return [
            flat
            for name, (dimensions, _) in self.shapes().items()
            for flat in split(name, {x: known[x] for x in dimensions if x not in whole})
        ]

    def blank_rows(self, count: int) -> Rows:
        """NaN for every number, and no text."""
        sizes = {name: len(values) for name, values in self.labels().items()}
        rows: Rows = {
            name: np.full((count, *(sizes[dimension] for dimension in dimensions)), np.nan)
            for name, (dimensions, _) in self.shapes().items()
        }
        return rows | {name: np.full(count, "", object) for name in ("status", "reason")}

    def moires(self, result: LayeredResult) -> list[tuple[Place, Any]]:
        """Each interface that has a moiré cell, after its place within a row."""
        pairs = enumerate(map(result.interface, range(len(self.bilayers))))
        return [((..., i) if self.stacked else (), pair) for i, pair in pairs if pair.moire_cells]

    def measure(self, result: LayeredResult) -> list[tuple[Place, dict[str, Any]]]:
        """All numbers but the observables', by name, after their place within a row."""
        totals = {name: np.transpose(getattr(result, name)) for name in self._totals()}
        found: list[tuple[Place, dict[str, Any]]] = [((), totals)]
        names = self._point_names()
        for place, pair in self.moires(result):
            usual = names == summary.point_names(pair.bilayer)
            points = summary.named_points(pair) if usual else np.array([*map(pair.point, names)])
            modes = MODES @ pair.geometry.counts if self.stacked else MODES
            values = (pair.zeta, *pair.field.amplitudes(modes), points)
            local = summary.observables_at(pair, points)
            found.append((place, local | dict(zip(_OF_MOIRES, values, strict=True))))
        return found

    def _totals(self) -> Shapes:
        return _OF_ALL | _OF_STACKS if self.stacked else _OF_ALL

    def _point_names(self) -> tuple[str, ...]:
        return max(map(summary.point_names, self.bilayers), key=len)


def split(name: str, labels: Mapping[Any, Any]) -> dict[str, dict[str, Any]]:
    """A variable at each choice of labels, by name: sine_amplitude_1_-1_x, zeta_1_interface_0."""
    parts = {}
    for choice in itertools.product(*labels.values()):
        chosen = dict(zip(labels, choice, strict=True))
        words = (f"{key}_" * (key in LEVELS) + str(label) for key, label in chosen.items())
        parts["_".join([name, *words]).replace(",", "_")] = chosen
    return parts
