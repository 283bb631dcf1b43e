"""Share independent pieces of work among threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from . import fft

if TYPE_CHECKING:
    from concurrent.futures import Executor

_T = TypeVar("_T")
_R = TypeVar("_R")
BLOCK = 2**15  # entries: few enough for the cache, and enough to drown the cost of a call
_sharing: ContextVar[bool] = ContextVar("sharing", default=False)
_team: ContextVar[tuple[Executor, int] | None] = ContextVar("team", default=None)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Within this, ``each`` and the FFTs of the calling thread use so many threads."""
    if count == 1:
        yield
        return
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(count - 1, initializer=_sharing.set, initargs=(True,))
    with pool, fft.set_workers(count):
        token, shared = _team.set((pool, count)), _sharing.set(True)
        try:
            yield
        finally:
            _sharing.reset(shared)
            _team.reset(token)


def each(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """The function of every item. The first is done by the calling thread."""
    team = _team.get()
    if team is None or len(items) == 1:
        return [function(item) for item in items]
    pool, size = team[0], -(-len(items) // team[1])

    def share(start: int) -> list[_R]:
        return [function(item) for item in items[start : start + size]]

    others = [pool.submit(share, start) for start in range(size, len(items), size)]
    token = _team.set(None)  # the others are busy
    try:
        with fft.set_workers(1):
            return share(0) + [result for other in others for result in other.result()]
    finally:
        _team.reset(token)


def block_factor() -> int:
    """By how much blocks grow where threads share the interpreter, and wait at each call."""
    return 4 if _sharing.get() else 1


def by_rows(function: Callable[[slice], _R], rows: int, entries: int) -> list[_R]:
    """The function of each block of rows, of an array with so many entries in all."""
    if entries <= BLOCK:
        return [function(slice(None))]
    step = -(-rows // (2 * -(-entries // (2 * BLOCK * block_factor()))))
    return each(function, [slice(start, start + step) for start in range(0, rows, step)])
