"""Compute stored points again, since a user's code may read anything, and that may have changed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from .plan import Plan
from .variables import Rows
from .work import out_of_time

_RELATIVE = 1e-6
_FLOOR = 1e-9  # of a variable's largest value: what is zero by symmetry differs among processors


def staleness(plan: Plan, stored: Rows, solve: Callable[[Floats], Rows]) -> str:
    """Words on a stored number that the user's own code no longer gives, if any."""
    names = [item.name for item in plan.functions]
    names += ["energy", "zeta"] if plan.solves_with_own_code else []
    solved = np.flatnonzero(np.isfinite(stored["energy"]))
    if not names or not len(solved):
        return ""
    sizes = {name: abs(np.nan_to_num(stored[name], posinf=0, neginf=0)) for name in names}
    chosen = sorted({solved[len(solved) // 2], solved[-1]})
    for size in (values.reshape(plan.size, -1).max(axis=1) for values in sizes.values()):
        if size[chosen].max() < _RELATIVE * size.max():  # a zero would hide a changed factor
            chosen.append(size.argmax())
    points = plan.points(0, 1)[chosen]
    fresh = solve(points)
    if out_of_time(fresh["reason"]).any():
        raise InputError(
            "A stored point is solved again, to check that your own code still gives its numbers, "
            "and it ran out of time. The store is left as it is. Give a larger max_seconds."
        )
    for name in names:
        then, now = stored[name][chosen], fresh[name]
        same = np.isclose(now, then, _RELATIVE, _FLOOR * sizes[name].max(), equal_nan=True)
        if not same.all():
            slot = tuple(np.argwhere(~same)[0])
            (twist, strain, _, phi), reason = points[slot[0]], fresh["reason"][slot[0]]
            why = f" ({reason.rstrip('.')})" if reason and np.isnan(now[slot]) else ""
            return (
                f"has {name} = {then[slot]:.8g} at twist_deg = {twist:g}, strain = {strain:g} and "
                f"phi_deg = {phi:g}, but your code now gives {now[slot]:.8g}{why}. Something that "
                "it reads has changed, or it draws random numbers without a seed"
            )
    return ""
