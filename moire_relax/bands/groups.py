"""The bands near neutrality, divided into the groups that no other band touches."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

from ..errors import UnsupportedProblemError
from ..geometry.zone import Progress
from .bloch import TouchingError, numbers_of
from .hamiltonian import Hamiltonian
from .search import part_of


class Group(NamedTuple):
    """Energies are extrema over the whole zone, in eV. A negative gap is an indirect overlap."""

    bands: list[int]
    bottom: float
    top: float
    width: float
    gap_below: float
    #: None at the top of the valence bands.
    gap_above: float | None
    #: In the valley +1, or None, with the ``reason``.
    chern_number: int | None
    reason: str | None


def groups(
    hamiltonian: Hamiltonian, count: int, mesh: int, progress: Progress | None = None
) -> list[Group]:
    """Of ``count`` bands, ascending. Those that touch a band beyond these have no Chern number."""
    places = hamiltonian.RULES.places(count)
    found: list[tuple[range, int | None, str | None]] = []
    first = places.start
    for stop in range(first + 1, places.stop + 1):
        stage = part_of(progress, stop - places.start - 1, count + 1)
        number = reason = None
        try:
            number = hamiltonian.chern_number(numbers_of(range(first, stop)), progress=stage)
        except UnsupportedProblemError as error:
            if isinstance(error, TouchingError):
                if error.above and stop < places.stop:
                    continue
                if not error.above and found:  # it hangs on to the last, and so on downwards
                    lower, _, reason = found.pop()
                    first = lower.start
            reason = reason or str(error)
        found.append((range(first, stop), number, reason))
        first = stop
    edges = extents(hamiltonian, [x for x, *_ in found], mesh, part_of(progress, count, count + 1))
    return [
        Group(numbers_of(own), *energies, number, reason)
        for (own, number, reason), energies in zip(found, edges, strict=True)
    ]


def survey(hamiltonian: Hamiltonian, count: int, mesh: int, progress: Progress) -> None:
    """Solve for so many levels on a mesh, which the model keeps for all later searches."""
    hamiltonian._on_mesh(mesh, count, progress)


def extents(
    hamiltonian: Hamiltonian, chosen: list[range], mesh: int, progress: Progress | None = None
) -> list[tuple[float, float, float, float, float | None]]:
    """The bottom, top, width and two gaps of the bands at each of these places."""
    wanted = [[(x.start - 1, -1), (x.start, 1), (x.stop - 1, -1), (x.stop, 1)] for x in chosen]
    known = [e for e in dict.fromkeys(chain(*wanted)) if e[0] < 0 or hamiltonian.RULES.filled < 1]
    edges = dict(zip(known, hamiltonian._edges(known, mesh, progress), strict=True))
    rows = []
    for *three, last in wanted:
        below, bottom, top = (edges[edge] for edge in three)
        above = edges[last] - top if last in edges else None
        rows.append((bottom, top, top - bottom, bottom - below, above))
    return rows
