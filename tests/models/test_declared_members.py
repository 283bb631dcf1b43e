"""RelaxationModel declares its members, and yet gives way to every form that a subclass uses."""

import dataclasses
import inspect

import attrs
import pytest

from moire_relax import InputError, RelaxationModel

NUMBERS = {"bulk_modulus": 13.0, "shear_modulus": 9.0, "shells": (0.8e-3,)}


@dataclasses.dataclass
class Fields(RelaxationModel):
    bulk_modulus: float
    shear_modulus: float
    shells: tuple


class Assigned(RelaxationModel):
    def __init__(self, **numbers):
        for name, value in numbers.items():
            setattr(self, name, value)


@attrs.frozen
class Slots:
    bulk_modulus: float
    shear_modulus: float
    shells: tuple


@attrs.frozen
class SlotsOfALaterMixin(RelaxationModel, Slots):
    pass


@pytest.mark.parametrize("model_class", [Fields, Assigned, SlotsOfALaterMixin])
def test_each_form_gives_the_required_members(model_class):
    model = model_class(**NUMBERS)
    assert {name: getattr(model, name) for name in NUMBERS} == NUMBERS


def test_a_later_mixin_may_give_class_attributes():
    class Mixed(RelaxationModel, type("Numbers", (), NUMBERS)):
        pass

    assert Mixed().shear_modulus == Mixed.shear_modulus == 9.0


def test_a_dataclass_field_gets_no_default_from_the_base_class():
    assert all(field.default is dataclasses.MISSING for field in dataclasses.fields(Fields))


def test_inspect_sees_the_required_members_and_their_units():
    assert inspect.isabstract(RelaxationModel)
    assert RelaxationModel.__abstractmethods__ == set(NUMBERS)
    for name in NUMBERS:
        assert "eV/Å²" in inspect.getdoc(getattr(RelaxationModel, name))


@pytest.mark.parametrize("model_class", [RelaxationModel, Assigned])
def test_a_missing_member_is_named(model_class):
    with pytest.raises(InputError, match=f"{model_class.__name__} lacks bulk_modulus"):
        model_class()
