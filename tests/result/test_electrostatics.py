"""Piezoelectric charges and the potentials of polar layers."""

import json

import attrs
import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference_values import CK

import moire_relax as mr
from moire_relax import Electrostatics

FRACTIONS = np.array([[0, 0], [1 / 3, 1 / 3], [0.5, 0], [0.21, 0.63]])


def relaxed(name, twist, *strain):
    model = mr.load_model(name) if isinstance(name, str) else name
    return mr.relax(model, model.geometry(twist, mr.Heterostrain(*strain)))


@pytest.fixture(scope="module")
def mote2():
    return relaxed("mote2-parallel", -3.2, 0.006, -0.0015, 25)


@pytest.mark.parametrize(
    ("problem", "around", "charge", "potential", "drop"),
    [
        (("mote2-parallel", -3.2, 0.006, -0.0015, 25), 5,
         [0, 1.08417, 0, 1.86462], [0, 33.95355, 0, 46.68977], [0, -77.9017, 0, -70.4706]),
        (("hbn-parallel", 0.8, 0.002, -0.0004, 15), 1,
         [0, 0.02225, 0, 0.03281], [0, 54.85794, 0, 47.50202], [0, 107.7805, 0, 93.2915]),
        (("wse2-antiparallel", 1.5, 0.002, 0, 50), 3,
         [-0.22819, 0.26803, -0.05264, 0.21389], [-60.82501, 110.45674, 4.67752, 49.62909], 0),
    ],
)  # fmt: skip
def test_reference_values(problem, around, charge, potential, drop):
    fields = Electrostatics(result := relaxed(*problem), surroundings=around)
    points = FRACTIONS @ result.lattice_vectors
    for layer, sign in (("top", 1), ("bottom", -1 if drop else 1)):
        assert_allclose(1e3 * sign * fields.charge(points, layer), charge, atol=1e-5)
        assert_allclose(1e3 * sign * fields.potential(points, layer), potential, atol=1e-4)
    assert_allclose(1e3 * fields.potential_drop(points), drop, atol=1e-4)


def finite_volumes(fields, g, top, bottom, step):
    """One harmonic's potential at the two layers, from Gauss's law on nodes in z."""
    d = fields.thickness
    outside = d + np.cumsum(np.geomspace(1e-3, 0.05, 1500) / g)
    z = np.concatenate([-outside[::-1], np.linspace(-d, d, 2001), outside])
    widths, middles = np.diff(z), (z[1:] + z[:-1]) / 2
    inside = abs(middles) < d
    across = np.where(inside, fields.eps_out, fields.surroundings) / widths
    along = np.where(inside, fields.eps_in, fields.surroundings) * widths * g**2 / 2
    diagonal = np.pad(across + along, (1, 0)) + np.pad(across + along, (0, 1))
    lower, middle, upper = (abs(z - place).argmin() for place in (-d / 2, 0, d / 2))
    sources = np.zeros(len(z), complex)
    sources[[upper, lower]] = 1.602176634e-19 / 8.8541878128e-22 * np.array([top, bottom])
    # The node in the middle holds the mean of the two sides.
    sources[[middle + 1, middle - 1]] += across[middle] * step / 2 * np.array([1, -1])
    values = scipy.linalg.solveh_banded([np.pad(-across, (1, 0)), diagonal], sources)
    return values[[upper, lower]]


@pytest.mark.parametrize("name", ["mote2-parallel", "hbn-antiparallel"])
def test_the_potential_obeys_gausss_law(name):
    fields = Electrostatics(result := relaxed(name, 2.5, 0.005, -0.001, 20), surroundings=3)
    points = np.moveaxis(np.mgrid[:64, :64], 0, -1) / 64 @ result.lattice_vectors
    maps = [f(points, x) for f in (fields.charge, fields.potential) for x in ("top", "bottom")]
    harmonics = np.fft.fft2([*maps, fields.potential_drop(points)], norm="forward")
    for n in ((1, 0), (1, 1), (2, 1), (-3, 1)):
        top, bottom, *ours, step = harmonics[:, *n]
        g = np.hypot(*n @ result.geometry.reciprocal_vectors)
        assert_allclose(ours, finite_volumes(fields, g, top, bottom, step), rtol=0, atol=1e-6)
    assert abs(harmonics[2, 1, 0]) > 1e-3


def test_wide_domains_are_plate_capacitors():
    fields = Electrostatics(result := relaxed("hbn-parallel", 0.1))
    ab, ba = result.point("AB"), result.point("BA")
    assert_allclose(fields.potential_drop([ab, ba]), [0.108, -0.108], atol=1e-6)
    assert fields.potential(ab) - fields.potential(ab, "bottom") == pytest.approx(0.108, rel=0.01)


def test_turning_both_layers_over_reverses_the_fields(mote2):
    model = mr.load_model("mote2-parallel")
    atoms = [(x.symbol, "AB"[x.site == "A"], x.z) for x in model.top.atoms]
    layer = attrs.evolve(model.top, atoms=atoms)
    turned = mr.relax(attrs.evolve(model, top=layer, bottom=layer), mote2.geometry)
    ours, theirs = (Electrostatics(x).potential([7, 11]) for x in (mote2, turned))
    assert ours == pytest.approx(-theirs) != 0
    k = [0.2, 0.3]
    for name in ("mote2-wu", "mote2"):  # the same crystal, seen from the other valley's side
        first, second = (mr.ParabolicHamiltonian(x, name) for x in (mote2, turned))
        assert first.berry_curvature(k, -1) * second.berry_curvature(k, -1) < 0


def test_a_supercell_and_a_structure_have_the_same_fields(mote2):
    larger = mr.relax_stack(mr.Stack.from_bilayer(mote2.model, mote2.geometry, "2x1"))
    points = FRACTIONS @ mote2.lattice_vectors
    assert_allclose(*(Electrostatics(x).potential(points) for x in (mote2, larger)), atol=1e-7)
    atoms = mr.relaxed_atoms(mote2.model, indices=(8, 9))
    read, solved = mr.result_from_atoms(atoms), relaxed(mote2.model, atoms.info["twist_deg"])
    ours, theirs = (Electrostatics(x).potential(x.point("AB")) for x in (read, solved))
    assert ours == pytest.approx(theirs, rel=0.02)


def test_refusals(mote2):
    for result, words in (
        (mr.relax(CK, mr.MoireGeometry(5)), "not known to be that"),
        (relaxed("mos2-wse2-parallel", 5), "unequal layers"),
        (mr.relax_stack(mr.Stack.alternating(mote2.model, 5)), "3 layers"),
    ):
        with pytest.raises(mr.UnsupportedProblemError, match=words):
            Electrostatics(result)
    for wrong in ({"drop": -78}, {"piezo": 5.4}, {"thickness": 0}, {"surroundings": -1}):
        with pytest.raises(mr.InputError, match=next(iter(wrong))):
            Electrostatics(mote2, **wrong)
    layer = attrs.evolve(mote2.model.top, name="mine")
    unknown = relaxed(attrs.evolve(mote2.model, top=layer, bottom=layer), 5)
    with pytest.raises(mr.InputError, match="give drop, eps_in, eps_out, thickness"):
        Electrostatics(unknown, piezo=1e-10)
    with pytest.raises(mr.InputError, match="another result"):
        mr.plot_map(unknown, "charge", electrostatics=Electrostatics(mote2))


@pytest.mark.slow
def test_maps_and_their_blur(cli, mote2):
    mote2.save("r.npz")
    line = "solve --result r.npz --electrostatics --surroundings 5 --map-points 30 --no-stability"
    record = json.loads(cli(f"{line} --maps sharp.csv --plot p.svg --json").stdout)
    assert record["electrostatics"]["potential_drop"]["AB"] == pytest.approx(-0.0779017, abs=1e-6)
    cli(f"{line} --maps soft.csv --smooth 6")
    sharp, soft = (np.loadtxt(f"{x}.csv", delimiter=",", skiprows=1) for x in ("sharp", "soft"))
    fields = Electrostatics(mote2, surroundings=5)
    assert_allclose(sharp[:, -1], fields.potential(sharp[:, :2], "bottom"), atol=1e-8)
    first = [np.fft.fft2(x[:, -5:].T.reshape(5, 30, 30))[:, 1, 0] for x in (sharp, soft)]
    g = np.hypot(*mote2.geometry.reciprocal_vectors[0])
    assert_allclose(first[1] / first[0], np.exp(-((6 * g) ** 2) / 2), rtol=1e-5)
    ax = mr.plot_map(mote2, "potential_drop", Figure().subplots())
    assert ax.images[0].get_array().max() == pytest.approx(78, abs=0.1)
