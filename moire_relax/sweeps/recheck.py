"""Compute stored points again, since a user's code may read anything, and that may have changed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats, Integers
from .plan import Plan
from .variables import Rows
from .work import out_of_time

# Numbers that differ by less than this fraction are the same. It is far above the default
# tolerance of a solve, so that another processor does not make a store stale.
_RELATIVE = 1e-6
# Numbers also count as the same if they differ by less than this fraction of their variable's
# largest value, since what is zero by symmetry differs among processors.
_FLOOR = 1e-9


def staleness(plan: Plan, stored: Rows, solve: Callable[[Floats], Rows]) -> str:
    """Return a description of a stored number that the user's code does not reproduce, or ""."""
    names = [name for item in plan.functions for name in item.units]
    if plan.solves_with_own_code:
        names += ["energy", "zeta"]
    solved = np.flatnonzero(np.isfinite(stored["energy"]))
    if not names or not len(solved):
        return ""
    sizes = {name: abs(np.nan_to_num(stored[name], posinf=0, neginf=0)) for name in names}
    chosen = _rows_to_recheck(solved, sizes)
    points = plan.points(chosen)
    fresh = solve(points)
    if out_of_time(fresh["reason"]).any():
        raise InputError(
            "A stored point is solved again, to check that your own code still gives its numbers, "
            "and it ran out of time. The store is left as it is. Give a larger max_seconds."
        )
    for name in names:
        then = stored[name][chosen]
        now = fresh[name]
        same = np.isclose(now, then, _RELATIVE, _FLOOR * sizes[name].max(), equal_nan=True)
        if not same.all():
            slot = tuple(np.argwhere(~same)[0])
            reason = fresh["reason"][slot[0]]
            why = f" ({reason.rstrip('.')})" if reason and np.isnan(now[slot]) else ""
            return (
                f"has {name} = {then[slot]:.8g} at {_point_words(plan, points[slot[0]])}, but your "
                f"code now gives {now[slot]:.8g}{why}. Something that it reads has changed, or it "
                "draws random numbers without a seed"
            )
    return ""


def _point_words(plan: Plan, point: Floats) -> str:
    """Return a point in words, as in "twist_deg = 2, strain = 0 and phi_deg = 0"."""
    twist, strain, _, *rest = point.tolist()
    values = [twist, strain, *rest]
    words = [f"{name} = {value:g}" for name, value in zip(plan.all_axes, values, strict=True)]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def _rows_to_recheck(solved: Integers, sizes: Rows) -> list[int]:
    """Return the middle and the last of the solved rows, and more where those say too little.

    A zero would hide a changed factor. So a variable that is about zero in the rows so far adds the
    row where it is largest. ``sizes`` has the absolute values of each variable.
    """
    rows = sorted({solved[len(solved) // 2], solved[-1]})
    for values in sizes.values():
        largest_in_row = values.reshape(len(values), -1).max(axis=1)
        if largest_in_row[rows].max() < _RELATIVE * largest_in_row.max():
            rows.append(largest_in_row.argmax())
    return rows
