"""Displacement maps, unwrapped or folded."""

import json

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK
from scenes import Scene
from strategies import rotation
from synthetic import from_aa, sample, scan

from moire_relax import (
    AccuracyWarning,
    Bilayer,
    Heterostrain,
    InputError,
    MoireGeometry,
    load_model,
    measure_displacement,
    relax,
)

USUAL = Scene(1.23, 0.002)
ATOMIC = 2.46 * np.array([[-0.5, 0.75**0.5], [-1, 0]])


def mapped(result=None, noise=0.17, angle=113):
    if result is None:
        result = USUAL.result
    points, pixel = scan(result, 7, (140, 150), angle, start=(130, 40))
    stacking = result.stacking(points) + np.random.default_rng(0).normal(0, noise, points.shape)
    return stacking, pixel


def measured(stacking, pixel, **settings):
    return measure_displacement(stacking[..., 0], stacking[..., 1], pixel, **settings)


def fold(stacking):
    """Into the half of the hexagonal cell with u_y ≥ 0."""
    cells = np.floor(stacking @ np.linalg.inv(ATOMIC))[..., None, :] + list(np.ndindex(2, 2))
    copies = stacking[..., None, :] - cells @ ATOMIC
    nearest = np.linalg.norm(copies, axis=-1).argmin(axis=-1)
    folded = np.take_along_axis(copies, nearest[..., None, None], -2)[..., 0, :]
    return folded * np.sign(folded[..., 1:])


def test_a_map_with_a_badly_unwrapped_border_and_holes():
    stacking, pixel = mapped()
    stacking[:10] += ATOMIC[0]
    stacking[:, -8:] -= 2 * ATOMIC[1]
    stacking[60:70, 30:50] = np.nan
    found = measured(stacking, pixel)
    assert (found.twist_deg, 100 * found.strain) == pytest.approx((1.23, 0.2), abs=0.001)
    assert (found.angle_deg, found.geometry.strain.phi_deg) == pytest.approx((113, 20), abs=0.3)
    assert_allclose(found.zeta, USUAL.result.zeta, atol=0.004)
    assert (
        abs(np.subtract(found.zeta, USUAL.result.zeta)) < 3 * np.array(found.zeta_uncertainty)
    ).all()
    assert abs(found.twist_deg - 1.23) < 3 * found.uncertainty.twist_deg < 0.002
    assert np.nanstd(found.local_maps().twist_deg) < 0.01
    assert from_aa(USUAL.result, (found.origin - (130, 40)) @ rotation(113)) < 0.02


def test_the_uncertainty_of_zeta_holds_what_strain_does_to_its_three_directions():
    result = sample(1.23, 0.006)
    found = measured(*mapped(result, noise=0.01))
    _, g, sine, _ = result.modes
    G = g @ np.linalg.inv(result.geometry.matrix)
    first = np.isclose(np.hypot(*G.T), 4 * np.pi / (3**0.5 * 2.46))
    zetas = np.sort((G * sine).sum(axis=1)[first])
    three = zetas[np.diff(zetas, prepend=-np.inf) > 1e-9]
    assert len(three) == 3
    assert found.zeta_uncertainty[0] == pytest.approx(three.std(ddof=1) / 3**0.5, rel=0.05)


def test_a_folded_map_needs_no_unwrapping():
    stacking, pixel = mapped()
    found = measured(fold(stacking), pixel, folded=True)
    assert (found.twist_deg, 100 * found.strain) == pytest.approx((1.23, 0.2), abs=0.001)
    assert found.zeta[0] == pytest.approx(USUAL.result.zeta[0], abs=0.006)
    with pytest.raises(InputError, match="folded=True"):
        measured(fold(stacking), pixel)


def test_sharp_walls_at_small_twist():
    result = sample(0.3, 0.0005)
    found = measured(*mapped(result))
    assert found.twist_deg == pytest.approx(0.3, abs=0.001)
    assert_allclose(found.zeta, result.zeta, atol=0.005)


def test_a_known_angle_gives_the_whole_tensor_and_the_sign():
    geometry = MoireGeometry(-1.2, Heterostrain(0.004, 0.002, 35))
    found = measured(*mapped(relax(CK, geometry)), angle_deg=113)
    assert_allclose(found.geometry.matrix, geometry.matrix, atol=1e-5)
    assert np.nanmean(found.local_maps().strain) == pytest.approx(0.004, rel=0.03)
    traceless = measured(*mapped(relax(CK, geometry)), poisson_ratio=1).geometry.strain
    assert (traceless.eps1, traceless.eps2) == pytest.approx((0.001, -0.001), abs=1e-5)


def test_the_maps_conventions_are_followed_and_slips_are_named():
    stacking, pixel = mapped()
    usual = measured(stacking, pixel)
    other = (stacking[::-1] - ATOMIC.sum(axis=0) / 3) @ rotation(-90) / 2.46
    found = measured(other, pixel, lattice_constant=1, zigzag="y", y_down=True, zero="AB")
    assert_allclose([found.twist_deg, *found.zeta], [usual.twist_deg, *usual.zeta], atol=1e-7)
    with pytest.raises(InputError, match="both ux and uy"):
        measured(np.where(np.indices(stacking.shape).sum(axis=0) % 2, np.nan, stacking), pixel)
    with pytest.raises(InputError, match="y_down"):
        measured(stacking[::-1], pixel)
    with pytest.warns(AccuracyWarning, match="wrong unit"):
        measured(stacking / 2.46, pixel)
    with pytest.warns(AccuracyWarning, match="seems not to be AA"):
        measured(stacking + 0.9, pixel)
    unknown = measured(stacking + 0.9, pixel, zero=None)
    assert np.isnan(unknown.zeta[0])
    assert_allclose(unknown.moduli, usual.moduli, atol=1e-7)


def test_zero_is_aa_also_where_the_models_zero_is_not():
    model = load_model("hbn-antiparallel")
    result = sample(1.5, 0.002, model=model)
    stacking, pixel = mapped(result, noise=0.05)
    found = measured(stacking - result.stacking(result.point("AA")), pixel, model=model)
    assert_allclose(found.zeta, result.zeta, atol=0.002)


def test_the_adhesions_scale_for_a_stated_blur():
    stronger = attrs.evolve(Bilayer.from_model(CK), shells=tuple(1.5 * c for c in CK.shells))
    found = measured(*mapped(relax(stronger, USUAL.geometry).smoothed(10), noise=0.05))
    assert found.adhesion_scale(10) == pytest.approx(1.5, rel=0.01)
    assert found.adhesion_scale(0) < 1.25


def test_the_command(cli):
    stacking, (width, height) = mapped()
    np.savetxt("x.csv", stacking[..., 0] / 10, delimiter=",")
    np.save("y.npy", stacking[..., 1] / 10)
    line = f"measure x.csv y.npy --pixel-size {width}A,{height}A"
    record = json.loads(cli(f"{line} --unit nm --blur 0 --json").stdout)
    scales = {name: row["adhesion_scale"] for name, row in record["models"].items()}
    assert scales["CarrKaxiras"] == pytest.approx(1, abs=0.03)
    assert scales["NamKoshino"] < 0.4
    assert "State --blur" in cli(f"{line} --unit nm --plot d.png").stdout
    assert "never guessed" in cli(line, status=2).stderr
