"""Print to the right stream, with the letters that it cannot encode spelled out."""

from __future__ import annotations

import codecs
import io
import sys
import unicodedata
from typing import Any, TextIO

import click

from ..errors import InputError

#: The key under which click's context notes that a file streams to stdout.
_STDOUT_TAKEN = "moire_relax.stdout_taken"
#: The name under which Python's codecs know ``_spell_unencodable``.
_HANDLER = "moire_relax.spell"
_SIGNS = {"Å": "A", "°": " deg", "²": "^2", "³": "^3", "×": "x", "±": "+/-", "≥": ">=", "≤": "<="}
_SIGNS |= {"√": "sqrt", "–": "-", "−": "-", "′": "'", "⁻": "^-", "→": "->", "·": "*", "ħ": "hbar"}
_SIGNS |= {"ε": "eps", "λ": "lambda", "µ": "u", "≈": "~"}


def _spelled(letter: str) -> str:
    """Return a letter in ASCII: by its name, without its accent, or else as an escape."""
    if letter in _SIGNS:
        return _SIGNS[letter]
    words = unicodedata.name(letter, "").split()
    # A plain Greek letter has a name such as GREEK SMALL LETTER THETA.
    if words[:1] == ["GREEK"] and len(words) == 4:
        return words[3].title() if words[1] == "CAPITAL" else words[3].lower()
    bare = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return bare or ascii(letter)[1:-1]


def _spell_unencodable(error: UnicodeError) -> tuple[str | bytes, int]:
    """Return what replaces the letter that a stream cannot encode, and where encoding goes on."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if "\udc80" <= letter <= "\udcff":  # a byte of a file's name, which goes out as it came in
        return bytes([ord(letter) - 0xDC00]), error.start + 1
    return _spelled(letter), error.start + 1


codecs.register_error(_HANDLER, _spell_unencodable)


def spell_on(stream: Any) -> None:
    """Make a stream spell out what its code page lacks."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_HANDLER)


def as_shown(text: str, stream: Any) -> str:
    """Return the text as this stream will show it, so that columns can be aligned."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding, "surrogateescape")


def leave_stdout_to(path: str) -> None:
    """Leave stdout to the file that streams there, and send the summary to stderr."""
    context = click.get_current_context()
    if context.params.get("as_json"):
        raise InputError(f"--json and {path} both go to standard output; give the file a name.")
    context.meta[_STDOUT_TAKEN] = True


def echo(text: str = "", err: bool = False) -> None:
    """Print a line of the summary or, with ``err``, a message."""
    stream = stream_of(err)
    click.echo(as_shown(text, stream), stream)


def stream_of(err: bool = False) -> TextIO:
    """Return the stream for the summary or, with ``err``, for a message."""
    context = click.get_current_context(silent=True)
    stdout_is_taken = context is not None and context.meta.get(_STDOUT_TAKEN)
    return sys.stderr if err or stdout_is_taken else sys.stdout
