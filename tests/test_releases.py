"""What 0.1.0 offered is still there, and what it wrote still opens. Its files are never redone."""

import json
import pickle
import shutil
from pathlib import Path

import attrs
import interface
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from strategies import POINTS

import moire_relax as mr

OLD = Path(__file__).parent / "files" / "release-0.1.0"
OFFERED = json.loads((OLD / "interface.json").read_text())
GEOMETRY = mr.MoireGeometry(2, mr.Heterostrain(0.005, -0.004, 15))
ENERGY = -8.174474273468152e-05


@pytest.fixture(scope="module")
def old():
    return pickle.loads((OLD / "objects.pickle").read_bytes())


def test_names_arguments_and_defaults():
    now = interface.names()
    assert not OFFERED["names"].keys() - now.keys()
    for name, parameters in OFFERED["names"].items():
        if parameters is not None:
            positional = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(positional)] == positional, name
            assert all(p in now[name] for p in parameters), name
            assert all(p[2] is not None for p in now[name] if p not in parameters), name


def test_flags():
    now = interface.flags()
    for flag, (default, required) in OFFERED["flags"].items():
        assert now[flag][0] == default, flag
        assert now[flag][1] <= required, flag
    commands = {flag.split()[0] for flag in OFFERED["flags"]}
    added = now.keys() - OFFERED["flags"].keys()
    assert not [flag for flag in added if flag.split()[0] in commands and now[flag][1]]


def test_json_keys(cli):
    for line, keys in interface.json_keys().items():
        assert set(OFFERED["json_keys"][line]) <= set(keys), line


def test_a_result_and_a_model_open():
    result = mr.RelaxationResult.load(OLD / "result.npz")
    assert (result.model, result.geometry, result.energy) == (mr.CarrKaxiras(), GEOMETRY, ENERGY)
    assert result.solver == mr.IterativeFourier(1e-5, max_grid_points=10**6)
    model = mr.load_model(OLD / "model.toml")
    assert mr.relax(model, model.geometry(2)).energy == pytest.approx(-6.6959819486e-05, rel=1e-8)


def test_a_store_resumes_and_a_sweep_opens(cli):
    kept = shutil.copytree(OLD / "store", Path("store")) / "chunk-0000000.npz"
    before = kept.stat().st_ino
    cli("sweep --twist 2,3 --strain 0,0.5% --store store new.nc")
    assert kept.stat().st_ino == before
    saved, resumed = xr.load_dataset(OLD / "sweep.nc"), xr.load_dataset("new.nc")
    for name in ("energy", "zeta", "sine_amplitude", "corrugation"):
        xr.testing.assert_allclose(resumed[name], saved[name], rtol=1e-7, atol=1e-10)
    assert mr.plot_sweep(saved).collections


def test_a_store_resumes_although_its_preset_has_gained_atoms_and_a_better_citation(tmp_path):
    preset = mr.load_model("mos2-antiparallel")
    bare = attrs.evolve(preset.top, atoms=())
    mr.sweep(attrs.evolve(preset, top=bare, bottom=bare, source="older"), [3, 4], store=tmp_path)
    before = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    mr.sweep(preset, [3, 4], store=tmp_path)
    assert before == {path: path.stat().st_ino for path in tmp_path.iterdir()}


def test_pickled_values_equal_new_ones_and_solve(old, tmp_path):
    assert (old["geometry"], old["built_in"]) == (GEOMETRY, mr.CarrKaxiras())
    assert old["bilayer"] == mr.load_model(OLD / "model.toml")
    for value in (old["geometry"], old["bilayer"], old["layer"], old["fitted"], *old["solvers"]):
        assert hash(attrs.evolve(value)) == hash(pickle.loads(pickle.dumps(value)))
        assert type(value).__name__ in repr(value)
    assert mr.relax(old["fitted"], old["geometry"]).energy == pytest.approx(ENERGY, rel=1e-8)
    mr.save_model(old["fitted"], tmp_path / "fitted.toml")
    for solver in old["solvers"]:
        zeta = solver.solve(old["built_in"], mr.MoireGeometry(2)).zeta[0]
        assert zeta == pytest.approx(0.0692727725, rel=0.01)
    # The last bit of a root depends on the processor.
    now = attrs.astuple(mr.branch_point(mr.CarrKaxiras()))
    assert attrs.astuple(old["branch_point"]) == pytest.approx(now, rel=1e-14, abs=0)
    assert old["comparison"][0].result.zeta == old["comparison"][0].zeta
    assert len(old["modes"].g) == 18


def test_pickled_results_work(old, tmp_path):
    assert old["result"].energy == old["error"].last_iterate.energy == ENERGY
    for name in ("result", "hbn_result", "formula_result"):
        result = old[name]
        fresh = result.solver.solve(result.model, result.geometry)
        assert_allclose(result.max_shear(POINTS), fresh.max_shear(POINTS), atol=1e-6)
        result.save(tmp_path / "again.npz")
        assert mr.RelaxationResult.load(tmp_path / "again.npz").energy == result.energy
    with pytest.raises(mr.UnsupportedProblemError, match="Own"):
        old["loaded_result"].solver.solve(mr.CarrKaxiras(), GEOMETRY)
