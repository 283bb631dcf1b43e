"""A sweep that cannot fit is refused at once, and one that stops says what became of its work."""

import re

import numpy as np
import pytest

import moire_relax as mr
from moire_relax.io.writing import FileError
from moire_relax.sweeps import plan, work

CK = mr.CarrKaxiras()


def test_a_dataset_past_the_limit_is_refused_before_any_file_is_made(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("moire_relax.cli.sweep.run_sweep", None)  # it would fill the memory
    line = "sweep big.nc --stack alternating --layers 200 --twist 2:5:1000 --strain 0:0.5%:1000"
    assert "would take 118 GB" in cli(line, 2).output
    assert not list(tmp_path.iterdir())


def test_the_advised_number_of_points_is_the_most_that_fits(monkeypatch):
    monkeypatch.setattr(plan, "_memory_bytes", lambda: 1e4)
    with pytest.raises(mr.InputError, match="half of this machine's memory") as refusal:
        mr.sweep(CK, np.linspace(4, 5, 100))
    most = int(re.search(r"at most (\d+) points", str(refusal.value))[1])
    data = mr.sweep(CK, np.linspace(4, 5, most))
    assert 4e3 < sum(array.nbytes for array in data.data_vars.values()) <= 5e3
    with pytest.raises(mr.InputError, match="would take"):
        mr.sweep(CK, np.linspace(4, 5, most + 1))


@pytest.fixture
def stop_at_five_degrees(monkeypatch):
    """Returns a function that makes the point at 5° raise an error."""

    def arrange(error):
        def solve_chunk(model, solver, build, over, kept, points):
            if points[0, 0] == 5:
                raise error
            return work.solve_chunk(model, solver, build, over, kept, points)

        monkeypatch.setattr("moire_relax.sweeps.sweep.solve_chunk", solve_chunk)

    return arrange


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_a_stopped_sweep_keeps_the_old_file_and_names_its_store(
    cli, tmp_path, stop_at_five_degrees, error, status
):
    (tmp_path / "out.csv").write_text("good")
    stop_at_five_degrees(error)
    output = cli("sweep out.csv --twist 3,4,5", status).output
    assert "2 of the 3 points were finished. Finished chunks are in out.csv.store" in output
    assert (tmp_path / "out.csv").read_text() == "good"
    assert len(list(tmp_path.glob("out.csv.store/chunk-*"))) == 2


def test_a_stopped_sweep_without_a_store_says_that_its_points_are_gone(cli, stop_at_five_degrees):
    stop_at_five_degrees(KeyboardInterrupt)
    words = "2 of the 3 points were finished, and are not kept"
    assert words in cli("sweep - --twist 3,4,5", 130).output
    with pytest.raises(KeyboardInterrupt) as stop:
        mr.sweep(CK, [3, 4, 5])
    assert words in stop.value.__notes__[0]


def test_a_failed_write_names_the_store(cli, monkeypatch):
    def full_disk(dataset, path):
        raise FileError("The disk is full.")

    monkeypatch.setattr("moire_relax.cli.sweep.write_dataset", full_disk)
    assert "2 of the 2 points were finished" in cli("sweep out.csv --twist 3,4", 2).output


def test_a_sweep_whose_points_all_fail_replaces_no_file(cli, tmp_path):
    for name in ("out.csv", "out.png"):
        (tmp_path / name).write_text("good")
    output = cli("sweep out.csv --twist 0.1,0.2 --max-grid-points 100 --plot out.png", 1).output
    assert "out.unfinished.csv" in output
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "out.png").read_text() == "good"
    assert (tmp_path / "out.unfinished.csv").read_text().count("failed") == 2


def test_the_advised_store_keeps_the_points_of_a_stream(cli, stop_at_five_degrees, monkeypatch):
    line = "sweep - --twist 3,4,5 --store kept"
    stop_at_five_degrees(KeyboardInterrupt)
    assert "Finished chunks are in kept" in cli(line, 130).output
    solved = []

    def solve_chunk(model, solver, build, over, kept, points):
        solved.extend(points[:, 0])
        return work.solve_chunk(model, solver, build, over, kept, points)

    monkeypatch.setattr("moire_relax.sweeps.sweep.solve_chunk", solve_chunk)
    assert cli(line).output.count(",ok,") == 3
    assert solved == [5]
