"""The package's layers, and what importing it loads."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import moire_relax

ROOT = Path(moire_relax.__file__).parent
LAYERS = {"cli": 1, "plots": 2, "atoms": 2, "sweeps": 2, "fitting": 2, "files": 2}
LAYERS |= {"solvers": 3, "result": 4, "functional": 5}
# RelaxationResult.save and .load import their file format on use; Solver is there for typing.
UPWARD = {("result.result", "files.result_file"), ("result.result", "solvers.base")}


def layer(module):
    return LAYERS.get(module.split(".")[0], 6)


def test_imports_point_down_and_numerical_code_keeps_quiet():
    upward = set()
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("__*")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = ".".join([*parts[: -node.level], node.module or node.names[0].name])
                if layer(target) < layer(parts[0]):
                    upward.add((".".join(parts), target))
            if isinstance(node, ast.Name) and layer(parts[0]) > 2:
                assert node.id not in ("print", "open"), path
    assert upward == UPWARD


def test_no_optional_package_is_loaded_before_its_use():
    code = "from moire_relax import *; import moire_relax.cli.main, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    optional = {"matplotlib", "ase", "xarray", "netCDF4", "threadpoolctl", "dask", "distributed"}
    assert not optional & set(loaded)


@pytest.mark.parametrize(
    ("package", "line", "extra"),
    [
        ("matplotlib", "solve --twist 2 --plot a.png", "plot"),
        ("ase", "atoms --twist 5 a.xyz", "atoms"),
        ("xarray", "sweep --twist 2 a.nc", "sweep"),
        ("distributed", "sweep --twist 2 --scheduler tcp://127.0.0.1:1 a.nc", "cluster"),
    ],
)
def test_a_missing_extra_gives_the_line_that_mends_it(cli, monkeypatch, package, line, extra):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == package else find(name)
    )
    assert f"pip install 'moire-relax[{extra}]'" in cli(line, status=2).stderr
