"""Notes, progress into a pipe, and time limits."""

import itertools
import threading

import pytest
import xarray as xr
from comparing import assert_same_values

import moire_relax as mr
from moire_relax.cli import printing
from moire_relax.minimise.watch import OUT_OF_TIME, Progress
from moire_relax.sweeps.forecast import long_points
from moire_relax.sweeps.plan import checked_plan

CK = mr.CarrKaxiras()
UNDER_A_BASE = "--solver strain-linearized --base iterative"


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(printing, "monotonic", lambda: now[0])
    return now


def test_a_pipe_gets_the_note_and_ever_fewer_lines(clock, capsys):
    with printing.reporting() as report:
        report(Progress("starting", (8, 9), 0, "It will be long."))
        assert capsys.readouterr() == ("", "It will be long.\n")
        for second in range(2000):
            clock[0] = second
            report(Progress("refining", (8, 9), 7))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "refining on a 8 × 9 grid, 7 evaluations, 00:05"
    times = "00:05 00:10 00:20 00:40 01:20 02:40 05:20 10:40 20:40 30:40"
    assert " ".join(line.split()[-1] for line in lines) == times


def test_a_line_comes_while_no_chunk_ends(clock, monkeypatch):
    lines, printed = [], threading.Event()
    monkeypatch.setattr(printing, "_GLANCE_SECONDS", 0.001)
    monkeypatch.setattr(printing, "echo", lambda text, err: (lines.append(text), printed.set()))
    with printing.counting("points") as count:
        count(3, 4000)
        clock[0] = 6
        assert printed.wait(60)
    assert lines == ["3 of 4,000 points, 00:06"]


@pytest.mark.parametrize(
    "command",
    [
        "solve",
        f"solve {UNDER_A_BASE}",
        "compare --solver cubic",
        "sweep o.nc",
        f"sweep o.nc {UNDER_A_BASE}",
    ],
)
def test_short_work_is_silent_and_long_work_is_not(cli, clock, monkeypatch, command):
    assert not cli(f"{command} --twist 2 --threads 2").stderr
    monkeypatch.setattr(mr.IterativeFourier, "forecast", lambda *_: "It will be long.")
    monkeypatch.setattr(printing, "monotonic", itertools.count(step=6).__next__)
    note, line, *_ = cli(f"{command.replace('o.nc', 'p.nc')} --twist 2").stderr.splitlines()
    assert note.endswith("It will be long.")
    assert "evaluations, " in line or "0 of 1 points, " in line


@pytest.mark.parametrize(
    "command", ["solve", f"solve {UNDER_A_BASE}", "compare", "compare --solver cubic", "sweep o.nc"]
)
def test_the_time_limit_stops_each_command(cli, command):
    assert OUT_OF_TIME in cli(f"{command} --twist 0.5 --max-seconds 1e-9", status=1).stderr
    cli(f"{command} --twist 0.5 --max-seconds 1000")
    assert "positive" in cli(f"{command} --twist 0.5 --max-seconds 0", status=2).stderr


def test_a_formula_has_no_threads(cli):
    assert "no setting" in cli("solve --twist 2 --solver cubic --threads 2", status=2).stderr


def test_the_reference_takes_its_limit_from_under_a_base():
    solver = mr.StrainLinearized(mr.IterativeFourier(max_seconds=1e-9))
    with pytest.raises(mr.ConvergenceError, match="no reference"):
        mr.compare_solvers(CK, CK.geometry(0.5), [solver])


def test_a_rerun_solves_only_the_points_that_ran_out_of_time(cli, monkeypatch):
    solve, solved = mr.IterativeFourier.solve, []

    def slow_at_small_twists(self, model, geometry):
        solved.append(geometry.twist_deg)
        limited = self.max_seconds and geometry.twist_deg < 1
        return solve(mr.IterativeFourier(max_seconds=1e-9 if limited else None), model, geometry)

    monkeypatch.setattr(mr.IterativeFourier, "solve", slow_at_small_twists)
    line = "sweep o.nc --twist 0,0.5,2,3,0.6,4 --chunk-size 3"
    assert "just the 2 that ran out of time" in cli(f"{line} --max-seconds 5").stdout
    assert xr.load_dataset("o.nc").energy.isnull().sum() == 3
    solved.clear()
    assert "may now be deleted" in cli(line).stdout
    cli(line)
    assert sorted(solved) == [0.5, 0.6]
    assert_same_values(xr.load_dataset("o.nc"), mr.sweep(CK, [0, 0.5, 2, 3, 0.6, 4]))


def test_one_long_point_is_found_among_two_million_from_a_few(monkeypatch):
    def note(twists, strains=0.0):
        return long_points(
            checked_plan(CK, mr.IterativeFourier(), (twists, strains, 10), 0.16, None)
        )

    assert "nearly singular" in note([0, 0.23, 1, 2], 0.01)
    assert not note([0, 1e-5, 1])  # refused, and so not long
    asked = []

    def forecast(self, model, geometry):
        asked.append(geometry)
        return "It will be long." if geometry.twist_deg == 0.1 else ""

    monkeypatch.setattr(mr.IterativeFourier, "forecast", forecast)
    twists, strains = [1 + i / 1000 for i in range(1999)], [i / 1e6 for i in range(1000)]
    assert not note(twists, strains)
    assert len(asked) <= 200
    assert "twist 0.1°" in note([*twists, 0.1], strains)
