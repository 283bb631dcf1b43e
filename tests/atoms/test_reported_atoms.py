"""The written atoms have the twist, the strain and the sides that the command reports."""

import json

import ase.io
import numpy as np
import pytest
import reported
from reported import ATOMIC, assert_close, printed

from moire_relax import Bending, CarrKaxiras, Heterostrain, MoireGeometry, Stack, stack_atoms

LINE = "atoms --twist 4 --strain 2% --strain2 -1% --phi 20 --no-stability"


def deformation(places):
    """Return the matrix that takes a lone layer's a1 and a2 to those of these rigid atoms."""
    middle = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    apart = places - middle
    nearest = [apart[np.linalg.norm(apart - side, axis=1).argmin()] for side in ATOMIC]
    return np.linalg.solve(ATOMIC, nearest).T


def test_the_upper_atoms_are_turned_and_strained_as_reported(cli):
    record = json.loads(cli(f"{LINE} --rigid --json cell.xyz").stdout)
    positions = ase.io.read("cell.xyz").repeat((2, 2, 1)).positions
    is_upper = positions[:, 2] > positions[:, 2].mean()
    relative = deformation(positions[is_upper, :2]) - deformation(positions[~is_upper, :2])
    strain = {key: record[key] for key in ("eps1", "eps2", "phi_deg")}
    assert_close(relative, reported.rigid_matrix(record["twist_deg"], **strain), 0.01)
    assert record["phi_deg"] == pytest.approx(20, abs=10)
    shown = [100 * record["eps1"], 100 * record["eps2"], record["phi_deg"]]
    output = cli(f"{LINE} --rigid again.xyz").stdout
    assert printed(output, "strain") == pytest.approx(shown, rel=1e-4)


def test_a_file_that_turns_the_cell_reports_the_angle_anticlockwise(cli):
    cli(f"{LINE} --rigid cell.xyz")
    record = json.loads(cli(f"{LINE} --rigid --json cell.data").stdout)
    x, y, _ = ase.io.read("cell.xyz").cell[0]
    assert abs(y) > 1
    turned = (x + 1j * y) * np.exp(1j * np.radians(record["turned_deg"]))
    assert turned == pytest.approx(np.hypot(x, y))


def test_the_cell_of_bent_atoms_has_the_strain_that_they_record():
    geometry = MoireGeometry(3.15, Heterostrain(0.02, -0.01, 20))
    stack = Stack.from_bilayer(CarrKaxiras(), geometry, bending=Bending(substrate=0.07))
    atoms = stack_atoms(stack, tolerance=1e-4)
    flat = stack_atoms(stack, rigid=True)
    strain = np.linalg.solve(flat.cell[:2, :2], atoms.cell[:2, :2]) - np.eye(2)
    xx, yy, xy = atoms.info["cell_strain"]
    assert abs(xx / yy - 1) > 0.05
    assert_close([[xx, xy], [xy, yy]], strain, 1e-3)
