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
# TOML would read [3,206] as two integers, and so accept a decimal comma without a word.
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<![eE][+-])\d+,0*[1-9]\d*(?![\d.])")


def parse_toml(
    content: str, origin: str, plain: Callable[[str], str] = str, whole: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Parse TOML, allowing typographic minus signs and Fortran exponents outside strings.

    Args:
        content: The file's text.
        origin: The file's name, for messages.
        plain: A further rewriting of the text outside strings and comments.
        whole: The keys that hold integers, between which a comma is no decimal comma.
    """
    # The pieces at odd indices are the strings and comments, which stay as they are.
    pieces = _STRING_OR_COMMENT.split(content)
    pieces[::2] = [plain(plain_numbers(piece)) for piece in pieces[::2]]
    _refuse_decimal_commas(pieces, origin, whole)
    try:
        return tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:
        shown = ""
        if place := re.search(r"at line (\d+)", str(error)):
            line = content.split("\n")[int(place[1]) - 1]
            shown = f" The line reads: {line[:80]}"
        raise InputError(
            f"{origin} is not valid TOML: {error}. Write key = value, text in straight double "
            f"quotes, numbers like 0.5 or 5e-4, and # before a title or comment.{shown}"
        ) from None


def _refuse_decimal_commas(pieces: list[str], origin: str, integer_keys: tuple[str, ...]) -> None:
    """Raise InputError for a number like 3,206 in the pieces at even indices."""
    for index in range(0, len(pieces), 2):
        for comma in _DECIMAL_COMMA.finditer(pieces[index]):
            text_before = "".join(pieces[:index]) + pieces[index][: comma.start()]
            lines = text_before.split("\n")
            key = lines[-1].partition("=")[0].strip().casefold()
            if key not in integer_keys:
                raise InputError(
                    f"{origin}, line {len(lines)}: {comma[0]} looks like a decimal comma. Write a "
                    "decimal point; between two numbers, put a space after the comma."
                )


def line_of(content: str, table: str, key: str) -> int | None:
    """Return the number of the line that opens ``[key]``, or sets ``key`` in ``[table]``.

    Letter case does not matter. Tables opened by ``[[name]]`` are "name.0", "name.1" and so on.
    """
    current = ""
    seen: Counter[str] = Counter()
    for number, line in enumerate(content.casefold().split("\n"), start=1):
        if header := re.match(r"\s*\[(\[?)\s*([\w-]+)\s*\]", line):
            second_bracket, name = header.groups()
            current = f"{name}.{seen[name]}" if second_bracket else name
            seen[name] += 1
            if not table and key in (current, name):
                return number
        elif current == table and re.match(rf"""\s*["']?{re.escape(key)}["']?\s*=""", line):
            return number
    return None


def quoted(text: str) -> str:
    """Return text as a TOML string, with quotes, backslashes and control characters escaped."""

    def escape(match: re.Match[str]) -> str:
        return f"\\{match[0]}" if match[0] in '"\\' else f"\\u{ord(match[0]):04x}"

    encodable = text.encode(errors="replace").decode()
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', escape, encodable) + '"'
