"""Everything that follows from relaxed layers, on every kind of result."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference_values import CK

from moire_relax import (
    Heterostrain,
    MoireGeometry,
    QuadraticClosedForm,
    Stack,
    load_model,
    relax,
    relax_stack,
    relaxed_atoms,
    result_from_atoms,
)

GEOMETRY = MoireGeometry(4, Heterostrain.uniaxial(0.002))
HBN = load_model("graphene-hbn")
KINDS = {
    "bilayer": lambda: relax(CK, GEOMETRY),
    "heterobilayer": lambda: relax(HBN, HBN.geometry(4)),
    "formula": lambda: relax(CK, MoireGeometry(4), QuadraticClosedForm()),
    "structure": lambda: result_from_atoms(relaxed_atoms(CK, indices=(8, 7)), CK),
    "supercell": lambda: relax_stack(Stack.from_bilayer(CK, GEOMETRY, "2x1")),
    "trilayer": lambda: relax_stack(Stack.alternating(CK, 4)),
    "on a rigid layer": lambda: relax_stack(Stack.on_bulk(CK, 4, 3)),
}
#: The pairs that cannot work, and words of the reason that each must give.
REFUSED = {
    ("stability", "formula"): "no minimum",
    ("phonons", "formula"): "no minimum",
}


def summary(record, result):
    assert record["energy"] == pytest.approx(result.energy, rel=1e-10, abs=0)


def tables(record, result):
    last = result.interface(len(result.offsets) - 1)
    maps, modes = (np.genfromtxt(x, delimiter=",", names=True) for x in ("m.csv", "a.csv"))
    rows, modes = maps[-9:], modes[-len(last.modes.g) :]

    def pairs(table, start):
        return np.column_stack([table[x] for x in table.dtype.names if x.startswith(start)][:2])

    points = np.column_stack([rows["x_angstrom"], rows["y_angstrom"]])
    phases = points @ pairs(modes, "g_").T
    summed = np.sin(phases) @ pairs(modes, "W_") + np.cos(phases) @ pairs(modes, "C_")
    assert_allclose(pairs(rows, "displacement_"), summed, atol=1e-9)
    assert_allclose(summed, last.displacement(points), atol=1e-9)


def stable(record, result):
    assert record["stable"] is True
    assert record["stiffness"] > 0


def phonons(record, result):
    assert_allclose(record["energies"]["Γ"][:2], 0, atol=1e-6)
    assert len(record["mass_densities"]) == len(result.layout.sheets)


def bands(record, result):
    assert 0.1 < record["flat_bands"]["width"] < 1.5


def fan(record, result):
    (spectrum,) = record["fan"]
    assert record["full_filling"] == 4 * max(result.layout.moire_cells)
    assert spectrum["field"] * result.layout.area == pytest.approx(413566.77)  # h/e in T Å²


def atoms(record, result):
    from ase.io import read

    cell = read("cell.xyz")
    density = len(cell) / np.linalg.det(cell.cell[:2, :2])
    assert abs(density) == pytest.approx(len(result.layout.sheets) * 2 / 5.24, rel=0.03)


CONSUMERS = {
    "solve --plot p.png": summary,
    "stack --amplitudes a.csv --maps m.csv --map-points 3": tables,
    "stability": stable,
    "phonons --count 4": phonons,
    "bands --hamiltonian dirac --mesh 3": bands,
    "transport --fan 1 --mesh 2 --count 2": fan,
    "atoms cell.xyz": atoms,
}
SLOW_KINDS = {"bilayer", "heterobilayer", "formula", "on a rigid layer"}


@pytest.mark.filterwarnings("ignore::moire_relax.AccuracyWarning")
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=pytest.mark.slow) if kind in SLOW_KINDS else kind for kind in KINDS],
)
def test_every_command_takes_every_result(cli, kind):
    result = KINDS[kind]()
    result.save("r.npz")
    for command, check in CONSUMERS.items():
        line = f"{command} --result r.npz --json"
        if reason := REFUSED.get((command.split()[0], kind)):
            assert reason in cli(line, status=2).stderr
        else:
            check(json.loads(cli(line).stdout), result)
