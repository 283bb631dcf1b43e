"""Share independent pieces of work among threads."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from . import fft

if TYPE_CHECKING:
    from concurrent.futures import Executor

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")
#: The entries in a block of work: few enough for the cache, and enough to hide the cost of a call.
BLOCK = 2**15
#: Whether this thread is one of several that share the interpreter.
_sharing: ContextVar[bool] = ContextVar("sharing", default=False)
#: The pool of the other threads and the number of all, or None if no other thread is free.
_team: ContextVar[tuple[Executor, int] | None] = ContextVar("team", default=None)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let ``each`` and the calling thread's FFTs use so many threads, within this block."""
    if count == 1:
        yield
        return
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(count - 1, initializer=_sharing.set, initargs=(True,))
    with pool, fft.set_workers(count):
        team_token = _team.set((pool, count))
        sharing_token = _sharing.set(True)
        try:
            yield
        finally:
            _sharing.reset(sharing_token)
            _team.reset(team_token)


def each(function: Callable[[_Item], _Answer], items: Sequence[_Item]) -> list[_Answer]:
    """Return the function of every item, in order. The calling thread does the first part."""
    team = _team.get()
    if team is None or len(items) == 1:
        return [function(item) for item in items]
    pool, threads = team
    share_size = math.ceil(len(items) / threads)

    def do_share(start: int) -> list[_Answer]:
        return [function(item) for item in items[start : start + share_size]]

    futures = [pool.submit(do_share, start) for start in range(share_size, len(items), share_size)]
    token = _team.set(None)  # The other threads are busy, so nested work stays in this one.
    try:
        with fft.set_workers(1):
            answers = do_share(0)
            for future in futures:
                answers += future.result()
            return answers
    finally:
        _team.reset(token)


def block_factor() -> int:
    """Return by how much blocks should grow. Threads wait for the interpreter at each call."""
    return 4 if _sharing.get() else 1


def by_rows(function: Callable[[slice], _Answer], rows: int, entries: int) -> list[_Answer]:
    """Return the function of each block of rows, of an array with so many entries in all."""
    if entries <= BLOCK:
        return [function(slice(None))]
    # An even number of blocks divides evenly between two threads.
    blocks = 2 * math.ceil(entries / (2 * BLOCK * block_factor()))
    block_rows = math.ceil(rows / blocks)
    starts = range(0, rows, block_rows)
    return each(function, [slice(start, start + block_rows) for start in starts])
