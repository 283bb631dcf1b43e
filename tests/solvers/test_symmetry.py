"""The relations of the paper's last appendix, and the variational bound, under every solver."""

import attrs
import by_hand
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from strategies import (
    POINTS,
    function_models,
    heterobilayers,
    rotation,
    strains,
    twists,
    user_models,
)

from moire_relax import Bilayer, Heterostrain, IterativeFourier, relax
from moire_relax.result.solver_names import SOLVERS, solver_class

pytestmark = [
    pytest.mark.filterwarnings("ignore::moire_relax.AccuracyWarning"),
    pytest.mark.parametrize("solver", [solver_class(x)() for x in SOLVERS], ids=list(SOLVERS)),
]
INDICES = np.mgrid[-3:4, -3:4].reshape(2, -1).T
MIRROR = np.diag([1.0, -1.0])


def draw_problem(data, solver, *more_models):
    """A model, a twist and a strain of the most general kind that the solver treats."""
    if isinstance(solver, IterativeFourier):
        model = data.draw(st.one_of(heterobilayers(), user_models(5), *more_models))
    else:
        model = data.draw(user_models(3))
    twist, strain = data.draw(twists()), data.draw(strains())
    treated = solver.supports(model, model.geometry(twist, strain))
    return model, twist, strain if treated else Heterostrain()


def transformed(model, matrix, top, bottom):
    """Return the model of a function V(matrix U), without a look at any shells."""

    def adhesion(self, shift):
        return model.adhesion(shift @ matrix.T)

    return type("Moved", (type(model),), {"top": top, "bottom": bottom, "adhesion": adhesion})()


def inverted(model):
    """Return the model with the adhesion V(-U), in which the sine terms change their sign."""
    if not any(model.sine_shells):
        return model
    if not isinstance(model, Bilayer):
        return transformed(model, -np.eye(2), model.top, model.bottom)
    return attrs.evolve(model, sine_shells=np.negative(model.sine_shells))


def mirrored(model):
    """Return the model with the adhesion V(MIRROR U), and with the opposite mismatch."""
    if not any(model.sine_shells):
        return model
    if not isinstance(model, Bilayer):
        return transformed(model, MIRROR, model.bottom, model.top)
    sines = np.multiply(model.sine_shells, (-1, 1, -1))
    return attrs.evolve(model, top=model.bottom, bottom=model.top, sine_shells=sines)


def assert_related(first, second, on_vectors, on_points):
    """R δU₁(x) = δU₂(Q x) and R W₁(G) = W₂(R G), the same for C, and the scalar fields."""
    basis = by_hand.reciprocal(1.0)
    images = np.rint(INDICES @ basis @ on_vectors.T @ np.linalg.inv(basis))
    sines = first.sine_amplitude(*INDICES.T) @ on_vectors.T
    assert_allclose(sines, second.sine_amplitude(*images.T), atol=1e-8)
    cosines = first.cosine_amplitude(*INDICES.T) @ on_vectors.T
    assert_allclose(cosines, second.cosine_amplitude(*images.T), atol=1e-8)
    moved = POINTS @ on_points.T
    assert_allclose(
        first.displacement(POINTS) @ on_vectors.T, second.displacement(moved), atol=1e-7
    )
    assert_allclose(first.local_twist_deg(POINTS), second.local_twist_deg(moved), atol=1e-6)
    assert_allclose(first.max_shear(POINTS), second.max_shear(moved), atol=1e-8)
    assert_allclose(first.energy, second.energy, rtol=1e-9)


@pytest.mark.parametrize("angle", [60, 120, 180])
@settings(max_examples=10)
@given(data=st.data())
def test_turning_the_strain_turns_the_field(solver, angle, data):
    """Sine terms have only a threefold axis: a turn by 60° or 180° changes their sign."""
    model, twist, strain = draw_problem(data, solver, function_models())
    turned_strain = Heterostrain(strain.eps1, strain.eps2, strain.phi_deg + angle)
    turned_model = model if angle == 120 else inverted(model)
    first = solver.solve(turned_model, model.geometry(twist, turned_strain))
    second = solver.solve(model, model.geometry(twist, strain))
    assert_related(first, second, rotation(angle), rotation(angle))


@settings(max_examples=10)
@given(data=st.data())
def test_mirror(solver, data):
    """The mirror reverses the mismatch, and the sines of the first and the third shell."""
    model, twist, strain = draw_problem(data, solver, function_models())
    one = Heterostrain(strain.eps1, strain.eps2, 90 - strain.phi_deg)
    other = Heterostrain(-strain.eps2, -strain.eps1, strain.phi_deg)
    first = solver.solve(model, model.geometry(twist, one))
    image = mirrored(model)
    second = solver.solve(image, image.geometry(twist, other))
    assert_related(first, second, MIRROR, -MIRROR)


@settings(max_examples=10)
@given(data=st.data())
def test_the_energy_is_the_functionals_and_not_below_the_minimum(solver, data):
    model, twist, strain = draw_problem(data, solver)
    geometry = model.geometry(np.copysign(max(abs(twist), 1.0), twist), strain)
    result, lowest = solver.solve(model, geometry), relax(model, geometry).energy
    assert_allclose(result.energy, by_hand.energy_and_residual(result)[0], rtol=1e-9)
    assert result.energy >= lowest - 1e-12 * abs(lowest)
