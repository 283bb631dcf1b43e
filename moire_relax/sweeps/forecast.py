"""Predict from a sample whether some points of a sweep will take long to solve."""

from __future__ import annotations

import contextlib

import numpy as np

from ..errors import MoireError
from ..geometry import Heterostrain
from ..solvers.nesting import forecast, iterative_in
from .plan import Plan

# The most points that are tried. More would delay the start of the sweep.
_SAMPLES = 200


def long_points(plan: Plan) -> str:
    """Return a note on the largest moiré that will be slow to solve, or "". Stacks get none.

    The work grows with the cell's area, 1 / |det A|, where A is the gradient of the rigid shift. So
    the largest cells are all tried, and the smaller ones are sampled ever more sparsely. A point
    that will be refused takes no time.
    """
    if plan.stack is not None or iterative_in(plan.solver) is None:
        return ""
    twists, eps1, angles = plan.axes.values()
    eps2 = plan.second_strain(eps1)
    mismatch = plan.model.mismatch
    determinants = np.radians(twists)[:, None] ** 2 + (eps1 + mismatch) * (eps2 + mismatch)
    largest_first = np.argsort(abs(determinants), axis=None)
    ranks = np.unique(np.geomspace(1, len(largest_first), _SAMPLES).round().astype(int)) - 1
    for count, index in enumerate(largest_first[ranks].tolist()):
        row, column = divmod(index, len(eps1))
        strain = Heterostrain(eps1[column], eps2[column], angles[count % len(angles)])
        with contextlib.suppress(MoireError):
            geometry = plan.model.geometry(twists[row], strain)
            note = forecast(plan.solver, plan.model, geometry)
            if note and plan.solver.supports(plan.model, geometry):
                return (
                    f"This sweep has long points, such as twist {geometry.twist_deg:g}° with "
                    f"strain {100 * strain.eps1:g}%. {note}"
                )
    return ""
