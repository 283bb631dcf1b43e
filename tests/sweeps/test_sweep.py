import csv
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray as xr
from comparing import assert_same_sweep, assert_same_values
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK, NK
from threadpoolctl import threadpool_info, threadpool_limits

import moire_relax
from moire_relax import (
    AccuracyWarning,
    Heterostrain,
    InputError,
    IterativeFourier,
    MoireError,
    MoireGeometry,
    QuadraticClosedForm,
    Solver,
    load_model,
    plot_sweep,
    relax,
    sweep,
)

FILES = Path(__file__).parents[1] / "files"
TWISTS = np.linspace(2, 3, 10)


@attrs.frozen
class Watched(Solver):
    """Calls a function before each solve."""

    before: object = attrs.field(repr=False)

    def solve(self, model, geometry):
        self.before(geometry.twist_deg)
        return relax(model, geometry)


def test_each_point_is_that_points_solve():
    data = sweep(CK, twist_deg=[2, -1.05], strain=[0, 0.002, 0.005], phi_deg=15, poisson_ratio=0.8)
    assert data.energy.shape == (2, 3, 1)
    assert (data.status == "ok").all()
    assert all(data[name].units for name in data.data_vars if name not in ("status", "reason"))
    assert (data.model, data.version) == ("CarrKaxiras()", moire_relax.__version__)
    point = data.sel(twist_deg=-1.05, strain=0.005, phi_deg=15)
    assert_allclose(point.energy, -0.000279648948094, rtol=1e-9)
    result = relax(CK, MoireGeometry(-1.05, Heterostrain(0.005, -0.004, 15)))
    assert_allclose(point.zeta, result.zeta)
    assert_allclose(point.sine_amplitude, result.sine_amplitude(data.n1.values, data.n2.values))
    places = [result.point(name) for name in ("AA", "AB", "SP")]
    assert_allclose(point.position, places)
    for name in ("local_twist_deg", "max_shear", "principal_angle_deg", "pseudomagnetic_field"):
        assert_allclose(point[name], getattr(result, name)(places), atol=1e-9)
    assert_allclose([point.simple_shear_xy, point.simple_shear_yx], result.simple_shears(places))


def test_a_model_gives_only_what_it_has():
    flat = dict.fromkeys(("height_aa", "height_ab", "height_ba"))
    data = sweep(attrs.evolve(load_model("mos2-antiparallel"), **flat), 3)
    assert list(data.point) == ["AA", "AB", "BA", "SP"]
    assert not {"corrugation", "pseudomagnetic_field"} & set(data)
    assert data.cosine_amplitude.any()


def test_a_failed_point_is_nan_with_its_reason_and_the_rest_go_on():
    def buggy(twist):
        return 1 / (twist - 3)

    data = sweep(CK, [0, 2, 3], 0.01, poisson_ratio=0, solver=Watched(buggy)).squeeze()
    assert list(data.status) == ["failed", "ok", "failed"]
    assert list(data.energy.isnull()) == [True, False, True]
    assert "one-dimensional" in data.reason[0].item()
    assert "ZeroDivisionError" in data.reason[2].item()


def test_warnings_stay_with_their_points_on_threads():
    twists = np.tile([0.3, 2], 50) + np.arange(100) * 1e-4
    with ThreadPoolExecutor(4) as pool, pytest.warns(AccuracyWarning, match="50 of the 100"):
        data = sweep(CK, twists, solver=QuadraticClosedForm(), executor=pool)
    assert list(data.status.squeeze()) == ["warning", "ok"] * 50


def test_solves_run_on_one_thread_and_the_setting_is_restored():
    seen = []
    sweep(CK, 2)
    with threadpool_limits(2):  # the tests themselves run on one thread
        before = threadpool_info()
        sweep(CK, 2, solver=Watched(lambda _: seen.extend(threadpool_info())))
        assert threadpool_info() == before
    # An OpenMP library may have been loaded by another test; finufft is told its threads itself.
    assert {library["num_threads"] for library in seen if library["user_api"] == "blas"} == {1}


def test_an_interrupted_sweep_resumes_without_redoing_a_chunk(tmp_path):
    solved = []

    def interrupt(twist):
        solved.append(twist)
        if len(solved) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(CK, TWISTS, solver=Watched(interrupt), store=tmp_path, chunk_size=2)
    reports = []
    resumed = sweep(
        CK, TWISTS, solver=Watched(interrupt), store=tmp_path, progress=lambda *x: reports.append(x)
    )
    assert set(solved[5:7]) < set(solved[:4])  # a user's solver is checked at two stored points
    assert sorted(solved[:4] + solved[7:]) == list(TWISTS)
    assert reports == [(4, 10), (6, 10), (8, 10), (10, 10)]
    assert_same_values(resumed, sweep(CK, TWISTS))


def test_chunks_that_ended_before_a_failure_are_kept(tmp_path):
    last_began = threading.Event()

    def run_out(twist):
        if twist == 3:
            last_began.set()
            raise MemoryError

    def dawdle(done, total):
        if done:
            last_began.wait(30)

    with ThreadPoolExecutor(1) as pool, pytest.raises(MoireError, match="executor failed"):
        sweep(CK, TWISTS, solver=Watched(run_out), executor=pool, store=tmp_path, progress=dawdle)
    assert len(list(tmp_path.glob("chunk-*"))) == 9


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "change",
    [
        {"model": NK},
        {"twist_deg": [2, 3.5]},
        {"strain": 0.001},
        {"poisson_ratio": 0.3},
        {"solver": IterativeFourier(1e-6)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_store_of_a_different_sweep_is_refused_and_untouched(tmp_path, change):
    first = {"model": CK, "twist_deg": [2, 3], "store": tmp_path}
    sweep(**first)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"different sweep, with another {next(iter(change))}"):
        sweep(**first | change)
    assert contents(tmp_path) == before


def test_foreign_damaged_and_newer_stores(tmp_path):
    ours, other = tmp_path / "ours", tmp_path / "other"
    whole = sweep(CK, [2, 3], store=ours)
    sweep(NK, [2, 3], store=other)
    with pytest.raises(InputError, match="no sweep's store"):
        sweep(CK, 2, store=tmp_path)
    (ours / "chunk-0000000.npz").write_bytes(b"PK")
    assert_same_sweep(sweep(CK, [2, 3], store=ours), whole)
    shutil.copy(other / "chunk-0000001.npz", ours)
    with pytest.raises(InputError, match=r"from a different sweep.*overwrite=True"):
        sweep(CK, [2, 3], store=ours)
    assert_same_sweep(sweep(CK, [2, 3], store=ours, overwrite=True), whole)
    manifest = json.loads((other / "sweep.json").read_text())
    (other / "sweep.json").write_text(json.dumps(manifest | {"format_version": 4}))
    with pytest.raises(InputError, match="newer"):
        sweep(NK, [2, 3], store=other)


def test_format_1_resumes_and_opens(tmp_path):
    store = shutil.copytree(FILES / "store-v1", tmp_path / "store")
    reports = []
    resumed = sweep(NK, [0, 2, 3], store=store, progress=lambda done, _: reports.append(done))
    assert reports == [2, 3]
    saved = xr.load_dataset(FILES / "sweep-v1.nc")
    assert set(saved.variables) <= set(resumed.variables)
    assert_same_values(resumed[list(saved)], saved, tolerance=1e-6)


def test_the_command_writes_netcdf_csv_and_a_picture(cli):
    expected = sweep(CK, [0, 1.5, 3], [0, 0.007], poisson_ratio=0)
    flags = "--twist 0:3:3 --strain 0,0.7% --poisson 0"
    assert "4 ok, 2 failed" in cli(f"sweep {flags} out.nc --plot out.png").stdout
    assert_same_sweep(xr.load_dataset("out.nc"), expected)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    cli(f"sweep {flags} out.csv")
    with open("out.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row in rows[2:]:
        point = expected.sel(
            twist_deg=float(row["twist_deg [degree]"]), strain=float(row["strain [1]"])
        )
        shear = point.max_shear.sel(point="SP").item()
        assert float(row["max_shear_SP [1]"]) == pytest.approx(shear, rel=1e-12, abs=0)
    assert [row["status"] for row in rows] == ["failed"] * 2 + ["ok"] * 4


def test_the_axes_are_printed_before_any_work(cli):
    Path("taken").write_text("")
    refused = cli("sweep --twist 1:2:11 --strain 0,5% --store taken out.nc", status=2)
    assert "11 values from 1° to 2°" in refused.stdout
    assert "ε1 = 0%, 5%; ε2 = -0.16 × ε1" in refused.stdout
    uneven = cli("sweep --twist 3,4,5,6,7,9 --strain2 0.1% out.nc").stdout
    assert "3°, 4°, 5°, 6°, 7°, 9°" in uneven
    assert "ε2 = 0.1%" in uneven


def test_json_has_the_axes_and_poisson_takes_the_models_ratio(cli):
    line = "sweep --twist 3 --strain 0,1% --model nam-koshino --poisson model --json out.nc"
    axes = json.loads(cli(line).stdout)["axes"]
    assert axes.pop("strain2") == pytest.approx([0, -0.01 * 3.25 / (3.25 + 2 * 9.57)])
    assert axes == {"twist_deg": [3], "strain": [0, 0.01], "phi_deg": [0]}
    assert "--poisson model" in cli("sweep --twist 3 --strain 1% --model mos2-parallel o.nc").stderr


def test_a_dash_streams_csv_and_keeps_a_store_only_if_asked(cli):
    rows = list(csv.DictReader(cli("sweep --twist 2,3 -").stdout.splitlines()))
    assert [row["twist_deg [degree]"] for row in rows] == ["2.0", "3.0"]
    assert not list(Path().iterdir())
    cli("sweep --twist 2,3 --store kept -")
    assert Path("kept/sweep.json").exists()


def test_overwrite_replaces_a_changed_sweep_and_nothing_else(cli):
    store = Path("out.nc.store")
    cli("sweep --twist 2,3,4 out.nc")
    (store / "notes.txt").write_text("mine")
    assert "--overwrite" in cli("sweep --twist 2,5 out.nc", status=2).stderr
    assert list(xr.load_dataset("out.nc").twist_deg) == [2, 3, 4]
    cli("sweep --twist 2,5 out.nc --overwrite")
    assert_same_sweep(xr.load_dataset("out.nc"), sweep(CK, [2, 5]))
    assert set(contents(store)) == {
        "sweep.json",
        "notes.txt",
        *(f"chunk-000000{i}.npz" for i in "01"),
    }
    done = []
    sweep(CK, [2, 5], store=store, overwrite=True, progress=lambda count, _: done.append(count))
    assert done == [2]


@pytest.mark.parametrize("name", ["chunk-0000000.npz", "sweep.json"])
def test_overwrite_leaves_a_folder_that_is_no_store(tmp_path, name):
    (tmp_path / name).write_text('{"format": "mine"}')
    with pytest.raises(InputError, match=r"no sweep's store|foreign"):
        sweep(CK, 3, store=tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b'{"format": "mine"}'}


def test_more_jobs_than_windows_allows_are_refused(cli, monkeypatch):
    windows = type("Windows", (), {"platform": "win32"})
    monkeypatch.setattr("moire_relax.cli.long_runs.sys", windows)
    assert "limit of 61" in cli("sweep --twist 3 --jobs 62 out.nc", status=2).stderr


def test_a_plot_says_what_it_shows():
    data = sweep(load_model("graphene-hbn"), [2, 3], 0.005, 15)
    for variable, label in {
        "energy": "Relaxation energy (eV/Å$^2$)",
        "local_twist_deg_AA": "Local twist at AA stacking (degrees)",
        "max_shear_SP": "Maximum shear at the saddle point SP",
        "sine_amplitude_1_0_y": "Sine amplitude $W$ along y of mode (1,0) (Å)",
    }.items():
        ax = plot_sweep(data, variable, Figure().subplots())
        assert ax.get_ylabel() == label
    assert load_model("graphene-hbn").name in ax.get_title()
    assert all(words in ax.get_title() for words in ("0.5%", "15°", "0.16"))
    for wrong in (data.energy, "out.nc", None):
        with pytest.raises(InputError, match="not a Dataset"):
            plot_sweep(wrong)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"twist_deg": []}, "shape"),
        ({"twist_deg": [1, 1]}, "twice"),
        ({"twist_deg": [1, np.nan]}, "NaN"),
        ({"twist_deg": [1, 59]}, "antiparallel"),
        ({"strain": [0, 0.5]}, "was 0.5% meant"),
        ({"twist_deg": np.linspace(1, 2, 2000), "phi_deg": np.arange(2000)}, "limit of 2,000,000"),
        ({"executor": 4}, "ProcessPoolExecutor"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        sweep(CK, **{"twist_deg": 1} | arguments)


@pytest.mark.parametrize(("values", "colours"), [((-1, 1), 3), ((0.25, 0.5), 256)])
def test_only_whole_chern_numbers_get_one_colour_each(values, colours):
    own = {"chern_own": lambda result: values[result.geometry.twist_deg > 2.5]}
    data = sweep(load_model("carr-kaxiras"), [2, 3], [0, 0.001], observables=own)
    (mesh,) = plot_sweep(data, "chern_own", Figure().subplots()).collections
    assert colours == mesh.cmap.N
