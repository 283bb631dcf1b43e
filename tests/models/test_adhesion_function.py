"""A subclass whose adhesion is a function."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor

import attrs
import by_hand
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import iv
from strategies import POINTS, rotation

import moire_relax as mr
from moire_relax import Bilayer, CarrKaxiras, InputError, RelaxationModel, relax
from moire_relax.geometry import lattice
from moire_relax.stacks.neighbours import turned_over

STAR = by_hand.first_star(2.46)
SECOND_STAR = STAR - np.roll(STAR, -1, axis=0)
DISC = mr.Outline.disc(15)


def waves(shift, phase=0.0):
    return np.cos(shift @ STAR.T - phase).sum(axis=-1)


class Peaked(RelaxationModel):
    bulk_modulus = 13.0
    shear_modulus = 9.0
    height_aa = 3.6
    height_ab = 3.35

    def __init__(self, phase=0.0, mean=0.0):
        self.phase = phase
        self.mean = mean

    def adhesion(self, shift):
        return self.mean + 1e-3 * np.exp(0.5 * waves(shift, self.phase))


def of_function(function, base=RelaxationModel, **members):
    members = {"bulk_modulus": 13.0, "shear_modulus": 9.0} | members
    return type("Mine", (base,), {"adhesion": lambda self, x: function(x), **members})()


def minimised_directly(model, geometry, side=45):
    """Return the energy, points and δU of a minimum on a grid, with V itself and no shells."""
    fractions = np.stack(np.mgrid[:side, :side], axis=-1) / side
    points = fractions @ geometry.lattice_vectors
    rigid = points @ geometry.matrix.T
    counts = np.fft.fftfreq(side, 1 / side)
    g = np.stack(np.meshgrid(counts, counts, indexing="ij"), -1) @ geometry.reciprocal_vectors
    stiffness = by_hand.stiffness(model.bulk_modulus, model.shear_modulus, g.reshape(-1, 2))
    # With δU = M^(-1/2) y, the elastic energy is the mean of y² / 4. δU has no mean.
    values, vectors = np.linalg.eigh(stiffness[1:])
    root = np.zeros_like(stiffness)
    root[1:] = vectors / np.sqrt(values)[:, None] @ vectors.mT

    def filtered(field):
        spectrum = root @ np.fft.fft2(field, axes=(0, 1)).reshape(-1, 2, 1)
        return np.fft.ifft2(spectrum.reshape(side, side, 2), axes=(0, 1)).real

    def energy(flat):
        y = flat.reshape(side, side, 2)
        shift = rigid + filtered(y)
        steps = 1e-20j * np.eye(2)  # A complex step differentiates without loss of digits.
        force = np.stack([model.adhesion(shift + step).imag / 1e-20 for step in steps], axis=-1)
        total = (y**2).sum() / 4 + (model.adhesion(shift) - model.adhesion(rigid)).sum()
        return total, (y / 2 + filtered(force)).ravel()

    options = {"ftol": 0, "gtol": 1e-12}
    found = minimize(energy, np.zeros(2 * side**2), jac=True, method="L-BFGS-B", options=options)
    return found.fun / side**2, points, filtered(found.x.reshape(side, side, 2))


@pytest.mark.parametrize("phase", [0.0, 0.4], ids=["even", "polar"])
def test_the_minimum_is_that_of_the_function_itself(phase):
    model = Peaked(phase)
    geometry = model.geometry(1.5, mr.Heterostrain(0.004, -0.001, 20))
    energy, points, field = minimised_directly(model, geometry)
    result = relax(model, geometry)
    assert result.energy == pytest.approx(energy, rel=1e-8)
    assert_allclose(result.displacement(points), field, atol=1e-7)


def test_the_shells_are_the_bessel_series():
    """exp(k Σ cos) has the coefficient 2 Σ_m I_(m+n1) I_(m+n2) I_m at (n1, n2)."""
    m = np.arange(-20, 21)
    shells = [(1, 0), (1, -1), (2, 0), (3, 1), (3, 0)]
    exact = [2e-3 * (iv(m + a, 0.5) * iv(m + b, 0.5) * iv(m, 0.5)).sum() for a, b in shells]
    assert_allclose(Peaked().shells[:5], exact, atol=1e-14, rtol=0)
    assert Peaked().sine_shells == ()


def test_any_shells_come_back_from_their_own_sum():
    numbers = np.random.default_rng(0).uniform(-1e-4, 1e-4, (2, 30))
    given = Bilayer(mr.Layer(13, 9), mr.Layer(13, 9), *numbers)
    found = of_function(given.adhesion)
    assert_allclose([found.shells, found.sine_shells], numbers, atol=1e-14, rtol=0)


def test_the_signs_of_the_sines_have_the_threefold_axis_and_the_mirror():
    for number, shell in enumerate(lattice.shell_indices(19), start=1):
        sines = (0,) * (number - 1) + (1e-3,)
        adhesion = Bilayer(mr.Layer(13, 9), mr.Layer(13, 9), (), sines).adhesion
        assert_allclose(adhesion(POINTS @ rotation(120)), adhesion(POINTS), atol=1e-13)
        along_zigzag = any(n1 + n2 == 0 for n1, n2 in shell)
        sign = -1 if along_zigzag else 1
        assert_allclose(adhesion(POINTS * [-1, 1]), sign * adhesion(POINTS), atol=1e-13)


def test_three_cosine_shells_reach_the_closed_forms_and_more_do_not():
    class Doubled(CarrKaxiras):
        def adhesion(self, shift):
            return 2 * super().adhesion(shift) - 0.02

    doubled = Doubled()
    assert_allclose(doubled.shells, 2 * np.array(CarrKaxiras.shells), rtol=1e-10)
    formula = mr.ThreeShellClosedForm()
    found = relax(doubled, doubled.geometry(2 * math.sqrt(2)), formula)
    assert_allclose(found.zeta, relax(CarrKaxiras(), doubled.geometry(2), formula).zeta, rtol=1e-9)
    with pytest.raises(mr.UnsupportedProblemError, match=r"has \d+ shells"):
        relax(Peaked(), doubled.geometry(2), formula)
    far_sine = Bilayer(mr.Layer(13, 9), mr.Layer(13, 9), (1e-3,), (0, 0, 0, 1e-5))
    with pytest.raises(mr.UnsupportedProblemError, match="has sine terms"):
        relax(far_sine, doubled.geometry(2), formula)


def test_the_mean_enters_no_energy_and_no_map():
    first, second = (relax(x, x.geometry(3)) for x in (Peaked(0.4), Peaked(0.4, mean=-7.0)))
    assert second.energy == pytest.approx(first.energy, rel=1e-9)
    assert second.adhesion_energy == pytest.approx(first.adhesion_energy, rel=1e-9)
    maps = [x.bilayer.adhesion(x.stacking(POINTS)) for x in (first, second)]
    assert_allclose(*maps, atol=1e-12)


def test_aa_is_found_and_the_flipped_interface_is_the_inverted_function():
    model = Peaked(phase=2 * math.pi / 3 + 0.3)
    result = relax(model, model.geometry(3))
    energies = {x: model.adhesion(result.stacking(result.point(x))) for x in ("AA", "AB", "BA")}
    assert energies["AA"] > max(energies["AB"], energies["BA"], model.adhesion(np.zeros(2)))
    differences = turned_over(model).adhesion(POINTS) - model.adhesion(-POINTS)
    assert np.ptp(differences) < 1e-6 * (energies["AA"] - min(energies.values()))


def test_a_stack_of_two_has_the_bilayers_energy_and_is_saved(tmp_path):
    model = Peaked(0.4, mean=1.0)
    geometry = model.geometry(3)
    stacked = mr.relax_stack(mr.Stack.from_bilayer(model, geometry))
    assert stacked.energy == pytest.approx(relax(model, geometry).energy, rel=1e-7)
    stacked.save(tmp_path / "stack.npz")
    loaded = mr.StackResult.load(tmp_path / "stack.npz")
    assert loaded.layout.bilayers[0].sine_shells == model.sine_shells


def test_files_keep_every_shell(tmp_path):
    model = Peaked(0.4)
    assert len(model.sine_shells) > 10
    mr.save_model(model, tmp_path / "model.toml")
    relax(model, model.geometry(3)).save(tmp_path / "result.npz")
    assert mr.load_model(tmp_path / "model.toml") == Bilayer.from_model(model)
    assert mr.RelaxationResult.load(tmp_path / "result.npz").model == Bilayer.from_model(model)


def test_a_sample_relaxes_as_that_of_the_shells_whatever_the_mean():
    models = (Peaked(0.4, mean=1.0), Bilayer.from_model(Peaked(0.4)))
    energies = [mr.relax_sample(mr.Sample(x, DISC, 4, substrate="rigid")).energy for x in models]
    assert energies[0] == pytest.approx(energies[1], rel=1e-7)


def test_a_sweep_runs_in_a_pool_and_its_store_notices_a_changed_function(tmp_path):
    model = Peaked(0.4)
    assert pickle.loads(pickle.dumps(model)) == model != Peaked(0.3)
    with ProcessPoolExecutor(1) as pool:
        data = mr.sweep(model, [3.0], executor=pool, store=tmp_path / "store")
    assert data.energy.item() == pytest.approx(relax(model, model.geometry(3)).energy, rel=1e-9)
    model.phase = 0.401
    with pytest.raises(InputError, match="with another model"):
        mr.sweep(model, [3.0], store=tmp_path / "store")


def test_the_cell_is_sampled_once():
    sizes = []

    def counted(shift):
        sizes.append(len(shift))
        return 1e-3 * np.exp(0.5 * waves(shift))

    model = of_function(counted)
    sizes.clear()
    relax(model, model.geometry(3)).record()
    assert max(sizes) <= 16


def test_attrs_fields_may_be_the_functions_parameters():
    @attrs.frozen
    class Scaled(CarrKaxiras):
        factor: float

        def adhesion(self, shift):
            return self.factor * super().adhesion(shift)

    assert Scaled(3).shells[0] == pytest.approx(3 * Scaled(1).shells[0])


def spoil_the_argument(shift):
    shift *= 2
    return 1e-3 * waves(shift / 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: 1e-3 * sum(math.cos(gx * u[0] + gy * u[1]) for gx, gy in STAR),
        lambda u: 1e-3 * np.cos(u @ STAR.T).sum(),
        lambda u: 1e-3 * np.cos(STAR @ u).sum(axis=0),
        lambda u: 1e-3 * waves(u)[..., None],
        lambda u: (1e-3 * waves(u)).tolist(),
        spoil_the_argument,
    ],
)
def test_other_ways_to_write_a_function(function):
    model = of_function(function)
    assert (model.shells, model.sine_shells) == ((1e-3,), ())


def test_single_precision_makes_no_sine_terms():
    model = of_function(lambda u: np.float32(1e-3 * waves(u)))
    assert model.shells[0] == pytest.approx(1e-3, rel=1e-7)
    assert not model.sine_shells


def test_a_constant_has_no_shells():
    assert of_function(lambda u: 0.1).shells == ()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda u: waves(u * 2.46 / 2.47), "period is not the lattice's.*2.46 Å"),
        (lambda u: waves(u[..., ::-1]), "period is not the lattice's"),
        (lambda u: waves(u) + 1e-4 * np.cos(u @ STAR[0]), "a turn by 120°"),
        (lambda u: waves(u + np.array([0.1, 0])), "a turn by 120°"),
        (lambda u: np.exp(waves(u) + np.sin(u @ SECOND_STAR.T).sum(-1)), "the mirror"),
        (lambda u: abs(waves(u)), "kink"),
        (lambda u: np.exp(8 * waves(u)), "too sharp"),
        (lambda u: waves(u) - waves(u).mean(), "depends on the other shifts"),
        (lambda u: np.sqrt(waves(u)), "is nan at the shift"),
        (lambda u: np.cos(u @ STAR.T), r"the shape \(3,\)"),
        (lambda u: np.exp(1j * u @ STAR.T).sum(-1), "complex"),
        (lambda u: None, "None, which is no number"),
        (lambda u: {}["depth"], "KeyError: 'depth'"),
    ],
)
def test_a_function_is_refused_with_the_cause(function, words):
    with pytest.raises(InputError, match=f"Mine.adhesion.*{words}"):
        of_function(function)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: of_function(waves, shells=(1e-3,)), "also has shells"),
        (lambda: of_function(waves, CarrKaxiras, sine_shells=(1e-3,)), "also has sine_shells"),
        (lambda: type("Child", (Peaked,), {"shells": (1e-3,)}), "also has shells"),
        (lambda: of_function(waves, __init__=lambda x: setattr(x, "shells", ())), "also has"),
        (lambda: of_function(waves, Bilayer), "shells of a Bilayer"),
        (lambda: of_function(waves, adhesion=1e-3), "is no function"),
        (lambda: of_function(0, CarrKaxiras, adhesion=lambda x, u: x.shells[0]), r"super\(\)"),
        (lambda: of_function(0, adhesion=lambda x, u: RelaxationModel.adhesion(x, u)), "no shells"),
    ],
)
def test_a_function_and_shells_do_not_mix(build, words):
    with pytest.raises(InputError, match=words):
        build()
