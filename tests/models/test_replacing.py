"""A changed copy of a model has the new numbers, and keeps everything else."""

import attrs
import numpy as np
import pytest

from moire_relax import (
    AccuracyWarning,
    Bilayer,
    CarrKaxiras,
    InputError,
    Layer,
    load_model,
    relax,
    save_model,
)
from moire_relax.models.bilayer import is_graphene
from moire_relax.models.model_file import model_names
from moire_relax.models.replacing import NUMBERS, replaced

CK = CarrKaxiras()
ON_HBN = load_model("graphene-hbn")


@pytest.mark.parametrize("name", model_names())
def test_the_scale_multiplies_all_of_the_adhesion_and_nothing_else(name):
    model = Bilayer.from_model(load_model(name))
    copy = replaced(model, {"adhesion_scale": 1.5})
    shifts = np.random.default_rng(0).normal(size=(9, 2))
    assert copy.adhesion(shifts) == pytest.approx(1.5 * model.adhesion(shifts), rel=1e-12)
    assert copy.name == f"{model.name} with adhesion_scale=1.5"
    undone = attrs.evolve(copy, shells=model.shells, sine_shells=model.sine_shells, name=model.name)
    assert undone == model


def test_twice_the_adhesion_relaxes_as_half_the_moduli_do():
    stickier = replaced(CK, {"adhesion_scale": 2})
    halves = {"bulk_modulus": CK.bulk_modulus / 2, "shear_modulus": CK.shear_modulus / 2}
    first = relax(stickier, CK.geometry(3))
    second = relax(replaced(CK, halves), CK.geometry(3))
    assert first.energy == pytest.approx(2 * second.energy, rel=1e-8)


@pytest.mark.parametrize("name", [name for name in NUMBERS if name != "adhesion_scale"])
def test_each_number_arrives_and_leaves_graphene_graphene(name):
    value = {"Å": 2.55, "": 0.01, "eV/Å⁴": 0.1}.get(NUMBERS[name], 8.0)
    copy = replaced(CK, {name: value})
    side, _, number = name.partition("_")
    if side in ("top", "bottom"):
        other = "top" if side == "bottom" else "bottom"
        assert getattr(getattr(copy, side), number) == value
        assert getattr(getattr(copy, other), number) == getattr(CK, number)
    elif name == "bending_stiffness":
        assert copy.top.bending_stiffness == copy.bottom.bending_stiffness == value
    else:
        assert getattr(copy, name) == pytest.approx(value, rel=1e-12)
    assert is_graphene(copy, "top")
    assert is_graphene(copy, "bottom")


def test_a_new_layer_is_taken_as_it_is_given():
    layer = Layer(11.0, 8.0, 2.5)
    copy = replaced(CK, {"bottom": layer})
    assert copy.bottom == layer
    assert is_graphene(copy, "top")
    assert not is_graphene(copy, "bottom")
    assert copy.name == "CarrKaxiras with bottom=Layer(K=11, G=8, a=2.5)"


def test_a_mismatch_keeps_the_mean_lattice_constant():
    copy = replaced(ON_HBN, {"mismatch": -0.01})
    assert copy.lattice_constant == pytest.approx(ON_HBN.lattice_constant, rel=1e-14)
    both = replaced(ON_HBN, {"mismatch": 0.02, "lattice_constant": 2.5})
    assert both.top.lattice_constant == pytest.approx(2.525)
    assert both.bottom.lattice_constant == pytest.approx(2.475)


def test_layers_that_differ_only_in_their_atoms_take_one_modulus():
    model = load_model("mos2-antiparallel")
    copy = replaced(model, {"shear_modulus": 3.0, "height_ab": 6.4})
    assert copy.top == attrs.evolve(model.top, shear_modulus=3.0)
    assert copy.bottom == attrs.evolve(model.bottom, shear_modulus=3.0)
    assert copy.height_ba == model.height_ba
    assert replaced(CK, {"height_ab": 3.3}).height_ba == 3.3


def test_the_name_lists_each_change_and_is_saved(tmp_path):
    once = replaced(CK, {"shear_modulus": np.float64(8), "shells": [1e-3]})
    twice = replaced(once, {"adhesion_scale": 2})
    assert (
        twice.name == "CarrKaxiras with shear_modulus=8 and shells=(0.001), then adhesion_scale=2"
    )
    save_model(twice, tmp_path / "copy.toml")
    assert load_model(tmp_path / "copy.toml") == twice
    assert replaced(CK, {"adhesion_scale": 2, "name": "sticky"}).name == "sticky"


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"shear_modulus": 8}, "ambiguous.*top_shear_modulus.*top= or bottom="),
        ({"lattice_constant": 2.5}, "ambiguous"),
        ({"sheer_modulus": 8}, "Did you mean 'shear_modulus'"),
        ({"top_shear_modulus": -8}, "top_shear_modulus = -8 must be positive"),
        ({"adhesion_scale": -1}, "0 or more"),
        ({"adhesion_scale": "2"}, "not a real number"),
        ({"top_lattice_constant": 1e300}, "check its exponent"),
        ({"top": 3}, "Layer"),
        ({"shells": 1e-3}, "not a sequence"),
        ({"height_aa": 3.6}, "give both"),
        ({"mismatch": 0.01, "top_lattice_constant": 2.5}, "give one of them"),
    ],
)
def test_refusals(changes, said):
    with pytest.raises(InputError, match=said):
        replaced(ON_HBN, changes)


def test_an_implausible_number_gets_one_warning():
    with pytest.warns(AccuracyWarning, match="shear_modulus is 150 eV/Å²") as caught:
        in_si_units = replaced(CK, {"shear_modulus": 150})
        replaced(in_si_units, {"height_aa": 3.7})
    assert len(caught) == 1
    assert caught[0].filename == __file__
