"""A damaged table or model file gives what its text now says, or an InputError: nothing else."""

import re
import tomllib

import numpy as np
import pytest
from hypothesis import example, given, settings, strategies as st
from reference_values import CK

from moire_relax import InputError, fit_model, load_model

pytestmark = pytest.mark.filterwarnings("ignore::moire_relax.AccuracyWarning")

ROWS = [(f"{i / 12:.4f}", f"{e:.2f}") for i, e in enumerate([17.9, 15.8, 10.3, 3.2, 0, 1.5, 3.1])]
#: For each layout: its header, the form of a row, and the pattern that finds a row's two numbers.
LAYOUTS = {
    "csv": ("shift,energy\n", "{},{}\n", r"([^,]*),([^,]*)"),
    "bare": ("", "{} {}\n", r"\s*(\S+)\s+(\S+)\s*"),
    "labelled": (
        "xc;vdw;name;shift;energy\n",
        "pbe;ts;p;{};{}\n",
        r"(?:[^;]*;){3}([^;]*);([^;]*)",
    ),
    "oszicar": ("", "{} 1 F= -1.5 E0= {} d E =-.1E-03\n", r"\s*(\S+)\s.*E0=\s*(\S+)\s.*"),
}
MODEL = """name = "mine"
[units]
length = "angstrom"
modulus = "eV/A^2"
adhesion = "meV/A^2"
[layer]
lattice_constant = 3.18
bulk_modulus = 4.9
shear_modulus = 3.1
[adhesion]
shells = [1.4, -0.24, -0.09]
sine_shells = [0.27, 0.0, -0.03]
height_aa = 6.8
height_ab = 6.2
height_ba = 6.1
"""
JUNK = ["", "nan", "inf", "-", "****", "#N/A", "failed", "0", "-7.5", "1e300", "1e-320", "1.2.3"]


@st.composite
def damaged(draw, text):
    """The text's bytes with one cell, one line or one bit changed."""
    kind = draw(st.sampled_from(["cell", "line", "bit"]))
    if kind == "cell":
        start, end = draw(st.sampled_from([m.span() for m in re.finditer(r"[\w.^/-]+", text)]))
        return (text[:start] + draw(st.sampled_from(JUNK)) + text[end:]).encode()
    if kind == "line":
        lines = text.splitlines(keepends=True)
        index = draw(st.integers(0, len(lines) - 1))
        line, cut = lines[index], draw(st.integers(1, len(lines[index]) - 1))
        changes = ["", 2 * line, line[:-1], line[:cut] + "\n", line[cut:]]
        lines[index] = draw(st.sampled_from([*changes, f"{line[:cut]}\n{line[cut:]}"]))
        return "".join(lines).encode()
    raw = bytearray(text.encode())
    raw[draw(st.integers(0, len(raw) - 1))] ^= 1 << draw(st.integers(0, 7))
    return bytes(raw)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "file.txt"


def as_text(raw):
    raw = raw.rstrip(b"\x1a")  # the mark that ends a DOS file
    return raw.decode("cp1252", errors="replace").replace("\r", "\n").replace("\xa0", " ")


def fit(*scan):
    return fit_model(*scan, layers=CK, coordinates="armchair-fraction", energy_unit="meV/cell")


def check_table(path, raw, pattern):
    path.write_bytes(raw)
    try:
        fitted = fit(path)
    except InputError:
        return
    # Every line with a decimal number in it must be a point, unless it has become a comment.
    lines = as_text(raw).split("\n")
    lines = [line for line in lines if re.search(r"\d\.\d\d", line)]
    lines = [line for line in lines if not re.match(r"\s*(#(?!N/A)|[!%])", line)]
    rows = [re.fullmatch(pattern, line) for line in lines]
    assert all(rows), lines
    points = np.array([[float(cell.strip('" ,;:')) for cell in row.groups()] for row in rows])
    assert len(fitted.fit.shifts) == len(points)
    assert fitted.shells == pytest.approx(fit(*points.T).shells, rel=1e-9)


def table(layout):
    header, form, _ = LAYOUTS[layout]
    return header + "".join(form.format(*row) for row in ROWS)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=100)
@given(data=st.data())
def test_a_damaged_table(path, layout, data):
    check_table(path, data.draw(damaged(table(layout))), LAYOUTS[layout][2])


def check_model(path, raw):
    path.write_bytes(raw)
    try:
        model = load_model(path)
    except InputError:
        return
    said = tomllib.loads(as_text(raw).lower().replace("²", "2"))
    layer, adhesion, units = said["layer"], said["adhesion"], said["units"]
    sizes = {"ev/a2": 1, "mev/a2": 1e-3}
    modulus, energy = (sizes[re.sub(r"[\s^*]", "", units[key])] for key in ("modulus", "adhesion"))
    assert model.lattice_constant == layer["lattice_constant"]
    for key in ("bulk_modulus", "shear_modulus"):
        assert getattr(model, key) == pytest.approx(modulus * layer[key])
    for key in ("shells", "sine_shells"):
        assert getattr(model, key) == pytest.approx([energy * x for x in adhesion.get(key, [])])
    heights = adhesion["height_aa"], adhesion["height_ab"], adhesion.get("height_ba", 6.2)
    assert (model.height_aa, model.height_ab, model.height_ba) == heights


@settings(max_examples=300)
@given(raw=damaged(MODEL))
@example(raw=MODEL.replace("meV", "}eV").encode())
@example(raw=MODEL.replace("3.18", "1e300").encode())
@example(raw=MODEL.replace("3.18", "1e-320").encode())
def test_a_damaged_model_file(path, raw):
    check_model(path, raw)


def test_the_undamaged_files_are_read(path):
    for layout in LAYOUTS:
        path.write_text(table(layout), encoding="utf-8")
        assert fit(path).shells == pytest.approx(fit(*np.array(ROWS, dtype=float).T).shells)
    path.write_text(MODEL, encoding="utf-8")
    assert load_model(path).height_ba == 6.1


def test_a_model_file_in_another_code_page_has_its_encoding_named(path):
    path.write_text(MODEL.replace("mine", "表"), encoding="cp932")  # it ends in a backslash
    with pytest.raises(InputError, match=r"not UTF-8 \(see line 1\).*cp932"):
        load_model(path)
