"""Redraw the figures of Kang and Vafek's paper: python docs/paper_figures.py [FOLDER]."""

import warnings
from pathlib import Path

import click
import numpy as np
from matplotlib.figure import Figure

import moire_relax as mr
from moire_relax.solvers.analytic.first_shell import Ratios, drive

CK = mr.CarrKaxiras()
MODELS = {"Carr–Kaxiras": CK, "Nam–Koshino": mr.NamKoshino()}
EXACT = mr.IterativeFourier()
TWIST = r"$\theta$ (degrees)"
PHI = r"$\varphi$ (degrees)"
PHIS = np.linspace(0, 180, 61)
DOTS = {"marker": "o", "markersize": 3.5, "linestyle": ""}


def panels(rows: int, columns: int, height: float = 3.2, **options) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.4 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def maps() -> Figure:
    figure, axes = panels(1, 2, 3.7)
    strains = {"No strain": mr.Heterostrain(), "0.5%, −0.4%, 15°": mr.Heterostrain(5e-3, -4e-3, 15)}
    for ax, (label, strain) in zip(axes, strains.items(), strict=True):
        mr.plot_map(mr.relax(CK, mr.MoireGeometry(1.05, strain)), "displacement", ax)
        ax.set_title(label)
    return figure


def observables() -> Figure:
    figure, axes = panels(2, 2, sharex=True)
    quantities = {
        "relaxation_twist_deg": (r"$\theta_R$ (degrees)", 1),
        "max_shear": (r"$\gamma_\mathrm{max}$ (%)", 100),
        "simple_shear_xy": ("$s_{xy}$ (%)", 100),
        "simple_shear_yx": ("$s_{yx}$ (%)", 100),
    }
    for colour, (name, model) in zip(("C0", "C2"), MODELS.items(), strict=True):
        data = mr.sweep(model, np.linspace(0.2, 1.4, 25)).squeeze()
        for ax, (key, (label, scale)) in zip(axes.flat, quantities.items(), strict=True):
            for point, line in (("SP", "-"), ("AB", "--")):
                values = scale * data[key].sel(point=point)
                ax.plot(data.twist_deg, values, colour + line, label=f"{name}, {point}")
            ax.set_ylabel(label)
    axes[0, 0].plot([0.26, 1.03], [0.11, -0.25], "C3*", label="measured, SP")
    for ax in axes[1]:
        ax.set_xlabel(TWIST)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def zeta() -> Figure:
    figure, axes = panels(1, 3, 3.8)
    twists = np.linspace(0.4, 2.5, 85)
    solvers = {
        "quadratic": mr.QuadraticClosedForm(),
        "cubic": mr.CubicClosedForm(),
        "Bessel": mr.BesselFirstShell(),
        "3×3 system": mr.ThreeShellClosedForm(),
        **{f"Taylor, order {order}": mr.TaylorSeries(order) for order in (1, 2, 15)},
        "exact": EXACT,
    }
    for label, solver in solvers.items():
        x = twists[::4] if solver is EXACT else twists
        values = np.array([solver.solve(CK, mr.MoireGeometry(twist)).zeta for twist in x])
        is_series = isinstance(solver, mr.TaylorSeries)
        style = DOTS | {"color": "k"} if solver is EXACT else {"ls": "--" if is_series else "-"}
        for ax, column in zip(axes[:1] if is_series else axes, values.T, strict=False):
            ax.plot(x, column, label=label, **style)
    for shell, ax in enumerate(axes, start=1):
        ax.set(xlabel=TWIST, ylabel=rf"$\zeta_{shell}$")
    axes[0].axvline(
        mr.branch_point(CK).critical_twist_deg, color="0.6", ls=":", label=r"$\theta_c$"
    )
    axes[0].set_ylim(0, 0.6)
    axes[0].legend(fontsize="small")
    return figure


def branch_points() -> Figure:
    figure, (plane, zeros) = panels(1, 2, 4.6, subplot_kw={"aspect": 1})
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    for colour, (name, model) in zip(("C0", "C2"), MODELS.items(), strict=True):
        point = mr.branch_point(model)
        plane.plot(point.radius * circle.real, point.radius * circle.imag, colour + ":")
        x, y = point.coupling.real, point.coupling.imag
        plane.plot(
            [x, x], [y, -y], colour + "x", label=rf"{name}: $\lambda_c$ = {point.radius:.4f}"
        )
    plane.plot(CK.coupling(mr.MoireGeometry(1.05)), 0, "C0o", ms=4, label="Carr–Kaxiras at 1.05°")
    plane.set(xlabel=r"Re $\lambda$", ylabel=r"Im $\lambda$", title="Branch points")
    plane.legend(loc="center", fontsize="small")
    x, y = np.mgrid[-0.8:0.8:300j, -0.8:0.8:300j]
    phi, z = drive(Ratios(*np.divide(CK.shells[1:], CK.shells[0]))), x + 1j * y
    meeting = phi(z) - z * phi.deriv()(z)
    zeros.contour(x, y, meeting.real, [0], colors="C3")
    zeros.contour(x, y, meeting.imag, [0], colors="C0")
    title = "Re $F$ = 0 (red) and Im $F$ = 0 (blue)"
    zeros.set(xlabel=r"Re $\zeta_1$", ylabel=r"Im $\zeta_1$", title=title)
    return figure


def delta_w(solver: mr.Solver, twist: float, strains: list[mr.Heterostrain]) -> np.ndarray:
    """[strain, G_a, component]: δW / a, over the strain's norm."""

    def first_shell(strain: mr.Heterostrain) -> np.ndarray:
        result = solver.solve(CK, mr.MoireGeometry(twist, strain))
        return result.sine_amplitude([1, 0, -1], [0, 1, -1]) / CK.lattice_constant

    plain = first_shell(mr.Heterostrain())
    return np.array([(first_shell(s) - plain) / np.linalg.norm(s.matrix) for s in strains])


def turning(eps: float) -> list[mr.Heterostrain]:
    return [mr.Heterostrain.uniaxial(eps, phi) for phi in PHIS]


def strain() -> Figure:
    figure, (left, *right) = panels(1, 3, 3.8)

    def both(ax, x, strains, mode, component, step, label):
        formula = delta_w(mr.StrainLinearized(), 1.05, strains)[:, mode, component]
        (line,) = ax.plot(x, formula, label=label)
        exact = delta_w(EXACT, 1.05, strains[::step])[:, mode, component]
        ax.plot(x[::step], exact, color=line.get_color(), **DOTS)

    sizes = np.linspace(0.001, 0.01, 10)
    for mode, component in np.ndindex(3, 2):
        strains = [mr.Heterostrain.uniaxial(eps) for eps in sizes]
        both(left, 100 * sizes, strains, mode, component, 1, f"$G_{mode + 1}$, {'xy'[component]}")
    left.set(xlabel=r"$\epsilon_1$ (%)", ylabel=r"$\delta W\,/\,(a\,|S|)$", title=r"$\varphi$ = 0")
    left.legend(fontsize="small", ncols=3, loc="upper center")
    left.margins(y=0.25)
    for component, ax in enumerate(right):
        for eps in (0.0002, 0.005, 0.01):
            both(ax, PHIS, turning(eps), 0, component, 3, rf"$\epsilon_1$ = {100 * eps:g}%")
        ax.set(xlabel=PHI, title=f"$G_1$, {'xy'[component]}")
    right[0].legend(fontsize="small")
    figure.suptitle("1.05°: StrainLinearized (lines) and the exact minimum (dots)")
    return figure


def neumann(twist: float) -> Figure:
    figure, axes = panels(3, 2, 2.3, sharex=True)
    solvers = {f"order {order}": mr.NeumannSeries(order) for order in range(3)}
    solvers |= {"all orders": mr.StrainLinearized(), "exact": EXACT}
    for row, eps in zip(axes, (0.0002, 0.005, 0.01), strict=True):
        for label, solver in solvers.items():
            step, style = (3, DOTS | {"color": "k"}) if solver is EXACT else (1, {"lw": 1})
            values = delta_w(solver, twist, turning(eps)[::step])[:, 0]
            for ax, column, axis in zip(row, values.T, "xy", strict=True):
                ax.plot(PHIS[::step], column, label=label, **style)
                ax.set_ylabel(rf"$\delta W_{{G_1,{axis}}}\,/\,(a\,|S|)$")
                ax.set_title(rf"{twist:g}°, $\epsilon_1$ = {100 * eps:g}%", fontsize="medium")
    for ax in axes[-1]:
        ax.set_xlabel(PHI)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


FIGURES = {
    "maps": maps,
    "observables": observables,
    "zeta": zeta,
    "branch-points": branch_points,
    "strain": strain,
    "neumann-1.05": lambda: neumann(1.05),
    "neumann-1.4": lambda: neumann(1.4),
}


@click.command()
@click.argument("folder", default="figures", type=Path)
@click.option("--dpi", default=150, show_default=True)
def main(folder: Path, dpi: int) -> None:
    """Write a PNG of each figure into FOLDER."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mr.AccuracyWarning)  # the figures show those errors
            draw().savefig(folder / f"{name}.png", dpi=dpi, bbox_inches="tight")
        click.echo(folder / f"{name}.png")


if __name__ == "__main__":
    main()
