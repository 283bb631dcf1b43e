"""Layers that leave their plane."""

import functools
import json
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax import Bending, Heterostrain, Layer, Sheet, Stack, relax_stack
from moire_relax.functional.grid import Cell, Grid
from moire_relax.functional.packing import BOTH, to_modes, to_points
from moire_relax.models.bending import middle_spacing, spacing_waves
from moire_relax.stacks.bent_energy import BentFunctional
from moire_relax.stacks.energy import StackFunctional

CARBON = Layer(13.2647, 9.03519, 2.46)
GRAPHENE = mr.Bilayer(CARBON, CARBON, (0.000775448, -7.13626e-05, -1.81269e-05), (), 3.6, 3.35)
HETERO = mr.Bilayer(
    *(Layer(5.73001, 3.62512, 3.17), Layer(4.62732, 3.30255, 3.28)),
    *((0.00159584, -0.000377014, -8.59513e-05), (-0.00013088, 0, 2.01089e-05), 7.1, 6.49),
    height_ba=6.44,
)
HBN = mr.Bilayer(
    *(Layer(12.82, 9.56999, 2.46), Layer(11.2872, 7.79114, 2.5036)),
    *((0.000514505,), (-0.000624165,), 3.375, 3.375),
)
STRAIN, POINT = Heterostrain(0.004, -0.001, 20), [13, 31]
FREE = Bending(1.4, 0.072)
compressed = pytest.mark.filterwarnings("ignore:This fixed cell is under compression")


def pair(model, twist, bending, strain=mr.geometry.NO_STRAIN, **settings):
    return Stack.alternating(model, twist, 2, strain=strain, bending=bending, **settings)


@functools.cache
def relaxed(stack):
    return relax_stack(stack, 1e-6)


@pytest.fixture(scope="module")
def buckled():
    return relax_stack(pair(GRAPHENE, 1.05, FREE))


def test_free_graphene_buckles(buckled):
    assert buckled.energy == pytest.approx(-0.000302317794135, rel=1e-8)
    assert buckled.error_estimate < 1e-8
    lengths = buckled.ripple, *buckled.mean_spacings, buckled.interface(0).field.rms
    assert_allclose(lengths, [1.036747, 3.395995, 0.277806], atol=1e-5)
    assert_allclose(buckled.cell_strain, -0.00082084 * np.eye(2), atol=1e-7)
    parts = buckled.record()["energy_parts"]
    expected = {"stretching": 2.288609e-4, "bending": 1.541862e-5, "adhesion": -5.466213e-4}
    assert parts == pytest.approx(
        expected | {"spacing": 2.4055e-8, "substrate": 0}, rel=1e-5, abs=0
    )


@compressed
@pytest.mark.parametrize(
    ("stack", "energy", "heights"),
    [
        (lambda: pair(GRAPHENE, 1.05, Bending(1.4, 0.072, 0.072, "fixed", 1)),
         -0.000500928263708, [0.000449, 0.007376]),
        (lambda: pair(HETERO, 1, Bending([13, 9.6], 0.04, 0.001, "fixed"), STRAIN),
         -0.00129917592703, [-0.227331, -0.290239]),
        (lambda: Stack([Sheet(0, rigid=True), Sheet(0.5)], HBN, bending=Bending(1.4, 0.061)),
         -7.3183669079e-05, [0, 0.00412]),
        (lambda: Stack.alternating(GRAPHENE, 2, bending=FREE), -0.000294104323081, []),
        (lambda: pair(GRAPHENE, 2, FREE, supercell="2x1"), -0.000116913480917, []),
    ],
    ids=["pressed", "strained heterobilayer", "on a rigid layer", "trilayer", "several minima"],
)  # fmt: skip
def test_reference_values(stack, energy, heights):
    result = relaxed(stack())
    assert result.energy == pytest.approx(energy, rel=1e-8, abs=0)
    assert_allclose([result.height(POINT, i) for i in range(len(heights))], heights, atol=1e-5)


def functional_of(stack, level=False, shape=(12, 10)):
    layout, count = stack.layout, len(stack.interfaces)
    grid = Grid(Cell(layout), shape)
    flat = StackFunctional(layout, range(count), np.zeros(count, complex), grid, 1.0, True)
    return BentFunctional(flat, level)


@compressed
@pytest.mark.parametrize(("cell", "level"), [("free", False), ("fixed", False), ("free", True)])
def test_derivatives_are_those_of_the_energy(cell, level):
    bending = Bending([13, 9, 11], [0.04, 0.05], 0.002, cell, 0.5)
    functional = functional_of(Stack.alternating(HETERO, 2, strain=STRAIN, bending=bending), level)
    rng, kept = np.random.default_rng(3), functional.noise() != 0
    y, direction = 2e-3 * rng.standard_normal((2, len(kept))) * kept
    state, step = functional.at(y), 1e-4
    ahead, behind = (functional.at(y + sign * step * direction) for sign in (1, -1))
    slope = (ahead.energy - behind.energy) / (2 * step)
    assert state.gradient @ direction == pytest.approx(slope, rel=1e-7, abs=0)
    change = (ahead.gradient - behind.gradient) / (2 * step)
    assert_allclose(state.hessian().product(direction), change, atol=1e-7 * abs(change).max())


@pytest.mark.filterwarnings("ignore:.*is usual")
def test_stiff_layers_without_corrugation_are_the_flat_stack():
    model = attrs.evolve(HETERO, height_aa=6.5, height_ab=6.5, height_ba=None)
    flat, stiff = (relax_stack(pair(model, 2, x, STRAIN)) for x in (None, Bending(1e9, 0.04)))
    assert stiff.energy == pytest.approx(flat.energy, rel=1e-7)
    assert_allclose(*(x.interface(0).displacement(POINT) for x in (flat, stiff)), atol=1e-7)
    assert flat.ripple == flat.height(POINT, 1) == 0
    assert_allclose(flat.mean_spacings, stiff.mean_spacings)


def test_a_tilt_costs_nothing():
    """Turn every column of atoms with the slope of a ripple: no stacking or spacing changes."""
    own = functional_of(Stack.alternating(HETERO, 2, bending=Bending(10, 0.04)), shape=(24, 24))
    grid, rng = own.grid, np.random.default_rng(1)
    noise = rng.standard_normal((3, 2, 3, *grid.kept.shape)) * grid.kept * (grid.radius2 < 0.1)
    u, heights, ripple = 0.02 * (noise[0] + 1j * noise[1]), 0.03 * noise[2], 0.3 * noise[0, :, :1]
    slope = to_points(np.stack([-ripple[1], ripple[0]]) * grid.wave_vectors(), BOTH)
    levels = middle_spacing(HETERO) * np.arange(3)[:, None, None]
    moves = -(levels + to_points(heights + 0j, BOTH).real) * slope
    slides, turned = np.diff(own.mean(moves).ravel()), to_modes(moves * grid.weights / 2, BOTH)
    before = own.at(own.unknowns(own.flat.unknowns(u, 0 * slides), heights))
    after = own.at(own.unknowns(own.flat.unknowns(u + turned, slides), heights + ripple))
    assert abs(slope).max() > 0.1
    for name in ("adhesion", "spacing"):
        assert_allclose(after.parts[name], before.parts[name], rtol=1e-10)


def test_an_interface_reads_the_stacking_along_the_normal(buckled):
    ends = np.add(POINT, 1e-3 * np.array([np.eye(2), -np.eye(2)]))
    ahead, behind = (buckled.height(ends, 0) + buckled.height(ends, 1)) / 2
    gap = buckled.height(POINT, 1) - buckled.height(POINT, 0)
    moved = buckled.layer_displacement(POINT, 1) - buckled.layer_displacement(POINT, 0)
    slip = (middle_spacing(GRAPHENE) + gap) * (ahead - behind) / 2e-3
    assert_allclose(buckled.interface(0).displacement(POINT), moved + slip, atol=1e-6)
    assert buckled.interface(0).corrugation(POINT) == pytest.approx(buckled.mean_spacings[0] + gap)


def test_the_spacing_has_the_models_three_heights():
    for model in (HETERO, mr.load_model("hbn-antiparallel")):
        own = attrs.evolve(model, height_aa=7.1, height_ab=6.5, height_ba=6.4)
        result = mr.relax(own, own.geometry(5))
        ours = middle_spacing(own) + spacing_waves(own).value(result.stacking(POINT))
        assert ours == pytest.approx(result.corrugation(POINT))


def test_the_pseudomagnetic_field_has_the_whole_strain(buckled):
    step = 0.02

    def slopes(function):
        steps = step * np.eye(2)
        return lambda x: np.array([function(x + d) - function(x - d) for d in steps]) / (2 * step)

    def gauge(x):
        moved = slopes(lambda x: buckled.layer_displacement(x, 1))(x)
        lifted = slopes(lambda x: buckled.height(x, 1))(x)
        (xx, xy), (yx, yy) = moved + np.outer(lifted, lifted) / 2
        return 65821.2 * 3.14 * 3**0.5 / (2 * 2.46) * np.array([xx - yy, -xy - yx])

    curl = slopes(gauge)(np.array(POINT))
    assert buckled.pseudomagnetic_field(POINT, 1) == pytest.approx(curl[0, 1] - curl[1, 0], 1e-3)


def test_the_flattening_support_is_where_buckling_ends():
    assert mr.flattening_support(pair(CK, 3, None)) == 0
    support = mr.flattening_support(pair(CK, 2, Bending(substrate=1)))
    assert support == pytest.approx(0.000359403, rel=1e-3)
    weak, firm = (relax_stack(pair(CK, 2, Bending(substrate=x * support)), 1e-4) for x in (0.3, 3))
    assert weak.ripple > 0.3 > 0.07 > firm.ripple
    with pytest.raises(mr.InputError, match="rigid"):
        mr.flattening_support(Stack.on_bulk(CK, 2, 3))


def test_a_bent_result_is_saved_whole(buckled, tmp_path):
    buckled.save(tmp_path / "r.npz")
    first = mr.StackResult.load(Path(__file__).parents[1] / "files" / "stack-result-v3-bent.npz")
    assert first.energy == pytest.approx(-0.000302317794135, rel=1e-6)
    assert first.ripple == pytest.approx(1.036747, abs=1e-3)
    for again in (mr.StackResult.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(buckled))):
        # Sums over the saved amplitudes are taken anew, so they agree only to round-off.
        assert_allclose([again.energy, again.ripple], [buckled.energy, buckled.ripple], rtol=1e-13)
        assert (again.cell_strain == buckled.cell_strain).all()
        assert again.stack == buckled.stack
        assert_allclose(again.height(POINT, 0), buckled.height(POINT, 0), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("model", "bending", "words"),
    [
        (GRAPHENE, lambda: Bending(), "no bending_stiffness for layer 0"),
        (GRAPHENE, lambda: Bending(1.4), "no spacing_stiffness for interface 0"),
        (CK, lambda: Bending([1, 1, 1]), "each of the 2 layers"),
        (CK, lambda: Bending(0), "stiffness"),
        (CK, lambda: Bending(substrate=-1), "negative"),
        (CK, lambda: Bending(pressure_gpa=5), "at most 4.59 GPa"),
        (mr.load_model("graphene-hbn"), lambda: Bending(pressure_gpa=1), "needs the spacings"),
        (CK, lambda: True, "Bending()"),
    ],
)
def test_refusals(model, bending, words):
    with pytest.raises(mr.InputError, match=words):
        pair(model, 2, bending())


def test_warnings():
    with pytest.warns(mr.AccuracyWarning, match="closes a spacing by 0.26"):
        pair(CK, 2, Bending(pressure_gpa=3))
    with pytest.warns(mr.AccuracyWarning, match="under compression"):
        pair(CK, 2, Bending(cell="fixed"), Heterostrain(-0.002, 0))
    soft = attrs.evolve(HBN, shells=(0.01,), sine_shells=(), bottom=Layer(11, 8, 2.66))
    with pytest.warns(mr.AccuracyWarning, match="reach a slope"):
        relax_stack(pair(soft, 0, Bending(0.1, 0.3)), 0.1)


@pytest.mark.parametrize("which", ["graphene", "MoS2 on WSe2"])
def test_the_ripple_and_the_stacking_are_those_of_lammpss_minima(which):
    """The parameters, and the last two numbers, are from the same potentials."""
    if which == "graphene":
        layer, shells = Layer(12.5721, 5.84558, 2.4603), (9.84726e-4, -3.80218e-6, -3.98346e-5)
        model = mr.Bilayer(layer, layer, shells, (), 3.61294, 3.37064)
        stack, atoms = pair(model, 1.4701, Bending(1.384, 0.0551)), (0.8456, 0.1868)
    else:
        layers = Layer(4.16918, 2.40311, 3.11765), Layer(4.84129, 3.30098, 3.28844)
        shells = (1.32902e-3, -2.48161e-4, -7.75137e-5), (4.27811e-5, 0, -2.10601e-5)
        model = mr.Bilayer(*layers, *shells, 7.10741, 6.48679, height_ba=6.43926)
        sheets = [Sheet(), Sheet(0, Heterostrain(-7.33e-4, -7.33e-4))]
        stack = Stack(sheets, model, bending=Bending((12.289, 8.122), 0.0302))
        atoms = 0.446, 0.3842
    result = relax_stack(stack, 1e-4)
    assert (result.ripple, result.interface(0).zeta[0]) == pytest.approx(atoms, rel=0.015)


def test_what_knows_only_flat_layers_refuses(buckled):
    for kind in (mr.Phonons, mr.stability, mr.ProjectedHamiltonian):
        with pytest.raises(mr.UnsupportedProblemError, match="free to bend"):
            kind(buckled)


def test_the_stiffnesses_are_in_the_presets_and_their_files(tmp_path):
    model = mr.load_model("mos2-wse2-parallel")
    assert (model.top.bending_stiffness, model.bottom.bending_stiffness) == (9.6, 13)
    mr.save_model(model, tmp_path / "m.toml")
    assert mr.load_model(tmp_path / "m.toml") == model
    own = mr.load_model(Path(__file__).parents[1] / "files" / "model-v3.toml")
    assert (own.top.bending_stiffness, own.spacing_stiffness) == (1.4, 0.072)


def test_the_commands(cli):
    flags = "--twist 2 --bending --substrate 0.01 --pressure 0.5 --fixed-cell --tolerance 1e-4"
    record = json.loads(cli(f"solve {flags} --maps m.csv --map-points 4 --json").stdout)
    assert 0 < record["ripple"] < 0.05
    assert "bottom_height [angstrom]" in Path("m.csv").read_text("utf-8")
    file = Path(__file__).parents[1] / "files" / "stack-v2.toml"
    for same in (f"{file} --pressure 0.5 --tolerance 1e-4", f"alternating --layers 2 {flags}"):
        again = json.loads(cli(f"stack {same} --json").stdout)
        assert_allclose(again["energy"], record["energy"], rtol=1e-9)
    cli(f"sweep s.nc {flags}")
    assert xr.load_dataset("s.nc").ripple.item() == pytest.approx(record["ripple"], rel=1e-6)
    assert "different" in cli(f"sweep s.nc {flags} --substrate 0.02", status=2).stderr


def test_the_picture_of_a_bent_stack_shows_heights(cli):
    relaxed(Stack.alternating(GRAPHENE, 2, bending=FREE)).save("r.npz")
    cli("stack --result r.npz --plot p.svg")
    assert "Height, top layer" in Path("p.svg").read_text("utf-8")


@pytest.mark.slow
def test_the_search_tries_every_supercell():
    result = relax_stack(pair(CK, 3.2, Bending()), 1e-4, max_cells=2)
    assert len(result.tried) == 4
    assert result.layout.is_supercell
    assert result.ripple > 0.1
