"""TOML as people type it, and TOML strings that keep any text as it is."""

from __future__ import annotations

import re
import tomllib
from collections import Counter
from collections.abc import Callable
from typing import Any

from ..errors import InputError
from .text import plain_numbers

_STRING_OR_COMMENT = re.compile(
    r'("""(?:\\.|[^\\])*?"""|' r"'''.*?'''|" r'"(?:\\.|[^"\\\n])*"|' r"'[^'\n]*'|#[^\n]*)",
    re.DOTALL,
)
# TOML would read [3,206] as two whole numbers, and so accept a decimal comma without a word.
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<![eE][+-])\d+,0*[1-9]\d*(?![\d.])")


def parse_toml(
    content: str, origin: str, plain: Callable[[str], str] = str, whole: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Parse, allowing typographic minus signs and Fortran exponents outside strings.

    ``plain`` rewrites more there. The keys in ``whole`` are integers, with no decimal comma.
    """
    pieces = _STRING_OR_COMMENT.split(content)
    pieces[::2] = (plain(plain_numbers(piece)) for piece in pieces[::2])
    for index in range(0, len(pieces), 2):
        for comma in _DECIMAL_COMMA.finditer(pieces[index]):
            lines = ("".join(pieces[:index]) + pieces[index][: comma.start()]).split("\n")
            if lines[-1].partition("=")[0].strip().casefold() not in whole:
                raise InputError(
                    f"{origin}, line {len(lines)}: {comma[0]} looks like a decimal comma. Write a "
                    "decimal point; between two numbers, put a space after the comma."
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
    """The number of the line that opens ``[key]`` or sets ``key`` in ``[table]``, in any case.

    Tables opened by ``[[name]]`` are "name.0", "name.1" and so on.
    """
    current = ""
    seen: Counter[str] = Counter()
    for number, line in enumerate(content.casefold().split("\n"), start=1):
        if header := re.match(r"\s*\[(\[?)\s*([\w-]+)\s*\]", line):
            current = f"{header[2]}.{seen[header[2]]}" if header[1] else header[2]
            seen[header[2]] += 1
            if not table and key in (current, header[2]):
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
