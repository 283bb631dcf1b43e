"""Every kind of image file gives the same pixels and its own scale; and the commands."""

import json
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import tifffile
from gwyfile.objects import GwyContainer, GwyDataField
from numpy.testing import assert_allclose
from PIL import Image
from reference_values import CK
from scenes import Scene
from synthetic import scan

from moire_relax import AccuracyWarning, InputError, measure_image
from moire_relax.measuring.image_file import read_image

SCENE = Scene(1.1, 0.003)
POINTS, PIXEL = scan(SCENE, 5, (60, 72), angle=12)
VALUES = CK.adhesion(POINTS @ SCENE.geometry.matrix.T)  # of rigid layers, which need no solve
VALUES = ((VALUES - VALUES.min()) / np.ptp(VALUES)).round(4)
WIDTH, HEIGHT = PIXEL * (72, 60) / 10  # nm
TOP_FIRST = VALUES[::-1]


@pytest.fixture(autouse=True)
def in_an_empty_folder(cli):
    pass


def lines(values, delimiter):
    return "\n".join(delimiter.join(f"{x:.4f}" for x in row) for row in values)


def nanonis(name, direction):
    header = (
        ":NANONIS_VERSION:\n2\n:SCANIT_TYPE:\nFLOAT MSBFIRST\n:ACQ_TIME:\n1\n:SCAN_PIXELS:\n72 60\n"
        f":SCAN_TIME:\n1 1\n:SCAN_RANGE:\n{WIDTH}E-9 {HEIGHT}E-9\n:SCAN_OFFSET:\n0 0\n"
        f":SCAN_DIR:\n{direction}\n:BIAS:\n1\n:DATA_INFO:\n\tChannel\tName\tUnit\tDirection\n"
        "\t0\tCurrent\tA\tboth\n\t14\tZ\tm\tboth\n\n:SCANIT_END:\n\n\n\x1a\x04"
    )
    z = 1e-10 * (TOP_FIRST if direction == "down" else VALUES)
    data = np.array([0 * z, 0 * z, z, z[:, ::-1]], ">f4")
    Path(name).write_bytes(header.encode() + data.tobytes())


def gwyddion(name):
    field = GwyDataField(TOP_FIRST, 1e-9 * WIDTH, 1e-9 * HEIGHT, si_unit_xy="m")
    GwyContainer({"/0/data": field, "/0/data/title": "Height"}).tofile(name)


STM = (
    f"Data Size:\t72 x 60\nSurface Size:\t{WIDTH} x {HEIGHT}\nX Unit:\tNanoMeter\n"
    "Y Unit:\tNanoMeter\n\n"
)
EXPORT = f"# Channel: Z\n# Width: {WIDTH / 1e3} µm\n# Height: {HEIGHT} nm\n# Value units: m\n"
SIXTEEN, COLOURS = (65535 * TOP_FIRST).astype(np.uint16), matplotlib.colormaps["afmhot"](TOP_FIRST)
SCALED = {
    "stm.txt": lambda name: Path(name).write_text(STM + lines(VALUES, "\t"), newline="\r\n"),
    "export.txt": lambda name: Path(name).write_text(EXPORT + lines(TOP_FIRST, "\t"), "cp1252"),
    "down.sxm": lambda name: nanonis(name, "down"),
    "up.sxm": lambda name: nanonis(name, "up"),
    "field.gwy": gwyddion,
    "imagej.tif": lambda name: tifffile.imwrite(
        name, SIXTEEN, imagej=True, resolution=tuple(10 / PIXEL), metadata={"unit": "nm"}
    ),
}
BARE = {
    "bare.npy": lambda name: np.save(name, VALUES),
    "spaces.dat": lambda name: np.savetxt(name, VALUES),
    "german.csv": lambda name: Path(name).write_text(
        lines(VALUES, ";").replace(".", ","), "utf-16"
    ),
    "pandas.csv": lambda name: pd.DataFrame(VALUES).to_csv(name),
    "ends.csv": lambda name: Path(name).write_text(lines(VALUES, ",").replace("\n", ",\n") + ","),
    "grey.png": lambda name: Image.fromarray(SIXTEEN).save(name, dpi=(300, 300)),
    "colour.png": lambda name: Image.fromarray((255 * COLOURS).astype(np.uint8)).save(name),
    "float.tif": lambda name: tifffile.imwrite(name, TOP_FIRST, resolution=(72, 72)),
    "colour.tif": lambda name: tifffile.imwrite(name, (65535 * COLOURS[..., :3]).astype(np.uint16)),
    "lzw.tif": lambda name: Image.fromarray(SIXTEEN).save(name, compression="tiff_lzw"),
}


@pytest.mark.parametrize("name", SCALED | BARE)
def test_each_kind_of_file(name):
    (SCALED | BARE)[name](name)
    # An export does not count its rows, so its oblong pixels look like a cut.
    with pytest.warns(AccuracyWarning, match="not square") if "export" in name else nullcontext():
        image = read_image(name)
    assert np.corrcoef(image.values.ravel(), VALUES.ravel())[0, 1] > (
        0.99 if "colour" in name else 1 - 1e-8
    )
    if name in SCALED:
        assert_allclose(image.pixel, PIXEL, rtol=1e-6)
    else:
        assert image.pixel is None


@pytest.mark.parametrize(
    "name", ["stm.txt", "down.sxm", "field.gwy", "imagej.tif", "bare.npy", "grey.png"]
)
def test_a_file_that_was_cut_short_is_refused(name):
    (SCALED | BARE)[name](name)
    for share in (0.6, 0.002):
        whole = Path(name).read_bytes()
        Path(name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=name):
            read_image(name)


def test_no_row_is_passed_over_and_empty_cells_are_missing_pixels():
    text = lines(VALUES, ",")
    spacer = text.replace("\n", "\n" + "," * 71 + "\n", 1)
    cases = ((text[7:], "line 1: 71 cells"), ("oops" + text[6:], "'oops'"), (spacer, "line 2 has"))
    for damaged, words in cases:
        Path("a.csv").write_text(damaged)
        with pytest.raises(InputError, match=words):
            read_image("a.csv")
    Path("a.csv").write_text(
        text[6:].replace("\n0.", "\n#N/A,0.", 1).replace(f",{VALUES[1, -1]:.4f}\n", "\n", 1)
    )
    assert np.isnan(read_image("a.csv").values[:2, 0]).all()


def test_channels_and_a_scale_that_differs_from_the_files():
    nanonis("a.sxm", "down")
    assert_allclose(read_image("a.sxm", "z-backward").values, read_image("a.sxm").values)
    assert "the channel is Z, of Current" in measure_image("a.sxm").notes[0]
    with pytest.raises(InputError, match="Choose from: Current"):
        read_image("a.sxm", "Phase")
    with pytest.warns(AccuracyWarning, match="Leave out the scale"):
        assert measure_image("a.sxm", 2 * PIXEL).twist_deg == pytest.approx(0.55, rel=1e-3)


def test_the_offered_command_and_the_lengths_solve_the_measured_sample(cli):
    BARE["grey.png"]("a.png")
    line = f"measure a.png --width {WIDTH}nm --height {10 * HEIGHT}Å --window 0.5"
    record = json.loads(cli(f"{line} --maps m.csv --plot m.png --json").stdout)
    assert record["twist_deg"] == pytest.approx(1.1, abs=0.001)
    assert np.nanmean(pd.read_csv("m.csv")["strain [1]"]) == pytest.approx(0.003, rel=0.02)
    offered = cli(line).stdout.splitlines()[-1].removeprefix("moire-relax ")
    triangle = ",".join(f"{length / 10}nm" for length in record["lengths"])
    for command in (offered, f"solve --lengths {triangle}"):
        solved = json.loads(cli(f"{command} --json").stdout)
        assert_allclose(solved["moire_lengths"], record["lengths"], rtol=1e-4)
    assert "with its unit" in cli("measure a.png --width 100", status=2).stderr
    assert "never guessed" in cli("measure a.png", status=2).stderr


def twist_of_the_bilayer(record):
    return record["geometry"]["twist_deg"]


def twist_of_the_top_layer(record):
    *_, below, top = record["stack"]["sheets"]
    return top["twist_deg"] - below["twist_deg"]


#: For each command, how to find the twist in its JSON.
TWIST_OF = {
    "compare": twist_of_the_bilayer,
    "phonons": twist_of_the_bilayer,
    "bands --mesh 3 --hamiltonian dirac": twist_of_the_bilayer,
    "atoms a.xyz": lambda record: record["asked"]["twist_deg"],
    "sweep s.nc": lambda record: record["axes"]["twist_deg"][0],
    "stack mono-bilayer": twist_of_the_top_layer,
}


@pytest.mark.parametrize("command", TWIST_OF)
def test_every_command_takes_a_triangle(cli, command):
    record = json.loads(cli(f"{command} --lengths 4.48nm,44.8A,4480pm --json").stdout)
    assert TWIST_OF[command](record) == pytest.approx(np.degrees(2.46 / 44.8), rel=1e-9)
    assert (
        "leave out it or --twist"
        in cli(f"{command} --lengths 4nm,4nm,4nm --twist 1", status=2).stderr
    )


def test_a_triangles_other_reading_has_a_flag(cli):
    line = "solve --model graphene-hbn --lengths 11nm,11.5nm,12.3nm --poisson 0.16 --json"
    first = json.loads(cli(line).stdout)
    assert "--compressed" in first["warnings"][0]
    second = json.loads(cli(f"{line} --compressed").stdout)
    assert second["geometry"]["strain"]["eps1"] < 0 < first["geometry"]["strain"]["eps1"]
    assert not second["warnings"]
