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
from .build import built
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
    sublattice_shift: float = 0.0,
    **settings: Any,
) -> Atoms:
    """The commensurate cell nearest to a stack's, relaxed and corrugated.

    Each layer must fit the cell with whole lattice vectors, so the stack is solved again for that
    cell, with the ``settings`` of ``relax_stack``. The other arguments are those of
    ``relaxed_atoms``. ``arrays["layer"]`` counts from 0 at the bottom, and ``info`` has each
    layer's true ``twist_deg``, ``eps1``, ``eps2`` and ``phi_deg``.

    With ``max_cells``, the atoms are those of the lowest supercell, which is ``info["supercell"]``.
    A result of any kind may stand in place of the stack, as in ``relaxed_atoms``.
    """
    rigid, most = checks.boolean(rigid, "rigid"), settings.pop("max_cells", 1)
    if isinstance(stack, LayeredResult):
        if most != 1:
            raise InputError("A result has its own supercell; leave out max_cells.")
        problem = of_result(stack, **settings)
    else:
        checks.instance(stack, "stack", Stack, "one such as Stack.alternating(model, 1.5)")
        search = partial(relax_stack, stack, max_cells=most, **settings)
        problem = of_stack(stack, None if most == 1 else search, **settings)
    return built(problem, rigid, spacing, vacuum, max_atoms, sublattice_shift)[0]
