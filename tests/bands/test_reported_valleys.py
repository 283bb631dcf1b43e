"""What the bands report belongs to the valley and the layer that it names, and has its unit."""

import json

import numpy as np
import pytest
from reported import G1, STRAIN, Table, assert_close, printed, rigid_matrix

from moire_relax import CarrKaxiras, DiracHamiltonian, MoireGeometry, relax

#: The strain, the mass and the field leave no symmetry but time reversal.
FLAGS = "--hamiltonian dirac --cutoff 0.35 --mass 40 --potential-drop 30 --count 2 --mesh 6"


@pytest.fixture(scope="module")
def result():
    return relax(CarrKaxiras(), MoireGeometry(3, STRAIN))


@pytest.fixture(scope="module")
def hamiltonian(result):
    return DiracHamiltonian(result, cutoff=0.35, masses=[0.04, 0], potentials=[-0.015, 0.015])


@pytest.fixture
def bands(cli, result):
    result.save("saved.npz")
    return lambda flags: cli(f"bands --result saved.npz --no-stability {FLAGS} {flags}").stdout


def test_time_reversal_gives_the_other_valley_the_opposite_chern_number(result):
    gapped = DiracHamiltonian(result, cutoff=0.35, masses=[0.08, 0.08])
    number = gapped.chern_number(1)
    assert abs(number) == 1
    assert gapped.chern_number(1, valley=-1) == -number
    mesh = np.mgrid[:12, :12].reshape(2, -1).T / 12
    zone_area = abs(np.linalg.det(result.geometry.reciprocal_vectors))
    flux = gapped.berry_curvature(mesh, 1, valley=-1).mean() * zone_area
    assert flux / (2 * np.pi) == pytest.approx(-number, abs=0.3)


def test_the_written_bands_are_those_of_the_valley_in_their_title(bands, hamiltonian):
    bands("--bands path.csv --points 12")
    table = Table("path.csv")
    k = np.column_stack([table["f1"], table["f2"]])
    plus = np.column_stack([table["plus_0"], table["plus_1"]])
    minus = np.column_stack([table["minus_0"], table["minus_1"]])
    assert abs(plus - minus).max() > 10
    assert_close(plus, 1000 * hamiltonian.levels(k, 2))
    assert_close(minus, 1000 * hamiltonian.levels(-k, 2))
    assert table.units["plus_0"] == table.units["minus_1"] == "meV"


def test_the_summary_is_in_mev_and_the_json_in_ev(bands):
    output = bands("")
    record = json.loads(bands("--json"))
    assert record["potentials"] == pytest.approx([-0.015, 0.015])
    assert printed(output, "potentials") == pytest.approx([-15, 15])
    assert printed(output, "masses") == pytest.approx([40, 0])
    flat = {key: 1000 * value for key, value in record["flat_bands"].items()}
    edges = [flat["top"] - flat["bottom"], flat["bottom"], flat["top"]]
    assert printed(output, "flat bands") == pytest.approx(edges, abs=0.0051)
    for side in ("below", "above"):
        assert printed(output, f"gap {side}") == pytest.approx([flat[f"gap_{side}"]], abs=0.0051)


def test_the_export_has_each_valleys_levels_in_ev(hamiltonian, tmp_path):
    hamiltonian.export(tmp_path / "states.npz", (-1, 1), mesh=3)
    with np.load(tmp_path / "states.npz") as data:
        for valley, energies in zip(data["valleys"], data["energies"], strict=True):
            assert_close(energies, hamiltonian.levels(valley * data["k"], 2))
        assert abs(data["energies"][0] - data["energies"][1]).max() > 0.01


def test_the_exported_gamma_lies_half_a_wave_vector_before_the_cone(hamiltonian, tmp_path):
    hamiltonian.export(tmp_path / "states.npz", 1, mesh=1)
    with np.load(tmp_path / "states.npz") as data:
        expected = [4 * np.pi / (3 * 2.46), 0] - G1 @ rigid_matrix() / 2
        assert_close(data["gamma"], expected, 2e-3)


def test_the_written_and_the_printed_tunnelling_are_in_mev(bands, hamiltonian):
    output = bands("--harmonics harmonics.csv")
    table = Table("harmonics.csv")
    for name in ("AA", "AB"):
        elements = table[f"T_{name}_real"] + 1j * table[f"T_{name}_imag"]
        assert_close(elements, 1000 * hamiltonian.harmonics[f"T_{name}"])
        largest = np.sort(abs(elements))[-3:]
        assert np.sort(printed(output, f"w_{name}")) == pytest.approx(largest, abs=0.0051)
        assert 60 < largest.min() < largest.max() < 120  # Published values lie in this range.
