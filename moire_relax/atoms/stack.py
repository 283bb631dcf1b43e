"""A periodic cell of a relaxed stack's atoms, or of a bilayer's supercell."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..extras import require
from ..geometry import Heterostrain, lattice
from ..models.basis import SITES, Basis, moved
from ..models.bilayer import LAYERS, Bilayer
from ..models.layout import Layout
from ..models.registry import at_zero_shift, described
from ..numerics.arrays import Floats, Integers
from ..stacks.misfit import FAR
from ..stacks.relax import relax_stack
from ..stacks.result import StackResult
from ..stacks.stack import Stack, on_cell
from . import assembly, commensurate
from .assembly import MAX_ATOMS, Gap, Plane

if TYPE_CHECKING:
    from ase import Atoms


def stack_atoms(
    stack: Stack,
    *,
    rigid: bool = False,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: int = MAX_ATOMS,
    **settings: Any,
) -> Atoms:
    """The commensurate cell nearest to a stack's, relaxed and corrugated.

    Each layer must fit the cell with whole lattice vectors, so the stack is solved again for that
    cell, with the ``settings`` of ``relax_stack``. The other arguments are those of
    ``relaxed_atoms``. ``arrays["layer"]`` counts from 0 at the bottom, and ``info`` has each
    layer's true ``twist_deg``, ``eps1``, ``eps2`` and ``phi_deg``.
    """
    checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.5)")
    layout, rigid = stack.layout, checks.boolean(rigid, "rigid")
    spacing, vacuum = assembly.checked_lengths(spacing, vacuum)
    bases, gaps = _bases(stack, spacing)
    spannings, vectors = _cell(layout)
    constants = [bilayer.lattice_constant for bilayer in (layout.bilayers[0], *layout.bilayers)]
    planes = list(map(Plane, bases, spannings, constants))
    assembly.check_count(planes, max_atoms, "a larger twist or fewer layers")
    require("atoms")
    exact = _on_cell(stack, vectors)
    result = None if rigid else relax_stack(exact, **settings)
    shifts = layout.offsets if result is None else result.offsets
    offsets = np.cumsum([(0, 0), *shifts], axis=0)
    flat = np.array(list(map(assembly.rigid_spacing, gaps, layout.bilayers, shifts, layout.counts)))
    # The mean of the rigid layers stays flat, or else that of all.
    weights = np.array(layout.rigid, float) if any(layout.rigid) else np.ones(len(planes))
    levers = np.tril(np.ones((len(planes), len(gaps))), -1)
    levers -= weights @ levers / weights.sum()
    compact = commensurate.compact_basis(vectors)
    for index, plane in enumerate(planes):
        plane = plane._replace(spanning=compact @ plane.spanning, offset=offsets[index])
        planes[index] = plane._replace(height=float(levers[index] @ flat))
        if result is not None:
            planes[index] = planes[index]._replace(
                displacement=partial(result.layer_displacement, index=index),
                height=partial(_height, result, gaps, levers[index]),
            )
    info = _info(exact.layout, spannings, stack)
    if result is None or not all(gap.varies for gap in gaps):
        info["spacing"] = flat
    if result is not None:
        info["error_estimate"] = result.error_estimate
    low, high = levers[[0, -1]] @ [gap.widest for gap in gaps]
    return assembly.assembled(planes, compact @ vectors, (low, high), vacuum, info)


def _height(result: StackResult, gaps: list[Gap], levers: Floats, points: Floats) -> Floats:
    total = np.zeros(points.shape[:-1])
    for index in np.flatnonzero(levers).tolist():
        gap = gaps[index]
        total += levers[index] * (
            result.interface(index).corrugation(points) if gap.varies else gap.flat
        )
    return total


def _bases(stack: Stack, spacing: float | None) -> tuple[list[Basis], list[Gap]]:
    """Each layer's atoms at zero offset. An inner layer's two interfaces must agree on them."""
    bases: list[Basis] = []
    gaps = []
    for index, model in enumerate(map(Bilayer.from_model, stack.interfaces)):
        joined = stack.layout.bilayers[index]
        layers = {x: getattr(model if described(model, x) else joined, x) for x in LAYERS}
        top, bottom = at_zero_shift(model := attrs.evolve(model, **layers))
        bases = bases or [bottom]
        fits = [t for t in SITES.values() if _alike(moved(bottom, t), bases[-1])]
        if not fits:
            turned = any(_alike(moved(bottom, t, -1), bases[-1]) for t in SITES.values())
            raise InputError(
                f"Interfaces {index - 1} and {index} disagree about the "
                + (
                    f"direction of layer {index}, by 60°. Turn one of them over, as "
                    "Stack.alternating and --twists do, or with turned_over in a stack file."
                    if turned
                    else f"atoms of layer {index}. Check that each model is the right way up."
                )
            )
        bases.append(moved(top, fits[0]))
        gaps.append(assembly.gap_of(model, top, bottom, spacing))
    return bases, gaps


def _alike(first: Basis, second: Basis) -> bool:
    ours, theirs = (
        [atom[:2] for atom in sorted(basis, key=lambda x: (x.z, x))] for basis in (first, second)
    )
    return ours == theirs


def _cell(layout: Layout) -> tuple[Integers, Floats]:
    """Each layer's rows of lattice vectors, and the sides that leave no mean strain."""
    steps = -np.cumsum([np.zeros((2, 2), np.int64), *layout.counts.mT], axis=0)
    constants = np.array([layer.lattice_constant for layer in layout.layers])
    atomic, sides = lattice.lattice_vectors(1.0), layout.lattice_vectors
    if abs(sides).max() > 1e7:
        raise InputError("This stack's cell is too long to build; give a larger twist.")
    # The reference's two layers lie half its count to either side of the cell.
    constant = layout.bilayers[layout.reference].lattice_constant
    pair = slice(layout.reference, layout.reference + 2)
    ideal = sides @ np.linalg.inv(constant * atomic) - steps[pair].mean(axis=0)
    basis = lattice.reduced_basis(sides)
    trials = lattice.unimodular_inverse(basis) @ commensurate.around(basis @ ideal)
    changes = np.linalg.solve(sides, (trials - ideal) @ atomic * constant)
    # A dilation of the cell changes each twist, while a turn or a shear makes strain of it.
    dilations = np.trace(changes, axis1=1, axis2=2)[:, None, None] / 2 * np.eye(2)
    costs = np.linalg.norm([dilations, 5 * (changes - dilations)], axis=(2, 3)).sum(axis=0)
    spannings = trials[costs.argmin()] + steps
    own = spannings @ atomic * constants[:, None, None]
    vectors = own[pair].mean(axis=0)
    # Turned back onto their mean, the layers' own cells give the sides without strain.
    turns = [lattice.turn_of(np.linalg.solve(each, vectors).T) for each in own]
    mean = np.mean([each @ lattice.rotation(t).T for each, t in zip(own, turns, strict=True)], 0)
    return spannings, mean


def _split(carry: Floats) -> tuple[float, Floats]:
    """The turn in radians and the strain of Fᵀ."""
    turn = lattice.turn_of(carry.T)
    stretch = carry.T @ lattice.rotation(-turn)
    return turn, (stretch + stretch.T) / 2 - np.eye(2)


def _on_cell(stack: Stack, vectors: Floats) -> Stack:
    """The stack with these sides, and so with slightly other twists and strains."""
    layout = stack.layout
    matrices = layout.matrices @ np.linalg.solve(vectors, layout.lattice_vectors).T
    sizes = np.linalg.norm([matrices - layout.matrices, layout.matrices], 2, axis=(2, 3))
    if (change := float((sizes[0] / np.maximum(sizes[1], 1e-300)).max())) > FAR:
        warn_accuracy(
            f"The commensurate cell changes the twists and strains by {change:.0%} of their size; "
            "info has the layers' own. Smaller twists or a supercell leave finer steps."
        )
    return on_cell(stack, vectors)


def _info(layout: Layout, spannings: Integers, stack: Stack) -> dict[str, Any]:
    rows = []
    for layer, spanning in zip(layout.layers, spannings, strict=True):
        own = spanning @ lattice.lattice_vectors(layer.lattice_constant)
        turn, strain = _split(np.linalg.solve(own, layout.lattice_vectors))
        rows.append(
            [math.degrees(turn), *attrs.astuple(Heterostrain.from_matrix(strain.round(13)))]
        )
    twists, *strains = np.transpose(rows) + 0.0
    pair = slice(layout.reference, layout.reference + 2)
    asked = np.mean([sheet.twist_deg for sheet in stack.sheets[pair]])
    info: dict[str, Any] = {"twist_deg": twists - twists[pair].mean() + asked}
    return info | dict(zip(("eps1", "eps2", "phi_deg"), strains, strict=True))
