"""Stacks, fields and topology, from ``bands`` and in sweeps."""

import json
from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr

QUICK = "--hamiltonian dirac --mesh 6 --no-stability"


def test_a_stack_by_its_kind_or_its_saved_file(cli):
    fields = f"{QUICK} --potential-drop 60 --mass 5,-3 --json"
    record = json.loads(cli(f"bands mono-bilayer --twist 4 {fields}").stdout)
    assert_allclose(record["potentials"], [-0.03, 0, 0.03])
    assert_allclose(record["masses"], [0.005, 0, -0.003])
    cli("stack mono-bilayer --twist 4 --save r.npz")
    again = json.loads(cli(f"bands --result r.npz {fields}").stdout)
    assert again["flat_bands"] == pytest.approx(record["flat_bands"], abs=1e-9)


def test_touching_bands_are_listed_together(cli):
    line = f"bands --twist 2.5 --strain 0.3% {QUICK} --count 2 --chern"
    (pair,) = (record := json.loads(cli(f"{line} --json").stdout))["groups"]
    assert (pair["bands"], pair["chern_number"]) == ([-1, 1], 0)
    assert pair["width"] == pytest.approx(record["flat_bands"]["width"], abs=1e-6)
    rows = [row.split() for row in cli(f"{line} --mass 40,40").stdout.splitlines()[-2:]]
    assert [(row[0], row[-1]) for row in rows] == [("1", "-1"), ("-1", "+1")]


def test_a_band_that_touches_one_beyond_the_count_has_no_number(cli):
    text = cli(f"bands --twist 3 {QUICK} --count 4 --chern").stdout
    assert text.count(" none") == text.count("cannot be taken alone") == 2


def test_pictures_and_the_file_for_a_many_body_code(cli, tmp_path):
    record = json.loads(
        cli(
            f"bands --twist 3 {QUICK} --mass 50,50 --points 8 --filling 0 --plot p.svg --by-layer "
            "--curvature --stm 200 --broadening 30 --group 1 --export m.npz --export-mesh 2 --json"
        ).stdout
    )
    assert abs(record["fermi_level"]) < 0.005
    assert np.load("m.npz")["form_factors"].shape[:2] == (2, 4)
    picture = (tmp_path / "p.svg").read_text("utf-8")
    for words in ("Berry curvature of band 1", "Top layer at 200", "top layer", "Fermi level"):
        assert words in picture


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--by-layer", "--by-layer is for --plot"),
        ("--group 1", "--curvature or --export"),
        ("--export m.npz --group 1,3", "--group"),
        ("--export m.npz --export-mesh 90", "GB"),
        ("--mass 1,2,3", "BOTTOM,TOP"),
        ("--potential-drop 1e5", "at most 2000 meV"),
        ("--gamma1 0.3", "no setting of projected"),
        ("--filling nan", "--filling"),
    ],
)
def test_flags_are_refused_before_the_solve(cli, monkeypatch, flags, words):
    monkeypatch.setattr(mr.IterativeFourier, "solve", None)
    assert words in cli(f"bands --twist 2 {flags}", status=2).stderr


def test_a_sweep_maps_chern_numbers_and_gaps(cli):
    line = "sweep s.nc --twist 3,4 --also chern --hamiltonian dirac"
    cli(f"{line} --mass 40,40 --plot c.png --plot-variable chern_c1")
    data = xr.load_dataset("s.nc").squeeze()
    assert data.chern_c1.values.tolist() == (-data.chern_v1).values.tolist() == [-1, -1]
    direct = mr.DiracHamiltonian(mr.relax(CK, mr.MoireGeometry(4)), masses=[0.04, 0.04])
    assert data.gap_v1_c1[1] == pytest.approx(np.ptp(direct.levels([2 / 3, 1 / 3], 2)), abs=1e-5)
    assert data.attrs["hamiltonian"].startswith("DiracHamiltonian, mass")
    assert "different" in cli(f"{line} --mass 30", status=2).stderr
    assert "--also" in cli("sweep t.nc --twist 3 --mass 30", status=2).stderr


def test_a_refused_chern_number_is_nan_with_its_reason():
    model = partial(mr.DiracHamiltonian, potentials=[-0.01, 0.01])
    with pytest.warns(mr.AccuracyWarning, match="chern_v1 is NaN: At k"):
        data = mr.sweep(CK, 3, observables=["chern", "flat-bands"], hamiltonian=model).squeeze()
    assert np.isnan(data.chern_v1)
    assert data.chern_pair == 0
    assert data.gap_c1_c2 == pytest.approx(float(data.gap_above), abs=1e-6)


def test_a_sweep_of_stacks_has_bands():
    data = mr.sweep(
        CK, 4, stack="mono-bilayer", observables="flat-bands", hamiltonian=mr.DiracHamiltonian
    )
    direct = mr.DiracHamiltonian(mr.relax_stack(mr.Stack.mono_bilayer(CK, 4))).flat_bands(9)
    assert data.flat_width.item() == pytest.approx(direct.width, abs=1e-5)
