"""What each release offered is still there, and what it wrote still opens.

The files of a release come from record_release.py, run in that release, and are never redone.
"""

import json
import lzma
import pickle
import pkgutil
import shutil
import warnings
from pathlib import Path

import attrs
import interface
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from record_release import OBSERVABLES, read
from strategies import POINTS

import moire_relax as mr
from moire_relax.models.bilayer import without_stiffness

FOLDERS = {
    path.name.removeprefix("release-"): path
    for path in sorted((Path(__file__).parent / "files").glob("release-*"))
}
OFFERED = {
    release: json.loads((folder / "interface.json").read_text())
    for release, folder in FOLDERS.items()
}
# The first release has no recorded answers, and has tests of its own at the end.
OLD, *_ = FOLDERS.values()
ANSWERS = {
    release: json.loads((folder / "answers.json").read_text())
    for release, folder in FOLDERS.items()
    if folder != OLD
}
GEOMETRY = mr.MoireGeometry(2, mr.Heterostrain(0.005, -0.004, 15))
ENERGY = -8.174474273468152e-05
#: An energy is summed anew from the saved amplitudes, in an order that depends on the processor.
SUM_PRECISION = 1e-13
#: A recorded answer keeps six digits, which is well above the default tolerance of a solve.
ANSWER_PRECISION = 1e-6
#: A small entry of an array is known only to a share of the largest. That share is the default
#: tolerance of a solve, or a few roundings where the array is computed in single precision.
ARRAY_PRECISION = 1e-8
SINGLE_PRECISION = 16 * float(np.finfo(np.float32).eps)
SINGLE_PRECISION_ANSWERS = ("image.spectrum.power", "displacement.spectrum.power")
#: What should vanish, or is a difference of two levels, holds the rounding of numbers up to 100.
ROUND_OFF = 1e-13
every_release = pytest.mark.parametrize("release", FOLDERS)
with_answers = pytest.mark.parametrize("release", ANSWERS)


@every_release
def test_names_arguments_and_defaults(release):
    offered = OFFERED[release]["names"]
    now = interface.names(OFFERED[release].get("paths", ()))
    assert not offered.keys() - now.keys()
    for name, parameters in offered.items():
        if parameters is not None:
            required = {p[0] for p in parameters if p[2] is None}  # these may gain a default
            now[name] = [[*p[:2], None] if p[0] in required else p for p in now[name]]
            positional = [p for p in parameters if p[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(positional)] == positional, name
            assert all(p in now[name] for p in parameters), name
            assert all(p[2] is not None for p in now[name] if p not in parameters), name


@with_answers
def test_a_public_name_is_still_in_its_module(release):
    for path in OFFERED[release]["paths"]:
        value = pkgutil.resolve_name(f"moire_relax.{path}")
        if (name := path.split(":")[1]) in mr.__all__:
            assert value is getattr(mr, name), path


@every_release
def test_flags(release):
    offered, now = OFFERED[release]["flags"], interface.flags()
    for flag, (default, required) in offered.items():
        assert now[flag][0] == default, flag
        assert now[flag][1] <= required, flag
    commands = {flag.split()[0] for flag in offered}
    added = now.keys() - offered.keys()
    assert not [flag for flag in added if flag.split()[0] in commands and now[flag][1]]


def test_json_keys(cli):
    now = interface.json_keys({line: 0 for x in OFFERED.values() for line in x["json_keys"]})
    for release, offered in OFFERED.items():
        for line, keys in offered["json_keys"].items():
            assert not set(keys) - set(now[line]), (release, line)


@every_release
def test_a_store_resumes_and_a_sweep_opens(release, cli):
    kept = shutil.copytree(FOLDERS[release] / "store", Path("store")) / "chunk-0000000.npz"
    before = kept.stat().st_ino
    saved = xr.load_dataset(FOLDERS[release] / "sweep.nc")
    more = OBSERVABLES if "elastic" in saved else None
    resumed = mr.sweep(mr.CarrKaxiras(), [2, 3], [0, 0.005], store="store", observables=more)
    assert kept.stat().st_ino == before
    for name in saved.keys() - {"status", "reason"}:
        xr.testing.assert_allclose(resumed[name], saved[name], rtol=1e-7, atol=1e-10)
    assert mr.plot_sweep(saved).collections


def test_a_store_resumes_although_its_preset_has_gained_atoms_and_a_better_citation(tmp_path):
    preset = mr.load_model("mos2-antiparallel")
    bare = attrs.evolve(preset.top, atoms=())
    mr.sweep(attrs.evolve(preset, top=bare, bottom=bare, source="older"), [3, 4], store=tmp_path)
    before = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    mr.sweep(preset, [3, 4], store=tmp_path)
    assert before == {path: path.stat().st_ino for path in tmp_path.iterdir()}


def assert_same(now, then, where):
    """A record may have gained fields, and a solver's last digits depend on the processor."""
    if isinstance(then, dict):
        for key in then:
            assert_same(now[key], then[key], f"{where}.{key}")
    elif isinstance(then, list) and then and all(isinstance(item, float) for item in then):
        precision = SINGLE_PRECISION if where in SINGLE_PRECISION_ANSWERS else ARRAY_PRECISION
        largest = np.abs(then).max(initial=0, where=np.isfinite(then))
        floor = max(precision * largest, ROUND_OFF)
        assert now == pytest.approx(then, rel=ANSWER_PRECISION, abs=floor, nan_ok=True), where
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for pair in zip(now, then, strict=True):
            assert_same(*pair, where)
    elif where == "phonons.error_estimate":
        # The root of a rounding error: 0.2.0 itself gives 4.68e-9 or 4.70e-9, by processor.
        assert now**2 == pytest.approx(then**2, abs=1e-17), where
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=ANSWER_PRECISION, abs=ROUND_OFF, nan_ok=True), where
    else:
        assert now == then, where


def assert_same_energy(now, then):
    assert_allclose(now, then, rtol=SUM_PRECISION)


def assert_answers(value, release, name):
    for question, answer in ANSWERS[release][name].items():
        assert_same(read(value, question), answer, f"{name}.{question}")


def unpickled(release, used=False):
    with lzma.open(FOLDERS[release] / "objects.pickle.xz") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This result of a structure lacks each layer's own")
        return [pickle.load(file) for _ in range(1 + used)][-1]


@with_answers
@pytest.mark.parametrize("used", [False, True], ids=["unused", "used"])
def test_pickled_objects_give_the_answers_that_they_gave(release, used):
    objects = unpickled(release, used)
    for name, value in objects.items():
        assert_answers(value, release, name)
        assert repr(pickle.loads(pickle.dumps(value))) == repr(value), name
    classes = {x for name in mr.__all__ if isinstance(x := getattr(mr, name), type)}
    for kind in classes:
        if kind.__name__ in OFFERED[release]["names"]:
            assert any(isinstance(value, kind) for value in objects.values()), kind


@with_answers
def test_files_give_the_answers_of_what_was_saved(release):
    folder = FOLDERS[release]
    for name, value in {
        "polar_result": mr.RelaxationResult.load(folder / "result.npz"),
        "stack_result": mr.StackResult.load(folder / "stack-result.npz"),
        "preset": mr.load_model(folder / "model.toml"),
        "stack": mr.Stack.load(folder / "stack.toml"),
    }.items():
        assert_answers(value, release, name)


@with_answers
def test_pickled_objects_go_into_todays_functions(release, tmp_path):
    old = unpickled(release, used=True)
    result, stacked = old["result"], old["stack_result"]
    assert old["geometry"] == mr.MoireGeometry(4, mr.Heterostrain(0.005, -0.004, 15))
    named = mr.Stack.load(FOLDERS[release] / "stack.toml")  # its preset has gained stiffnesses
    flat = [without_stiffness(x) if isinstance(x, mr.Bilayer) else x for x in named.interfaces]
    assert old["stack"] == (attrs.evolve(named, interfaces=flat) if release == "0.2.0" else named)
    assert old["preset"] == mr.load_model(FOLDERS[release] / "model.toml")
    for name in ("geometry", "strain", "preset", "layer", "sheet", "stack", "stability"):
        assert hash(attrs.evolve(old[name])) == hash(old[name]), name
    for now, then in (
        (mr.relax(old["fitted"], old["geometry"], old["IterativeFourier"]), result),
        (mr.relax_stack(old["stack"]), stacked),
        (mr.relax_stack(old["trilayer"]), old["trilayer_result"]),
    ):
        assert now.energy == pytest.approx(then.energy, rel=1e-7, abs=0)
        then.save(tmp_path / "again.npz")
        assert_same_energy(type(now).load(tmp_path / "again.npz").energy, then.energy)
    assert mr.stability(result).stiffness == pytest.approx(old["stability"].stiffness, rel=1e-5)
    for name, kind in (("phonons", mr.Phonons), ("dirac", mr.DiracHamiltonian)):
        assert_answers(kind(result), release, name)
    assert len(mr.stack_atoms(old["trilayer"])) % 6 == 0
    assert mr.plot_stack(stacked).axes and mr.plot_measurement(old["image"]).axes
    assert mr.plot_fit(old["fitted"]).has_data()


@pytest.fixture(scope="module")
def old():
    return pickle.loads((OLD / "objects.pickle").read_bytes())


def test_a_result_and_a_model_open():
    result = mr.RelaxationResult.load(OLD / "result.npz")
    assert (result.model, result.geometry) == (mr.CarrKaxiras(), GEOMETRY)
    assert_same_energy(result.energy, ENERGY)
    assert result.solver == mr.IterativeFourier(1e-5, max_grid_points=10**6)
    model = mr.load_model(OLD / "model.toml")
    assert_allclose(mr.relax(model, model.geometry(2)).energy, -6.6959819486e-05, rtol=1e-8)


def test_pickled_values_equal_new_ones_and_solve(old, tmp_path):
    assert (old["geometry"], old["built_in"]) == (GEOMETRY, mr.CarrKaxiras())
    assert old["bilayer"] == mr.load_model(OLD / "model.toml")
    for value in (old["geometry"], old["bilayer"], old["layer"], old["fitted"], *old["solvers"]):
        assert hash(attrs.evolve(value)) == hash(pickle.loads(pickle.dumps(value)))
        assert type(value).__name__ in repr(value)
    assert_allclose(mr.relax(old["fitted"], old["geometry"]).energy, ENERGY, rtol=1e-8)
    mr.save_model(old["fitted"], tmp_path / "fitted.toml")
    for solver in old["solvers"]:
        zeta = solver.solve(old["built_in"], mr.MoireGeometry(2)).zeta[0]
        assert zeta == pytest.approx(0.0692727725, rel=0.01)
    # The last bit of a root depends on the processor.
    now = attrs.astuple(mr.branch_point(mr.CarrKaxiras()))
    assert attrs.astuple(old["branch_point"]) == pytest.approx(now, rel=1e-14, abs=0)
    assert old["comparison"][0].result.zeta == pytest.approx(
        old["comparison"][0].zeta, rel=SUM_PRECISION, abs=0
    )
    assert len(old["modes"].g) == 18


def test_pickled_results_work(old, tmp_path):
    assert_same_energy(old["result"].energy, ENERGY)
    assert_same_energy(old["error"].last_iterate.energy, ENERGY)
    for name in ("result", "hbn_result", "formula_result"):
        result = old[name]
        fresh = result.solver.solve(result.model, result.geometry)
        assert_allclose(result.max_shear(POINTS), fresh.max_shear(POINTS), atol=1e-6)
        result.save(tmp_path / "again.npz")
        assert_same_energy(mr.RelaxationResult.load(tmp_path / "again.npz").energy, result.energy)
    with pytest.raises(mr.UnsupportedProblemError, match="Own"):
        old["loaded_result"].solver.solve(mr.CarrKaxiras(), GEOMETRY)
