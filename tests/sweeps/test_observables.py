"""Further variables of a sweep."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from reference_values import CK

from moire_relax import InputError, QuadraticClosedForm, relax, sweep
from moire_relax.sweeps.fingerprint import fingerprint


def test_named_observables(cli):
    cli(
        "sweep --twist 0.5 --strain 0,1% --also stability,stacking-areas "
        "--plot s.png --plot-variable stable s.nc"
    )
    data = xr.load_dataset("s.nc").squeeze()
    assert (data.stable.values.tolist(), data.softest_cells[1]) == ([1, 0], 2)
    assert data.area_AA[0] == pytest.approx(relax(CK, CK.geometry(0.5)).stacking_areas()["AA"])


def scaled(factor):
    return {"mine": lambda result: factor * result.elastic_energy}


def test_a_function_is_part_of_the_stores_identity(tmp_path):
    first = sweep(CK, [2, 3], observables=scaled(2), store=tmp_path)
    assert first.mine[0].item() == pytest.approx(2 * relax(CK, CK.geometry(2)).elastic_energy)
    files = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    xr.testing.assert_identical(sweep(CK, [2, 3], observables=scaled(2), store=tmp_path), first)
    assert files == {path: path.stat().st_ino for path in tmp_path.iterdir()}
    for other in (scaled(3), {"mine": lambda result: 2 * result.energy}, None):
        with pytest.raises(InputError, match="another observables"):
            sweep(CK, [2, 3], observables=other, store=tmp_path)


def test_a_fingerprint_follows_the_globals_and_outlives_the_process():
    code = "import numpy as np\nX = np.array([{}])\ndef g(r): return X\n"
    code += "f = lambda r: g(r) in {{'a', 'b'}}\n"

    def made(value):
        names = {"__name__": "__main__"}
        exec(code.format(value), names)
        return fingerprint(names["f"])

    tail = "from moire_relax.sweeps.fingerprint import *; print(fingerprint(f))"
    elsewhere = subprocess.check_output([sys.executable, "-c", code.format(1) + tail], text=True)
    assert elsewhere.strip() == made(1) != made(2)


def test_a_new_threshold_is_noticed_although_the_rechecked_points_keep_their_values(tmp_path):
    def above(limit):
        return {"above": lambda result: result.geometry.twist_deg > limit}

    sweep(CK, [3, 4, 5, 6], observables=above(3.5), store=tmp_path)
    with pytest.raises(InputError, match="another observables"):
        sweep(CK, [3, 4, 5, 6], observables=above(4.5), store=tmp_path)


def test_a_function_that_fails_costs_only_its_own_value():
    with pytest.warns(match="three is NaN.*one function for each"):
        data = sweep(CK, 2, observables={"three": lambda result: result.zeta})
    assert (np.isnan(data.three.item()), data.energy.item() < 0) == (True, True)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"observables": "stable"}, "Did you mean 'stability'"),
        ({"observables": len}, "dict of functions"),
        ({"observables": {"energy": len}}, "already has"),
        ({"observables": {"a b": len}}, "one word"),
        ({"observables": "stability", "solver": QuadraticClosedForm()}, "no minimum"),
    ],
)
def test_refusals(more, words):
    with pytest.raises(InputError, match=words):
        sweep(CK, 2, **more)
