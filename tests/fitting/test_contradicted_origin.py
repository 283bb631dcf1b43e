"""An origin that the energies contradict is not overruled in silence."""

import numpy as np
import pytest

import moire_relax as mr
from moire_relax.geometry import lattice

MODEL = mr.load_model("hbn-antiparallel")


def test_a_wrong_origin_gets_a_warning_and_the_right_one_none():
    shifts = np.mgrid[:6, :6].reshape(2, -1).T / 6
    energies = MODEL.adhesion(shifts @ lattice.lattice_vectors(MODEL.lattice_constant))
    settings = {"layers": MODEL, "energy_unit": "eV/A^2", "coordinates": "fractional"}
    # This preset's zero of shift is AA′, which is the stacking AB.
    right = mr.fit_model(shifts, energies, sine_shells=(1, 3), origin="AB", **settings)
    assert "AA′" in right.fit.stackings["AB"]["atoms"]
    with pytest.warns(mr.AccuracyWarning, match="given as BA, but the energies do not bear"):
        mr.fit_model(shifts, energies, sine_shells=(1, 3), origin="BA", **settings)
