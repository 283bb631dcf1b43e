"""``compare`` gives the verdict on stability that ``solve`` gives."""

import json

import pytest


def test_compare_tells_of_an_instability(cli):
    flags = "--twist 0.6 --strain 1.2% --phi 4 --json"
    compared = cli(f"compare {flags} --solver quadratic")
    found = json.loads(compared.stdout)["stability"]
    expected = json.loads(cli(f"solve {flags}").stdout)["stability"]
    assert found["stable"] is False
    assert found["supercell"] == expected["supercell"]
    assert found["stiffness"] == pytest.approx(expected["stiffness"], rel=1e-2)
    assert "unstable to a longer period" in compared.stderr


def test_the_flags_force_and_skip_the_check(cli):
    line = "compare --solver quadratic --twist 3"
    assert json.loads(cli(f"{line} --json").stdout)["stability"] is None
    assert "stable to longer periods" in cli(f"{line} --stability").stdout
    assert "stable to longer periods" in cli(f"{line} --strain 0.5%").stdout
    assert "not checked" in cli(f"{line} --strain 0.5% --no-stability").stdout
