"""Users' text in pictures: never read as mathematics, and never drawn as empty boxes."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from ..extras import require

if TYPE_CHECKING:
    from matplotlib.text import Text


def literal(text: str) -> str:
    """Return a user's text, fit for any label. A letter that the font lacks is spelled out."""
    require("plot")
    import matplotlib

    # Beside mathematics, matplotlib draws with the first font alone.
    first_font = _file_of(matplotlib.rcParams["font.family"][0])
    return _spelled(text, _lacking(text, [first_font]))


def set_literal(label: Text, text: str) -> None:
    """Give a label a text without mathematics, in whichever installed fonts have its letters."""
    from matplotlib.font_manager import fontManager

    families = list(label.get_fontfamily())
    lacking = _lacking(text, map(_file_of, families))
    upright = (font for font in fontManager.ttflist if font.style == "normal")
    for font in sorted(upright, key=lambda font: (font.weight != 400, font.name)):
        # The Last Resort font has a box for every letter, and TeX's fonts have other signs.
        unfit = font.name.replace(" ", "").startswith((".", "LastResort", "cm"))
        if not lacking or unfit or font.name in families:
            continue
        if _lacking(lacking, [font.fname]) != lacking:
            families.append(font.name)
            lacking = _lacking(lacking, [_file_of(font.name)])
    label.set(text=_spelled(text, lacking), fontfamily=families)


def _file_of(family: str) -> str:
    """Return the file of the font that matplotlib takes for a family."""
    from matplotlib.font_manager import FontProperties, findfont

    return findfont(FontProperties(family=[family]))


def _lacking(letters: Iterable[str], files: Iterable[str]) -> set[str]:
    """Return those of the letters that none of these font files has."""
    from matplotlib.font_manager import get_font

    lacking = set(letters) - {"\n"}
    for file in files:
        with suppress(OSError, RuntimeError):  # a font of bitmaps, or one that is gone
            font = get_font(file)
            lacking = {letter for letter in lacking if not font.get_char_index(ord(letter))}
    return lacking


def _spelled(text: str, lacking: set[str]) -> str:
    """Return the text with code points for the lacking letters, and with dollar signs escaped."""
    return "".join(f"[U+{ord(x):04X}]" if x in lacking else x for x in text).replace("$", r"\$")
