"""Graphene on hBN: the term's values and symmetries, and layers that have no orbitals."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import pytest
from numpy.testing import assert_allclose

from moire_relax import (
    AccuracyWarning,
    Bilayer,
    CarrKaxiras,
    DiracHamiltonian,
    Heterostrain,
    InputError,
    ProjectedHamiltonian,
    Sheet,
    Stack,
    StackResult,
    UnsupportedProblemError,
    load_model,
    relax,
    relax_stack,
)
from moire_relax.bands.hbn import local_matrices
from moire_relax.stacks.neighbours import turned_over

# A symmetry holds at any cutoff, and the reference values have their own.
pytestmark = pytest.mark.filterwarnings("ignore:The cutoff of")

CK = CarrKaxiras()
GRAPHENE = Bilayer.from_model(CK).top
HBN = load_model("graphene-hbn")
TURNED = load_model("graphene-hbn-60")
STRAIN = Heterostrain(0.002, -0.001, 20)
K = np.array([0.21, 0.37])
both_models = pytest.mark.parametrize("kind", [ProjectedHamiltonian, DiracHamiltonian])


def graphene(thirds=0, twist_deg=0.4):
    return Sheet(twist_deg, STRAIN, (thirds / 3, thirds / 3), layer=GRAPHENE)


def twisted_bilayer_on_hbn():
    sheets = [Sheet(rigid=True), Sheet(0.581, layer=GRAPHENE), Sheet(1.733, layer=GRAPHENE)]
    with pytest.warns(AccuracyWarning):
        return relax_stack(Stack(sheets, [HBN, CK], max_misfit=0.001))


@pytest.fixture(scope="module")
def monolayer():
    return relax_stack(Stack.on_hbn(CK, 0.4, 1, strain=STRAIN))


@pytest.fixture(scope="module")
def bilayer():
    return relax_stack(Stack.on_hbn(CK, 0.4, 2, strain=STRAIN))


class Reference(NamedTuple):
    """Values at K from an independent program: levels in meV, and a band's curvature in Å²."""

    result: Callable
    kind: type
    options: dict
    levels: list
    band: int | tuple
    weights: list
    curvature: float


REFERENCES = {
    "graphene on hBN, twisted and strained": Reference(
        result=lambda: relax(HBN, HBN.geometry(0.3, Heterostrain(0.004, -0.001, 10))),
        kind=ProjectedHamiltonian,
        options={},
        levels=[-189.6397, -124.1797, -52.4523, 153.3751, 171.7404, 211.9488],
        band=-1,
        weights=[[0.506918, 0.493082]],
        curvature=-1129.47,
    ),
    "a Bernal bilayer on the turned hBN, in a field": Reference(
        result=lambda: relax_stack(
            Stack.on_hbn(CK, 0.2, 2, hbn=TURNED, strain=Heterostrain(0.002, -0.0003, 35))
        ),
        kind=ProjectedHamiltonian,
        options={"potentials": [0.03, -0.03], "cutoff": 0.17},
        levels=[-77.8477, -35.9528, -23.6947, 63.1277, 90.3618, 130.9772],
        band=-1,
        weights=[[0.132857, 0.110402], [0.755701, 0.001039]],
        curvature=-15204.0,
    ),
    "the rhombohedral pentalayer on the turned hBN": Reference(
        result=lambda: relax_stack(Stack.on_hbn(CK, 0.77, hbn="graphene-hbn-60")),
        kind=DiracHamiltonian,
        options={"potentials": [-0.04, -0.02, 0, 0.02, 0.04], "cutoff": 0.17},
        levels=[-9.3831, -6.1312, 27.6542, 47.3084, 48.3838, 88.8147],
        band=1,
        weights=[
            [0.001109, 0.010927],
            [0.005957, 0.001707],
            [0.037906, 0.000404],
            [0.135454, 0.00015],
            [0.805259, 0.001125],
        ],
        curvature=-20863.1,
    ),
    "a twisted bilayer on commensurate hBN": Reference(
        result=lambda: twisted_bilayer_on_hbn(),
        kind=DiracHamiltonian,
        options={"cutoff": 0.2},
        levels=[-99.3885, -40.0679, -10.9926, 8.2435, 103.9698, 133.8857],
        band=(-1, 1),
        weights=[[0.507586, 0.468641], [0.497069, 0.526703]],
        curvature=1079.76,
    ),
}


@pytest.mark.filterwarnings("ignore:The layers have a mean strain of 0.2%")
@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name):
    case = REFERENCES[name]
    hamiltonian = case.kind(case.result(), **case.options)
    assert_allclose(1e3 * hamiltonian.levels(K), case.levels, atol=0.003)
    assert_allclose(hamiltonian.weights(K, case.band).sum(axis=0), case.weights, atol=5e-5)
    assert hamiltonian.berry_curvature(K, case.band) == pytest.approx(case.curvature, rel=1e-3)


def test_carbon_is_lowered_over_boron_and_raised_over_nitrogen():
    shifts = np.array([(0, 0), (1 / 3, 1 / 3), (-1 / 3, -1 / 3)])
    matrices = local_matrices(shifts, HBN.bottom, 0.152, {"B": 3.34, "N": -1.40})
    # At AB, graphene's B lies over boron, and its A over a hollow.
    expected = [np.diag(energies) for energies in [(-62.26, 148.53), (0, -62.26), (148.53, 0)]]
    assert_allclose(1e3 * matrices, expected, atol=0.005)


@both_models
def test_without_tunnelling_a_rigid_layer_has_a_bare_cone(kind, monolayer):
    levels = kind(monolayer, rigid=True, w_hbn=0, cutoff=0.15).levels((2 / 3, 1 / 3), 2)
    assert_allclose(levels, 0, atol=1e-9)


def test_the_mean_of_the_rigid_term_is_that_of_second_order(monolayer):
    hamiltonian = DiracHamiltonian(monolayer, rigid=True, w_hbn=0.1, e_boron=3, e_nitrogen=-2)
    assert hamiltonian.harmonics["layer_0_potential"][0] == pytest.approx(-0.03 * (1 / 3 - 1 / 2))


@both_models
def test_hbn_on_top_is_the_mirror_image_of_hbn_below(kind, bilayer):
    sheets = [graphene(1), graphene(0), Sheet(rigid=True)]
    mirrored = relax_stack(Stack(sheets, [CK, turned_over(HBN)]))
    options = {"cutoff": 0.16, "sublattice_shift": 0.3}
    below = kind(bilayer, potentials=[0.02, -0.01], **options)
    above = kind(mirrored, potentials=[-0.01, 0.02], **options)
    # The mirror image has the opposite reciprocal vectors.
    assert_allclose(above.levels(-K), below.levels(K), atol=1e-7)
    assert_allclose(above.weights(-K, 1)[:, ::-1], below.weights(K, 1), atol=1e-5)
    assert above.path(4).labels == ("K_hBN", "Γ", "M", "K_1")
    assert below.path(4).labels == ("K_0", "Γ", "M", "K_hBN")


def test_two_sheets_of_hbn_in_register_double_the_term(monolayer):
    sheets = [Sheet(rigid=True), graphene(), Sheet(rigid=True)]
    between = relax_stack(Stack(sheets, [HBN, turned_over(HBN)]))
    doubled = DiracHamiltonian(monolayer, rigid=True, w_hbn=0.152 * 2**0.5)
    assert_allclose(DiracHamiltonian(between, rigid=True).levels(K), doubled.levels(K), atol=1e-12)


@both_models
def test_turning_the_hbn_is_reversing_the_stacking(kind):
    turned = relax_stack(Stack.on_hbn(CK, 0.4, 2, hbn=TURNED, strain=STRAIN))
    reverse = relax_stack(Stack([Sheet(rigid=True), graphene(0), graphene(-1)], [HBN, CK]))
    first, second = (kind(result, cutoff=0.16) for result in (turned, reverse))
    assert_allclose(first.levels(K), second.levels(K), atol=1e-7)
    assert first.berry_curvature(K, 1) == pytest.approx(-second.berry_curvature(K, 1), rel=1e-3)


def test_the_origin_of_the_shift_changes_no_level(monolayer):
    moved = Stack([Sheet(rigid=True, offset=(0.13, -0.29)), graphene()], HBN)
    # The same adhesion from another zero of shift, which puts AA a third of a1 + a2 away.
    amplitude = (HBN.shells[0] + 1j * HBN.sine_shells[0]) * np.exp(2j * np.pi / 3)
    model = attrs.evolve(HBN, shells=(amplitude.real,), sine_shells=(amplitude.imag,))
    expected = DiracHamiltonian(monolayer).levels(K)
    for stack in (moved, Stack.on_hbn(CK, 0.4, 1, hbn=model, strain=STRAIN)):
        assert_allclose(DiracHamiltonian(relax_stack(stack)).levels(K), expected, atol=1e-6)


def test_the_sublattice_shift_weakens_the_gauge_field_in_both_models(monolayer):
    shifted = DiracHamiltonian(monolayer, sublattice_shift=0.4).levels(K)
    assert_allclose(shifted, DiracHamiltonian(monolayer, beta=0.6 * 3.14).levels(K), atol=1e-12)
    dirac = shifted - DiracHamiltonian(monolayer).levels(K)
    projected = ProjectedHamiltonian(monolayer, sublattice_shift=0.4).levels(K)
    projected -= ProjectedHamiltonian(monolayer).levels(K)
    assert abs(projected - dirac).max() < 0.2 * abs(dirac).max()


def test_the_mean_strain_is_that_of_the_graphene_alone():
    strain = Heterostrain(0.006, -0.002, 0)
    result = relax_stack(Stack.on_hbn(CK, 0, 1, strain=strain))
    with pytest.warns(AccuracyWarning, match="mean strain of 0.6%"):
        DiracHamiltonian(result)
    first_order = ProjectedHamiltonian(result, mean_strain=True)
    assert_allclose(first_order.record()["shared_strain"], [0.006, -0.002, 0], atol=1e-12)
    exact = relax_stack(Stack.on_hbn(CK, 0, 1, strain=strain, order="exact"))
    # The two orders differ by about the mismatch, 1.8 %, in the moiré's size.
    levels = ProjectedHamiltonian(exact, mean_strain=True).levels(K)
    assert_allclose(levels, first_order.levels(K), atol=0.004)


def test_every_axis_over_layers_leaves_out_the_hbn(bilayer, tmp_path):
    bilayer.save(tmp_path / "stack.npz")
    hamiltonian = DiracHamiltonian(StackResult.load(tmp_path / "stack.npz"), cutoff=0.14)
    assert set(hamiltonian.basis(K).layer) == {0, 1}
    assert hamiltonian.local_density((0, 0), 0, 0.02, 2).shape == (1, 2, 2)
    hamiltonian.export(tmp_path / "bands.npz", 1, mesh=2)
    with np.load(tmp_path / "bands.npz") as exported:
        projectors = exported["layer"]
    assert projectors.shape == (2, 4, 2, 1, 1)
    assert_allclose(projectors.sum(axis=2), 1)
    with pytest.raises(InputError, match=r"each of the 2 layers.*hBN takes none"):
        DiracHamiltonian(bilayer, potentials=[0, 0, 0.01])


def test_the_tunnelling_is_that_of_a_moire_between_graphene_layers(bilayer):
    tunnelling = DiracHamiltonian(twisted_bilayer_on_hbn(), rigid=True).tunnelling
    assert_allclose(tunnelling, [[0.0797] * 3, [0.0975] * 3])
    with pytest.raises(UnsupportedProblemError, match="this stack has none"):
        _ = DiracHamiltonian(bilayer).tunnelling


def test_layers_that_the_term_does_not_describe_are_refused():
    inner = Stack([graphene(), Sheet(rigid=True), graphene()], [turned_over(HBN), HBN])
    with pytest.raises(UnsupportedProblemError, match="none between"):
        DiracHamiltonian.check(inner.layout)
    bare = attrs.evolve(HBN, bottom=attrs.evolve(HBN.bottom, atoms=()))
    with pytest.raises(UnsupportedProblemError, match="where the boron and the nitrogen"):
        DiracHamiltonian.check(Stack.on_hbn(CK, 1, hbn=bare).layout)
    other = attrs.evolve(HBN, top=attrs.evolve(HBN.top, name="graphane"))
    with pytest.raises(UnsupportedProblemError, match="touches graphane"):
        DiracHamiltonian(relax(other, other.geometry(3)))


def test_settings_that_are_doubtful_or_unused_are_named(bilayer):
    with pytest.warns(AccuracyWarning, match="same hBN"):
        DiracHamiltonian(bilayer, masses=[0.017, 0])
    assert DiracHamiltonian(bilayer, masses=[0, 0.017]).masses == (0, 0.017)
    for wrong in ({"e_boron": 0}, {"e_nitrogen": -1400}, {"w_hbn": 152}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            DiracHamiltonian(bilayer, **wrong)
    with pytest.raises(InputError, match="these layers have none"):
        DiracHamiltonian(relax(CK, CK.geometry(4)), w_hbn=0.1)


@pytest.mark.parametrize(("stacking", "thirds"), [("ABC", [0, 1, 2, 3]), ("ABA", [0, 1, 0, 1])])
def test_the_kind_puts_aligned_layers_on_a_rigid_sheet(stacking, thirds):
    substrate, *layers = Stack.on_hbn(CK, 0.5, 4, stacking, strain=STRAIN).sheets
    assert substrate == Sheet(rigid=True)
    assert_allclose([3 * layer.offset[0] for layer in layers], thirds)
    assert {(layer.twist_deg, layer.strain) for layer in layers} == {(0.5, STRAIN)}
