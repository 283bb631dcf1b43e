"""``moire-relax sweep``."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import InputError, MoireError
from ..extras import require
from ..io.writing import is_stream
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
from .band_flags import BandModelFlags, band_options
from .bending_flags import BendingFlags, bending_options
from .flags import converted_by, group, names_of, parsed_into
from .full_density import refuse_other_twists, twist_of
from .hartree_flags import HartreeFlags, hartree_options
from .long_runs import check_jobs, sparing
from .options import SolverFlags, StrainFlags, TriangleFlags
from .over_flag import in_flag_units, over_option, parsed_over
from .rules import refuse, typed
from .stack_flags import KindFlags
from .values import Values

if TYPE_CHECKING:
    from ..bands.choice import Choice

#: How the names of a model's numbers end, if they change the moiré's cell.
_SIZES_OF_THE_CELL = ("lattice_constant", "mismatch")


def _observables(texts: tuple[str, ...]) -> list[str]:
    """Return the names that --also gives, whether it is repeated or lists them with commas."""
    return [name for text in texts for name in text.split(",")]


@attrs.frozen(kw_only=True)
class SweepFlags:
    """The flags of ``sweep``."""

    #: The file for the dataset.
    out: str
    model: RelaxationModel
    #: The axes of the grid: θ in degrees, ε1 as a fraction, and φ in degrees.
    twist: Floats | None
    strain: Floats
    phi: Floats
    #: The densities of full filling in cm⁻², which give the twists.
    full_density: Floats | None
    #: The further axes by name, in the library's units.
    over: dict[str, Floats] = attrs.field(metadata=converted_by(parsed_over))
    #: The strain ε2 at every point, unless it follows from the Poisson ratio.
    strain2: float | None
    #: The Poisson ratio, or "model" for the model's own.
    poisson: float | str | None
    triangle: TriangleFlags = attrs.field(metadata=group(TriangleFlags))
    #: The kind of stack at each point, and the changes to it.
    stack: str | None
    changes: KindFlags = attrs.field(metadata=group(KindFlags))
    #: A larger cell, as "2x1".
    supercell: str | None
    bending: BendingFlags = attrs.field(metadata=group(BendingFlags))
    solver: SolverFlags = attrs.field(metadata=group(SolverFlags))
    #: The names of the observables to compute beside the usual ones.
    also: list[str] = attrs.field(metadata=converted_by(_observables))
    band_model: BandModelFlags = attrs.field(metadata=group(BandModelFlags))
    #: The electrons in a cell, and the other settings of the bands' Hartree potential.
    filling: float | None
    hartree: HartreeFlags = attrs.field(metadata=group(HartreeFlags))
    #: The number of local processes, or the address of a Dask cluster in their place.
    jobs: int
    scheduler: str | None
    #: The folder of finished chunks, and whether another sweep's chunks in it are discarded.
    store: str | None
    overwrite: bool
    #: The number of points in each task.
    chunk_size: int | None
    #: The file for the picture, and the variable that it shows.
    plot: str | None
    plot_variable: str
    as_json: bool

    def with_triangle_read(self) -> SweepFlags:
        """Return these flags with the one point of any measured triangle as their axes."""
        if self.full_density is not None:
            refuse_other_twists()
        measured = self.triangle.geometry(self.model, self.poisson)
        if measured is None:
            return self
        return attrs.evolve(
            self,
            twist=np.array([measured.twist_deg]),
            strain=np.array([measured.strain.eps1]),
            phi=np.array([measured.strain.phi_deg]),
        )


@click.command()
@click.argument("out", type=options.FILE)
@options.model_option
@options.geometry_options(Values)
@over_option
@click.option("--stack", metavar="KIND", help=f"Relax a stack at each point: {', '.join(KINDS)}.")
@stack_flags.kind_options
@click.option(
    "--supercell",
    metavar="NxM",
    help="Relax on a larger cell: 2x1, sqrt3, or a matrix by rows such as 1,-1,1,2.",
)
@bending_options
@options.solver_options
@click.option(
    "--also",
    multiple=True,
    metavar="NAME",
    help=f"A further quantity to compute at each point: {', '.join(NAMES)}. Can be repeated.",
)
@band_options
@click.option(
    "--filling",
    type=float,
    metavar="ν",
    help="With --hartree, the electrons in a cell, counted from neutrality.",
)
@hartree_options
@click.option(
    "--jobs", default=1, show_default=True, help="The number of processes on this machine."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option(
    "--store",
    type=options.FILE,
    help="The folder that keeps finished points, so that a sweep can resume. [default: OUT.store]",
)
@click.option(
    "--overwrite", is_flag=True, help="Discard what a different sweep has left in the store."
)
@click.option(
    "--chunk-size",
    type=int,
    help="The number of points in each task. [default: a 64th of all, and at most 256]",
)
@click.option("--plot", type=options.FILE, help="Draw a curve over one axis, or a map over two.")
@click.option(
    "--plot-variable",
    default="energy",
    metavar="NAME",
    help="What --plot draws, such as zeta_1 or local_twist_deg_AA. [default: energy]",
)
@options.json_option
@parsed_into(SweepFlags)
def sweep(flags: SweepFlags) -> None:
    """Solve a grid of twists and strains, and write it to OUT, a .nc or .csv file, or -.

    --twist, --strain, --phi and --over each take a value, a list A,B,C, or START:STOP:COUNT with
    both ends included. After an interruption, the same command resumes.
    """
    flags = flags.with_triangle_read()
    if flags.full_density is not None:
        flags = attrs.evolve(flags, twist=_twists_of_densities(flags.full_density, flags))
    if flags.twist is None:
        raise InputError(options.NO_TWIST)
    model = flags.model
    solver = flags.solver.build()
    ratio = options.poisson_ratio(model, flags.strain2, flags.poisson)
    recipe = _recipe(flags)
    choice = _band_model(flags)
    axes = (flags.twist, flags.strain, flags.phi)
    plan = checked_plan(
        model, solver, axes, ratio, flags.strain2, flags.also, recipe, choice, flags.over
    )
    _check_poisson(flags)

    out = flags.out
    plot = flags.plot
    dataset_format(out)
    options.check_outputs(out, plot=plot, read_later=[flags.store])
    if plot is not None:
        _check_plot_variable(plan, flags.plot_variable)
    _check_jobs(flags.jobs, flags.scheduler)
    store = _store_of(flags)
    if not flags.as_json:
        _print_rows(_plan_rows(plan))
    options.note_default_poisson(model, bool(flags.strain.any()), flags.strain2, flags.poisson)

    with _telling_of_finished_work(plan, store) as note:
        with (
            _executor(flags.jobs, flags.scheduler) as executor,
            printing.counting("points", long_points(plan)) as count,
        ):

            def progress(done: int, total: int) -> None:
                note(done)
                count(done, total)

            dataset = run_sweep(
                model,
                twist_deg=flags.twist,
                strain=flags.strain,
                phi_deg=flags.phi,
                strain2=flags.strain2,
                poisson_ratio=ratio,
                solver=solver,
                observables=flags.also,
                stack=recipe,
                hamiltonian=choice,
                over=flags.over,
                executor=executor,
                store=store,
                overwrite=flags.overwrite,
                chunk_size=flags.chunk_size,
                progress=progress,
            )
        if (dataset["status"].values == "failed").all():
            out = sparing(out, "the failed points")
            if plot is not None:
                plot = sparing(plot, "the failed points")
        write_dataset(dataset, out)

    if plot is not None:
        figure = file_figure()
        plot_sweep(dataset, flags.plot_variable, figure.subplots())
        save_figure(figure, plot)
    _report(plan, dataset, out, store, flags.as_json)


def _twists_of_densities(densities: Floats, flags: SweepFlags) -> Floats:
    """Return the twist axis for --full-density, or raise InputError if another axis changes it."""
    changing = [f"--over {name}" for name in flags.over if name.endswith(_SIZES_OF_THE_CELL)]
    if len(flags.strain) > 1:
        changing.append("--strain")
    if changing:
        raise InputError(
            f"--full-density would give another twist at each value of {changing[0]}, and a sweep "
            "is a grid. Give --twist in its place."
        )
    model = flags.model
    strain = StrainFlags(
        strain=float(flags.strain[0]),
        strain2=flags.strain2,
        poisson=flags.poisson,
        phi=float(flags.phi[0]),
    ).heterostrain(model)
    recipe = _recipe(flags)
    return np.array([twist_of(density, model, strain, recipe) for density in densities.tolist()])


def _band_model(flags: SweepFlags) -> Choice | None:
    """Return the band model with its Hartree potential, or None if no flag of either was given."""
    choice = flags.band_model.choice()
    # Each flag's keyword in Hamiltonian.hartree, and its value.
    settings = {
        "filling": ("filling", flags.filling),
        "hartree": ("permittivity", flags.hartree.hartree),
        "gate_distance": ("gate_distance", flags.hartree.gate_distance),
        "temperature": ("temperature", flags.hartree.temperature),
        "hartree_mesh": ("mesh", flags.hartree.hartree_mesh),
    }
    given = dict(setting for flag, setting in settings.items() if typed(flag))
    if not given:
        return choice
    from ..bands.choice import Choice

    choice = choice or Choice()
    return attrs.evolve(choice, settings=choice.settings | {"hartree": given})


def _check_poisson(flags: SweepFlags) -> None:
    """Refuse --poisson model where an axis changes the model's ratio, since a sweep has but one."""
    moduli = [name for name in flags.over if name.endswith("_modulus")]
    if moduli and flags.poisson == "model" and flags.strain.any():
        raise InputError(
            f"--over {moduli[0]} changes the model's Poisson ratio, and a sweep has one ratio for "
            "all points. Give --poisson a number, or give --strain2 in its place."
        )


def _check_plot_variable(plan: Plan, variable: str) -> None:
    """Raise InputError, before any work, unless the sweep can draw this variable."""
    axes = plan.all_axes | plan.variables.labels()
    sizes = {name: len(values) for name, values in axes.items()}
    drawn_whole = whole_in_plot(
        varying_axes(sizes, [axis.parameter.name for axis in plan.over]), sizes
    )
    names = plan.variables.flat_names(drawn_whole) + plan.variables.flat_names()
    checks.choice(variable, "--plot-variable", list(dict.fromkeys(names)))


def _store_of(flags: SweepFlags) -> str | None:
    """Return the folder of finished chunks. A sweep to a stream has none, unless one is named."""
    if flags.store:
        return flags.store
    return None if is_stream(flags.out) else f"{flags.out}.store"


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
        raise  # the pipe's reader has closed it, as in `| head`
    except BaseException as error:
        if finished or (store is not None and isinstance(error, KeyboardInterrupt)):
            printing.echo(finished_work(finished, plan.size, store), err=True)
        raise


def _recipe(flags: SweepFlags) -> Recipe | None:
    """Return the recipe for the stack at each point, or None for a plain bilayer."""
    kind = flags.stack
    changes = flags.changes
    bending = flags.bending.build()
    if stack_flags.asks_for_search(flags.supercell):
        raise InputError(
            "A sweep has one cell for all points, and cannot search for it. Give the cell, as "
            "--supercell 2x1, or find where a larger one is lower with --also stability."
        )
    if kind is None:
        refuse(names_of(KindFlags), "{flag} is for a stack. Give its kind with --stack.")
        if flags.supercell is None and bending is None:
            return None
        # A bilayer that bends or has a supercell is solved as a stack of two layers.
        kind = "alternating"
        changes = attrs.evolve(changes, layers=2)
    if changes.strained and not (flags.strain.any() or flags.strain2):
        raise InputError(stack_flags.STRAINED_NEEDS_STRAIN)
    recipe = changes.recipe(kind_named(kind, "--stack"), flags.supercell)
    if bending is not None:
        recipe.settings["bending"] = bending
    return recipe


def _print_rows(rows: printing.Rows) -> None:
    """Print rows so that those before the work and those after it line up as one table."""
    printing.print_table([(title.ljust(len("stability")), text) for title, text in rows])


def _plan_rows(plan: Plan) -> list[tuple[str, str]]:
    """Return the rows that show the model and the axes as they were understood."""
    twist, strain, phi = plan.axes.values()
    stack = [(key, stack_words(record)) for key, record in plan.stack_record().items()]
    rows = [("model", model_name(plan.model)), *stack, ("twist", printing.axis_words(twist, "°"))]
    strains = f"ε1 = {printing.axis_words(100 * strain, '%')}"
    if plan.strain2 is not None:
        strains += f"; ε2 = {100 * plan.strain2:.10g}%"
    elif strain.any():
        strains += f"; ε2 = {0.0 - plan.poisson_ratio:.4g} × ε1"
    if strain.any() or plan.strain2 or phi.any():
        strains += f"; φ = {printing.axis_words(phi, '°')}"
    rows.append(("strain", strains))
    for axis in plan.over:
        rows.append(
            ("over", f"{axis.parameter.name} = {printing.axis_words(*in_flag_units(axis))}")
        )
    band_models = dict.fromkeys(each.hamiltonian for each in plan.variables.observables)
    rows += [("bands", words) for words in band_models if words]
    return rows


def _check_jobs(jobs: int, scheduler: str | None) -> None:
    """Raise InputError unless --jobs and --scheduler name one possible place to run."""
    if scheduler is not None and jobs != 1:
        raise InputError("--jobs and --scheduler both say where to run; give one of them.")
    check_jobs(jobs, ", or start a Dask cluster and give --scheduler")


def _executor(jobs: int, scheduler: str | None) -> AbstractContextManager[Any]:
    """Return a context that yields the executor, or None for a run in this process."""
    if scheduler is not None:
        return _client(scheduler)
    return local_processes(jobs) if jobs > 1 else nullcontext()


@contextmanager
def _client(scheduler: str) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at this address."""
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
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with client:
            yield client
    finally:
        logger.disabled = was_disabled


def _report(plan: Plan, dataset: Any, out: str, store: str | None, as_json: bool) -> None:
    """Print how the sweep ended, and raise MoireError if every point failed."""
    record = sweep_record(plan, dataset)
    reasons = dataset["reason"].values[dataset["status"].values == "failed"]
    if as_json:
        printing.print_json(record | {"out": out, "store": store})
    else:
        tally = ", ".join(f"{count} {name}" for name, count in record["status"].items() if count)
        rows = [("points", tally), ("wrote", out)]
        if plan.is_strained and not {"stable", "ripple"} & set(dataset):
            rows.append(("stability", "not checked; --also stability checks every point"))
        late = out_of_time(reasons).sum()
        if store is not None and late:
            advice = f"a larger --max-seconds, or none, solves just the {late} that ran out of time"
            rows.append(("store", f"{store}; with it, {advice}"))
        elif store is not None:
            rows.append(("store", f"{store}, which may now be deleted"))
        _print_rows(rows + [("first failure", reason) for reason in reasons[:1]])
    if len(reasons) == plan.size:
        raise MoireError(f"Every point failed. The first: {reasons[0]}")
