"""A Chern number over a gap within the levels' error is warned of, and the advice works."""

import json
import re

import pytest
import xarray as xr
from reference_values import CK

from moire_relax import AccuracyWarning, DiracHamiltonian, MoireGeometry, relax
from moire_relax.bands import chern, truncation

#: In 1/Å. At 3° it leaves 0.09 meV in the levels, which is too little for a warning of its own.
CUTOFF = 0.3
#: These masses open a gap of 0.05 meV at both Dirac points.
FLAGS = "--twist 3 --hamiltonian dirac --mass 0.03,0.03"
DOUBT = r"Chern number of band -?1 is in doubt: bands -1 and 1 are only 0\.05\d? meV apart"


@pytest.fixture(scope="module")
def result():
    return relax(CK, MoireGeometry(3))


@pytest.fixture(scope="module")
def narrow(result):
    return DiracHamiltonian(result, cutoff=CUTOFF, masses=[3e-5, 3e-5])


def test_the_advised_cutoff_settles_the_number(result, narrow):
    with pytest.warns(AccuracyWarning, match=DOUBT) as caught:
        number = narrow.chern_number(1)
    (message,) = [str(warning.message) for warning in caught]
    k = [float(part) for part in re.search(r"k = \((.*?), (.*?)\)", message).groups()]
    lower, upper = narrow.levels(k, 2)
    assert upper - lower < narrow.error_estimate
    cutoff = float(re.search(r"cutoff=([\d.]+)", message)[1])
    finer = DiracHamiltonian(result, cutoff=cutoff, masses=narrow.masses)
    assert finer.chern_number(1) == number == -1


def test_at_the_largest_cutoff_the_advised_group_has_a_number(narrow, monkeypatch):
    size = narrow.RULES.size(narrow.layout, CUTOFF)
    monkeypatch.setattr(chern, "MAX_SIZE", size)
    with pytest.warns(AccuracyWarning, match=r"at its limit, so take the group \(-1, 1\)"):
        narrow.chern_number(1)
    assert narrow.chern_number((-1, 1)) == 0


def test_a_wide_gap_gets_no_warning_and_no_second_basis(result, monkeypatch):
    monkeypatch.setattr(truncation.Truncation, "other_states", None)
    wide = DiracHamiltonian(result, cutoff=CUTOFF, masses=[0.02, 0.02])
    assert wide.chern_number(1) == -1


@pytest.mark.slow
def test_the_command_warns_until_its_advice_is_followed(cli):
    line = f"bands {FLAGS} --chern --count 2 --mesh 6 --json"
    doubted = json.loads(cli(f"{line} --cutoff {CUTOFF}").stdout)
    assert len(doubted["warnings"]) == 2
    assert all(re.search(DOUBT, text) for text in doubted["warnings"])
    advice = re.search(r"\((--cutoff [\d.]+)\)", doubted["warnings"][0])[1]
    settled = json.loads(cli(f"{line} {advice}").stdout)
    assert not settled["warnings"]
    assert [group["chern_number"] for group in settled["groups"]] == [1, -1]


@pytest.mark.slow
def test_a_sweep_keeps_the_doubt_beside_the_number(cli):
    cli(f"sweep a.nc {FLAGS} --cutoff {CUTOFF} --also chern")
    data = xr.load_dataset("a.nc")
    assert (data.chern_c1.item(), data.status.item()) == (-1, "warning")
    assert re.search(DOUBT, data.reason.item())
