"""Meshes, paths and exports that would fill the memory are refused before the work."""

import re

import pytest

import moire_relax as mr
from moire_relax.bands import export


@pytest.fixture(scope="module")
def dirac():
    return mr.DiracHamiltonian(mr.relax(mr.CarrKaxiras(), mr.MoireGeometry(5)))


def test_too_many_levels_are_refused(dirac):
    with pytest.raises(mr.InputError, match="100,000,000 levels"):
        dirac.path(100_000, 1000)
    with pytest.raises(mr.InputError, match="coarser mesh"):
        dirac.density_of_states(300, 1000)


@pytest.mark.parametrize("flags", ["--mesh 300 --dos d.csv", "--points 100000 --bands b.csv"])
def test_the_command_refuses_them_before_the_solve(cli, monkeypatch, flags):
    monkeypatch.setattr("moire_relax.cli.source.Source.result", None)
    assert "levels, past the limit" in cli(f"bands --twist 0.5 --count 1000 {flags}", 2).output


def test_an_export_with_too_many_states_names_a_mesh_that_fits(dirac, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_MAX_STATE_BYTES", 5e5)
    with pytest.raises(mr.InputError, match="The states of this export") as refusal:
        dirac.export(tmp_path / "e.npz", (-1, 1), 300, 1e-4)
    finest = int(re.search(r"at most (\d+)", str(refusal.value))[1])
    dirac.export(tmp_path / "e.npz", (-1, 1), finest, 1e-4)
    assert (tmp_path / "e.npz").exists()


def test_a_huge_cutoff_is_refused_with_one_that_fits(dirac):
    with pytest.raises(mr.UnsupportedProblemError, match="far past the limit") as refusal:
        mr.DiracHamiltonian(dirac.result, cutoff=1e300)
    advised = float(re.search(r"at most ([\d.]+)", str(refusal.value))[1])
    assert mr.DiracHamiltonian(dirac.result, cutoff=advised).cutoff == advised


def test_widths_and_transfers_beyond_reason_are_refused(dirac, tmp_path):
    with pytest.raises(mr.InputError, match="too narrow"):
        dirac.local_density([0, 0], 0, 1e-300)
    with pytest.raises(mr.InputError, match="in 1/Å"):
        dirac.export(tmp_path / "e.npz", (-1, 1), 1, 1e300)
