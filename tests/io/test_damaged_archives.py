"""A damaged result, chunk or manifest gives the same numbers or an InputError, never others."""

import contextlib
import io
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from comparing import assert_same_sweep
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal
from reference_values import CK

from moire_relax import InputError, RelaxationResult, relax, sweep
from moire_relax.io.archives import DAMAGE, read_arrays

TWISTS = np.linspace(3, 4, 30)  # so many that an array is longer than zipfile reads ahead
CHUNK = "chunk-0000000.npz"


def flipped(content, byte, bit):
    return content[:byte] + bytes([content[byte] ^ 1 << bit]) + content[byte + 1 :]


@st.composite
def damaged(draw, content):
    """A flipped bit, a lost end or a lost or zeroed run; often in a header or the directory."""
    marks = (b"\x93NUMPY", b"PK\x01\x02", b"PK\x03\x04", b"PK\x05\x06", b'": ')
    starts = [i for i in range(len(content)) if content.startswith(marks, i)]
    near = st.builds(int.__add__, st.sampled_from(starts), st.integers(0, 70))
    at = min(draw(near | st.integers(0, len(content))), len(content) - 1)
    how = draw(st.sampled_from(["flip", "flip", "flip", "end", "cut", "zero"]))
    if how == "flip":
        return flipped(content, at, draw(st.integers(0, 7)))
    run = len(content) if how == "end" else draw(st.integers(1, 64))
    return content[:at] + bytes(run if how == "zero" else 0) + content[at + run :]


def header_length(content, name):
    return content.index(b"\x93NUMPY", content.index(name.encode())) + 8


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    result = relax(CK, CK.geometry(0.5))
    path = tmp_path_factory.mktemp("result") / "result.npz"
    result.save(path)
    return result, path.read_bytes(), path


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    return sweep(CK, TWISTS, store=folder, chunk_size=len(TWISTS)), folder


def resumed(store, name, content):
    """The sweep on a copy of the store with one file replaced, and the points that it reused."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(store, folder, dirs_exist_ok=True)
        Path(folder, name).write_bytes(content)
        done = []
        return sweep(CK, TWISTS, store=folder, progress=lambda n, _: done.append(n)), done[0]


@pytest.mark.parametrize("bit", range(8))
def test_a_flipped_bit_in_an_arrays_header_length_is_refused(saved, bit):
    _, content, path = saved
    path.write_bytes(flipped(content, header_length(content, "sine.npy"), bit))
    with pytest.raises(InputError, match=r"damaged \(sine.npy fails its checksum"):
        RelaxationResult.load(path)


def test_an_array_that_was_damaged_before_it_was_packed_is_refused(saved):
    _, content, path = saved
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, flipped(old.read(name), 8, 4) if name == "sine.npy" else old.read(name)
            )
    with pytest.raises(InputError, match="damaged"):
        RelaxationResult.load(path)


def test_no_bit_of_the_directory_hides_an_array():
    file = io.BytesIO()
    np.savez(file, a=1, b=2)
    content = file.getvalue()
    for byte in range(content.index(b"PK\x01\x02"), len(content)):
        for bit in range(8):
            with contextlib.suppress(*DAMAGE):
                assert read_arrays(io.BytesIO(flipped(content, byte, bit))) == {"a": 1, "b": 2}


@settings(max_examples=100)
@given(data=st.data())
def test_a_damaged_result_is_the_same_or_refused(saved, data):
    result, content, path = saved
    path.write_bytes(data.draw(damaged(content)))
    with contextlib.suppress(InputError):
        loaded = RelaxationResult.load(path)
        assert (loaded.model, loaded.geometry) == (result.model, result.geometry)
        assert loaded.energy == pytest.approx(result.energy, rel=1e-12, abs=0)
        assert_array_equal(loaded.modes.sine, result.modes.sine)


@given(data=st.data())
def test_a_damaged_chunk_gives_the_same_sweep(stored, data):
    whole, store = stored
    content = data.draw(damaged((store / CHUNK).read_bytes()))
    assert_same_sweep(resumed(store, CHUNK, content)[0], whole)


@pytest.mark.parametrize("fault", ["none", "header length", "lost array", "short array"])
def test_only_a_whole_chunk_is_reused(stored, fault):
    whole, store = stored
    content, file = (store / CHUNK).read_bytes(), io.BytesIO()
    arrays = read_arrays(io.BytesIO(content))
    if fault == "lost array":
        del arrays["zeta"]
    elif fault == "short array":
        arrays["energy"] = arrays["energy"][:1]
    np.savez(file, **arrays)
    content = file.getvalue()
    if fault == "header length":
        content = flipped(content, header_length(content, "sine_amplitude.npy"), 4)
    again, reused = resumed(store, CHUNK, content)
    assert reused == (len(TWISTS) if fault == "none" else 0)
    if reused:
        xr.testing.assert_identical(again, whole)
    else:
        assert_same_sweep(again, whole)


@settings(max_examples=100)
@given(data=st.data())
def test_a_damaged_manifest_gives_the_same_sweep_or_is_refused(stored, data):
    whole, store = stored
    content = data.draw(damaged((store / "sweep.json").read_bytes()))
    with contextlib.suppress(InputError):
        xr.testing.assert_identical(resumed(store, "sweep.json", content)[0], whole)
