"""Twist, strain and relaxation from a map of the displacement between the layers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import attrs
import numpy as np
import scipy.ndimage
import scipy.optimize

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..minimise.watch import Progress
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, potential
from ..models.graphene import GRAPHENE_MODELS
from ..models.records import Record, model_name, plain
from ..numerics.arrays import Floats
from ..result.local import checked_sigma
from ..result.result import RelaxationResult
from ..solvers.iterative import IterativeFourier, relax
from .field_fit import FieldFit, block_sums, fit_field, folded_start, plane, unwrapped_start
from .measurement import GRAPHENE, LocalMaps, Measurement, covariance_of_sides
from .peak_fit import PEAKS, period_of
from .picture import LONGEST, MIN_SIDE, Picture, pixel_array, pixel_sizes
from .reading import Reading
from .waves import Waves

MAX_PIXELS = 1_100_000
_MIN_PERIODS = 1.5
_UNIT_RANGE = 1e12  # a lattice constant in metres or in femtometres is well within it
_SHELL_SUMS = np.repeat(np.eye(3), 3, axis=1) / [[3], [9], [12]]


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class DisplacementMeasurement(Measurement):
    """What ``measure_displacement`` returns."""

    #: (ζ1, ζ2, ζ3) as measured, with the instrument's blur in them. NaN if the zero is not known.
    zeta: tuple[float, float, float]
    #: From the noise, and from how much each shell's three directions differ.
    zeta_uncertainty: tuple[float, float, float]
    #: |G·(W + iC)| of the first shell's three modes, which do not depend on the zero.
    moduli: tuple[float, float, float]
    #: V at the measured stacking, for the package's own plots.
    picture: Picture
    _fit: FieldFit

    @property
    def sites(self) -> Floats:
        """The AA sites that the map shows, as (n, 2) in Å; none within a period of its border."""
        return Waves(self.picture, lattice.dual(self.lattice_vectors)).sites()

    def local_maps(self) -> LocalMaps:
        """From the slopes of the smooth part of the map, without the relaxation."""
        atomic, fit = lattice.lattice_vectors(self.geometry.lattice_constant), self._fit
        reach = period_of(lattice.dual(self.lattice_vectors)) / self.picture.pixel[::-1]
        # A spline is free at its ends, so half a period is left out there.
        cover = scipy.ndimage.uniform_filter(fit.kept * 1.0, reach.astype(int) + 1, mode="constant")
        valid = cover > 0.9 * np.median(cover[fit.kept])
        points = self.picture.places() + self.picture.centre
        vectors = atomic @ np.linalg.pinv(fit.slopes)
        return self._local(points, vectors, valid, "a spline with knots two periods apart")

    def adhesion_scale(self, blur: float, model: RelaxationModel | None = None) -> float:
        """The factor on a model's adhesion that gives the measured ζ1 under this blur.

        ``blur`` is the standard deviation in Å of a Gaussian on δU, as in ``smoothed``. It must be
        stated, since a map cannot tell more blur from less adhesion. The model is the one that was
        given, unless another with its lattice is. With an unknown zero, the moduli stand for ζ1.
        """
        blur = _checked_blur(blur)
        bilayer = Bilayer.from_model(model or self.model)
        known = math.isfinite(self.zeta[0])

        @cache  # the root's search starts from the two ends that bracket it
        def excess(power: float) -> float:
            parts = (bilayer.shells, bilayer.sine_shells)
            shells, sines = (tuple(math.exp(power) * c for c in part) for part in parts)
            scaled = attrs.evolve(bilayer, shells=shells, sine_shells=sines)
            result = relax(scaled, self.geometry, IterativeFourier(1e-5)).smoothed(blur)
            if known:
                return result.zeta[0] / self.zeta[0] - 1
            return float(np.mean(_first_moduli(result)) / np.mean(self.moduli)) - 1

        step = -1.0 if excess(0.0) > 0 else 1.0
        for power in (np.arange(1, 5 if step > 0 else 10) * step).tolist():
            if excess(power) * step >= 0:
                return math.exp(scipy.optimize.brentq(excess, power - step, power, xtol=1e-5))
        raise UnsupportedProblemError(
            f"No adhesion up to 50 times that of {bilayer.name or 'this model'} gives the measured "
            f"ζ1 under a blur of {blur:g} Å. Check the blur, which is a standard deviation, and "
            "zero."
        )

    def record(
        self,
        maps: LocalMaps | None = None,
        *,
        blur: float | None = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> Record:
        """With ζ, beside that of both of graphene's models or of the one that was given.

        ``blur`` in Å smooths the models, and gives each one's ``adhesion_scale``. ``progress`` is
        that of ``IterativeFourier``, for their solves.
        """
        blur = None if blur is None else _checked_blur(blur)
        graphene: list[RelaxationModel] = [kind() for kind in GRAPHENE_MODELS.values()]
        solver, rows = IterativeFourier(1e-5, progress=progress), {}
        for model in graphene if self.model in graphene else [self.model]:
            result = solver.solve(model, self.geometry).smoothed(blur or 0)
            try:
                scale = None if blur is None else self.adhesion_scale(blur, model)
            except UnsupportedProblemError as error:
                warn_accuracy(str(error))
                scale = None
            row = {"zeta": result.zeta, "moduli": _first_moduli(result), "adhesion_scale": scale}
            rows[model_name(model)] = row
        own = {key: getattr(self, key) for key in ("zeta", "zeta_uncertainty", "moduli")}
        return super().record(maps) | dict(plain(own | {"blur": blur, "models": rows}))


def _checked_blur(blur: float) -> float:
    """Return an instrument's blur in Å as a float, or refuse it."""
    blur = checked_sigma(blur, "blur")
    if blur > LONGEST:
        raise InputError(f"blur = {blur:g} Å is wider than any sample; check it and its unit.")
    return blur


def _first_moduli(result: RelaxationResult) -> Floats:
    """|G·(W + iC)| of a result's first shell."""
    sine, cosine = result.field.amplitudes(first := lattice.INNER_SHELLS[0])
    vectors = first @ lattice.reciprocal_vectors(result.geometry.lattice_constant)
    return abs((vectors * (sine + 1j * cosine)).sum(axis=1))


def _in_map_units(lattice_constant: float) -> float:
    """Return the lattice constant in a map's own unit as a float, or refuse it."""
    constant = checks.positive(lattice_constant, "lattice_constant")
    if not 1 / _UNIT_RANGE < constant < _UNIT_RANGE:
        raise InputError(
            f"lattice_constant = {constant:g} fits no unit of length; give it in the map's unit."
        )
    return constant


def measure_displacement(
    ux: Any,
    uy: Any,
    pixel_size: Any,
    *,
    model: RelaxationModel = GRAPHENE,
    folded: bool = False,
    lattice_constant: float | None = None,
    zigzag: str = "x",
    y_down: bool = False,
    zero: str | None = "AA",
    angle_deg: float | None = None,
    poisson_ratio: float = GRAPHENE_POISSON_RATIO,
    strain_dominated: bool | None = None,
    compressed: bool | None = None,
) -> DisplacementMeasurement:
    """Fit a map of the shift between the layers, as from 4D-STEM, by a smooth moiré and its
    relaxation.

    Args:
        ux: The shift's x component in the crystal's axes, of shape (rows, columns), with NaN for
            what is missing. The scan's x runs along the columns, and its y with the rows.
        uy: Its y component.
        pixel_size: In Å, as one number or (width, height).
        model: Gives the lattice constant and the mismatch.
        folded: The map holds ±U within one unit cell.
        lattice_constant: In the map's unit. None is the model's in Å, and 1 suits a map in units of
            a.
        zigzag: The component, "x" or "y", that lies along zigzag.
        y_down: The scan's y runs against the rows.
        zero: The stacking at U = 0, or None if that is not known.
        angle_deg: Anticlockwise from the scan's x to the crystal's. It gives the whole strain
            tensor and the twist's sign. Without it the strain is uniaxial, or has no trace with
            ``poisson_ratio=1``.
        poisson_ratio: That of the uniaxial strain.
        strain_dominated: Chooses for a very thin triangle: True if the strain outweighs the twist.
        compressed: True reads the strain as negative, and False as positive.

    Returns:
        The geometry and the relaxation's amplitudes ζ, with their uncertainties.

    Raises:
        InputError: The map has too few periods, or contradicts the conventions that were given.
    """
    first, second = pixel_array(ux, "ux", MAX_PIXELS), pixel_array(uy, "uy", MAX_PIXELS)
    if first.shape != second.shape:
        raise InputError(f"ux and uy have shapes {first.shape} and {second.shape}; give one map's.")
    if np.isfinite(first + second).sum() < MIN_SIDE**2 / 2:
        raise InputError("Too few pixels have both ux and uy; give the two components of one map.")
    reading = Reading(model, poisson_ratio, strain_dominated or False, compressed, angle_deg)
    constant, folded = model.lattice_constant, checks.boolean(folded, "folded")
    unit = 1.0 if lattice_constant is None else constant / _in_map_units(lattice_constant)
    turned = checks.choice(zigzag, "zigzag", "xy") == "y"
    stacking = unit * np.stack([second, -first] if turned else [first, second], axis=-1)
    stacking = stacking[::-1] if checks.boolean(y_down, "y_down") else stacking
    zero = None if zero is None else checks.choice(zero, "zero", lattice.STACKINGS)
    picture, bilayer = Picture(stacking[..., 0], pixel_sizes(pixel_size)), Bilayer.from_model(model)
    atomic, reciprocal = lattice.lattice_vectors(constant), lattice.reciprocal_vectors(constant)
    if not folded and np.nanmax(np.linalg.norm(stacking, axis=-1)) < 0.75 * constant:
        raise InputError(
            "The map's values lie within one unit cell. If it is folded, give folded=True "
            "(--folded); if not, check its unit."
        )
    start = (folded_start if folded else unwrapped_start)(stacking, picture, constant)
    points = picture.places()
    slope = plane(points.reshape(-1, 2), start.reshape(-1, 2))[:2]
    _check_plane(slope, picture, reciprocal, strain_dominated)
    if folded and angle_deg is not None and _twist(slope, angle_deg) < 0:
        start, slope = -start, -slope
    # The model's own zero of shift need not be AA.
    shift = (potential(bilayer).highest_stacking + lattice.STACKINGS[zero or "AA"]) @ atomic
    fit = fit_field(stacking, picture, start, slope, constant, folded)
    places, level = points[fit.kept], fit.level[fit.kept]
    mean = plane(places, level)
    g = reciprocal @ mean[:2].T
    halves = [
        tuple(
            atomic @ np.linalg.inv(plane(places[x], level[x])[:2])
            for x in (at < middle, at >= middle)
        )
        for at, middle in zip(places.T, np.median(places, axis=0), strict=True)
    ]
    vectors = PEAKS @ reciprocal
    sine, cosine = (fit.amplitudes * vectors).sum(axis=-1)
    waves = (sine + 1j * cosine) * np.exp(-1j * vectors @ shift)
    zeta, errors = _zeta(waves, fit.errors, zero, bilayer)
    known = int(np.isfinite(stacking).all(axis=-1).sum())
    notes = [
        f"{1 - fit.kept.sum() / known:.0%} of the pixels lie far from the fit, and are left out"
    ]
    notes += [f"{first.size - known:,} of {first.size:,} pixels are missing"] * (known < first.size)
    notes += ["a folded map does not hold the twist's sign"] * (folded and angle_deg is not None)
    aa = potential(bilayer).highest_stacking @ atomic - shift - mean[2]
    aa -= np.rint(aa @ np.linalg.inv(atomic)) @ atomic
    seen = np.where(fit.kept, bilayer.adhesion(np.nan_to_num(fit.stacking) + shift), np.nan)
    return DisplacementMeasurement(
        geometry=reading.geometry(lattice.dual(g)),
        lattice_vectors=lattice.dual(g),
        origin=picture.centre + aa @ np.linalg.inv(mean[:2]),
        notes=tuple(notes),
        reading=reading,
        covariance=covariance_of_sides(g, _covariance(places, level, mean, reciprocal)),
        halves=halves,
        zeta=zeta,
        zeta_uncertainty=errors,
        moduli=tuple(abs(waves[:3]).tolist()),
        picture=picture._replace(values=seen),
        fit=fit,
    )


def _twist(slope: Floats, angle_deg: float) -> float:
    (xx, yx), (xy, yy) = slope
    return float((complex(xx + yy, yx - xy) * np.exp(1j * math.radians(angle_deg))).imag)


def _check_plane(slope: Floats, picture: Picture, reciprocal: Floats, dominated: Any) -> None:
    g = reciprocal @ slope.T
    if abs(np.linalg.det(g)) < 1e-20 or picture.size.min() < _MIN_PERIODS * period_of(g):
        raise InputError(
            f"The map has too few periods: {_MIN_PERIODS} are needed across it. Check its unit, "
            "and give folded=True (--folded) if its values lie within one unit cell."
        )
    if period_of(g) < 4 * picture.pixel.max():
        raise InputError("The map has under four pixels a period; check its unit.")
    if np.linalg.det(slope) > 0 and dominated:
        raise InputError(
            "det ∂U/∂x of the map is positive, so its twist outweighs its strain. Leave out "
            "strain_dominated, or change y_down (--y-down) if y runs the other way."
        )
    if np.linalg.det(slope) < 0 and not dominated:
        raise InputError(
            "The map is a mirror image of a twist: det ∂U/∂x is negative. If y runs the other way, "
            "change y_down (--y-down). If the strain does outweigh the twist, give "
            "strain_dominated=True (--strain-dominated)."
        )


def _covariance(places: Floats, level: Floats, mean: Floats, reciprocal: Floats) -> Floats:
    """Of g1 and g2."""
    misses = (level - places @ mean[:2] - mean[2]) @ reciprocal.T
    levers = np.linalg.pinv(places - places.mean(axis=0)).T
    pulls = (misses[:, :, None] * levers[:, None, :]).reshape(-1, 4)
    sums = block_sums(pulls, places, period_of(reciprocal @ mean[:2].T))
    return sums @ sums.T * sums.shape[1] / max(sums.shape[1] - 3, 1)


def _zeta(waves: Any, covariance: Floats, zero: str | None, bilayer: Bilayer) -> tuple[Any, Any]:
    """From G·(W + iC) of the nine modes, with a warning where they belie the map's conventions."""
    zeta = _SHELL_SUMS @ waves.real
    directions = (waves.real.reshape(3, 3) / [[1], [3], [4]]).std(axis=1, ddof=1) / lattice.SQRT3
    errors = np.hypot(np.sqrt(np.diag(_SHELL_SUMS @ covariance @ _SHELL_SUMS.T)), directions)
    size = abs(waves[:3]).mean()
    if size < 3 * math.sqrt(np.diag(covariance)[:3].mean()):
        warn_accuracy(
            "The map shows no relaxation at the moiré's wave vectors. A wrong unit, lattice "
            "constant or zigzag component does that, and a wrong unit makes the twist wrong too."
        )
    elif (
        zero is not None
        and (c1 := bilayer.shells[:1])
        and c1[0] * zeta[0] < 0.3 * size * abs(c1[0])
    ):
        warn_accuracy(
            f"ζ1 is {zeta[0]:.3f}, where the waves' size is {size:.3f}, so U = 0 seems not to be "
            f"{zero}. Give the right zero, or None (--zero unknown)."
        )
    unknown = (math.nan,) * 3
    return (unknown, unknown) if zero is None else (tuple(zeta.tolist()), tuple(errors.tolist()))
