"""Subclasses with their own layers, their own __init__, or a misspelt member."""

import dataclasses
import pickle

import attrs
import pytest

import moire_relax as mr
from moire_relax import AccuracyWarning, Bilayer, CarrKaxiras, InputError, Layer, RelaxationModel

MOTE2 = mr.load_model("mote2-parallel")
PAIR = mr.load_model("graphene-hbn")
NUMBERS = {"bulk_modulus": 13.0, "shear_modulus": 9.0, "shells": (0.8e-3,)}


def subclass(base=RelaxationModel, **members):
    return type("Mine", (base,), members)()


def like(preset, base=RelaxationModel, **members):
    names = ("top", "bottom", "shells", "sine_shells", "height_aa", "height_ab", "height_ba")
    given = {name: getattr(preset, name) for name in (*names, "spacing_stiffness")}
    return subclass(base, **given | members)


@pytest.mark.parametrize("base", [RelaxationModel, CarrKaxiras])
@pytest.mark.parametrize("preset", [MOTE2, PAIR], ids=["MoTe2", "graphene on hBN"])
def test_layers_make_the_preset(preset, base):
    model = like(preset, base)
    for name in ("bulk_modulus", "shear_modulus", "lattice_constant", "mismatch"):
        assert getattr(model, name) == getattr(preset, name)
    bilayer = Bilayer.from_model(model)
    assert (bilayer.top, bilayer.bottom) == (preset.top, preset.bottom)
    energies = [mr.relax(x, x.geometry(3)).energy for x in (model, preset)]
    assert energies[0] == energies[1]


def test_layers_bring_their_atoms_to_a_function():
    model = subclass(top=MOTE2.top, bottom=MOTE2.bottom, adhesion=lambda _, u: MOTE2.adhesion(u))
    atoms = mr.relaxed_atoms(model, indices=(3, 4), spacing=7.0)
    assert set(atoms.get_chemical_symbols()) == {"Mo", "Te"}


@pytest.mark.parametrize("decorate", [attrs.frozen, dataclasses.dataclass])
def test_layers_may_be_fields(decorate):
    @decorate
    class Fields(RelaxationModel):
        top: Layer
        bottom: Layer
        shells = (1e-3,)

    assert Fields(PAIR.top, PAIR.bottom).mismatch == PAIR.mismatch


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: like(MOTE2, shear_modulus=8.0), "shear_modulus = 8.0, but its top and bottom"),
        (lambda: subclass(type(like(MOTE2)), mismatch=0.01), "mismatch = 0.01, but"),
        (lambda: like(MOTE2, bending_stiffness=3.21), "bending_stiffness = 3.21, but"),
        (lambda: like(MOTE2, bottom=None), "only one of top and bottom"),
        (lambda: like(MOTE2, bottom="MoTe2"), "Mine.bottom"),
        (lambda: like(MOTE2, top=property(lambda x: Layer(x.bulk_modulus, 9))), "reads one of"),
        (lambda: subclass(bulk_modulus=13, sheer_modulus=9), "lacks.*Did you mean shear_modulus"),
    ],
)
def test_contradictions_are_refused_by_name(build, words):
    with pytest.raises(InputError, match=words):
        build()


@pytest.mark.parametrize(
    ("slip", "value", "meant"),
    [
        ("sine_shell", (1e-4,), "sine_shells"),
        ("lattice_parameter", 3.2, "lattice_constant"),
        ("latticeConstant", 3.2, "lattice_constant"),
        ("mismacth", 0.01, "mismatch"),
        ("height_AA", 3.6, "height_aa"),
        ("sheer_modulus", 8.0, "shear_modulus"),
        ("adhesoin", lambda self, shift: 0, "adhesion"),
        ("Top", MOTE2.top, "top"),
    ],
)
def test_a_slip_gets_a_warning(slip, value, meant):
    with pytest.warns(AccuracyWarning, match=f"Mine.{slip} is no member.*Did you mean {meant}"):
        subclass(CarrKaxiras, **{slip: value})
    with pytest.warns(AccuracyWarning, match=f"Mine.{slip} is no member"):
        subclass(CarrKaxiras, __init__=lambda self: setattr(self, slip, value))


@pytest.mark.filterwarnings("error")
def test_a_users_own_attributes_get_no_warning():
    own = ("name", "cells", "height", "tol", "stop", "top", "young_modulus", "shell", "_mismach")
    subclass(**NUMBERS, **dict.fromkeys(own, 1.0))
    subclass(CarrKaxiras, shell=2, describe=lambda self: f"shell {self.shell}")


@pytest.mark.parametrize("name", ["geometry", "coupling"])
def test_an_overridden_method_that_solvers_do_not_follow_is_named(name):
    with pytest.warns(AccuracyWarning, match=f"overrides {name}"):
        subclass(CarrKaxiras, **{name: lambda self, argument: None})


class Softer(CarrKaxiras):
    def __init__(self, shear_modulus):
        super().__init__()
        self.shear_modulus = shear_modulus


def test_a_built_in_models_subclass_may_have_its_own_init():
    model = Softer(8.0)
    assert Bilayer.from_model(model).shear_modulus == 8.0
    assert pickle.loads(pickle.dumps(model)) == model != Softer(7.0)
    assert "shear_modulus=8.0" in repr(model)


def test_a_built_in_model_stays_as_it_is_and_points_to_replace():
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        CarrKaxiras().shear_modulus = 8.0
    with pytest.raises(TypeError, match=r"CarrKaxiras\(\).replace\(shear_modulus=8\)"):
        CarrKaxiras(shear_modulus=8)
    assert CarrKaxiras().replace(shear_modulus=8).shear_modulus == 8
    assert repr(CarrKaxiras()) == "CarrKaxiras()"
