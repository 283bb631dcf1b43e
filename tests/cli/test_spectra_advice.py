"""``bands --ldos``: its table, its panel, and the advice in its messages."""

import json

import numpy as np
import pytest
from following import ERROR, WARNING, each, follow
from numpy.testing import assert_allclose

import moire_relax as mr

VALENCE = "bands --model mote2-parallel --twist 5 --count 2 --no-stability --ldos l.csv"
GRAPHENE = "bands --twist 4 --hamiltonian dirac --mesh 6 --no-stability --ldos l.csv"
TOP = {"local_spectra.layer": 1}


@pytest.mark.filterwarnings("ignore:The mesh of")
def test_the_table_and_the_panel_count_every_spin_and_valley(cli, tmp_path):
    line = f"{VALENCE} --mesh 6 --broadening 4 --tip-layer 0 --plot p.svg --points 8"
    assert "bottom layer, broadened by 4 meV" in cli(line).stdout
    assert "Bottom layer, broadened by 4 meV" in (tmp_path / "p.svg").read_text("utf-8")
    header, *rows = (tmp_path / "l.csv").read_text("utf-8").splitlines()
    names = ("AA", "AB", "BA", "SP")
    assert header.split(",") == ["energy [meV]", *(f"{name} [1/(eV nm^2)]" for name in names)]
    model = mr.load_model("mote2-parallel")
    hamiltonian = mr.ParabolicHamiltonian(mr.relax(model, model.geometry(5)))
    spectra = hamiltonian.local_spectra(None, 0.004, 6, 2, layer=0)
    table = np.loadtxt(rows, delimiter=",")
    assert_allclose(table[:, 0], 1e3 * spectra.energies)
    assert_allclose(table[:, 2], 200 * spectra.density["AB"], atol=1e-3 * table[:, 2].max())


def test_the_record_says_where_the_spectra_were_taken(cli):
    record = json.loads(cli(f"{VALENCE} --mesh 6 --json").stdout)
    assert list(record["local_spectra"]["points"]) == ["AA", "AB", "BA", "SP"]
    assert record["mesh_errors"]["density_of_states"] > 0


@each(
    (
        f"{VALENCE} [--mesh 3]",
        WARNING,
        r"local spectra\. Raise.*\(--mesh (\d+)\)",
        "--mesh {0}",
        TOP,
    ),
    (
        f"{VALENCE} --mesh 6 [--broadening 0.03]",
        WARNING,
        r"may be false.*\(--broadening (\S+)\)",
        "--broadening {0}",
        TOP,
        "in the heights",
    ),
    (
        f"{VALENCE} --mesh 6 [--broadening 1e-6]",
        ERROR,
        r"too narrow.*\(--broadening (\S+)\)",
        "--broadening {0}",
        TOP,
        "The mesh of",
    ),
    (
        f"{GRAPHENE} [--count 2 --broadening 100]",
        ERROR,
        "Take more bands",
        "--count 6 --broadening 100 | --count 2 --broadening 20",
        TOP,
        "The mesh of",
    ),
    (
        "bands --model mote2-parallel --twist 5 --count 2 --mesh 6 --no-stability --tip-layer 0",
        ERROR,
        "--tip-layer is for --stm or --ldos",
        "--ldos l.csv",
        {"local_spectra.layer": 0},
        "The mesh of",
    ),
)
def test_the_advice_on_local_spectra_works(cli, case):
    follow(cli, case, {}, 0)
