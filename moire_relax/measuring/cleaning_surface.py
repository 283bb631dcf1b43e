"""What lies on a sample beside its moiré: steps, bubbles and spikes.

However sharp a moiré's spots and walls are, they come back all over the image. These do not.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage

from ..numerics.arrays import Floats, Vector

_AROUND = np.ones((3, 3), bool)
_SAMPLES = 3000  # pixels that a background is fitted to
_MOST_REGIONS = 12
#: A step's slope over the upper quartile of all slopes, and its height over a terrace's roughness.
_STEEP, _HIGH = 2.2, 2.0
#: A blemish's height over that which most parts of the image reach, and over most pixels'.
_RARE, _TALL = 2.5, 8.0


def _sample(where: Vector) -> tuple[Vector, Vector]:
    """Rows and columns of some of these pixels, at strides that no lattice keeps."""
    places = np.flatnonzero(where)
    if len(places) > _SAMPLES:
        places = places[(np.arange(_SAMPLES) * 0.6180339887 % 1 * len(places)).astype(int)]
    rows, columns = np.divmod(places, where.shape[1])
    return rows, columns


def _quadratic(rows: Vector, columns: Vector, shape: tuple[int, ...]) -> list[Floats]:
    y, x = rows / shape[0] - 0.5, columns / shape[1] - 0.5
    return [x, y, x * x, x * y, y * y]


def _fitted(terms: Floats, heights: Floats) -> tuple[Vector, float]:
    """Least squares that leave outliers out, and the size of the rest."""
    misses = abs(heights - np.median(heights))
    kept = misses <= np.quantile(misses, 0.7)
    for _ in range(4):
        some = terms[kept]
        parts = np.linalg.lstsq(some.T @ some, some.T @ heights[kept], rcond=1e-10)[0]
        misses = abs(heights - terms @ parts)
        kept = misses <= 4 * np.median(misses)
    return parts, float(np.sqrt(np.mean(misses[kept] ** 2)))


def terraces(values: Floats, fine: float) -> tuple[Floats, Vector, int] | None:
    """Each pixel's terrace's height, where the steps are, and how many terraces there are.

    ``fine`` is the size of the detail that binning has taken out of the values.
    """
    known = np.isfinite(values)
    if not known.all():
        values = values[tuple(scipy.ndimage.distance_transform_edt(~known, return_indices=True)[1])]
    best, sample = None, _sample(known)
    for blur in (1.0, 2.5):
        smooth = scipy.ndimage.gaussian_filter(values, blur, truncate=3)
        up, across = np.array(np.gradient(smooth))
        slopes = (up - np.median(up[sample])) ** 2 + (across - np.median(across[sample])) ** 2
        least = max(np.quantile(slopes[sample], 0.75), 1e-8 * slopes.max())
        steep = slopes > _STEEP**2 * least
        if steep.sum() < min(values.shape) / 2:
            continue
        found = _levels(values, known, steep, fine)
        if found and (best is None or found[2] > best[2]):
            best = found
    return best


def _levels(
    values: Floats, known: Vector, steep: Vector, fine: float
) -> tuple[Floats, Vector, int] | None:
    """``terraces``, if these slopes part the image into a few wide regions of unlike heights."""
    labels = scipy.ndimage.label(~scipy.ndimage.binary_dilation(steep, _AROUND))[0]
    shares = np.bincount(labels[known], minlength=labels.max() + 1) / known.sum()
    shares[0] = 0
    outer = np.isin(np.arange(len(shares)), [*labels[[0, -1]].flat, *labels[:, [0, -1]].flat])
    wide = np.flatnonzero(shares > np.where(outer, 0.02, 0.08))
    if len(wide) < 2 or (shares > 0.004).sum() > _MOST_REGIONS:
        return None
    # A moiré's domains are no longer than a period, and terraces run through the image.
    boxes = scipy.ndimage.find_objects(labels)
    long = [i for i in wide if np.divide(labels[boxes[i - 1]].shape, labels.shape).max() > 0.7]
    if shares[long].sum() < 0.5 * shares.sum():
        return None
    inside = np.isin(labels, wide)
    sample = _sample(inside & known)
    own = labels[sample][:, None] == wide
    terms = np.column_stack([own, *_quadratic(*sample, values.shape)])
    rough = np.array([np.median(values[(labels == i) & known]) for i in wide])
    parts, roughness = _fitted(terms, values[sample] - own @ rough)
    heights = np.zeros(len(shares))
    heights[wide] = rough + parts[: len(wide)]
    least = _HIGH * max(roughness, fine)
    if (count := 1 + int((np.diff(np.sort(heights[wide])) > least).sum())) < 2:
        return None
    depth, nearest = scipy.ndimage.distance_transform_edt(~inside, return_indices=True)
    offsets = heights[labels[tuple(nearest)]]
    border = scipy.ndimage.morphological_gradient(offsets, (3, 3)) > least
    if not border.any():
        return None
    reach = 1.5 * np.median(depth[border]) + 1
    steps = (scipy.ndimage.distance_transform_edt(~border) <= reach) & ~inside
    return offsets, steps | border, max(count, 2)


def blemishes(values: Floats, fine: float) -> tuple[Vector, Vector]:
    """Where bubbles, dirt and pits are, and where spikes are."""
    bubbles, spikes = np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    for _ in range(4):  # a large one bends the background, and hides the smaller ones
        known = np.isfinite(values) & ~bubbles & ~spikes
        if known.sum() < 0.3 * np.isfinite(values).sum():
            break
        rest = _less_background(values, known)
        floor = max(fine, 1e-5 * abs(values[known]).mean())
        found, usual = _outliers(rest, known, floor)
        if not found.any():
            break
        cores = scipy.ndimage.binary_opening(found, np.ones((2, 2), bool))
        wide = scipy.ndimage.binary_propagation(cores | bubbles, _AROUND, found | bubbles)
        spikes |= found & ~wide
        if (wide & found).any():
            skirts = scipy.ndimage.binary_propagation(wide & found, _AROUND, abs(rest) > usual)
            # A wide one lifts every tile, so its foot is followed further down, but not far.
            foot = abs(rest) > min(usual, 4 * float(np.median(abs(rest[known]))))
            reach = 1 + int(np.sqrt(skirts.sum() / len(_centres(skirts))) / 4)
            skirts = scipy.ndimage.binary_dilation(skirts, _AROUND, reach, foot)
            bubbles |= scipy.ndimage.binary_dilation(skirts, iterations=2)
    return bubbles, spikes


def _less_background(values: Floats, known: Vector) -> Floats:
    """Less the quadratic that most pixels follow, and 0 where not known."""
    sample = _sample(known)
    terms = np.column_stack([np.ones(len(sample[0])), *_quadratic(*sample, values.shape)])
    parts = _fitted(terms, values[sample])[0]
    rows, columns = np.arange(len(values))[:, None], np.arange(values.shape[1])
    waves = zip(parts[1:], _quadratic(rows, columns, values.shape), strict=True)
    return np.where(known, values - parts[0] - sum(a * b for a, b in waves), 0)


def _outliers(rest: Floats, known: Vector, floor: float) -> tuple[Vector, float]:
    """The pixels that are too high or low for the moiré, and the height that it does reach."""
    heights = abs(rest)
    common = max(float(np.quantile(heights[_sample(known)], 0.9)), floor)
    usual = max(_recurring(heights, known), floor)
    if _TALL * common < _RARE * usual:  # every part of the image may have some
        tall = heights > _TALL * common
        if len(_centres(tall)) > 7 and not _are_sites(tall, rest):
            return tall, 2 * common
    # Spots that are smaller than a pixel are caught here and there, at unlike heights.
    while (rare := heights > _RARE * usual).any() and _are_sites(rare, rest):
        usual *= 1.5
    return rare, usual


def _recurring(heights: Floats, known: Vector) -> float:
    """The height that two in three tiles reach. A tile is a third of the shorter side."""
    side = min(heights.shape) / 3
    rows, columns = (np.linspace(0, n, round(n / side) + 1)[:-1].astype(int) for n in known.shape)
    tops = np.maximum.reduceat(np.maximum.reduceat(heights, rows), columns, axis=1)
    filled = np.add.reduceat(np.add.reduceat(known, rows, dtype=int), columns, axis=1)
    return float(np.quantile(tops[filled >= 0.5 * filled.max()], 1 / 3))


def _centres(where: Vector) -> Floats:
    labels = scipy.ndimage.label(where, _AROUND)[0][where]
    sums = [np.bincount(labels, axis)[1:] for axis in np.nonzero(where)]
    return np.column_stack(sums) / np.bincount(labels)[1:, None]


def _are_sites(where: Vector, rest: Floats) -> bool:
    """Whether spots are in step with the rest's waves or each other, as random ones are not."""
    if len(centres := _centres(where)) < 3:
        return False
    sizes = abs(
        scipy.fft.fft2(np.where(where, 0, rest).astype(np.float32), 2 * np.array(rest.shape))
    )
    cycles = [scipy.fft.fftfreq(n) for n in sizes.shape]
    sizes[np.ix_(*(abs(f) * len(f) < 4 for f in cycles))] = 0
    peaks = np.unravel_index(np.argpartition(sizes.ravel(), -24)[-24:], sizes.shape)
    k = 2 * np.pi * np.array([f[i] for f, i in zip(cycles, peaks, strict=True)])
    in_step = abs(np.exp(1j * centres @ k).mean(axis=0))
    if in_step.max() ** 2 > max(8 / len(centres), 0.05) or np.median(in_step) > 0.9:
        return True
    if len(centres) < 5:
        return False
    if len(centres) < 500:
        apart = np.linalg.norm(centres[:, None] - centres, axis=-1)
        close, middle = np.quantile(np.sort(apart)[:, 1], [0.25, 0.5])
        spacing = np.sqrt(np.ptp(centres, axis=0).prod() / len(centres))
        if close > 0.85 * middle and middle > 0.8 * spacing:
            return True
    places = np.rint(centres - centres.min(axis=0)).astype(int)
    comb = np.zeros(2 * places.max(axis=0) + 2, np.float32)
    comb[tuple(places.T)] = 1
    power = abs(scipy.fft.rfft2(comb)) ** 2 / len(centres)
    power[:4, :4] = power[-3:, :4] = 0
    return bool(power.max() > max(20, 0.02 * len(centres)))
