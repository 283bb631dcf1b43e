from pathlib import Path

import attrs
import pytest
from hypothesis import given, strategies as st
from strategies import heterobilayers

from moire_relax import AccuracyWarning, Bilayer, InputError, Layer, load_model, save_model

CLEAN = """name = "Nam–Koshino"
[units]
length = "angstrom"
modulus = "eV/A^2"
adhesion = "meV/A^2"
[layer]
lattice_constant = 2.46
bulk_modulus = 12.82
shear_modulus = 9.57
[adhesion]
shells = [3.206, -0.1]
"""
CELL = 3**0.5 / 2 * 2.46**2
N_PER_M = 16.02176634  # in one eV/Å²


@pytest.fixture
def read(tmp_path):
    def load(*replacements, encoding="utf-8"):
        text = CLEAN
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "m.toml").write_bytes(text.encode(encoding))
        return load_model(tmp_path / "m.toml")

    return load


def assert_is_clean(model):
    numbers = (model.lattice_constant, model.bulk_modulus, model.shear_modulus, *model.shells)
    assert numbers == pytest.approx((2.46, 12.82, 9.57, 3.206e-3, -1e-4), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "replacements",
    [
        [("meV/A^2", "meV per unit cell"), ("3.206, -0.1", f"{3.206 * CELL}, {-0.1 * CELL}")],
        [("meV/A^2", "mJ/m²"), ("3.206, -0.1", f"{3.206 * N_PER_M}, {-0.1 * N_PER_M}")],
        [('"eV/A^2', '"N/m'), ("12.82", str(12.82 * N_PER_M)), ("9.57", str(9.57 * N_PER_M))],
        [("angstrom", "nm"), ("2.46", "0.246"), ("A^2", "Å²")],
        [("bulk_modulus = 12.82", "lame_lambda = 3.25"), ("shear_modulus", "lame_mu")],
        [
            ("bulk_modulus = 12.82", f"young_modulus = {4 * 12.82 * 9.57 / 22.39}"),
            ("shear_modulus = 9.57", f"poisson_ratio = {3.25 / 22.39}"),
        ],
        [("\n", "\r\n")],
        [("3.206", "3206.0D-3"), ("-0.1", "−0.1")],
        [("[layer]", "# a comment, 1,5\n\n[Layer]"), ("shells", "SHELLS")],
    ],
)
def test_other_units_and_spellings_give_the_same_model(read, replacements):
    assert_is_clean(read(*replacements))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings(read, encoding):
    assert read(encoding=encoding) == read()


def test_a_code_page_is_assumed_aloud(read):
    with pytest.warns(AccuracyWarning, match="Windows-1252"):
        model = read(("A^2", "Å²"), encoding="cp1252")
    assert model == read()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("shear_modulus", "sheer_modulus", "line 9: unknown key.*Did you mean 'shear_modulus'"),
        ("[adhesion]\n", "", r"line 10.*belongs under \[adhesion\]"),
        ('adhesion = "meV/A^2"\n', "", "never guessed"),
        ("meV/A^2", "meV", "line 5.*is unknown"),
        ("3.206", "3,206", "line 11.*decimal comma"),
        ("9.57", "-9.57", "line 9.*must be positive"),
        ("9.57", '"9.57"', "line 9.*not a real number"),
        ("9.57", "9.57\nlame_mu = 9", "exactly one of these pairs"),
        ("2.46", "2.46 Å", "not valid TOML.*line 7"),
        ("[layer]", "[top]", r"both \[top\] and \[bottom\]"),
        ("name =", "format_version = 99\nname =", "newer"),
        ("name =", "#" * 100_000 + "\nname =", "limit of 0.1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(read, old, new, words):
    with pytest.raises(InputError, match=words):
        read((old, new))


@pytest.mark.parametrize(
    "slip", [("meV/A^2", "eV/A^2"), ('"eV/A^2', '"meV/A^2'), ("2.46", "0.246")]
)
def test_a_slip_of_units_is_warned_of(read, slip):
    with pytest.warns(AccuracyWarning, match="Check the units"):
        read(slip)


@given(heterobilayers(), st.text())
def test_a_saved_model_comes_back_with_any_name(tmp_path_factory, model, name):
    path = tmp_path_factory.mktemp("models") / "m.toml"
    model = attrs.evolve(model, name=name, source=f'"""\n{name} 1,5 1.0D-3 −1\\')
    save_model(model, path)
    assert load_model(path) == model


def test_format_1_opens():
    layers = Layer(12.5, 9.5, 2.46, "graphene"), Layer(11, 7.5, 2.5, "hBN")
    expected = Bilayer(*layers, (5e-4, -2e-5), (-6e-4,), 3.5, 3.3, "sample", "Made for the tests.")
    assert load_model(Path(__file__).parents[1] / "files" / "model-v1.toml") == expected


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'mos2-parallel'"):
        load_model("mos2-paralel")
