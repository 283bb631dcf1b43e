"""Random models and problems."""

import math

import by_hand
import numpy as np
from hypothesis import strategies as st

from moire_relax import Bilayer, Heterostrain, Layer, RelaxationModel

POINTS = np.random.default_rng(1).uniform(-200, 200, (7, 2))


def rounded(low, high):
    """Floats without the denormal ones, which no physicist types."""
    return st.floats(low, high).map(lambda x: round(x, 9))


def twists(low=0.6, high=4.0):
    return st.builds(lambda size, sign: size * sign, rounded(low, high), st.sampled_from([1, -1]))


def strains(limit=0.005):
    return st.builds(
        Heterostrain, rounded(-limit, limit), rounded(-limit, limit), rounded(-180, 180)
    )


@st.composite
def user_models(draw, most_shells=5):
    first = draw(rounded(3e-4, 1.2e-3))
    ratios = draw(st.lists(rounded(-0.1, 0.05), max_size=most_shells - 1))

    class Mine(RelaxationModel):
        bulk_modulus = draw(rounded(6, 15))
        shear_modulus = draw(rounded(6, 10))
        shells = (first, *(first * ratio / (j + 1) for j, ratio in enumerate(ratios)))
        lattice_constant = draw(rounded(2.4, 3.3))

    return Mine()


@st.composite
def heterobilayers(draw):
    """Unequal layers, a mismatch and sine terms."""
    top, bottom = (
        Layer(draw(rounded(5, 14)), draw(rounded(5, 10)), draw(rounded(2.5, 2.51))) for _ in "tb"
    )
    shells = (draw(rounded(3e-4, 9e-4)), draw(rounded(-6e-5, 3e-5)), draw(rounded(-3e-5, 3e-5)))
    sines = (draw(rounded(1e-4, 5e-4)), draw(rounded(-2e-5, 2e-5)), draw(rounded(-3e-5, 3e-5)))
    return Bilayer(top, bottom, shells, sines)


@st.composite
def function_models(draw):
    """Unequal layers, and a polar adhesion function with sine terms on many shells."""
    pair = draw(heterobilayers())
    sharpness = draw(rounded(0.2, 0.5))
    phase = draw(rounded(0.1, 0.5))
    star = by_hand.first_star(pair.lattice_constant)

    class Polar(RelaxationModel):
        top = pair.top
        bottom = pair.bottom

        def adhesion(self, shift):
            waves = np.cos(shift @ star.T - phase).sum(axis=-1)
            return 6e-4 / sharpness * np.exp(sharpness * waves)

    return Polar()


def rotation(degrees):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])
