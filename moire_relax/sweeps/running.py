"""Hand chunks to whatever runs them: this process, an executor or a Dask client."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

from ..errors import InputError
from ..numerics.arrays import Floats
from .cluster import run_on_cluster
from .variables import Rows
from .work import executor_failures

if TYPE_CHECKING:
    from distributed import Client


def as_executor(value: Any) -> Executor | Client | None:
    """Return the argument ``executor`` as None, an Executor or a Dask client, or refuse it."""
    if value is None or isinstance(value, Executor):
        return value
    # Whoever has a Dask client has imported Dask, so it need not be imported here.
    dask = sys.modules.get("distributed")
    if dask and isinstance(value, dask.Client):
        return cast("Client", value)
    if hasattr(value, "get_executor") and not isinstance(value, type):
        return cast(Executor, value.get_executor(pure=False))
    raise InputError(
        f"executor = {value!r} runs nothing; give a concurrent.futures executor such as "
        "ProcessPoolExecutor(4), or a dask.distributed Client."
    )


def run_chunks(
    work: Callable[[Floats], Rows],
    points: Callable[[int], Floats],
    chunks: Sequence[int],
    executor: Executor | Client | None,
    finish: Callable[[int, Rows], None],
) -> None:
    """Run ``work`` on each chunk's points, and call ``finish`` in this process as each ends.

    After a failure, ``finish`` is still called for the chunks that had ended.
    """
    if executor is None:
        for chunk in chunks:
            finish(chunk, work(points(chunk)))
    elif isinstance(executor, Executor):
        _run_on_executor(executor, work, {chunk: points(chunk) for chunk in chunks}, finish)
    elif chunks:
        run_on_cluster(executor, work, {chunk: points(chunk) for chunk in chunks}, finish)


def _run_on_executor(
    executor: Executor,
    work: Callable[[Floats], Rows],
    points: Mapping[int, Floats],
    finish: Callable[[int, Rows], None],
) -> None:
    """Run the chunks on a ``concurrent.futures`` executor, and cancel the rest on a failure."""
    pending: dict[Future[Rows], int] = {}
    try:
        for chunk, values in points.items():
            with executor_failures():
                pending[executor.submit(work, values)] = chunk
        for future in as_completed(pending):
            with executor_failures():
                rows = future.result()
            finish(pending[future], rows)
            del pending[future]
    except BaseException as error:
        # A pool that loses a worker fails every future, and its thread crashes on a cancelled one.
        if not (isinstance(error.__cause__, BrokenExecutor) or isinstance(executor, _LocalPool)):
            for future in pending:
                future.cancel()
        for future, chunk in pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                finish(chunk, future.result())
        raise


class _LocalPool(ProcessPoolExecutor):
    """The pool of ``local_processes``, which ends its own workers and needs no cancelling."""

    def submit(self, *args: Any, **kwargs: Any) -> Future[Any]:
        """Submit a task with Ctrl-C blocked.

        A worker may start here, and inherits the block for the time that it takes to import.
        """
        if sys.platform == "win32":
            return super().submit(*args, **kwargs)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return super().submit(*args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    """Yield a process pool whose workers end with this process, however it ends."""
    before = set(multiprocessing.active_children())
    pool = _LocalPool(count, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - before:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Set up a worker: it leaves Ctrl-C to its parent, and exits when the parent does."""

    def exit_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
