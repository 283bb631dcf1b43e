"""Text: one matrix or several, with the scale in its header; or columns of x, y and z."""

from __future__ import annotations

import re

from ...errors import InputError, warn_accuracy
from ...io import units
from ...io.matrix import Matrix, parse_matrix, split_matrices
from ...io.table import number_in
from ...io.text import reading_text
from ..picture import MIN_SIDE
from .base import MAX_BYTES, ROW_ORDER, Image, ImageFile
from .columns import from_columns

_NUMBER = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)"
_SPACE = r'[\s,;|"]*'
_UNIT = r"([^\W\d_]+)"
# Gwyddion's header has the same lines in every language: the channel; the width and the height of a
# matrix, or the lateral unit of columns; and the unit of the values, which may be empty. A
# spreadsheet may have added quotes and separators.
_GAP = r'[ \t\u00a0,;|"]*'
_KEY = rf"#[^:：\n]{{1,60}}[:：]{_GAP}"
_NEXT_KEY = rf'{_GAP}\n"?{_KEY}'
_VALUE_UNIT = r"(?:[fpnµμumkMG]?(?:[mVANSFWKΩs]|Hz|Pa|rad)|deg|°|%|a\.u\.)(?:[ /<^][^\n]{0,30})?"
_GWYDDION_HEADER = re.compile(
    rf"{_KEY}(?P<channel>[^\n]{{0,200}})\n\"?{_KEY}"
    rf"(?:(?P<width>{_NUMBER}){_GAP}(?P<unit>{_UNIT}){_NEXT_KEY}(?P<height>{_NUMBER}){_GAP}(?P=unit)"
    rf"|(?P<lateral>m))"
    rf"{_NEXT_KEY}(?P<values>{_VALUE_UNIT})?{_GAP}$",
    re.M,
)
#: A header with one of these keys is in English, and is Gwyddion's only if it says "Value units".
_ENGLISH_KEY = re.compile(r"\b(?:width|height|lateral units|[xy] unit)\s*:", re.I)
_TRANSLATED = (
    "its header is read as Gwyddion's, with the width before the height and the top row first"
)


def read_text_image(source: ImageFile) -> Image:
    """Read an image from text. y rises with the row, except in exports of Gwyddion and WSxM."""
    try:
        with reading_text(source.path, MAX_BYTES) as text:
            content = _GWYDDION_HEADER.sub(_in_english, text.content)
            blocks = split_matrices(content)
            block = blocks[0]
            notes: tuple[str, ...] = ()
            if len(blocks) > 1:
                block, notes = source.chosen((_channel(each), each) for each in blocks)
            matrix = parse_matrix(block, source.name)
    except InputError as error:
        if "is not a text file" in str(error):
            raise source.unsupported("is neither text nor in a known format of images") from None
        raise
    words = "\n".join(matrix.header)
    rows, columns = matrix.values.shape
    is_columns = 3 <= columns < MIN_SIDE <= rows
    if is_columns:
        image = from_columns(source, matrix)
    else:
        if len(blocks) == 1 and _channel(block):
            source.chosen([(_channel(block), None)])
        elif len(blocks) == 1:
            source.refuse_channel()
        image = _scaled(source, matrix, words).noting(*notes)
        if re.search("WSxM ASCII Matrix", words, re.I):  # it starts at the bottom right
            image = image.noting("its rows are read from right to left, as WSxM stores them")
            return image._replace(values=image.values[:, ::-1], from_top=True).probed()
    if content != text.content:
        image = image.noting(_TRANSLATED)
    if re.search(r'^"?#\s*value units:', words, re.I | re.M):  # Gwyddion's export
        return image._replace(values=image.values[::-1], from_top=True).probed()
    if re.search("surface size:|WSxM", words, re.I):  # the exports of scanning probes' programs
        image = image.probed()
    return image if is_columns else image.noting(ROW_ORDER)


def _in_english(header: re.Match[str]) -> str:
    """Return what may be Gwyddion's header with English keys, or unchanged if it is not that."""
    if _ENGLISH_KEY.search(header[0]) or not units.known_length(header["unit"] or "m"):
        return header[0]
    lines = [f"# Channel: {header['channel']}"]
    if header["lateral"]:
        lines.append("# Lateral units: m")
    else:
        lines.append(f"# Width: {header['width']} {header['unit']}")
        lines.append(f"# Height: {header['height']} {header['unit']}")
    lines.append(f"# Value units: {header['values'] or ''}")
    return "\n".join(lines)


def _channel(block: str) -> str:
    """Return the name that a matrix's header gives its channel, or an empty one."""
    match = re.search(r'^"?#? *channel:(.*)', block.lstrip("\n")[:5000], re.I | re.M)
    return match[1].strip(' \t,;|"') if match else ""


def _scaled(source: ImageFile, matrix: Matrix, words: str) -> Image:
    """Return a matrix as an image, with the scale in its header.

    The header's count of pixels must be the matrix's. Without that count, a truncated file can only
    be suspected.
    """
    values = matrix.values
    notes = matrix.notes
    match = re.search(rf"data size:{_SPACE}(\d+) *x *(\d+)", words, re.I)
    width, x_unit = _stated_size(words, 0)
    height, y_unit = _stated_size(words, 1)
    columns_if_square = len(values) * width / height if height and x_unit == y_unit else 0
    expected = int(match[1]) if match else round(columns_if_square)
    # A separator at the end of each row may stand for a last column of missing pixels.
    if matrix.padded is not None and matrix.padded.shape[1] == expected:
        values = matrix.padded
        notes = [note for note in notes if "ends in a separator" not in note]
    rows, columns = values.shape
    if match and (int(match[1]), int(match[2])) != (columns, rows):
        raise InputError(
            f"{source.name} announces {match[1]} × {match[2]} pixels, and has {columns} × {rows}. "
            "Copy it again, or mend its header."
        )
    image = Image(values, source.name, None, tuple(notes))
    if bool(x_unit) != bool(y_unit):
        side = f"{width or height:g} {x_unit or y_unit}"
        return image.noting(f"its header states one side alone, {side}, which is not used")
    image = image.scaled((width / max(columns, 1), height / max(rows, 1)), (x_unit, y_unit))
    x, y = image.pixel or (1, 1)
    if not match and min(rows, columns) >= MIN_SIDE and abs(y / x - 1) * rows > 0.5:
        warn_accuracy(
            f"By its header, the {columns} × {rows} pixels of {source.name} are not square, but "
            f"{x:.4g} × {y:.4g} Å; square ones would make {rows * y / x:.0f} rows. If the file was "
            "cut short, the twist and the strain are wrong: copy it again. If it is whole, say so "
            f"by a first line '# Data Size: {columns} x {rows}'."
        )
    return image


def _stated_size(header: str, axis: int) -> tuple[float, str]:
    """Return the width (axis 0) or the height (1) that a header states, and its unit.

    It may read "Width: 9 nm", "X Amplitude: 9 nm", or "Surface Size: 9 x 9" with "X Unit: nm".
    """
    name = ("width|x amplitude", "height|y amplitude")[axis]
    line = rf"^\W*(?:{name})\s*[:=]{_SPACE}{_NUMBER}[ \t\u00a0,;|\"]*{_UNIT}"
    if match := re.search(line, header, re.I | re.M):
        return number_in(match[1]) or 0, match[2]
    surface = re.search(rf"surface size:{_SPACE}{_NUMBER} *x *{_NUMBER}", header, re.I)
    named = re.search(rf"\b{'xy'[axis]} unit:{_SPACE}{_UNIT}", header, re.I)
    return (number_in(surface[axis + 1]) or 0, named[1]) if surface and named else (0, "")
