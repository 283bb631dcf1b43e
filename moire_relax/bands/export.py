"""The file for a many-body code: levels and form factors on a mesh, with their conventions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice, zone
from ..io.archives import Format, save_archive
from ..io.writing import FilePath, writable
from ..models.layout import Layout
from ..models.records import Record
from ..numerics.arrays import Complexes, Floats, Integers
from .bloch import LEAST_GAP, Bloch, Eigenstates, band_words, numbers_of
from .overlaps import FormFactors
from .search import no_progress
from .valley import MAX_WAVE_NUMBER, MIN_WAVE_NUMBER, Valley, mean_g

FORMAT = Format("moire_relax form factors", 2, "a Hamiltonian's export, or bands --export")
MESH = 12
#: The largest array of form factors. It is held whole, and so is its reader's copy.
_MAX_BYTES = 2e9
#: How many products of two states' values are held at once. More take memory, and fewer take time.
_BLOCK = 2**20
#: The most memory for the states behind the form factors. It is what a workstation can spare.
_MAX_STATE_BYTES = 16e9
CONVENTIONS = """\
Lengths are in angstrom and energies in eV. reciprocal_vectors has the rows g1 and g2.
k and q are fractions of g1 and g2. k counts from each valley's own Gamma, at valley * gamma.
energies[valley, k, band] follows the arrays valleys, k and bands. Band 1 is the first above
neutrality, and -1 the first below. Each level holds as many electrons as spins says.
form_factors[valley, k, q, m, n] = <m, k| exp(-i q.r) |n, k + q>, with r an orbital's true place.
The Bloch states are periodic in k, so the state at k + q is that of the row k_plus_q[k, q].
rho(q) is the sum of form_factors[valley, k, q, m, n] c+(valley, k, m) c(valley, k + q, n).
q holds every transfer of the mesh up to q_max, 0 first, and -q is the row minus_q[q].
layer[valley, k, l, m, n] = <m, k| P_l |n, k>, where P_l projects on layer l, from 0 at the bottom.
sublattice[valley, k, m, n] = <m, k| sigma_z |n, k>, with sigma_z = +1 on A and -1 on B in both
valleys. A model with one orbital in each layer has no such array.
Valley -1 is the time reverse of +1: its state at k is the conjugate of that at -k.
The phases are otherwise arbitrary, and not smooth in k. The levels have no interactions.
"""


class Transfers(NamedTuple):
    """The momentum transfers q up to ``q_max``, as integer steps of the mesh, shortest first."""

    mesh: int
    q_max: float
    steps: Integers


def transfers(layout: Layout, count: int, mesh: Any, q_max: Any) -> Transfers:
    """Return the transfers of an export of ``count`` bands, unless it would be too large."""
    side = checks.whole(mesh, "mesh", 1, zone.MAX_MESH)
    g = layout.reciprocal_vectors
    reach = 3 * mean_g(layout) if q_max is None else checks.positive(q_max, "q_max")
    if reach > MAX_WAVE_NUMBER:
        raise InputError(
            f"q_max = {reach:g} reaches far beyond the plane waves. Give it in 1/Å (--q-max), as "
            f"{3 * mean_g(layout):.3g}."
        )
    # Two valleys of 16 bytes, for each k, each pair of bands, and each q within the disc.
    size = 8 * side**4 * count**2 * reach**2 * layout.area / math.pi
    if size > _MAX_BYTES:
        raise InputError(
            f"The form factors would take {size / 1e9:.3g} GB, past the limit of "
            f"{_MAX_BYTES / 1e9:g}. Take fewer bands, a coarser mesh (--export-mesh), or a smaller "
            "q_max (--q-max)."
        )
    basis = lattice.reduced_basis(g)
    first, second = (side * reach * np.hypot(*lattice.dual(basis @ g).T) / (2 * math.pi) + 1) // 1
    box = np.mgrid[-first : first + 1, -second : second + 1].reshape(2, -1).T
    steps = box.astype(int) @ basis
    lengths = np.hypot(*(steps @ g).T) / (side * max(reach, MIN_WAVE_NUMBER))
    order = lengths.round(9).argsort(kind="stable")
    return Transfers(side, reach, steps[order][: (lengths.round(9) <= 1).sum()])


def write(
    path: FilePath,
    states: Eigenstates,
    offsets: Floats,
    indices: range,
    q: Transfers,
    header: Record,
    progress: zone.ProgressCallback | None,
) -> None:
    """Solve the mesh and write the file, atomically. overlaps.py defines the offsets."""
    writable(path)
    _check_memory(states.valley, len(indices), q.mesh)
    valley = states.valley
    side = q.mesh
    report = progress or no_progress
    k = np.mgrid[:side, :side].reshape(2, -1).T
    groups = []
    for done, point in enumerate(k):
        report(done, 2 * len(k))
        groups.append(states.at(point / side, indices))
    if min(each.gaps.min() for each in groups) < LEAST_GAP:
        warn_accuracy(
            f"On this mesh, other bands touch {band_words(indices)}, so some of the states are an "
            "arbitrary choice. Take a larger group of bands."
        )
    minus_k = -k % side @ (side, 1)
    row_of_q = {tuple(step): row for row, step in enumerate(q.steps.tolist())}
    minus_q = np.array([row_of_q[-i, -j] for i, j in row_of_q])
    factors = np.empty((2, len(k), len(row_of_q), len(indices), len(indices)), complex)
    _fill(factors[0], FormFactors(valley, offsets, q.steps / side), groups, k, q, report)
    for row, other in enumerate(minus_k):  # the valley -1, by time reversal
        factors[1, row] = factors[0, other, minus_q].conj()
    energies = np.array([each.energies for each in groups])
    arrays = {
        "conventions": CONVENTIONS,
        "reciprocal_vectors": valley.cell.reciprocal_vectors,
        "area": valley.cell.area,
        "gamma": valley.centre @ valley.inverse_stretch,
        "valleys": (1, -1),
        "spins": valley.rules.flavours // 2,
        "bands": numbers_of(indices),
        "k": k / side,
        "q": q.steps / side,
        "q_max": q.q_max,
        "k_plus_q": ((k[:, None] + q.steps) % side @ (side, 1)).astype(np.int32),
        "minus_q": minus_q,
        "energies": [energies, energies[minus_k]],
        "form_factors": factors,
    }
    for name, operator in _operators(valley, groups).items():
        arrays[name] = [operator, operator[minus_k].conj()]
    save_archive(path, FORMAT, header, arrays)


def _operators(valley: Valley, groups: list[Bloch]) -> dict[str, Complexes]:
    """Return the layers' projectors as [k, layer, m, n], and graphene's σz as [k, m, n]."""
    count = len(groups[0].energies)
    shape = len(groups), valley.layers.count, valley.rules.orbitals
    projectors = np.empty((*shape, count, count), complex)
    for row, group in enumerate(groups):
        layers, orbitals, _ = valley.labels(group.waves)
        for layer, orbital in np.ndindex(shape[1:]):
            part = group.vectors[(layers == layer) & (orbitals == orbital)]
            projectors[row, layer, orbital] = part.conj().T @ part
    operators = {"layer": projectors.sum(axis=2)}
    if valley.rules.orbitals == 2:
        operators["sublattice"] = (projectors[:, :, 0] - projectors[:, :, 1]).sum(axis=1)
    return operators


def _check_memory(valley: Valley, count: int, side: int) -> None:
    """Refuse a mesh whose states, which are all held on the grid at once, would fill the memory."""
    orbitals = valley.layers.count * valley.rules.orbitals
    # A complex number has 16 bytes, and each is held twice while the states are put together.
    point_bytes = 2 * 16 * count * orbitals * math.prod(valley.shape)
    if side**2 * point_bytes > _MAX_STATE_BYTES:
        finest = math.isqrt(int(_MAX_STATE_BYTES / point_bytes))
        remedy = f", or a mesh (--export-mesh) of at most {finest}" if finest else ""
        raise InputError(
            f"The states of this export would take {side**2 * point_bytes / 1e9:.3g} GB, past the "
            f"limit of {_MAX_STATE_BYTES / 1e9:g}. Take fewer bands{remedy}."
        )


def _fill(
    factors: Complexes,
    grid: FormFactors,
    groups: list[Bloch],
    k: Integers,
    q: Transfers,
    report: zone.ProgressCallback,
) -> None:
    """Fill in the form factors of the valley +1, as [k, q, m, n], from the states at each k.

    A transfer is a step within the mesh plus a reciprocal lattice vector. All those that share the
    step join the same two states, and are summed at once.
    """
    side = q.mesh
    sampled = np.array([grid.sampled(group) for group in groups])
    wholes, steps = np.divmod(q.steps, side)
    product_count = sampled.size * len(sampled[0])
    blocks = np.array_split(np.arange(len(k)), min(product_count // _BLOCK + 1, len(k)))
    for done, step in enumerate(k):
        columns = np.flatnonzero((steps == step).all(axis=1))
        if columns.size:
            phases = grid.phases(step / side, wholes[columns])
            # Where k + step leaves the mesh, its state is that of ``ends`` shifted by ``wraps``.
            wraps, ends = np.divmod(k + step, side)
            shifts = grid.shift(np.array([(0, 0), (0, 1), (1, 0), (1, 1)]))[:, None, None, None]
            for rows in blocks:
                second = sampled[ends[rows] @ (side, 1)] * shifts[wraps[rows] @ (2, 1)]
                factors[rows[:, None], columns] = grid.between(sampled[rows], second, phases)
        report(len(k) + done + 1, 2 * len(k))
