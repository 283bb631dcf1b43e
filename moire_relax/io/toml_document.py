"""A TOML file's tables, in any letter case, with errors that name the line."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, TypeVar

from .. import checks
from ..errors import InputError
from .toml_text import line_of, parse_toml

T = TypeVar("T")


class Document:
    """Subclass it with the keys of a format. Unknown keys and newer versions are refused.

    The title "" is what stands above the first table. Repeated tables have the titles
    "layer.0", "layer.1" and so on.
    """

    VERSION: ClassVar[int]
    KEYS: ClassVar[Mapping[str, tuple[str, ...]]]
    #: The tables that are opened by [[title]].
    REPEATED: ClassVar[tuple[str, ...]] = ()

    def __init__(self, content: str, origin: str) -> None:
        self.content, self.origin = content, origin
        top = self._folded("", self.parse())
        self.tables = {"": top}
        version = self.get("", "format_version", lambda v, n: checks.whole(v, n, 1), default=1)
        if version > self.VERSION:
            problem = f"format {version} is newer than this moire_relax reads. Upgrade it."
            raise self.error("", "format_version", problem)
        for name in (name for name in top if name and name in self.KEYS):
            found = {name: top[name]}
            if name in self.REPEATED:
                listed = top[name] if isinstance(top[name], list) else [None]
                found = {f"{name}.{index}": table for index, table in enumerate(listed)}
            for title, table in found.items():
                if not isinstance(table, dict):
                    problem = f"{name} must be a table, opened by {self._header(name)}."
                    raise self.error("", name, problem)
                self.tables[title] = self._folded(title, table)
        for title, table in self.tables.items():
            self._refuse_unknown(title, table)

    def parse(self) -> dict[str, Any]:
        """The content as nested dictionaries."""
        return parse_toml(self.content, self.origin)

    def get(
        self, title: str, key: str, check: Callable[[Any, str], T], default: T | None = None
    ) -> T:
        """A checked value. Without a default, it must be there."""
        table = self.tables.get(title, {})
        if key not in table:
            if default is not None:
                return default
            never = " Units are never guessed." if title == "units" else ""
            raise self.error("", title, f"{key} is missing; give it {self._place(title)}.{never}")
        try:
            return check(table[key], key)
        except InputError as error:
            raise self.error(title, key, str(error)) from None

    def error(self, title: str, key: str, problem: str) -> InputError:
        """The problem, after the file's name and the line of this key."""
        line = line_of(self.content, title, key)
        return InputError(f"{self.origin}{f', line {line}' if line else ''}: {problem}")

    def _header(self, name: str) -> str:
        return f"[[{name}]]" if name in self.REPEATED else f"[{name}]"

    def _place(self, title: str) -> str:
        return (
            f"under {self._header(title.partition('.')[0])}" if title else "above the first table"
        )

    def _folded(self, title: str, table: dict[str, Any]) -> dict[str, Any]:
        folded: dict[str, Any] = {}
        for key, value in table.items():
            if key.casefold() in folded:
                raise self.error(title, key.casefold(), f"{key} is given twice; keep one.")
            folded[key.casefold()] = value
        return folded

    def _refuse_unknown(self, title: str, keys: Iterable[str]) -> None:
        known = self.KEYS[title.partition(".")[0]]
        for key in keys:
            if key not in known:
                home = next((name for name, others in self.KEYS.items() if key in others), None)
                remedy = checks.suggestion(key, known)
                remedy = remedy if home is None else f"It belongs {self._place(home)}."
                raise self.error(title, key, f"unknown key {key!r}. {remedy}")
