"""Hand chunks to whatever runs them: this process, an executor or a Dask client."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any

from ..checks import Floats
from ..errors import InputError, MoireError
from .work import Rows


def as_executor(value: Any) -> Executor | None:
    """None, an Executor, or the Executor that a Dask client offers."""
    if value is None or isinstance(value, Executor):
        return value
    if hasattr(value, "get_executor") and not isinstance(value, type):
        return value.get_executor(pure=False)
    raise InputError(
        f"executor = {value!r} runs nothing; give a concurrent.futures executor such as "
        "ProcessPoolExecutor(4), or a dask.distributed Client."
    )


def run_chunks(
    work: Callable[[Floats], Rows],
    points: Callable[[int], Floats],
    chunks: Sequence[int],
    executor: Executor | None,
    finish: Callable[[int, Rows], None],
) -> None:
    """Call ``finish`` here for each chunk as it ends; on a failure, also for those just ended."""
    if executor is None:
        for chunk in chunks:
            finish(chunk, work(points(chunk)))
        return
    pending: dict[Future[Rows], int] = {}
    try:
        for chunk in chunks:
            with _executor_failures():
                pending[executor.submit(work, points(chunk))] = chunk
        for future in as_completed(pending):
            with _executor_failures():
                rows = future.result()
            finish(pending[future], rows)
            del pending[future]
    finally:
        for future in pending:
            future.cancel()
        for future, chunk in pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                finish(chunk, future.result())


@contextmanager
def _executor_failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise MoireError(
            f"The executor failed: {error!r}. Check that its workers are alive, have enough "
            "memory, and can import moire_relax and your solver. With a store, the same sweep "
            "resumes from its finished chunks."
        ) from error


@contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    """A process pool whose workers end with this process, however it ends."""
    before = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - before:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    def wait() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
