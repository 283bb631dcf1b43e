"""Describing a stack: its cell, its refusals, its file and its command."""

import json
import os
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from reference_values import CK, NK

from moire_relax import Bilayer, Heterostrain, InputError, Sheet, Stack, load_model, relax_stack
from moire_relax.stacks.neighbours import turned_over

FILE = Path(__file__).parents[1] / "files" / "stack-v1.toml"
pytestmark = pytest.mark.filterwarnings("ignore:.*supermoiré")


def twisted(*twists_deg, model=CK, **options):
    return Stack([Sheet(twist) for twist in twists_deg], model, **options)


@pytest.mark.parametrize(
    ("twists_deg", "order", "max_misfit", "cells"),
    [
        ((1, 0, 1.5), "first", 0, [4, 9]),
        ((-1.42, 0, -1.88), "first", 3e-4, [3**2, 4**2]),
        ((-1.42, 0, -1.88), "first", 1e-4, [25**2, 33**2]),
        ((-1.79, 0, 1.58), "exact", 1e-4, [67, 52]),
        ((-1.8, 0, 1.8), "exact", 1e-5, [1027, 1027]),
        ((-1.8, 0, 1.8), "exact", 1e-4, [867, 868]),
        ((-1.8, 0, 1.8), "exact", 3e-4, [631, 631]),
        ((-1.8, 0, 1.8), "exact", 1e-3, [1, 1]),
    ],
)
def test_common_cells(twists_deg, order, max_misfit, cells):
    layout = twisted(*twists_deg, order=order, max_misfit=max_misfit).layout
    assert layout.moire_cells == cells
    assert layout.misfit <= max_misfit


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: twisted(1, 1, held=[0]), "no moiré"),
        (lambda: twisted(0, 0, 1), r"aligned.*maximum.*--offset 1:1/3,1/3"),
        (lambda: twisted(0, 1, 0, model=[CK, NK]), "disagree about layer 1"),
        (lambda: twisted(0, 1, 0, model=[CK]), "3 layers have 2 interface"),
        (lambda: twisted(0, 1, held=[1]), "held"),
        (lambda: twisted(-20, 20), "Layers 0 and 1"),
        (lambda: twisted(0), "2 to 1000"),
        (lambda: twisted(0, 1, supercell=[[1, 2], [2, 4]]), "no area"),
        (lambda: Stack([Sheet(rigid=True), Sheet(1, rigid=True)], CK), "Nothing in this stack"),
        (
            lambda: Stack([Sheet(), Sheet(1, layer=load_model("mos2-parallel").top)], CK),
            "mismatch beyond",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_first_order_helix_warns_that_it_is_one_domain():
    with pytest.warns(match="inside of one domain"):
        Stack.helical(CK, 1.8)


def test_the_usual_stacks_have_their_offsets():
    def sites(stack):
        return "".join("ABC"[round(3 * sheet.offset[0]) % 3] for sheet in stack.sheets)

    assert sites(Stack.double_bilayer(CK, 1)) == "ABBC"
    assert sites(Stack.double_bilayer(CK, 1, "AB-BA")) == "ABBA"
    assert sites(Stack.mono_bilayer(CK, 1)) == "ABB"
    assert sites(Stack.on_bulk(CK, 1, 6)) == "ABABAA"
    stack = Stack.alternating(CK, 1, 4)
    assert [sheet.twist_deg for sheet in stack.sheets] == [-0.5, 0.5, -0.5, 0.5]
    assert hash(pickle.loads(pickle.dumps(stack))) == hash(stack)


@pytest.mark.parametrize("count", [3, 4])
def test_every_aligned_pair_of_a_2h_crystal_is_at_the_lowest_stacking(count):
    model = load_model("mos2-antiparallel")
    lowest = model.adhesion(np.random.default_rng(0).uniform(0, 50, (50_000, 2))).min()
    result = relax_stack(Stack.on_bulk(model, 4, count + 1), 1e-4)
    assert result.rigid_energy / (count - 1) == pytest.approx(lowest, rel=1e-3)


def test_turning_over_swaps_the_spacings():
    model = attrs.evolve(load_model("graphene-hbn"), height_aa=3.5, height_ab=3.3, height_ba=3.1)
    turned, shifts = turned_over(model), np.random.default_rng(0).uniform(0, 5, (9, 2))
    assert_allclose(turned.adhesion(shifts), model.adhesion(-shifts), atol=1e-16)
    assert (turned.height_ab, turned.height_ba, turned.top.name) == (3.1, 3.3, "hBN")


def test_format_1_opens():
    sheets = [Sheet(rigid=True), Sheet(offset=(1 / 3, 1 / 3)), Sheet()]
    top = Sheet(2.5, Heterostrain(0.003, -0.0005, 20))
    assert Stack.load(FILE) == Stack([*sheets, top], [CK] * 3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("twist_deg", "twist", "line 12.*Did you mean 'twist_deg'"),
        ("2.5", '"2.5"', "line 12.*not a real number"),
        ("rigid = true", "turned_over = true", "line 6.*lowest layer has none"),
        ('"BA"', '"BX"', "line 9.*unknown"),
        ("0.3%", "0.3", "line 13.*was 0.3% meant"),
        ('model = "carr-kaxiras"', "", "model is missing"),
        ("= 1\n", "= 3\n", "newer"),
        ("phi_deg = 20", "order = 1", "line 14.*belongs above"),
    ],
)
def test_mistakes_in_a_file_are_named(tmp_path, old, new, words):
    (tmp_path / "s.toml").write_text(FILE.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        Stack.load(tmp_path / "s.toml")


@given(st.data())
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, data):
    raw, path = bytearray(FILE.read_bytes()), tmp_path_factory.mktemp("stack") / "s.toml"
    place = data.draw(st.integers(0, len(raw) - 1))
    raw[place] ^= 1 << data.draw(st.integers(0, 7))
    path.write_bytes(raw)
    try:
        stack = Stack.load(path)
    except InputError as error:
        assert "s.toml" in str(error)
    else:
        assert Bilayer.from_model(stack.interfaces[0]).shells == CK.shells
        assert sum(a != b for a, b in zip(stack.sheets, Stack.load(FILE).sheets, strict=True)) <= 2


def test_flags_kinds_and_files_agree(cli):
    def energy(line):
        return json.loads(cli(f"{line} --json").stdout)["energy"]

    by_flags = energy("stack --twists 0,0,0,2.5 --stacking ABAA --rigid 0")
    assert_allclose(energy("stack on-bulk --twist 2.5 --layers 4"), by_flags, rtol=1e-12)
    assert_allclose(energy(f"stack {FILE}"), relax_stack(Stack.load(FILE)).energy, rtol=1e-12)
    one = energy("solve --twist 3 --strain 0.3%")
    assert_allclose(energy("stack --twists 0,3 --strain 0.3%"), one, rtol=1e-11)
    assert_allclose(energy("solve --twist 3 --strain 0.3% --supercell sqrt3"), one, rtol=1e-11)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("stack", "described nowhere"),
        ("stack helical", "needs its twist"),
        ("stack helicl --twist 1", "Did you mean 'helical'"),
        ("stack mono-bilayer --twist 1 --layers 4", "does not go with mono-bilayer"),
        ("stack --twists 0,1,0 --strain 1%", "--strained 2"),
        ("stack --twists 0,1,0 --stacking AB", "2 letter"),
        ("stack --twists 0,1 --rigid 2", "--rigid"),
        (f"stack {FILE} --twist 1", "does not go with a stack file"),
        ("stack none.toml", "Cannot read"),
        ("solve --twist 1 --supercell 2", "such as 2x1"),
        ("solve --twist 1 --supercell 2x1 --solver cubic", "iterative solver"),
    ],
)
def test_bad_flags(cli, line, words):
    assert words in cli(line, status=2).stderr
    assert os.listdir() == []
