"""A stack's result from the lattices and the series of a structure's layers."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ..functional.grid import Spectrum
from ..geometry import Heterostrain, lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, potential
from ..models.sheet import Sheet
from ..numerics.arrays import Complexes, Floats, Integers, pack
from ..result.heights import Heights
from ..result.interface import Interface
from ..result.observables import displacement
from ..stacks.layout import given_cell
from ..stacks.neighbours import is_in_a_well
from ..stacks.result import StackResult
from ..stacks.stack import restored


def stack_result(
    models: Sequence[RelaxationModel],
    sides: Floats,
    spannings: Integers,
    offsets: Floats,
    heights: Heights,
    amplitudes: Complexes,
) -> StackResult:
    """Each layer has its rows of lattice vectors that make the cell's sides, its offset from AA,
    and amplitudes on the modes of the heights, in fractions of a1 and a2."""
    bilayers = [Bilayer.from_model(model) for model in models]
    layers = [bilayers[0].bottom, *(x.top for x in bilayers)]
    steps = np.diff(offsets, axis=0) + [potential(x).highest_stacking for x in bilayers]
    steps -= np.rint(steps)
    sheets = [
        _sheet(np.linalg.solve(rows @ lattice.lattice_vectors(x.lattice_constant), sides).T, offset)
        for x, rows, offset in zip(layers, spannings, np.cumsum([(0, 0), *steps], 0), strict=True)
    ]
    counts = (spannings[:-1] - spannings[1:]).mT
    aligned = [i for i, x in enumerate(counts) if not x.any()]
    settings = {"order": "exact", "max_misfit": 0.0, "supercell": None}
    held = [i for i in aligned if not is_in_a_well(bilayers[i], steps[i])]
    state = {"sheets": sheets, "interfaces": list(models), "held": held}
    stack = restored(state | settings | {"_cell": given_cell(sides, counts)})
    # An interface measures its shift on the mean of its two lattices.
    constants = [x.lattice_constant for x in (bilayers[0], *bilayers, bilayers[-1])]
    means = np.convolve(constants, [0.5, 0.5], "valid")
    waves = amplitudes @ lattice.lattice_vectors(1.0) * means[:, None, None]
    spectrum = Spectrum(heights.indices, pack(-waves.imag), pack(waves.real))
    shifts = np.zeros(steps.shape)
    result = StackResult(stack, spectrum, shifts, np.zeros(len(bilayers)), math.nan)
    if bilayers[0].has_energy:  # that of the flat model, in which the heights have no part
        adhesions = [_mean_adhesion(result.interface(index)) for index in range(len(bilayers))]
        result = attrs.evolve(result, mean_adhesions=np.array(adhesions))
    return attrs.evolve(result, heights=heights)


def _sheet(carry: Floats, offset: Floats) -> Sheet:
    """The sheet whose lattice is its material's under this map."""
    turn = lattice.turn_of(carry)
    strain = lattice.rotation(-turn) @ carry - np.eye(2)
    symmetric = ((strain + strain.T) / 2).round(13) + 0.0
    return Sheet(math.degrees(turn), Heterostrain.from_matrix(symmetric), tuple(offset.tolist()))


def _mean_adhesion(pair: Interface) -> float:
    """On a grid that holds the field's finest wave several times over."""
    field = pair.field
    side = 4 * int(abs(field.spectrum.indices).max() + 3 * abs(pair.geometry.counts).max()) + 1
    points = np.mgrid[:side, :side].reshape(2, -1).T / side @ pair.geometry.lattice_vectors
    shifts = field.rigid(points) + field.on_grid(side, displacement)
    return float(pair.bilayer.adhesion(shifts).mean())
