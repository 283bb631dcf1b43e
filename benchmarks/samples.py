"""Finite samples: the cost against the area, and beside moire-metrology where it is installed."""

import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from moire_relax import Outline, Pins, Sample, relax_sample

from .measuring import best_times, duration, once, process_memory, table, target
from .peer_samples import on_a_hexagon, peer_model

#: A square of sites at 1°, whose twist varies by 2 % from place to place.
REGION = """
n = np.mgrid[-150:151, -150:151].reshape(2, -1).T @ MoireGeometry(1).lattice_vectors
n += 5 * np.sin(n[:, ::-1] / 250)
relax_sample(Sample.from_measurement(measure_sites(n[abs(n).max(axis=1) < {} / 2 - 60])))
"""


def run(out: Path) -> Iterator[str]:
    """One table, or two."""
    if importlib.util.find_spec("moire_metrology"):
        titles = ["at 1°", "peer", "its error", "ours", "our error", "speed-up", "at least"]
        yield table(titles, [_beside(pinned) for pinned in (False, True)])
    titles = ["pinned square at 1°", "time", "process memory", "at most"]
    yield table(titles, map(_region, (2500, 5000, 10_000)))


def _region(side: float) -> list[str]:
    sizes = []
    seconds = once(lambda: sizes.append(process_memory(REGION.format(side))))
    limit = target("120 s and 1 GB", seconds < 120 and sizes[0] < 1)
    return [f"{side / 10:g} nm", duration(seconds), f"{sizes[0]:.2f} GB", limit]


def _beside(pinned: bool) -> list[str]:
    """A hexagon of 80 nm. We take the loosest tolerance that is as exact as the peer."""
    model, outline = peer_model(), Outline.regular(6, 400)
    held = {"substrate": "rigid"}
    if pinned:
        steps = np.array([x for x in np.mgrid[-2:3, -2:3].reshape(2, -1).T if abs(x.sum()) < 3])
        sites = steps @ model.geometry(1).lattice_vectors
        held = {"pins": Pins(sites + 5 * np.sin(sites[:, ::-1] / 150), steps, radius=18)}
    sample = Sample(model, outline, 1, **held)
    exact, found = relax_sample(sample, 3e-5), []
    solve, error_of = on_a_hexagon(exact, 40 if pinned else 80)
    theirs = once(lambda: found.append(solve()))
    points = np.random.default_rng(0).uniform(-400, 400, (20_000, 2))
    for tolerance in (3e-2, 1e-2, 3e-3, 1e-3):
        misses = relax_sample(sample, tolerance).displacement(points) - exact.displacement(points)
        error = math.sqrt(2 * np.nanmean(misses**2)) / exact.rms_displacement
        if error < error_of(found[0]):
            break
    (ours,) = best_times(partial(relax_sample, sample, tolerance), rounds=3)
    row = [duration(theirs), f"{error_of(found[0]):.1e}", duration(ours), f"{error:.1e}"]
    ratio = [f"{theirs / ours:.0f}×", target("5×", theirs > 5 * ours)]
    return ["19 pins" if pinned else "a flake", *row, *ratio]
