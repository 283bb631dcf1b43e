"""``moire-relax sweep``."""

from __future__ import annotations

from collections import Counter
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import click
from tqdm import tqdm

from .. import checks
from ..checks import Floats
from ..errors import InputError, MoireError
from ..extras import require
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..plots.canvas import file_figure, picture_format, save_figure
from ..plots.sweep import plot_sweep, varying_axes
from ..sweeps.dataset import dataset_format, flat_names, write_dataset
from ..sweeps.running import local_processes
from ..sweeps.sweep import sweep as run_sweep
from . import options, printing
from .values import Values


@click.command(short_help="Solve a grid of twists and strains.")
@click.argument("out", type=options.FILE)
@options.model_option
@options.geometry_options(Values)
@options.solver_options
@click.option("--jobs", default=1, show_default=True, help="Processes on this machine.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option("--store", type=options.FILE, help="The folder of finished chunks (OUT.store).")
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
    poisson: float | None,
    jobs: int,
    scheduler: str | None,
    store: str | None,
    plot: str | None,
    plot_variable: str,
    as_json: bool,
    **flags: Any,
) -> None:
    """Solve a grid of twists and strains, and write it to OUT, a .nc or .csv file.

    --twist, --strain and --phi each take a value, a list A,B,C, or START:STOP:COUNT with both ends
    included. After an interruption, the same command resumes.
    """
    axes = {"twist_deg": twist, "strain": strain, "phi_deg": phi}
    flags |= axes | {"poisson_ratio": options.poisson_ratio(flags["strain2"], poisson)}
    dataset_format(out)
    options.check_outputs(out, plot, source=store)
    if plot is not None:
        picture_format(plot)
        varying_axes({name: len(values) for name, values in axes.items()})
        checks.choice(plot_variable, "--plot-variable", flat_names(Bilayer.from_model(model)))
    store = store or f"{out}.store"
    with _executor(jobs, scheduler) as executor, tqdm(unit=" points", disable=None) as bar:

        def progress(done: int, total: int) -> None:
            if bar.total is None:  # what an earlier run finished must not count towards the rate
                bar.total, bar.initial, bar.n, bar.last_print_n = total, done, done, done
                bar.refresh()
            bar.update(done - bar.n)

        try:
            dataset = run_sweep(model, executor=executor, store=store, progress=progress, **flags)
        except KeyboardInterrupt:
            bar.close()
            click.echo(f"Finished chunks are in {store}; the same command resumes.", err=True)
            raise
    write_dataset(dataset, out)
    if plot is not None:
        figure = file_figure()
        plot_sweep(dataset, plot_variable, figure.subplots())
        save_figure(figure, plot)
    _report(dataset, out, store, as_json)


def _executor(jobs: int, scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return local_processes(jobs) if checks.whole(jobs, "--jobs", 1, 1024) > 1 else nullcontext()
    if jobs != 1:
        raise InputError("--jobs and --scheduler both say where to run; give one of them.")
    require("cluster")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Give the address that "
            "'dask scheduler' prints, like tcp://127.0.0.1:8786."
        ) from None
    if not client.nthreads():
        click.echo("The cluster has no workers yet; waiting for them.", err=True)
    return client


def _report(dataset: Any, out: str, store: str, as_json: bool) -> None:
    status = dataset["status"].values.ravel()
    counts = Counter({"ok": 0, "warning": 0, "failed": 0})
    counts.update(status.tolist())
    reasons = dataset["reason"].values.ravel()[status == "failed"]
    if as_json:
        printing.print_json({"points": len(status), "status": counts, "out": out, "store": store})
    else:
        tally = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        rows = [("points", tally), ("wrote", out), ("store", f"{store}, which may now be deleted")]
        printing.print_table(rows + [("first failure", reason) for reason in reasons[:1]])
    if len(reasons) == len(status):
        raise MoireError(f"Every point failed. The first: {reasons[0]}")
