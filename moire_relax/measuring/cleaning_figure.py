"""Find what a figure adds to its data: a page around it, and a scale bar and lettering upon it.

Both are recognised by what no measurement has: large areas of exactly one value, with sharp edges.
The thresholds are empirical. Each trades an ornament that is missed against data that are cut away.

The page is the uniform background of a figure, ink is whatever differs from the page, and a blot is
a connected region of ink. Paint is the uniform colour of a scale bar or of lettering.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..numerics.arrays import Vector
from .picture import MIN_SIDE

Box = tuple[slice, ...]  # rows and columns
#: How far ink is from the page's colour, over the image's range: past JPEG's ripples, or at all.
_INKS = (0.03, 0.002)
#: A pixel with its eight neighbours.
_NEIGHBOURS = np.ones((3, 3), bool)
#: A page shows along this fraction of one edge, or if it is transparent along this fraction of
#: each.
_PAGE_SHARE = 0.5
_TRANSPARENT_SHARE = 0.6
#: A panel covers at least this fraction of the page, and fills this fraction of its own box.
_MIN_PANEL_AREA = 0.03
_MIN_PANEL_FILL = 0.9
#: A rectangle's length changes by less than this factor with the cover at which it is measured.
_STRAIGHT_EDGE = 1.08
#: Another blot is a panel too if it has this fraction of the largest one's area.
_OTHER_PANEL = 0.4
#: A line of a frame varies by less than this fraction of what the data's calmest lines do.
_FRAME_SPREAD = 0.4

#: Distances from the paint's colour, over the image's range: the paint itself, the paint with
#: JPEG's ripples, and what must surround it for its edge to be sharp.
_PURE_PAINT = 0.01
_NEAR_PAINT = 0.06
_BEYOND_EDGE = 0.25
#: A letter has at least this many pixels. Beside a scale bar, smaller marks count too.
_MIN_LETTER = 12
_MIN_MARK_BESIDE_BAR = 4
#: A colour that covers more than this fraction of the image is the data's own.
_MAX_PAINTED = 0.25
#: Lettering lies in at most this many of the image's 4 × 4 tiles, and saturated sites in more.
_MAX_TILES = 6
#: If more than this fraction of the image would be left out as lettering, none is.
_MAX_LETTERING = 0.3
#: More solid rectangles than this are a pattern, and no scale bars.
_MAX_BARS = 3


class _Panel(NamedTuple):
    """The largest rectangle of ink on a page."""

    box: Box
    #: How many blots of about that size the page has, with this one.
    alike: int


def data_box(values: Vector) -> tuple[Box, int]:
    """Return the rows and columns of the data, and how many panels of about that size there are."""
    box: Box = slice(0, len(values)), slice(0, values.shape[1])
    panels = 1
    for _ in range(3):  # a page may lie in a window, or a panel on a ground
        panel = _panel_on_page(values[box])
        if panel is None:
            break
        box = _within(box, panel.box)
        panels = max(panels, panel.alike)
    if values[box].shape != values.shape:
        box = _unframed(values, box)
    return box, panels


def _panel_on_page(values: Vector) -> _Panel | None:
    """Return the panel that lies on a page of one colour, or None if there is no page or panel."""
    page = _page(values)
    if page is None:
        return None
    if np.isnan(page):
        known = np.isfinite(values)
        panel = _panel(known)
        # With no axes around it, this is a scan with missing pixels, which count in its width.
        if panel is not None and known.sum() - known[panel.box].sum() < MIN_SIDE:
            return None
        return panel
    from_page = abs(values - page)
    for ink in _INKS:
        panel = _panel(from_page > ink * np.nanmax(from_page))
        if panel is not None:
            return panel
    return None


def _within(outer: Box, inner: Box) -> Box:
    """Return a box that counts from the corner of an outer one, in the whole image's pixels."""
    rows, columns = (
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(outer, inner, strict=True)
    )
    return rows, columns


def _page(values: Vector) -> float | None:
    """Return the one value that most of an edge has, NaN for a transparent page, or None."""
    edges = values[0], values[-1], values[:, 0], values[:, -1]
    if all(np.isnan(edge).mean() > _TRANSPARENT_SHARE for edge in edges):
        return np.nan
    middles = [np.sort(edge)[len(edge) // 2] for edge in edges]
    shares = [np.mean(edge == middle) for edge, middle in zip(edges, middles, strict=True)]
    return float(middles[np.argmax(shares)]) if max(shares) > _PAGE_SHARE else None


def _longest_run(flags: Vector) -> slice:
    """Return the longest stretch in which the flags are all true."""
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return slice(*ends[np.diff(ends).argmax()].tolist())


def _panel(ink: Vector) -> _Panel | None:
    """Return the largest blot of ink without its ticks, if it is a rectangle on the page."""
    labels, count = scipy.ndimage.label(ink, _NEIGHBOURS)
    if not count:
        return None
    boxes = scipy.ndimage.find_objects(labels)
    areas = np.array([labels[box].size for box in boxes])
    largest = int(areas.argmax())
    if areas[largest] < _MIN_PANEL_AREA * ink.size or areas[largest] == ink.size:
        return None
    # The blot's holes are filled: all is solid but the gap around it, whose label is 1.
    outer = boxes[largest]
    gaps, _ = scipy.ndimage.label(np.pad(labels[outer] != largest + 1, 1, constant_values=True))
    solid = gaps[1:-1, 1:-1] != 1
    rows = _straight_span(solid.sum(axis=1))
    columns = _straight_span(solid.sum(axis=0))
    if rows is None or columns is None or solid[rows, columns].mean() < _MIN_PANEL_FILL:
        return None
    alike = int((areas > _OTHER_PANEL * areas[largest]).sum())
    return _Panel(_within(outer, (rows, columns)), alike)


def _straight_span(cover: Vector) -> slice | None:
    """Return the lines that a blot covers by half, or None if it tapers as no rectangle does."""
    wide = _longest_run(cover > 0.35 * cover.max())
    narrow = _longest_run(cover > 0.7 * cover.max())
    length = narrow.stop - narrow.start
    if length < MIN_SIDE or wide.stop - wide.start > _STRAIGHT_EDGE * length + 2:
        return None
    return _longest_run(cover > 0.5 * cover.max())


def _unframed(values: Vector, box: Box) -> Box:
    """Return a box without the lines at its edges that are nearly even, as those of a frame are."""
    spans = []
    for lines in (values[box], values[box].T):
        thickest = min(max(len(lines) // 40, 10), len(lines) // 4)
        if lines.shape[1] > 4 * thickest:  # the frame's other two sides cross each line's ends
            lines = lines[:, thickest:-thickest]
        spreads = np.ptp(np.quantile(np.nan_to_num(lines), [0.1, 0.9], axis=1), axis=0)
        even = spreads < _FRAME_SPREAD * np.quantile(spreads[thickest:-thickest], 0.1)
        even_at_start = int(np.argmin(even[:thickest]))
        even_at_end = int(np.argmin(even[::-1][:thickest]))
        spans.append(slice(even_at_start, len(lines) - even_at_end))
    return _within(box, (spans[0], spans[1]))


def lettering(values: Vector) -> Vector:
    """Return where a scale bar, a label or its box is painted in the lightest or darkest colour.

    AA spots can be saturated too, but they are all over the image.
    """
    lettered = np.zeros(values.shape, bool)
    low = np.nanmin(values)
    high = np.nanmax(values)
    for paint in (low, high):
        if np.count_nonzero(values == paint) < _MIN_LETTER:
            continue
        from_paint = abs(values - paint) / (high - low)
        painted = from_paint < _NEAR_PAINT
        if painted.mean() > _MAX_PAINTED:
            continue
        if _count_tiles(from_paint < _PURE_PAINT) <= _MAX_TILES:
            for box in _marks(painted, from_paint, _MIN_LETTER):
                lettered[_grown(box, 2)] = True
        for bar in _bars(painted, from_paint):
            lettered[_grown(bar, 2)] = True
            beside = _grown(bar, max(painted[bar].shape) // 3)
            for box in _marks(painted[beside], from_paint[beside], _MIN_MARK_BESIDE_BAR):
                lettered[beside][_grown(box, 2)] = True
    return lettered if lettered.mean() < _MAX_LETTERING else np.zeros_like(lettered)


def _count_tiles(mask: Vector) -> int:
    """Return how many of an image's 4 × 4 tiles hold a pixel of this mask."""
    rows, columns = np.nonzero(mask)
    tile_rows = 4 * rows // mask.shape[0]
    tile_columns = 4 * columns // mask.shape[1]
    return len(np.unique(4 * tile_rows + tile_columns))


def _marks(painted: Vector, from_paint: Vector, least_pixels: int) -> list[Box]:
    """Return the boxes of the patches of at least this size that have paint's sharp edge."""
    labels: Vector = scipy.ndimage.label(painted, _NEIGHBOURS)[0]
    boxes = scipy.ndimage.find_objects(labels)
    marks = []
    for index in np.flatnonzero(np.bincount(labels[painted])[1:] >= least_pixels):
        wider = _grown(boxes[index], 2)
        patch = labels[wider] == index + 1
        rim = from_paint[wider][scipy.ndimage.binary_dilation(patch, _NEIGHBOURS, 2) & ~patch]
        if 2 * np.count_nonzero(rim > _BEYOND_EDGE) > len(rim):
            marks.append(boxes[index])
    return marks


def _bars(painted: Vector, from_paint: Vector) -> list[Box]:
    """Return the boxes of the scale bars, which are solid rectangles that are wider than high."""
    # A bar is at least three pixels high, and a sixteenth of the image long.
    least_length = 2 * max(min(painted.shape) // 32, 6) + 1
    least_shape = (3, least_length)
    rows = np.flatnonzero(painted.sum(axis=1) >= least_length)
    if not rows.size:
        return []
    band = slice(rows[0], rows[-1] + 1), slice(0, painted.shape[1])
    cores = scipy.ndimage.minimum_filter(painted[band], least_shape, mode="constant")
    if not cores.any():
        return []
    solid = scipy.ndimage.maximum_filter(cores, least_shape)
    _, count = scipy.ndimage.label(solid)
    if count > _MAX_BARS:
        return []
    bars = []
    for box in _marks(solid, from_paint[band], 1):
        height, width = solid[box].shape
        is_filled = scipy.ndimage.binary_fill_holes(solid[box]).mean() > 0.8
        # What spans nearly the whole width is a bad row of the scan.
        if is_filled and 1.5 * height < width < 0.7 * solid.shape[1]:
            bars.append(_within(band, box))
    return bars


def _grown(box: Box, by: int) -> Box:
    """Return a box that reaches so many pixels further on each side."""
    rows, columns = (slice(max(span.start - by, 0), span.stop + by) for span in box)
    return rows, columns
