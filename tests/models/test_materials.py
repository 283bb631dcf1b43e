"""Sine terms, unequal layers and lattice mismatch."""

import attrs
import by_hand
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from strategies import POINTS, heterobilayers, rotation, strains, twists

from moire_relax import (
    CarrKaxiras,
    Heterostrain,
    InputError,
    RelaxationResult,
    UnsupportedProblemError,
    load_model,
    relax,
    save_model,
)


@given(heterobilayers(), twists())
def test_sine_terms_keep_c3_and_break_c6(model, twist):
    result = relax(model, model.geometry(twist))

    def miss(angle):
        turned = result.displacement(POINTS @ rotation(angle).T)
        return abs(turned - result.displacement(POINTS) @ rotation(angle).T).max()

    assert miss(120) < 1e-8
    assert miss(60) > 1e-3


def measured_from_ab(model):
    """V(U + (a1 + a2)/3): it turns c - is by 120° on shell 1, by 0° on 2 and by 240° on 3."""
    turned = (np.array(model.shells) - 1j * np.array(model.sine_shells)) * np.exp(
        2j * np.pi / 3 * np.array([1, 0, 2])
    )
    return attrs.evolve(model, shells=turned.real, sine_shells=-turned.imag)


@given(heterobilayers(), twists(), strains(0.003))
def test_the_origin_of_the_shift_changes_nothing(model, twist, strain):
    moved, geometry = measured_from_ab(model), model.geometry(twist, strain)
    offset = geometry.matrix @ geometry.point("AB")
    assert_allclose(moved.adhesion(POINTS), model.adhesion(POINTS + offset), atol=1e-14)
    first, second = relax(model, geometry), relax(moved, geometry)
    assert_allclose(first.energy, second.energy, rtol=1e-10)
    for name in ("AA", "AB", "BA", "SP"):
        turns = [result.local_twist_deg(result.point(name)) for result in (first, second)]
        assert_allclose(*turns, atol=1e-5)


def test_graphene_measured_from_ab_has_the_same_areas_and_spacings():
    model = attrs.evolve(
        load_model("mos2-parallel"), sine_shells=(0, 0, 0), height_aa=7, height_ab=6
    )
    first, second = (relax(m, m.geometry(1)) for m in (model, measured_from_ab(model)))
    assert second.stacking_areas() == pytest.approx(first.stacking_areas(), abs=1e-3)
    assert second.corrugation(second.point("AA")) == pytest.approx(7)


@given(heterobilayers(), twists(), strains(0.003))
def test_swapping_the_layers_changes_no_energy(model, twist, strain):
    """The swap negates U⁻, and with it the twist, the strain, the mismatch and the sines."""
    swapped = attrs.evolve(
        model, top=model.bottom, bottom=model.top, sine_shells=np.negative(model.sine_shells)
    )
    opposite = Heterostrain(-strain.eps1, -strain.eps2, strain.phi_deg)
    first = relax(model, model.geometry(twist, strain))
    second = relax(swapped, swapped.geometry(-twist, opposite))
    assert_allclose(first.energy, second.energy, rtol=1e-10)
    shares = first.layer_displacement(POINTS, "top"), second.layer_displacement(POINTS, "bottom")
    assert_allclose(*shares, atol=1e-7)


@given(heterobilayers(), twists(1.0), strains(0.003))
def test_the_layers_shares_add_up_and_balance(model, twist, strain):
    result = relax(model, model.geometry(twist, strain))
    side = 2 * abs(result.modes.indices).max() + 2
    points = np.stack(np.mgrid[:side, :side], axis=-1) / side @ result.geometry.lattice_vectors
    top, bottom = (result.layer_displacement(points, layer) for layer in ("top", "bottom"))
    assert_allclose(top - bottom, result.displacement(points), atol=1e-9)
    forces, energy = [], 0
    for layer, share in ((model.top, top), (model.bottom, bottom)):
        u = np.fft.fft2(share, axes=(0, 1), norm="forward")[tuple(result.modes.indices.T)]
        m = by_hand.stiffness(layer.bulk_modulus, layer.shear_modulus, result.modes.g)
        forces.append(np.einsum("gab,gb->ga", m, u))
        energy += np.vdot(u, forces[-1]).real / 2
    assert_allclose(forces[0], -forces[1], atol=1e-6 * abs(forces[0]).max())
    assert_allclose(energy, result.elastic_energy, rtol=1e-8)


@pytest.mark.parametrize("name", ["hbn-antiparallel", "graphene-hbn", "mos2-antiparallel"])
def test_named_points_follow_the_stacking(name):
    model = load_model(name)
    result = relax(model, model.geometry(0.5, Heterostrain.uniaxial(0.004, 25)))
    everywhere = model.adhesion(np.random.default_rng(0).uniform(0, 50, (20_000, 2)))
    aa, ab, ba = (model.adhesion(result.stacking(result.point(n))) for n in ("AA", "AB", "BA"))
    assert aa >= everywhere.max()
    assert min(ab, ba) <= everywhere.min()


def test_what_a_model_cannot_give_is_refused():
    model = load_model("graphene-hbn")
    result = relax(model, model.geometry(1))
    assert abs(result.pseudomagnetic_field(POINTS, "top")).max() > 1
    with pytest.raises(UnsupportedProblemError, match="not known to be graphene"):
        result.pseudomagnetic_field(POINTS, "bottom")
    with pytest.raises(UnsupportedProblemError, match="height_aa"):
        result.corrugation(POINTS)


def test_three_spacings_come_back_at_their_stackings_and_from_files(tmp_path):
    heights = {"height_aa": 3.5, "height_ab": 3.3, "height_ba": 3.1}
    for name in ("graphene-hbn", "hbn-antiparallel"):
        model = attrs.evolve(load_model(name), **heights)
        save_model(model, tmp_path / "m.toml")
        relax(load_model(tmp_path / "m.toml"), model.geometry(1)).save(tmp_path / "r.npz")
        result = RelaxationResult.load(tmp_path / "r.npz")
        assert result.model == model
        points = [result.point(stacking) for stacking in ("AA", "AB", "BA")]
        assert_allclose(result.corrugation(points), [3.5, 3.3, 3.1], atol=1e-6)


def test_a_ba_spacing_that_is_left_out_follows_ab():
    model = attrs.evolve(load_model("graphene-hbn"), height_aa=3.5, height_ab=3.3)
    assert (model.height_ba, attrs.evolve(model, height_ab=3.2).height_ba) == (3.3, 3.2)
    assert CarrKaxiras().height_ba == 3.35
    with pytest.raises(InputError, match="height_ba alone"):
        attrs.evolve(load_model("graphene-hbn"), height_ba=3.1)


def test_antiparallel_hbn_has_the_stacking_energies_of_its_source():
    """Zhou et al.'s form in mJ/m², at the shift where v = w = ±2π/3."""
    c1, c3, c4, c5 = -9.935, 0.325, -7.848, 0.67
    rises = [-4.5 * (c1 + c3) + side * 1.5 * 3**0.5 * (c4 - c5) for side in (1, -1)]
    model = load_model("hbn-antiparallel")
    shift = np.array([-0.5, 3**0.5 / 6]) * model.lattice_constant
    ours = model.adhesion([shift, -shift]) - model.adhesion([0, 0])
    assert_allclose(ours * 16021.77, rises, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "rises"),
    [
        ("wse2-parallel", (49.7, 0, 0)),
        ("wse2-antiparallel", (51.7, 17.0, 0)),
        ("ws2-parallel", (50.8, 0, 0)),
        ("ws2-antiparallel", (53.0, 14.1, 0)),
        ("mose2-parallel", (56.5, 0, 0)),
        ("mose2-antiparallel", (60.0, 17.6, 0)),
    ],
)
def test_the_dichalcogenides_have_the_stacking_energies_of_enaldievs_form(name, rises):
    assert_allclose(per_cell(load_model(name)), rises, atol=0.06)


def per_cell(model, constant=None):
    """meV above the lowest, at the shifts 0 and ±(a1 + a2)/3."""
    shift = np.array([-0.5, 3**0.5 / 6]) * model.lattice_constant
    values = model.adhesion([0 * shift, shift, -shift])
    return 1e3 * (values - values.min()) * 0.75**0.5 * (constant or model.lattice_constant) ** 2


def by_form(c1, c2, c3, c4, c5):
    """The sources' own V(v, w), on the line v = w."""
    v = np.array([0, 1, -1]) * 2 * np.pi / 3
    values = c1 * (2 * np.cos(v) + np.cos(2 * v)) + c2 * (2 * np.cos(3 * v) + 1)
    values += c3 * (2 * np.cos(2 * v) + np.cos(4 * v)) + c4 * (2 * np.sin(v) - np.sin(2 * v))
    values += c5 * (np.sin(4 * v) - 2 * np.sin(2 * v))
    return values - values.min()


def test_the_other_presets_have_the_stacking_energies_of_their_sources():
    for name, row in (
        ("mos2-wse2-parallel", (13.888, -3.281, -0.748, -1.139, -0.175)),
        ("mos2-wse2-antiparallel", (12.317, -2.691, -0.234, 3.535, 0.712)),
    ):
        assert_allclose(per_cell(load_model(name), 3.17), by_form(*row), atol=1e-3)
    # Zhou et al. count from Bernal stacking, in mJ/m², and with the other sign of c5.
    theirs = np.sort(by_form(-7.16, -0.496, -0.339, -7.16 * 3**0.5, -0.339 * 3**0.5))[::-1]
    assert_allclose(
        per_cell(load_model("hbn-parallel"), 1) * 16.02177 / 0.75**0.5, theirs, atol=1e-3
    )
