"""The numerical methods, on problems with no physics in them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from moire_relax.numerics.eigen import lowest_eigenpairs, sketched_eigenpairs
from moire_relax.numerics.indefinite import Factors
from moire_relax.numerics.newton import descend
from moire_relax.numerics.objective import Hessian, ignore
from moire_relax.numerics.phasors import unit_phasors
from moire_relax.numerics.probe import probe_curvature
from moire_relax.numerics.transform import EVEN, ODD, half_transform


def test_newton_finds_the_bottom_of_rosenbrocks_valley():
    def at(y):
        hessian = Hessian(lambda vector: rosen_hess_prod(y, vector))
        return SimpleNamespace(y=y, energy=rosen(y), gradient=rosen_der(y), hessian=lambda: hessian)

    valley = SimpleNamespace(energy_scale=1.0, at=at)
    end = descend(valley, np.array([-1.2, 1.0]), 1e-12, ignore)
    np.testing.assert_allclose(end.y, 1, atol=1e-10)


@pytest.mark.parametrize("lowest", [-1e-3, 1e-3])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_the_probe_finds_one_negative_mode_among_many(lowest, preconditioned):
    values = np.append(lowest, np.geomspace(0.01, 1, 999))
    inverse = (lambda vector: vector / np.sqrt(abs(values))) if preconditioned else None
    noise = np.random.default_rng(0).standard_normal(1000)
    found = probe_curvature(
        Hessian(lambda v: values * v, inverse), noise, -1e-6, 1e-3, ignore
    ).direction
    assert (found is not None) == (lowest < 0)
    assert found is None or found @ (values * found) < 0


def test_phasors_are_exact_to_round_off():
    phases = np.random.default_rng(0).uniform(-20, 20, 10_000)
    round_off = 2 * 20 * np.finfo(float).eps  # Reducing a phase of 20 to one turn rounds it.
    np.testing.assert_allclose(unit_phasors(phases), np.exp(1j * phases), rtol=0, atol=round_off)


def test_the_eigensolver_agrees_with_a_dense_one():
    noise = np.random.default_rng(0).standard_normal((205, 400)).view(complex)
    matrix = noise[:200] + noise[:200].conj().T
    found = lowest_eigenpairs(Hessian(lambda rows: rows @ matrix.T), noise[200:], 4, 1e-11)
    np.testing.assert_allclose(found.values[:4], np.linalg.eigvalsh(matrix)[:4], atol=1e-10)
    residuals = found.vectors @ matrix.T - found.values[:, None] * found.vectors
    assert np.linalg.norm(residuals, axis=1)[:4].max() < 1e-6


def test_a_sketch_has_each_of_the_softest_modes_once():
    values = np.append([1e-4, 3e-3, 1e-2], np.linspace(0.1, 1, 2000)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(len(values), np.float32)
    found = sketched_eigenpairs(lambda v: values * v, noise, 16, 200)
    np.testing.assert_allclose(found.values[:4], values[:4], rtol=5e-3)
    np.testing.assert_allclose(abs(found.vectors[:3, :3]), np.eye(3), atol=1e-2)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_factors_of_an_indefinite_matrix(is_complex):
    """With nothing on the diagonal, most pivots are 2 × 2 blocks."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, 300, 300))
    matrix = np.triu(real + 1j * imaginary if is_complex else real, 1)
    matrix = matrix + matrix.conj().T + np.diag(np.arange(300) % 7 == 0) * 9
    exact, factors = np.linalg.eigvalsh(matrix), Factors(matrix.copy("F"))
    assert factors.negatives == (exact < 0).sum() != 150
    np.testing.assert_allclose(matrix @ factors.solve(real[:, :3]), real[:, :3], atol=1e-10)
    values, vectors = factors.nearest_zero(20, 1e-4)
    np.testing.assert_allclose(values, exact[abs(exact).argsort()[:20]], rtol=1e-7)
    assert np.linalg.norm(factors.solve(vectors) * values - vectors, axis=0).max() < 1e-4


@pytest.mark.parametrize("parity", [ODD, EVEN])
@pytest.mark.parametrize(
    ("first", "second"), [(4, 4), (12, 18), (50, 6), (8, 54), (60, 48), (4, 240)]
)
def test_the_transform_is_the_sum_of_waves(first, second, parity):
    values = np.random.default_rng(0).standard_normal((first // 2 + 1, 2 * second)).view(complex)
    j, i, m1, m2 = np.ogrid[: second // 2 + 1, :first, : first // 2 + 1, :second]
    turns = m1 * i % first / first + m2 * j % second / second
    waves = (np.sin if parity == ODD else np.cos)(2 * np.pi * turns)
    expected = 2**0.5 * (waves * values).sum(axis=(2, 3))
    np.testing.assert_allclose(half_transform(values, parity), expected, atol=1e-12)
