"""Put atoms where a structure had them, from the fields that its result keeps.

A site whose unrelaxed position is y goes to y + w(y), with the displacement w of its own layer and
sublattice. That holds the ripple, the shift between the sublattices, and the motion that all layers
share.
"""

from __future__ import annotations

import numpy as np

from ..errors import warn_accuracy
from ..functional.grid import Spectrum
from ..models.bilayer import LAYERS, is_graphene
from ..numerics.arrays import Complexes, Floats, pack
from ..result.doubts import BENT_RIPPLE, BENT_WORDS, known_ripple
from ..result.field import PeriodicField
from ..result.layered import LayeredResult
from ..result.observables import along_x, displacement, gradient
from ..result.sublattice_shift import best_shift

#: A fitted κ below this is the noise of the fit, which finds up to 0.01 where there is no shift.
_LEAST_SHIFT = 0.02


class ReadLayer:
    """One layer of an imported structure, as functions of its unrelaxed positions in Å.

    Without ``own_shift``, both sublattices get their mean motion in the plane.
    """

    def __init__(self, result: LayeredResult, layer: int, own_shift: bool) -> None:
        fields = result.sublattices
        assert fields is not None
        self._frame = result.layer_field(0).geometry
        self._is_wave = fields.indices.any(axis=1)
        self._indices = fields.indices[self._is_wave]
        self._is_bent = fields.ripple() > BENT_RIPPLE
        self._amplitudes = fields.amplitudes[layer].copy()
        if not own_shift:
            self._amplitudes[..., :2] = self._amplitudes[..., :2].mean(axis=0)

    def moved(self, sublattice: int, rigid: Floats) -> Floats:
        """Return x, y and z of the sites of A (0) or B (1), from unrelaxed positions, (n, 2)."""
        amplitudes = self._amplitudes[sublattice]
        in_plane = self._field(amplitudes[:, :2]).evaluate(rigid, displacement)
        upright = self._height_field(amplitudes).evaluate(rigid, along_x)
        mean = amplitudes[~self._is_wave].real.sum(axis=0)
        return np.column_stack([rigid + in_plane, upright[:, 0]]) + mean

    def normal(self, rigid: Floats) -> Floats:
        """Return the direction of the layer's thickness at unrelaxed positions, as (..., 3)."""
        upward = np.zeros((*rigid.shape[:-1], 3))
        upward[..., 2] = 1
        if self._is_bent:
            height = self._height_field(self._amplitudes.mean(axis=0))
            upward[..., :2] = -height.evaluate(rigid, gradient)[..., ::2]
        return upward / np.linalg.norm(upward, axis=-1, keepdims=True)

    def span(self) -> tuple[float, float]:
        """Return the lowest and the highest point of the layer's plane, in Å."""
        amplitudes = self._amplitudes.mean(axis=0)
        field = self._height_field(amplitudes)
        heights = field.evaluate(field.samples(), along_x)[..., 0]
        level = amplitudes[~self._is_wave, 2].real.sum()
        return float(level + heights.min()), float(level + heights.max())

    def _field(self, amplitudes: Complexes) -> PeriodicField:
        """Return Re Σ amplitudes exp(i g·y) without its mean, for two columns of amplitudes."""
        halves = amplitudes[self._is_wave] / 2
        spectrum = Spectrum(self._indices, pack(-halves.imag), pack(halves.real))
        return PeriodicField(self._frame, spectrum)

    def _height_field(self, amplitudes: Complexes) -> PeriodicField:
        """Return a field whose x component is the height, without its mean."""
        return self._field(amplitudes[:, 2:] * [1, 0])


def fitted_shift(result: LayeredResult | None) -> float:
    """Return the mean κ of a structure's graphene layers, or 0 if the result shows none."""
    if result is None or result.sublattices is None:
        return 0.0
    bilayers = result.layout.bilayers
    are_graphene = [is_graphene(bilayers[0], "bottom")]
    are_graphene += [is_graphene(bilayer, "top") for bilayer in bilayers]
    shifts = best_shift(result)[are_graphene]
    shifts = shifts[np.isfinite(shifts)]
    kappa = float(shifts.mean()) if len(shifts) else 0.0
    return kappa if abs(kappa) > _LEAST_SHIFT else 0.0


def warn_of_lost_ripple(given: LayeredResult, is_relaxed_again: bool, is_flattened: bool) -> None:
    """Warn if a structure was bent, but the atoms built from its result cannot be bent."""
    if not given.from_atoms:
        return
    ripple = known_ripple(given)
    if ripple is None:
        if any(message.startswith(BENT_WORDS) for message in given.structure_warnings):
            warn_accuracy(
                "The result does not keep the heights of these layers, so the atoms lack the "
                "structure's ripple. For bent atoms, give the twist and --bending in its place."
            )
    elif is_flattened and not is_relaxed_again and ripple > BENT_RIPPLE:
        warn_accuracy(
            f"A spacing flattens the structure's ripple of {ripple:.2g} Å, and the atoms are not "
            "relaxed again for that. To keep the ripple, leave out the spacing (--spacing)."
        )
    elif is_relaxed_again and ripple > BENT_RIPPLE:
        warn_accuracy(
            f"The atoms of another cell lack the structure's ripple of {ripple:.2g} Å. For bent "
            "atoms, give the twist and --bending in place of the result."
        )


def warn_if_without_sublattices(given: LayeredResult) -> None:
    """Warn of a structure's result that should have its sublattices' fields, and has none."""
    if given.sublattices is not None or not given.from_atoms:
        return
    if all(is_graphene(bilayer, side) for bilayer in given.layout.bilayers for side in LAYERS):
        warn_accuracy(
            "This result of a structure lacks the fields of its sublattices, as those saved by "
            "0.2.0 do, so the atoms lack any ripple or sublattice shift that it had. Read the "
            "structure again, with result_from_atoms or measure --save."
        )
