"""The warnings and notes that follow from a sample and its result.

They are derived and not stored, so a file of any release has them too. Only the warnings about the
data that a sample was made from have to be kept with it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..errors import warn_accuracy
from ..models.bilayer import Bilayer, potential
from ..models.plausibility import implausibility
from ..models.registry import stacking_names
from .coverage import gaps
from .sample import Sample, input_warnings, mean_period

if TYPE_CHECKING:
    from .result import SampleResult

#: In periods. A Gaussian this wide has a quarter of its height halfway to the next site, and
#: keeps only a tenth of the moiré's first harmonic.
_WIDEST_PIN = 0.3
#: Two torques differ if they do so by this fraction of the torque about the centre, which is a few
#: times its error at the default tolerance.
_TORQUE_SHARE = 0.01
#: In eV per radian. A smaller difference is rounding, as where symmetry makes both torques zero.
_LEAST_TORQUE = 1e-3
#: In widths of the flake. A centre that is nearer to the origin than this counts as the origin,
#: since a file has few digits.
_CENTRED = 1e-5


def is_off_centre(sample: Sample) -> bool:
    """Return whether the centre of a sample lies away from the origin."""
    return math.hypot(*sample.outline.centre) > _CENTRED * sample.outline.width


def warn_of_sample(sample: Sample) -> None:
    """Issue the warnings that can be told before a sample is relaxed."""
    for message in (_narrow_outline(sample), _wide_pins(sample), _gap_in_pins(sample)):
        if message:
            warn_accuracy(message)


def warn_of_torque(result: SampleResult) -> None:
    """Warn if a flake's torque about the origin is not that about its centre."""
    if not is_off_centre(result.sample):
        return
    about_centre = result.torque_about_centre
    if abs(result.torque - about_centre) > max(_TORQUE_SHARE * abs(about_centre), _LEAST_TORQUE):
        x, y = result.sample.outline.centre
        # The message quotes no torque, so that every solve of a curve has the same warning.
        warn_accuracy(
            f"The flake's centre is at ({x:z.2f}, {y:z.2f}) Å, so its torque about the origin "
            "differs from torque_about_centre. The twist turns it about the origin too, and the "
            "offset is the shift there. To take all three at the centre, subtract the centre from "
            "the outline's corners."
        )


def repeat_warnings(result: SampleResult) -> None:
    """Issue the warnings that a result had when it was made, as after reading it from a file."""
    messages = input_warnings(result.sample)
    for message in messages:
        warn_accuracy(message)
    of_model = implausibility(result.bilayer)
    if of_model and not any(of_model in message for message in messages):
        warn_accuracy(f"{result.bilayer.name or 'The model'}: {of_model}")
    warn_of_sample(result.sample)
    warn_of_torque(result)


def notes(sample: Sample) -> list[str]:
    """Return what a pinned sample leaves open, where its layers make AB and BA unlike."""
    if sample.pins is None:
        return []
    bilayer = Bilayer.from_model(sample.model)
    if not potential(bilayer).is_even:
        difference = "which relax differently"
    elif stacking_names(bilayer):
        difference = "which have opposite polarisations"
    else:
        return []
    return [
        f"sites alone cannot tell AB from BA, {difference}; check one domain against your "
        "data, and turn the scan by 180° to exchange the two"
    ]


def _narrow_outline(sample: Sample) -> str:
    """Return a warning if the outline is too narrow for a row of atoms, or else ""."""
    breadth = sample.outline.area / sample.outline.width
    if breadth >= sample.model.lattice_constant / 2:
        return ""
    return (
        f"The outline is on average only {breadth:.2g} Å across, which holds no row of atoms. "
        "Check that both x and y are in Å."
    )


def _wide_pins(sample: Sample) -> str:
    """Return a warning if a pin's radius reaches its neighbours, or else ""."""
    if sample.pins is None or sample.pins.radius is None:
        return ""
    radius = sample.pins.radius
    period = min(mean_period(sample), sample.outline.width)
    # A pin is never narrower than a lattice constant, however short the period is.
    widest = max(math.floor(_WIDEST_PIN * period), math.ceil(sample.model.lattice_constant))
    if radius <= widest:
        return ""
    return (
        f"The pins' radius of {radius:.4g} Å is {radius / period:.2g} periods of the moiré, so "
        f"each holds a mean over its neighbours and not its own place. Give radius={widest} "
        f"(--pin-radius {widest}A) or less."
    )


def _gap_in_pins(sample: Sample) -> str:
    """Return a warning if the pins leave a wide gap, or else ""."""
    radii = gaps(sample).radii
    if not len(radii):
        return ""
    return (
        f"The pins leave a gap {2 * radii.max() / 10:.3g} nm wide. No data hold the field there, "
        "so the pictures fade it and within_pins is 0, but the energy, the RMS δU and the "
        "stacking areas count it in. To leave it out of those, take a region without it."
    )
