"""Run chunks on a Dask cluster, and say when it cannot go on."""

from __future__ import annotations

import contextlib
import queue
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ..errors import MoireError
from ..numerics.arrays import Floats
from .variables import Rows
from .work import RESUMES, executor_failures

if TYPE_CHECKING:
    from distributed import Client

# After this long without a result, the scheduler is asked whether it has workers.
_QUIET_SECONDS = 1.0
# The scheduler gets this long to answer, so that a busy one is not taken for a lost one.
_ANSWER_SECONDS = 10.0


def run_on_cluster(
    client: Client,
    work: Callable[[Floats], Rows],
    points: Mapping[int, Floats],
    finish: Callable[[int, Rows], None],
) -> None:
    """Call ``finish`` here for each chunk as it ends.

    This uses the client's own futures: those of ``get_executor`` never end if a result is lost
    while it is fetched and its rerun fails. A fetch can block for as long as there is no worker,
    so a thread fetches while this one watches the cluster.
    """
    _check_connection(client)
    with executor_failures():
        futures = client.map(work, list(points.values()), pure=False)
    pending = dict(zip(futures, points, strict=True))
    ended: queue.SimpleQueue[tuple[Any, Rows] | BaseException] = queue.SimpleQueue()
    threading.Thread(target=_fetch, args=(client, futures, ended.put), daemon=True).start()
    last_problem = ""
    try:
        while pending:
            try:
                item = ended.get(timeout=_QUIET_SECONDS)
            except queue.Empty:
                problem = _standstill(client)
                if problem and problem != last_problem:
                    message = f"{problem} Chunks left: {len(pending)}. Ctrl-C stops. {RESUMES}"
                    # The fifth frame up is the caller of ``sweep``.
                    warnings.warn(message, RuntimeWarning, stacklevel=5)
                last_problem = problem
                continue
            if isinstance(item, BaseException):
                _check_connection(client)
                with executor_failures():
                    raise item
            future, rows = item
            finish(pending.pop(future), rows)
            future.release()
    finally:
        if pending and client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(pending))
        # Chunks that had ended before a failure or Ctrl-C are still kept.
        while not ended.empty():
            item = ended.get()
            if not isinstance(item, BaseException):
                future, rows = item
                finish(pending[future], rows)


def _fetch(client: Client, futures: list[Any], put: Callable[[Any], None]) -> None:
    """Pass each future and its rows to ``put`` as it ends, or else the first exception."""
    from distributed import as_completed

    try:
        for future in as_completed(futures, loop=client.loop):
            put((future, future.result()))
    except BaseException as error:
        put(error)


def _standstill(client: Client) -> str:
    """Return a sentence on why no chunk can end for now, or "" if the cluster can work."""
    _check_connection(client)
    try:
        if client.nthreads(callback_timeout=_ANSWER_SECONDS):
            return ""
    except (OSError, RuntimeError):
        _check_connection(client)
        return "The Dask scheduler does not answer; waiting for it."
    return "The Dask cluster has no workers; waiting for one to join."


def _check_connection(client: Client) -> None:
    """Raise MoireError if the client has lost its scheduler, or is closed."""
    if client.status != "running":
        raise MoireError(
            "The Dask scheduler is gone, or its client is closed. Start it and connect again. "
            + RESUMES
        )
