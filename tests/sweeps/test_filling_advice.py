"""Sweeps over the Hartree potential's filling and permittivity, and the advice on them."""

import csv
import re
from functools import partialmethod

import numpy as np
import pytest
import xarray as xr
from reference_values import CK

import moire_relax as mr
from moire_relax.bands.hamiltonian import Hamiltonian
from moire_relax.bands.search import FlatBands

MOTE2 = mr.load_model("mote2-parallel")
SWEEP = "sweep a.nc --model mote2-parallel --twist 5 --also flat-bands"
QUICK = {"hartree_mesh": [3]}


@pytest.fixture
def quick_widths(monkeypatch):
    """Replaces the search of the zone by three levels at one k. The lowest is the width."""

    def levels(self):
        found = FlatBands(*self.levels([0.2, 0.3], 4)[1:], 0.0, 0.0)
        found.mesh_error = 0.0
        return found

    monkeypatch.setattr(Hamiltonian, "flat_bands", levels)


@pytest.fixture(scope="module")
def bare():
    return mr.ParabolicHamiltonian(mr.relax(MOTE2, MOTE2.geometry(5)))


def test_each_point_has_the_bands_of_its_own_potential(bare, quick_widths, monkeypatch):
    solved = []
    solve = mr.IterativeFourier.solve

    def counted(self, *arguments):
        solved.append(arguments)
        return solve(self, *arguments)

    monkeypatch.setattr(mr.IterativeFourier, "solve", counted)
    over = {"filling": [-1, 0], "permittivity": [10, 40]} | QUICK
    widths = mr.sweep(MOTE2, 5, observables="flat-bands", over=over).flat_width.squeeze()
    assert len(solved) == 1
    plain = bare.flat_bands().width
    assert widths.sel(filling=0).values == pytest.approx(plain, abs=1e-9)
    expected = bare.hartree(-1, 10, mesh=3).hamiltonian.flat_bands().width
    strong, weak = widths.sel(filling=-1).values
    assert strong == pytest.approx(expected, abs=1e-8)
    assert abs(strong - plain) > 1.5 * abs(weak - plain) > 1e-5


def test_graphenes_class_takes_a_filling(quick_widths):
    over = {"filling": [2], "permittivity": [4]} | QUICK
    data = mr.sweep(CK, 4, observables="flat-bands", hamiltonian=mr.DiracHamiltonian, over=over)
    model = mr.DiracHamiltonian(mr.relax(CK, CK.geometry(4)))
    expected = model.hartree(2, 4, mesh=3).hamiltonian.flat_bands().width
    assert data.flat_width.item() == pytest.approx(expected, abs=1e-8)
    assert abs(expected - model.flat_bands().width) > 1e-6


def test_fixed_flags_reach_the_bands_the_table_and_the_store(cli, bare, quick_widths):
    line = SWEEP.replace("a.nc", "a.csv")
    line += " --over hartree=10,20 --filling -1 --gate-distance 30 --hartree-mesh 3"
    cli(f"{line} --temperature 50")
    with open("a.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    solved = bare.hartree(-1, 20, gate_distance=30, temperature=50, mesh=3)
    assert [float(row["permittivity [1]"]) for row in rows] == [10, 20]
    width = float(rows[1]["flat_width [eV]"])
    assert width == pytest.approx(solved.hamiltonian.flat_bands().width, abs=1e-8)
    for words in ("'filling': -1.0", "'gate_distance': 30.0", "'temperature': 50.0", "'mesh': 3"):
        assert words in rows[0]["hamiltonian"]
    assert "different sweep" in cli(f"{line} --temperature 60", 2).stderr


def test_a_point_that_does_not_converge_is_nan_with_its_reason(quick_widths, monkeypatch):
    one_pass = partialmethod(Hamiltonian.hartree, max_iterations=1)
    monkeypatch.setattr(Hamiltonian, "hartree", one_pass)
    over = {"filling": [-1, 0], "permittivity": [10]} | QUICK
    with pytest.warns(mr.AccuracyWarning, match="1 of the 2 points"):
        data = mr.sweep(MOTE2, 5, observables="flat-bands", over=over).squeeze()
    assert np.isnan(data.flat_width.values).tolist() == [True, False]
    assert re.match("flat-bands is NaN: The Hartree .* residual", data.reason.values[0])
    assert np.isfinite(data.energy).all()


@pytest.mark.parametrize("given", ["--over filling=0", "--filling 0", "--hartree 10"])
def test_half_a_potential_is_refused_with_what_it_lacks(cli, quick_widths, given):
    line = f"{SWEEP} --hartree-mesh 3 {given}"
    advice = re.search(r"as (--\w+ -?\d+)", cli(line, 2).stderr)[1]
    cli(f"{line} {advice}")
    assert xr.load_dataset("a.nc").status.item() == "ok"


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--over filling=-1,1 --hartree 10", "needs conduction bands"),
        ("--over permittivity=5,0.5 --filling -1", "under the vacuum's"),
        ("--over temperature=10,0 --filling -1 --hartree 10", "outside the range"),
        ("--over gate-distance=0,10 --filling -1 --hartree 10", "under the limit"),
        ("--over hartree-mesh=3,3.5 --filling -1 --hartree 10", "whole number"),
        ("--over filling=-1,0 --filling -1 --hartree 10", "give one of them"),
        ("--temperature 20", "needs a permittivity"),
    ],
)
def test_bad_settings_are_refused_before_any_work(cli, tmp_path, flags, said):
    assert said in cli(f"{SWEEP} {flags}", 2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("filling", ["--filling 1", "--over filling=1,2"])
def test_a_filling_needs_an_observable_of_the_bands(cli, filling):
    assert "flat-bands" in cli(f"sweep a.nc --twist 5 {filling} --hartree 10", 2).stderr
