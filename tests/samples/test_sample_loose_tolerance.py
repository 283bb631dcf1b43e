"""A loose tolerance saves work, and the true error stays within it."""

import numpy as np
import pytest
import scipy.sparse

import moire_relax as mr
from moire_relax import Outline, Pins, Sample, relax_sample
from moire_relax.numerics.probe import probe_curvature
from moire_relax.samples.edge_solver import edge_solver
from moire_relax.samples.energy import SampleEnergy

CK = mr.CarrKaxiras()


def uneven_triangle(model, twist_deg, radius=None):
    """Return a disc round three sites, which lie some per cent of a period off their lattice."""
    steps = np.array([(0, 0), (1, 0), (0, 1)])
    sites = (steps - 1 / 3) @ model.geometry(twist_deg).lattice_vectors
    reach = np.linalg.norm(sites, axis=1).max()
    sites += np.random.default_rng(1).normal(0, 0.06 * reach, sites.shape)
    pins = Pins(sites, steps, radius=radius)
    return Sample(model, Outline.disc(1.3 * reach), twist_deg, offset=(1 / 3, 1 / 3), pins=pins)


SAMPLES = {
    "irregular sites": lambda: uneven_triangle(CK, 0.3),
    "polar": lambda: uneven_triangle(mr.load_model("mos2-antiparallel"), 0.9),
    "narrow pins": lambda: uneven_triangle(CK, 1.5, radius=3),
    "flake": lambda: Sample(CK, Outline.regular(6, 200), 0.6, substrate="rigid"),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_true_error_is_within_the_estimate_and_the_tolerance(name):
    """A solve on finer grids shows the true error of a loose one."""
    sample = SAMPLES[name]()
    loose = relax_sample(sample, 0.05)
    tight = relax_sample(sample, loose.error_estimate / 4)
    points = np.random.default_rng(0).uniform(*sample.outline.bounds, (5000, 2))
    misses = loose.displacement(points) - tight.displacement(points)
    error = np.sqrt(2 * np.nanmean(misses**2)) / tight.rms_displacement
    assert 0 < error < loose.error_estimate <= 0.05


def test_the_preconditioner_knows_that_adhesion_holds_the_domains():
    """The check of stability needs fewer products with the spring of the domains."""
    sample = uneven_triangle(CK, 0.2)
    field = relax_sample(sample, 0.05).field
    products = []
    for strength in (1.0, 0.0):
        # The second has the full adhesion too, but a preconditioner that was made without it.
        problem = SampleEnergy(sample, field.grid.step, strength).with_strength(1.0)
        state = problem.at(problem.carried(field, lambda _: None))
        counts = []
        noise = problem.noise(np.random.default_rng(0))
        assert probe_curvature(state.hessian(), noise, 0, 1e-3, counts.append).direction is None
        products.append(sum(counts))
    assert products[0] < 0.8 * products[1]


@pytest.mark.parametrize("kind", ["ring", "star", "indefinite"])
def test_the_edge_solver_inverts_a_block_of_any_shape(kind):
    """A ring has a banded factor, and the other two need the general ones."""
    size = 400
    rows = np.arange(1, size)
    columns = np.zeros_like(rows) if kind == "star" else (rows + 1) % size
    coupling = 0.7 if kind == "indefinite" else 0.04
    half = scipy.sparse.coo_array((np.full(size - 1, coupling), (rows, columns)), (size, size))
    block = scipy.sparse.eye_array(size) + half + half.T
    forces = np.random.default_rng(0).normal(size=size)
    assert block @ edge_solver(block)(forces) == pytest.approx(forces, abs=1e-8)
