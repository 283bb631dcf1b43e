"""Redraw the pictures of the docs: python docs/pictures.py [NAME ...]."""

import contextlib
import doctest
import re
import runpy
import shutil
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

import moire_relax as mr

CK = mr.CarrKaxiras()
TWIST = r"Twist $\theta$ (degrees)"
DOCS = Path(__file__).resolve().parent
IMAGES = DOCS / "images"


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


def topology() -> Figure:
    result = mr.relax_stack(mr.Stack.double_bilayer(CK, 1.33))
    hamiltonian = mr.ProjectedHamiltonian(result, potentials=[-0.03, -0.01, 0.01, 0.03])
    return mr.plot_bands(hamiltonian, blank(), by_layer=True, filling=2, curvature=1, stm=0.024)


def own_term() -> Figure:
    """Draw the gate of the guide on potentials, and the bands with and without it."""
    names = {}
    for example in doctest.DocTestParser().get_examples(blocks("potentials.md", "pycon")[0]):
        exec(example.source, names)
    figure = blank(9, 3.8)
    left, right = figure.subplots(1, 2)
    x, y = np.mgrid[-130:130:201j, -130:130:201j]
    energies = 1e3 * names["gate"](np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    image = left.pcolormesh(x, y, energies, cmap="RdBu_r", vmin=-60, vmax=60)
    figure.colorbar(image, label="The gate's potential energy (meV)")
    left.set(xlabel="x (Å)", ylabel="y (Å)", aspect="equal")
    bare = mr.DiracHamiltonian(names["result"])
    curves = ((bare, "0.7", "without the gate"), (names["gated"], "C0", "with the gate"))
    for hamiltonian, colour, label in curves:
        path = hamiltonian.path(count=4)
        lines = right.plot(path.distances, 1e3 * path.energies, color=colour)
        lines[0].set_label(label)
    right.set_xticks(path.distances[list(path.corners)], ["K (top)", "Γ", "M", "K (bottom)"])
    right.set_ylabel("Energy (meV)")
    right.margins(x=0)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def pentalayer() -> Figure:
    result = mr.relax_stack(mr.Stack.on_hbn(CK, 0.77))
    hamiltonian = mr.DiracHamiltonian(result, potentials=[-0.04, -0.02, 0, 0.02, 0.04])
    return mr.plot_bands(hamiltonian, blank(), by_layer=True)


def electrostatics() -> Figure:
    model, figure = mr.load_model("mote2-parallel"), blank(12, 3.5)
    result = mr.relax(model, model.geometry(2))
    for ax, name in zip(
        figure.subplots(1, 3), ("charge", "potential_drop", "potential"), strict=True
    ):
        mr.plot_map(result, name, ax)
    return figure


def chern_numbers() -> Figure:
    twists = np.linspace(1.5, 5, 71)
    with ProcessPoolExecutor() as pool:
        data = mr.sweep(mr.load_model("mote2-parallel"), twists, observables="chern", executor=pool)
    data, figure = data.squeeze(), blank(9, 3.8)
    numbers, energies = figure.subplots(1, 2)
    for band in (1, 2, 3):
        shifted = data[f"chern_v{band}"] + 0.08 * (2 - band)
        numbers.plot(twists, shifted, ".", label=f"band −{band}")
    energies.plot(twists, 1e3 * data.width_v1, "k", label="width of band −1")
    energies.plot(twists, 1e3 * data.gap_v2_v1, "k--", label="gap below it")
    for ax, label in ((numbers, "Chern number in the valley K"), (energies, "Energy (meV)")):
        ax.axvspan(1.45, 2, color="0.9", zorder=0, label="untested")
        ax.set(xlabel=TWIST, ylabel=label, xlim=(1.45, 5.05))
        ax.legend(fontsize="small")
    return figure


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


def hartree() -> Figure:
    magic = mr.ProjectedHamiltonian(mr.relax(CK, mr.MoireGeometry(1.05)))
    figure = blank(10, 3.8)
    for ax, filling in zip(figure.subplots(1, 4, sharey=True), (-4, 0, 2, 4), strict=True):
        solved = magic.hartree(filling, 10)
        _, distances, energies, _, rows = solved.hamiltonian.path(count=2)
        ax.plot(distances, 1e3 * energies, color="C0")
        ax.axhline(1e3 * solved.fermi_level, color="0.3", linestyle=":")
        ax.set_xticks(distances[list(rows)], ["K", "Γ", "M", "K′"])
        ax.set(title=f"ν = {filling}".replace("-", "−"), xlim=distances[[0, -1]])
    figure.axes[0].set_ylabel("Energy (meV)")
    return figure


def sublattice_shift() -> Figure:
    result, figure = mr.relax(CK, mr.MoireGeometry(1.05)), blank(9, 3.8)
    left, right = figure.subplots(1, 2)
    for kappa, label, colour in ((0, "0", "C0"), (1 / 3, "1/3", "C1")):
        _, distances, energies, names, rows = mr.ProjectedHamiltonian(
            result, sublattice_shift=kappa
        ).path(count=4)
        left.plot(distances, 1e3 * energies, colour)[0].set_label(f"κ = {label}")
    left.set_xticks(distances[list(rows)], [name.replace("_", " ") for name in names])
    left.set(ylabel="Energy (meV)", xlim=(0, distances[-1]), ylim=(-45, 60))
    left.legend(loc="upper right")
    kappas = np.linspace(0, 0.5, 11)
    flat = [mr.ProjectedHamiltonian(result, sublattice_shift=x).flat_bands(6) for x in kappas]
    right.plot(kappas, [1e3 * each.width for each in flat], "ko-")
    right.set(xlabel="Sublattice shift κ", ylabel="Width of the flat bands (meV)", ylim=(0, None))
    return figure


def relaxed() -> Figure:
    geometry = mr.MoireGeometry(1.05, mr.Heterostrain(0.005, -0.004, 15))
    return mr.plot_result(mr.relax(CK, geometry), blank())


def supermoire() -> Figure:
    stack = mr.Stack([mr.Sheet(x) for x in (-1.8, 0, 1.8)], CK, order="exact", max_misfit=1e-5)
    return mr.plot_stack(mr.relax_stack(stack, 1e-4), blank())


def of_its_command(page: str, name: str) -> None:
    """What the first command of a guide draws, after any Python that comes before it."""
    from moire_relax.cli.main import main

    before, line = re.split("moire-relax (.* --plot .*)", (DOCS / page).read_text("utf-8"))[:2]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names: dict = {}
        for block in re.findall(r"```pycon\n(.*?)```", before, re.S):
            exec(doctest.script_from_examples(block), names)
        main(line.split(), standalone_mode=False)
        with Image.open(next(Path().glob("*.png"))) as picture:
            picture.reduce(2).save(IMAGES / f"{name}.png")


def peaked() -> Figure:
    """The relaxation under the adhesion function of the page about one's own material."""
    names: dict = {}
    exec(blocks("own-material.md", 'python title="mine.py"')[0], names)
    model = names["Peaked"]()
    return mr.plot_result(mr.relax(model, model.geometry(0.7)), blank())


def of_a_command(line: str, name: str) -> None:
    """What a command line draws with --plot."""
    from moire_relax.cli.main import main

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main([*line.split(), "--plot", "drawn.png"], standalone_mode=False)
        with Image.open("drawn.png") as picture:
            picture.reduce(2).save(IMAGES / f"{name}.png")


def chern_map() -> None:
    line = "sweep --model mote2-parallel --twist 3:5:9 --over potential-drop=0:40:9 --also chern"
    of_a_command(f"{line} field.nc --plot-variable chern_v1 --jobs 2", "chern-map")


def fan() -> None:
    line = "transport --twist 1.38 --strain 0.3% --phi 20 --fan 10 --g-factor 2 --jobs 2"
    of_a_command(line, "fan")


def flake() -> None:
    from moire_relax.cli.main import main

    line = ["sample", "--disc", "5nm", "--on", "rigid", "--twist", "0:6:61"]
    main([*line, "--plot", str(IMAGES / "flake.png")], standalone_mode=False)


def fit() -> Figure:
    """That of the scan on the page about fits."""
    rows = blocks("own-material.md", 'csv title="scan.csv"')[0].splitlines()[1:]
    shifts, energies, _ = np.loadtxt(rows, delimiter=",").T
    how = {"coordinates": "armchair-fraction", "energy_unit": "eV/cell"}
    figure = blank(6.5, 3.8)
    mr.plot_fit(mr.fit_model(shifts, energies, layers=CK, **how), figure.subplots())
    return figure


def calculator() -> Figure:
    import ase.build

    lines = re.findall(r'"wse2.lmp"\n(.*?)```', (DOCS / "atoms.md").read_text("utf-8"), re.S)
    lammps = mr.lammps_calculator(lines[0])
    model = mr.model_from_calculator(
        lammps, ase.build.mx2("WSe2", a=3.28, thickness=3.34, vacuum=10)
    )
    starts = [mr.relaxed_atoms(model, indices=(m, m + 1)) for m in (4, 5, 7, 10)]
    found = [
        mr.result_from_atoms(lammps.run(x, "minimize 0 1e-2 2000 4000"), model) for x in starts
    ]
    figure, twists = blank(6, 3.6), np.linspace(2, 8, 31)
    ax = figure.subplots()
    ax.plot(twists, [mr.relax(model, model.geometry(x)).zeta[0] for x in twists], label="model")
    ax.plot([x.geometry.twist_deg for x in found], [x.zeta[0] for x in found], "o", label="LAMMPS")
    ax.set(xlabel=TWIST, ylabel=r"$\zeta_1$", ylim=0)
    ax.legend()
    return figure


def structure() -> Figure:
    model = mr.load_model("wse2-parallel")
    return mr.plot_result(mr.result_from_atoms(mr.relaxed_atoms(model, model.geometry(3))), blank())


def solvers() -> None:
    from benchmarks import solvers

    list(solvers.run(IMAGES))


def tutorial() -> None:
    """Its own code draws them."""
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in doctest.DocTestParser().get_examples(
            "\n".join(blocks("tutorial.md", "pycon"))
        ):
            exec(example.source, names)
        for path in Path(folder).glob("*.png"):
            shutil.copy(path, IMAGES)


def blocks(page: str, kind: str) -> list[str]:
    return re.findall(rf"^```{kind}\n(.*?)^```$", (DOCS / page).read_text("utf-8"), re.M | re.S)


def of_the_paper(name: str) -> Figure:
    return runpy.run_path(str(DOCS / "paper_figures.py"))["FIGURES"][name]()


OWN = (relaxed, peaked, tutorial, fit, phonons, bands, solvers, supermoire, flat_bands, stability)
OWN += (sublattice_shift, structure, topology, electrostatics, chern_numbers, chern_map, flake)
OWN += (hartree, pentalayer, fan)
PICTURES = {name: partial(of_the_paper, name) for name in ("zeta", "strain", "observables")}
PICTURES |= {draw.__name__.replace("_", "-"): draw for draw in (*OWN, calculator)}
PICTURES["own-term"] = own_term
GUIDES = {"measured": "measuring", "trilayer": "stacks", "sweep": "sweeps", "sample": "samples"}
GUIDES |= {"bending": "bending", "transport": "transport"}
PICTURES |= {name: partial(of_its_command, f"{page}.md", name) for name, page in GUIDES.items()}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PICTURES)))
def main(names: tuple[str, ...]) -> None:
    """Write the named pictures, or all of them, into docs/images."""
    warnings.simplefilter("ignore", mr.AccuracyWarning)
    sys.path.append(str(DOCS.parent))  # for the benchmarks
    for name in names or PICTURES:
        click.echo(name)
        if (figure := PICTURES[name]()) is not None:
            figure.savefig(IMAGES / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
