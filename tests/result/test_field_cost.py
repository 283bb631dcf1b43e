"""Maps and fields of a fine spectrum: as accurate as stated, in memory like the spectrum's own."""

import tracemalloc

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference_values import CK

from moire_relax import Heterostrain, IterativeFourier, RelaxationResult, plot_map
from moire_relax.result import summary


def waves(reach, decay, strain=0.0):
    """Amplitudes of one sign, so that the errors of all modes add up near the origin."""
    n1, n2 = np.mgrid[-reach[0] : reach[0] + 1, 1 : reach[1] + 1].reshape(2, -1)
    size = np.exp(-decay * np.hypot(n1 / reach[0], n2 / reach[1]))[:, None]
    size /= size.sum()
    geometry = CK.geometry(0.05, Heterostrain.uniaxial(strain))
    indices = np.column_stack([n1, n2])
    return RelaxationResult.from_amplitudes(
        CK, geometry, IterativeFourier(), indices, size * [0.1, 0.2], size * [0.3, 0.1]
    )


def summed(result, points):
    _, g, sine, cosine = result.modes
    return np.array([np.sin(g @ x) @ sine + np.cos(g @ x) @ cosine for x in points])


def allocated(task):
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.fixture(scope="module")
def fine():
    return waves((300, 300), 12)


@pytest.mark.parametrize(("reach", "decay"), [((300, 300), 12), ((200, 200), 0), ((30000, 1), 5)])
def test_scattered_points_keep_the_stated_error(reach, decay):
    result = waves(reach, decay)
    points = np.random.default_rng(0).normal(size=(3000, 2)) * np.resize([1, 30, 3000], (3000, 1))
    expected = summed(result, points[:21])
    size = np.hypot(result.modes.sine, result.modes.cosine).sum()
    assert abs(result.displacement(points)[:21] - expected).max() < 1e-10 * size
    assert abs(result.displacement(points[:21]) - expected).max() < 1e-12 * size
    assert abs(summary.rough(result).displacement(points)[:21] - expected).max() < 1e-4 * size


@pytest.mark.parametrize("direction", [(1, 0), (0, 1)])
def test_a_single_finest_wave_keeps_the_stated_error(direction):
    indices, sine = np.outer(np.arange(1, 201), direction), np.zeros((200, 2))
    sine[-1] = 0.1
    result = RelaxationResult.from_amplitudes(CK, CK.geometry(1), IterativeFourier(), indices, sine)
    points = np.random.default_rng(0).uniform(-200, 200, (2**17 + 1, 2))
    expected = 0.2 * np.sin(points @ result.field.g[-1])
    assert abs(result.displacement(points).T - expected).max() < 1e-10 * 0.2


@pytest.mark.parametrize("side", [1, 4, 7])
def test_a_coarse_map_of_a_fine_field_is_exact(side):
    result = waves((30, 20), 2, strain=0.01)
    maps = summary.maps_on_grid(result, side, 0)
    np.testing.assert_allclose(maps["displacement"], summed(result, maps["point"]), atol=1e-12)


@pytest.mark.parametrize(
    "task",
    [
        lambda r: summary.maps_on_grid(r, 100, 0),
        lambda r: summary.maps_on_grid(r, 100, 50),
        lambda r: r.displacement_gradient(np.ones((10**4, 2)).cumsum(0)),
        lambda r: r.stacking_areas(),
        lambda r: plot_map(r, "max_shear", Figure().subplots(), overlay=False),
    ],
)
def test_memory_follows_the_spectrum(fine, task):
    # A solve holds about 700 bytes for each mode.
    assert allocated(lambda: task(fine)) < 700 * len(fine.field.g)
