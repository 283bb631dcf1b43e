"""Where outputs go, and how they are spelled."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest

from moire_relax import InputError, IterativeFourier
from moire_relax.io.writing import replacing

FILES = Path(__file__).parents[1] / "files"
COMMAND = [sys.executable, "-m", "moire_relax"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs /dev")


@posix
@pytest.mark.parametrize("name", ["-", "/dev/stdout", "/dev/fd/1"])
def test_standard_output_is_added_to(tmp_path, name):
    log = tmp_path / "log"
    log.write_text("precious\n")
    with log.open("a") as stream:
        line = [*COMMAND, "solve", "--twist", "3", "--amplitudes", name]
        done = subprocess.run(line, stdout=stream, stderr=subprocess.PIPE, cwd=tmp_path, check=True)
    first, header, *rows = log.read_text().splitlines()
    assert (first, header[:5], {row.count(",") for row in rows}) == ("precious", "n1,n2", {7})
    assert b"energy" in done.stderr
    assert os.listdir(tmp_path) == ["log"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--amplitudes newdir/", "names a folder"),
        ("--amplitudes .", "names a folder"),
        ("--amplitudes - --maps -", "named twice"),
        ("--amplitudes - --json", "give the file a name"),
    ],
)
def test_outputs_that_cannot_be(cli, flags, words):
    assert words in cli(f"solve --twist 3 {flags}", status=2).stderr
    assert os.listdir() == []


def test_a_writer_sees_the_real_name_and_its_companions_follow(tmp_path):
    with replacing(tmp_path / "a.gz") as temporary:
        with gzip.open(temporary, "wt") as file:
            file.write("x")
        temporary.with_suffix(".ini").write_text("y")
    assert sorted(os.listdir(tmp_path)) == ["a.gz", "a.ini"]
    assert b"partial" not in (tmp_path / "a.gz").read_bytes()
    with pytest.raises(InputError, match="several files"), replacing("-") as temporary:
        temporary.with_suffix(".ini").write_text("y")


@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"PYTHONIOENCODING": "cp1252"}, "zeta1, zeta2, zeta3 "),
        ({"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}, "eV/A^2"),
    ],
)
def test_letters_that_a_pipe_lacks_are_spelled_out(environment, words):
    line = [*COMMAND, "solve", "--twist", "2", "--strain", "1%", "--model", "chinese-name.toml"]
    done = subprocess.run(line, capture_output=True, env=os.environ | environment, cwd=FILES)
    assert (done.returncode, done.stderr) == (0, b"")
    text = done.stdout.decode("cp1252")
    assert words in text
    assert "eps1 = 1%" in text
    assert "\\u03" not in text


def test_running_out_of_memory_is_a_message(cli, monkeypatch):
    def greedy(*_):
        raise MemoryError("Unable to allocate 9 GiB")

    monkeypatch.setattr(IterativeFourier, "solve", greedy)
    assert "ran out of memory" in cli("solve --twist 1", status=1).stderr
