"""The search for the lowest supercell, against dense calculations on independent minima."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from reference_values import CK

from moire_relax import (
    ConvergenceError,
    Heterostrain,
    InputError,
    Stack,
    StackResult,
    UnsupportedProblemError,
    relax_stack,
)
from moire_relax.stacks.stack import on_cell
from moire_relax.stacks.supercell import supercells

STRAIN = Heterostrain.uniaxial(0.01)
UNSTABLE = Stack.from_bilayer(CK, CK.geometry(0.5, STRAIN))
ENERGIES = {1: -5.17022e-4, 2: -5.31708e-4, 3: -5.34461e-4, 6: -5.34638e-4}


def row(cells):
    return (cells, 0), (0, 1)


@pytest.fixture(scope="module")
def lowest():
    return relax_stack(UNSTABLE, max_cells=3)


def test_the_distinct_supercells():
    cells = supercells(6)
    assert len(cells) + 1 == 33
    assert cells[(1, 0), (0, 2)] == {(0, 0.5)}
    for matrix, held in cells.items():
        assert not any((np.array(q) @ matrix % 1).any() for q in held)


def test_the_lowest_is_not_the_first_that_is_lower(lowest):
    tried = dict(lowest.tried)
    for cells in (1, 2, 3):
        assert tried[row(cells)] == pytest.approx(ENERGIES[cells], abs=1e-9)
    assert ((1, 0), (0, 2)) not in tried  # it holds no unstable q
    assert lowest.stack.supercell == row(3)
    assert tried[row(3)] == pytest.approx(lowest.energy, rel=1e-13, abs=0)
    assert lowest.error_estimate < 1e-8
    assert lowest.gain == pytest.approx(ENERGIES[2] - ENERGIES[3], abs=2e-9)
    assert (lowest.verdict.stable, lowest.verdict.supercell) == (False, row(6))


@pytest.mark.slow
def test_a_search_multiplies_the_supercell_that_is_there(lowest):
    result = relax_stack(lowest.stack, max_cells=2)
    assert result.stack.supercell == row(6)
    assert result.energy == pytest.approx(ENERGIES[6], abs=1e-9)


def test_a_given_cell_is_kept():
    stack = on_cell(UNSTABLE, 1.001 * UNSTABLE.layout.lattice_vectors)
    result = relax_stack(stack, 1e-5, max_cells=2)
    assert result.lattice_vectors == pytest.approx([[2], [1]] * stack.layout.lattice_vectors)


def test_a_stable_stack_stays_on_its_cell():
    stack = Stack.alternating(CK, 3)
    result = relax_stack(stack, max_cells=4)
    energy = pytest.approx(relax_stack(stack).energy, rel=1e-13, abs=0)
    assert result.tried == ((row(1), energy),)
    assert result.verdict.stable and result.gain is None


def test_the_search_is_saved(lowest, tmp_path):
    lowest.save(tmp_path / "r.npz")
    for copy in (StackResult.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(lowest))):
        assert (copy.tried, copy.verdict, copy.gain) == (lowest.tried, lowest.verdict, lowest.gain)


def test_both_formats_open():
    folder = Path(__file__).parents[1] / "files"
    old, new = (StackResult.load(folder / f"stack-result-v{n}.npz") for n in (1, 2))
    assert (old.tried, old.verdict) == ((), None)
    assert new.tried == ((row(1), pytest.approx(relax_stack(new.stack).energy, rel=1e-6)),)
    assert new.verdict.stable


def test_limits():
    for bad in (0, 2.5, 25):
        with pytest.raises(InputError, match="max_cells"):
            relax_stack(UNSTABLE, max_cells=bad)
    with pytest.raises(UnsupportedProblemError, match="lower max_cells"):
        relax_stack(UNSTABLE, 1e-4, max_cells=3, max_grid_points=2000)
    with pytest.raises(ConvergenceError, match="out of time"):
        relax_stack(UNSTABLE, max_cells=3, max_seconds=1e-9)
