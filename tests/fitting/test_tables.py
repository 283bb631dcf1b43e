"""A scan as people save it gives the clean file's fit, or a message that names the line."""

import re

import numpy as np
import pytest
from reference_values import CK

from moire_relax import InputError, fit_model

SHIFTS = np.random.default_rng(0).uniform(-2, 2, (8, 2)).round(4)
ROWS = "".join(f"{x},{y},{e:.12e}\n" for (x, y), e in zip(SHIFTS, CK.adhesion(SHIFTS), strict=True))
CLEAN = "x,y,energy\n" + ROWS


@pytest.fixture
def fit(tmp_path):
    def run(text, encoding="utf-8", **more):
        (tmp_path / "scan").write_bytes(text.encode(encoding))
        units = {"energy_unit": "eV/A^2", "length_unit": "angstrom"}
        return fit_model(tmp_path / "scan", layers=CK, **units | more)

    return run


VARIANTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "quoted decimal commas": re.sub(r"(-?\d)\.([\de+-]+)", r'"\1,\2"', CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "a title": "Scan of run 3, PBE, 400 eV\n\n" + CLEAN,
    "comments": "# 1.0, 2.0, 3.0\n! by hand\n" + CLEAN + "# the end\n",
    "a commented header": "# x, y, energy\n# \n" + ROWS,
    "no header": ROWS,
    "letter case": CLEAN.upper(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "fortran exponents": CLEAN.replace("e-", "D-"),
    "a unicode minus": CLEAN.replace("-", "−"),
    "units in the header": "x (Å),y [Å],Energy (eV/Å²)\n" + ROWS,
    "a row of units": "x,y,E\nÅ,Å,eV/Å²\n" + ROWS,
    "a quoted, commented header": '"# x","y","energy"\n' + ROWS,
    "a column of notes": "x,y,energy,note\n" + ROWS.replace("\n", ",\n").replace(",\n", ",ok\n", 1),
    "padding": "My scan,,,,\n" + CLEAN.replace("\n", ",,\n"),
    "a title and no header": "Stacking energy of graphene\n" + ROWS.replace(",", " "),
    "a difference of energies": "x,y,ΔE\n" + ROWS,
    "full-width brackets": "x,y,E \uff08eV/Å²\uff09\n" + ROWS,
    "errors of zero": "x,y,energy,error\n" + ROWS.replace("\n", ",0.0\n"),
    "more labels than numbers": "x,y,energy,a,b,c,e1\n" + ROWS.replace("\n", ",p,q,r,s\n"),
    "a rule under the header": "x,y,energy\n-----------\n" + ROWS,
    "oszicar": re.sub(
        r"(.*),(.*),(.*)", r"\1 \2  7 F= -.1E+02 E0= \3  d E =-.1E-03  mag= 0.0", ROWS
    ),
    "an index column": "".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.split())),
}


@pytest.mark.parametrize("text", VARIANTS.values(), ids=list(VARIANTS))
def test_layouts(fit, text):
    model = fit(text)
    assert model.shells == pytest.approx(CK.shells, rel=1e-8)
    assert len(model.fit.shifts) == 8


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(fit, encoding):
    model = fit(VARIANTS["units in the header"], encoding)
    assert model.shells == pytest.approx(CK.shells, rel=1e-8)


def test_an_assumed_encoding_is_named(fit):
    assert fit("積層エネルギー\n" + CLEAN, "cp932").shells == pytest.approx(CK.shells, rel=1e-8)
    with pytest.raises(InputError, match=r"not UTF-8 \(see line 2\).*cp932"):
        fit(VARIANTS["a unicode minus"], "cp932")


def test_columns_can_be_named(fit):
    text = "".join(",".join(row.split(",")[::-1]) + "\n" for row in ("p,q,r\n" + ROWS).split())
    model = fit(text, columns={"shift": ["p", 2], "energy": "R"})
    assert model.shells == pytest.approx(CK.shells, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN + "0.1,0.2\n", "line 10: 2 cells"),
        (CLEAN + "0.1,0.2,nan\n", "line 10: column 3 holds 'nan'"),
        (CLEAN + "0.1,,0.3\n", "line 10: column 2 is empty"),
        (CLEAN + "0.1,0.2,*****\n", "line 10: column 3"),
        (CLEAN + "#DIV/0!,0.2,0.3\n", "line 10: column 1 holds '#DIV/0!'"),
        ("x,y,z,energy\n" + ROWS.replace("\n", ",\n"), "line 2: column 4 is empty"),
        ("x y z energy\n" + ROWS.replace(",", " "), "line 1: this header has 4 titles"),
        (CLEAN + CLEAN, "line 10: column 1 holds 'x'"),
        ("x,y,energy\n0.1,0.2x,oops\n" + ROWS, "line 2"),
        (CLEAN.replace(".", ","), "line 1.*decimal commas"),
        (CLEAN.replace(",", ";") + "1;2;1,234\n", "line 10: 1,234 has a comma"),
        ("x,y,E (meV)\n" + ROWS, "line 1.*is in meV"),
        ("a,b,c\n" + ROWS, "line 1.*cannot tell"),
        (ROWS.replace("\n", ",3.4\n"), r"line 1: 4 column\(s\) of data, and no header"),
        ("x,y,energy\n0.1,,\n" + ROWS, "line 2"),
        ("x,y,energy\n0.1\n" + ROWS, "line 2"),
        ("x,y,energy\nnan,nan,nan\n" + ROWS, "line 2"),
        ("x,y,energy,note\n0.1,failed,to,converge\n" + ROWS.replace("\n", ",ok\n"), "line 2"),
        ("0.1\n" + ROWS.replace(",", " "), "line 1"),
        ("0.1 did not converge\n" + ROWS.replace(",", " "), "line 1"),
        ("x,y,energy\n#N/A,#N/A,#N/A\n" + ROWS, "line 2"),
        (CLEAN + "Total,,0.3\n", "line 10: 'Total' marks a row of totals"),
        (VARIANTS["an index column"] + "Sum,1,2,0.3\n", "line 10: 'Sum' marks a row of totals"),
        ("0.1 0.2\n" + VARIANTS["oszicar"], "line 1: this is not a whole F="),
        ("1.0\n2.0\n3.0\n", "give their shifts with --shifts"),
        ("x,y,energy\n", "no rows of numbers"),
        ("\0\1\2" + CLEAN, "not a text file"),
        (CLEAN + " " * 5_000_000, "limit of 5 MB"),
    ],
    ids=lambda text: text[-25:].strip(),
)
def test_what_cannot_be_read_is_named(fit, text, words):
    with pytest.raises(InputError, match=words):
        fit(text)
