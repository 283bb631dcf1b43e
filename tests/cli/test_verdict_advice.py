"""Every command that uses a minimum gives it the same verdict, by the same rule."""

import json
import re
from pathlib import Path

import pytest
from comparing import reads_as

UNSTABLE = "--twist 0.5 --strain 1% --tolerance 1e-5"
BANDS = "bands --hamiltonian dirac --mesh 3 --cutoff 0.12"
QUICK_COMMANDS = ["solve", "phonons --count 2", "atoms a.xyz"]


@pytest.mark.parametrize("command", [*QUICK_COMMANDS, pytest.param(BANDS, marks=pytest.mark.slow)])
def test_an_unstable_minimum_is_flagged(cli, command):
    record = json.loads(cli(f"{command} {UNSTABLE} --json").stdout)
    assert (record["stability"]["stable"], record["stability"]["q"]) == (False, [0.5, 0])
    assert any("a sample would not keep it" in text for text in record["warnings"])
    assert re.search("stability +not checked", cli(f"{command} {UNSTABLE} --no-stability").stdout)


@pytest.mark.parametrize("command", [*QUICK_COMMANDS, BANDS])
def test_a_long_check_waits_to_be_asked_for(cli, command, monkeypatch):
    monkeypatch.setattr("moire_relax.vibrations.stability._MAX_QUICK_POINTS", 0)
    line = f"{command} --twist 4 --strain 0.3%".replace("--cutoff 0.12", "")
    advice = re.search(r"not checked, since that would take long; (\S+)", cli(line).stdout)[1]
    assert "stable to longer periods" in cli(f"{line} {advice}").stdout


def test_a_sweep_says_that_it_did_not_check(cli):
    line = "sweep s.csv --twist 4 --strain 0.3%"
    advice = re.search(r"not checked; (--also \S+)", cli(line).stdout)[1]
    assert "not checked" not in cli(f"{line} {advice} --overwrite").stdout


@pytest.mark.slow
def test_the_advice_leads_ever_lower(cli):
    cli(f"solve {UNSTABLE} --save r.npz --no-stability")
    first = json.loads(cli("stability --result r.npz --json").stdout)
    assert (first["stable"], first["q"], first["supercell"]) == (False, [0.5, 0], [[2, 0], [0, 1]])
    flag = re.search(r"give (--supercell auto) .* in place of --result", first["warnings"][0])[1]
    second = json.loads(cli(f"solve {UNSTABLE} {flag} --max-cells 3 --save r.npz --json").stdout)
    assert [trial["supercell"][0][0] for trial in second["tried"]] == [1, 2, 3, 1]
    assert second["gain"] == pytest.approx(5.34461e-4 - 5.31708e-4, abs=2e-9)
    lowest = re.search(r"3x1 +(\S+) eV/Å², the lowest", cli("solve --result r.npz").stdout)[1]
    assert reads_as(lowest, "-5.34461e-04")
    (warning,) = second["warnings"]
    flag = re.search(r"give (--supercell \d\S+) .* of --supercell and --max-cells", warning)[1]
    third = json.loads(cli(f"solve {UNSTABLE} {flag} --no-stability --json").stdout)
    assert third["energy"] < second["energy"] - 1e-8


def test_a_strained_stack_is_checked(cli):
    assert "stability" not in cli("stack alternating --twist 3").stdout
    assert "stable to longer" in cli("stack alternating --twist 3 --strain 0.3%").stdout
    assert "stable to longer" in cli("stability alternating --twist 3 --plot s.svg").stdout
    picture = Path("s.svg").read_text("utf-8")
    assert "Lowest stiffness" in picture
    assert "<!-- Stable: softest at q = " in picture


def test_a_held_offset_that_is_no_minimum(cli):
    line = "stack --twists 0,0,3 --strain 0.3% --strained 2 --held 0"
    assert "not checked, since a held offset is no minimum" in cli(line).stdout
    assert "Leave out held" in cli(f"{line} --stability", 2).stderr
