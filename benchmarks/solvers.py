"""Every solver's true error, time and memory, against twist and strain."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

import moire_relax as mr
from moire_relax.solvers.compare import SolverComparison

from .measuring import allocated, duration, table

SOLVERS = {
    "iterative": mr.IterativeFourier(),
    "iterative, 1e-3": mr.IterativeFourier(1e-3),
    "quadratic, 1 shell": mr.QuadraticClosedForm(1),
    "quadratic": mr.QuadraticClosedForm(),
    "cubic": mr.CubicClosedForm(),
    "bessel": mr.BesselFirstShell(),
    "three-shell": mr.ThreeShellClosedForm(),
    "taylor, order 2": mr.TaylorSeries(2),
    "strain-linearized": mr.StrainLinearized(),
    "neumann, order 0": mr.NeumannSeries(0),
    "neumann, order 2": mr.NeumannSeries(2),
}
TWISTS = {f"{t:g}°": mr.MoireGeometry(t) for t in (3, 2, 1.4, 1.05, 0.7, 0.5, 0.3)}
STRAINS = {
    f"{twist:g}°, {eps:.1%}": mr.MoireGeometry(twist, mr.Heterostrain.uniaxial(eps, 15))
    for twist in (2, 1.05, 0.7)
    for eps in (0.001, 0.005, 0.01)
}
Columns = dict[str, list[SolverComparison]]


def run(out: Path) -> Iterator[str]:
    """Tables for each model and set of problems, and solvers.png."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    for ax, problems in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), (TWISTS, STRAINS), strict=True
    ):
        columns = _compare(mr.CarrKaxiras(), problems)
        for title, cell in (("True error", _error), ("Time", _time), ("Memory", _memory)):
            yield f"{title}, Carr–Kaxiras:\n\n{_table(columns, cell)}"
        yield f"True error, Nam–Koshino:\n\n{_table(_compare(mr.NamKoshino(), problems), _error)}"
        for index, label in enumerate(SOLVERS):
            rows = [column[index] for column in columns.values() if column[index].time]
            style = {
                "color": f"C{index - 1}" if index else "black",
                "marker": "osD^v<>PX*h"[index],
                "linestyle": "",
            }
            ax.loglog([1e3 * r.time for r in rows], [r.error for r in rows], label=label, **style)
        title = "Twist alone, 3° to 0.3°" if problems is TWISTS else "2° to 0.7°, strain 0.1% to 1%"
        ax.set(title=title, xlabel="Time (ms)", ylim=(1e-12, 10))
    figure.axes[0].set_ylabel(r"True relative RMS error of $\delta U$")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(out / "solvers.png", dpi=110)


def _compare(model: mr.RelaxationModel, problems: dict[str, mr.MoireGeometry]) -> Columns:
    return {key: mr.compare_solvers(model, g, SOLVERS.values()) for key, g in problems.items()}


def _table(columns: Columns, cell) -> str:
    rows = zip(SOLVERS, *columns.values(), strict=True)
    return table(
        ["solver", *columns],
        ([label, *map(cell, row)] for label, *row in rows if not any(x.reason for x in row)),
    )


def _error(row: SolverComparison) -> str:
    """In percent where that is readable, and with ! where the solver warned."""
    if row.error < 1e-4:
        return f"{row.error:.0e}"
    return (f"{100 * row.error:.2g}%" if row.error < 0.995 else ">100%") + " !" * bool(row.warning)


def _time(row: SolverComparison) -> str:
    return duration(row.time)


def _memory(row: SolverComparison) -> str:
    solve = partial(row.solver.solve, row.result.model, row.result.geometry)
    return f"{allocated(solve) / 1e3:.0f} kB"
