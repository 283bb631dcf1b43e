"""Redraw the pictures of the docs: python docs/pictures.py [NAME ...]."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import moire_relax as mr

CK = mr.CarrKaxiras()
TWIST = r"Twist $\theta$ (degrees)"
IMAGES = Path(__file__).parent / "images"


def blank(*size: float) -> Figure:
    return Figure(figsize=size or None, layout="constrained")


def phonons() -> Figure:
    result = mr.relax(CK, mr.MoireGeometry(0.5, mr.Heterostrain.uniaxial(0.01)))
    return mr.plot_phonons(mr.Phonons(result), blank(), q=(0.5, 0))


def stability() -> Figure:
    twists, strains = np.linspace(0.3, 1.2, 37), np.linspace(0, 0.01, 41)
    with ProcessPoolExecutor() as pool:
        data = mr.sweep(CK, twists, strains, [0, 30], observables="stability", executor=pool)
    figure, colours = blank(9, 4), {"unstable": "C3", "stable": "#dce9f5", "undecided": "0.6"}
    for ax, phi in zip(figure.subplots(1, 2, sharey=True), data.phi_deg.values, strict=True):
        verdicts = data.stable.sel(phi_deg=phi).fillna(2).T
        scale = {"cmap": ListedColormap(list(colours.values())), "vmin": 0, "vmax": 2}
        ax.pcolormesh(twists, 100 * strains, verdicts, **scale)
        ax.set(xlabel=TWIST, title=rf"$\varphi$ = {phi:g}°")
    figure.axes[0].set_ylabel(r"Uniaxial strain $\epsilon_1$ (%)")
    ax.legend(handles=[Patch(color=colour, label=name) for name, colour in colours.items()])
    return figure


def bands() -> Figure:
    result = mr.relax(CK, mr.MoireGeometry(1.05, mr.Heterostrain.uniaxial(0.003)))
    return mr.plot_bands(mr.ProjectedHamiltonian(result), blank())


def flat_bands() -> Figure:
    twists, strains = np.linspace(0.85, 1.35, 21), [0, 0.001, 0.003, 0.005]
    with ProcessPoolExecutor() as pool:
        data = mr.sweep(CK, twists, strains, observables="flat-bands", executor=pool).squeeze()
    figure = blank(9, 3.8)
    width, gap = figure.subplots(1, 2)
    for strain in strains:
        row = data.sel(strain=strain)
        width.plot(twists, 1e3 * row.flat_width, label=rf"$\epsilon_1$ = {100 * strain:g}%")
        gap.plot(twists, 1e3 * np.minimum(row.gap_below, row.gap_above))
    width.set(xlabel=TWIST, ylabel="Width of the flat bands (meV)", ylim=(0, None))
    gap.set(xlabel=TWIST, ylabel="The smaller gap (meV)")
    width.legend()
    return figure


PICTURES = {"phonons": phonons, "stability": stability, "bands": bands, "flat-bands": flat_bands}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PICTURES)))
def main(names: tuple[str, ...]) -> None:
    """Write the named pictures, or all of them, into docs/images."""
    warnings.simplefilter("ignore", mr.AccuracyWarning)
    for name in names or PICTURES:
        PICTURES[name]().savefig(IMAGES / f"{name}.png", dpi=100)
        click.echo(IMAGES / f"{name}.png")


if __name__ == "__main__":
    main()
