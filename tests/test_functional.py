"""The gradient and the Hessian against finite differences, and the transform against sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import heterobilayers, strains, twists, user_models

from moire_relax import Bilayer
from moire_relax.functional.diagnostics import random_direction
from moire_relax.functional.energy import Functional
from moire_relax.functional.grid import Cell, Grid
from moire_relax.functional.packing import BOTH
from moire_relax.numerics.arrays import dot, norm
from moire_relax.numerics.transform import ODD, half_transform

problems = st.one_of(
    st.tuples(user_models(), st.sampled_from([(ODD,), BOTH])),
    st.tuples(heterobilayers(), st.just(BOTH)),
)


@given(problems, twists(), strains())
def test_derivatives(problem, twist, strain):
    model, parities = problem
    grid = Grid(Cell(model.geometry(twist, strain)), (12, 16))
    functional = Functional(Bilayer.from_model(model), grid, parities)
    y, direction = 1e-3 * random_direction(grid, 2 * len(parities)).reshape(2, -1, 7, 16)
    step = 1e-5
    here, ahead, behind = (functional.at(y + k * step * direction) for k in (0, 1, -1))
    slope = (ahead.energy - behind.energy) / (2 * step)
    assert slope == pytest.approx(dot(here.gradient, direction), abs=1e-8 * norm(y) ** 2)
    change = (ahead.gradient - behind.gradient) / (2 * step)
    np.testing.assert_allclose(here.hessian().product(direction), change, atol=1e-10)


@pytest.mark.parametrize("parity", BOTH)
@pytest.mark.parametrize(("first", "second"), [(4, 4), (12, 18), (50, 6), (8, 54)])
def test_the_transform_is_the_sum_of_waves(first, second, parity):
    values = np.random.default_rng(0).standard_normal((first // 2 + 1, 2 * second)).view(complex)
    j, i, m1, m2 = np.ogrid[: second // 2 + 1, :first, : first // 2 + 1, :second]
    waves = (np.sin if parity == ODD else np.cos)(2 * np.pi * (m1 * i / first + m2 * j / second))
    expected = 2**0.5 * (waves * values).sum(axis=(2, 3))
    np.testing.assert_allclose(half_transform(values, parity), expected, atol=1e-12)
