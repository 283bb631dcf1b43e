import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference_values import CK
from strategies import POINTS

from moire_relax import (
    Bilayer,
    InputError,
    MoireGeometry,
    NeumannSeries,
    RelaxationModel,
    RelaxationResult,
    Solver,
    ThreeShellClosedForm,
    UnsupportedProblemError,
    load_model,
    relax,
)

FILES = Path(__file__).parents[1] / "files"


class Mine(RelaxationModel):
    bulk_modulus, shear_modulus, shells, sine_shells = 13, 9, (8e-4,), (1e-4,)


class Rigid(Solver):
    def solve(self, model, geometry):
        return RelaxationResult.from_amplitudes(model, geometry, self, [(1, 0)], [(0, 0)])


def round_trip(result, folder):
    result.save(folder / "result")
    return RelaxationResult.load(folder / "result")


def test_a_result_comes_back_whole(strained, tmp_path):
    hbn = load_model("graphene-hbn")
    series = NeumannSeries(3, ThreeShellClosedForm()).solve(CK, strained.geometry)
    for result in (strained, strained.smoothed(5), series, relax(hbn, hbn.geometry(1))):
        loaded = round_trip(result, tmp_path)
        for name in ("model", "geometry", "solver", "smoothing", "error_estimate"):
            assert getattr(loaded, name) == getattr(result, name)
        assert_allclose(loaded.energy, result.energy, rtol=1e-13)  # It is summed anew.
        for ours, theirs in zip(loaded.modes, result.modes, strict=True):
            assert_array_equal(ours, theirs)


def test_a_file_opens_without_the_users_classes(tmp_path):
    result = relax(Mine(), MoireGeometry(1))
    loaded = round_trip(result, tmp_path)
    assert (type(loaded.model), loaded.model.name) == (Bilayer, "Mine")
    assert_allclose(relax(loaded.model, loaded.geometry).energy, result.energy, rtol=1e-13)
    rigid = round_trip(Rigid().solve(CK, MoireGeometry(3)), tmp_path)
    assert (rigid.energy, rigid.error_estimate) == (0, pytest.approx(1))
    with pytest.raises(UnsupportedProblemError, match="Rigid"):
        rigid.solver.solve(CK, rigid.geometry)


def test_format_1_opens():
    result = RelaxationResult.load(FILES / "result-v1.npz")
    assert (result.model.top.name, result.geometry.strain.phi_deg) == ("graphene", 15)
    fresh = result.solver.solve(result.model, result.geometry)
    assert_allclose(result.displacement(POINTS), fresh.displacement(POINTS), atol=1e-6)
    assert_allclose(result.energy, fresh.energy, rtol=1e-8)


def test_format_2_opens():
    result = RelaxationResult.load(FILES / "result-v2.npz")
    assert result.model == load_model(FILES / "model-v2.toml")
    assert result.corrugation(result.point("BA")) == pytest.approx(3.1)


def rewritten(path, **changes):
    with np.load(FILES / "result-v1.npz") as arrays:
        np.savez(path, **{**arrays, **changes})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: None, "Cannot read"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_bytes((FILES / "result-v1.npz").read_bytes()[:900]), "truncated"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not a moire_relax result"),
        (lambda path: np.savez(path, x=[1]), "not a moire_relax result"),
        (lambda path: rewritten(path, format_version=99), "newer.*Upgrade"),
        (lambda path: rewritten(path, header="{}"), "damaged"),
        (lambda path: rewritten(path, sine=np.array([{}])), "damaged"),
    ],
)
def test_bad_files(make, words, tmp_path):
    make(tmp_path / "bad.npz")
    with pytest.raises(InputError, match=words):
        RelaxationResult.load(tmp_path / "bad.npz")


def test_a_failed_save_leaves_the_old_file_whole(strained, tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    (tmp_path / "old.npz").write_bytes(b"precious")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(InputError, match="No space left"):
        strained.save(tmp_path / "old.npz")
    assert os.listdir(tmp_path) == ["old.npz"]
    assert (tmp_path / "old.npz").read_bytes() == b"precious"
