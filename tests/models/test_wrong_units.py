"""A physical constant in a wrong unit gets a warning or a refusal, and a right one gets neither."""

import pickle
import warnings

import attrs
import pytest

import moire_relax as mr
from moire_relax import AccuracyWarning, Bilayer, InputError, Layer

IN_SI = Layer(208, 144)
MODEL_FILE = """
[units]
length = "angstrom"
modulus = "eV/A^2"
adhesion = "meV/A^2"

[layer]
lattice_constant = 2.46
bulk_modulus = 13.0
shear_modulus = 9.0
bending_stiffness = 1400

[adhesion]
shells = [0.8]
height_aa = 3.6
height_ab = 3.35
spacing_stiffness = 70
"""
HBN = "solve --twist 3 --model hbn-parallel --electrostatics"
MOTE2 = "bands --twist 5 --model mote2-parallel --mesh 3 --no-stability --parameters"
VALENCE = "w=0.01,v=0.01,psi_deg=-90"
DIRAC = "--twist 5 --hamiltonian dirac"


class InSI(mr.RelaxationModel):
    bulk_modulus = 208
    shear_modulus = 144
    shells = (8e-4,)


@pytest.mark.parametrize("make", [InSI, lambda: Bilayer(IN_SI, IN_SI, (8e-4,))])
@pytest.mark.parametrize(
    "use",
    [
        lambda model: [mr.relax(model, mr.MoireGeometry(twist)) for twist in (3, 4)],
        lambda model: mr.relax_stack(mr.Stack.alternating(model, 3)),
        lambda model: mr.relax_sample(
            mr.Sample(model, mr.Outline.disc(15), 3, substrate="rigid"), 0.1
        ),
        lambda model: mr.sweep(model, [3, 4, 5]),
        lambda model: mr.sweep(model, [3, 4], stack="alternating"),
        lambda model: pickle.loads(pickle.dumps(model)),
    ],
)
def test_moduli_in_newtons_a_metre_get_one_warning(make, use):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use(make())
    (warning,) = (each for each in caught if each.category is AccuracyWarning)
    assert "bulk_modulus is 208" in str(warning.message)
    assert "16.02 N/m" in str(warning.message)
    assert warning.filename == __file__


def test_the_factor_in_the_warning_mends_the_moduli():
    layer = Layer(208 / 16.02, 144 / 16.02)
    assert Bilayer(layer, layer, (8e-4,)).bulk_modulus == pytest.approx(13, rel=0.01)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"height_aa": 0.36, "height_ab": 0.335}, "height_aa is 0.36"),
        ({"height_ba": 335}, "height_ba is 335"),
        ({"shells": (0.8,)}, "adhesion coefficient is 0.8"),
        ({"spacing_stiffness": 70}, "spacing_stiffness is 70"),
        ({"top": Layer(13, 9, bending_stiffness=2.2e-19)}, "top bending_stiffness is 2.2e-19"),
    ],
)
def test_a_changed_copy_is_judged_too(change, words):
    with pytest.warns(AccuracyWarning, match=words):
        attrs.evolve(Bilayer.from_model(mr.CarrKaxiras()), **change)


def test_stiffnesses_in_mev_in_a_file_get_one_warning(cli, tmp_path):
    (tmp_path / "mev.toml").write_text(MODEL_FILE)
    output = cli("solve --twist 3 --model mev.toml --bending").output
    assert "mev.toml: bending_stiffness is 1400 eV" in output
    assert output.count("spacing_stiffness is 70") == 1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"stiffness": [1.4, 1400]}, "stiffness is 1400"),
        ({"spacing_stiffness": 72}, "spacing_stiffness is 72"),
        ({"substrate": 70}, "substrate.* is 70"),
    ],
)
def test_stiffnesses_in_mev_in_a_bending_get_a_warning(given, words):
    with pytest.warns(AccuracyWarning, match=words):
        mr.Stack.alternating(mr.CarrKaxiras(), 3, 2, bending=mr.Bending(**given))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{HBN} --surroundings 4.4e-11", "not in F/m"),
        (f"{HBN} --constants eps_in=6.1e-11", "not in F/m"),
        (f"{HBN} --constants thickness=3.3e-10", "thickness is 3.3e-10 Å"),
        (f"{HBN} --constants piezo=1.38", "C/m"),
        (f"{HBN} --constants drop=108", "not in mV"),
        ("solve --twist 3 --bending --substrate 1e20", "eV/Å⁴"),
        ("solve --twist 3 --bending --pressure 1e9", "GPa"),
        (f"{MOTE2} mass=5.5e-31,{VALENCE}", "not in kg"),
        (f"{MOTE2} mass=0.6,w=0.01,v=0.01,psi_deg=1e300", "too many turns"),
        (f"bands {DIRAC} --hbar-v 8.4e-29", "in eV Å"),
        (f"bands {DIRAC} --cutoff 1e300", "at most"),
        ("phonons --twist 5 --mass-densities 2e-26,2e-26", "amu/Å²"),
        (f"sweep out.csv {DIRAC} --also flat-bands --w-aa 79.7", "For meV, give 0.0797"),
        (f"sweep out.csv {DIRAC} --also flat-bands --cutoff 3e9", "in 1/Å"),
        ("sweep out.csv --twist 4 --model mote2-parallel --also chern --surroundings 4e-11", "F/m"),
    ],
)
def test_a_flag_in_a_wrong_unit_is_refused(cli, tmp_path, line, words):
    assert words in cli(line, 2).output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{HBN} --constants thickness=3300", "thickness is 3300 Å"),
        (f"{HBN} --constants thickness=0.33", "thickness is 0.33 Å"),
        (f"{HBN} --constants eps_out=3760", "eps_out is 3760"),
        ("solve --twist 3 --bending --substrate 70", "is 70 eV/Å⁴"),
        (f"bands {DIRAC} --mesh 3 --no-stability --beta 31.4", "beta is 31.4"),
    ],
)
def test_a_flag_in_a_likely_wrong_unit_gets_one_warning(cli, line, words):
    assert cli(line).output.count(words) == 1


@pytest.mark.parametrize("given", [{"mass": 600}, {"gauge": -5.9}, {"lattice_constant": 0.352}])
def test_unusual_valence_parameters_get_a_warning(given):
    with pytest.warns(AccuracyWarning, match=f"{next(iter(given))} is"):
        mr.ValenceParameters(**{"mass": 0.6, "w": 0.01, "v": 0.01, "psi_deg": 90} | given)


def test_surroundings_reach_from_a_vacuum_to_a_metal():
    model = mr.load_model("hbn-parallel")
    result = mr.relax(model, model.geometry(3))
    vacuum, metal = (
        mr.Electrostatics(result, surroundings=each).potential(result.point("AB"))
        for each in (1, 1e12)
    )
    assert 0 < abs(metal) < abs(vacuum)
    with pytest.raises(InputError, match="below 1"):
        mr.Electrostatics(result, surroundings=4.4e-11)
