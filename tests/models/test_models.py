import pickle

import attrs
import by_hand
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from strategies import POINTS, heterobilayers, user_models

from moire_relax import (
    Bilayer,
    CarrKaxiras,
    InputError,
    Layer,
    MoireGeometry,
    NamKoshino,
    RelaxationModel,
    relax,
)


class ByAttributes(RelaxationModel):
    bulk_modulus = 12.82
    shear_modulus = 9.57
    shells = (0.003206,)


class ByProperties(RelaxationModel):
    bulk_modulus = property(lambda self: 12.82)
    shear_modulus = property(lambda self: 9.57)
    shells = property(lambda self: np.array([0.003206, 0, 0, 0]))


@attrs.frozen
class ByFields(RelaxationModel):
    bulk_modulus: float = 12.82
    shear_modulus: float = 9.57
    shells: tuple = (0.003206,)


@pytest.mark.parametrize("kind", [ByAttributes, ByProperties, ByFields])
def test_every_form_of_subclass_solves(kind):
    assert relax(kind(), MoireGeometry(1.05)).energy == pytest.approx(-0.00232496776611, rel=1e-9)
    assert {kind()} == {pickle.loads(pickle.dumps(kind()))}
    assert "12.82" in repr(kind())


@given(st.one_of(user_models(most_shells=8), heterobilayers()))
def test_adhesion_is_the_sum_over_shells(model):
    assert_allclose(
        model.adhesion(POINTS), by_hand.adhesion_and_force(model, POINTS)[0], atol=1e-14
    )


def test_the_papers_parameters():
    c1, c2, c3 = CarrKaxiras().shells
    assert CarrKaxiras().coupling(MoireGeometry(1.05)) == pytest.approx(0.256, abs=5e-4)
    assert 0.5 + 4.5 * c2 / c1 + 4 * c3 / c1 == pytest.approx(-0.0076, abs=5e-5)
    assert NamKoshino().adhesion([0, 0]) == pytest.approx(3 * 0.003206)


def test_unequal_layers_are_springs_in_series():
    model = Bilayer(Layer(9, 3, 2.5), Layer(18, 6, 2.4), (1e-3,))
    assert (model.shear_modulus, model.bulk_modulus) == pytest.approx((4, 12))
    assert (model.lattice_constant, model.mismatch) == pytest.approx((2.45, 0.1 / 2.45))


def test_a_result_keeps_the_numbers_it_was_solved_with():
    model = ByAttributes()
    result = relax(model, MoireGeometry(1.05))
    model.shear_modulus = 1.0
    assert result.energy == pytest.approx(-0.00232496776611, rel=1e-9)
    assert relax(model, MoireGeometry(1.05)).energy < 1.5 * result.energy


def subclass(**members):
    return type("Mine", (RelaxationModel,), members)()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (RelaxationModel, "lacks bulk_modulus"),
        (lambda: subclass(bulk_modulus=1, shear_modulus=1), "Mine lacks shells"),
        (lambda: ByFields(shear_modulus=0), "shear_modulus = 0 must be positive"),
        (lambda: ByFields(shells=1e-3), "with a comma"),
        (lambda: ByFields(shells=(np.nan,)), r"shells\[0\] = nan"),
        (lambda: Layer(-1, 1), "bulk_modulus = -1"),
        (lambda: Bilayer(Layer(1, 1), Layer(1, 1), (1,), height_aa=3), "both or none"),
        (lambda: Bilayer(Layer(1, 1), Layer(1, 1), (1,), (1,) * 101), "at most 100"),
        (lambda: subclass(adhesion=lambda self, x: 0, shells=(1,)), "overrides adhesion"),
        (lambda: relax(CarrKaxiras, MoireGeometry(1)), "with its brackets"),
        (lambda: relax(CarrKaxiras(), MoireGeometry(1, lattice_constant=2.47)), r"model\.geometry"),
    ],
)
def test_bad_models(build, words):
    with pytest.raises(InputError, match=words):
        build()
