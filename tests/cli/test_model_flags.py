"""--set changes the model of every command, and --model alone may run a Python file."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from moire_relax import CarrKaxiras, InputError, RelaxationResult, load_model, save_model
from moire_relax.cli.main import main
from moire_relax.models.replacing import replaced

CK = CarrKaxiras()
MINE = """
from pathlib import Path
from moire_relax import CarrKaxiras, RelaxationModel

Path("ran").touch()
print("chatter")
number = 3

class Mine(RelaxationModel):
    bulk_modulus = 13.0
    shear_modulus = 9.0
    shells = (1e-3,)

class Needy(Mine):
    def __init__(self, depth):
        self.shells = (depth,)

class Failing(Mine):
    def __init__(self):
        1 / 0

class Slip(Mine):
    shear_modulus = 150.0

deep = Needy(2e-3)
if __name__ == "__main__":
    raise SystemExit
"""


@pytest.fixture
def files(cli):
    Path("mine.py").write_text(MINE)
    cell = CK.geometry(2).lattice_vectors
    np.savetxt("sites.txt", np.mgrid[:5, :5].reshape(2, -1).T @ cell)
    shifts = np.random.default_rng(0).uniform(0, 2.46, (30, 2))
    np.savetxt("scan.txt", np.column_stack([shifts, CK.adhesion(shifts)]))


FIT = "fit scan.txt --energy-unit eV/A^2 --length-unit angstrom"
MEASURE = "measure sites.txt --sites --unit A"


def test_every_command_with_a_model_takes_changes():
    for name in main.commands:
        flags = {param.opts[0] for param in main.commands[name].params}
        assert ("--set" in flags) == ("--model" in flags) == (name != "models")


@pytest.mark.parametrize(
    "line",
    [
        "solve --twist 5",
        "solve --twist 5 --bending",
        "solve --twist 5 --model mote2-parallel --electrostatics",
        "stack alternating --twist 5",
        "compare --twist 5",
        "stability --twist 5",
        "phonons --twist 5",
        "phonons --twist 5 --set lattice_constant=2.52",
        "bands --twist 5 --hamiltonian dirac --set lattice_constant=2.52",
        "bands --twist 5 --model mote2-parallel",
        "atoms out.xyz --twist 6 --set lattice_constant=2.52",
        "atoms out.xyz --twist 6 --model mos2-antiparallel",
        "sweep out.csv --twist 5,6",
        "sample --disc 1nm --on rigid --twist 5 --tolerance 0.05",
        MEASURE,
        f"{FIT} --model nam-koshino",
    ],
)
def test_the_summary_and_the_json_show_the_change(cli, files, line):
    assert "shear_modulus=3" in cli(f"{line} --set shear-modulus=3").stdout
    assert "shear_modulus=3" in cli(f"{line} --set shear-modulus=3 --json").stdout


def test_the_changes_reach_the_saved_result(cli):
    changes = "--set Top.Shear-Modulus=8 --set shells=[1e-3,-1e-4] --set sine_shells=none"
    cli(f"solve {changes} --model graphene-hbn --set adhesion_scale=2 --twist 5 --save out.npz")
    model = RelaxationResult.load("out.npz").model
    assert model.shells == (2e-3, -2e-4)
    assert model.sine_shells == ()
    assert model.top.shear_modulus == 8
    assert model.bottom == load_model("graphene-hbn").bottom
    assert "top_shear_modulus=8" in cli("solve --result out.npz").stdout


def test_the_advised_command_has_the_same_model(cli, files):
    text = cli(f"{MEASURE} --model mine.py:Mine --set adhesion_scale=2").stdout
    advised = text.splitlines()[-1].removeprefix("moire-relax ")
    assert json.loads(cli(f"{advised} --json").stdout)["model"] == "Mine with adhesion_scale=2"


def test_the_advice_on_unequal_layers_works(cli):
    line = "solve --model graphene-hbn --twist 5"
    said = cli(f"{line} --set shear_modulus=8", status=2).stderr
    assert "top_shear_modulus=8" in cli(f"{line} {re.search(r'[(](--set .*?)[)]', said)[1]}").stdout


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("solve --result out.npz --set adhesion_scale=2", "leave out it or --set"),
        ("sample --result out.npz --set adhesion_scale=2", "--set does not go with"),
        ("stack layers.toml --set adhesion_scale=2", "--set does not go with a stack file"),
        (f"{FIT} --set shear_modulus=8", "--model; give that too"),
        (f"{FIT} --model nam-koshino --set adhesion_scale=2", "does not go with fit"),
        (f"{FIT} --model nam-koshino --set lattice_constant=2.5 --lattice-constant 2.46", "both"),
        ("solve --set adhesion_scale", "not NAME=VALUE"),
        ("solve --set adhesion=2", "Did you mean 'adhesion_scale'"),
        ("solve --set top=8", "top.shear_modulus=8"),
        ("solve --set shear_modulus=8,5", "not a number"),
        ("solve --set shear_modulus=nan", "not finite"),
        ("solve --set shells=1e-3,,1e-4", "not a number"),
        ("solve --set height-aa=3.5 --set height_aa=3.6", "twice"),
        ("solve --model mine.py", "as mine.py:MyModel"),
        ("solve --model absent.py:Mine", "no file absent.py"),
        ("solve --model mine.py:mine", "defines no 'mine'. Did you mean 'Mine'"),
        ("solve --model mine.py:number", "neither a subclass"),
        ("solve --model mine.py:Needy", "needs arguments.*'depth'.*mine.py:model"),
        ("solve --model mine.py:Failing", "mine.py, line 20: ZeroDivisionError"),
        ("solve --model mine.py:Mine --twist 5 --maps mine.py", "named twice"),
    ],
)
def test_refusals(cli, files, line, said):
    assert re.search(said, cli(line, status=2).stderr)


@pytest.mark.parametrize(
    ("code", "said"),
    [
        ("\nundefined", "broken.py, line 2: NameError"),
        ("\nclass (", "SyntaxError.*line 2"),
        ("raise SystemExit(0)", "line 1 ends the program"),
        ("", "Define a subclass"),
    ],
)
def test_a_broken_file(cli, code, said):
    Path("broken.py").write_text(code)
    assert re.search(said, cli("solve --twist 5 --model broken.py:Mine", status=2).stderr)


def test_a_class_or_an_instance_from_a_file(cli, files):
    line = "solve --twist 5 --json --model"
    of_class = json.loads(cli(f"{line} mine.py:Mine").stdout)
    of_instance = json.loads(cli(f"{line} mine.py:deep").stdout)
    assert of_class["model"] == "Mine"
    assert of_instance["model"] == "deep"
    assert of_class["coupling"] == pytest.approx(1e-3 / (9 * np.radians(5) ** 2))
    assert of_instance["coupling"] == pytest.approx(2 * of_class["coupling"])
    assert "shear_modulus is 150" in cli(f"{line} mine.py:Slip").stderr


def test_a_file_imports_its_neighbours(cli):
    Path("my folder").mkdir()
    Path("my folder/neighbour_of_model.py").write_text("from moire_relax import NamKoshino")
    Path("my folder/model.py").write_text("from neighbour_of_model import NamKoshino")
    model = shlex.quote("my folder/model.py:NamKoshino")
    assert "NamKoshino" in cli(f"solve --twist 5 --model {model}").stdout


def test_workers_and_saved_files_do_not_run_the_file(cli, files):
    Path("mine.py").write_text(MINE.replace("touch()", "touch(exist_ok=False)"))
    line = "sweep out.csv --twist 5,6 --store kept"
    cli(f"{line} --model mine.py:Mine --jobs 2")
    Path("ran").unlink()
    cli("stack alternating --twist 5 --model mine.py:Mine --save out.npz")
    Path("ran").unlink()
    assert "Mine" in cli("stack --result out.npz").stdout
    cli(line, status=2)
    assert not Path("ran").exists()


def test_no_data_file_runs_code(cli, files):
    reference = "mine.py:Mine"
    with pytest.raises(InputError):
        load_model(reference)
    with pytest.raises(InputError):
        load_model("mine.py")
    Path("layers.toml").write_text(f'model = "{reference}"\n[[layer]]\n[[layer]]\n')
    assert reference in cli("stack layers.toml", status=2).stderr

    save_model(replaced(CK, {"name": reference, "source": reference}), "named.toml")
    cli("solve --twist 5 --model named.toml --save out.npz")
    assert reference in cli("solve --result out.npz").stdout
    for _ in range(2):
        cli("sweep out.csv --twist 5 --model named.toml --store kept")
    assert not Path("ran").exists()


def test_completing_a_line_runs_no_code(cli, files):
    solve = main.commands["solve"]
    solve.make_context("solve", ["--model", "mine.py:Mine"], resilient_parsing=True)
    assert not Path("ran").exists()
