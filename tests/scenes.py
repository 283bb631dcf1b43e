"""Samples of graphene that are solved when a test first needs them, and then shared."""

import functools
from typing import NamedTuple

from reference_values import CK
from synthetic import sample

from moire_relax import Heterostrain

solved = functools.cache(sample)


class Scene(NamedTuple):
    """A twist and a uniaxial strain. ``synthetic.scan`` takes it in place of its result."""

    twist_deg: float
    strain: float
    phi_deg: float = 20

    @property
    def geometry(self):
        """Return the geometry, which needs no solve."""
        return CK.geometry(self.twist_deg, Heterostrain.uniaxial(self.strain, self.phi_deg))

    @property
    def result(self):
        """Return the relaxed bilayer."""
        return solved(*self)
