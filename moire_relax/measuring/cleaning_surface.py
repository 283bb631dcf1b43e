"""Find what lies on a sample beside its moiré: steps, bubbles and spikes.

However sharp a moiré's spots and walls are, they recur all over the image. Steps, bubbles and
spikes do not. ``find_terraces`` looks for steep lines that part the image into a few wide regions
of unlike heights. ``find_blemishes`` looks for pixels far higher or lower than the height that
recurs everywhere, and spares them if they lie on a lattice.

The thresholds are empirical. Each trades a blemish that is missed against a part of the moiré that
is cut away. Lengths are in pixels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..numerics.arrays import Floats, Vector

#: A pixel with its eight neighbours.
_NEIGHBOURS = np.ones((3, 3), bool)
#: A background has few parameters, so this many pixels are enough to fit it to.
_SAMPLES = 3000
#: Strides of this irrational fraction of the pixels do not fall in step with a lattice.
_GOLDEN_RATIO = 0.6180339887
#: A robust fit starts from this fraction of the pixels, those nearest the median.
_FIRST_FIT_SHARE = 0.7
#: It then keeps the pixels within this many median residuals, which is 2.7 σ of Gaussian noise.
_OUTLIER_MISSES = 4

#: The widths of two Gaussians: the narrow one keeps a sharp step, and the wide one quiets noise.
_STEP_BLURS = (1.0, 2.5)
#: A step's slope exceeds the upper quartile of all slopes, which the moiré sets, by this factor.
_STEP_SLOPE = 2.2
#: A step's height exceeds a terrace's roughness by this factor.
_STEP_HEIGHT = 2.0
#: The least fraction of the image that a terrace has. One at the border may be mostly out of view.
_MIN_BORDER_TERRACE = 0.02
_MIN_INNER_TERRACE = 0.08
#: More regions than this, each above the fraction that follows, are a moiré's domains.
_MAX_REGIONS = 12
_MIN_REGION = 0.004
#: A terrace spans this fraction of the image's width or height, and a domain is a period long at
#: most.
_TERRACE_SPAN = 0.7

#: A large blemish bends the background and hides the smaller ones, so the search is repeated.
_BLEMISH_PASSES = 4
#: With less than this fraction of the pixels left, they do not tell what is usual.
_MIN_SHARE_LEFT = 0.3
#: Heights below this fraction of the values' size are the round-off of single precision.
_ROUND_OFF = 1e-5
#: A blemish exceeds the height that most tiles of the image reach by this factor.
_OVER_RECURRING = 2.5
#: Where every tile has blemishes, they exceed the height of nine pixels in ten by this factor.
_OVER_COMMON = 8.0
#: It takes more spots than this to lift most of the nine or more tiles.
_FEW_SPOTS = 7

#: Spots are compared with this many of the strongest samples of the image's transform.
_STRONGEST_WAVES = 24
#: n random spots have a squared mean phase factor near 1/n. Sites exceed 8/n, and also the floor.
_IN_STEP_OVER_CHANCE = 8
_MIN_IN_STEP = 0.05
#: A few spots cannot pass that test, and are sites if they are this well in step with most waves.
_NEARLY_IN_STEP = 0.9
#: The distances between all pairs of spots are computed for fewer spots than this, to save memory.
_MAX_SPOTS_FOR_PAIRS = 500
#: Among sites, the lower quartile of the distances to a neighbour is this near to their median,
#: and the median this near to the spacing of an even spread. Random spots give 0.64 and 0.47.
_EVEN_NEIGHBOURS = 0.85
_EVEN_SPREAD = 0.8
#: The structure factor of n random spots is near 1, and that of n sites peaks near n. A peak counts
#: above this height, and above this fraction of n.
_MIN_BRAGG_PEAK = 20
_MIN_BRAGG_SHARE = 0.02


class Terraces(NamedTuple):
    """The terraces of an image, and the steps between them."""

    #: The height of each pixel's terrace.
    heights: Floats
    #: True on the steps.
    steps: Vector
    #: How many different heights the terraces have.
    levels: int


def find_terraces(values: Floats, detail: float) -> Terraces | None:
    """Return an image's terraces, or None if it has no steps.

    ``detail`` is the size of the variation that binning has taken out of the values.
    """
    known = np.isfinite(values)
    if not known.all():
        _, nearest_known = scipy.ndimage.distance_transform_edt(~known, return_indices=True)
        values = values[tuple(nearest_known)]
    sample = _sample(known)
    best = None
    for blur in _STEP_BLURS:
        steep = _steep_pixels(values, blur, sample)
        if steep.sum() < min(values.shape) / 2:  # too few for a line across the image
            continue
        terraces = _terraces_between(steep, values, known, detail)
        if terraces is not None and (best is None or terraces.levels > best.levels):
            best = terraces
    return best


def _steep_pixels(values: Floats, blur: float, sample: tuple[Vector, Vector]) -> Vector:
    """Return where the blurred image, minus its tilt, is steep enough for a step."""
    smooth = scipy.ndimage.gaussian_filter(values, blur, truncate=3)
    up, across = np.array(np.gradient(smooth))
    squares = (up - np.median(up[sample])) ** 2 + (across - np.median(across[sample])) ** 2
    # The floor serves flat terraces without noise, whose quartile is zero.
    usual_square = max(np.quantile(squares[sample], 0.75), 1e-8 * squares.max())
    return squares > _STEP_SLOPE**2 * usual_square


def _terraces_between(
    steep: Vector, values: Floats, known: Vector, detail: float
) -> Terraces | None:
    """Return the terraces, if the steep pixels part the image into regions of unlike heights."""
    labels, _ = scipy.ndimage.label(~scipy.ndimage.binary_dilation(steep, _NEIGHBOURS))
    wide_labels = _terrace_labels(labels, known)
    if wide_labels is None:
        return None

    # Each terrace has its own height, and all share one quadratic background.
    on_terrace = np.isin(labels, wide_labels)
    sample = _sample(on_terrace & known)
    membership = labels[sample][:, None] == wide_labels
    terms = np.column_stack([membership, *_quadratic_terms(*sample, values.shape)])
    medians = np.array([np.median(values[(labels == label) & known]) for label in wide_labels])
    coefficients, roughness = _robust_fit(terms, values[sample] - membership @ medians)
    height_of_label = np.zeros(labels.max() + 1)
    height_of_label[wide_labels] = medians + coefficients[: len(wide_labels)]

    least_step = _STEP_HEIGHT * max(roughness, detail)
    rises = np.diff(np.sort(height_of_label[wide_labels]))
    levels = 1 + int((rises > least_step).sum())
    if levels < 2:
        return None

    # Every other pixel goes to the nearest terrace, and a step lies where the height then jumps.
    distance, nearest = scipy.ndimage.distance_transform_edt(~on_terrace, return_indices=True)
    heights = height_of_label[labels[tuple(nearest)]]
    jumps = scipy.ndimage.morphological_gradient(heights, (3, 3)) > least_step
    if not jumps.any():
        return None
    half_width = 1.5 * np.median(distance[jumps]) + 1
    flanks = (scipy.ndimage.distance_transform_edt(~jumps) <= half_width) & ~on_terrace
    return Terraces(heights, flanks | jumps, levels)


def _terrace_labels(labels: Vector, known: Vector) -> Vector | None:
    """Return the labels of the wide regions, or None if the regions look like a moiré's domains."""
    shares = np.bincount(labels[known], minlength=labels.max() + 1) / known.sum()
    shares[0] = 0  # the steep pixels themselves
    border_labels = [*labels[[0, -1]].flat, *labels[:, [0, -1]].flat]
    at_border = np.isin(np.arange(len(shares)), border_labels)
    wide = np.flatnonzero(shares > np.where(at_border, _MIN_BORDER_TERRACE, _MIN_INNER_TERRACE))
    if len(wide) < 2 or (shares > _MIN_REGION).sum() > _MAX_REGIONS:
        return None
    boxes = scipy.ndimage.find_objects(labels)
    spanning = []
    for label in wide:
        box_shape = labels[boxes[label - 1]].shape
        if np.divide(box_shape, labels.shape).max() > _TERRACE_SPAN:
            spanning.append(label)
    if shares[spanning].sum() < 0.5 * shares.sum():
        return None
    return wide


def find_blemishes(values: Floats, detail: float) -> tuple[Vector, Vector]:
    """Return a mask of the bubbles, dirt and pits, and a mask of the spikes.

    ``detail`` is the size of the variation that binning has taken out of the values.
    """
    bubbles = np.zeros(values.shape, bool)
    spikes = np.zeros(values.shape, bool)
    for _ in range(_BLEMISH_PASSES):
        known = np.isfinite(values) & ~bubbles & ~spikes
        if known.sum() < _MIN_SHARE_LEFT * np.isfinite(values).sum():
            break
        relief = _less_background(values, known)
        floor = max(detail, _ROUND_OFF * abs(values[known]).mean())
        outliers, moire_height = _outliers(relief, known, floor)
        if not outliers.any():
            break
        # An outlier is part of a bubble if it is joined to a block of 2 × 2, and else a spike.
        cores = scipy.ndimage.binary_opening(outliers, np.ones((2, 2), bool))
        wide = scipy.ndimage.binary_propagation(cores | bubbles, _NEIGHBOURS, outliers | bubbles)
        spikes |= outliers & ~wide
        tops = wide & outliers
        if tops.any():
            bubbles |= _with_flanks(tops, relief, known, moire_height)
    return bubbles, spikes


def _with_flanks(tops: Vector, relief: Floats, known: Vector, moire_height: float) -> Vector:
    """Return the tops of bubbles, grown down their flanks and two pixels beyond."""
    flanks = scipy.ndimage.binary_propagation(tops, _NEIGHBOURS, abs(relief) > moire_height)
    # A wide bubble lifts every tile, so its foot is followed further, for a quarter of its width.
    foot_height = min(moire_height, _OUTLIER_MISSES * float(np.median(abs(relief[known]))))
    mean_width = np.sqrt(flanks.sum() / len(_spot_centres(flanks)))
    reach = 1 + int(mean_width / 4)
    flanks = scipy.ndimage.binary_dilation(flanks, _NEIGHBOURS, reach, abs(relief) > foot_height)
    return scipy.ndimage.binary_dilation(flanks, iterations=2)


def _outliers(relief: Floats, known: Vector, floor: float) -> tuple[Vector, float]:
    """Return the pixels that are too high or low for the moiré, and the height that it reaches."""
    heights = abs(relief)
    common = max(float(np.quantile(heights[_sample(known)], 0.9)), floor)
    recurring = max(_recurring_height(heights, known), floor)
    if _OVER_COMMON * common < _OVER_RECURRING * recurring:  # every tile may have blemishes
        tall = heights > _OVER_COMMON * common
        if len(_spot_centres(tall)) > _FEW_SPOTS and not _are_sites(tall, relief):
            return tall, 2 * common
    # Sites that are smaller than a pixel are caught here and there, at different heights.
    # The threshold is raised until the spots that exceed it form no lattice.
    rare = heights > _OVER_RECURRING * recurring
    while rare.any() and _are_sites(rare, relief):
        recurring *= 1.5
        rare = heights > _OVER_RECURRING * recurring
    return rare, recurring


def _recurring_height(heights: Floats, known: Vector) -> float:
    """Return the height that two in three tiles reach. A tile is a third of the shorter side."""
    side = min(heights.shape) / 3

    def tile_starts(pixels: int) -> Vector:
        return np.linspace(0, pixels, round(pixels / side) + 1)[:-1].astype(int)

    rows = tile_starts(known.shape[0])
    columns = tile_starts(known.shape[1])
    tops = np.maximum.reduceat(np.maximum.reduceat(heights, rows), columns, axis=1)
    filled = np.add.reduceat(np.add.reduceat(known, rows, dtype=int), columns, axis=1)
    return float(np.quantile(tops[filled >= 0.5 * filled.max()], 1 / 3))


def _spot_centres(spots: Vector) -> Floats:
    """Return the mean row and column of each connected spot of a mask."""
    labels = scipy.ndimage.label(spots, _NEIGHBOURS)[0][spots]
    sums = [np.bincount(labels, axis)[1:] for axis in np.nonzero(spots)]
    return np.column_stack(sums) / np.bincount(labels)[1:, None]


def _are_sites(spots: Vector, relief: Floats) -> bool:
    """Return whether spots are ordered, as a moiré's sites are and random blemishes are not."""
    centres = _spot_centres(spots)
    if len(centres) < 3:
        return False
    if _in_step_with(np.where(spots, 0, relief), centres):
        return True
    if len(centres) < 5:  # too few to show an order among themselves
        return False
    if len(centres) < _MAX_SPOTS_FOR_PAIRS and _evenly_spaced(centres):
        return True
    return _have_bragg_peak(centres)


def _in_step_with(image: Floats, centres: Floats) -> bool:
    """Return whether these positions share one phase of the image's strongest waves."""
    moduli = abs(scipy.fft.fft2(image.astype(np.float32), 2 * np.array(image.shape)))
    frequencies = [scipy.fft.fftfreq(n) for n in moduli.shape]
    # Waves of under two periods across the image are background.
    slow = [abs(axis) * len(axis) < 4 for axis in frequencies]
    moduli[np.ix_(*slow)] = 0
    strongest = np.argpartition(moduli.ravel(), -_STRONGEST_WAVES)[-_STRONGEST_WAVES:]
    rows, columns = np.unravel_index(strongest, moduli.shape)
    k = 2 * np.pi * np.array([frequencies[0][rows], frequencies[1][columns]])
    coherence = abs(np.exp(1j * centres @ k).mean(axis=0))
    beyond_chance = max(_IN_STEP_OVER_CHANCE / len(centres), _MIN_IN_STEP)
    return bool(coherence.max() ** 2 > beyond_chance or np.median(coherence) > _NEARLY_IN_STEP)


def _evenly_spaced(centres: Floats) -> bool:
    """Return whether these positions are equally far from their neighbours, and fill their box."""
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    quartile, median = np.quantile(np.sort(distances)[:, 1], [0.25, 0.5])
    even_spacing = np.sqrt(np.ptp(centres, axis=0).prod() / len(centres))
    return bool(quartile > _EVEN_NEIGHBOURS * median and median > _EVEN_SPREAD * even_spacing)


def _have_bragg_peak(centres: Floats) -> bool:
    """Return whether the structure factor of these positions has a peak away from k = 0."""
    places = np.rint(centres - centres.min(axis=0)).astype(int)
    comb = np.zeros(2 * places.max(axis=0) + 2, np.float32)
    comb[tuple(places.T)] = 1
    structure_factor = abs(scipy.fft.rfft2(comb)) ** 2 / len(centres)
    structure_factor[:4, :4] = 0
    structure_factor[-3:, :4] = 0
    return bool(structure_factor.max() > max(_MIN_BRAGG_PEAK, _MIN_BRAGG_SHARE * len(centres)))


def _less_background(values: Floats, known: Vector) -> Floats:
    """Return the values minus the quadratic that most pixels follow, and 0 where not known."""
    rows, columns = _sample(known)
    terms = np.column_stack([np.ones(len(rows)), *_quadratic_terms(rows, columns, values.shape)])
    coefficients, _ = _robust_fit(terms, values[rows, columns])
    all_rows = np.arange(len(values))[:, None]
    all_terms = _quadratic_terms(all_rows, np.arange(values.shape[1]), values.shape)
    bow = sum(factor * term for factor, term in zip(coefficients[1:], all_terms, strict=True))
    return np.where(known, values - coefficients[0] - bow, 0)


def _sample(mask: Vector) -> tuple[Vector, Vector]:
    """Return the rows and columns of some of a mask's pixels, at strides that match no lattice."""
    places = np.flatnonzero(mask)
    if len(places) > _SAMPLES:
        fractions = np.arange(_SAMPLES) * _GOLDEN_RATIO % 1
        places = places[(fractions * len(places)).astype(int)]
    rows, columns = np.divmod(places, mask.shape[1])
    return rows, columns


def _quadratic_terms(rows: Vector, columns: Vector, shape: tuple[int, ...]) -> list[Floats]:
    """Return x, y, x², xy and y² at these pixels, where x and y run from -1/2 to 1/2."""
    y = rows / shape[0] - 0.5
    x = columns / shape[1] - 0.5
    return [x, y, x * x, x * y, y * y]


def _robust_fit(terms: Floats, heights: Floats) -> tuple[Vector, float]:
    """Return the coefficients of a fit without outliers, and the rms residual of that fit."""
    misses = abs(heights - np.median(heights))
    kept = misses <= np.quantile(misses, _FIRST_FIT_SHARE)
    for _ in range(4):
        design = terms[kept]
        coefficients = np.linalg.lstsq(design.T @ design, design.T @ heights[kept], rcond=1e-10)[0]
        misses = abs(heights - terms @ coefficients)
        kept = misses <= _OUTLIER_MISSES * np.median(misses)
    return coefficients, float(np.sqrt(np.mean(misses[kept] ** 2)))
