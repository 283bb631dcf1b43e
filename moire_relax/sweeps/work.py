"""One chunk of a sweep: the part that runs on a worker."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, MoireError, collecting_warnings
from ..geometry import Heterostrain
from ..minimise.watch import OUT_OF_TIME
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from ..result.layered import LayeredResult
from ..solvers.base import Solver
from ..stacks.relax import relax_stack, settings_of
from .axes import BANDS, GEOMETRY_COLUMNS, Over, Point, model_at, numbers_at
from .observables import ExtraVariable
from .stacked import Builder, stack_at
from .variables import Rows, Variables

RESUMES = "With a store, the same sweep resumes from its finished chunks."


def solve_chunk(
    model: RelaxationModel,
    solver: Solver,
    build: Builder | None,
    over: Over,
    variables: Variables,
    points: Floats,
) -> Rows:
    """Solve some points. A point that fails keeps its NaN, and gets a reason.

    Neighbours in ``points`` that differ only in the band model share one relaxation.
    """

    def solve(point: Point) -> LayeredResult:
        if build is None:
            twist_deg, *strain = point[:GEOMETRY_COLUMNS]
            varied = model_at(point, over, model)
            return solver.solve(varied, varied.geometry(twist_deg, Heterostrain(*strain)))
        stack = stack_at(point, over, build, model)
        if len(stack.interfaces) != len(variables.bilayers):
            raise InputError(
                f"This stack has {len(stack.sheets)} layers, where the sweep's first has "
                f"{len(variables.bilayers) + 1}. Give each number of layers a sweep of its own."
            )
        return relax_stack(stack, **settings_of(solver))

    rows = variables.blank_rows(len(points))
    standard_names = variables._replace(observables=()).shapes().keys()
    with one_thread():
        for span in _relaxations(points, over):
            shared = {name: values[span] for name, values in rows.items()}  # these are views
            try:
                with collecting_warnings() as messages:
                    result = solve(points[span.start].tolist())
                    groups = variables.measure(result)
            except MemoryError:
                raise  # the machine's failure, not the point's: it must not be stored
            except Exception as error:
                shared["status"][:] = "failed"
                shared["reason"][:] = _reason(error)
                continue
            for place, values in groups:
                for name in standard_names & values.keys():
                    shared[name][:, *place] = values[name]
            band_numbers = [numbers_at(point, over, BANDS) for point in points[span].tolist()]
            _write_observables(variables, result, band_numbers, shared, messages)
    return rows


def _relaxations(points: Floats, over: Over) -> Iterator[slice]:
    """Yield the runs of neighbouring points that differ only in the band model."""
    shapes_relaxation = [True] * GEOMETRY_COLUMNS
    shapes_relaxation += [axis.parameter.taker != BANDS for axis in over]
    start = 0
    for _, run in itertools.groupby(points[:, shapes_relaxation].tolist()):
        stop = start + len(list(run))
        yield slice(start, stop)
        start = stop


def _write_observables(
    variables: Variables,
    result: LayeredResult,
    band_numbers: list[dict[str, float]],
    rows: Rows,
    solver_messages: list[str],
) -> None:
    """Write the observables, the status and the reason into the rows that share one result.

    ``band_numbers`` has the numbers of the band model for each row.
    """
    messages = [list(solver_messages) for _ in band_numbers]
    for observable in variables.observables:
        if observable.hamiltonian:
            for row, numbers in enumerate(band_numbers):
                messages[row] += _write_one(observable, variables, result, numbers, rows, row)
        else:
            for_all = _write_one(observable, variables, result, {}, rows, slice(None))
            for of_row in messages:
                of_row.extend(for_all)
    for row, of_row in enumerate(messages):
        rows["status"][row] = "warning" if of_row else "ok"
        rows["reason"][row] = " ".join(of_row)


def _write_one(
    observable: ExtraVariable,
    variables: Variables,
    result: LayeredResult,
    numbers: dict[str, float],
    rows: Rows,
    row: int | slice,
) -> list[str]:
    """Measure an observable on a result, or on each of its moirés, and return its warnings."""
    with collecting_warnings() as messages:
        try:
            parts = variables.moires(result) if observable.of_interface else [((), result)]
            for place, part in parts:
                values = observable.measure(part, **numbers)
                for name, value in zip(observable.units, values, strict=True):
                    rows[name][row, *place] = value
        except MemoryError:
            raise
        except Exception as error:  # the point's other numbers remain valid
            messages.append(f"{observable.name} is NaN: {_reason(error)}")
    return messages


def _reason(error: Exception) -> str:
    """Return an error's message, with its class unless it is one of the library's own."""
    return str(error) if isinstance(error, MoireError) else repr(error)


def out_of_time(reasons: NDArray[Any]) -> NDArray[np.bool_]:
    """Return the mask of the points that ``max_seconds`` stopped, which a rerun tries again."""
    return np.array([OUT_OF_TIME in reason for reason in reasons.tolist()], bool)


@contextmanager
def executor_failures() -> Iterator[None]:
    """Turn whatever keeps a chunk from running into a MoireError."""
    try:
        yield
    except Exception as error:
        raise MoireError(
            f"The executor failed: {error!r}. Check that its workers are alive, have enough "
            f"memory, and can import moire_relax and your solver. {RESUMES}"
        ) from error


def one_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: workers must not fight over cores, nor sum in different orders."""
    return _controller().limit(limits=1)


@cache
def _controller() -> Any:
    """Return the one controller of the BLAS libraries' threads, which is slow to make."""
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
