"""A store does not resume with numbers that the user's code no longer gives."""

import shutil
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import pytest
import xarray as xr
from reference_values import CK

from moire_relax import Bilayer, InputError, IterativeFourier, Solver, relax, sweep

settings = types.ModuleType("settings")
TWISTS = [3, 4, 5, 6]


class Settings:
    SCALE = 1.0


@pytest.fixture(autouse=True)
def defaults():
    settings.SCALE, settings.calls, Settings.SCALE = 1.0, 0, 1.0


def scaled(result):
    settings.calls += 1
    return settings.SCALE * Settings.SCALE * result.elastic_energy


def run(store, function=scaled, **more):
    return sweep(CK, TWISTS, observables={"mine": function}, store=store, **more)


def contents(store):
    return {path: path.read_bytes() for path in store.iterdir()}


def test_an_unchanged_function_costs_two_points(tmp_path):
    first, counts = run(tmp_path), []
    with ThreadPoolExecutor(1) as pool:
        again = run(tmp_path, executor=pool, progress=lambda done, _: counts.append(done))
    xr.testing.assert_identical(again, first)
    assert (settings.calls, counts) == (len(TWISTS) + 2, [len(TWISTS)])


@pytest.mark.parametrize("holder", [settings, Settings], ids=["module", "class"])
def test_a_changed_setting_is_refused_and_the_advice_works(tmp_path, holder):
    first = run(tmp_path)
    (tmp_path / "chunk-0000003.npz").unlink()
    before, holder.SCALE = contents(tmp_path), 1.0001
    with pytest.raises(InputError, match=r"has mine = .* at twist_deg = 4,.*overwrite=True"):
        run(tmp_path)
    assert contents(tmp_path) == before
    for overwrite in (True, False):
        now = run(tmp_path, overwrite=overwrite)
        xr.testing.assert_allclose(now.mine, 1.0001 * first.mine, rtol=1e-12, atol=0)


def test_rounding_is_no_change(tmp_path):
    first = run(tmp_path)
    settings.SCALE += 1e-10
    xr.testing.assert_identical(run(tmp_path), first)


def test_zeros_do_not_hide_a_change(tmp_path):
    def first_only(result):
        return settings.SCALE * (result.geometry.twist_deg == 3)

    run(tmp_path, first_only)
    settings.SCALE = 2
    with pytest.raises(InputError, match=r"mine = 1 at twist_deg = 3,.* now gives 2\."):
        run(tmp_path, first_only)


def test_a_function_that_now_fails_says_why(tmp_path):
    run(tmp_path)
    del settings.SCALE
    with pytest.raises(InputError, match=r"now gives nan \(.*no attribute 'SCALE'"):
        run(tmp_path)


def test_a_check_that_runs_out_of_time_discards_nothing(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="larger max_seconds"):
        run(tmp_path, solver=IterativeFourier(max_seconds=1e-9), overwrite=True)
    run(tmp_path, solver=IterativeFourier(max_seconds=60))
    assert contents(tmp_path) == before


def test_a_users_solver_is_checked_too(tmp_path):
    class Own(Solver):
        def solve(self, model, geometry):
            shells = [settings.SCALE * c for c in model.shells]
            return relax(attrs.evolve(Bilayer.from_model(model), shells=shells), geometry)

    for _ in range(2):
        sweep(CK, TWISTS, solver=Own(), store=tmp_path)
    settings.SCALE = 2
    with pytest.raises(InputError, match="has energy = "):
        sweep(CK, TWISTS, solver=Own(), store=tmp_path)


def test_a_store_of_0_2_0_is_checked_by_its_values(tmp_path):
    old = Path(__file__).parents[1] / "files" / "release-0.2.0" / "store"
    store = shutil.copytree(old, tmp_path / "store")

    def resume(name="elastic"):
        observables = ["stacking-areas", {name: scaled}]
        return sweep(CK, [2, 3], [0, 0.005], observables=observables, store=store)

    with pytest.raises(InputError, match="has elastic = "):
        resume()
    with pytest.raises(InputError, match="another observables"):
        resume("other")
    settings.SCALE, settings.calls = 1000, 0
    assert (resume().elastic > 0).all() and settings.calls == 2
