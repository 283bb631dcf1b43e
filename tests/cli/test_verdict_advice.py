"""Every command that uses a minimum gives it the same verdict, by the same rule."""

import json
import re

import pytest

UNSTABLE = "--twist 0.5 --strain 1% --tolerance 1e-5"
COMMANDS = [
    "solve",
    "phonons --count 2",
    "bands --hamiltonian dirac --mesh 3 --cutoff 0.12",
    "atoms a.xyz",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_an_unstable_minimum_is_flagged(cli, command):
    record = json.loads(cli(f"{command} {UNSTABLE} --json").stdout)
    assert (record["stability"]["stable"], record["stability"]["q"]) == (False, [0.5, 0])
    assert any("a sample would not keep it" in text for text in record["warnings"])
    assert re.search("stability +not checked", cli(f"{command} {UNSTABLE} --no-stability").stdout)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_long_check_waits_to_be_asked_for(cli, command, monkeypatch):
    monkeypatch.setattr("moire_relax.phonons.stability._QUICK", 0)
    line = f"{command} --twist 4 --strain 0.3%".replace("--cutoff 0.12", "")
    advice = re.search(r"not checked, since that would take long; (\S+)", cli(line).stdout)[1]
    assert "stable to longer periods" in cli(f"{line} {advice}").stdout


def test_a_sweep_says_that_it_did_not_check(cli):
    line = "sweep s.csv --twist 4 --strain 0.3%"
    advice = re.search(r"not checked; (--also \S+)", cli(line).stdout)[1]
    assert "not checked" not in cli(f"{line} {advice} --overwrite").stdout
