"""The atoms of bent layers, and reading them back."""

import json

import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax.atoms.build import built
from moire_relax.atoms.problems import of_stack


def with_result(stack):
    return built(of_stack(stack, tolerance=1e-5))


@pytest.fixture(scope="module")
def rippled():
    model = mr.load_model("mos2-wse2-parallel")
    return with_result(mr.Stack.alternating(model, 0, 2, bending=mr.Bending()))


def test_the_stacking_is_read_along_the_normal(rippled):
    atoms, result = rippled
    with pytest.warns(mr.AccuracyWarning, match="These layers are bent"):
        read = mr.result_from_atoms(atoms)
    assert read.zeta[0] == pytest.approx(result.interface(0).zeta[0], rel=0.01)
    assert read.zeta[0] == pytest.approx(0.511, abs=0.03)


def test_chalcogens_lie_along_the_normal(rippled):
    atoms, result = rippled
    starts, lengths = neighbor_list("id", atoms, {("Mo", "S"): 3})
    assert np.ptp(lengths) < 0.05  # placed vertically, they would differ by 0.5 Å
    assert np.bincount(starts).max() == 6
    top = atoms.positions[atoms.symbols == "Mo", 2]
    assert top.std() == pytest.approx(result.ripple, rel=0.15)
    shrunk = result.layout.area * np.linalg.det(np.eye(2) + result.cell_strain)
    assert atoms.cell.area(2) == pytest.approx(shrunk, rel=1e-12)
    assert 9 < atoms.positions[:, 2].min() < 11


def test_a_bent_stack_is_read_with_its_heights():
    atoms, result = with_result(mr.Stack.alternating(CK, 2.45, bending=mr.Bending()))
    with pytest.warns(mr.AccuracyWarning, match="These layers are bent"):
        read = mr.result_from_atoms(atoms, CK)
    assert read.ripple == pytest.approx(result.ripple, rel=1e-3) != 0
    assert_allclose(read.mean_spacings, result.mean_spacings, atol=0.01)
    sizes = [[x.interface(i).field.rms for i in (0, 1)] for x in (read, result)]
    assert_allclose(*sizes, rtol=0.01)


def test_the_command_takes_indices(cli):
    record = json.loads(
        cli("atoms a.data --indices 15 16 --bending --tolerance 1e-4 --json").stdout
    )
    assert (record["atoms"], record["ripple"] > 0.3) == (2884, True)
    assert "--spacing" in cli("atoms a.xyz --twist 5 --bending --spacing 3.4", status=2).stderr
