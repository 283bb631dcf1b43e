"""TOML as people type it, and TOML strings that keep any text as it is."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from ..errors import InputError
from .text import plain_numbers

_STRING_OR_COMMENT = re.compile(
    r'("""(?:\\.|[^\\])*?"""|' r"'''.*?'''|" r'"(?:\\.|[^"\\\n])*"|' r"'[^'\n]*'|#[^\n]*)",
    re.DOTALL,
)
# TOML would read [3,206] as two whole numbers, and so accept a decimal comma without a word.
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<![eE][+-])\d+,0*[1-9]\d*(?![\d.])")


def parse_toml(content: str, origin: str) -> dict[str, Any]:
    """Parse, allowing typographic minus signs and Fortran exponents outside strings."""
    pieces = _STRING_OR_COMMENT.split(content)
    pieces[::2] = map(plain_numbers, pieces[::2])
    for index in range(0, len(pieces), 2):
        if comma := _DECIMAL_COMMA.search(pieces[index]):
            line = ("".join(pieces[:index]) + pieces[index][: comma.start()]).count("\n") + 1
            raise InputError(
                f"{origin}, line {line}: {comma[0]} looks like a decimal comma. Write a decimal "
                "point; between two numbers, put a space after the comma."
            )
    try:
        return tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        shown = (
            f" The line reads: {content.split(chr(10))[int(place[1]) - 1][:80]}" if place else ""
        )
        raise InputError(
            f"{origin} is not valid TOML: {error}. Write key = value, text in straight double "
            f"quotes, numbers like 0.5 or 5e-4, and # before a title or comment.{shown}"
        ) from None


def line_of(content: str, table: str, key: str) -> int | None:
    """The number of the line that opens ``[key]`` or sets ``key`` in ``[table]``, in any case."""
    current = ""
    for number, line in enumerate(content.casefold().split("\n"), start=1):
        if header := re.match(r"\s*\[\s*([\w-]+)\s*\]", line):
            current = header[1]
            if not table and current == key:
                return number
        elif current == table and re.match(rf"""\s*["']?{re.escape(key)}["']?\s*=""", line):
            return number
    return None


def quoted(text: str) -> str:
    """A TOML string."""

    def escape(match: re.Match[str]) -> str:
        return f"\\{match[0]}" if match[0] in '"\\' else f"\\u{ord(match[0]):04x}"

    encodable = text.encode(errors="replace").decode()
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', escape, encodable) + '"'
