"""The kind on-hbn in the commands, and the advice about it."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray
from following import ERROR, WARNING, each, follow
from numpy.testing import assert_allclose

import moire_relax as mr

CK = mr.CarrKaxiras()
QUICK = "--hamiltonian dirac --mesh 6 --no-stability"
MONOLAYER = f"bands on-hbn --twist 1.5 --layers 1 {QUICK}"
COARSE = "The (mesh|cutoff) of"


def record_of(cli, line):
    return json.loads(cli(f"{line} --json").stdout)


@each(
    ("stack on-hbn --twist 2 --layers 1 [--model graphene-hbn]", ERROR, r"\((--model \S+)\)",
     "{0}", {"moire_cells": [1]}),
    ("stack on-hbn --twist 2 --layers 1 [--hbn hbn-parallel]", ERROR, r"\((--hbn \S+)\)",
     "{0}", {"moire_cells": [1]}),
    ("stack alternating --twist 4 [--hbn graphene-hbn]", ERROR, "--hbn does not go with", "",
     {"moire_cells": [1, 1]}),
    ("stack --twists 0,4,0 [--hbn graphene-hbn]", ERROR, "--hbn does not go with", "",
     {"moire_cells": [1, 1]}),
    (f"{MONOLAYER} [--potential-drop 20]", ERROR, "only one; leave it out", "",
     {"potentials": None}, COARSE),
    (f"{MONOLAYER} [--mass 5,5]", ERROR, "give one, for the one", "--mass 5",
     {"masses": [0.005]}, f"{COARSE}|same hBN"),
    (f"{MONOLAYER} [--mass 17]", WARNING, r"leave out masses \(--mass\)", "",
     {"masses": None}, COARSE),
    (f"bands --twist 1.5 --w-hbn 0.1 {QUICK}", ERROR, r"the kind (on-hbn)", "{0} --layers 1",
     {"w_hbn": 0.1}, COARSE),
)  # fmt: skip
def test_advice_on_hbn(cli, case):
    follow(cli, case, {}, rel=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moire_relax.AccuracyWarning")
def test_the_flags_reach_the_bands_and_every_output_leaves_out_the_hbn(cli):
    mr.save_model(mr.load_model("graphene-hbn-60"), "turned.toml")
    record = record_of(
        cli,
        f"bands on-hbn --twist 1.5 --layers 2 --hbn turned.toml {QUICK} --cutoff 0.2 --points 8 "
        "--potential-drop 60 --w-hbn 0.14 --e-boron 3 --e-nitrogen -1.5 --sublattice-shift 0.3 "
        "--plot bands.png --by-layer --stm 40 --ldos ldos.csv --harmonics harmonics.csv",
    )
    result = mr.relax_stack(mr.Stack.on_hbn(CK, 1.5, 2, hbn="graphene-hbn-60"))
    settings = {"w_hbn": 0.14, "e_boron": 3, "e_nitrogen": -1.5, "sublattice_shift": 0.3}
    hamiltonian = mr.DiracHamiltonian(result, cutoff=0.2, potentials=[-0.03, 0.03], **settings)
    assert record["flat_bands"]["top"] == pytest.approx(hamiltonian.flat_bands(6).top, abs=1e-6)
    assert record["tunnelling"] is None
    assert record["local_spectra"]["layer"] == 1
    assert record["local_spectra"]["interface"] == 0
    columns = Path("harmonics.csv").read_text("utf-8").splitlines()[0]
    assert "layer_1_mass" in columns
    assert "layer_2" not in columns
    assert "--tip-layer" in cli("bands on-hbn --twist 1.5 --layers 2 --tip-layer 2", ERROR).output


def test_the_summary_of_a_bilayer_result_tells_of_the_hbn(cli):
    text = " ".join(
        cli(f"bands --model graphene-hbn --twist 1.5 --w-hbn 0.1 {QUICK}").stdout.split()
    )
    assert "hBN below; the bands count only the graphene layers" in text
    assert "w_hbn = 0.1 eV" in text
    assert "w_AA" not in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moire_relax.AccuracyWarning")
def test_a_sweep_takes_the_kind_its_hbn_and_an_axis_of_the_term(cli):
    line = "sweep s.nc --stack on-hbn --layers 1 --twist 2 --hamiltonian dirac --also flat-bands"
    cli(f"{line} --hbn graphene-hbn-60 --over w_hbn=0.1,0.15")
    data = xarray.load_dataset("s.nc")
    assert json.loads(data.attrs["stack"])["hbn"]["name"] == "graphene-hbn-60"
    result = mr.relax_stack(mr.Stack.on_hbn(CK, 2, 1, hbn="graphene-hbn-60"))
    model = partial(mr.DiracHamiltonian, result)
    widths = [model(w_hbn=w).flat_bands().width for w in (0.1, 0.15)]
    assert_allclose(np.ravel(data.flat_width), widths, atol=1e-6)
