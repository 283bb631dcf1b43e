"""Read a text file, however it was saved."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..errors import InputError
from .writing import FilePath, opened

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: Typographic minus signs, dashes and spaces, with their plain forms.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2010\u2011\u00a0\u202f\u2009", "----   ")


class Text(NamedTuple):
    """A file's text with Unix line ends, and whether its code page had to be assumed."""

    content: str
    assumed_code_page: bool


def _encoding_of(raw: bytes) -> str:
    """Return the Unicode encoding that a file's first bytes or its zero bytes point to."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16 every other byte of Latin text is zero. A third leaves room for other letters.
    if raw.count(0) > len(raw) // 3:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    return "utf-8"


def read_bytes(path: FilePath, max_bytes: int) -> bytes:
    """Return a file's content, or raise InputError if it is larger than the limit."""
    with opened(path) as file:
        raw = file.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes / 1e6:g} MB. "
            "Check that it is the right file, or thin it out."
        )
    return raw


def read_text(path: FilePath, max_bytes: int) -> Text:
    """Decode UTF-8, UTF-16 or UTF-32, and anything else as Windows-1252."""
    raw = read_bytes(path, max_bytes)
    assumed_code_page = False
    try:
        content = raw.decode(_encoding_of(raw))
    except UnicodeDecodeError:
        content = raw.decode("cp1252", errors="replace")
        assumed_code_page = True
    if "\0" in content:
        raise InputError(f"{path} is not a text file, or is damaged. Save it as plain UTF-8 text.")
    content = content.lstrip("\ufeff").rstrip("\x1a")  # byte order marks, and DOS's end of file
    return Text(re.sub(r"\r+\n|\r", "\n", content), assumed_code_page)


@contextmanager
def reading_text(path: FilePath, max_bytes: int) -> Iterator[Text]:
    """Yield a file's text to a block that parses it.

    If the code page had to be assumed, an InputError from the block says so, as a possible cause.
    """
    text = read_text(path, max_bytes)
    try:
        yield text
    except InputError as error:
        if not text.assumed_code_page:
            raise
        lines = enumerate(text.content.split("\n"), start=1)
        line = next((number for number, words in lines if not words.isascii()), 1)
        raise InputError(
            f"{error} The file's encoding is not UTF-8 (see line {line}), so it was read as "
            "Windows-1252. If it has another, such as Shift-JIS (cp932) or GBK, save it as UTF-8."
        ) from None


def plain_numbers(text: str) -> str:
    """Return text with typographic minus signs and spaces, and Fortran's exponents, made plain."""
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text.translate(_TYPOGRAPHY))
