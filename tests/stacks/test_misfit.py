"""A common cell keeps its limit, and says what it changed."""

import json
import pickle
import re
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    AccuracyWarning,
    Heterostrain,
    InputError,
    Sheet,
    Stack,
    StackResult,
    relax_stack,
)
from moire_relax.errors import collecting_warnings

FILES = Path(__file__).parents[1] / "files"
STRAINED = [Sheet(0), Sheet(1.5), Sheet(0, Heterostrain.uniaxial(0.003))]
ROW = r"\n +([\d.e-]+) +(\d+) : (\d+) +[\d,]+ nm *(.*)"


def quietly(*arguments, **settings):
    with collecting_warnings() as messages:
        return Stack(*arguments, **settings), " ".join(messages)


def first_order(sheets):
    turn = np.array([[0, -1], [1, 0]])
    return np.diff([x.strain.matrix + np.radians(x.twist_deg) * turn for x in sheets], axis=0)


@given(st.floats(1.2, 2.5), st.floats(0, 0.006), st.floats(0, 180), st.floats(3e-4, 3e-3))
def test_the_misfit_never_exceeds_its_limit(twist, strain, phi, limit):
    sheets = [Sheet(0), Sheet(1.5), Sheet(1.5 - twist, Heterostrain.uniaxial(strain, phi))]
    layout = quietly(sheets, CK, max_misfit=limit)[0].layout
    change = np.linalg.norm(layout.matrices - first_order(sheets), 2, axis=(1, 2)).max()
    assert layout.misfit == pytest.approx(change, abs=2e-12)
    assert layout.misfit <= limit


def test_a_strain_is_not_erased_within_half_its_size():
    stack, warnings = quietly(STRAINED, CK, max_misfit=1.6e-3)
    assert stack.layout.misfit <= 1.6e-3
    assert stack.layout.sheets[2].strain.eps1 > 0.003 - 1.6e-3
    assert "changes the strain between layers 1 and 2 by 44%" in warnings


@pytest.mark.parametrize("order", ["first", "exact"])
def test_the_solved_sheets_fit_the_cell_without_a_misfit(order):
    aligned = Sheet(-1, offset=(1 / 3, 1 / 3))
    sheets = [Sheet(-1), aligned, Sheet(0.7), Sheet(-0.6, Heterostrain(0.002, -0.001, 25))]
    sheets.append(attrs.evolve(sheets[-1], offset=(1 / 3, 1 / 3)))
    layout = quietly(sheets, CK, order=order, max_misfit=2e-3)[0].layout
    again = quietly(layout.sheets, CK, order=order)[0].layout
    assert layout.misfit > 1e-4 and again.misfit == 0
    assert_allclose(again.matrices, layout.matrices, atol=1e-13)
    assert layout.sheets[:3] == tuple(sheets[:3])


@pytest.mark.parametrize(
    ("sheets", "order"),
    [
        ([Sheet(1.423), Sheet(), Sheet(1.88, Heterostrain(0.002, 0, 10))], "first"),
        ([Sheet(1.423), Sheet(), Sheet(1.88)], "first"),
        pytest.param(STRAINED, "first", marks=pytest.mark.slow),
        ([Sheet(-1.8), Sheet(), Sheet(1.8)], "exact"),
    ],
)
def test_each_offer_gives_its_cell_and_warns_as_the_table_says(sheets, order):
    with pytest.raises(InputError, match="incommensurate") as caught:
        Stack(sheets, CK, order=order)
    offers = re.findall(ROW, str(caught.value))
    assert len(offers) > 2
    for misfit, *cells, note in offers:
        stack, warnings = quietly(sheets, CK, order=order, max_misfit=float(misfit))
        assert stack.layout.moire_cells == list(map(int, cells))
        assert stack.layout.misfit <= float(misfit)
        assert bool(note) == ("To fit a common cell" in warnings)
        assert ("one domain" in note) == ("one domain of their" in warnings)


def test_one_domain_is_not_passed_off_as_the_supermoire():
    period = 0.1 * CK.lattice_constant / np.radians(1.8) ** 2
    with pytest.warns(AccuracyWarning, match=f"inside of one domain.* {period:.0f} nm"):
        Stack.helical(CK, 1.8, order="exact", max_misfit=9.9e-4)
    assert not quietly([Sheet(-1.8), Sheet(), Sheet(1.8)], CK, order="exact", max_misfit=1e-5)[1]


def test_the_command_prints_each_layer_as_it_was_solved(cli):
    line = "stack --twists 0,1.5,0 --strain 0.3% --strained 2 --max-misfit 3.1e-3"
    line += " --tolerance 1e-4 --no-stability"
    solved, asked = re.search(r"\n2 (.*)\n  asked for(.*)", cli(line).stdout).groups()
    assert "ε1" not in solved and "ε1 = 0.3%" in asked
    record = json.loads(cli(f"{line} --json").stdout)
    assert record["sheets"][2]["strain"]["eps1"] == 0
    assert "by 100%" in record["warnings"][0]


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_a_result_of_0_2_keeps_the_cell_that_broke_its_limit(suffix, tmp_path):
    path = FILES / f"stack-result-past-misfit.{suffix}"
    with pytest.warns(AccuracyWarning) as caught:
        result = StackResult.load(path) if suffix == "npz" else pickle.loads(path.read_bytes())
    assert any("misfit of 0.003, beyond its max_misfit = 0.0016" in str(x.message) for x in caught)
    unstrained = relax_stack(Stack([Sheet(0), Sheet(4), Sheet(0)], CK))
    result.save(tmp_path / "again.npz")
    with pytest.warns(AccuracyWarning) as caught:
        saved_again = StackResult.load(tmp_path / "again.npz")
    assert any("by 100%" in str(x.message) for x in caught)
    for each in (result, saved_again, pickle.loads(pickle.dumps(result))):
        assert each.misfit == pytest.approx(0.003)
        assert each.energy == pytest.approx(unstrained.energy, rel=1e-9, abs=0)
        assert not each.sheets[2].strain.matrix.any()
