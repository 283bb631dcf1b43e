"""A flake's atoms: their stacking, their edges, their files and their energy in LAMMPS."""

import importlib.util
import json
import os
import re
from pathlib import Path

import ase.io
import attrs
import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from numpy.testing import assert_allclose
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

import moire_relax as mr
from moire_relax.geometry import lattice
from moire_relax.models.basis import SITES
from moire_relax.models.registry import at_zero_shift

GRAPHENE = mr.CarrKaxiras()
STRAIN = mr.Heterostrain(0.01, -0.004, 20)
CORNERS = np.array([[0, 0], [40, 0], [40, 18], [21, 22], [18, 40], [0, 40]])
NOTCHED = mr.Outline(CORNERS + np.array([300, -90]))


def flake(name="carr-kaxiras", outline=None, twist=3, on="rigid", **more):
    outline = outline or mr.Outline.regular(6, 20)
    return mr.Sample(mr.load_model(name), outline, twist, substrate=on, **more)


def layer(atoms, index):
    return atoms[atoms.arrays["layer"] == index]


def bonds(atoms, constant=2.46):
    """The sites of a flat layer, the pairs of them that are bonded, and each one's bonds."""
    sites = np.unique(atoms.positions[:, :2].round(6), axis=0)
    pairs = KDTree(sites).query_pairs(0.7 * constant, output_type="ndarray")
    return sites, pairs, np.bincount(pairs.ravel(), minlength=len(sites))


def first_sublattice(atoms, index, basis, constant):
    """The positions, in the result's axes, of a layer's atoms of the first kind in its basis."""
    part = layer(atoms, index)
    positions = part.positions - [*atoms.info["origin"], 0]
    positions = positions[part.symbols == basis[0].symbol]
    if basis[0].symbol != basis[1].symbol:
        return positions
    # Graphene's sublattices differ in their bonds, of which one points down from B.
    arms = lattice.lattice_vectors(constant).sum(axis=0) * SITES[basis[0].site] / 3
    distances = KDTree(positions[:, :2]).query(positions[:, :2] + arms)[0]
    return positions[distances < 0.3]


def lattice_phases(sites, points, constant):
    """exp(i G·r) for the two G, where r leads to each point from the lattice of these sites."""
    nearest = KDTree(sites).query(points, 7)[1]
    vectors = lattice.lattice_vectors(constant)
    phases = []
    for point, near in zip(points, sites[nearest], strict=True):
        steps = ((near - near[0]) @ np.linalg.inv(vectors)).round()
        phases.append(np.exp(2j * np.pi * LinearNDInterpolator(near, steps)(point)[0]))
    return np.array(phases)


@pytest.mark.parametrize(
    "sample",
    [
        flake(outline=mr.Outline.regular(6, 45)),
        flake("hbn-antiparallel", twist=-2, on="elastic", offset=(0.2, -0.45)),
        flake("graphene-hbn", NOTCHED, 1, "elastic", strain=STRAIN, offset=(0.1, 0.3)),
        flake("mos2-wse2-antiparallel", mr.Outline.disc(24), 2, strain=STRAIN, offset=(7.4, 0)),
    ],
    ids=["graphene", "hBN", "graphene on hBN", "MoS2 on WSe2"],
)
@pytest.mark.filterwarnings("ignore:The flake's centre is at")
def test_the_atoms_have_the_results_stacking(sample):
    """Each of the flake's atoms is located within the triangle of the substrate's under it."""
    result = mr.relax_sample(sample, 0.05)
    constant = sample.model.lattice_constant
    vectors = lattice.lattice_vectors(constant)
    top, bottom = at_zero_shift(result.bilayer)
    at_zero = (SITES[top[0].site] - SITES[bottom[0].site]) / 3

    def miss(atoms):
        below = first_sublattice(atoms, 0, bottom, constant)[:, :2]
        above = first_sublattice(atoms, 1, top, constant)[:, :2]
        above = above[sample.outline.contains(above)]
        wanted = result.stacking(above) @ np.linalg.inv(vectors) + at_zero
        turns = lattice_phases(below, above, constant) * np.exp(-2j * np.pi * wanted)
        return np.linalg.norm(np.angle(turns) / (2 * np.pi) @ vectors, axis=1).max()

    assert miss(mr.flake_atoms(result)) < 1e-3
    assert miss(mr.flake_atoms(result, rigid=True)) > 1e-2


@pytest.mark.parametrize("name", ["carr-kaxiras", "hbn-antiparallel", "mos2-antiparallel"])
@pytest.mark.parametrize("offset", [(0, 0), (1 / 3, 1 / 3), (0.1, 0.35)])
def test_an_aligned_flake_is_a_piece_of_the_shifted_unit_cell(name, offset):
    sample = flake(name, twist=0, offset=offset)
    atoms = mr.flake_atoms(sample, rigid=True)
    endless = mr.relaxed_atoms(sample.model, shift=offset).repeat((7, 7, 1))

    def surroundings(structure, symbol):
        """The offsets from the middle atom of one kind in the top layer to all atoms near it."""
        positions = structure.positions
        is_kind = (structure.arrays["layer"] == 1) & (structure.symbols == symbol)
        middle = positions[is_kind].mean(axis=0)
        centre = min(positions[is_kind], key=lambda row: np.linalg.norm(row - middle))
        is_near = np.linalg.norm((positions - centre)[:, :2], axis=1) < 4.05
        distances = np.linalg.norm(positions[is_near] - centre, axis=1)
        return np.sort(distances + 100 * structure.numbers[is_near])

    symbol = layer(atoms, 1)[0].symbol
    if symbol == "C":  # Its two sites have one name, so one of them is marked.
        for structure in (atoms, endless):
            top = np.flatnonzero(structure.arrays["layer"] == 1)
            structure.symbols[top[: len(top) // 2] if structure is atoms else top[::2]] = "Si"
    assert_allclose(surroundings(atoms, symbol), surroundings(endless, symbol), atol=1e-6)


def test_the_flake_follows_the_corrugation_over_a_flat_substrate():
    result = mr.relax_sample(flake(on="elastic"), 0.05)
    atoms = mr.flake_atoms(result)
    floor = layer(atoms, 0).positions[:, 2]
    above = layer(atoms, 1).positions - [*atoms.info["origin"], floor[0]]
    above = above[result.sample.outline.contains(above[:, :2])]
    assert np.ptp(floor) == 0 and np.ptp(above[:, 2]) > 0.1
    assert_allclose(above[:, 2], result.corrugation(above[:, :2]), atol=1e-9)
    assert_allclose(layer(mr.flake_atoms(result, spacing=3.5), 1).positions[:, 2], floor[0] + 3.5)


def test_the_substrate_is_seamless_and_takes_the_strain():
    result = mr.relax_sample(flake(on="elastic", strain=STRAIN), 0.05)
    atoms = mr.flake_atoms(result, margin=8)
    first, lengths = neighbor_list("id", layer(atoms, 0), 1.8)
    assert (np.bincount(first) == 3).all() and abs(lengths - 1.42).max() < 0.03
    fractions = layer(atoms, 1).get_scaled_positions(wrap=False)[:, :2]
    assert (np.minimum(fractions, 1 - fractions) * atoms.cell.lengths()[:2]).min() > 7.5

    rigid = mr.flake_atoms(result, rigid=True)
    assert_allclose(neighbor_list("d", layer(rigid, 1), 1.8), 2.46 / 3**0.5)
    arms = neighbor_list("D", layer(rigid, 0), 1.8)[:, :2]
    lengths = np.linalg.norm(arms, axis=1)
    strains = np.einsum("bi,ij,bj->b", arms, STRAIN.matrix, arms) / lengths**2
    assert_allclose(lengths / (2.46 / 3**0.5) - 1, -strains, atol=4e-4)


@pytest.mark.parametrize("edge", ["zigzag", "armchair"])
@pytest.mark.parametrize("sides", [3, 6])
@pytest.mark.parametrize("name", ["carr-kaxiras", "mos2-antiparallel"])
def test_edges_are_of_the_kind_asked_for_at_any_size(name, sides, edge):
    """Sites with two bonds come in bonded pairs along armchair, and on zigzag at corners alone."""
    for radius in np.linspace(30, 36, 7):
        sample = flake(name, mr.Outline.regular(sides, radius, edge), 4, offset=(0.3, 0.1))
        atoms = layer(mr.flake_atoms(sample, rigid=True), 1)
        _, pairs, counts = bonds(atoms, sample.model.lattice_constant)
        assert counts.min() == 2 and counts.max() == 3
        is_paired = np.zeros(len(counts), bool)
        is_paired[pairs[(counts[pairs] == 2).all(axis=1)]] = True
        if edge == "zigzag":
            assert is_paired.sum() == {3: 9, 6: 12}[sides]
        else:
            assert ((counts == 2) & ~is_paired).sum() <= sides


def test_the_smallest_hexagons_are_known_molecules():
    """They are coronene, circumcoronene and hexabenzocoronene."""
    for radius, edge, count in ((4.5, "zigzag", 24), (7, "zigzag", 54), (6.5, "armchair", 42)):
        sample = flake(outline=mr.Outline.regular(6, radius, edge))
        assert mr.flake_atoms(sample, rigid=True).info["flake_atoms"] == count


@pytest.mark.parametrize("outline", [NOTCHED, mr.Outline.disc(17.3), mr.Outline.regular(5, 19)])
def test_no_atom_dangles_in_any_outline(outline):
    atoms = layer(mr.flake_atoms(flake(outline=outline), rigid=True), 1)
    assert bonds(atoms)[2].min() == 2
    assert 0.9 < len(atoms) / 2 * lattice.cell_area(2.46) / outline.area < 1.1


def test_an_outline_that_is_too_narrow_is_named():
    with pytest.raises(mr.InputError, match="no whole ring"):
        mr.flake_atoms(flake(outline=mr.Outline([[0, 0], [30, 0], [30, 2], [0, 2]])))
    half = np.array([[5, 0.5], [5, 8], [20, 8], [20, -8], [5, -8], [5, -0.5]])
    with pytest.warns(mr.AccuracyWarning, match="2 pieces"):
        mr.flake_atoms(flake(outline=mr.Outline([*half, *-half])), rigid=True)


def test_refusals():
    with pytest.raises(mr.InputError, match="4 sides cannot have only zigzag"):
        mr.Outline.regular(4, 20, "zigzag")
    with pytest.raises(mr.InputError, match="armchair"):
        mr.Outline.regular(6, 20, "armchiar")
    with pytest.raises(mr.UnsupportedProblemError, match="more than max_atoms"):
        mr.flake_atoms(flake(outline=mr.Outline.disc(1e9)))
    count = len(mr.flake_atoms(flake(), rigid=True))
    with pytest.raises(mr.UnsupportedProblemError, match=f"{count:,} atoms"):
        mr.flake_atoms(flake(), max_atoms=count - 1)
    pinned = attrs.evolve(flake(), substrate=None, pins=mr.Pins([[0, 0], [9, 0]], [[0, 0], [0, 0]]))
    with pytest.raises(mr.UnsupportedProblemError, match="pinned region"):
        mr.flake_atoms(pinned)
    with pytest.raises(mr.InputError, match="flake"):
        mr.flake_atoms(GRAPHENE)
    octahedral = mr.Layer(5, 3, 3.4, atoms=[("Ti", "H"), ("S", "A", -1.4), ("S", "B", 1.4)])
    model = mr.Bilayer(octahedral, octahedral, shells=(1e-3,), height_aa=6.5, height_ab=6)
    with pytest.raises(mr.UnsupportedProblemError, match="no honeycomb"):
        mr.flake_atoms(attrs.evolve(flake(), model=model))


def test_the_command_writes_the_same_atoms_from_a_saved_result(cli):
    line = "sample --model mos2-parallel --disc 2nm --sides 6 --edge armchair --on elastic"
    printed = cli(f"{line} --twist 3 --tolerance 0.05 --save a.npz --atoms a.data").stdout
    assert "Mo S S Mo S S; each layer is a molecule" in printed
    record = json.loads(cli("sample --result a.npz --atoms b.data --json").stdout)["atoms"]
    assert Path("a.data").read_bytes() == Path("b.data").read_bytes()
    cli("sample --result a.npz --atoms a.xyz")
    read = ase.io.read("a.xyz")
    built = mr.flake_atoms(mr.SampleResult.load("a.npz"))
    assert_allclose(read.positions, built.positions, atol=1e-7)
    assert_allclose(read.info["origin"], record["origin"])
    assert record["flake_atoms"] == read.arrays["layer"].sum()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--disc 9000nm --on rigid --twist 1 --atoms a.xyz", "more than max_atoms"),
        ("--disc 2nm --on rigid --twist 1:2:2 --atoms a.xyz", "--atoms is for one solve"),
        ("scan.png --atoms a.xyz", "pinned region"),
    ],
)
def test_the_command_refuses_before_it_solves(cli, monkeypatch, line, words):
    monkeypatch.setattr("moire_relax.cli.sample_report.relax_sample", None)
    assert words in cli(f"sample {line}", status=2).stderr
    assert not list(Path().iterdir())


@pytest.mark.skipif(
    importlib.util.find_spec("lammps") is None and not os.environ.get("REQUIRE_LAMMPS"),
    reason="needs pip install 'lammps[mpi]'",
)
@pytest.mark.parametrize(
    ("name", "title", "on"),
    [
        ("carr-kaxiras", "graphene.lmp", "rigid"),
        ("carr-kaxiras", "graphene.lmp", "elastic"),
        ("graphene-hbn", "graphene-hbn.lmp", "rigid"),
        ("wse2-antiparallel", "wse2.lmp", "elastic"),
    ],
)
def test_lammps_finds_the_relaxed_flake_lower_than_the_rigid_one(name, title, on):
    page = (Path(__file__).parents[2] / "docs/atoms.md").read_text("utf-8")
    lammps = mr.lammps_calculator(re.search(rf'title="{title}"\n(.*?)```', page, re.DOTALL)[1])
    result = mr.relax_sample(flake(name, mr.Outline.regular(6, 45, "zigzag"), 3, on), 0.02)
    relaxed = mr.flake_atoms(result, margin=8)
    rigid = mr.flake_atoms(result, margin=8, rigid=True)
    assert lammps.get_potential_energy(relaxed) < lammps.get_potential_energy(rigid) - 0.2
    # At the same spacing and without corrugation, the whole gain is that of the continuum's field.
    flat = mr.flake_atoms(result, margin=8, spacing=rigid.info["spacing"])
    change = lammps.get_potential_energy(flat) - lammps.get_potential_energy(rigid)
    assert 0.5 < change / (result.energy * result.area) < 3
