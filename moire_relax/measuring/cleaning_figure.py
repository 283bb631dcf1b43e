"""What a figure adds to its data: a page around it, and a scale bar and lettering upon it."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..numerics.arrays import Vector
from .picture import MIN_SIDE

Box = tuple[slice, ...]  # rows and columns
#: How far ink is from the page's colour, over the image's range: past JPEG's ripples, or at all.
_INKS = (0.03, 0.002)
_AROUND = np.ones((3, 3), bool)


def data_box(values: Vector) -> tuple[Box, int]:
    """The rows and columns of the data, and how many panels of about that size the page has."""
    box: Box = slice(0, len(values)), slice(0, values.shape[1])
    panels = 1
    for _ in range(3):  # a page may lie in a window, or a panel on a ground
        part = values[box]
        if (page := _page(part)) is None:
            break
        if np.isnan(page):
            found = _panel(known := np.isfinite(part))
            # With no axes around it, this is a scan with missing pixels, which count in its width.
            if found and known.sum() - known[found[0]].sum() < MIN_SIDE:
                break
        else:
            away = abs(part - page)
            tries = (_panel(away > ink * np.nanmax(away)) for ink in _INKS)
            found = next(filter(None, tries), None)
        if found is None:
            break
        box, panels = _within(box, found[0]), max(panels, found[1])
    return (box if values[box].shape == values.shape else _unframed(values, box)), panels


def _within(outer: Box, inner: Box) -> Box:
    rows, columns = (
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(outer, inner, strict=True)
    )
    return rows, columns


def _page(values: Vector) -> float | None:
    """The one value that most of an edge has, as no measurement does. It is NaN if transparent."""
    edges = values[0], values[-1], values[:, 0], values[:, -1]
    if all(np.isnan(edge).mean() > 0.6 for edge in edges):
        return np.nan
    middles = [np.sort(edge)[len(edge) // 2] for edge in edges]
    shares = [np.mean(edge == middle) for edge, middle in zip(edges, middles, strict=True)]
    return float(middles[np.argmax(shares)]) if max(shares) > 0.5 else None


def _longest(flags: Vector) -> slice:
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return slice(*ends[np.diff(ends).argmax()].tolist())


def _panel(ink: Vector) -> tuple[Box, int] | None:
    """The largest blot of ink, without its ticks, if it is a rectangle that lies on the page."""
    labels, count = scipy.ndimage.label(ink, _AROUND)
    if not count:
        return None
    boxes = scipy.ndimage.find_objects(labels)
    areas = np.array([labels[box].size for box in boxes])
    outer = boxes[best := int(areas.argmax())]
    if areas[best] < 0.03 * ink.size or areas[best] == ink.size:
        return None
    gaps = scipy.ndimage.label(np.pad(labels[outer] != best + 1, 1, constant_values=True))[0]
    solid, spans = gaps[1:-1, 1:-1] != 1, []
    for axis in (1, 0):
        cover = solid.sum(axis=axis)
        wide, narrow = (_longest(cover > share * cover.max()) for share in (0.35, 0.7))
        length = narrow.stop - narrow.start
        if length < MIN_SIDE or len(cover[wide]) > 1.08 * length + 2:
            return None
        spans.append(_longest(cover > 0.5 * cover.max()))
    if solid[spans[0], spans[1]].mean() < 0.9:
        return None
    return _within(outer, (spans[0], spans[1])), int((areas > 0.4 * areas[best]).sum())


def _unframed(values: Vector, box: Box) -> Box:
    """Without the lines at its edges that are nearly even, as those of a frame are."""
    spans = []
    for lines in (values[box], values[box].T):
        reach = min(max(len(lines) // 40, 10), len(lines) // 4)
        lines = np.nan_to_num(lines[:, reach:-reach] if lines.shape[1] > 4 * reach else lines)
        spreads = np.ptp(np.quantile(lines, [0.1, 0.9], axis=1), axis=0)
        even = spreads < 0.4 * np.quantile(spreads[reach:-reach], 0.1)
        first, last = (int(np.argmin(each[:reach])) for each in (even, even[::-1]))
        spans.append(slice(first, len(lines) - last))
    return _within(box, (spans[0], spans[1]))


def lettering(values: Vector) -> Vector:
    """Where a scale bar, a label or its box is painted in the lightest or the darkest colour.

    AA spots can be saturated too, but they are all over the image.
    """
    found = np.zeros(values.shape, bool)
    low, high = np.nanmin(values), np.nanmax(values)
    for paint in (low, high):
        if np.count_nonzero(values == paint) < 12:
            continue
        away = abs(values - paint) / (high - low)
        if (painted := away < 0.06).mean() > 0.25:
            continue
        rows, columns = np.nonzero(away < 0.01)
        if len(np.unique(4 * rows // len(values) * 4 + 4 * columns // values.shape[1])) <= 6:
            for box in _marks(painted, away, 12):
                found[_grown(box, 2)] = True
        for bar in _bars(painted, away):
            near = _grown(bar, max(away[bar].shape) // 3)
            found[_grown(bar, 2)] = True
            for box in _marks(painted[near], away[near], 4):
                found[near][_grown(box, 2)] = True
    return found if found.mean() < 0.3 else np.zeros_like(found)


def _marks(painted: Vector, away: Vector, least: int) -> list[Box]:
    """The patches of at least so many pixels that have a sharp edge, as paint has."""
    labels: Vector = scipy.ndimage.label(painted, _AROUND)[0]
    boxes, marks = scipy.ndimage.find_objects(labels), []
    for index in np.flatnonzero(np.bincount(labels[painted])[1:] >= least):
        wider = _grown(boxes[index], 2)
        own = labels[wider] == index + 1
        rim = away[wider][scipy.ndimage.binary_dilation(own, _AROUND, 2) & ~own]
        if 2 * np.count_nonzero(rim > 0.25) > len(rim):
            marks.append(boxes[index])
    return marks


def _bars(painted: Vector, away: Vector) -> list[Box]:
    """Up to three solid rectangles, wider than high. More than that are a pattern."""
    size = 3, 2 * max(min(painted.shape) // 32, 6) + 1
    if not (rows := np.flatnonzero(painted.sum(axis=1) >= size[1])).size:
        return []
    band = slice(rows[0], rows[-1] + 1), slice(0, painted.shape[1])
    if not (cores := scipy.ndimage.minimum_filter(painted[band], size, mode="constant")).any():
        return []
    solid = scipy.ndimage.maximum_filter(cores, size)
    if scipy.ndimage.label(solid)[1] > 3:
        return []
    return [
        _within(band, box)
        for box in _marks(solid, away[band], 1)
        if scipy.ndimage.binary_fill_holes(solid[box]).mean() > 0.8
        and 1.5 * solid[box].shape[0] < solid[box].shape[1] < 0.7 * solid.shape[1]
    ]


def _grown(box: Box, by: int) -> Box:
    rows, columns = (slice(max(span.start - by, 0), span.stop + by) for span in box)
    return rows, columns
