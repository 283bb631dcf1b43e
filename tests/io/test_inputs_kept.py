"""No command writes over a file that it reads, under whichever name."""

import os
import shutil
from pathlib import Path

import pytest

import moire_relax as mr

FILES = Path(__file__).parents[1] / "files"
TRIANGLE = "x (A),y (A)\n0,0\n20,0\n10,17\n"
STACK = 'model = "{model}"\n[[layer]]\n[[layer]]\ntwist_deg = 3\n'


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


def assert_refused(cli, line):
    before = contents()
    assert "named twice" in cli(line, status=2).stderr
    assert contents() == before


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("mine.toml", "solve --twist 3 --save mine.toml"),
        ("mine.toml", "solve --twist 3 --amplitudes ./mine.toml"),
        ("mine.toml", "stack --twists 0,3 --maps mine.toml"),
        ("mine.png", "stability --twist 3 --plot mine.png"),
        ("mine.toml", "phonons --twist 3 --dos mine.toml"),
        ("mine.toml", "bands --twist 3 --export mine.toml"),
        ("mine.xyz", "atoms --twist 5 mine.xyz"),
        ("mine.csv", "sweep --twist 3 mine.csv"),
        ("mine.toml", "sample --disc 2nm --on rigid --twist 3 --save mine.toml"),
        ("mine.toml", "measure --sites triangle.csv --maps mine.toml"),
        ("mine.toml", "fit triangle.csv --save mine.toml"),
    ],
)
def test_a_model_file_is_kept(cli, name, line):
    mr.save_model(mr.CarrKaxiras(), name)
    Path("triangle.csv").write_text(TRIANGLE)
    assert_refused(cli, f"{line} --model {name}")


def test_a_model_that_only_a_stack_file_names_is_kept(cli):
    mr.save_model(mr.CarrKaxiras(), "mine.toml")
    Path("stack.toml").write_text(STACK.format(model="mine.toml"))
    assert_refused(cli, "stack stack.toml --save mine.toml")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_is_the_same_file(cli, link):
    shutil.copy(FILES / "result-v3.npz", "result.npz")
    link("result.npz", "other.npz")
    assert_refused(cli, "solve --result result.npz --save other.npz")


def test_an_old_output_is_replaced_and_a_script_may_save_over_what_it_loaded(cli):
    Path("result.npz").write_text("old")
    cli("solve --twist 3 --save result.npz")
    mr.RelaxationResult.load("result.npz").save("result.npz")
    assert mr.RelaxationResult.load("result.npz").geometry.twist_deg == 3
