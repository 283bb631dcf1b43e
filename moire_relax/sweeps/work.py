"""One chunk of a sweep: the part that runs on a worker."""

from __future__ import annotations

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
from .observables import ExtraVariable
from .stacked import Builder, stack_at
from .variables import Rows, Variables

RESUMES = "With a store, the same sweep resumes from its finished chunks."


def solve_chunk(
    model: RelaxationModel,
    solver: Solver,
    build: Builder | None,
    variables: Variables,
    points: Floats,
) -> Rows:
    """Solve rows of twist, ε1, ε2 and φ. A point that fails keeps its NaN, and gets a reason."""

    def solve(twist_deg: float, *strain: float) -> LayeredResult:
        if build is None:
            return solver.solve(model, model.geometry(twist_deg, Heterostrain(*strain)))
        stack = stack_at(build, model, twist_deg, *strain)
        if len(stack.interfaces) != len(variables.bilayers):
            raise InputError(
                f"This stack has {len(stack.sheets)} layers, where the sweep's first has "
                f"{len(variables.bilayers) + 1}. Give each number of layers a sweep of its own."
            )
        return relax_stack(stack, **settings_of(solver))

    rows = variables.blank_rows(len(points))
    standard_names = variables._replace(observables=()).shapes().keys()
    with one_thread(), collecting_warnings() as messages:
        for row, point in enumerate(points.tolist()):
            messages.clear()
            try:
                result = solve(*point)
                groups = variables.measure(result)
            except MemoryError:
                raise  # the machine's failure, not the point's: it must not be stored
            except Exception as error:
                rows["status"][row] = "failed"
                rows["reason"][row] = _reason(error)
                continue
            for place, values in groups:
                for name in standard_names & values.keys():
                    rows[name][row, *place] = values[name]
            for observable in variables.observables:
                try:
                    _write_observable(observable, variables, result, rows, row)
                except MemoryError:
                    raise
                except Exception as error:  # the point's other numbers remain valid
                    messages.append(f"{observable.name} is NaN: {_reason(error)}")
            rows["status"][row] = "warning" if messages else "ok"
            rows["reason"][row] = " ".join(messages)
    return rows


def _write_observable(
    observable: ExtraVariable, variables: Variables, result: LayeredResult, rows: Rows, row: int
) -> None:
    """Measure an observable on a result, or on each of its moirés, and write it into one row."""
    parts = variables.moires(result) if observable.of_interface else [((), result)]
    for place, part in parts:
        for name, value in zip(observable.units, observable.measure(part), strict=True):
            rows[name][row, *place] = value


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
