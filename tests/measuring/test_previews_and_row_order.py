"""A file gives its data and not a preview, the right way up, also if its scan was stopped."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from gwyfile.objects import GwyContainer, GwyDataField
from instruments import COLUMNS, OTHER, PIXEL, ROWS, VALUES, bruker, createc, gsf, igor, sxm, wsxm
from numpy.testing import assert_allclose, assert_array_equal

from moire_relax import AccuracyWarning, Heterostrain, InputError, MoireGeometry, measure_image
from moire_relax.measuring.formats.base import ROW_ORDER
from moire_relax.measuring.image_file import is_image, read_image

THUMBNAIL = np.random.default_rng(1).integers(0, 255, (16, 16), "u1")
LARGE = np.random.default_rng(2).integers(0, 255, (96, 96), "u1")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(data, channel=None):
    Path("scan").write_bytes(data.encode() if isinstance(data, str) else data)
    assert is_image("scan")
    return read_image("scan", channel)


def as_text(values):
    return "".join("\t".join(f"{x:g}" for x in row) + "\n" for row in values)


def write_park(version=2, pixel_type=2, kind="<f4"):
    header = bytearray(580)
    struct.pack_into("<64s", header, 4, "Z Height".encode("utf-16-le"))
    struct.pack_into("<2Id", header, 100, COLUMNS, ROWS, 30)
    struct.pack_into("<I4x2d", header, 132, 1, 0.042, 0.054)
    struct.pack_into("<d", header, 220, -0.5)
    struct.pack_into("<I", header, 348, pixel_type)
    data = (-2 * VALUES).astype(kind).tobytes()
    tags = [(50432, 4, 1, 0x0E031301), (50433, 4, 1, 0x01000000 + version)]
    tags += [(50434, 1, len(data), data), (50435, 7, len(header), bytes(header))]
    tifffile.imwrite("scan", THUMBNAIL, extratags=tags, metadata=None)


@pytest.mark.parametrize("layout", [(1, 9, "<i2"), (2, 0, "<i2"), (2, 1, "<i4"), (2, 2, "<f4")])
def test_parks_data_are_in_a_tag(layout):
    write_park(*layout)
    image = read_image("scan", "z height")
    assert_allclose(image.values, VALUES)
    assert_allclose(image.pixel, PIXEL)
    assert image.is_scanning_probe and image.scan == (30, "up")


def write_jpk(top_first=0, planned_rows=ROWS, channels=(("Phase", OTHER), ("Height", VALUES))):
    grid = [(0x8042, 12, 1, 42e-9), (0x8043, 12, 1, 3e-9 * planned_rows), (0x8045, 8, 1, top_first)]
    grid += [(0x8044, 12, 1, np.pi / 2), (0x8046, 9, 1, COLUMNS), (0x8047, 9, 1, planned_rows)]
    slots = [(0x8080, 9, 1, 2), (0x8081, 2, 0, "nominal"), (0x8090, 2, 0, "raw")]
    slots += [(0x80A3, 2, 0, "NullScaling"), (0x80C0, 2, 0, "nominal")]
    slots += [(0x80D3, 2, 0, "LinearScaling"), (0x80D4, 12, 1, -0.5), (0x80D5, 12, 1, 7.0)]
    with tifffile.TiffWriter("scan", byteorder=">") as file:
        file.write(THUMBNAIL, extratags=grid, metadata=None)
        for name, values in channels:
            counts = (14 - 2 * values).astype("i4")
            stored = counts[::-1] if top_first else counts
            file.write(stored, extratags=[(0x8052, 2, 0, name), *slots], metadata=None)


@pytest.mark.parametrize("options", [{}, {"top_first": 1}, {"planned_rows": 30}])
def test_jpks_channels_follow_its_thumbnail(options):
    write_jpk(**options)
    image = read_image("scan")
    assert_allclose(image.values, VALUES)
    assert_allclose(image.pixel, PIXEL)
    assert image.is_scanning_probe and image.scan == (90, None)
    assert_allclose(read_image("scan", "phase").values, OTHER)


@pytest.mark.parametrize("write", [write_park, write_jpk])
def test_a_cut_file_never_falls_back_on_its_thumbnail(write):
    write()
    whole = Path("scan").read_bytes()
    for length in range(8, len(whole), 97):
        Path("scan").write_bytes(whole[:length])
        try:
            image = read_image("scan")
        except InputError:
            continue
        assert image.values.shape == VALUES.shape


@pytest.mark.parametrize("is_marked", [True, False])
@pytest.mark.parametrize("data", [LARGE, VALUES.astype("f4")], ids=["larger", "deeper"])
def test_a_preview_on_the_first_page_is_passed_over(data, is_marked):
    with tifffile.TiffWriter("scan") as file:
        file.write(LARGE[::2, ::2], subfiletype=int(is_marked))
        file.write(data[::-1])
    image = read_image("scan")
    assert_array_equal(image.values, data)
    assert ("reduced" if is_marked else "preview") in image.notes[-1]
    if is_marked:
        with pytest.raises(InputError, match="channel"):
            read_image("scan", 0)
    else:
        with pytest.warns(AccuracyWarning, match="may be a preview of page 1"):
            read_image("scan", 0)


def test_a_preview_whose_data_cannot_be_read_is_refused():
    hidden = LARGE.tobytes()
    tifffile.imwrite("marked", THUMBNAIL, subfiletype=1)
    tifffile.imwrite("vendor", THUMBNAIL, extratags=[(60001, 7, len(hidden), hidden)])
    with tifffile.TiffWriter("nested") as file:
        file.write(THUMBNAIL, subifds=1)
        file.write(LARGE)
    for name in ("marked", "vendor", "nested"):
        with pytest.raises(InputError, match=r"preview.* Export"):
            read_image(name)


def test_data_behind_the_pages_are_suspected_and_a_colour_profile_is_not():
    tifffile.imwrite("scan", THUMBNAIL, extratags=[(34675, 7, 20_000, bytes(20_000))])
    assert not read_image("scan").notes
    with pytest.warns(AccuracyWarning, match="outside its pages"):
        read(Path("scan").read_bytes() + LARGE.astype("f4").tobytes())


HEADERS = {
    "German": "# Kanal: {}\n# Breite: 42,0 nm\n# Höhe: 36,0 nm\n# Value units: m\n",
    "French": "# Canal : {}\n# Largeur : 42 nm\n# Hauteur : 36 nm\n# Unités : m\n",
    "Russian": "# Канал: {}\n# Ширина: 0.042 µm\n# Высота: 0.036 µm\n# Единицы: \n",
    "Japanese": "# チャネル： {}\n# 幅： 42 nm\n# 高さ： 36 nm\n# 値の単位： V\n",
}


@pytest.mark.parametrize("language", HEADERS)
def test_gwyddions_header_in_any_language(language):
    header = HEADERS[language]
    text = header.format("I") + as_text(OTHER[::-1]) + header.format("Z") + as_text(VALUES[::-1])
    image = read(text)
    assert_array_equal(image.values, VALUES)
    assert_allclose(image.pixel, 20)
    assert image.is_scanning_probe and ROW_ORDER not in image.notes
    assert_array_equal(read(text, "I").values, OTHER)


def test_gwyddions_columns_in_another_language():
    y, x = np.mgrid[:ROWS, :COLUMNS]
    table = np.column_stack([2e-9 * x.ravel(), 3e-9 * y.ravel(), VALUES[::-1].ravel()])
    image = read("# Canal : Z\n# Unités latérales : m\n# Unités : m\n" + as_text(table))
    assert_array_equal(image.values, VALUES)
    assert_allclose(image.pixel, PIXEL)


@pytest.mark.parametrize(
    "header",
    [
        "",
        "# Sample: B\n# Tip radius: 5 nm\n# Lift: 20 nm\n# Mode: PFM\n",
        "# Sample: B\n# Bias: 5 mV\n# Modulation: 2 mV\n# Unit: m\n",
    ],
)
def test_other_text_gets_a_note_on_its_row_order_and_no_scale(header):
    image = read(header + as_text(VALUES))
    assert_array_equal(image.values, VALUES)
    assert image.notes == (ROW_ORDER,)
    assert image.pixel is None and not image.is_scanning_probe


def test_a_mirror_turns_phi_as_the_docs_say():
    strain = Heterostrain.uniaxial(0.003, 25)
    vectors = MoireGeometry(1.1, strain).lattice_vectors
    points = 10.0 * np.mgrid[:96, :96].T
    values = np.cos(2 * np.pi * points @ np.linalg.inv(vectors) @ [[1, 0, -1], [0, 1, -1]]).sum(-1)
    np.save("mirrored.npy", values[::-1])
    mirrored = measure_image("mirrored.npy", 10)
    delta = np.degrees(np.arctan((strain.eps1 + strain.eps2) / 2 / np.radians(1.1)))
    miss = mirrored.geometry.strain.phi_deg - (30 - 25 - delta)
    assert delta == pytest.approx(3.8, abs=0.05)
    assert (miss + 30) % 60 - 30 == pytest.approx(0, abs=0.1)
    assert mirrored.twist_deg == pytest.approx(1.1, abs=1e-3)
    assert ROW_ORDER in mirrored.notes


@pytest.mark.parametrize("height", ["Height", "Z (Forward)", "Topography", "ZSensorRetrace"])
def test_the_height_is_the_default_channel(height):
    content = GwyContainer()
    for index, name in enumerate(["Phase", "Height Error", "Zeta", height]):
        content[f"/{index}/data"] = GwyDataField(VALUES[::-1] if name == height else OTHER)
        content[f"/{index}/data/title"] = name
    content.tofile("scan")
    assert_array_equal(read_image("scan").values, VALUES)


def test_an_igor_label_ends_at_its_first_zero():
    data = igor().replace(b"Phase" + bytes(5), b"Phase\0race")
    assert_array_equal(read(data, "Phase").values, OTHER)


def test_a_stopped_bruker_scan_has_square_pixels_whatever_its_ratio():
    image = read(bruker(lines=21, side=None, aspect="0.516184"))
    assert_allclose(image.values, VALUES)
    assert_allclose(image.pixel, 20)
    assert "stopped after 18 of 21 rows" in image.notes[-1]


def test_brukers_empty_plots_are_no_images():
    plot = b"\\*EC AFM plot V vs. T list\r\n\\Data offset: 0\r\n\\Data length: 0\r\n"
    whole = bruker()
    header = whole[:1024].replace(b"\\*File list end", plot + b"\\*File list end")[:1024]
    assert_allclose(read(header + whole[1024:]).values, VALUES)


#: For each format: a whole file, the type of its pixels, and its first channel as it is stored.
STORED = {
    "sxm": (sxm("forward"), ">f4", VALUES[::-1]),
    "gsf": (gsf(), "<f4", VALUES[::-1]),
    "wsxm": (wsxm("double"), "<f8", VALUES[:, ::-1]),
    "createc": (createc("[Paramet32]"), "<f4", VALUES[::-1]),
    "bruker": (bruker(), "<i2", VALUES),
    "igor": (igor(), "<f4", VALUES),
}


@pytest.mark.parametrize("fill", [0, -32768])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("name", STORED)
def test_what_a_stopped_scan_never_reached_is_missing(name, step, fill):
    whole, kind, stored = STORED[name]
    stopped = stored.copy()
    stopped.ravel()[::step][-2 * COLUMNS - 5 :] = fill
    image = read(whole.replace(stored.astype(kind).tobytes(), stopped.astype(kind).tobytes()))
    known = np.isfinite(image.values)
    assert (~known).sum() == 2 * COLUMNS + 5
    assert_allclose(image.values[known], VALUES[known])
    assert "stopped after 16 of 18 rows" in image.notes[-1]


def test_a_mask_is_no_stopped_scan():
    mask = np.ones(VALUES.shape)
    mask[4:9, 4:9] = 0
    GwyContainer({"/0/data": GwyDataField(mask)}).tofile("scan")
    assert_array_equal(read_image("scan").values, mask[::-1])


def test_the_headers_angle_and_direction_are_kept():
    turned = sxm().replace(b":SCAN_DIR:", b":SCAN_ANGLE:\n 3.000E+1\n:SCAN_DIR:")
    assert read(turned).scan == (30, "down")
    assert read(gsf()).scan is None
