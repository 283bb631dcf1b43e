"""The instruments' own formats: values, scale and the rows' order; and what damage does."""

import gzip
import lzma
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from instruments import OTHER, PIXEL, VALUES, bruker, createc, dm3, gsf, igor, sxm, wsxm
from numpy.testing import assert_allclose

from moire_relax import InputError, UnsupportedProblemError
from moire_relax.measuring import image_file
from moire_relax.measuring.image_file import is_image, read_image

FORMATS = {each.__name__: each() for each in (gsf, sxm, wsxm, createc, bruker, igor, dm3)}
VARIANTS = {
    "sxm, forward": sxm("forward"),
    "sxm, backward": sxm("backward"),
    "wsxm, double": wsxm("double"),
    "createc, 16 bits": createc("[Parameter]"),
    "createc, not packed": createc("[Paramet32]"),
    "bruker, 32 bits that say 16": bruker("0x09400202", 4),
    "bruker, a strip by its aspect": bruker(side=None),
    "bruker, stopped": bruker(lines=21, side=63, aspect="1:1.5"),
    "igor, big-endian": igor(">"),
    "igor, y falls": igor(step=-3e-9),
    "igor, long unit": igor(unit=b"nanometer"),
    "gzip": gzip.compress(igor()),
    "xz": lzma.compress(dm3()),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(data, channel=None):
    Path("scan").write_bytes(data)
    return read_image("scan", channel)


@pytest.mark.parametrize("name", FORMATS | VARIANTS)
def test_a_format_is_known_by_its_content(name):
    image = read((FORMATS | VARIANTS)[name])
    assert_allclose(image.values, VALUES)
    assert_allclose(image.pixel, PIXEL)
    assert is_image("scan") and image.from_top and image.name == "scan"


@pytest.mark.parametrize(
    ("name", "channel"), [("createc", 1), ("bruker", "phase"), ("igor", "Phase")]
)
def test_the_other_channel_is_named_and_can_be_chosen(name, channel):
    assert str(channel).title() in read(FORMATS[name]).notes[0]
    assert_allclose(read(FORMATS[name], channel).values, OTHER)


def test_rows_that_were_not_scanned_are_missing():
    stopped = np.where(np.arange(18)[:, None] < 2, 0, VALUES)
    image = read(createc(values=stopped))
    assert np.isnan(image.values[:2]).all() and "after 16 of 18 rows" in image.notes[-1]


def test_no_scale_is_made_up():
    assert read(dm3(unit=""))[2:4] == (None, ())
    assert read(dm3(unit="eV"))[2:4] == (None, ("its pixel of 2 eV × 3 eV is no known length",))
    with pytest.raises(InputError, match="diffraction pattern"):
        read(dm3(unit="1/nm"))


@pytest.mark.parametrize(
    "data",
    [
        b"\0\0\0\x04" + bytes(11) + b"\x01",
        b"\x89HDF\r\n\x1a\n\0\0" + bytes(range(256)),
        wsxm().replace(b"SxM Image", b"IV curve"),
        wsxm("complex"),
        bruker().replace(b"Ciao image", b"Ciao force image"),
    ],
    ids=["dm4", "hdf5", "curve", "type", "force"],
)
def test_a_sound_file_is_not_called_damaged(data):
    with pytest.raises(InputError, match=r"^scan .* not supported\. Export") as caught:
        read(data)
    assert "damaged" not in str(caught.value)


def test_sizes_are_checked_before_memory_is_taken(monkeypatch):
    monkeypatch.setattr(image_file, "MAX_BYTES", 5_000_000)
    cases = {
        "announces 144,000,000 bytes": gsf()
        .replace(b"= 21", b"= 6000")
        .replace(b"= 18", b"= 6000"),
        "past the limit": createc().replace(b"X=21", b"X=9999999"),
        "do not end": createc(padding=60_000_000),
        "larger than the limit": gzip.compress(bytes(60_000_000), 1),
    }
    tracemalloc.start()
    try:
        for words, data in cases.items():
            with pytest.raises((InputError, UnsupportedProblemError), match=words):
                read(data)
        assert tracemalloc.get_traced_memory()[1] < 50_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", FORMATS)
@settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(choices=st.data())
def test_damaged_bytes_give_the_right_values_or_an_input_error(name, choices):
    """No reader can see a changed pixel, gain or name. None may shift or shuffle the others."""
    whole, last = FORMATS[name], len(FORMATS[name]) - 1
    place = choices.draw(st.integers(0, 700) | st.integers(0, last) | st.integers(last - 700, last))
    byte = bytes([choices.draw(st.integers(0, 255) | st.sampled_from(b"0123456789-"))])
    start, rest = whole[:place], whole[place + 1 :]
    data = choices.draw(st.sampled_from([start + byte + rest, start + rest, start]))
    try:
        image = read(data)
    except InputError as error:
        assert "scan" in str(error)
        return
    assert image.values.shape == VALUES.shape
    gains = image.values / VALUES
    assert (~np.isclose(gains, np.nanmedian(gains), atol=0)).sum() <= 1
