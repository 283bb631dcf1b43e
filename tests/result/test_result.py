"""The fields of a result, against plain sums and finite differences."""

import pickle
import tracemalloc

import by_hand
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from strategies import POINTS, rotation

from moire_relax import InputError, MoireGeometry, RelaxationResult, load_model, relax


def derivative(function, points, step=1e-3):
    """[point, μ, ...] = ∂_μ function."""
    slopes = [(function(points + d) - function(points - d)) / (2 * step) for d in step * np.eye(2)]
    return np.stack(slopes, axis=1)


@pytest.mark.parametrize("count", [1, 50, 3000])
@pytest.mark.parametrize("name", ["carr-kaxiras", "graphene-hbn"])
def test_each_way_of_summing_the_series_gives_the_plain_sum(name, count):
    model = load_model(name)
    result = relax(model, model.geometry(0.6))
    points = np.random.default_rng(0).uniform(-3e3, 3e3, (count, 2))
    assert_allclose(result.displacement(points), by_hand.field(result, points), atol=1e-9)


def test_the_gradient_and_what_follows_from_it(strained):
    e = derivative(strained.displacement, POINTS)
    assert_allclose(strained.displacement_gradient(POINTS), e, atol=1e-9)
    assert_allclose(strained.simple_shears(POINTS), [e[:, 1, 0] / 2, e[:, 0, 1] / 2], atol=1e-9)
    total = derivative(strained.stacking, POINTS)
    twist = np.degrees(total[:, 0, 1] - total[:, 1, 0]) / 2
    assert_allclose(strained.local_twist_deg(POINTS), twist, atol=1e-7)
    values, axes = np.linalg.eigh((e + e.transpose(0, 2, 1)) / 2)
    assert_allclose(strained.max_shear(POINTS), values[:, 1] - values[:, 0], atol=1e-9)
    angles = np.degrees(np.arctan(axes[:, 1, 1] / axes[:, 0, 1]))
    assert_allclose(strained.principal_angle_deg(POINTS), angles, atol=1e-4)


def test_the_pseudomagnetic_field_is_a_curl(strained):
    def vector_potential(points):
        u = derivative(lambda x: strained.layer_displacement(x, "top"), points, 0.02)
        return np.column_stack([u[:, 0, 0] - u[:, 1, 1], -u[:, 0, 1] - u[:, 1, 0]])

    slopes = derivative(vector_potential, POINTS, 0.02)
    tesla = 6.582119569e-16 * 1e20 * 3.14 / (2 * 2.46 / 3**0.5)
    curl = tesla * (slopes[:, 0, 1] - slopes[:, 1, 0])
    assert_allclose(strained.pseudomagnetic_field(POINTS), curl, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_relaxation_untwists_the_domains_whatever_the_sign(sign):
    result = relax(CK, MoireGeometry(0.15 * sign))
    assert result.local_twist_deg(result.point("AB")) == pytest.approx(0, abs=1e-3)
    assert sign * result.local_twist_deg(result.point("AA")) > 1.5
    assert_allclose(result.corrugation([result.point("AA"), result.point("BA")]), [3.60, 3.35])


def test_smoothing_is_a_convolution(strained):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    offsets = 10 * np.stack(np.meshgrid(nodes, nodes), axis=-1)
    blurred = weights @ strained.relaxation_twist_deg(POINTS[0] + offsets) @ weights / (2 * np.pi)
    twice = strained.smoothed(6).smoothed(8)
    assert twice.relaxation_twist_deg(POINTS[0]) == pytest.approx(blurred, rel=1e-8)
    assert twice.smoothing == 10
    assert twice.energy > strained.energy


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 4)])
def test_results_keep_the_leading_shape(strained, shape):
    points = np.ones((*shape, 2))
    for method in ("local_twist_deg", "max_shear", "corrugation", "pseudomagnetic_field"):
        assert np.shape(getattr(strained, method)(points)) == shape
    assert strained.stacking(points).shape == (*shape, 2)
    assert strained.displacement_gradient(points).shape == (*shape, 2, 2)


def test_amplitudes_are_odd_and_end(strained):
    assert_allclose(strained.sine_amplitude(-2, 1), -strained.sine_amplitude(2, -1))
    assert not strained.sine_amplitude([0, 500], 0).any()
    assert not strained.modes.cosine.any()


def test_many_points_need_no_points_by_modes_matrix():
    result = relax(CK, MoireGeometry(0.3))
    points = np.random.default_rng(0).uniform(0, 1e3, (100_000, 2))
    tracemalloc.start()
    values = result.displacement(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(points) * len(result.modes.g) * 8 / 50
    assert_allclose(
        result.displacement(points @ rotation(60).T), values @ rotation(60).T, atol=1e-8
    )


def test_a_result_pickles(strained):
    copy = pickle.loads(pickle.dumps(strained))
    assert_allclose(copy.displacement(POINTS), strained.displacement(POINTS))


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda r: r.displacement(np.zeros((2, 5))), r"shape \(2, 5\); give shape \(\.\.\., 2\)"),
        (lambda r: r.max_shear([0, np.nan]), "NaN"),
        (lambda r: r.stacking("AA"), "real numbers"),
        (lambda r: r.layer_displacement([0, 0], "upper"), "top, bottom"),
        (lambda r: r.smoothed(-1), "negative"),
        (
            lambda r: RelaxationResult.from_amplitudes(
                r.model, r.geometry, r.solver, [(1, 0), (-1, 0)], [(0, 1), (0, 1)]
            ),
            "odd in G",
        ),
    ],
)
def test_bad_input(strained, use, words):
    with pytest.raises(InputError, match=words):
        use(strained)
