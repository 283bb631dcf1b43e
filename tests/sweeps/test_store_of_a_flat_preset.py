"""A store from before its preset had spacings."""

import attrs
import pytest

from moire_relax import AccuracyWarning, InputError, load_model, sweep


@pytest.mark.parametrize("name", ["mos2-parallel", "mos2-antiparallel"])
def test_it_resumes_as_it_was_started(tmp_path, name):
    preset = load_model(name)
    flat = attrs.evolve(preset, height_aa=None, height_ab=None, height_ba=None)
    first = sweep(flat, [3, 4], store=tmp_path)
    before = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    with pytest.warns(AccuracyWarning, match="had no spacings"):
        assert sweep(preset, [3, 4], store=tmp_path).equals(first)
    with pytest.raises(InputError, match="another model"):
        sweep(attrs.evolve(preset, height_aa=7), [3, 4], store=tmp_path)
    assert before == {path: path.stat().st_ino for path in tmp_path.iterdir()}
    assert "corrugation" in sweep(preset, [3, 4], store=tmp_path, overwrite=True)
