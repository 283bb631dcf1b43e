"""The bands near neutrality, divided into the groups that no other band touches."""

from __future__ import annotations

from typing import NamedTuple

from ..errors import UnsupportedProblemError
from ..geometry.zone import ProgressCallback
from ..models.records import Record
from .bloch import TouchingError, numbers_of
from .hamiltonian import Hamiltonian
from .levels import MESH
from .search import FlatBands, part_of


class _Group(NamedTuple):
    """Consecutive bands, with their Chern number or the reason why they have none."""

    indices: range
    chern_number: int | None
    reason: str | None


def groups(
    hamiltonian: Hamiltonian, count: int, mesh: int, progress: ProgressCallback | None = None
) -> list[Record]:
    """Return a record for each group among the ``count`` bands nearest neutrality, ascending.

    A record has the group's ``bands`` and the fields of ``FlatBands``. Its ``chern_number`` is
    that of the valley +1, or None with a ``reason``.
    """
    divided = _divide(hamiltonian, count, progress)
    stage = part_of(progress, count, count + 1)
    extents = hamiltonian._extents([group.indices for group in divided], mesh, stage)
    return [
        {
            "bands": numbers_of(group.indices),
            **extent._asdict(),
            "mesh_error": extent.mesh_error,
            "chern_number": group.chern_number,
            "reason": group.reason,
        }
        for group, extent in zip(divided, extents, strict=True)
    ]


def _divide(
    hamiltonian: Hamiltonian, count: int, progress: ProgressCallback | None
) -> list[_Group]:
    """Return the groups from the bottom up. Each grows for as long as it touches the next band."""
    indices = hamiltonian.RULES.band_indices(count)
    divided: list[_Group] = []
    first = indices.start
    for stop in range(first + 1, indices.stop + 1):
        stage = part_of(progress, stop - indices.start - 1, count + 1)
        number = None
        reason = None
        try:
            number = hamiltonian.chern_number(numbers_of(range(first, stop)), progress=stage)
        except TouchingError as error:
            if error.above and stop < indices.stop:
                continue
            if not error.above and divided:  # it touches the group below, and joins it
                below = divided.pop()
                first = below.indices.start
                reason = below.reason
            reason = reason or str(error)
        except UnsupportedProblemError as error:
            reason = str(error)
        divided.append(_Group(range(first, stop), number, reason))
        first = stop
    return divided


def survey(hamiltonian: Hamiltonian, count: int, mesh: int, progress: ProgressCallback) -> None:
    """Solve for a number of levels on a mesh, which the model keeps for all later searches."""
    hamiltonian._on_mesh(mesh, count, progress)


def each_band(hamiltonian: Hamiltonian, indices: range) -> list[FlatBands]:
    """Return the width and the gaps of each single band with one of these indices."""
    return hamiltonian._extents([range(index, index + 1) for index in indices], MESH)
