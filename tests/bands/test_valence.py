"""The valence bands of MoTe2 and WSe2."""

import json
import pickle

import attrs
import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax import AccuracyWarning, Electrostatics, ParabolicHamiltonian, ValenceParameters

K = [0.21, 0.37]
STRAINED = ("mote2", -3.2, 0.006, -0.0015, 25)
OWN = ValenceParameters(
    0.55, 0.009, 0.003, -40, w2=-0.002, v2=0.001, gauge=-0.6, deformation=-2, relaxed=True
)


def relaxed(name, twist, *strain):
    model = mr.load_model(f"{name}-parallel")
    return mr.relax(model, model.geometry(twist, mr.Heterostrain(*strain)))


@pytest.fixture(scope="module")
def mote2():
    return relaxed("mote2", 3.89)


@pytest.mark.parametrize(
    ("problem", "constants", "options", "levels"),
    [
        (STRAINED, {"surroundings": 5}, {"potentials": [0.004, -0.007]},
         [-25.0086, -5.918, 3.1453, 29.5178]),
        (STRAINED, {}, {"rigid": True}, [-31.8451, -20.16, -5.0719, 14.8362]),
        (("wse2", 2.9, 0.004, -0.0008, 70), {}, {}, [-61.6077, -34.9824, -19.709, 6.2624]),
        (("mote2", 3.89, 0.005, 0, 10), {}, {"parameters": "mote2-wang", "potentials": [0, 0.01]},
         [-53.8441, -11.2621, 23.0762, 37.7548]),
        (("mos2", 2.5, 0.003, 0.001, 40), {"drop": 0}, {"parameters": OWN},
         [-37.5135, -21.3299, -15.2667, 5.2945]),
    ],
)  # fmt: skip
def test_reference_levels_under_strain(problem, constants, options, levels):
    result = relaxed(*problem)
    fields = Electrostatics(result, **constants) if constants else None
    found = ParabolicHamiltonian(result, electrostatics=fields, **options).levels(K, 4)
    assert_allclose(1e3 * found, levels, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("problem", "name", "numbers"),
    [
        (("mote2", 2.13), None, [-1, -1, -1]),
        (("mote2", 3.89), "mote2-wang", [-1, 1]),
        (("wse2", 3), None, [-1, -1]),
    ],
)
def test_chern_numbers(problem, name, numbers):
    hamiltonian = ParabolicHamiltonian(relaxed(*problem), name)
    assert [hamiltonian.chern_number(-1 - i) for i in range(len(numbers))] == numbers


def test_devakuls_set_is_flattest_where_they_publish():
    def width(twist):
        top = ParabolicHamiltonian(relaxed("wse2", twist), "wse2-devakul", cutoff=0.2).path(13, 1)
        return np.ptp(top.energies)

    found = scipy.optimize.minimize_scalar(width, bounds=(1.2, 1.7), options={"xatol": 0.003})
    assert found.x == pytest.approx(1.43, abs=0.01)


def test_uncoupled_layers_are_parabolas(mote2):
    free = ParabolicHamiltonian(mote2, ValenceParameters(0.5, 0, 0, 0), potentials=[0.5, 0])
    p = np.subtract([0.4, -0.3], (1 / 3, -1 / 3)) @ mote2.geometry.reciprocal_vectors
    assert free.levels([0.4, -0.3], 1).item() == pytest.approx(0.5 - 3.809982 / 0.5 * p @ p)
    assert_allclose(free.weights([0.4, -0.3], -1), [[[1], [0]]], rtol=0, atol=1e-13)


def test_the_plain_model_ignores_the_relaxation(mote2):
    plain = ParabolicHamiltonian(mote2, "mote2-wu")
    assert_allclose(plain.levels(K), attrs.evolve(plain, rigid=True).levels(K), atol=1e-14)
    with pytest.warns(AccuracyWarning, match="uses no electrostatics"):
        given = attrs.evolve(plain, electrostatics=Electrostatics(mote2))
    assert_allclose(given.levels(K), plain.levels(K), atol=1e-14)
    other = attrs.evolve(plain, parameters=attrs.evolve(plain.parameters, psi_deg=89.6))
    assert other.chern_number(-1) == -plain.chern_number(-1) != 0


def test_counting_twice_and_untested_twists_get_a_warning(mote2):
    wu, wang = (
        attrs.evolve(ParabolicHamiltonian(mote2, name).parameters, relaxed=True)
        for name in ("mote2-wu", "mote2-wang")
    )
    for parameters, words in ((wu, "drop=0"), (wang, "relaxed=False")):
        with pytest.warns(AccuracyWarning, match=f"counted twice.*{words}"):
            ParabolicHamiltonian(mote2, parameters)
    ParabolicHamiltonian(mote2, wu, electrostatics=Electrostatics(mote2, drop=0))
    with pytest.warns(AccuracyWarning, match="tested from 2° to 4°"):
        ParabolicHamiltonian(relaxed("wse2", 4.5))


def test_what_graphenes_models_offer(mote2, tmp_path):
    ours = pickle.loads(pickle.dumps(ParabolicHamiltonian(mote2)))
    curvature = ours.berry_curvature(np.mgrid[:6, :6].T / 6, -1)
    assert curvature.mean() * 2 * np.pi / mote2.layout.area == pytest.approx(-1, abs=0.02)
    assert np.trace(ours.quantum_metric(K, -1)) > abs(ours.berry_curvature(K, -1))
    flat = ours.flat_bands(6)
    assert flat.bottom - flat.gap_below / 2 == pytest.approx(ours.fermi_level(-2, 6), abs=1e-5)
    assert flat.bottom < ours.fermi_level(-1, 6) < flat.top == pytest.approx(ours.fermi_level(0, 6))
    ours.export(tmp_path / "m.npz", -1, mesh=3)
    assert np.load(tmp_path / "m.npz")["spins"] == 1


def test_a_supercell_folds_the_bands():
    small = relaxed(*STRAINED)
    large = mr.relax_stack(mr.Stack.from_bilayer(small.model, small.geometry, "2x1"))
    folded = np.sort(ParabolicHamiltonian(small).levels([[0, 0], [0.5, 0]], 4), None)[-4:]
    assert_allclose(ParabolicHamiltonian(large).levels([0, 0], 4), folded, atol=1e-7)


def test_refusals(mote2):
    for name, words in (("wse2-antiparallel", "antiparallel"), ("hbn-parallel", "is hBN")):
        model = mr.load_model(name)
        with pytest.raises(mr.UnsupportedProblemError, match=words):
            ParabolicHamiltonian(mr.relax(model, model.geometry(5)))
    ours = ParabolicHamiltonian(mote2)
    for call, words in (
        (lambda: ParabolicHamiltonian(relaxed("ws2", 5)), "No set"),
        (lambda: ParabolicHamiltonian(mote2, "wse2"), "not for MoTe2"),
        (lambda: ParabolicHamiltonian(mote2, cutoff=9), "5,000"),
        (lambda: attrs.evolve(ours, result=relaxed("mote2", 4)), "another result"),
        (lambda: ValenceParameters(0.6, -23.8, 0.02, 107), "For meV"),
        (lambda: ValenceParameters(0, 0, 0, 0), "mass"),
        (lambda: ours.chern_number(1), "highest is -1"),
        (lambda: ours.fermi_level(1), "For holes"),
        (ours.dirac_points, "Only graphene"),
    ):
        with pytest.raises(mr.MoireError, match=words):
            call()


def test_the_command_and_a_sweep_agree(cli):
    line = "--model mote2-parallel --twist 3.89 --surroundings 5 --potential-drop 2"
    record = json.loads(cli(f"bands {line} --mesh 6 --points 8 --plot p.png --json").stdout)
    cli(f"sweep s.nc {line} --also chern")
    row = xr.load_dataset("s.nc").squeeze()
    for band, group in enumerate(record["groups"][::-1], 1):
        assert row[f"chern_v{band}"] == group["chern_number"]
        assert row[f"gap_v{band + 1}_v{band}"].item() == pytest.approx(group["gap_below"], abs=1e-5)
    assert record["flat_bands"]["gap_above"] is None
