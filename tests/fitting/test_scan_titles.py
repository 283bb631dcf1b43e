"""A unit in a scan's titles is never dropped in silence, and absurd constants are refused."""

import numpy as np
import pytest

from moire_relax import AccuracyWarning, CarrKaxiras, InputError, fit_model

MODEL = CarrKaxiras()
SHIFTS = np.random.default_rng(0).uniform(-2, 2, (8, 2))
TABLE = np.column_stack([SHIFTS, MODEL.adhesion(SHIFTS)])
SHELLS = pytest.approx(MODEL.shells, rel=1e-6)


@pytest.fixture
def fit(tmp_path):
    def run(header, rows=TABLE, **more):
        delimiter = "," if "," in header else " "
        np.savetxt(tmp_path / "scan", rows, delimiter=delimiter, header=header, comments="")
        units = {"energy_unit": "eV/A^2", "length_unit": "angstrom"}
        return fit_model(tmp_path / "scan", layers=MODEL, **units | more)

    return run


@pytest.mark.parametrize(
    ("header", "title"),
    [
        ("x (a.u.),y (a.u.),E", "x (a.u.)"),
        ("x/a,y/a,E", "x/a"),
        ("x (frac),y (frac),E", "x (frac)"),
        ("x (um),y (um),E", "x (um)"),
        ("x,y,E (kcal/mol)", "E (kcal/mol)"),
        ("x,y,E (10^-3 eV/A^2)", "E (10^-3 eV/A^2)"),
        ("x,y,E (eV) per atom", "E (eV) per atom"),
        ("x,y,E\na.u.,a.u.,eV", "x (a.u.)"),
    ],
)
def test_a_title_with_another_unit_is_refused(fit, header, title):
    with pytest.raises(InputError) as refusal:
        fit(header, columns={"energy": 3})
    assert repr(title) in str(refusal.value)


def test_atomic_units_agree_with_bohr(fit):
    in_bohr = TABLE / [0.529177210903, 0.529177210903, 1]
    assert fit("x (a.u.),y (a.u.),E", in_bohr, length_unit="bohr").shells == SHELLS


def test_a_remark_is_named_in_a_warning(fit):
    with pytest.warns(AccuracyWarning, match="'PBE' is no known unit"):
        assert fit("x,y,E (PBE)").shells == SHELLS


@pytest.mark.parametrize("delimiter", [",", " "])
def test_long_titles_name_the_axes(fit, delimiter):
    header = delimiter.join(["y position (A)", "x position (A)", "total energy (eV/A^2)"])
    assert fit(header, TABLE[:, [1, 0, 2]]).shells == SHELLS


@pytest.mark.parametrize("number", ["1e300", "1e-300", "inf", "nan"])
@pytest.mark.parametrize("name", ["bulk_modulus", "shear_modulus", "lattice_constant"])
def test_absurd_constants_are_refused(cli, name, number):
    np.savetxt("scan", TABLE)
    constants = {"bulk_modulus": 13, "shear_modulus": 9, "lattice_constant": 2.46, name: number}
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in constants.items())
    assert name in cli(f"fit scan --energy-unit eV/A^2 --length-unit A {flags}", 2).stderr


@pytest.mark.parametrize("name", ["axis_deg", "atoms_per_cell"])
def test_an_absurd_axis_or_count_is_refused(fit, name):
    with pytest.raises(InputError, match=name):
        fit("x,y,E", **{name: 1e300})
