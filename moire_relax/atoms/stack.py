"""A periodic cell of a relaxed stack's atoms, or of a bilayer's supercell."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from .. import checks
from ..errors import InputError
from ..result.layered import LayeredResult
from ..stacks.relax import relax_stack
from ..stacks.stack import Stack
from .assembly import MAX_ATOMS
from .build import OWN_SHIFT, built
from .problems import of_result, of_stack

if TYPE_CHECKING:
    from ase import Atoms


def stack_atoms(
    stack: Stack | LayeredResult,
    *,
    rigid: bool = False,
    spacing: float | None = None,
    vacuum: float = 20.0,
    max_atoms: int = MAX_ATOMS,
    sublattice_shift: float = OWN_SHIFT,
    mean_strain: bool = False,
    **settings: Any,
) -> Atoms:
    """Build the commensurate cell that is nearest to a stack's, relaxed and corrugated.

    Each layer must fit the cell with an integer number of lattice vectors, so the stack is solved
    again for that cell.

    Args:
        stack: The layers, or a result of any kind, as in ``relaxed_atoms``.
        rigid: Gives the flat, unrelaxed cell, with the same order of atoms.
        spacing: The distance in Å between the layers, which are then flat.
        vacuum: The empty height, in Å, from 0.01 to 100,000.
        max_atoms: The size limit.
        sublattice_shift: κ, from 0 to 1. The two sublattices of each graphene layer move apart
            under shear, so that a bond stretches by 1 - κ of what it would. If it is left out,
            the result of a structure keeps its own shift, as it keeps its ripple.
        mean_strain: Whether to keep the strain that all layers of a stack share. Otherwise it is
            left out, with a warning above 0.2 %. ``info["shared_strain"]`` has its xx, yy and xy.
        **settings: Those of ``relax_stack``. With ``max_cells``, the atoms are those of the lowest
            supercell, which is ``info["supercell"]``.

    Returns:
        Atoms whose ``arrays["layer"]`` counts from 0 at the bottom. ``info`` has each layer's true
        ``twist_deg``, ``eps1``, ``eps2`` and ``phi_deg``.

    Raises:
        UnsupportedProblemError: A model lacks its atoms or spacings, or the cell is past the limit.
    """
    rigid = checks.boolean(rigid, "rigid")
    max_cells = settings.pop("max_cells", 1)
    if isinstance(stack, LayeredResult):
        if max_cells != 1:
            raise InputError("A result has its own supercell; leave out max_cells.")
        problem = of_result(stack, mean_strain=mean_strain, **settings)
    else:
        checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.5)")
        search = partial(relax_stack, stack, max_cells=max_cells, **settings)
        problem = of_stack(stack, None if max_cells == 1 else search, mean_strain, **settings)
    return built(problem, rigid, spacing, vacuum, max_atoms, sublattice_shift)[0]
