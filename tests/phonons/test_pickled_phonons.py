"""A pickle of Phonons holds its result and its masses, and none of its caches."""

import pickle

import pytest
from numpy.testing import assert_allclose

from moire_relax import CarrKaxiras, MoireGeometry, Phonons, relax

Q = (0.25, 0.1)


@pytest.fixture(scope="module")
def used():
    phonons = Phonons(relax(CarrKaxiras(), MoireGeometry(4.0)), (4.0, 4.0))
    phonons.energies(Q)
    phonons.speeds()
    return phonons


def test_a_pickle_leaves_out_the_caches_and_gives_the_same_energies(used):
    data = pickle.dumps(used)
    assert data == pickle.dumps(Phonons(used.result, used.mass_densities))
    assert b"moire_relax.vibrations" not in data
    assert used._bases
    loaded = pickle.loads(data)
    assert loaded.mass_densities == (4.0, 4.0)
    assert_allclose(loaded.energies(Q), used.energies(Q), rtol=1e-7)


def test_the_caches_in_the_pickle_of_a_release_are_dropped(used, monkeypatch):
    caches = {"_bases": {8: "stale"}, "_bodies": "stale", "_sound": "stale"}
    with monkeypatch.context() as patch:
        patch.setattr(Phonons, "__getstate__", lambda self: vars(self) | caches)
        data = pickle.dumps(used)
    assert b"stale" in data
    loaded = pickle.loads(data)
    assert_allclose(loaded.energies(Q), used.energies(Q), rtol=1e-7)
    assert_allclose(loaded.speeds(), used.speeds(), rtol=1e-7)
