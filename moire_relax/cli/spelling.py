"""Letters that a terminal or a pipe cannot encode, spelled out."""

from __future__ import annotations

import codecs
import io
import unicodedata
from typing import Any

_HANDLER = "moire_relax.spell"
_SIGNS = {"Å": "A", "°": " deg", "²": "^2", "³": "^3", "×": "x", "±": "+/-", "≥": ">=", "≤": "<="}
_SIGNS |= {"√": "sqrt", "–": "-", "−": "-", "′": "'", "⁻": "^-", "→": "->", "·": "*", "ħ": "hbar"}
_SIGNS |= {"ε": "eps", "λ": "lambda", "µ": "u", "≈": "~"}


def _spelled(letter: str) -> str:
    if letter in _SIGNS:
        return _SIGNS[letter]
    words = unicodedata.name(letter, "").split()
    if words[:1] == ["GREEK"] and len(words) == 4:
        return words[3].title() if words[1] == "CAPITAL" else words[3].lower()
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return bare or ascii(letter)[1:-1]


def _handle(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if "\udc80" <= letter <= "\udcff":  # a byte of a file's name, which goes out as it came in
        return bytes([ord(letter) - 0xDC00]), error.start + 1
    return _spelled(letter), error.start + 1


codecs.register_error(_HANDLER, _handle)


def spell_on(stream: Any) -> None:
    """Make a stream spell out what its code page lacks."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_HANDLER)


def as_shown(text: str, stream: Any) -> str:
    """The text as that stream will show it, so that columns can be aligned."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding, "surrogateescape")
