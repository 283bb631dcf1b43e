"""A sweep's variables have the values that their names, labels and axes promise."""

from functools import partial

import numpy as np
import pytest
import reported
from reported import GEOMETRY, STACKINGS, STRAIN, UNEQUAL, Table, assert_close

from moire_relax import (
    CarrKaxiras,
    DiracHamiltonian,
    MoireGeometry,
    Sheet,
    Stack,
    relax,
    relax_stack,
    save_model,
    stability,
    sweep,
)


@pytest.fixture(scope="module")
def result():
    return relax(UNEQUAL, GEOMETRY)


def test_each_column_is_that_of_its_stacking_mode_and_axis(cli, result):
    save_model(UNEQUAL, "model.toml")
    cli(f"sweep out.csv --model model.toml --twist 3 {reported.STRAIN_FLAGS} --also stacking-areas")
    table = Table("out.csv")
    points = np.concatenate([table.vectors(f"position_{name}_") for name in STACKINGS])
    assert_close(points, [result.point(name) for name in STACKINGS])
    expected = reported.local_observables(result.displacement, points)
    expected["corrugation"] = reported.spacing(result.stacking(points))
    top = partial(result.layer_displacement, layer="top")
    expected["pseudomagnetic_field"] = reported.pseudomagnetic_field(top, points)
    for key, values in expected.items():
        assert_close([table[f"{key}_{name}"][0] for name in STACKINGS], values, name=key)
    for name, area in result.stacking_areas(apart=True).items():
        assert table[f"area_{name}"] == pytest.approx([area], abs=2e-4)

    grid = np.mgrid[:16, :16].reshape(2, -1).T / 16 @ GEOMETRY.lattice_vectors
    for label, wave in (("1_0", reported.G1), ("0_1", reported.G2)):
        phases = grid @ (wave @ reported.rigid_matrix())
        for kind, function in (("sine", np.sin), ("cosine", np.cos)):
            amplitude = function(phases) @ result.displacement(grid) / len(grid)
            assert_close(table.vectors(f"{kind}_amplitude_{label}_")[0], amplitude)


def test_a_stacks_variables_count_their_layers_from_the_bottom():
    def build(model, twist_deg, strain):
        return Stack([Sheet(0), Sheet(twist_deg, strain, offset=(0.1, 0.25))], model, held=[0])

    data = sweep(UNEQUAL, 3, 0.012, strain2=-0.005, phi_deg=20, stack=build).squeeze()
    alone = relax_stack(build(UNEQUAL, 3, STRAIN))
    assert data.energy.item() == pytest.approx(alone.energy, rel=1e-6)
    # Shear dominates, and the layers share it as the inverses of their shear moduli.
    bottom, top = (data.rms_displacements.sel(layer=index).item() for index in (0, 1))
    assert bottom / top == pytest.approx(9 / 4, rel=0.02)
    assert data.offsets.sel(basis="a1").item() == pytest.approx(0.1)
    assert data.offsets.sel(basis="a2").item() == pytest.approx(0.25)


def test_the_softest_wave_keeps_its_two_components_in_order(result):
    data = sweep(UNEQUAL, 3, 0.012, strain2=-0.005, phi_deg=20, observables="stability")
    q = np.array([data.softest_q1.item(), data.softest_q2.item()])
    expected = np.array(stability(result).q)
    assert abs(abs(expected[0]) - abs(expected[1])) > 0.05
    # A wave and its reverse are the same wave.
    assert q == pytest.approx(expected) or q == pytest.approx(-expected)


def test_each_width_and_gap_is_that_of_the_bands_in_its_name():
    model = partial(DiracHamiltonian, cutoff=0.35, masses=[0.12, 0.04], potentials=[-0.05, 0.05])
    data = sweep(CarrKaxiras(), 3, observables="chern", hamiltonian=model)
    mesh = np.mgrid[:18, :18].reshape(2, -1).T / 18
    valence, conduction = model(relax(CarrKaxiras(), MoireGeometry(3))).levels(mesh, 2).T
    assert abs(np.ptp(valence) - np.ptp(conduction)) > 0.01
    assert data.width_v1.item() == pytest.approx(np.ptp(valence), abs=0.003)
    assert data.width_c1.item() == pytest.approx(np.ptp(conduction), abs=0.003)
    assert data.gap_v1_c1.item() == pytest.approx(conduction.min() - valence.max(), abs=0.003)
