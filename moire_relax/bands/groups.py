"""The bands near neutrality, divided into the groups that no other band touches."""

from __future__ import annotations

from ..errors import UnsupportedProblemError
from ..geometry.zone import Progress
from ..models.records import Record
from .bloch import TouchingError, numbers_of
from .hamiltonian import Hamiltonian
from .levels import MESH
from .search import FlatBands, part_of


def groups(
    hamiltonian: Hamiltonian, count: int, mesh: int, progress: Progress | None = None
) -> list[Record]:
    """Of ``count`` bands, ascending: each group's ``bands`` and the fields of ``FlatBands``.

    Its ``chern_number`` is that of the valley +1, or None with a ``reason``.
    """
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
    stage = part_of(progress, count, count + 1)
    extents = hamiltonian._extents([own for own, *_ in found], mesh, stage)
    return [
        {"bands": numbers_of(own), **extent._asdict(), "chern_number": number, "reason": reason}
        for (own, number, reason), extent in zip(found, extents, strict=True)
    ]


def survey(hamiltonian: Hamiltonian, count: int, mesh: int, progress: Progress) -> None:
    """Solve for so many levels on a mesh, which the model keeps for all later searches."""
    hamiltonian._on_mesh(mesh, count, progress)


def each_band(hamiltonian: Hamiltonian, places: range) -> list[FlatBands]:
    """The width and the gaps of the single bands at these places."""
    return hamiltonian._extents([range(place, place + 1) for place in places], MESH)
