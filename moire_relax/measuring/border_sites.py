"""The AA sites near the border of a picture, where phase analysis is pulled aside.

The picture's mean cell t(x) is a Fourier series over the lattice, with a site at x = 0. About a
rough site p, the known pixels are fitted under a Gaussian by

    f(x) = level + gain · t(x - p - shift).

The fit uses only the pixels that exist, so an edge does not bias the shift.
"""

from __future__ import annotations

import math

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats
from .peak_fit import at_scale_of, period_of, periods_across
from .picture import Picture
from .waves import LocalWaves
from .windowed import Windowed

#: A picture with fewer periods along its shorter side has about half of its sites, or more, within
#: a period of the border. A larger one has enough without them.
FEW_PERIODS = 7
#: The waves of the mean cell, which are enough for the sharp spots of a relaxed moiré.
_SHELLS = np.concatenate(lattice.shell_indices(5))
#: The Gaussian's σ in periods, which takes in a site and little of its neighbours.
_SIGMA = 0.35
#: A site lies this many periods inside the border, so that both of its flanks show.
_MARGIN = 0.1
#: A site has between this fraction of the mean cell's contrast and its inverse.
_MIN_GAIN = 0.4
#: In periods: the most that a fit may move a site, and its last step once it has settled.
_MAX_SHIFT = 0.25
_SETTLED = 0.002
_MAX_STEPS = 12
#: Two sites that are nearer than this many periods are the same one.
_SAME_SITE = 0.3


def all_sites(picture: Picture, g: Floats) -> Floats:
    """Return the AA sites as rows in Å, with those near the border if the periods are few.

    A picture with a dislocation has no one mean cell, and so gives none near its border.
    """
    waves = LocalWaves(picture, g)
    inner = waves.sites()
    if periods_across(picture, g) >= FEW_PERIODS or waves.dislocations():
        return inner
    cell = _MeanCell(at_scale_of(picture, g), g, waves.phase)
    period = period_of(g)
    sites = list(inner)
    for rough in waves.sites_near_border():
        if any(math.dist(rough, site) < _SAME_SITE * period for site in sites):
            continue
        site = cell.site_near(rough)
        if site is not None:
            sites.append(site)
    return np.reshape(sites, (-1, 2))


class _MeanCell:
    """A picture's mean cell, about the point where its three waves have the given phase."""

    def __init__(self, picture: Picture, g: Floats, phase: float) -> None:
        self._picture = picture
        self._period = period_of(g)
        known = np.isfinite(picture.values)
        self._places = picture.places()[known] + picture.centre
        k = _SHELLS @ g
        self._k = k[(abs(k) < math.pi / picture.pixel).all(axis=1)]
        windowed = Windowed(picture)
        amplitudes = windowed.amplitudes(self._k)
        from_centre = windowed.site_from_centre(g, phase)
        self._amplitudes = 2 * amplitudes * np.exp(1j * self._k @ from_centre)
        # The bow is fitted without the lattice, which would bend it over so few periods.
        pattern = windowed.waves(self._k, amplitudes)
        rest = Windowed(picture._replace(values=picture.values - pattern), even=True).data
        self._values = (rest + pattern)[known]

    def site_near(self, rough: Floats) -> Floats | None:
        """Return the site in Å that the pixels about a rough one show, or None if there is none."""
        sigmas = np.linalg.norm(self._places - rough, axis=1) / (_SIGMA * self._period)
        near = sigmas < 3
        places = self._places[near]
        root_weights = np.exp(-(sigmas[near] ** 2) / 4)
        heights = self._values[near] * root_weights
        site = rough
        for _ in range(_MAX_STEPS):
            waves = self._amplitudes * np.exp(1j * (places - site) @ self._k.T)
            terms = np.column_stack(
                [np.ones(len(places)), waves.real.sum(axis=1), waves.imag @ self._k]
            )
            coefficients = np.linalg.lstsq(terms * root_weights[:, None], heights)[0]
            gain = coefficients[1]
            step = coefficients[2:] / max(gain, _MIN_GAIN)
            site = site + step
            if math.dist(site, rough) > _MAX_SHIFT * self._period:
                return None
            if math.hypot(*step) < _SETTLED * self._period:
                return site if _MIN_GAIN < gain < 1 / _MIN_GAIN and self._shows(site) else None
        return None

    def _shows(self, site: Floats) -> bool:
        """Return whether a site lies well inside the picture, and on a known pixel."""
        picture = self._picture
        if (abs(site - picture.centre) > picture.size / 2 - _MARGIN * self._period).any():
            return False
        column, row = np.rint((site - picture.start) / picture.pixel).astype(int)
        return bool(np.isfinite(picture.values[row, column]))
