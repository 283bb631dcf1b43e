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

_QUIET_SECONDS = 1.0  # without a result, before the scheduler is asked for its workers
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
    said = ""
    try:
        while pending:
            try:
                item = ended.get(timeout=_QUIET_SECONDS)
            except queue.Empty:
                if (problem := _standstill(client)) and problem != said:
                    message = f"{problem} Chunks left: {len(pending)}. Ctrl-C stops. {RESUMES}"
                    warnings.warn(message, RuntimeWarning, stacklevel=4)
                said = problem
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
        while not ended.empty():
            if not isinstance(item := ended.get(), BaseException):
                finish(pending[item[0]], item[1])


def _fetch(client: Client, futures: list[Any], put: Callable[[Any], None]) -> None:
    from distributed import as_completed

    try:
        for future in as_completed(futures, loop=client.loop):
            put((future, future.result()))
    except BaseException as error:
        put(error)


def _standstill(client: Client) -> str:
    """Why no chunk can end for now, or nothing."""
    _check_connection(client)
    try:
        if client.nthreads(callback_timeout=_ANSWER_SECONDS):
            return ""
    except (OSError, RuntimeError):
        _check_connection(client)
        return "The Dask scheduler does not answer; waiting for it."
    return "The Dask cluster has no workers; waiting for one to join."


def _check_connection(client: Client) -> None:
    if client.status != "running":
        raise MoireError(
            "The Dask scheduler is gone, or its client is closed. Start it and connect again. "
            + RESUMES
        )
