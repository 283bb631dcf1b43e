"""The gradient and the Hessian against finite differences."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from strategies import heterobilayers, strains, twists, user_models

from moire_relax import Bilayer
from moire_relax.functional.energy import Functional
from moire_relax.functional.grid import Cell, Grid
from moire_relax.functional.packing import BOTH
from moire_relax.numerics.arrays import dot, norm
from moire_relax.numerics.transform import ODD

problems = st.one_of(
    st.tuples(user_models(), st.sampled_from([(ODD,), BOTH])),
    st.tuples(heterobilayers(), st.just(BOTH)),
)


@given(problems, twists(), strains())
def test_derivatives(problem, twist, strain):
    model, parities = problem
    grid = Grid(Cell(model.geometry(twist, strain)), (12, 16))
    functional = Functional(Bilayer.from_model(model), grid, parities)
    noise = np.random.default_rng(0).standard_normal((2, len(parities), 7, 32)).view(complex)
    y, direction = 1e-3 * noise * grid.kept
    step = 1e-5
    here, ahead, behind = (functional.at(y + k * step * direction) for k in (0, 1, -1))
    slope = (ahead.energy - behind.energy) / (2 * step)
    assert slope == pytest.approx(dot(here.gradient, direction), abs=1e-8 * norm(y) ** 2)
    change = (ahead.gradient - behind.gradient) / (2 * step)
    np.testing.assert_allclose(here.hessian().product(direction), change, atol=1e-10)
