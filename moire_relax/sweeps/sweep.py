"""Solve a grid of twists, strains and any other numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from ..numerics.arrays import Floats, Integers
from ..solvers.base import Solver, a_solver
from ..solvers.iterative import IterativeFourier
from .dataset import dataset_of, warn_of_idle_axes
from .plan import Plan, checked_plan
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
    hamiltonian: Callable[..., Any] | None = None,
    over: Mapping[str, ArrayLike] | None = None,
) -> xr.Dataset:
    """Solve every combination of some twists, strains, strain angles and further numbers.

    Args:
        model: The material.
        twist_deg: The twists in degrees, as a number or a list.
        strain: The first principal strains ε1 as fractions, as a number or a list.
        phi_deg: The strain's angles φ in degrees, as a number or a list. The axis of ε1 lies at -φ
            from x.
        poisson_ratio: The second principal strain is minus this times ε1.
        solver: None is ``IterativeFourier()``. Its ``max_seconds`` bounds each point, and a rerun
            tries again those that ran out of time.
        executor: One of ``concurrent.futures``, or a Dask client.
        store: A folder that keeps each finished chunk, from which the same sweep resumes. With your
            own function or solver, a few stored points are computed again, and if their numbers
            differ, the store counts as that of a different sweep.
        strain2: Fixes the second principal strain instead.
        chunk_size: The number of points in one task. None takes a 64th of all points, but at most
            256. Points that share a relaxation always stay in one task.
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
        over: Further axes, as a dict of names and their values in the library's units. A name is a
            number that the model's ``replace`` takes, such as "adhesion_scale"; one of the band
            model, such as "potential_drop"; "pressure_gpa" or "substrate" of layers that bend; or
            a keyword of your own ``stack`` or ``hamiltonian`` function, which gets floats. Points
            that differ only in the band model share one relaxation. With both "filling" and
            "permittivity", the bands hold the Hartree potential, which also takes "gate_distance",
            "temperature" and "hartree_mesh".

    Returns:
        A dataset over the three axes and then those of ``over``, with units. A point's ``status``
        is "ok", "warning" or "failed", with a ``reason``; a failed point's numbers are NaN, and the
        sweep continues.

    Raises:
        InputError: An argument is not valid, nothing or more than one thing takes a name in
            ``over``, the dataset would not fit into the memory, or the store is of a different
            sweep.
        MoireError: The executor failed.
    """
    solver = IterativeFourier() if solver is None else a_solver(solver, "solver")
    axes = (twist_deg, strain, phi_deg)
    if store is not None and overwrite is False:
        model = as_started(model, store)
    plan = checked_plan(
        model, solver, axes, poisson_ratio, strain2, observables, stack, hamiltonian, over
    )
    runner = as_executor(executor)
    chunks = plan.chunk_count(chunk_size)
    checks.instance(overwrite, "overwrite", bool, "True or False")
    require("sweep")
    opened = None if store is None else Store(store, plan, chunks, overwrite)

    run = _SweepRun(plan, chunks, runner, opened, progress)
    remaining = run.resume()
    try:
        run.solve(remaining)
    except BaseException as error:
        if run.done:
            error.add_note(finished_work(run.done, plan.size, store))
        raise

    warned = run.output["reason"][run.output["status"] == "warning"]
    if len(warned):
        warn_accuracy(
            f"{len(warned)} of the {plan.size} points have the status 'warning'. "
            f"The first: {warned[0]}"
        )
    dataset = dataset_of(plan, run.output)
    warn_of_idle_axes(dataset)
    return dataset


def finished_work(done: int, total: int, store: FilePath | None) -> str:
    """Return a sentence on what became of the finished points of a sweep that was stopped."""
    finished = f"{done:,} of the {total:,} points were finished"
    if store is None:
        return f"{finished}, and are not kept. To keep them next time, give a store (--store)."
    return f"{finished}. Finished chunks are in {store}; the same command resumes."


class _SweepRun:
    """One run of a plan: the rows so far, and the steps that fill them from a store or by solving.

    Chunk c holds the points of the relaxations c, c + chunks, c + 2 chunks, and so on.
    """

    def __init__(
        self,
        plan: Plan,
        chunks: int,
        runner: Executor | Client | None,
        store: Store | None,
        progress: Callable[[int, int], object] | None,
    ) -> None:
        self._plan = plan
        # A store keeps the number of chunks that it was started with.
        self._chunks = chunks if store is None else store.chunks
        self._runner = runner
        self._store = store
        self._progress = progress
        #: The rows of all points, which are blank until they are done.
        self.output = plan.variables.blank_rows(plan.size)
        #: The number of points that are done.
        self.done = 0
        # The mask of the points that ran out of time, for each stored chunk that has some.
        self._timed_out: dict[int, NDArray[np.bool_]] = {}
        # The built-in solvers need only the model's numbers, and those also reach a worker that
        # lacks the model's class.
        model = plan.model if plan.solves_with_own_code else Bilayer.from_model(plan.model)
        self._solve_chunk = partial(solve_chunk, model, plan.solver, plan.stack, plan.over)

    def resume(self) -> list[int]:
        """Take what the store has, and return the chunks that still have points to solve."""
        remaining = list(range(self._chunks))
        if self._store is not None:
            missing = self._load(self._store)
            problem = staleness(self._plan, self.output, self._solve_again)
            if problem:
                self._store.discard(problem)
                self.done = 0
                self._timed_out.clear()
            else:
                remaining = [*missing, *self._timed_out]
        self._report()
        return remaining

    def solve(self, chunks: list[int]) -> None:
        """Solve the unfinished points of these chunks, and store each chunk as it ends."""
        work = partial(self._solve_chunk, self._plan.variables)
        with one_thread():
            run_chunks(work, self._open_points, chunks, self._runner, self._finish)

    def _load(self, store: Store) -> list[int]:
        """Copy the stored chunks into the output, and return the chunks that the store lacks."""
        missing = []
        for chunk in range(self._chunks):
            rows = store.load(chunk)
            if rows is None:
                missing.append(chunk)
                continue
            self._collect(chunk, rows)
            timed_out = out_of_time(rows["reason"])
            if timed_out.any():
                self._timed_out[chunk] = timed_out
                self.done -= int(timed_out.sum())
        return missing

    def _solve_again(self, points: Floats) -> Rows:
        """Solve a few stored points for ``staleness``, with only the user's own observables."""
        finished: dict[int, Rows] = {}
        variables = self._plan.variables._replace(observables=self._plan.functions)
        work = partial(self._solve_chunk, variables)
        run_chunks(work, lambda _: points, [0], self._runner, finished.__setitem__)
        return finished[0]

    def _open_rows(self, chunk: int) -> Integers:
        """Return the places of a chunk's points that are not done: those that timed out, or all."""
        rows = self._plan.rows(chunk, self._chunks)
        return rows[self._timed_out[chunk]] if chunk in self._timed_out else rows

    def _open_points(self, chunk: int) -> Floats:
        """Return a chunk's points that are not done."""
        return self._plan.points(self._open_rows(chunk))

    def _collect(self, chunk: int, rows: Rows) -> None:
        """Copy the rows of a chunk's newly finished points into the output."""
        places = self._open_rows(chunk)
        for name, values in self.output.items():
            values[places] = rows[name]
        self.done += len(rows["status"])

    def _finish(self, chunk: int, rows: Rows) -> None:
        """Collect rows that have just been solved, store their whole chunk, and report it."""
        self._collect(chunk, rows)
        if self._store is not None:
            places = self._plan.rows(chunk, self._chunks)
            whole = {name: values[places] for name, values in self.output.items()}
            self._store.save(chunk, whole)
        self._report()

    def _report(self) -> None:
        """Tell the user's ``progress`` how many of the points are done."""
        if self._progress is not None:
            self._progress(self.done, self._plan.size)
