"""Cones that a field has opened, and the advice to a model that is not graphene."""

import functools
import json
import pickle

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    Bilayer,
    DiracHamiltonian,
    Heterostrain,
    MoireGeometry,
    ProjectedHamiltonian,
    RelaxationResult,
    UnsupportedProblemError,
    relax,
)

EVEN = relax(CK, MoireGeometry(2.5, Heterostrain.uniaxial(0.01, 20)))


def broken(part):
    """The field with cosines of this part of its sines, which take away the twofold axis."""
    indices, g, sine, _ = EVEN.modes
    cosine = part * sine * np.sign(g @ [1, 0.3])[:, None]
    return RelaxationResult.from_amplitudes(CK, EVEN.geometry, EVEN.solver, indices, sine, cosine)


@functools.cache
def widely_gapped(part):
    return DiracHamiltonian(broken(part), cutoff=0.45)


@pytest.mark.parametrize(
    "kind", [pytest.param(ProjectedHamiltonian, marks=pytest.mark.slow), DiracHamiltonian]
)
def test_a_slight_gap_stays_at_the_cone_and_is_linear_in_its_cause(kind):
    closed, slight, double = (kind(broken(part)).dirac_points(6) for part in (0, 1e-3, 2e-3))
    assert closed.gaps.tolist() == [0, 0]
    assert_allclose(slight.k, closed.k, rtol=0, atol=1e-4)
    assert_allclose(slight.energies, closed.energies, rtol=0, atol=1e-6)
    assert slight.gaps.min() > 1e-9
    assert_allclose(double.gaps, 2 * slight.gaps, rtol=0.01)


@pytest.mark.parametrize("part", [0.3, 10])
def test_a_wide_gap_is_the_least_around_it_and_in_the_zone(part):
    hamiltonian = widely_gapped(part)
    points = hamiltonian.dirac_points(6)
    assert len(points.k) == 2
    levels = hamiltonian.levels(points.k, 2)
    from_levels = [np.ptp(levels, axis=1), levels.mean(axis=1)]
    assert_allclose(from_levels, [points.gaps, points.energies], rtol=0, atol=1e-7)
    ring = points.k + 2e-3 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[:, None]
    assert (np.ptp(hamiltonian.levels(ring, 2), axis=-1) > points.gaps).all()
    assert np.ptp(hamiltonian.levels(np.mgrid[:1:9j, :1:9j].T, 2), axis=-1).min() > min(points.gaps)


def test_the_points_unpack_as_two_and_keep_their_gaps():
    k, energies = points = widely_gapped(0.3).dirac_points(6)
    assert list(points._asdict()) == ["k", "energies"]
    for same in (pickle.loads(pickle.dumps(points)), points._replace(energies=energies + 1)):
        assert_allclose(same.gaps, points.gaps)
    assert "gaps=" in repr(points)
    assert not type(points)(k, energies).gaps.any()


def test_the_command_gives_the_gaps(cli):
    (result := broken(1e-3)).save("r.npz")
    gaps = DiracHamiltonian(result).dirac_points(4).gaps
    line = "bands --result r.npz --hamiltonian dirac --mesh 4"
    assert_allclose(json.loads(cli(f"{line} --json").stdout)["dirac_points"]["gaps"], gaps)
    text = cli(line).stdout
    assert text.count("closest approach") == 2
    assert f"with a gap of {1e3 * gaps[0]:.3g} meV" in text


def test_another_material_is_sent_to_the_amplitudes(cli):
    model = "hbn-parallel"
    message = " ".join(cli(f"bands --model {model} --twist 3", status=2).stderr.split())
    assert "has a layer of hBN." in message
    assert "name each" not in message
    assert "solve --amplitudes" in message
    cli(f"solve --model {model} --twist 3 --amplitudes w.csv")
    assert len(np.loadtxt("w.csv", delimiter=",", skiprows=1, encoding="utf-8")) >= 6


def test_naming_the_layers_is_advised_only_where_it_works():
    def named(name, **changes):
        model = Bilayer.from_model(CK)
        layer = attrs.evolve(model.top, name=name)
        return relax(attrs.evolve(model, top=layer, bottom=layer, **changes), MoireGeometry(3))

    with pytest.raises(UnsupportedProblemError, match="name each Layer 'graphene'"):
        DiracHamiltonian(named("carbon"))
    assert DiracHamiltonian(named("graphene")).levels([0, 0]).shape == (6,)
    with pytest.raises(UnsupportedProblemError, match="away from zero shift"):
        DiracHamiltonian(named("carbon", shells=(-1e-3,)))
