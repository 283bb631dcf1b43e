"""The package's layers, and what importing it loads."""

import ast
import graphlib
import importlib.util
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import moire_relax
from moire_relax.cli.main import main

ROOT = Path(moire_relax.__file__).parent
LAYERS = [
    {"cli", "__main__"},
    {"plots"},
    {"sweeps"},
    {"transport"},
    {"atoms", "bands", "phonons", "measuring", "fitting", "samples"},
    {"solvers", "stacks"},
    {"vibrations"},
    {"result"},
    {"minimise"},
    {"functional"},
    {"models", "geometry"},
    {"numerics", "io", "checks", "errors", "extras", "moved", "pickling", "version"},
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path.stem != "__init__"
}


def folder(module):
    return module.split(".")[0]


def layer(module):
    (number,) = (i for i, names in enumerate(LAYERS, start=1) if folder(module) in names)
    return number


def imported(module, node):
    """The package's modules that a piece of code imports when it runs, inside functions too."""
    if isinstance(node, ast.ImportFrom) and node.level:
        parent = module.split(".")[: -node.level] + ([node.module] if node.module else [])
        for alias in node.names:
            inner = ".".join([*parent, alias.name])
            yield inner if inner in SOURCES else ".".join(parent)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported(module, child)


IMPORTS = {(name, other) for name, tree in SOURCES.items() for other in imported(name, tree)}


def test_imports_point_down():
    assert not {pair for pair in IMPORTS if layer(pair[1]) < layer(pair[0])}


@pytest.mark.parametrize("unit", [str, folder], ids=["files", "folders"])
def test_there_is_no_circle(unit):
    graph = graphlib.TopologicalSorter()
    for first, second in IMPORTS:
        if unit(first) != unit(second):
            graph.add(unit(first), unit(second))
    assert len(list(graph.static_order())) > len(LAYERS)  # a circle raises, and names itself


def test_only_the_command_line_prints():
    for name, tree in SOURCES.items():
        words = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert layer(name) == 1 or not words & {"print", "click", "tqdm"}, name
        assert layer(name) <= 5 or folder(name) == "io" or "open" not in words, name


def test_no_optional_package_is_loaded_before_its_use():
    code = "from moire_relax import *; import moire_relax.cli.main, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    optional = {"matplotlib", "ase", "xarray", "netCDF4", "threadpoolctl", "dask", "distributed"}
    optional |= {"PIL", "tifffile", "igor2", "gwyfile"}
    assert not optional & set(loaded)


EACH_HELP = """
import contextlib, io, json, runpy, sys
loaded = {}
for command in sys.argv[1:]:
    sys.argv = ["moire-relax", *command.split(), "--help"]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("moire_relax", run_name="__main__")
        except SystemExit as stop:
            assert stop.code == 0, command
    assert printed.getvalue().startswith(f"Usage: moire-relax {command}"), command
    loaded[command] = list(sys.modules)
print(json.dumps(loaded))
"""
HELPED = ["", *main.commands]


@pytest.fixture(scope="module")
def loaded_after_help():
    """The modules that one interpreter holds after each help. The first to fail is the cause."""
    return json.loads(subprocess.check_output([sys.executable, "-c", EACH_HELP, *HELPED]))


@pytest.mark.parametrize("command", HELPED)
def test_help_loads_no_scipy(loaded_after_help, command):
    loaded = loaded_after_help[command]
    assert "click" in loaded and "scipy" not in loaded
    assert command or "numpy" not in loaded


def test_a_small_solve_loads_no_scipy():
    line = [sys.executable, "-X", "importtime", "-m", "moire_relax", "solve", "--twist", "1.05"]
    assert "scipy" not in subprocess.run(line, capture_output=True, text=True, check=True).stderr


def test_no_folder_reads_anothers_private_state():
    def private(tree, own):
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                if own == (ast.unparse(node.value) in ("self", "cls", "super()")):
                    yield node.attr
            elif own and isinstance(node, ast.FunctionDef | ast.Name):
                yield getattr(node, "name", None) or node.id

    defined = {}
    for name, tree in SOURCES.items():
        defined.setdefault(name.rpartition(".")[0], set()).update(private(tree, own=True))
        assert not re.search(r"\bvars\((?!self|field|state\)|other\))", ast.unparse(tree)), name
    of_python = {"_asdict", "_replace", "_fields", "_getframe", "_exit"}
    for name, tree in SOURCES.items():
        read = {word for word in private(tree, own=False) if re.match("_[^_]", word)}
        assert read <= of_python | defined[name.rpartition(".")[0]], name


FROM_A_ZIP = """
import moire_relax as mr
from moire_relax import *
assert ".zip" in mr.__file__, mr.__file__
model = load_model("wse2-antiparallel")
print(relax(model, model.geometry(3)).energy)
"""


def test_the_package_works_from_a_zip_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        for path in ROOT.rglob("*"):
            if path.is_file() and path.suffix != ".pyc":
                archive.write(path, path.relative_to(ROOT.parent))
    environment = os.environ | {"PYTHONPATH": str(archive.filename)}
    line = [sys.executable, "-c", FROM_A_ZIP]
    energy = float(subprocess.check_output(line, cwd=tmp_path, env=environment))
    model = moire_relax.load_model("wse2-antiparallel")
    assert energy == pytest.approx(
        moire_relax.relax(model, model.geometry(3)).energy, rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("package", "line", "extra"),
    [
        ("matplotlib", "solve --twist 2 --plot a.png", "plot"),
        ("ase", "atoms --twist 5 a.xyz", "atoms"),
        ("PIL", f"measure {Path(__file__).parents[1]}/docs/images/fit.png --width 9nm", "measure"),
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
