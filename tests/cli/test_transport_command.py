"""What ``transport`` prints and writes, and what an interrupted fan leaves behind."""

import csv
import json
import os
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.cli.source import Source
from moire_relax.transport import fan

LAYERS = "transport --model mote2-parallel --twist 5 --cutoff 0.4 --no-stability"
STRAINED = f"{LAYERS} --strain 1% --strain2 -0.2% --phi 15"
FAN = f"{STRAINED} --mesh 2 --count 1 --fan"
GRAPHENE_FAN = "transport --twist 5 --cutoff 0.3 --mesh 2 --fan 3"


@pytest.fixture(scope="module")
def hamiltonian():
    model = mr.load_model("mote2-parallel")
    result = mr.relax(model, model.geometry(5, mr.Heterostrain(0.01, -0.002, 15)))
    return mr.ParabolicHamiltonian(result, cutoff=0.4)


@pytest.fixture
def shared_model(hamiltonian, monkeypatch):
    """Give the command the model of this file, so that its bands are solved only once."""
    monkeypatch.setattr(Source, "result", lambda _: hamiltonian.result)
    monkeypatch.setattr("moire_relax.bands.choice.Choice.__call__", lambda *_: hamiltonian)


def columns(path):
    rows = list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))
    texts = {title: [row[title] for row in rows] for title in rows[0]}
    words = {title: texts.pop(title) for title in ("hamiltonian", "version")}
    return words | {title: np.array(cells, float) for title, cells in texts.items()}


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_and_csv_hold_the_librarys_numbers(cli, hamiltonian, shared_model):
    flags = "--fillings -1.09,-0.4,0 --fields -3,20 --tau 0.5 --mesh 12"
    record = strict_json(cli(f"{STRAINED} {flags} --csv t.csv --json").stdout)
    wanted = hamiltonian.transport([-1.09, -0.4, 0], [-3, 20], 0.5, 12)
    assert_allclose(np.array(record["resistivity"], float), wanted.resistivity)
    assert record["hall_density"][2] == [None, None]
    assert record["is_open"] == [True, False, False]
    assert record["full_density"] == pytest.approx(2e16 / hamiltonian.layout.area)
    assert_allclose(record["open_ranges"], [record["van_hove_points"]["fillings"][:2]])

    table = columns("t.csv")
    assert table["filling"].tolist() == [-1.09, -1.09, -0.4, -0.4, 0, 0]
    assert table["field [T]"].tolist() == [-3, 20] * 3
    assert_allclose(table["fermi_level [meV]"][::2], 1e3 * wanted.fermi_levels)
    assert_allclose(table["resistivity_xy [ohm]"], wanted.resistivity[..., 0, 1].ravel())
    assert_allclose(table["conductivity_yx [S]"], wanted.conductivity[..., 1, 0].ravel())
    assert_allclose(table["hall_density [1/cm^2]"], wanted.hall_density.ravel())
    assert set(table["tau [ps]"]) == {0.5} and "cutoff=0.4" in table["hamiltonian"][0]


def test_an_open_range_is_found_between_the_sampled_fillings(cli, hamiltonian, shared_model):
    printed = cli(f"{STRAINED} --fillings -1.5:-0.5:2 --mesh 12").stdout
    low, high = hamiltonian.van_hove_points(-1, 12).fillings[:2]
    assert f"van Hove points at ν = {low:.3f} and {high:.3f}" in printed
    beside = [low - 0.01, low + 0.01, high - 0.01, high + 0.01]
    assert hamiltonian.transport(beside, mesh=12).is_open.tolist() == [False, True, True, False]
    assert "ρ max (Ω)" in printed and "left out" in printed


def test_open_fillings_are_told_even_without_van_hove_points(
    cli, hamiltonian, shared_model, monkeypatch
):
    saddles = hamiltonian.van_hove_points(-1, 12)
    none = type(saddles)(*(values[:0] for values in saddles))
    monkeypatch.setattr(mr.ParabolicHamiltonian, "van_hove_points", lambda *_, **__: none)
    printed = cli(f"{STRAINED} --fillings -1.08,-0.5,-1.1 --mesh 12").stdout
    assert "at the sampled fillings from ν = -1.1 to -1.08" in printed
    assert "No van Hove point" in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mesh of")
def test_the_default_fillings_span_the_top_valence_band(cli, shared_model):
    printed = cli(f"{STRAINED} --mesh 12 --plot t.svg").stdout
    assert "100 values from -1.99 to -0.01" in printed and "ρ max" not in printed
    assert "open contours" in Path("t.svg").read_text("utf-8")


def test_a_fan_has_the_librarys_gaps(cli, hamiltonian, shared_model):
    outcome = cli(f"{FAN} 3 --g-factor 1.5 --min-gap 1 --csv f.csv --json")
    assert "will take" in outcome.stderr
    record = strict_json(outcome.stdout)
    assert [each["flux"] for each in record["fan"]] == [[1, 3], [1, 2], [2, 3], [1, 1]]
    assert record["missing_fluxes"] == []
    wanted = hamiltonian.hofstadter(Fraction(1, 3), 1, 2, 1.5, 0.001)
    assert_allclose(record["fan"][0]["edges"], wanted.edges, atol=1e-7)

    table = columns("f.csv")
    at_a_third = (table["p"] == 1) & (table["q"] == 3)
    assert_allclose(table["gap [meV]"][at_a_third], 1e3 * np.diff(wanted.gaps)[:, 0], atol=1e-4)
    assert_allclose(table["filling"], table["s"] + table["t"] * table["flux"], atol=1e-12)
    assert_allclose(table["density [1/cm^2]"], hamiltonian.carrier_density(table["filling"]))
    assert len(table["p"]) == sum(len(each["gaps"]) for each in record["fan"])


def test_a_fan_of_graphene_takes_the_dirac_model_and_warns_once(cli):
    outcome = cli(GRAPHENE_FAN)
    assert "DiracHamiltonian" in outcome.stdout and "left out; --g-factor" in outcome.stdout
    assert outcome.stderr.count("in the subbands at the flux") == 1


def stop_at(monkeypatch, last_flux, error=KeyboardInterrupt):
    solve = fan.solve_flux

    def solve_or_stop(hamiltonian, flux, settings):
        if flux == last_flux:
            raise error
        return solve(hamiltonian, flux, settings)

    monkeypatch.setattr(fan, "solve_flux", solve_or_stop)


def test_an_interrupted_fan_keeps_its_fluxes_and_spares_older_files(cli, shared_model, monkeypatch):
    stop_at(monkeypatch, Fraction(1, 3))
    Path("f.csv").write_text("complete")
    outcome = cli(f"{FAN} 3 --csv f.csv --plot f.svg --json", 130)
    assert "missing: 1/3, 2/3" in outcome.stderr
    assert strict_json(outcome.stdout)["missing_fluxes"] == [[1, 3], [2, 3]]
    assert Path("f.csv").read_text() == "complete"
    assert 2 in columns("f.unfinished.csv")["q"]
    assert "2 of 4 fluxes" in Path("f.svg").read_text("utf-8")


def test_a_failure_keeps_the_finished_fluxes_too(cli, shared_model, monkeypatch):
    stop_at(monkeypatch, Fraction(1, 2), mr.ConvergenceError("It failed."))
    assert "UNFINISHED, with 1 missing" in cli(f"{FAN} 2", 1).stdout


def test_a_fan_without_a_finished_flux_writes_nothing(cli, shared_model, monkeypatch):
    stop_at(monkeypatch, 1)
    assert not cli(f"{FAN} 3 --csv f.csv --plot f.png --json", 130).stdout
    assert not os.listdir()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--fan 99", "The largest q"),
        ("--fan 0", "--fan"),
        ("--fan 2 --hamiltonian projected", "DiracHamiltonian"),
        ("--fan 2 --spacing 3.4", "--spacing does not go with --fan"),
        ("--fan 2 --fillings 1", "--fillings does not go with --fan"),
        ("--fan 2 --fields 1", "--fields does not go with --fan"),
        ("--fan 2 --count 0", "--count"),
        ("--fan 2 --min-gap 0", "--min-gap"),
        ("--fan 2 --min-gap 1000", "--min-gap"),
        ("--fan 2 --g-factor nan", "--g-factor"),
        ("--fan 2 --jobs 0", "--jobs"),
        ("--fan 2 --mesh 3", "odd"),
        ("--fan 2 --csv no/f.csv", "does not exist"),
        ("--count 4", "--count is for --fan"),
        ("--min-gap 1", "--min-gap is for --fan"),
        ("--g-factor 2", "--g-factor is for --fan"),
        ("--tau 0", "--tau"),
        ("--mesh 13", "--mesh"),
        ("--fields 1e300", "--fields"),
        ("--fillings 1e300", "--fillings"),
        ("--plot t.csv", "picture format"),
        ("--plot t.png --csv t.png", "named twice"),
    ],
)
def test_a_wrong_request_is_refused_before_the_layers_relax(cli, monkeypatch, flags, words):
    monkeypatch.setattr(Source, "result", lambda _: pytest.fail("The layers were relaxed."))
    assert words in cli(f"transport --twist 1.05 {flags}", 2).stderr


@pytest.mark.slow
def test_workers_give_the_same_fan_and_the_same_warnings(cli):
    alone, shared = (strict_json(cli(f"{GRAPHENE_FAN} --jobs {n} --json").stdout) for n in (1, 2))
    assert len(shared["warnings"]) == len(alone["warnings"]) > 0
    for first, second in zip(alone["fan"], shared["fan"], strict=True):
        assert_allclose(first["edges"], second["edges"], atol=1e-7)
        assert first["t"] == second["t"]
        assert first["mesh_error"] == pytest.approx(second["mesh_error"], abs=1e-6)


#: The command, which says when a flux is finished.
TELLING = """
import contextlib, sys
from moire_relax.cli import printing
from moire_relax.cli.main import main
counting = lambda *_: contextlib.nullcontext(lambda done, _: print(done, file=sys.stderr))
printing.counting = counting
main()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no groups of processes.")
def test_ctrl_c_stops_the_workers_and_keeps_the_finished_fluxes(tmp_path):
    line = f"{FAN} 30 --jobs 2 --csv f.csv --json".split()
    with subprocess.Popen(
        [sys.executable, "-c", TELLING, *line],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert "3\n" in iter(process.stderr.readline, "")
        workers = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)
        stdout, stderr = process.communicate(timeout=120)
    assert process.returncode == 130 and "Traceback" not in stderr
    record = strict_json(stdout)
    assert len(record["fan"]) >= 3 and [1, 30] in record["missing_fluxes"]
    assert len(columns(tmp_path / "f.csv")["q"]) == sum(len(x["gaps"]) for x in record["fan"])
    running = psutil.wait_procs(workers, timeout=10)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in running)
