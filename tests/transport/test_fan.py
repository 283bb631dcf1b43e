"""A Landau fan's fluxes, lines and merged warnings, and the principal resistivities."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

import moire_relax as mr
from moire_relax.errors import collecting_warnings
from moire_relax.models.layout import Layout
from moire_relax.transport import fan
from moire_relax.transport.hofstadter import Hofstadter
from moire_relax.transport.overview import principal_resistivities


def spectrum(flux, gaps=(), error=0.0):
    """Return a made-up spectrum in a cell of 10,000 Å². Each gap is (s, t, its width in eV)."""
    flux = Fraction(flux)
    s, t, widths = np.reshape(gaps, (-1, 3)).T
    edges = np.column_stack([0 * widths, widths])
    fillings = s + t * float(flux)
    field = 41.356677 * flux
    subbands = np.zeros((2, 1, 2))
    return Hofstadter(flux, field, error, subbands, edges, fillings, s.astype(int), t.astype(int))


def test_a_fan_has_the_farey_fractions_and_the_cheapest_come_first():
    fluxes = fan.fan_fluxes(8)
    assert len(set(fluxes)) == len(fluxes) == 22  # Euler's totients, summed to 8
    assert set(fluxes) == {Fraction(p, q) for q in range(1, 9) for p in range(1, q + 1)}
    assert fluxes[:10] == fan.fan_fluxes(5)


def test_an_absurd_limit_is_refused_without_listing_its_fluxes():
    model = mr.CarrKaxiras()
    layout = Layout.of_bilayer(mr.Bilayer.from_model(model), model.geometry(1.05))
    with pytest.raises(mr.UnsupportedProblemError, match="largest q"):
        fan.checked_fluxes(mr.DiracHamiltonian, layout, 0.2, 10**12)


def test_the_density_follows_from_the_field_and_the_flux():
    for flux in ("1/3", "-2/5"):
        assert fan.density_of_one_electron(spectrum(flux)) == pytest.approx(1e12, rel=1e-6)


def test_lines_gather_their_gaps_and_a_lone_gap_comes_last():
    spectra = [
        spectrum("1/2", [(0, 4, 0.003), (4, -4, 0.001), (-4, 0, 0.1)]),
        spectrum("1/3", [(4, -4, 0.002), (0, 4, 0.004)]),
    ]
    lines = fan.fan_lines(spectra)
    assert [(line.s, line.t) for line in lines] == [(0, 4), (4, -4), (-4, 0)]
    assert lines[0].fluxes == [Fraction(1, 3), Fraction(1, 2)]
    assert_allclose(lines[0].widths, [0.004, 0.003])


def test_warnings_that_differ_in_their_numbers_come_once_with_the_worst_numbers():
    same = "The cutoff is small."
    solved = [
        ("1", 1e-4, [same, "At the flux 1, the gap at the filling -4 is left out, by 0.2 meV."]),
        ("1/2", 9e-4, ["At the flux 1/2, the gaps at the fillings 0, 2.5 are left out, by 2 meV."]),
        (
            "1/3",
            2e-4,
            [same, "At the flux 1/3, the gap at the filling 1 is left out, by 1e-05 meV."],
        ),
        ("2/3", 3e-4, ["The search fails at the flux 2/3."]),
    ]
    with collecting_warnings() as messages:
        fan.warn_once(
            [fan.SolvedFlux(spectrum(flux, error=error), texts) for flux, error, texts in solved]
        )
    worst = solved[1][2][0]
    assert messages == [f"{worst} The like holds at the fluxes 1/3, 1.", solved[3][2][0], same]


@pytest.mark.parametrize("angle_deg", [-70, 0, 25])
def test_the_principal_resistivities_of_a_turned_tensor(angle_deg):
    cosine = np.cos(np.radians(angle_deg))
    sine = np.sin(np.radians(angle_deg))
    turn = np.array([(cosine, -sine), (sine, cosine)])
    hall = np.array([(0, 900), (-900, 0)])
    tensor = turn @ np.diag([500, 200]) @ turn.T + hall
    assert_allclose(principal_resistivities(tensor), (500, 200, angle_deg), atol=1e-9)
    assert np.isnan(principal_resistivities(300 * np.eye(2) + hall)[2])
