"""One chunk of a sweep: the part that runs on a worker."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import MoireError, collecting_warnings
from ..geometry import Heterostrain, lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats
from ..result import summary
from ..result.result import RelaxationResult
from ..solvers.base import Solver
from ..solvers.watch import OUT_OF_TIME
from .observables import Observable

#: Arrays with one row for each point.
Rows = dict[str, NDArray[Any]]
MODES = lattice.INNER_SHELLS.reshape(-1, 2)
RESUMES = "With a store, the same sweep resumes from its finished chunks."


def layout(
    bilayer: Bilayer, more: Sequence[Observable] = ()
) -> dict[str, tuple[tuple[str, ...], str]]:
    """Each number's dimensions, beyond the sweep's axes, and its unit."""
    return {
        "energy": ((), "eV/angstrom^2"),
        "error_estimate": ((), "1"),
        "zeta": (("shell",), "1"),
        "sine_amplitude": (("mode", "component"), "angstrom"),
        "cosine_amplitude": (("mode", "component"), "angstrom"),
        "position": (("point", "component"), "angstrom"),
        **{name: (("point",), summary.UNITS[name]) for name in summary.available(bilayer)},
        **{name: ((), unit) for item in more for name, unit in item.units.items()},
    }


def labels(bilayer: Bilayer) -> dict[str, list[Any]]:
    """The coordinates of those dimensions."""
    return {
        "shell": [1, 2, 3],
        "mode": [f"{n1},{n2}" for n1, n2 in MODES],
        "component": ["x", "y"],
        "point": list(summary.point_names(bilayer)),
    }


def flat_name(name: str, parts: tuple[Any, ...]) -> str:
    """A variable at one label of each further dimension: zeta_1, sine_amplitude_1_-1_x."""
    return "_".join([name, *map(str, parts)]).replace(",", "_")


def flat_names(bilayer: Bilayer, more: Sequence[Observable] = ()) -> list[str]:
    """The numbers of a dataset by those names, known before the sweep has run."""
    known = labels(bilayer)
    return [
        flat_name(name, parts)
        for name, (dimensions, _) in layout(bilayer, more).items()
        for parts in itertools.product(*(known[dimension] for dimension in dimensions))
    ]


def blank_rows(bilayer: Bilayer, count: int, more: Sequence[Observable]) -> Rows:
    """NaN for every number, and no text."""
    sizes = {name: len(values) for name, values in labels(bilayer).items()}
    rows: Rows = {
        name: np.full((count, *(sizes[dimension] for dimension in dimensions)), np.nan)
        for name, (dimensions, _) in layout(bilayer, more).items()
    }
    return rows | {name: np.full(count, "", object) for name in ("status", "reason")}


def solve_chunk(
    model: RelaxationModel, solver: Solver, more: Sequence[Observable], points: Floats
) -> Rows:
    """Solve rows of twist, ε1, ε2 and φ. A point that fails keeps its NaN, and gets a reason."""
    bilayer = Bilayer.from_model(model)
    rows, names = blank_rows(bilayer, len(points), more), list(layout(bilayer))
    with one_thread(), collecting_warnings() as messages:
        for row, (twist_deg, *strain) in enumerate(points.tolist()):
            messages.clear()
            try:
                geometry = model.geometry(twist_deg, Heterostrain(*strain))
                values = _measure(result := solver.solve(model, geometry))
            except MemoryError:
                raise  # the machine's failure, not the point's: it must not be stored
            except Exception as error:
                rows["status"][row], rows["reason"][row] = "failed", _reason(error)
                continue
            for name in names:
                rows[name][row] = values[name]
            for item in more:
                try:
                    for name, value in zip(item.units, item.measure(result), strict=True):
                        rows[name][row] = value
                except MemoryError:
                    raise
                except Exception as error:  # the point's other numbers stand
                    messages.append(f"{item.name} is NaN: {_reason(error)}")
            rows["status"][row] = "warning" if messages else "ok"
            rows["reason"][row] = " ".join(messages)
    return rows


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, MoireError) else repr(error)


def out_of_time(reasons: NDArray[Any]) -> NDArray[np.bool_]:
    """Which points were stopped by ``max_seconds``. That is the run's failure, not the point's."""
    return np.array([OUT_OF_TIME in reason for reason in reasons.tolist()], bool)


def _measure(result: RelaxationResult) -> dict[str, Any]:
    points = summary.named_points(result)
    sine, cosine = result.field.amplitudes(MODES)
    return summary.observables_at(result, points) | {
        "energy": result.energy,
        "error_estimate": result.error_estimate,
        "zeta": result.zeta,
        "sine_amplitude": sine,
        "cosine_amplitude": cosine,
        "position": points,
    }


@contextmanager
def executor_failures() -> Iterator[None]:
    """Turn whatever kept a chunk from running into a MoireError."""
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
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
