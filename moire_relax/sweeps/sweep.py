"""Solve a grid of twists and strains."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..errors import warn_accuracy
from ..extras import require
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats
from ..solvers.base import Solver, a_solver
from ..solvers.iterative import IterativeFourier
from .dataset import dataset_of
from .plan import checked_plan
from .recheck import staleness
from .running import as_executor, run_chunks
from .stacked import Builder
from .store import Store, as_started
from .variables import Rows
from .work import one_thread, out_of_time, solve_chunk

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def sweep(
    model: RelaxationModel,
    twist_deg: ArrayLike,
    strain: ArrayLike = 0.0,
    phi_deg: ArrayLike = 0.0,
    poisson_ratio: float = GRAPHENE_POISSON_RATIO,
    solver: Solver | None = None,
    executor: Executor | Client | None = None,
    store: FilePath | None = None,
    *,
    strain2: float | None = None,
    chunk_size: int | None = None,
    progress: Callable[[int, int], object] | None = None,
    overwrite: bool = False,
    observables: Any = None,
    stack: str | Builder | None = None,
    hamiltonian: Callable[[Any], Any] | None = None,
) -> xr.Dataset:
    """Solve every combination of some twists, strains and strain angles.

    Args:
        model: The material.
        twist_deg: A number or a list, as the next two are.
        strain: The first principal strain ε1, as a fraction.
        phi_deg: Its axis lies at minus this from x.
        poisson_ratio: The second principal strain is minus this times ε1.
        solver: None is ``IterativeFourier()``. Its ``max_seconds`` bounds each point, and a rerun
            tries again those that ran out of time.
        executor: One of ``concurrent.futures``, or a Dask client.
        store: A folder that keeps each finished chunk, from which the same sweep resumes. With your
            own function or solver, a few stored points are computed again, and other numbers make
            it a different sweep.
        strain2: Fixes the second principal strain instead.
        chunk_size: The points of one task. None is a 64th of all, and at most 256.
        progress: Is called after each chunk with the points that are done, and their total.
        overwrite: Discards the chunks of a different sweep in the store.
        observables: More variables: a name, such as "stability"; a dict of functions that each take
            the result and give a number; or a list of both.
        stack: Relaxes a stack at each point, with the settings of an IterativeFourier. It is a
            kind, such as "alternating", or a function of (model, twist_deg, Heterostrain) that
            gives a Stack. Variables then have an ``interface`` or a ``layer`` dimension, and those
            of a moiré are NaN between aligned layers.
        hamiltonian: The band model of "flat-bands" and "chern", as a function of the result, such
            as ``DiracHamiltonian``.

    Returns:
        A dataset over the three axes, with units. A point's ``status`` is "ok", "warning" or
        "failed", with a ``reason``; a failed one is NaN, and the rest go on.

    Raises:
        InputError: An argument is not valid, the dataset would not fit into the memory, or the
            store is of a different sweep.
        MoireError: The executor failed.
    """
    solver = IterativeFourier() if solver is None else a_solver(solver, "solver")
    axes = (twist_deg, strain, phi_deg)
    if store is not None and overwrite is False:
        model = as_started(model, store)
    plan = checked_plan(
        model, solver, axes, poisson_ratio, strain2, observables, stack, hamiltonian
    )
    runner, chunks = as_executor(executor), plan.chunk_count(chunk_size)
    checks.instance(overwrite, "overwrite", bool, "True or False")
    require("sweep")
    kept = None if store is None else Store(store, plan, chunks, overwrite)
    chunks = chunks if kept is None else kept.chunks
    output, done = plan.variables.blank_rows(plan.size), 0
    unfinished: dict[int, NDArray[np.bool_]] = {}  # a stored chunk's points that ran out of time

    def points(chunk: int) -> Floats:
        return plan.points(chunk, chunks)[unfinished.get(chunk, slice(None))]

    def collect(chunk: int, rows: Rows) -> None:
        nonlocal done
        for name, values in output.items():
            values[chunk::chunks][unfinished.get(chunk, slice(None))] = rows[name]
        done += len(rows["status"])

    def finish(chunk: int, rows: Rows) -> None:
        collect(chunk, rows)
        if kept is not None:
            kept.save(
                chunk, {name: values[chunk::chunks].copy() for name, values in output.items()}
            )
        if progress is not None:
            progress(done, plan.size)

    def again(some: Floats) -> Rows:
        found: dict[int, Rows] = {}
        own = plan.variables._replace(observables=plan.functions)
        run_chunks(partial(solve, own), lambda _: some, [0], runner, found.__setitem__)
        return found[0]

    # Our solvers need only the model's numbers, which reach a worker that lacks the model's class.
    sent = model if plan.solves_with_own_code else Bilayer.from_model(model)
    solve = partial(solve_chunk, sent, solver, plan.stack)
    missing = []
    for chunk in range(chunks):
        if kept is not None and (rows := kept.load(chunk)) is not None:
            collect(chunk, rows)
            if (late := out_of_time(rows["reason"])).any():
                unfinished[chunk] = late
                done -= int(late.sum())
        else:
            missing.append(chunk)
    if kept is not None and (problem := staleness(plan, output, again)):
        kept.discard(problem)
        missing, done = list(range(chunks)), 0
        unfinished.clear()
    if progress is not None:
        progress(done, plan.size)
    remaining = [*missing, *unfinished]
    try:
        with one_thread():
            run_chunks(partial(solve, plan.variables), points, remaining, runner, finish)
    except BaseException as error:
        if done:
            error.add_note(finished_work(done, plan.size, store))
        raise
    if len(warned := output["reason"][output["status"] == "warning"]):
        warn_accuracy(
            f"{len(warned)} of the {plan.size} points have the status 'warning'. "
            f"The first: {warned[0]}"
        )
    return dataset_of(plan, output)


def finished_work(done: int, total: int, store: FilePath | None) -> str:
    """Return a sentence on what became of the finished points of a sweep that was stopped."""
    finished = f"{done:,} of the {total:,} points were finished"
    if store is None:
        return f"{finished}, and are not kept. To keep them next time, give a store (--store)."
    return f"{finished}. Finished chunks are in {store}; the same command resumes."
