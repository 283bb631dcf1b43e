"""Bands: their cost, and how far the formulas and the choice of hopping move them."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import moire_relax as mr

from .measuring import best_cpu_times, best_times, duration, once, process_memory, table, target

CK = mr.CarrKaxiras()
MAGIC = mr.MoireGeometry(1.05)
STRAINED = mr.MoireGeometry(1.05, mr.Heterostrain.uniaxial(0.003))
MESH = np.mgrid[:6, :6].T / 6


def run(out: Path) -> Iterator[str]:
    """Seven tables."""
    result, rng = mr.relax(CK, MAGIC), np.random.default_rng(0)
    k = rng.uniform(size=(200, 2))
    size = round(np.mean([len(mr.ProjectedHamiltonian(result).basis(x).q) for x in k[:20]]))
    matrix = rng.normal(size=(size, 2 * size)).view(complex)
    ours, bare = best_times(
        lambda: mr.ProjectedHamiltonian(result).levels(k),
        lambda: [np.linalg.eigvalsh(matrix) for _ in k],
        rounds=3,
    )
    yield table(
        ["states", "200 k, with set-up", "200 eigvalsh", "ratio", "at most"],
        [
            [
                size,
                duration(ours),
                duration(bare),
                f"{ours / bare:.2f}",
                target("1.5", ours <= 1.5 * bare),
            ]
        ],
    )
    code, sizes = "ProjectedHamiltonian(relax(CarrKaxiras(), MoireGeometry(0.3))).path(20)", []
    seconds = once(lambda: sizes.append(process_memory(code)))
    yield table(
        ["20 k at 0.3°: time", "process memory", "at most"],
        [[duration(seconds), f"{sizes[0]:.2f} GB", target("2 GB", sizes[0] < 2)]],
    )
    yield table(["a double bilayer at 1.33°", "time", "bare eigh", "at most"], _stack())
    yield table(["MoTe₂ at 3.89°, with the relaxation", "time", "at most"], _valence())
    yield hartree_table()
    yield table(["solver", "1.4°", "1.05°", "1.05°, 0.3 %", "0.8°"], _formulas())
    titles = ["hopping", "w_AA", "w_AB", "width", "gap below", "gap above", "width with 0.3 %"]
    yield table(titles, (_choice(*item) for item in CHOICES.items()))


def hartree_table() -> str:
    """Return the cost of the Hartree potential at the magic angle, with the default settings.

    A plain pass builds each complex matrix of the same mesh, and finds all its levels and states.
    Only the Hartree potential's time includes the set-up of the model.
    """
    result = mr.relax(CK, MAGIC)
    ready = mr.ProjectedHamiltonian(result)
    ready.matrix((0, 0))
    mesh = np.mgrid[:12, :12].reshape(2, -1).T / 12

    def plain_pass() -> None:
        for k in mesh:
            np.linalg.eigh(ready.matrix(k))

    ours, plain = best_cpu_times(
        lambda: mr.ProjectedHamiltonian(result).hartree(2, 10), plain_pass, rounds=1
    )
    memory = process_memory(
        "ProjectedHamiltonian(relax(CarrKaxiras(), MoireGeometry(1.05))).hartree(2, 10)"
    )
    titles = ["Hartree at 1.05°, ν = 2 and ε = 10", "a plain pass", "ratio", "at most"]
    row = [duration(ours), duration(plain), f"{ours / plain:.2f}", target("8", ours <= 8 * plain)]
    return table(
        [*titles, "process memory", "at most"],
        [[*row, f"{memory:.2f} GB", target("1 GB", memory < 1)]],
    )


def _stack() -> Iterator[list[str]]:
    """Each time, and how many full diagonalisations of that size it is worth."""
    result = mr.relax_stack(mr.Stack.double_bilayer(CK, 1.33))
    make = partial(mr.ProjectedHamiltonian, result, potentials=[-0.03, -0.01, 0.01, 0.03])
    # A Hamiltonian remembers its levels, so each turn takes new wave vectors.
    count = 100
    new_k = partial(np.random.default_rng(0).uniform, size=(count, 2))
    ready = make()
    ready.levels(new_k())
    matrix = ready.matrix(new_k()[0])
    tasks = {
        "set-up": (lambda: make().tunnelling, 1, 0.5),
        "with the check of the cutoff, which comes before any level": (
            lambda: make().error_estimate,
            1,
            0.5,
        ),
        "levels at one k": (lambda: ready.levels(new_k()), count, 0.04),
        "curvature at one k": (lambda: ready.berry_curvature(new_k(), 1), count, 0.15),
        "a Chern number, with the set-up": (lambda: make().chern_number(1), 1, 10),
    }
    calls = (task[0] for task in tasks.values())
    bare, *times = best_times(lambda: np.linalg.eigh(matrix), *calls, rounds=3)
    for (name, (_, points, most)), total in zip(tasks.items(), times, strict=True):
        each = total / points
        yield [name, duration(each), f"{each / bare:.2g}×", target(duration(most), each <= most)]


def _valence() -> Iterator[list[str]]:
    model = mr.load_model("mote2-parallel")

    def make() -> mr.ParabolicHamiltonian:
        return mr.ParabolicHamiltonian(mr.relax(model, model.geometry(3.89)))

    path, chern = best_times(
        lambda: make().path(120), lambda: list(map(make().chern_number, (-1, -2, -3))), rounds=3
    )
    yield ["a path of 120 points", duration(path), target("1 s", path < 1)]
    yield ["three Chern numbers", duration(chern), target("3 s", chern < 3)]


def _formulas() -> Iterator[list[str]]:
    """The largest error of the four central levels on a mesh, in meV."""
    geometries = [mr.MoireGeometry(1.4), MAGIC, STRAINED, mr.MoireGeometry(0.8)]
    exact = [mr.ProjectedHamiltonian(mr.relax(CK, each)) for each in geometries]
    truths = [each.levels(MESH, 4) for each in exact]

    def error(hamiltonian: mr.ProjectedHamiltonian, truth: np.ndarray) -> str:
        return f"{1e3 * abs(hamiltonian.levels(MESH, 4) - truth).max():.2g}"

    rigid = (mr.ProjectedHamiltonian(each.result, rigid=True) for each in exact)
    yield ["none: rigid", *map(error, rigid, truths)]
    for solver in (
        mr.QuadraticClosedForm(shells=1),
        mr.QuadraticClosedForm(),
        mr.CubicClosedForm(),
        mr.BesselFirstShell(),
        mr.ThreeShellClosedForm(),
        mr.TaylorSeries(),
        mr.StrainLinearized(),
        mr.NeumannSeries(0),
    ):
        yield [f"`{solver!r}`"] + [
            error(mr.ProjectedHamiltonian(solver.solve(CK, geometry)), truth)
            if solver.supports(CK, geometry)
            else ""
            for geometry, truth in zip(geometries, truths, strict=True)
        ]


def _slater_koster(pi: float = -2.7, sigma: float = 0.48, decay: float = 0.45264) -> Callable:
    def hopping(d: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(d, axis=-1)
        upright = (d[..., 2] / length) ** 2
        across = pi * np.exp((2.46 / 3**0.5 - length) / decay) * (1 - upright)
        return across + sigma * np.exp((3.35 - length) / decay) * upright

    return partial(mr.ProjectedHamiltonian, hopping=hopping)


CHOICES = {
    "the default": mr.ProjectedHamiltonian,
    "Vppσ 5 % lower": _slater_koster(sigma=0.456),
    "Vppσ 5 % higher": _slater_koster(sigma=0.504),
    "Vppπ = -3.0 eV": _slater_koster(pi=-3),
    "a decay length of 0.42 Å": _slater_koster(decay=0.42),
    "`DiracHamiltonian`": mr.DiracHamiltonian,
}


def _choice(name: str, make: Callable) -> list[str]:
    plain, strained = (make(mr.relax(CK, geometry)) for geometry in (MAGIC, STRAINED))
    values = [
        *np.array(plain.tunnelling)[:, 0],
        *plain.flat_bands()[:3],
        strained.flat_bands().width,
    ]
    return [name, *(f"{1e3 * value:.1f}" for value in values)]
