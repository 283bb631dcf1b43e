"""What a stack reports belongs to the layer or the interface that it names, flat or bent."""

import json
from functools import partial

import attrs
import numpy as np
import pytest
import reported
from reported import BOTTOM, GEOMETRY, STRAIN, TOP, UNEQUAL, Table, assert_close, printed

from moire_relax import Bending, Layer, Sheet, Stack, relax_stack

LAYERS = (BOTTOM, TOP, Layer(20, 14, reported.CONSTANT, "stiff"))
#: One gigapascal, in eV/Å³.
GPA = 6.241509e-3


@pytest.fixture(scope="module")
def trilayer():
    upper = attrs.evolve(UNEQUAL, bottom=TOP, top=LAYERS[2], shells=(5e-4,))
    sheets = [Sheet(0), Sheet(3, STRAIN), Sheet(0, offset=(0.1, 0.25))]
    return relax_stack(Stack(sheets, [UNEQUAL, upper], held=[0, 1]))


@pytest.fixture(scope="module")
def pressed():
    bending = Bending(substrate=0.07, pressure_gpa=1)
    return relax_stack(Stack.from_bilayer(UNEQUAL, GEOMETRY, bending=bending), tolerance=1e-6)


@pytest.fixture
def report(cli):
    def run(result, flags=""):
        result.save("saved.npz")
        return cli(f"stack --result saved.npz --no-stability {flags}").stdout

    return run


def cell_points(result, side=24):
    return np.mgrid[:side, :side].reshape(2, -1).T / side @ result.layout.lattice_vectors


def test_each_layer_reports_the_energy_and_the_size_of_its_own_field(report, trilayer):
    record = json.loads(report(trilayer, "--json"))
    output = report(trilayer)
    points = cell_points(trilayer)
    for index, layer in enumerate(LAYERS):
        displacement = partial(trilayer.layer_displacement, index=index)
        along_x, along_y = reported.slopes(displacement, points)
        dilation = along_x[:, 0] + along_y[:, 1]
        shears = (along_x[:, 0] - along_y[:, 1]) ** 2 + (along_x[:, 1] + along_y[:, 0]) ** 2
        energy = np.mean(layer.bulk_modulus * dilation**2 + layer.shear_modulus * shears) / 2
        size = np.sqrt(2 * np.mean(displacement(points) ** 2))
        assert record["elastic_energies"][index] == pytest.approx(energy, rel=1e-4)
        assert record["rms_displacements"][index] == pytest.approx(size, rel=1e-4)
        row = [3 * (index == 1), 1000 * energy, size]
        assert printed(output, str(index))[:3] == pytest.approx(row, abs=1e-5)
    assert_close(record["offsets"], [[0, 0], [0.1, 0.25]])
    gained = reported.adhesion(trilayer.interface(0).stacking(points)).mean()
    assert record["adhesion_energies"][0] == pytest.approx(gained, rel=1e-4)


@pytest.mark.parametrize(("index", "sign"), [(0, 1), (1, -1)])
def test_an_interfaces_maps_are_its_upper_layer_minus_its_lower(report, trilayer, index, sign):
    report(trilayer, "--maps maps.csv --map-points 5")
    table = Table("maps.csv", interface=index)
    points = table.vectors()
    lower = partial(trilayer.layer_displacement, index=index)
    upper = partial(trilayer.layer_displacement, index=index + 1)
    assert_close(table.vectors("bottom_displacement_"), lower(points))
    assert_close(table.vectors("top_displacement_"), upper(points))
    offset = index * np.array([0.1, 0.25]) @ reported.ATOMIC
    rigid = sign * points @ reported.rigid_matrix().T + offset
    assert_close(table.vectors("stacking_"), rigid + upper(points) - lower(points))
    local = reported.local_observables(lambda x: upper(x) - lower(x), points, 3 * sign)
    for name, values in local.items():
        assert_close(table[name], values, name=name)
    # The middle layer is the only graphene, so both interfaces give its field.
    field = reported.pseudomagnetic_field(partial(trilayer.layer_displacement, index=1), points)
    assert_close(table["pseudomagnetic_field"], field)
    assert_close(trilayer.pseudomagnetic_field(points, 1), field)
    if index == 1:
        assert_close(table["bottom_pseudomagnetic_field"], field)


def test_each_layers_written_amplitudes_sum_to_its_displacement(report, trilayer):
    report(trilayer, "--amplitudes modes.csv")
    table = Table("modes.csv", interface=1)
    points = np.array([[3.0, 11.0], [-17.0, 5.0]])
    phases = points @ table.vectors("g_").T
    for index, side in ((1, "bottom"), (2, "top")):
        summed = np.sin(phases) @ table.vectors(f"{side}_W_")
        summed += np.cos(phases) @ table.vectors(f"{side}_C_")
        assert_close(summed, trilayer.layer_displacement(points, index))


def test_pressure_closes_the_spacing_by_hookes_law(report, pressed):
    stackings = pressed.interface(0).stacking(cell_points(pressed))
    expected = reported.spacing(stackings).mean() - GPA / UNEQUAL.spacing_stiffness
    assert pressed.mean_spacings == pytest.approx([expected], abs=1e-5)
    assert printed(report(pressed), "mean spacing") == pytest.approx([expected], abs=6e-4)


def test_a_free_cell_shrinks_until_it_has_no_mean_stress(report, pressed):
    points = cell_points(pressed)
    from_slopes = np.zeros((2, 2))
    from_cell = np.zeros((2, 2))
    for index, layer in enumerate(LAYERS[:2]):
        slope = np.array(reported.slopes(partial(pressed.height, index=index), points))
        from_slopes += stress(layer, slope @ slope.T / (2 * len(points)))
        from_cell += stress(layer, pressed.cell_strain)
    assert abs(from_slopes[0, 1]) > 0.01 * from_slopes[0, 0]
    assert_close(from_cell, -from_slopes)
    percents = 100 * pressed.cell_strain[[0, 1, 0], [0, 1, 1]]
    assert printed(report(pressed), "cell strain") == pytest.approx(percents, abs=5.1e-5)


def stress(layer, strain):
    dilation = np.trace(strain) * np.eye(2)
    return layer.bulk_modulus * dilation + layer.shear_modulus * (2 * strain - dilation)


def test_the_top_layer_rises_where_the_spacing_is_wide(report, pressed):
    report(pressed, "--maps maps.csv --map-points 12")
    table = Table("maps.csv")
    assert_close(table["height"], pressed.height(table.vectors(), 1))
    assert_close(table["bottom_height"], pressed.height(table.vectors(), 0))
    preferred = reported.spacing(table.vectors("stacking_"))
    assert np.corrcoef(table["height"], preferred)[0, 1] > 0.98
    assert table["bottom_height"].std() < 0.2 * table["height"].std()  # The substrate holds it.
    gap = table["height"] - table["bottom_height"] + pressed.mean_spacings[0]
    assert_close(table["corrugation"], gap)


def test_a_bent_layer_reports_its_own_stretching_and_bending(pressed):
    points = cell_points(pressed)
    # A free cell keeps only the part of the applied strain that gives no mean stress.
    applied = reported.strain_matrix()
    dilation = np.trace(applied) * np.eye(2) / 2
    shared = 12 / (12 + 8) * dilation + 9 / (9 + 4) * (applied - dilation)
    for index, layer in enumerate(LAYERS[:2]):
        height = partial(pressed.height, index=index)
        slope = np.stack(reported.slopes(height, points), axis=1)
        displacement = partial(pressed.layer_displacement, index=index)
        gradient = np.stack(reported.slopes(displacement, points), axis=1)
        strains = (gradient + gradient.mT + slope[:, None] * slope[..., None]) / 2
        strains += pressed.cell_strain
        given = index * applied - shared
        energy = np.mean([np.sum(stress(layer, x) * (x / 2 + given)) for x in strains])
        step = 0.05
        around = sum(height(points + move) for move in step * np.vstack([np.eye(2), -np.eye(2)]))
        curvature = (around - 4 * height(points)) / step**2
        energy += layer.bending_stiffness * np.mean(curvature**2) / 2
        if index == 0:
            energy += 0.07 * np.mean(height(points) ** 2) / 2
        assert pressed.elastic_energies[index] == pytest.approx(energy, rel=1e-3)
