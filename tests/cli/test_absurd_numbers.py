"""No number in any flag ends in a traceback, a hang, or a printed inf or nan."""

import re
import shlex
import signal

import click
import pytest
from click.testing import CliRunner

from moire_relax.cli.main import main

# A user sees numpy's warnings as lines of text, which are searched like all others.
pytestmark = pytest.mark.filterwarnings("default::RuntimeWarning")

ABSURD = ("1e300", "1e-300", "-1", "inf", "nan")
#: Seconds of processor time. This only ends a hang: a flag takes a few at most.
PATIENCE = 120
#: A small problem for each command.
PROBLEMS = {
    "solve": "",
    "stack": "--stack alternating",
    "compare": "",
    "sweep": "out.csv",
    "stability": "",
    "phonons": "--count 2 --no-stability",
    "bands": "--hamiltonian dirac --mesh 3 --no-stability",
}
IMAGE = "--plot p.png --points 4"
EXPORT = "--export e.npz --export-mesh 1"
#: What a flag needs beside it to have an effect.
NEEDS = {
    "--substrate": "--bending",
    "--pressure": "--bending",
    "--poisson": "--strain 0.1%",
    "--phi": "--strain 0.1%",
    "--smooth": "--maps m.csv --map-points 4",
    "--map-points": "--maps m.csv",
    "--max-cells": "--supercell auto",
    "--layers": "--stack alternating",
    "--offset": "--stack alternating",
    "--max-misfit": "--stack alternating",
    "--q": f"{IMAGE} --mesh 2",
    "--mode": f"{IMAGE} --mesh 2",
    "--stm": IMAGE,
    "--broadening": f"{IMAGE} --stm 0",
    "--q-max": EXPORT,
    "--group": EXPORT,
    "--spacing": "--hamiltonian projected",
}
#: The same for the flags of polar layers, by command.
POLAR = {
    "solve": "--electrostatics",
    "stack": "--layers 2 --electrostatics",
    "sweep": "--also flat-bands",
    "bands": "--hamiltonian parabolic",
}
VALENCE = {"mass": 0.6, "w": 0.01, "v": 0.01, "psi_deg": -90, "relaxed": "true"}


def parameters_with(key):
    return ",".join(f"{name}={value}" for name, value in (VALENCE | {key: "{0}"}).items())


#: Where the number goes in a flag that takes more than one.
FORMS = {
    "--lengths": ["{0}nm,{0}nm,{0}nm"],
    "--mass-densities": ["{0},{0}", "4,{0}"],
    "--q": ["{0},0"],
    "--twists": ["0,{0},0"],
    "--offset": ["2:{0},0"],
    "--supercell": ["{0}x1"],
    "--constants": [f"{key}={{0}}" for key in ("piezo", "drop", "eps_in", "eps_out", "thickness")],
    "--parameters": [parameters_with(key) for key in ("mass", "gauge", "lattice_constant")],
}
#: Values that are valid here, and would only compute ordinary bands or pictures, which is slow.
HARMLESS = re.compile(
    r"(piezo=|drop=|gauge=|-w-a.=|gamma.=|dimer=|beta=|stm=|--mass=|--q=|--phi=|--offset=2:)"
    r"(1e-300|-1)\b|^(bands|phonons).*--twists=0,-1"
)


def numeric_flags(command):
    for param in main.get_command(None, command).params:
        is_text = param.type is click.STRING or isinstance(param.type, click.Path)
        if param.opts[0] in FORMS or not (is_text or getattr(param, "is_flag", False)):
            yield param.opts[0]


def start_of_line(command, flag):
    words = [command, PROBLEMS[command]]
    if flag == "--twists":
        return command if command == "stack" else " ".join(words)
    if flag not in ("--lengths", "--full-density"):
        words.append("--twist 5")
    if flag in ("--surroundings", "--constants", "--parameters"):
        words += ["--model mote2-parallel", POLAR[command]]
    elif command == "sweep" and flag in {*numeric_flags("bands")} - {*numeric_flags("phonons")}:
        words.append("--also flat-bands --hamiltonian dirac")
    return " ".join([*words, NEEDS.get(flag, "")])


@pytest.fixture
def alarm():
    def ring(*_):
        pytest.fail("The command hangs.")

    if not hasattr(signal, "setitimer"):  # Windows
        yield
        return
    before = signal.signal(signal.SIGPROF, ring)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    yield
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, before)


@pytest.mark.parametrize(
    ("command", "flag"), [(name, flag) for name in PROBLEMS for flag in numeric_flags(name)]
)
def test_an_absurd_number_is_refused_or_harmless(command, flag, tmp_path, monkeypatch, alarm):
    values = [form.format(number) for form in FORMS.get(flag, ["{0}"]) for number in ABSURD]
    for index, value in enumerate(values):
        line = f"{start_of_line(command, flag)} {flag}={value}"
        if HARMLESS.search(line):
            continue
        folder = tmp_path / str(index)  # a sweep would meet the last one's store
        folder.mkdir()
        monkeypatch.chdir(folder)
        outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        if re.search(r"\b(inf|nan)", value) and outcome.exit_code == 2:
            continue  # a refusal quotes what was typed
        assert not re.search(r"(?i)\b(inf|nan|infinity)\b|Error\(", outcome.output), line
