"""What follows from a relaxed stack: its interfaces, its tables and its file."""

import contextlib
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_values import CK
from strategies import POINTS

from moire_relax import (
    Heterostrain,
    InputError,
    RelaxationResult,
    Sheet,
    Stack,
    StackResult,
    UnsupportedProblemError,
    load_model,
    relax,
    relax_stack,
)
from moire_relax.geometry import lattice
from moire_relax.result.tables import write_maps
from moire_relax.stacks.beats import beats
from moire_relax.stacks.supermoire import LocalOffset

FILES = Path(__file__).parents[1] / "files"
STRAIN = Heterostrain(0.004, -0.001, 20)
ATOMIC = lattice.lattice_vectors(CK.lattice_constant)
LOCAL = [
    "displacement",
    "stacking",
    "displacement_gradient",
    "relaxation_twist_deg",
    "local_twist_deg",
    "max_shear",
    "principal_angle_deg",
    "simple_shears",
    "corrugation",
    "pseudomagnetic_field",
]
pytestmark = pytest.mark.filterwarnings("ignore:.*supermoiré")


@pytest.fixture(scope="module")
def mono():
    return relax_stack(Stack.mono_bilayer(CK, 1.2, strain=STRAIN))


def grid(result, side=48):
    return np.mgrid[:side, :side].reshape(2, -1).T / side @ result.lattice_vectors


def table(path):
    titles = path.read_text().partition("\n")[0].split(",")
    columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    return {title.split()[0]: x for title, x in zip(titles, columns, strict=True)}


@pytest.mark.parametrize("name", ["carr-kaxiras", "graphene-hbn"])
def test_two_layers_have_the_bilayers_observables(name):
    model = load_model(name)
    geometry = model.geometry(1.5, STRAIN)
    bilayer = relax(model, geometry)
    interface = relax_stack(Stack.from_bilayer(model, geometry)).interface(0)
    # The pattern as a whole may lie anywhere.
    moved = POINTS + interface.point("AA") - bilayer.point("AA")
    names = [x for x in LOCAL[1:] if x != "corrugation" or model.height_aa]
    for ours, theirs in ((interface, bilayer), (interface.smoothed(8), bilayer.smoothed(8))):
        for method in names[1:]:
            expected = np.array(getattr(theirs, method)(POINTS))
            size = abs(expected).max()
            assert_allclose(getattr(ours, method)(moved), expected, atol=1e-5 * size)
        assert_allclose(ours.stacking(moved), theirs.stacking(POINTS), atol=1e-6)
    assert interface.stacking_areas() == pytest.approx(bilayer.stacking_areas(), abs=4e-4)


def test_energies_are_integrals_of_the_fields(mono):
    points, layer = grid(mono), mono.stack.layout.layers[0]
    for index in range(3):
        steps = [
            mono.layer_displacement(points + h, index) - mono.layer_displacement(points - h, index)
            for h in 0.01 * np.eye(2)
        ]
        (xx, xy), (yx, yy) = np.moveaxis(np.array(steps), 1, 2) / 0.02
        density = layer.bulk_modulus * (xx + yy) ** 2
        density += layer.shear_modulus * ((xx - yy) ** 2 + (xy + yx) ** 2)
        assert mono.elastic_energies[index] == pytest.approx(density.mean() / 2, rel=1e-5)
        squares = (mono.layer_displacement(points, index) ** 2).sum(axis=1)
        assert mono.rms_displacements[index] == pytest.approx(squares.mean() ** 0.5)
    rigid = [CK.adhesion(ATOMIC.sum(axis=0) / 3), 0]
    means = [CK.adhesion(mono.interface(index).stacking(points)).mean() for index in range(2)]
    assert_allclose(mono.adhesion_energies, np.subtract(means, rigid), rtol=1e-6)
    assert mono.rigid_energy == pytest.approx(rigid[0])


def test_an_aligned_interface(mono):
    aligned, points = mono.interface(0), grid(mono)
    assert_allclose(aligned.stacking(points).mean(axis=0), mono.offsets[0] @ ATOMIC, atol=1e-9)
    assert aligned.stacking_areas(apart=True) == {"AA": 0, "AB": 1, "BA": 0, "SP": 0}
    assert_array_equal(aligned.local_twist_deg(POINTS), aligned.relaxation_twist_deg(POINTS))
    assert_allclose(aligned.corrugation(points), CK.height_ab, atol=0.005)
    with pytest.raises(UnsupportedProblemError, match="Interface 0 has no moiré"):
        aligned.point("AA")


def test_a_layer_is_the_same_from_both_of_its_interfaces(mono):
    below, above = mono.interface(0), mono.interface(-1)
    middle = mono.layer_displacement(POINTS, 1)
    assert_allclose(below.layer_displacement(POINTS, "top"), middle, atol=1e-12)
    assert_allclose(above.layer_displacement(POINTS, "bottom"), middle, atol=1e-12)
    top = mono.layer_displacement(POINTS, -1)
    assert_allclose(above.displacement(POINTS), top - middle, atol=1e-12)
    field = above.pseudomagnetic_field(POINTS, "bottom")
    assert_allclose(below.pseudomagnetic_field(POINTS, "top"), field, atol=1e-9)
    assert abs(field).max() < 0.9 * abs(above.pseudomagnetic_field(POINTS, "top")).max()


def test_points_have_their_stackings():
    sheets = [Sheet(2), Sheet(0, offset=(0.4, 2.1)), Sheet(3, offset=(-0.3, 0.2))]
    result = relax_stack(Stack(sheets, CK, held=[1]), 1e-5)
    for index in range(2):
        interface = result.interface(index)
        for name, shift in lattice.STACKINGS.items():
            miss = interface.stacking(interface.point(name)) @ np.linalg.inv(ATOMIC) - shift
            assert_allclose(miss, np.rint(miss), atol=1e-6)


def test_indices_are_checked(mono):
    with pytest.raises(InputError, match="from -2 to 1"):
        mono.interface(2)
    with pytest.raises(InputError, match="index"):
        mono.layer_displacement(POINTS, "top")
    assert "layers=3, twists_deg=(-0.6, -0.6, 0.6)" in repr(mono)


@pytest.mark.parametrize(
    ("twists", "misfit", "expected"),
    [
        ((-1.79, 0, 1.58), 1e-4, [(1, 1)]),
        ((1.5, 0, 1.6), 1e-6, [(-1, 1)]),
        ((1, 0, 2.1), 1e-6, [(-2, 1)]),
        ((1, 0, 1.5), 0, []),
        ((1, 0, 1), 0, []),
    ],
)
def test_beats(twists, misfit, expected):
    stack = Stack([Sheet(twist) for twist in twists], CK, max_misfit=max(misfit, 1e-9))
    found = [(beat.p.tolist(), beat.q) for beat in beats(stack.layout.moire_waves)]
    assert found == [([[p, 0], [0, p]], q) for p, q in expected]


def test_a_helical_supermoire_widens_its_domains():
    result = relax_stack(Stack([Sheet(-2.1), Sheet(0), Sheet(1.68)], CK), 1e-3)
    offsets = LocalOffset(result, *beats(result.stack.layout.moire_waves))(grid(result))
    share = 0
    for centre in (1 / 3, -1 / 3):
        apart = ((offsets - centre + 0.5) % 1 - 0.5) @ ATOMIC
        share += (np.hypot(*apart.T) < 0.5).mean()
    rigid = 2 * np.pi * 0.5**2 / lattice.cell_area(CK.lattice_constant)
    assert 1.1 * rigid < share < 1


@pytest.mark.parametrize("smooth", [0, 9])
def test_two_layers_have_the_bilayers_table(smooth, tmp_path):
    geometry = CK.geometry(1.5, STRAIN)
    write_maps(relax(CK, geometry), tmp_path / "a.csv", 5, smooth=smooth)
    result = relax_stack(Stack.from_bilayer(CK, geometry))
    write_maps(result, tmp_path / "b.csv", 5, smooth=smooth)
    ours = table(tmp_path / "b.csv")
    for name, expected in table(tmp_path / "a.csv").items():
        assert_allclose(ours[name], expected, atol=1e-4 * abs(expected).max(), err_msg=name)
    assert_allclose(ours["top_displacement_x"], ours["displacement_x"] / 2, atol=1e-9)
    assert_allclose(ours["bottom_pseudomagnetic_field"], -ours["pseudomagnetic_field"], atol=1e-6)


def test_a_table_has_every_interface(tmp_path):
    plain = attrs.evolve(load_model("graphene-hbn"), height_aa=None, height_ab=None, height_ba=None)
    upper = attrs.evolve(plain, bottom=plain.top, shells=CK.shells, sine_shells=())
    upper = attrs.evolve(upper, height_aa=3.6, height_ab=3.3)
    result = relax_stack(
        Stack([Sheet(), Sheet(1), Sheet(1, offset=(1 / 3, 1 / 3))], [plain, upper])
    )
    write_maps(result, tmp_path / "maps.csv", 4)
    columns = table(tmp_path / "maps.csv")
    assert columns["interface"].tolist() == [0] * 16 + [1] * 16
    assert np.isnan(columns["corrugation"]).tolist() == [True] * 16 + [False] * 16
    points = np.column_stack([columns["x"], columns["y"]])[16:]
    assert_allclose(columns["stacking_y"][16:], result.interface(1).stacking(points)[:, 1])
    moved = result.layer_displacement(points, 0)[:, 0]
    assert_allclose(columns["bottom_displacement_x"][:16], moved, atol=1e-12)
    with pytest.raises(InputError, match="at most 1414"):
        write_maps(result, tmp_path / "maps.csv", 2000)


def assert_same(loaded, result):
    assert (loaded.stack, loaded.error_estimate) == (result.stack, result.error_estimate)
    assert loaded.energy == pytest.approx(result.energy, rel=1e-14, abs=0)
    assert_array_equal(loaded.offsets, result.offsets)
    for index in range(len(result.stack.sheets)):
        expected = result.layer_displacement(POINTS, index)
        assert_allclose(loaded.layer_displacement(POINTS, index), expected, rtol=0, atol=1e-15)


def test_a_result_comes_back_whole(mono, tmp_path):
    mono.save(tmp_path / "stack")
    assert_same(StackResult.load(tmp_path / "stack"), mono)
    assert_same(pickle.loads(pickle.dumps(mono)), mono)
    aligned = pickle.loads(pickle.dumps(mono.interface(0)))
    assert_array_equal(aligned.stacking(POINTS), mono.interface(0).stacking(POINTS))


def test_format_1_opens():
    result = StackResult.load(FILES / "stack-result-v1.npz")
    assert result.stack == Stack.mono_bilayer(CK, 3, strain=STRAIN)
    fresh = relax_stack(result.stack)
    assert result.energy == pytest.approx(fresh.energy, rel=1e-6)
    assert_allclose(result.offsets, fresh.offsets, atol=1e-6)
    assert_allclose(*(x.layer_displacement(POINTS, 1) for x in (result, fresh)), atol=1e-5)


def test_a_file_of_the_other_kind_says_how_to_open_it():
    with pytest.raises(InputError, match=r"holds a bilayer.*with RelaxationResult\.load"):
        StackResult.load(FILES / "result-v2.npz")
    with pytest.raises(InputError, match=r"holds a stack.*with StackResult\.load"):
        RelaxationResult.load(FILES / "stack-result-v1.npz")
    with pytest.raises(InputError, match="not a moire_relax stack result"):
        StackResult.load(FILES / "model-v1.toml")


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("format_version", lambda x: 99, "newer"),
        ("header", lambda x: "{}", "damaged"),
        ("sine", lambda x: x[1:], "sine has shape"),
        ("cosine", lambda x: x * np.nan, "damaged"),
        ("shifts", lambda x: np.array([{}]), "damaged"),
        ("indices", lambda x: x[[0, *range(len(x) - 1)]], "listed twice"),
        ("counts", lambda x: -x, "not that of its stack"),
        ("lattice_vectors", lambda x: x[::-1], "not that of its stack"),
    ],
)
def test_contents_that_do_not_fit_are_refused(name, change, words, tmp_path):
    with np.load(FILES / "stack-result-v1.npz") as arrays:
        np.savez(tmp_path / "bad.npz", **{**arrays, name: change(arrays[name])})
    with pytest.raises(InputError, match=words):
        StackResult.load(tmp_path / "bad.npz")


def test_a_damaged_file_is_the_same_or_refused(tmp_path):
    source, path = FILES / "stack-result-v1.npz", tmp_path / "damaged.npz"
    result, content, rng = StackResult.load(source), source.read_bytes(), np.random.default_rng(0)
    opened = 0
    for trial, at in enumerate(rng.integers(len(content), size=300).tolist()):
        flipped = bytes([content[at] ^ 1 << trial % 8]) + content[at + 1 :]
        rest = (flipped, flipped, b"", content[at + 9 :], bytes(9) + content[at + 9 :])[trial % 5]
        path.write_bytes(content[:at] + rest)
        with contextlib.suppress(InputError):
            assert_same(StackResult.load(path), result)
            opened += 1
    assert opened < 30
