"""``moire-relax sweep``."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import click
import numpy as np

from .. import checks
from ..errors import InputError, MoireError
from ..extras import require
from ..io.writing import is_stream, unfinished_name
from ..models.base import RelaxationModel
from ..models.records import model_name
from ..numerics.arrays import Floats
from ..plots.canvas import file_figure, save_figure
from ..plots.sweep import plot_sweep, varying_axes, whole_in_plot
from ..stacks.kinds import KINDS, Recipe
from ..sweeps.dataset import dataset_format, sweep_record, write_dataset
from ..sweeps.forecast import long_points
from ..sweeps.observables import NAMES
from ..sweeps.plan import Plan, checked_plan
from ..sweeps.running import local_processes
from ..sweeps.stacked import kind_named, stack_words
from ..sweeps.sweep import finished_work, sweep as run_sweep
from ..sweeps.work import out_of_time
from . import options, printing, stack_flags
from .band_flags import band_options, choice_of
from .bending_flags import bending_in, bending_options
from .lengths import typed
from .values import Values

_MAX_WINDOWS_JOBS = 61  # a limit of ProcessPoolExecutor there


@click.command()
@click.argument("out", type=options.FILE)
@options.model_option
@options.geometry_options(Values)
@click.option("--stack", metavar="KIND", help=f"Relax a stack at each point: {', '.join(KINDS)}.")
@stack_flags.kind_options
@click.option("--supercell", metavar="NxM", help="A larger cell: 2x1, sqrt3, or as 1,-1,1,2.")
@bending_options
@options.solver_options
@click.option("--also", multiple=True, metavar="NAME", help=f"{', '.join(NAMES)}; repeatable.")
@band_options
@click.option("--jobs", default=1, show_default=True, help="Processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option("--store", type=options.FILE, help="The folder of finished chunks (OUT.store).")
@click.option("--overwrite", is_flag=True, help="Discard a different sweep's chunks in the store.")
@click.option("--chunk-size", type=int, help="Points in each task; otherwise from 1 to 256.")
@click.option("--plot", type=options.FILE, help="Draw a curve over one axis, or a map over two.")
@click.option(
    "--plot-variable",
    default="energy",
    metavar="NAME",
    help="What to draw: energy (the default), zeta_1, local_twist_deg_AA, ...",
)
@options.json_option
def sweep(
    out: str,
    model: RelaxationModel,
    twist: Floats,
    strain: Floats,
    phi: Floats,
    poisson: float | str | None,
    also: tuple[str, ...],
    jobs: int,
    scheduler: str | None,
    store: str | None,
    plot: str | None,
    plot_variable: str,
    as_json: bool,
    **flags: Any,
) -> None:
    """Solve a grid of twists and strains, and write it to OUT, a .nc or .csv file, or -.

    --twist, --strain and --phi each take a value, a list A,B,C, or START:STOP:COUNT with both ends
    included. After an interruption, the same command resumes.
    """
    axes = {"twist_deg": twist, "strain": strain, "phi_deg": phi}
    ratio = options.poisson_ratio(model, flags["strain2"], poisson)
    flags |= axes | {"poisson_ratio": ratio, "observables": [x for y in also for x in y.split(",")]}
    recipe = flags["stack"] = _recipe(flags)
    flags["hamiltonian"] = choice_of(flags)
    more = flags["strain2"], flags["observables"], recipe, flags["hamiltonian"]
    plan = checked_plan(model, flags["solver"], (twist, strain, phi), ratio, *more)
    dataset_format(out)
    options.check_outputs(out, plot=plot, source=store)
    if plot is not None:
        sizes = {name: len(values) for name, values in (axes | plan.variables.labels()).items()}
        names = plan.variables.flat_names(whole_in_plot(varying_axes(sizes), sizes))
        names = list(dict.fromkeys(names + plan.variables.flat_names()))
        checks.choice(plot_variable, "--plot-variable", names)
    _check_jobs(jobs, scheduler)
    store = store or (None if is_stream(out) else f"{out}.store")
    if not as_json:
        _print_rows(_plan_rows(plan))
    options.note_default_poisson(model, bool(strain.any()), flags["strain2"], poisson)
    with _telling_of_finished_work(plan, store) as note:
        with (
            _executor(jobs, scheduler) as executor,
            printing.counting("points", long_points(plan)) as count,
        ):

            def progress(done: int, total: int) -> None:
                note(done)
                count(done, total)

            dataset = run_sweep(model, executor=executor, store=store, progress=progress, **flags)
        if (dataset["status"].values == "failed").all():
            out = _sparing(out)
            plot = plot and _sparing(plot)
        write_dataset(dataset, out)
    if plot is not None:
        figure = file_figure()
        plot_sweep(dataset, plot_variable, figure.subplots())
        save_figure(figure, plot)
    _report(plan, dataset, out, store, as_json)


@contextmanager
def _telling_of_finished_work(plan: Plan, store: str | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that notes how many points are done, and tell of them if the run stops."""
    finished = 0

    def note(done: int) -> None:
        nonlocal finished
        finished = done

    try:
        yield note
    except BrokenPipeError:
        raise  # the reader has seen enough, as in `| head`
    except BaseException as error:
        if finished or (store is not None and isinstance(error, KeyboardInterrupt)):
            printing.echo(finished_work(finished, plan.size, store), err=True)
        raise


def _sparing(path: str) -> str:
    """Return the place for the output of a failed sweep, which must not replace an older file."""
    if is_stream(path) or not os.path.exists(path):
        return path
    beside = str(unfinished_name(path))
    printing.echo(f"{path} is left as it was, and the failed points go to {beside}.", err=True)
    return beside


def _recipe(flags: dict[str, Any]) -> Recipe | None:
    """Takes the stack's flags out. A bilayer's supercell is a stack of two layers."""
    given = {key: flags.pop(key) for key in stack_flags.NAMES if key in flags}
    kind, supercell = given.pop("stack"), flags.pop("supercell")
    bending = bending_in(flags)
    if kind is None:
        if others := typed(*given):
            raise InputError(f"{others[0]} is for a stack. Give its kind with --stack.")
        if supercell is None and bending is None:
            return None
        kind, given["layers"] = "alternating", 2
    if given["strained"] and not (flags["strain"].any() or flags["strain2"]):
        raise InputError("--strained chooses the layers for --strain; give that too.")
    recipe = stack_flags.recipe_of(kind_named(kind, "--stack"), supercell, given)
    if bending is not None:
        recipe.settings["bending"] = bending
    return recipe


def _print_rows(rows: printing.Rows) -> None:
    """Those before the work and those after it line up as one table."""
    printing.print_table([(title.ljust(len("stability")), text) for title, text in rows])


def _plan_rows(plan: Plan) -> list[tuple[str, str]]:
    """The axes as they were understood."""
    twist, strain, phi = plan.axes.values()
    stack = [(key, stack_words(record)) for key, record in plan.stack_record().items()]
    rows = [("model", model_name(plan.model)), *stack, ("twist", _axis_words(twist, "°"))]
    strains = f"ε1 = {_axis_words(100 * strain, '%')}"
    if plan.strain2 is not None:
        strains += f"; ε2 = {100 * plan.strain2:.10g}%"
    elif strain.any():
        strains += f"; ε2 = {0.0 - plan.poisson_ratio:.4g} × ε1"
    if strain.any() or plan.strain2 or phi.any():
        strains += f"; φ = {_axis_words(phi, '°')}"
    return [*rows, ("strain", strains)]


def _axis_words(values: Floats, unit: str) -> str:
    steps = np.diff(values)
    if len(values) > 5 and np.allclose(steps, steps[0], rtol=1e-6, atol=1e-10):
        return f"{len(values):,} values from {values[0]:.10g}{unit} to {values[-1]:.10g}{unit}"
    return ", ".join(f"{value:.10g}{unit}" for value in values)


def _check_jobs(jobs: int, scheduler: str | None) -> None:
    if scheduler is not None and jobs != 1:
        raise InputError("--jobs and --scheduler both say where to run; give one of them.")
    if sys.platform == "win32" and jobs > _MAX_WINDOWS_JOBS:
        raise InputError(
            f"--jobs {jobs} is beyond Windows' limit of {_MAX_WINDOWS_JOBS}. Give at most that, "
            "or start a Dask cluster and give --scheduler."
        )
    checks.whole(jobs, "--jobs", 1, 1024)


def _executor(jobs: int, scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is not None:
        return _client(scheduler)
    return local_processes(jobs) if jobs > 1 else nullcontext()


@contextmanager
def _client(scheduler: str) -> Iterator[Any]:
    require("cluster")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Give the address that "
            "'dask scheduler' prints, like tcp://127.0.0.1:8786."
        ) from None
    # Dask logs tracebacks over a lost scheduler, which the sweep reports in its own words.
    logger = logging.getLogger("distributed.client")
    disabled, logger.disabled = logger.disabled, True
    try:
        with client:
            yield client
    finally:
        logger.disabled = disabled


def _report(plan: Plan, dataset: Any, out: str, store: str | None, as_json: bool) -> None:
    record = sweep_record(plan, dataset)
    reasons = dataset["reason"].values[dataset["status"].values == "failed"]
    if as_json:
        printing.print_json(record | {"out": out, "store": store})
    else:
        tally = ", ".join(f"{count} {name}" for name, count in record["status"].items() if count)
        rows = [("points", tally), ("wrote", out)]
        if plan.is_strained and not {"stable", "ripple"} & set(dataset):
            rows.append(("stability", "not checked; --also stability checks every point"))
        if store is not None and (late := out_of_time(reasons).sum()):
            advice = f"a larger --max-seconds, or none, solves just the {late} that ran out of time"
            rows.append(("store", f"{store}; with it, {advice}"))
        elif store is not None:
            rows.append(("store", f"{store}, which may now be deleted"))
        _print_rows(rows + [("first failure", reason) for reason in reasons[:1]])
    if len(reasons) == plan.size:
        raise MoireError(f"Every point failed. The first: {reasons[0]}")
