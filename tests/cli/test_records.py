"""What a command prints as JSON, Python gets from the library, as plain data."""

import json

import numpy as np
import pytest
from comparing import nearly
from reference_values import CK

import moire_relax as mr
from moire_relax.atoms.reading import read_structure
from moire_relax.atoms.recovery import recovered
from moire_relax.models.model_file import model_records


def printed(cli, line):
    """Return what a command prints as JSON, in a form that equals any record within round-off."""
    record = json.loads(cli(f"{line} --json").stdout)
    return {key: nearly(record[key]) for key in record.keys() - {"warnings", "command"}}


def test_sites_too_few_for_errors(cli):
    sites = [[0, 0], [131, 4], [61, 118]]
    np.savetxt("a.txt", sites)
    record = mr.measure_sites(sites).record()
    assert record == printed(cli, "measure --sites a.txt --unit angstrom")
    assert record["noise"]["twist_deg"] is None and record["local_maps"]["count"] == 1


@pytest.mark.parametrize("zero", ["AA", None])
def test_a_displacement_map(cli, zero):
    ux, uy = mr.relax(CK, CK.geometry(2)).stacking(6.0 * np.mgrid[:50, :50].T).transpose(2, 0, 1)
    np.save("x.npy", ux), np.save("y.npy", uy)
    line = f"measure x.npy y.npy --pixel-size 6A --unit angstrom --zero {zero or 'unknown'}"
    record = mr.measure_displacement(ux, uy, 6, zero=zero).record(blur=0)
    from_files = printed(cli, f"{line} --blur 0")
    row_order, *other_notes = from_files["notes"]  # Only a file has an order of rows to assume.
    assert "row order" in row_order
    assert record == from_files | {"notes": other_notes}
    assert record["models"]["CarrKaxiras"]["adhesion_scale"] == pytest.approx(1, abs=0.02)
    measured = next(x for x in cli(line).stdout.splitlines() if x.startswith("measured"))
    assert (measured.split()[1] == "-") == (zero is None)


def test_a_structure(cli):
    cli("atoms --twist 5 a.xyz")
    record = recovered(read_structure("a.xyz", CK).atoms, CK).record()
    assert record == printed(cli, "measure a.xyz")
    assert record["zeta"][0] == pytest.approx(record["models"]["CarrKaxiras"]["zeta"][0], rel=0.01)


def test_a_fit(cli):
    shifts = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    np.savetxt("a.txt", np.column_stack([shifts, CK.adhesion(shifts)]))
    model = mr.fit_model("a.txt", layers=CK, energy_unit="eV/A^2", length_unit="A", name="a")
    line = "fit a.txt --model carr-kaxiras --energy-unit eV/A^2 --length-unit A"
    assert model.record() == printed(cli, line)


def test_a_comparison_and_the_models(cli):
    (row,) = mr.compare_solvers(CK, CK.geometry(3), [mr.QuadraticClosedForm()])
    (shown,) = printed(cli, "compare --twist 3 --solver quadratic")["solvers"]
    assert row.record() == shown | {"time": row.time}
    assert model_records() == printed(cli, "models")["models"]
