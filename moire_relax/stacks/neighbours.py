"""What joins two neighbouring sheets: their bilayer, their rigid shift, and where they settle.

The rigid shift of the upper sheet against the lower one is A x. With the twists θ, the strains ε,
the lattice mismatch δ and the quarter turn J, it is

    A = ε_upper - ε_lower + δ + (θ_upper - θ_lower) J        to first order
    A = F_lower⁻¹ - F_upper⁻¹,   F = (a_layer / a) R(θ) (1 + ε)        exactly

where a is the interface's mean lattice constant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry import MAX_TWIST_DEG, lattice
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, Layer, potential
from ..models.sheet import Sheet
from ..numerics.arrays import Floats

_J = np.array([[0.0, -1.0], [1.0, 0.0]])
#: Two constants, energies or fractions that agree to this fraction differ only by rounding.
_ROUNDING = 1e-12
#: A curvature below this fraction of the adhesion's own scale of curvature counts as zero, and
#: makes no well.
_FLAT_SHARE = 1e-9
#: The search for the lowest stacking samples V this many times in each period of its highest
#: harmonic.
_SAMPLES_PER_WAVE = 48


def turned_over(model: RelaxationModel) -> RelaxationModel:
    """Return the interface upside down, which has V(-U) and its layers exchanged."""
    bilayer = Bilayer.from_model(model)
    turned = attrs.evolve(
        bilayer,
        top=_upside_down(bilayer.bottom),
        bottom=_upside_down(bilayer.top),
        sine_shells=tuple(0.0 - value for value in bilayer.sine_shells),
    )
    if bilayer.height_ba != bilayer.height_ab:
        turned = attrs.evolve(turned, height_ab=bilayer.height_ba, height_ba=bilayer.height_ab)
    return model if turned == bilayer else turned


def _upside_down(layer: Layer) -> Layer:
    """Return a layer with its atoms mirrored in its plane."""
    atoms = tuple(atom._replace(z=0.0 - atom.z) for atom in layer.atoms)
    return layer if set(atoms) == set(layer.atoms) else attrs.evolve(layer, atoms=atoms)


def in_turn(model: RelaxationModel, layers: int) -> list[RelaxationModel]:
    """Return the interfaces of layers that are by turns the model's bottom and its top.

    Every second interface is thus upside down.
    """
    both = model, turned_over(model)
    return [both[index % 2] for index in range(layers - 1)]


def same_numbers(first: Layer, second: Layer) -> bool:
    """Return whether two layers differ by no more than rounding and their names."""
    pairs = zip(_numbers(first), _numbers(second), strict=True)
    return first == second or all(
        math.isclose(one, other, rel_tol=_ROUNDING) for one, other in pairs
    )


def _numbers(layer: Layer) -> tuple[float, float, float]:
    """Return a layer's bulk modulus, shear modulus and lattice constant."""
    return layer.bulk_modulus, layer.shear_modulus, layer.lattice_constant


def _described(layer: Layer) -> str:
    """Return a layer's name and constants, for a message."""
    numbers = "K = {:.12g}, G = {:.12g}, a = {:.12g}".format(*_numbers(layer))
    return f"{layer.name} ({numbers})" if layer.name else numbers


def joined(sheets: Sequence[Sheet], models: Sequence[RelaxationModel]) -> tuple[Bilayer, ...]:
    """Return each interface as the bilayer of the two layers that it really has.

    An inner layer is described by both of its interfaces. They must agree, unless the sheet names
    its own layer.
    """
    given = [Bilayer.from_model(model) for model in models]
    layers = []
    for index, sheet in enumerate(sheets):
        below = given[index - 1].top if index else given[0].bottom
        above = given[index].bottom if index < len(given) else below
        if sheet.layer is None and not same_numbers(below, above):
            raise InputError(
                f"Interfaces {index - 1} and {index} disagree about layer {index}: the top of the "
                f"first is {_described(below)}, and the bottom of the second is "
                f"{_described(above)}. Check that each model is the right way up. If so, choose "
                f"with that sheet's layer, such as Sheet(layer=Bilayer.from_model(model).top), or "
                'in a stack file with material = "above" or "below".'
            )
        if sheet.layer is not None:
            layers.append(sheet.layer)
        else:
            layers.append(below if below.name else above)
    bilayers = []
    for index, bilayer in enumerate(given):
        try:
            bilayers.append(attrs.evolve(bilayer, bottom=layers[index], top=layers[index + 1]))
        except InputError:
            raise InputError(
                f"Layers {index} and {index + 1} have lattice constants of "
                f"{layers[index].lattice_constant:g} and {layers[index + 1].lattice_constant:g} Å, "
                "a mismatch beyond the limit of 10%. Check each sheet's layer."
            ) from None
    return tuple(bilayers)


def shift_matrix(lower: Sheet, upper: Sheet, bilayer: Bilayer, order: str, index: int) -> Floats:
    """Return the A of interface ``index``, whose rigid shift is A x."""
    twist_deg = upper.twist_deg - lower.twist_deg
    if abs(twist_deg) > MAX_TWIST_DEG * (1 + 1e-9):
        raise InputError(
            f"Layers {index} and {index + 1} are twisted by {twist_deg:g}° against each other, "
            "beyond the limit of ±30°. Give each layer's own twist, from a common axis."
        )
    if order == "first":
        strain = upper.strain.matrix - lower.strain.matrix
        return strain + bilayer.mismatch * np.eye(2) + math.radians(twist_deg) * _J
    return carried_back(lower, bilayer.bottom, bilayer) - carried_back(upper, bilayer.top, bilayer)


def carried_back(sheet: Sheet, layer: Layer, bilayer: Bilayer) -> Floats:
    """Return F⁻¹, where F takes an interface's mean lattice to that of one of its sheets."""
    rotation = lattice.rotation(math.radians(sheet.twist_deg))
    scale = layer.lattice_constant / bilayer.lattice_constant
    return np.linalg.inv(scale * rotation @ (np.eye(2) + sheet.strain.matrix)).astype(float)


def is_in_a_well(bilayer: Bilayer, offset: ArrayLike) -> bool:
    """Return whether the Hessian of V is positive definite at a shift in (a1, a2)."""
    adhesion = potential(bilayer)
    _, _, mean, shear = adhesion.derivatives(2 * math.pi * np.reshape(offset, (2, 1)))
    return bool(mean[0] - abs(shear[0]) > _FLAT_SHARE * adhesion.curvatures[1])


def lowest_stackings(model: RelaxationModel) -> Floats:
    """Return the shifts of least V as rows in (a1, a2): AB and then BA, if those tie."""
    adhesion = potential(Bilayer.from_model(model))
    count = _SAMPLES_PER_WAVE * int(abs(adhesion.indices).max())
    samples = np.mgrid[:count, :count].reshape(2, -1) / count
    values = adhesion.derivatives(2 * math.pi * samples)[0]
    named = np.array([lattice.STACKINGS[name] for name in ("AB", "BA", "AA")])
    named_values = adhesion.derivatives(2 * math.pi * named.T)[0]
    is_lowest = named_values <= values.min() + _ROUNDING * adhesion.scale
    if is_lowest.any():
        return np.array(named[is_lowest])
    # The nearest sample lies in the well, and the solve takes the layers to its bottom.
    best = samples[:, values.argmin()]
    return np.array([best, -best] if adhesion.is_even else [best])


def offset_text(offset: ArrayLike) -> str:
    """Return an offset as Python reads it, such as "1/3, 1/3"."""
    words = []
    for value in np.asarray(offset, float).tolist():
        fraction = Fraction(value).limit_denominator(12)
        words.append(str(fraction) if abs(fraction - value) < _ROUNDING else f"{value:.6g}")
    return ", ".join(words)
