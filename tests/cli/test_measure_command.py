"""``measure``: a part of an image, the sites found, many files, and the picture of a refusal."""

import csv
import functools
import json
import re
from pathlib import Path

import numpy as np
import pytest
from comparing import nearly
from scenes import Scene
from synthetic import image, sample, scan

from moire_relax import InputError, measure_image
from moire_relax.measuring.digits import error_text, with_error
from moire_relax.measuring.tables import measure_each, write_measurements

USUAL = Scene(1.1, 0.003)
_, (PIXEL, _) = scan(USUAL, 7, (80, 80))
SCALE, WIDTH = f"--pixel-size {PIXEL}A", f"--width {80 * PIXEL}A"
NOISE = np.random.default_rng(0).normal(size=(80, 80))
SITES = np.mgrid[:5, :5].reshape(2, -1).T @ USUAL.geometry.lattice_vectors
TWIST = pytest.approx(1.1, rel=0.005)


@functools.cache
def usual_image():
    return image(USUAL.result, 7, shape=(80, 80))[0]


def record(cli, line, status=0):
    return json.loads(cli(f"measure {line} --json", status).stdout)


def table(name):
    with open(name, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_width_is_that_of_the_cropped_pixels(cli):
    whole = image(sample(2.0), 16, shape=(100, 130))[0]
    whole[5:85, 30:110] = usual_image()
    np.save("i.npy", whole)
    line = f"i.npy {WIDTH} --crop 30,5,110,85"
    found = record(cli, line)
    assert found["twist_deg"] == TWIST
    size = pytest.approx([PIXEL] * 2)
    assert found["pixels"] == {"box": [30, 5, 110, 85], "of": [130, 100], "size": size}
    assert f"30,5,110,85 of 130 × 100, spanning {8 * PIXEL:.5g}" in cli(f"measure {line}").stdout


@pytest.mark.parametrize("box", ["1,2,3", "0,0,50.5,50", "50,0,20,40", "-1,0,40,40", "a,b,c,d"])
def test_a_crop_is_four_pixels(cli, box):
    assert "LEFT,TOP,RIGHT,BOTTOM" in cli(f"measure i.npy {SCALE} --crop {box}", 2).stderr


def test_a_mask_hides_another_moire_and_is_never_overwritten(cli):
    other = image(sample(2.0), 13, shape=(80, 80))[0]
    hidden = np.indices((80, 80))[1] >= 50
    np.save("i.npy", np.where(hidden, 5 * other, usual_image()))
    np.save("m.npy", hidden)
    line = f"i.npy {SCALE} --mask m.npy"
    assert record(cli, line)["twist_deg"] == pytest.approx(1.1, rel=0.02)
    assert "named twice" in cli(f"measure {line} --maps m.npy", 2).stderr


def test_an_image_is_known_without_its_ending(cli):
    with open("scan.001", "wb") as file:
        np.save(file, usual_image())
    assert "has no scale" in cli("measure scan.001", 2).stderr


def test_the_saved_sites_are_read_back_and_can_be_corrected(cli):
    np.save("i.npy", usual_image())
    cli(f"measure i.npy {SCALE} --save-sites s.csv")
    assert record(cli, "s.csv --sites")["twist_deg"] == TWIST
    lines = Path("s.csv").read_text().splitlines()
    assert lines[0] == "x [angstrom],y [angstrom]" and len(lines) > 25
    Path("s.csv").write_text("\n".join(lines[:9] + lines[10:]))
    assert record(cli, "s.csv --sites --save-sites t.csv")["twist_deg"] == TWIST
    assert table("t.csv") == table("s.csv")


def test_a_list_that_is_too_short_to_measure_is_announced(cli, monkeypatch):
    # The sites near the border are left out, as those of a lattice with a dislocation are.
    monkeypatch.setattr("moire_relax.measuring.border_sites.FEW_PERIODS", 0)
    np.save("i.npy", image(USUAL.result, 2.7, shape=(80, 80))[0])
    found = record(cli, f"i.npy --pixel-size {PIXEL * 2.7 / 7}A --save-sites s.csv")
    assert len(table("s.csv")) < 3 and any("s.csv has only" in x for x in found["warnings"])


def test_a_refused_image_is_drawn(cli):
    np.save("noise.npy", NOISE)
    refusal = cli(f"measure noise.npy {SCALE}", 2).stderr
    flag = re.search(r"Add (--plot \S+)", refusal)[1]
    drawn = cli(f"measure noise.npy {SCALE} {flag}", 2).stderr
    assert drawn.splitlines()[0] == refusal.splitlines()[0] and "drawn in FILE.png" in drawn
    assert Path("FILE.png").read_bytes().startswith(b"\x89PNG")


def test_bad_files_do_not_stop_the_rest(cli):
    np.save("noise.npy", NOISE)
    np.save("=1+1.npy", usual_image())
    np.save("b,é.npy", image(sample(1.5), 7 * 1.5 / 1.1, shape=(80, 80))[0])
    names = ["noise.npy", "=1+1.npy", "absent.png", "b,é.npy"]
    outcome = cli(f"measure {' '.join(names)} {SCALE} --each --output t.csv", 2)
    assert "2 of 4 files" in outcome.stderr
    assert re.search(r"^absent.png .*Error: Cannot read", outcome.stdout, re.M)
    rows = table("t.csv")
    assert [row["file"] for row in rows] == ["noise.npy", "'=1+1.npy", *names[2:]]
    assert [bool(row["reason"]) for row in rows] == [True, False, True, False]
    twists = [float(row["twist_deg [degree]"]) for row in rows]
    assert twists == pytest.approx([np.nan, 1.1, np.nan, 1.5], rel=0.005, nan_ok=True)
    alone, rows = record(cli, f"=1+1.npy {SCALE}"), record(cli, f"=1+1.npy x {SCALE} --each", 2)
    assert rows["files"][0] == nearly(alone) | {"file": "=1+1.npy", "reason": None}


def test_lists_of_sites_that_share_a_name(cli):
    for name, scale in (("s.csv", 1), ("s.txt", 2)):
        np.savetxt(name, scale * SITES)
    rows = record(cli, "s.csv s.txt --sites --unit A --each --maps {name}.csv")["files"]
    assert [row["twist_deg"] for row in rows] == pytest.approx([1.1, 0.55], rel=1e-3)
    twists = [float(table(f"{i}-s.csv")[0]["twist_deg [degree]"]) for i in (1, 2)]
    assert twists == pytest.approx([1.1, 0.55], rel=1e-3)


@pytest.mark.parametrize("flag", ["--plot {name}.png", "--output b.png"])
def test_no_output_replaces_any_input(cli, flag):
    Path("b.png").write_text("data")
    assert "named twice" in cli(f"measure a.npy b.png {SCALE} --each {flag}", 2).stderr
    assert Path("b.png").read_text() == "data"


def test_each_row_has_its_own_warnings(tmp_path):
    for name, header in (("a", "# Width: 50 nm\n# Height: 50 nm"), ("b", "")):
        np.savetxt(tmp_path / name, usual_image(), header=header, comments="")
    counts, measure = [], functools.partial(measure_image, pixel_size=PIXEL)
    files = [tmp_path / name for name in "aba"]
    rows = measure_each(files, measure, progress=lambda *count: counts.append(count))
    assert [len(row["warnings"]) for row in rows] == [1, 0, 1]
    assert counts == [(done, 3) for done in range(4)]
    with pytest.raises(InputError, match="list of files"):
        measure_each("a.png")


def test_any_failure_and_any_name_is_kept_as_text(tmp_path):
    write_measurements(measure_each(["caf\udce9"], lambda _: 1 / 0), tmp_path / "t.csv")
    (row,) = table(tmp_path / "t.csv")
    assert row["file"] == r"caf\udce9" and "ZeroDivisionError" in row["reason"]


def test_no_error_prints_as_zero(cli):
    np.save("i.npy", usual_image())
    np.savetxt("s.csv", SITES)
    for line in (f"i.npy {SCALE}", "s.csv --sites --unit A"):
        text = cli(f"measure {line}").stdout
        errors = re.findall(r"(?:±|scatter|noise|up to|and) +(?:under )?(\d[\d.e-]*)", text)
        assert len(errors) >= 10 and all(map(float, errors))
    assert with_error(1.1, 0.0, "°") == "1.10000° ± 0.00001°"
    assert [error_text(x, "°") for x in (0, 4.26e-4)] == ["under 0.00001°", "0.00043°"]
