"""H on the Landau levels: its elements, its exact limits, and a real-space calculation."""

import functools
import math
from fractions import Fraction

import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from on_a_grid import grid_levels
from reference_values import CK
from scipy import constants

import moire_relax as mr
from moire_relax.bands.continuum import model_couplings
from moire_relax.transport.landau import LandauBasis
from moire_relax.transport.landau_size import landau_size
from moire_relax.transport.landau_spectrum import subband_indices
from moire_relax.transport.landau_waves import summed_waves

STRAIN = mr.Heterostrain(0.006, -0.002, 17)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
MOTE2 = mr.load_model("mote2-parallel")


@functools.cache
def bilayer(twist_deg=2.5):
    return mr.relax(CK, mr.MoireGeometry(twist_deg, STRAIN))


@functools.cache
def telluride(twist_deg=3.8):
    return mr.relax(MOTE2, mr.MoireGeometry(twist_deg, STRAIN, MOTE2.lattice_constant))


def whole_levels(model, flux, count, k=(0, 0)):
    """Return the levels nearest neutrality of the whole Landau matrix, for one k or a list."""
    basis = LandauBasis(model_couplings(model), flux)
    assert basis.size == landau_size(model.RULES, model.result.layout, model.cutoff, flux)
    matrix = basis.matrix()
    kept = subband_indices(model.RULES, basis.size, count)
    levels = [np.linalg.eigvalsh(matrix.at(point))[kept] for point in np.reshape(k, (-1, 2))]
    return np.reshape(levels, (*np.shape(k)[:-1], -1))


def wave(z, levels):
    return summed_waves(scipy.sparse.csr_array([[1.0]]), np.array([z]), levels)[0]


def exact_element(m, d, x):
    """Return f_m^d(x) for a whole x, from Laguerre's sum in integers."""
    terms = ((-x) ** i * math.comb(m + d, m - i) * math.perm(m, m - i) for i in range(m + 1))
    total = sum(terms)  # m! L_m^d(x)
    logarithm = math.log(abs(total)) + (d * math.log(x) - x) / 2
    logarithm -= (math.lgamma(m + 1) + math.lgamma(m + d + 1)) / 2
    return math.exp(logarithm) * (1 if total > 0 else -1)


def test_a_wave_is_the_exponential_of_the_ladder_operators():
    z = 1.3 - 0.8j
    lowering = np.diag(np.sqrt(np.arange(1, 90)), 1)
    exponential = scipy.linalg.expm(z * lowering.T - z.conjugate() * lowering)
    assert_allclose(wave(z, 30), exponential[:30, :30], rtol=0, atol=1e-12)
    assert_allclose(wave(0, 30), np.eye(30), rtol=0, atol=1e-13)


@pytest.mark.parametrize("x", [1, 400, 2500])
def test_the_elements_hold_where_their_factors_overflow(x):
    elements = wave(math.sqrt(x), 1200)
    places = [(0, 0), (180, 3), (700, 0), (650, 40), (300, 800), (1199, 0), (1100, 50), (5, 1100)]
    exact = [exact_element(m, d, x) for m, d in places]
    assert np.abs(exact).max() > 0.01
    assert_allclose([elements[m + d, m] for m, d in places], exact, rtol=1e-8, atol=1e-200)


@pytest.mark.parametrize(("twist_deg", "flux"), [(4, "1/2"), (-4, "-2/3"), (4, "3"), (0.5, "1/3")])
def test_lone_strained_layers_have_diracs_levels(twist_deg, flux):
    """At the smallest twist the strain dominates, and the cell is left-handed."""
    flux = Fraction(flux)
    shear = mr.Heterostrain(0.045, -0.045, 17)  # It keeps each layer's area, and so its levels.
    result = mr.relax(CK, mr.MoireGeometry(twist_deg, shear))
    model = mr.DiracHamiltonian(result, w_aa=0, w_ab=0, beta=0, rigid=True)
    spectrum = model.hofstadter(flux, count=math.ceil(10 * abs(flux)), mesh=2)
    inverse_length = math.sqrt(constants.e * abs(spectrum.field) / constants.hbar) * 1e-10
    n = np.arange(-9, 10).repeat(2 * abs(flux.numerator))
    levels = np.sign(n) * model.hbar_v * np.sqrt(2 * abs(n)) * inverse_length
    beyond = (len(levels) - spectrum.edges.shape[1]) // 2
    assert abs(spectrum.edges - levels[beyond:-beyond, None]).max() < 3e-6
    steps = np.arange(len(spectrum.t)) - (len(spectrum.t) - 1) / 2
    assert len(steps) >= 4
    assert_allclose(spectrum.t, np.sign(float(flux)) * 8 * steps)
    assert not spectrum.s.any()


def test_a_lone_valence_band_has_landaus_levels():
    parameters = mr.ValenceParameters(mass=0.5, w=0, v=0, psi_deg=0)
    model = mr.ParabolicHamiltonian(telluride(), parameters, potentials=[0, -0.9])
    spectrum = model.hofstadter(Fraction(1, 3), count=1, mesh=2)
    cyclotron = constants.hbar * spectrum.field / (0.5 * constants.m_e)
    assert abs(spectrum.edges + cyclotron * np.array([[2.5], [1.5], [0.5]])).max() < 3e-6
    assert spectrum.t.tolist() == [-4, -2]
    assert not spectrum.s.any()


@pytest.mark.parametrize("flux", ["1", "1/2", "-2/3", "3/2"])
def test_the_chiral_magic_bilayer_has_2q_levels_at_zero(flux):
    """Tarnopolsky, Kruchkov and Vishwanath's magic coupling is w/(ħv k_θ) = 0.58566."""
    result = bilayer_without_strain()
    k_theta = np.hypot(*result.layout.reciprocal_vectors[0]) / math.sqrt(3)
    w_ab = 0.5856635583895583 * 5 * k_theta
    model = mr.DiracHamiltonian(result, hbar_v=5, w_aa=0, w_ab=w_ab, rigid=True, cutoff=0.22)
    flux = Fraction(flux)
    # Beyond one flux quantum, the two zeroth Landau levels have more states than the flat bands.
    zeros = 2 * max(flux.denominator, abs(flux.numerator))
    levels = abs(whole_levels(model, flux, zeros + 2, (0.2, -0.35)))
    assert levels[1:-1].max() < 1e-5
    assert levels[[0, -1]].min() > 0.02


@functools.cache
def bilayer_without_strain():
    return mr.relax(CK, mr.MoireGeometry(1.05))


def with_every_kind_of_term():
    result = bilayer()
    g1, g2 = result.layout.reciprocal_vectors
    between = np.zeros((2, 2, 2, 2), complex)
    between[1, 0, 0, 1] = 0.02j
    between[0, 1, 0, 0] = 0.015
    by_sublattice = np.array([[0.02, -0.01], [0.005j, 0.01]])
    terms = [
        lambda x: 0.03 * np.sin(x @ g1 + 0.4),
        lambda x: np.outer(np.cos(x @ (g1 - g2)), [0.02, -0.03]),
        {(0, 1): by_sublattice, (0, -1): by_sublattice.conj()},
        {(1, 1): between, (-1, -1): between.conj().transpose(2, 3, 0, 1)},
    ]
    return mr.DiracHamiltonian(result, terms=terms)


def with_a_hartree_potential():
    model = mr.ParabolicHamiltonian(telluride())
    return model.hartree(-1, 20, mesh=6, temperature=30).hamiltonian


def with_a_mean_strain(kind, material, twist_deg):
    sheets = [mr.Sheet(0, mr.Heterostrain(0.012, -0.003, 50)), mr.Sheet(twist_deg, STRAIN)]
    return kind(mr.relax_stack(mr.Stack(sheets, material)), mean_strain=True)


def with_screened_electrostatics():
    electrostatics = mr.Electrostatics(telluride(), surroundings=2)
    terms = {(1, 0): [0.004j, 0], (-1, 0): [-0.004j, 0]}
    return mr.ParabolicHamiltonian(
        telluride(), electrostatics=electrostatics, potentials=[0.004, 0], terms=terms
    )


MODELS = {
    "terms": with_every_kind_of_term,
    "masses and shifted sublattices": lambda: mr.DiracHamiltonian(
        bilayer(), masses=[0.03, -0.01], potentials=[0.02, 0], sublattice_shift=0.6
    ),
    "a negative twist": lambda: mr.DiracHamiltonian(bilayer(-2.5), masses=[0.03, 0]),
    "a left-handed cell": lambda: mr.DiracHamiltonian(left_handed(), masses=[0.03, 0], beta=0.5),
    "hBN": lambda: mr.DiracHamiltonian(mr.relax_stack(mr.Stack.on_hbn(CK, 1.5, 2))),
    "graphene's mean strain": lambda: with_a_mean_strain(mr.DiracHamiltonian, CK, 2.5),
    "a valence band's mean strain": lambda: with_a_mean_strain(mr.ParabolicHamiltonian, MOTE2, 3.8),
    "electrostatics": with_screened_electrostatics,
    "Hartree": with_a_hartree_potential,
}


def left_handed():
    """Return a moiré that the strain dominates, so that its cell has the other orientation."""
    result = mr.relax(CK, mr.MoireGeometry(0.5, mr.Heterostrain(0.04, -0.04, 10)))
    orientations = [np.linalg.det(each.layout.lattice_vectors) for each in (result, bilayer())]
    assert np.prod(orientations) < 0
    return result


@pytest.mark.parametrize(
    ("name", "flux", "valley"),
    [
        ("terms", "1", 1),
        slow("masses and shifted sublattices", "-2", -1),
        slow("a negative twist", "1", -1),
        slow("a left-handed cell", "2", 1),
        slow("hBN", "1", 1),
        slow("graphene's mean strain", "-1", 1),
        ("a valence band's mean strain", "3/2", 1),
        slow("electrostatics", "-1/2", -1),
        slow("Hartree", "3", 1),
    ],
)
def test_a_grid_with_peierls_phases_has_the_same_levels(name, flux, valley):
    model = MODELS[name]()
    flux = Fraction(flux)
    # The grid's boundary conditions are those of one of these k.
    halves = [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)]
    ours = whole_levels(model, valley * flux, 4 * flux.denominator, halves)
    theirs = grid_levels(model, flux, 12, ours.min() - 0.001, ours.max() + 0.001, valley)
    misses = abs(ours[..., None] - theirs).min(axis=-1).max(axis=-1)
    assert misses.min() < 3e-6
    levels = ours[misses.argmin()]
    assert np.sum((theirs > levels[0] - 3e-6) & (theirs < levels[-1] + 3e-6)) == len(levels)
    spectrum = model.hofstadter(flux, count=1 if model.RULES.valence_only else 2, mesh=2)
    bottoms, tops = spectrum.edges[0 if valley == 1 else 1].T
    central = model.RULES.nearest_neutrality(levels, len(bottoms))
    assert (central > bottoms - 3e-6).all() and (central < tops + 3e-6).all()
    true_area = abs(np.linalg.det(model.layout.lattice_vectors)) * 1e-20
    assert spectrum.field * true_area == pytest.approx(flux * constants.h / constants.e, abs=1e-24)


@pytest.mark.parametrize("name", ["a valence band's mean strain", "terms"])
def test_the_levels_have_the_period_1_in_k(name):
    points = [(0.4, 0.3), (-0.6, 0.3), (0.4, -0.7)]
    first, *images = whole_levels(MODELS[name](), Fraction(2, 3), 6, points)
    assert abs(images - first).max() < 3e-6


def test_a_term_that_is_a_pure_gauge_moves_no_level():
    result = bilayer()
    model = mr.DiracHamiltonian(result, rigid=True, cutoff=0.5)
    gradient = 0.1j * result.layout.reciprocal_vectors[0]  # of χ = 0.2 cos(g1·x)
    matrix = np.zeros((2, 2, 2, 2), complex)
    for layer, frame in enumerate(model_couplings(model).valley.frames):
        x, y = model.hbar_v * np.linalg.inv(frame).T @ gradient
        matrix[layer, :, layer] = [[0, x - 1j * y], [x + 1j * y, 0]]
    gauged = attrs.evolve(model, terms={(1, 0): matrix, (-1, 0): -matrix})
    plain, same = (whole_levels(each, Fraction(2, 3), 6, (0.1, 0.3)) for each in (model, gauged))
    assert_allclose(same, plain, rtol=0, atol=1e-6)
