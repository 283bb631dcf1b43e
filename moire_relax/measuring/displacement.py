"""Twist, strain and relaxation from a map of the displacement between the layers.

The map is the shift U between the layers. ``field_fit`` splits it into a smooth part U0 and waves
W_G sin(G·U0) + C_G cos(G·U0), where G runs over the atomic lattice's reciprocal vectors. The mean
slope of U0 gives the moiré, since each of its wave vectors is g = G·∂U0/∂x. The relaxation's
dimensionless amplitudes are

    ζ_s = the mean of G·W_G / n_s over the three modes of shell s,    with n_s = 1, 3 and 4,

once the phases of the waves count from the model's own zero of shift.
"""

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
from .waves import LocalWaves

#: The fit holds several arrays of 18 numbers a pixel. This limit lets 1024 × 1024 pass.
MAX_PIXELS = 1_100_000
#: With fewer periods across the map, or fewer pixels a period, the waves and the slope mix.
_MIN_PERIODS = 1.5
_MIN_PIXELS_A_PERIOD = 4
#: A lattice constant in metres or in femtometres is well within this factor of 1.
_UNIT_RANGE = 1e12
#: A folded map stays within a/√3 of zero. One within this many a is taken to be folded.
_FOLDED_REACH = 0.75
#: The tolerance of the solves that a map is compared with, which is far below a map's noise.
_TOLERANCE = 1e-5
#: A ζ1 below this fraction of the waves' size means that their phases count from another stacking.
_MIN_IN_PHASE = 0.3
#: The matrix that takes G·W of the nine modes to (ζ1, ζ2, ζ3).
_SHELL_SUMS = np.repeat(np.eye(3), 3, axis=1) / [[3], [9], [12]]


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class DisplacementMeasurement(Measurement):
    """The geometry and relaxation of a displacement map, as ``measure_displacement`` returns it.

    It has all the members of ``Measurement``.

    Attributes:
        zeta: (ζ1, ζ2, ζ3) as measured, with the instrument's blur in them. They are NaN if the
            stacking at U = 0 is not known.
        zeta_uncertainty: Their errors, from the noise and from how much each shell's three
            directions differ.
        moduli: The moduli of G·(W + iC) for the first shell's three modes, which do not depend on
            the stacking at U = 0.
        picture: The adhesion energy at the measured stacking, for the package's own plots.
    """

    zeta: tuple[float, float, float]
    zeta_uncertainty: tuple[float, float, float]
    moduli: tuple[float, float, float]
    picture: Picture
    _fit: FieldFit

    @property
    def sites(self) -> Floats:
        """The AA sites that the map shows, as (n, 2) in Å; none within a period of its border."""
        return LocalWaves(self.picture, lattice.dual(self.lattice_vectors)).sites()

    def local_maps(self) -> LocalMaps:
        """Return the twist and the strain at each pixel, from the map without its relaxation."""
        atomic = lattice.lattice_vectors(self.geometry.lattice_constant)
        fit = self._fit
        reach = period_of(lattice.dual(self.lattice_vectors)) / self.picture.pixel[::-1]
        # A spline is free at its ends, so half a period is left out there.
        cover = scipy.ndimage.uniform_filter(
            fit.kept.astype(float), reach.astype(int) + 1, mode="constant"
        )
        valid = cover > 0.9 * np.median(cover[fit.kept])
        points = self.picture.places() + self.picture.centre
        vectors = atomic @ np.linalg.pinv(fit.slopes)
        return self._local(points, vectors, valid, "a spline with knots two periods apart")

    def adhesion_scale(self, blur: float, model: RelaxationModel | None = None) -> float:
        """Return the factor on a model's adhesion that gives the measured ζ1 under a blur.

        If the stacking at U = 0 is not known, the attribute ``moduli`` replaces ζ1.

        Args:
            blur: The standard deviation in Å of a Gaussian on the relaxation δU, as in
                ``smoothed``. It must be stated, since a map cannot tell more blur from less
                adhesion.
            model: A model with the same lattice. None is the one that the map was measured with.

        Returns:
            The factor, which is 1 if the model fits as it is.

        Raises:
            InputError: The blur is negative, or wider than any sample.
            UnsupportedProblemError: No factor up to about 50 gives the measured ζ1.
        """
        blur = _checked_blur(blur)
        bilayer = Bilayer.from_model(model or self.model)
        known = math.isfinite(self.zeta[0])

        @cache  # the root's search starts from the two ends that bracket it
        def excess(log_scale: float) -> float:
            """Return the fraction by which the scaled model relaxes more than the map."""
            shells = tuple(math.exp(log_scale) * value for value in bilayer.shells)
            sines = tuple(math.exp(log_scale) * value for value in bilayer.sine_shells)
            scaled = attrs.evolve(bilayer, shells=shells, sine_shells=sines)
            result = relax(scaled, self.geometry, IterativeFourier(_TOLERANCE)).smoothed(blur)
            if known:
                return result.zeta[0] / self.zeta[0] - 1
            return float(np.mean(_first_moduli(result)) / np.mean(self.moduli)) - 1

        # The root is bracketed by factors of e, down to e⁻⁹ or up to e⁴.
        direction = -1.0 if excess(0.0) > 0 else 1.0
        most_steps = 4 if direction > 0 else 9
        for steps in range(1, most_steps + 1):
            end = steps * direction
            if excess(end) * direction >= 0:
                return math.exp(scipy.optimize.brentq(excess, end - direction, end, xtol=1e-5))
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
        """Return the numbers as plain data, with the measured ζ beside that of models.

        The models compared are the two graphene models, or else the one that was given.

        Args:
            maps: The local maps to take means and scatters of. None is ``local_maps()``.
            blur: The standard deviation in Å that smooths the models. With it, each model's
                ``adhesion_scale`` is given too.
            progress: A function that watches the models' solves, as for ``IterativeFourier``.

        Returns:
            A dict as ``measure --json`` writes it, with None for NaN.
        """
        blur = None if blur is None else _checked_blur(blur)
        graphene: list[RelaxationModel] = [kind() for kind in GRAPHENE_MODELS.values()]
        models = graphene if self.model in graphene else [self.model]
        solver = IterativeFourier(_TOLERANCE, progress=progress)
        rows = {}
        for model in models:
            result = solver.solve(model, self.geometry).smoothed(blur or 0)
            try:
                scale = None if blur is None else self.adhesion_scale(blur, model)
            except UnsupportedProblemError as error:
                warn_accuracy(str(error))
                scale = None
            row = {"zeta": result.zeta, "moduli": _first_moduli(result), "adhesion_scale": scale}
            rows[model_name(model)] = row
        measured = {
            "zeta": self.zeta,
            "zeta_uncertainty": self.zeta_uncertainty,
            "moduli": self.moduli,
        }
        return super().record(maps) | dict(plain(measured | {"blur": blur, "models": rows}))


def _checked_blur(blur: float) -> float:
    """Return an instrument's blur in Å as a float, or refuse it."""
    blur = checked_sigma(blur, "blur")
    if blur > LONGEST:
        raise InputError(f"blur = {blur:g} Å is wider than any sample; check it and its unit.")
    return blur


def _first_moduli(result: RelaxationResult) -> Floats:
    """Return the moduli of G·(W + iC) for the three modes of a result's first shell."""
    first = lattice.INNER_SHELLS[0]
    sine, cosine = result.field.amplitudes(first)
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
    """Fit a map of the shift between the layers by a smooth moiré and its relaxation.

    4D-STEM gives such maps.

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
        poisson_ratio: The Poisson ratio of the uniaxial strain.
        strain_dominated: True if the strain outweighs the twist. It chooses between the readings of
            a very thin triangle.
        compressed: True reads the strain as negative, and False as positive.

    Returns:
        The geometry and the relaxation's amplitudes ζ, with their uncertainties.

    Raises:
        InputError: The map has too few periods, or contradicts the conventions that were given.
    """
    shift_x = pixel_array(ux, "ux", MAX_PIXELS)
    shift_y = pixel_array(uy, "uy", MAX_PIXELS)
    _check_components(shift_x, shift_y)
    reading = Reading(model, poisson_ratio, strain_dominated or False, compressed, angle_deg)
    constant = model.lattice_constant
    folded = checks.boolean(folded, "folded")

    # The map is brought to Å, to zigzag along x, and to a y that rises with the rows.
    unit = 1.0 if lattice_constant is None else constant / _in_map_units(lattice_constant)
    if checks.choice(zigzag, "zigzag", "xy") == "y":
        stacking = unit * np.stack([shift_y, -shift_x], axis=-1)
    else:
        stacking = unit * np.stack([shift_x, shift_y], axis=-1)
    if checks.boolean(y_down, "y_down"):
        stacking = stacking[::-1]
    zero = None if zero is None else checks.choice(zero, "zero", lattice.STACKINGS)
    picture = Picture(stacking[..., 0], pixel_sizes(pixel_size))
    bilayer = Bilayer.from_model(model)

    start, slope = _starting_plane(stacking, picture, constant, folded, strain_dominated)
    # A folded map holds ±U, so the positive twist is taken.
    sign_is_open = folded and angle_deg is not None
    if folded and angle_deg is not None and _twist(slope, angle_deg) < 0:
        start = -start
        slope = -slope
    fit = fit_field(stacking, picture, start, slope, constant, folded)

    # The geometry comes from the plane through the map without its waves.
    atomic = lattice.lattice_vectors(constant)
    reciprocal = lattice.reciprocal_vectors(constant)
    places = picture.places()[fit.kept]
    level = fit.level[fit.kept]
    mean = plane(places, level)
    g = reciprocal @ mean[:2].T
    halves = _halves(places, level, atomic)

    # The relaxation counts from the model's own zero of shift, which need not be AA.
    aa_fractions = potential(bilayer).highest_stacking
    shift = (aa_fractions + lattice.STACKINGS[zero or "AA"]) @ atomic
    modes = PEAKS @ reciprocal
    sine, cosine = (fit.amplitudes * modes).sum(axis=-1)
    waves = (sine + 1j * cosine) * np.exp(-1j * modes @ shift)
    zeta, zeta_errors = _zeta(waves, fit.errors, zero, bilayer)

    to_nearest_aa = aa_fractions @ atomic - shift - mean[2]
    to_nearest_aa -= np.rint(to_nearest_aa @ np.linalg.inv(atomic)) @ atomic
    adhesion = np.where(fit.kept, bilayer.adhesion(np.nan_to_num(fit.stacking) + shift), np.nan)
    return DisplacementMeasurement(
        geometry=reading.geometry(lattice.dual(g)),
        lattice_vectors=lattice.dual(g),
        origin=picture.centre + to_nearest_aa @ np.linalg.inv(mean[:2]),
        notes=_notes(stacking, fit, sign_is_open),
        reading=reading,
        covariance=covariance_of_sides(g, _covariance(places, level, mean, reciprocal)),
        halves=halves,
        zeta=zeta,
        zeta_uncertainty=zeta_errors,
        moduli=tuple(abs(waves[:3]).tolist()),
        picture=picture._replace(values=adhesion),
        fit=fit,
    )


def _check_components(ux: Floats, uy: Floats) -> None:
    """Raise InputError if two arrays cannot be the components of one map."""
    if ux.shape != uy.shape:
        raise InputError(f"ux and uy have shapes {ux.shape} and {uy.shape}; give one map's.")
    if np.isfinite(ux + uy).sum() < MIN_SIDE**2 / 2:
        raise InputError("Too few pixels have both ux and uy; give the two components of one map.")


def _starting_plane(
    stacking: Floats, picture: Picture, constant: float, folded: bool, dominated: bool | None
) -> tuple[Floats, Floats]:
    """Return a plane near the map, on its pixels, and that plane's slope; or raise InputError."""
    if folded:
        start = folded_start(stacking, picture, constant)
    elif np.nanmax(np.linalg.norm(stacking, axis=-1)) < _FOLDED_REACH * constant:
        raise InputError(
            "The map's values lie within one unit cell. If it is folded, give folded=True "
            "(--folded); if not, check its unit."
        )
    else:
        start = unwrapped_start(stacking, picture, constant)
    slope = plane(picture.places().reshape(-1, 2), start.reshape(-1, 2))[:2]
    _check_slope(slope, picture, lattice.reciprocal_vectors(constant), dominated)
    return start, slope


def _twist(slope: Floats, angle_deg: float) -> float:
    """Return twice the twist in radians of a slope whose [j, i] is ∂U_i/∂x_j, given the angle."""
    xx, yx, xy, yy = slope.ravel()
    return float((complex(xx + yy, yx - xy) * np.exp(1j * math.radians(angle_deg))).imag)


def _check_slope(
    slope: Floats, picture: Picture, reciprocal: Floats, dominated: bool | None
) -> None:
    """Raise InputError if a map's mean slope is no moiré that it resolves, or is a mirror image."""
    g = reciprocal @ slope.T
    if abs(np.linalg.det(g)) < 1e-20 or picture.size.min() < _MIN_PERIODS * period_of(g):
        raise InputError(
            f"The map has too few periods: {_MIN_PERIODS} are needed across it. Check its unit, "
            "and give folded=True (--folded) if its values lie within one unit cell."
        )
    if period_of(g) < _MIN_PIXELS_A_PERIOD * picture.pixel.max():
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


def _halves(places: Floats, level: Floats, atomic: Floats) -> list[tuple[Floats, Floats]]:
    """Return L1 and L2 of the left and the right half of a map, and of the lower and the upper."""

    def sides(half: Any) -> Floats:
        return atomic @ np.linalg.inv(plane(places[half], level[half])[:2])

    pairs = []
    for coordinate, middle in zip(places.T, np.median(places, axis=0), strict=True):
        pairs.append((sides(coordinate < middle), sides(coordinate >= middle)))
    return pairs


def _notes(stacking: Floats, fit: FieldFit, sign_is_open: bool) -> tuple[str, ...]:
    """Return the notes on which of a map's pixels were left out, and on what it cannot tell."""
    total = fit.kept.size
    known = int(np.isfinite(stacking).all(axis=-1).sum())
    far_share = 1 - fit.kept.sum() / known
    notes = [f"{far_share:.0%} of the pixels lie far from the fit, and are left out"]
    if known < total:
        notes.append(f"{total - known:,} of {total:,} pixels are missing")
    if sign_is_open:
        notes.append("a folded map does not hold the twist's sign")
    return tuple(notes)


def _covariance(places: Floats, level: Floats, mean: Floats, reciprocal: Floats) -> Floats:
    """Return the covariance of g1 and g2, from how the plane's residuals affect its slope."""
    misses = (level - places @ mean[:2] - mean[2]) @ reciprocal.T
    levers = np.linalg.pinv(places - places.mean(axis=0)).T
    pulls = (misses[:, :, None] * levers[:, None, :]).reshape(-1, 4)
    sums = block_sums(pulls, places, period_of(reciprocal @ mean[:2].T))
    blocks = sums.shape[1]
    return sums @ sums.T * blocks / max(blocks - 3, 1)  # a plane has three parameters


def _zeta(waves: Any, covariance: Floats, zero: str | None, bilayer: Bilayer) -> tuple[Any, Any]:
    """Return (ζ1, ζ2, ζ3) and their errors, from G·(W + iC) of the nine modes.

    There is a warning where the waves contradict the map's conventions.
    """
    zeta = _SHELL_SUMS @ waves.real
    by_direction = waves.real.reshape(3, 3) / [[1], [3], [4]]
    anisotropy = by_direction.std(axis=1, ddof=1) / lattice.SQRT3
    noise = np.sqrt(np.diag(_SHELL_SUMS @ covariance @ _SHELL_SUMS.T))
    errors = np.hypot(noise, anisotropy)
    size = abs(waves[:3]).mean()
    if size < 3 * math.sqrt(np.diag(covariance)[:3].mean()):  # under three standard errors
        warn_accuracy(
            "The map shows no relaxation at the moiré's wave vectors. A wrong unit, lattice "
            "constant or zigzag component does that, and a wrong unit makes the twist wrong too."
        )
    elif zero is not None and bilayer.shells:
        c1 = bilayer.shells[0]  # ζ1 has the sign of c1
        if c1 * zeta[0] < _MIN_IN_PHASE * size * abs(c1):
            warn_accuracy(
                f"ζ1 is {zeta[0]:.3f}, where the waves' size is {size:.3f}, so U = 0 seems not to "
                f"be {zero}. Give the right zero, or None (--zero unknown)."
            )
    if zero is None:
        unknown = (math.nan,) * 3
        return unknown, unknown
    return tuple(zeta.tolist()), tuple(errors.tolist())
