"""A fit from frames finds a polar surface, however its bilayers were built and stored."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import make_supercell
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

from moire_relax import AccuracyWarning, CarrKaxiras, InputError, Layer, load_model
from moire_relax.atoms.frames import model_from_frames

# A layer has each atom's symbol, its place in thirds of the cell's long diagonal, and its height.
GRAPHENE = [("C", 1, 0), ("C", 2, 0)]
NITRIDE = [("B", 1, 0), ("N", 2, 0)]
SELENIDE = [("W", 1, 0), ("Se", 2, -1.67), ("Se", 2, 1.67)]
TURNED = [("W", 2, 0), ("Se", 1, -1.67), ("Se", 1, 1.67)]
#: The energy in eV per cell of two such atoms over one another, and the spacing in Å that they add.
PAIRS = {"CB": -0.004, "CN": 0.011, "CC": 0.008, "WW": 0.004, "SeSe": 0.06, "WSe": -0.005}
ON_NITRIDE = load_model("graphene-hbn")
GRID = np.mgrid[:6, :6].reshape(2, -1).T / 6


def overlap(fractions):
    """Return 1 at zero, and 0 at the other two places of threefold symmetry."""
    first, second = 2 * np.pi * fractions
    return 1 / 3 + 2 / 9 * (np.cos(first) + np.cos(second) + np.cos(first + second))


def frame(shift, top=GRAPHENE, bottom=NITRIDE, a=2.48, slid="top", lift=0.0, spacing=3.3):
    """The energy is a sum over pairs of atoms, and so knows no convention of direction."""
    places = [np.full(2, thirds / 3) + shift * (slid == "top") for _, thirds, _ in top]
    below = [np.full(2, thirds / 3) + shift * (slid == "bottom") for _, thirds, _ in bottom]
    energy = 0.0
    for upper, here in list(zip(top, places, strict=True))[:2]:
        for lower, there in list(zip(bottom, below, strict=True))[:2]:
            pair = PAIRS.get(upper[0] + lower[0]) or PAIRS.get(lower[0] + upper[0], 0)
            energy += pair * overlap(here - there)
    gap = spacing + 10 * energy + lift
    cell = np.array([[a, 0, 0], [a / 2, a * 3**0.5 / 2, 0], [0, 0, 25]])
    heights = [8 + gap + z for *_, z in top] + [8 + z for *_, z in bottom]
    positions = np.column_stack([np.array(places + below) @ cell[:2, :2], heights])
    atoms = Atoms([row[0] for row in top + bottom], positions, cell=cell, pbc=True)
    return with_energy(atoms, energy - 36 + 0.2 * lift**2)


def with_energy(atoms, energy):
    atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


def disguised(atoms, random):
    """Return the same crystal in another cell, turned, moved, shuffled and wrapped."""
    cells = ([[1, 0], [-1, 1]], [[0, 1], [1, 0]], [[1, 0], [-1, 2]], [[2, 1], [-1, 3]])
    matrix = np.diag([1, 1, random.choice([1, -1])])
    matrix[:2, :2] = cells[random.integers(4)]
    count = round(abs(np.linalg.det(matrix)))
    other = make_supercell(atoms, matrix) if count > 1 else atoms.copy()
    other.set_cell((matrix @ atoms.cell[:])[random.permutation(3)])
    other.rotate(random.uniform(0, 360), "z", rotate_cell=True)
    other.translate(random.uniform(-30, 30, 3))
    other.wrap()
    return with_energy(other[random.permutation(len(other))], count * atoms.get_potential_energy())


def by_atoms(model):
    """Each stacking's energy in meV per cell above the lowest, and its spacing, by its atoms."""
    area = 3**0.5 / 2 * model.lattice_constant**2
    lowest = min(row["energy"] for row in model.fit.stackings.values())
    heights = {"AA": model.height_aa, "AB": model.height_ab, "BA": model.height_ba}
    return {
        row["atoms"]: pytest.approx(
            (1e3 * area * (row["energy"] - lowest), heights[name]), abs=2e-3
        )
        for name, row in model.fit.stackings.items()
    }


# Carbon over boron and nitrogen at once has 7 meV, which is below the 11 over nitrogen alone.
POLAR = {"C/B": (0, 3.26), "C/B and C/N": (11, 3.37), "C/N": (15, 3.41)}


@pytest.mark.parametrize("layers", [ON_NITRIDE, Layer(12, 9, 2.48)], ids=["model", "moduli"])
@pytest.mark.parametrize("slid", ["top", "bottom"])
def test_the_atoms_settle_the_direction(slid, layers):
    random = np.random.default_rng(1)
    frames = [disguised(frame(shift, slid=slid), random) for shift in GRID]
    model = model_from_frames(frames, layers=layers)
    assert by_atoms(model) == POLAR
    assert model.fit.stackings["AA"]["atoms"] == "C/N"
    assert model.lattice_constant == pytest.approx(2.48)


def test_a_bilayer_upside_down_is_turned_over():
    frames = [frame(shift, NITRIDE, GRAPHENE) for shift in GRID]
    assert by_atoms(model_from_frames(frames, layers=ON_NITRIDE)) == POLAR


@pytest.mark.parametrize("slid", ["top", "bottom"])
def test_an_antiparallel_dichalcogenide(slid):
    frames = [frame(shift, TURNED, SELENIDE, 3.28, slid, spacing=6.5) for shift in GRID]
    model = model_from_frames(frames, layers=load_model("wse2-antiparallel"))
    right = {"Se/Se": (70, 7.1), "W/W": (14, 6.54), "Se/W and W/Se (2H)": (0, 6.4)}
    assert by_atoms(model) == right
    assert model.fit.stackings["BA"]["atoms"].endswith("(2H)")
    with pytest.raises(InputError, match="parallel, and the other antiparallel"):
        model_from_frames(frames, layers=load_model("wse2-parallel"))


@pytest.mark.parametrize("top", [SELENIDE, TURNED], ids=["parallel", "antiparallel"])
def test_layers_of_moduli_alone_take_the_frames_atoms(top):
    random = np.random.default_rng(3)
    frames = [frame(shift, top, SELENIDE, 3.28, "bottom", spacing=6.5) for shift in GRID]
    model = model_from_frames([disguised(x, random) for x in frames], layers=Layer(5, 3, 3.28))
    assert "Se/Se" in model.fit.stackings["AA"]["atoms"]
    assert bool(model.sine_shells) == (top is TURNED)
    assert model.fit.residual < 1e-12
    assert model.top.name == "WSe2"


def test_several_spacings_at_each_shift(tmp_path):
    random = np.random.default_rng(2)
    line = np.outer(np.arange(12) / 12, [1, 1])
    frames = [disguised(frame(x, lift=z), random) for x in line for z in (-0.2, 0.05, 0.3)]
    ase.io.write(tmp_path / "scan.xyz", frames)
    assert by_atoms(model_from_frames(tmp_path / "scan.xyz", layers=ON_NITRIDE)) == POLAR


def test_a_folder_of_relaxations_gives_their_last_steps(tmp_path):
    for count, shift in enumerate(GRID):
        ase.io.write(tmp_path / f"{count}.traj", [frame(shift, lift=z) for z in (0.3, 0.1, 0)])
    model = model_from_frames(tmp_path, layers=ON_NITRIDE)
    assert by_atoms(model) == POLAR
    assert "last step of 36 relaxation" in model.fit.columns


def test_mirrored_layers_get_no_sines():
    frames = [frame(shift, GRAPHENE, GRAPHENE, 2.46) for shift in GRID]
    model = model_from_frames(frames, layers=CarrKaxiras())
    assert model.sine_shells == ()
    # The pairs' overlaps add up to a constant and 2 - 1/2 - 1/2 = 1 overlap at zero shift.
    assert model.shells[0] * 3**0.5 / 2 * 2.46**2 == pytest.approx(2 / 9 * 0.008)


def test_rigid_frames_give_no_heights():
    frames = [frame(shift) for shift in GRID]
    for atoms in frames:
        energy = atoms.get_potential_energy()
        atoms.positions[:2, 2] = 11.3
        with_energy(atoms, energy)
    with pytest.warns(AccuracyWarning, match="every spacing is 3.3"):
        assert model_from_frames(frames, layers=ON_NITRIDE).height_aa is None


def changed(change):
    atoms = frame(GRID[3]).repeat((2, 2, 1))
    return with_energy(change(atoms) or atoms, -144)


def not_computed():
    atoms = frame(GRID[3])
    atoms.calc = EMT()
    return atoms


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: frame(GRID[3]).copy(), "has no energy"),
        (not_computed, "has no energy"),
        (lambda: with_energy(frame(GRID[3]), np.nan), "has no energy"),
        (lambda: frame(GRID[3], a=2.5), "lattice constant is 2.5000"),
        (lambda: frame(GRID[3], GRAPHENE, GRAPHENE), "graphene on graphene, and not"),
        (lambda: changed(lambda x: x[1:]), "a defect"),
        (lambda: changed(lambda x: x[x.numbers != 6]), "only one layer"),
        (lambda: changed(lambda x: x.set_cell(x.cell * [1.02, 1, 1], True)), "strained"),
        (lambda: changed(lambda x: x.set_cell(x.cell * [1, 1, 0.27])), "bulk crystal"),
        (lambda: changed(lambda x: x.info.update(units="bohr")), "states units = bohr"),
    ],
)
def test_a_frame_that_does_not_belong_is_named(make, words):
    frames = [frame(GRID[0]), frame(GRID[1]), make()]
    with pytest.raises(InputError, match=rf"frames\[2\].*{words}"):
        model_from_frames(frames, layers=ON_NITRIDE)
