"""What pictures and text say beside their pixels: orientation, masks, scales and channels."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from gwyfile.objects import GwyContainer, GwyDataField
from instruments import OTHER, PIXEL, VALUES
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from moire_relax import AccuracyWarning, InputError
from moire_relax.measuring.image_file import is_image, read_image

TOP_FIRST, BYTES = VALUES[::-1].astype(np.float32), (VALUES[::-1] // 2).astype(np.uint8)
EXPORT = "# Channel: {}\n# Width: 42 nm\n# Height: {} nm\n# Value units: m\n"
Y, X = np.mgrid[:18, :21]
XYZ = np.column_stack([2.0 * X.ravel() - 7, 3.0 * Y.ravel() + 100, VALUES.ravel()])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(values, separator="\t", end=""):
    return "".join(separator.join(f"{x:g}" for x in row) + end + "\n" for row in values)


def read(text, channel=None):
    Path("a.dat").write_text(text, "utf-8")
    assert is_image("a.dat")
    return read_image("a.dat", channel)


@pytest.mark.parametrize("turn", range(1, 9))
@pytest.mark.parametrize(
    ("name", "options"), [("a.png", {}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})]
)
def test_a_picture_is_turned_as_its_tag_says(name, options, turn):
    picture = Image.fromarray(BYTES)
    picture.getexif()[274] = turn
    shown = np.asarray(ImageOps.exif_transpose(picture))
    picture.save(name, exif=picture.getexif(), **options)
    image = read_image(name)
    assert_array_equal(image.values, shown[::-1])
    assert len(image.notes) == (turn > 1) and image.from_top


def test_bmp_and_compressed_tiff():
    Image.fromarray(BYTES).save("a", "BMP")
    Image.fromarray(TOP_FIRST).save(
        "b", "TIFF", compression="tiff_adobe_deflate", tiffinfo={317: 3}
    )
    tifffile.imwrite("c", TOP_FIRST, compression="lzma")
    tifffile.imwrite("d", TOP_FIRST.astype(np.int16), compression="zlib", predictor=True)
    assert_array_equal(read_image("a").values, VALUES // 2)
    for name in "bcd":
        assert_array_equal(read_image(name).values, VALUES)
    with tifffile.TiffFile("c", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(34712)
    with pytest.raises(InputError, match=r"JPEG2000.* not supported\. Export"):
        read_image("c")


IMAGEJ = {
    "imagej": True,
    "resolution": (1 / 20, 1 / 3),
    "metadata": {"unit": "\\u00C5", "yunit": "nm"},
}
OME = {"PhysicalSizeX": 0.002, "PhysicalSizeY": 30, "PhysicalSizeYUnit": "Å"}


@pytest.mark.parametrize("options", [IMAGEJ, {"ome": True, "metadata": OME}])
def test_a_tiffs_scale_turns_with_it(options):
    for turn, pixel in ((1, PIXEL), (6, PIXEL[::-1])):
        tifffile.imwrite("a.tif", TOP_FIRST, extratags=[(274, "H", 1, turn)], **options)
        assert_allclose(read_image("a.tif").pixel, pixel)


def test_each_ome_series_has_its_own_scale():
    with tifffile.TiffWriter("a.tif", ome=True) as file:
        file.write(TOP_FIRST, metadata=OME | {"PhysicalSizeX": 1})
        file.write(TOP_FIRST, metadata=OME)
    assert_allclose([read_image("a.tif", i).pixel for i in (0, 1)], [(1e4, 30), PIXEL])


def test_masked_and_transparent_pixels_are_missing():
    hidden = TOP_FIRST < 50
    fields = {"/0/data": GwyDataField(VALUES[::-1]), "/0/mask": GwyDataField(hidden.astype(float))}
    GwyContainer(fields).tofile("a.gwy")
    # An old Pillow writes 16 bits with transparency only from an array of 32.
    wide = np.int32 if Image.__version__.startswith("10.") else np.uint16
    for name, kind in (("a.png", wide), ("b.png", np.uint8)):
        Image.fromarray(np.where(hidden, 0, BYTES).astype(kind)).save(name, transparency=0)
    for name in ("a.gwy", "a.png", "b.png"):
        assert_array_equal(np.isnan(read_image(name).values), hidden[::-1])
    assert "mask leaves out 49 pixels" in read_image("a.gwy").notes[0]


def test_stacked_matrices_are_channels():
    text = EXPORT.format("I", 36) + rows(OTHER[::-1]) + EXPORT.format("Z", 36) + rows(TOP_FIRST)
    assert read(text).notes == ("the channel is Z, of I, Z",)
    assert_array_equal(read(text).values, VALUES)
    assert_array_equal(read(text, "I").values, OTHER)
    assert_array_equal(read(rows(VALUES) + "\n" + rows(OTHER), 1).values, OTHER)
    with pytest.raises(InputError, match="line 44: column 1 holds 'oops'"):
        read(text.removesuffix(rows(TOP_FIRST[-1:])) + "oops" + "\t1" * 20)


def test_a_matrix_that_may_be_cut_short_warns_until_its_size_is_stated():
    text = EXPORT.format("Z", 54) + rows(TOP_FIRST)
    with pytest.warns(AccuracyWarning, match="would make 27 rows.*'# Data Size: 21 x 18'"):
        read(text)
    assert_allclose(read("# Data Size: 21 x 18\n" + text).pixel, PIXEL)


def test_wsxm_text_starts_at_the_bottom_right():
    header = "WSxM file copyright UAM\nWSxM ASCII Matrix file\nX Amplitude: 42 nm\n"
    image = read(header + "Y Amplitude: 360 Å\nZ Amplitude: 6 pm\n" + rows(VALUES[:, ::-1]))
    assert_array_equal(image.values, VALUES)
    assert_allclose(image.pixel, 20)


def test_an_empty_last_column_counts_if_the_header_says_so():
    for columns in (21, 22):
        image = read(f"Data Size: {columns} x 18\n" + rows(VALUES, ",", ","))
        assert image.values.shape == (18, columns)
        assert_array_equal(image.values[:, :21], VALUES)
    assert_allclose(read(EXPORT.format("Z", 36) + rows(VALUES[:, :-1], ",", ",")).pixel, 20)


@pytest.mark.parametrize("separator", ",;\t ")
def test_a_row_that_opens_with_hashes_is_no_comment(separator):
    lines = rows(VALUES, separator).splitlines(keepends=True)
    for row in (0, 5):
        lines[row] = "####" + lines[row][lines[row].index(separator) :]
    image = read("#### Scan 1 ####\n########\n" + "".join(lines))
    assert np.argwhere(np.isnan(image.values)).tolist() == [[0, 0], [5, 0]]
    lines[7] = "# " + lines[7]
    assert "line 8, among the rows, is a comment" in read("".join(lines)).notes[0]


@pytest.mark.parametrize(
    "titles",
    [
        "x (nm)\ty (nm)\tz (pm)\n",
        "WSxM file copyright UAM\nWSxM ASCII XYZ file\nX[nm]\t\tY[nm]\t\tZ[Hz]\n\n",
        "# x_nm y_nm height\n",
        "x\ty\tz\nnm\tnm\tV\n",
    ],
)
def test_columns_in_any_order_of_rows(titles):
    image = read(titles + rows(np.random.default_rng(1).permutation(XYZ)))
    assert_array_equal(image.values, VALUES)
    assert_allclose(image.pixel, PIXEL)


def test_columns_that_are_rounded_swapped_incomplete_or_no_grid():
    table = np.column_stack([XYZ[:, 1], XYZ[:, 0] / 3, XYZ[:, 2], OTHER.ravel()]).round(2)
    image = read("y (nm),x (nm),z,phase\n" + rows(table[:-2], ","), "phase")
    assert_allclose(image.pixel, (20 / 3, 30), rtol=1e-3)
    assert_array_equal(image.values.ravel(), [*OTHER.ravel()[:-2], np.nan, np.nan])
    assert "2 of its 21 × 18 pixels have no row" in image.notes[-1]
    scattered = np.random.default_rng(0).random((400, 3))
    for words, table in {
        "came before": [*XYZ, *XYZ],
        "even grid": scattered,
        "no unit": XYZ,
    }.items():
        with pytest.raises(InputError, match=words):
            read(rows(table))


@pytest.mark.parametrize("kind", ["lammps-data", "extxyz", "xyz", "vasp", "cif", "dump"])
def test_a_structure_is_no_image_under_any_name(kind):
    from ase.build import graphene

    atoms = graphene(vacuum=5).repeat((9, 9, 1))
    if kind == "dump":
        Path("a.txt").write_text("ITEM: TIMESTEP\n0\nITEM: ATOMS x y z\n" + rows(atoms.positions))
    else:
        atoms.write("a.txt", format=kind)
    assert not is_image("a.txt")
