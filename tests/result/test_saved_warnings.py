"""A saved result repeats the warnings that it came with, and no others."""

import json
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest

from moire_relax import (
    AccuracyWarning,
    Bending,
    Bilayer,
    CarrKaxiras,
    Heterostrain,
    MoireGeometry,
    QuadraticClosedForm,
    RelaxationResult,
    Sheet,
    Stack,
    StackResult,
    StrainLinearized,
    relax,
    relax_stack,
    relaxed_atoms,
    result_from_atoms,
    stack_atoms,
)

FILES = Path(__file__).parents[1] / "files"
MODEL = CarrKaxiras()


def with_warnings(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        value = action()
    return value, {str(x.message) for x in caught if x.category is AccuracyWarning}


def structure(layers, ripple=0.0, noise=0.0, vacuum=20.0):
    if layers == 2:
        atoms = relaxed_atoms(MODEL, MoireGeometry(6.01), vacuum=vacuum)
    else:
        atoms = stack_atoms(Stack.alternating(MODEL, 6.01), vacuum=vacuum)
    atoms.positions[:, 2] += ripple * np.sin(2 * np.pi * atoms.get_scaled_positions()[:, 0])
    atoms.rattle(noise, seed=0)
    atoms.pbc = True
    return result_from_atoms(atoms, MODEL)


def stacked(*twists, **settings):
    return relax_stack(Stack([Sheet(x) for x in twists], MODEL, **settings), tolerance=1e-4)


CASES = {
    "20% or more": lambda: relax(MODEL, MoireGeometry(0.3), QuadraticClosedForm()),
    "StrainLinearized": lambda: relax(
        MODEL, MoireGeometry(0.5, Heterostrain(0.004, -0.001, 10)), StrainLinearized()
    ),
    "To fit a common cell": lambda: stacked(0, 4, 0.3, max_misfit=0.01),
    "first order leaves out": lambda: stacked(-4, 0, 4),
    "GPa closes a spacing": lambda: stacked(-3, 3, bending=Bending(pressure_gpa=3)),
    "are bent, with a ripple of 0.14": lambda: structure(2, ripple=0.2),
    "are bent, with a ripple of 0.21": lambda: structure(3, ripple=0.3),
    "no vacuum": lambda: structure(2, vacuum=3.4),
    "read as 3 free layers": lambda: structure(3, vacuum=3.4),
    "hot or not relaxed": lambda: structure(2, noise=0.03),
}


@pytest.mark.parametrize("words", CASES)
def test_the_same_warnings_come_back(cli, words):
    result, first = with_warnings(CASES[words])
    assert any(words in message for message in first)
    result.save("first.npz")
    assert with_warnings(lambda: type(result).load("first.npz"))[1] == first
    cli("solve --result first.npz --save second.npz --no-stability")
    record = json.loads(cli("solve --result second.npz --no-stability --json").stdout)
    assert set(record["warnings"]) == first


def test_a_result_without_warnings_gets_none_and_keeps_its_version(tmp_path):
    path = tmp_path / "quiet.npz"
    formula = relax(MODEL, MoireGeometry(3), QuadraticClosedForm())
    for result in (formula, stacked(0, 4, 0), structure(2), structure(3)):
        result.save(path)
        assert not with_warnings(lambda result=result: type(result).load(path))[1]
        with np.load(path) as archive:
            assert archive["format_version"] <= (5 if result.from_atoms else 3)


def test_odd_moduli_are_told_again(cli):
    def solved():
        bilayer = Bilayer.from_model(MODEL)
        layer = attrs.evolve(bilayer.top, bulk_modulus=208, shear_modulus=144)
        return relax(attrs.evolve(bilayer, top=layer, bottom=layer), MoireGeometry(3))

    with_warnings(lambda: solved().save("odd.npz"))
    assert cli("solve --result odd.npz").stderr.count("bulk_modulus is 208") == 1


def test_steep_layers_are_told_again(tmp_path):
    result = stacked(-3, 3, bending=Bending())
    heights = attrs.evolve(result.heights, amplitudes=100 * result.heights.amplitudes)
    attrs.evolve(result, heights=heights).save(tmp_path / "steep.npz")
    with pytest.warns(AccuracyWarning, match="reach a slope"):
        StackResult.load(tmp_path / "steep.npz")


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("stack", 0),
        ("stability", 2),
        ("phonons", 2),
        ("bands --hamiltonian dirac", 0),
        ("atoms a.xyz", 0),
    ],
)
def test_every_command_repeats_them(cli, command, status):
    with_warnings(lambda: structure(2, noise=0.03).save("hot.npz"))
    assert "hot or not relaxed" in cli(f"{command} --result hot.npz", status).stderr


def test_smoothing_keeps_them(tmp_path):
    with_warnings(lambda: structure(2, vacuum=3.4).smoothed(2).save(tmp_path / "smooth.npz"))
    with pytest.warns(AccuracyWarning, match="no vacuum"):
        RelaxationResult.load(tmp_path / "smooth.npz")


@pytest.mark.parametrize(
    ("kind", "name"), [(RelaxationResult, "result-v4.npz"), (StackResult, "stack-result-v4.npz")]
)
def test_files_of_version_4_open(kind, name):
    with pytest.warns(AccuracyWarning) as caught:
        kind.load(FILES / name)
    assert "no vacuum" in str(caught[0].message)
