"""Is the minimum the lowest one? Descend from random fields, with no symmetry, and compare."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import moire_relax as mr
from moire_relax.functional.energy import Functional
from moire_relax.functional.grid import Grid, fast_shape
from moire_relax.functional.packing import BOTH
from moire_relax.minimise.bilayer import random_field
from moire_relax.minimise.resolution import Resolution
from moire_relax.models.model_file import model_names
from moire_relax.numerics.newton import descend
from moire_relax.numerics.objective import ignore

from .measuring import table

PROBLEMS, STARTS = 30, 6
_SAME = 1e-6  # the relative accuracy of an energy on the coarse grid used here


def run(out: Path) -> Iterator[str]:
    """For each model, problems at small twist and large strain, where minima can be many."""
    rng, rows, lower = np.random.default_rng(0), [], []
    for name in model_names():
        model, gaps = mr.Bilayer.from_model(mr.load_model(name)), []
        while len(gaps) < PROBLEMS:
            strain = mr.Heterostrain(*rng.uniform(-0.015, 0.015, 2), rng.uniform(0, 180))
            geometry = model.geometry(rng.choice([0, 1, 1]) * rng.uniform(-0.6, 0.6), strain)
            resolution = Resolution(model, geometry)
            shape = fast_shape(resolution.survey())
            if math.prod(shape) <= 100**2:
                functional = Functional(model, Grid(resolution.cell, shape), BOTH, precise=False)
                ours, states = mr.relax(model, geometry).energy, []
                for _ in range(STARTS):
                    state = descend(functional, random_field(functional, rng), 1e-6, ignore)
                    if state.energy < ours * (1 + _SAME):  # so lower, unless the grid is at fault
                        grid = Grid(resolution.cell, fast_shape(resolution.for_error(1e-8)))
                        fine = functional.on(grid, 1.0, True)
                        state = descend(fine, fine.carried(functional, state.y), 1e-7, ignore)
                    states.append(state)
                gaps.append(1 - np.array([state.energy for state in states]) / ours)
                if gaps[-1].min() < -_SAME:
                    lower.append(f"Lower by {-gaps[-1].min():.1e}: {name}, {geometry!r}")
        counts = [int((sign * np.array(gaps) > _SAME).any(axis=1).sum()) for sign in (1, -1)]
        rows.append([name, PROBLEMS, *counts])
    yield table(["model", "problems", "with a higher minimum", "with a lower one"], rows)
    yield from lower
