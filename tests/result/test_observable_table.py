"""A row of the table of observables is all that summaries and tables need."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.result import summary
from moire_relax.result.observable_table import OBSERVABLES, Observable
from moire_relax.result.tables import local_columns


@pytest.fixture(scope="module")
def result():
    return mr.relax(mr.CarrKaxiras(), mr.MoireGeometry(3.0))


def test_each_formula_agrees_with_the_single_pass(result):
    values = summary.maps_on_grid(result, 5, 0)
    sheared = values["max_shear"] > 1e-6
    for name, row in OBSERVABLES.items():
        if row.tabulated and not row.is_angle:
            own = row.at(result, values["point"])
            assert_allclose(own[sheared], values[name][sheared], atol=1e-9, err_msg=name)


def test_a_new_row_is_recorded_tabulated_and_blurred(result, monkeypatch):
    row = Observable("doubled_shear", "1", lambda pair, points: 2 * pair.max_shear(points))
    monkeypatch.setitem(OBSERVABLES, row.name, row)

    record = result.record()
    assert record["doubled_shear"]["SP"] == pytest.approx(2 * record["max_shear"]["SP"])
    values = summary.maps_on_grid(result, 4, 5.0)
    assert_allclose(values["doubled_shear"], 2 * values["max_shear"], rtol=1e-6)
    assert np.array_equal(list(local_columns(values).values())[-1], values["doubled_shear"])
