"""A periodic cell of a relaxed stack's atoms, or of a bilayer's supercell."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .. import checks
from ..stacks.stack import Stack
from .assembly import MAX_ATOMS
from .build import built, of_stack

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
    rigid = checks.boolean(rigid, "rigid")
    return built(of_stack(stack, **settings), rigid, spacing, vacuum, max_atoms)[0]
