import pickle

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from strategies import rotation, rounded, strains, twists

from moire_relax import AccuracyWarning, Heterostrain, InputError, MoireGeometry, load_model


def sides(geometry):
    first, second = geometry.lattice_vectors
    return np.linalg.norm([first, second, first - second], axis=1)


@given(twists(), strains(), rounded(-0.003, 0.003))
def test_moire_vectors_are_dual_and_round_trip(twist, strain, mismatch):
    geometry = MoireGeometry(twist, strain, 3.1, mismatch)
    duality = geometry.reciprocal_vectors @ geometry.lattice_vectors.T
    assert_allclose(duality, 2 * np.pi * np.eye(2), atol=1e-12)
    again = MoireGeometry.from_moire_vectors(*geometry.lattice_vectors, 3.1, mismatch)
    assert again.twist_deg == pytest.approx(twist, rel=1e-12)
    assert_allclose(again.strain.matrix, strain.matrix, atol=1e-14)


@given(rounded(0.6, 5), rounded(0, 0.006), rounded(-90, 90), rounded(0, 0.4))
def test_moire_lengths_round_trip(twist, eps, phi, ratio):
    geometry = MoireGeometry(twist, Heterostrain.uniaxial(eps, phi, ratio))
    again = MoireGeometry.from_moire_lengths(*sides(geometry), ratio, strain_dominated=False)
    assert_allclose(again.matrix, geometry.matrix, atol=1e-12)


def test_a_thin_triangle_has_two_answers():
    geometry = MoireGeometry(0.1, Heterostrain.uniaxial(0.01, 20))
    with pytest.warns(AccuracyWarning, match="strain_dominated"):
        first = MoireGeometry.from_moire_lengths(*sides(geometry))
    second = MoireGeometry.from_moire_lengths(*sides(geometry), strain_dominated=True)
    assert_allclose(sides(first), sides(geometry))
    assert_allclose(second.matrix, geometry.matrix, atol=1e-12)


@pytest.mark.parametrize("digits", [12, 1, 0])
def test_compression_is_another_answer_with_a_mismatch(digits):
    hbn = load_model("graphene-hbn")
    geometry = hbn.geometry(0, Heterostrain.uniaxial(-0.003))
    lengths = sides(geometry).round(digits)
    crystal = {"lattice_constant": geometry.lattice_constant, "mismatch": geometry.mismatch}
    with pytest.warns(AccuracyWarning, match=r"strain of -0.\d+%.*compressed=True"):
        stretched = MoireGeometry.from_moire_lengths(*lengths, **crystal)
    assert stretched == MoireGeometry.from_moire_lengths(*lengths, **crystal, compressed=False)
    assert_allclose(sides(stretched), lengths)
    if digits == 12:
        assert round(stretched.twist_deg, 3) == 0.539
        again = MoireGeometry.from_moire_lengths(*lengths, **crystal, compressed=True)
        assert again.twist_deg == 0
        assert_allclose(again.matrix, geometry.matrix, atol=1e-12)


@given(rounded(0.6, 4), rounded(-0.004, -1e-4), rounded(-90, 90), rounded(-0.02, 0.02))
def test_compressed_lengths_round_trip(twist, eps, phi, mismatch):
    geometry = MoireGeometry(twist, Heterostrain.uniaxial(eps, phi), mismatch=mismatch)
    again = MoireGeometry.from_moire_lengths(
        *sides(geometry), mismatch=mismatch, compressed=True, strain_dominated=False
    )
    assert_allclose(again.matrix, geometry.matrix, atol=1e-12)


def test_lengths_a_little_too_long_for_the_mismatch_are_untwisted():
    with pytest.warns(AccuracyWarning, match="no exact answer.*0.99% in the lengths"):
        geometry = MoireGeometry.from_moire_lengths(*[1.01 * 123] * 3, mismatch=0.02)
    assert geometry == MoireGeometry(0, mismatch=0.02)
    with pytest.raises(InputError, match="fit no twist"):
        MoireGeometry.from_moire_lengths(*[1.05 * 123] * 3, mismatch=0.02)


@pytest.mark.parametrize("geometry", [MoireGeometry(1.05), MoireGeometry(0.4, Heterostrain(0.003))])
def test_nanometres_are_warned_of(geometry):
    with pytest.warns(AccuracyWarning, match="in nm"):
        MoireGeometry.from_moire_lengths(*sides(geometry) / 10, strain_dominated=False)
    with pytest.warns(AccuracyWarning, match="in nm"):
        MoireGeometry.from_moire_vectors(*geometry.lattice_vectors / 10)


@given(strains())
def test_the_first_principal_axis_lies_at_minus_phi(strain):
    axis = rotation(-strain.phi_deg)[:, 0]
    assert_allclose(strain.matrix @ axis, strain.eps1 * axis, atol=1e-16)
    assert_allclose(Heterostrain.from_matrix(strain.matrix).matrix, strain.matrix, atol=1e-16)


def test_a_pure_twist():
    geometry = MoireGeometry(1.05)
    assert_allclose(sides(geometry), 2.46 / np.radians(1.05))
    assert geometry.area == pytest.approx(3**0.5 / 2 * sides(geometry)[0] ** 2)
    assert_allclose(geometry.matrix @ [1, 0], [0, np.radians(1.05)])
    assert np.linalg.norm(geometry.matrix @ geometry.point("AB")) == pytest.approx(2.46 / 3**0.5)
    assert_allclose(geometry.g_vector(2, -1), [2, -1] @ geometry.reciprocal_vectors)
    assert MoireGeometry.from_moire_vectors(*geometry.lattice_vectors).strain == Heterostrain()


def test_geometries_are_values():
    geometry = MoireGeometry(1, Heterostrain.biaxial(0.01))
    assert {geometry} == {pickle.loads(pickle.dumps(geometry))}
    assert eval(repr(geometry)) == geometry
    with pytest.raises(AttributeError):
        geometry.twist_deg = 2


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: MoireGeometry(np.nan), "twist_deg = nan is not finite"),
        (lambda: MoireGeometry("1.05"), "not a real number"),
        (lambda: MoireGeometry(59), "twist_deg = -1 and an antiparallel model"),
        (lambda: MoireGeometry(60), "twist_deg = 1 for 61°, or 0 together with a strain"),
        (lambda: MoireGeometry(0), "no moiré"),
        (lambda: MoireGeometry(np.linspace(1, 2, 5)), "sweep"),
        (lambda: load_model("graphene-hbn").geometry([1, 2]), "sweep"),
        (lambda: Heterostrain([0.001, 0.002]), "sweep"),
        (lambda: Heterostrain.uniaxial(np.zeros(3)), "sweep"),
        (lambda: Heterostrain.uniaxial(0.01, [0, 30]), "sweep"),
        (lambda: MoireGeometry.from_moire_lengths(99, 99, 99, compressed="no"), "True, False"),
        (lambda: MoireGeometry(1, 0.005), "Heterostrain.uniaxial"),
        (lambda: Heterostrain(0.5), "was 0.5% meant"),
        (lambda: Heterostrain.uniaxial(0.01, poisson_ratio=16), "poisson_ratio"),
        (lambda: Heterostrain.from_matrix([[0, 0.01], [0, 0]]), "not symmetric"),
        (lambda: MoireGeometry(0, Heterostrain(0.01)), "one-dimensional"),
        (lambda: MoireGeometry(np.degrees(0.01), Heterostrain(0.01, -0.01)), "one-dimensional"),
        (lambda: MoireGeometry.from_moire_lengths(100, 100, 250), "no triangle"),
        (lambda: MoireGeometry.from_moire_lengths(1, 1, 1), "in Å"),
        (lambda: MoireGeometry.from_moire_vectors([100, 0], [200, 0]), "parallel"),
        (lambda: MoireGeometry(1).point("AC"), "Choose from: AA, AB, BA, SP"),
        (lambda: MoireGeometry(1).g_vector(0.5, 1), "whole numbers"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises(InputError, match=words):
        build()


def test_the_twist_of_a_measured_density():
    assert MoireGeometry.from_density(3.37e12).twist_deg == pytest.approx(1.204, abs=5e-4)


@pytest.mark.parametrize(("density", "filling"), [(3e12, 4), (-5e12, 2), (4e12, -1)])
def test_a_cell_holds_its_filling_at_the_density(density, filling):
    strain = Heterostrain(0.004, -0.001, 25)
    geometry = MoireGeometry.from_density(density, filling, strain, 3.3, 0.01)
    assert (geometry.strain, geometry.mismatch) == (strain, 0.01)
    assert geometry.area * 1e-16 * density == pytest.approx(abs(filling) * np.sign(density))


@pytest.mark.parametrize(
    "arguments", [(0,), (3.37,), (3e16,), (3e12, 0), (np.nan,), (1e12, 4, Heterostrain(0.02, 0.02))]
)
def test_a_density_that_no_twist_gives_is_refused(arguments):
    with pytest.raises(InputError, match=r"density|filling"):
        MoireGeometry.from_density(*arguments)
