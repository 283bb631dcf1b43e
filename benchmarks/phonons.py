"""The cost of the check of stability, and of a path of phonon bands."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from moire_relax import CarrKaxiras, Heterostrain, MoireGeometry, relax, stability

from .measuring import best_times, duration, once, process_memory, table, target


def run(out: Path) -> Iterator[str]:
    """Two tables."""
    cases = [(1.05, 0), (0.5, 0), (0.1, 0), (1.05, 0.003), (0.5, 0.01), (0.1, 0.001)]
    titles = ["twist", "strain", "solve", "stability", "in solves", "at most"]
    yield table(titles, (_check(*case) for case in cases))
    code, sizes = "Phonons(relax(CarrKaxiras(), MoireGeometry(0.1))).path(60)", []
    seconds = once(lambda: sizes.append(process_memory(code)))
    yield table(
        ["60 points at 0.1°: time", "process memory", "at most"],
        [[duration(seconds), f"{sizes[0]:.2f} GB", target("1 GB", sizes[0] < 1)]],
    )


def _check(twist_deg: float, eps: float) -> list[str]:
    solve = partial(relax, CarrKaxiras(), MoireGeometry(twist_deg, Heterostrain.uniaxial(eps)))
    one, check = best_times(solve, partial(stability, solve()), rounds=5)
    times = [duration(one), duration(check), f"{check / one:.0f}"]
    return [f"{twist_deg:g}°", f"{eps:.1%}", *times, target("100", check <= 100 * one)]
