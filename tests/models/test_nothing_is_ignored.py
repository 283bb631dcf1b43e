"""A number that a user gives a model or an axis either acts, or is named in a warning."""

from pathlib import Path

import pytest

import moire_relax as mr


@pytest.mark.parametrize("name", ["adhesion_scale", "top_shear_modulus", "poisson_ratio"])
def test_a_name_that_only_replace_or_a_file_takes_gets_a_warning(name):
    kind = type("Mine", (mr.CarrKaxiras,), {name: 2.0, "__module__": __name__})
    with pytest.warns(mr.AccuracyWarning, match=f"Mine.{name} is no member"):
        kind()


def test_such_a_name_is_the_users_own_if_a_member_reads_it():
    class Scaled(mr.CarrKaxiras):
        adhesion_scale = 2.0

        @property
        def shells(self):
            return tuple(self.adhesion_scale * c for c in mr.CarrKaxiras.shells)

    assert Scaled().shells[0] == 2 * mr.CarrKaxiras.shells[0]


def test_an_axis_that_changes_nothing_gets_a_warning():
    def stack(model, twist_deg, strain, unused):
        return mr.Stack.alternating(model, twist_deg, 2)

    with pytest.warns(mr.AccuracyWarning, match="unused changes none of the sweep's numbers"):
        mr.sweep(mr.CarrKaxiras(), 4, stack=stack, over={"unused": [1, 2]})


def test_an_axis_of_the_mismatch_takes_percentages(cli):
    rows = cli("sweep --twist 3 --over mismatch=0,1.8% -").stdout.splitlines()
    assert "0.018" in rows[2].split(",")


def test_a_models_code_cannot_move_the_outputs(cli):
    Path("elsewhere").mkdir()
    Path("mine.py").write_text(
        "import os, moire_relax\nos.chdir('elsewhere')\nmodel = moire_relax.CarrKaxiras()\n"
    )
    cli("solve --twist 3 --model mine.py:model --save result.npz")
    assert Path("mine.py").exists()
    assert Path("result.npz").exists()
