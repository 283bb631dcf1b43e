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
        """Parse the text ``content`` of a file, which messages call ``origin``."""
        self.content = content
        self.origin = origin
        head = self._folded("", self.parse())
        #: Each table by its title, with its keys in lower case.
        self.tables = {"": head}
        self._refuse_newer_version()
        for name, value in head.items():
            if name and name in self.KEYS:
                self._add_tables(name, value)
        for title, table in self.tables.items():
            self._refuse_unknown(title, table)

    def parse(self) -> dict[str, Any]:
        """Return the content as nested dictionaries."""
        return parse_toml(self.content, self.origin)

    def get(
        self, title: str, key: str, check: Callable[[Any, str], T], default: T | None = None
    ) -> T:
        """Return a key's value after ``check``. Without a default, the key must be there."""
        table = self.tables.get(title, {})
        if key not in table:
            if default is not None:
                return default
            reminder = " Units are never guessed." if title == "units" else ""
            raise self.error(
                "", title, f"{key} is missing; give it {self._place(title)}.{reminder}"
            )
        try:
            return check(table[key], key)
        except InputError as error:
            raise self.error(title, key, str(error)) from None

    def error(self, title: str, key: str, problem: str) -> InputError:
        """Return an error that gives the file's name, the line of a key, and the problem."""
        line = line_of(self.content, title, key)
        place = f"{self.origin}, line {line}" if line else self.origin
        return InputError(f"{place}: {problem}")

    def _refuse_newer_version(self) -> None:
        """Raise InputError if the file's format is newer than VERSION."""
        version = self.get(
            "", "format_version", lambda value, name: checks.whole(value, name, 1), default=1
        )
        if version > self.VERSION:
            problem = f"format {version} is newer than this moire_relax reads. Upgrade it."
            raise self.error("", "format_version", problem)

    def _add_tables(self, name: str, value: Any) -> None:
        """Add the table of this name to ``tables``, or each of them if it is a repeated one."""
        if name in self.REPEATED:
            # Anything but a list is refused below, because it is not a table.
            listed = value if isinstance(value, list) else [None]
            by_title = {f"{name}.{index}": table for index, table in enumerate(listed)}
        else:
            by_title = {name: value}
        for title, table in by_title.items():
            if not isinstance(table, dict):
                problem = f"{name} must be a table, opened by {self._header(name)}."
                raise self.error("", name, problem)
            self.tables[title] = self._folded(title, table)

    def _header(self, name: str) -> str:
        """Return the line that opens a table of this name."""
        return f"[[{name}]]" if name in self.REPEATED else f"[{name}]"

    def _place(self, title: str) -> str:
        """Return where in the file the keys of a table belong, in words."""
        if not title:
            return "above the first table"
        name = title.partition(".")[0]
        return f"under {self._header(name)}"

    def _folded(self, title: str, table: dict[str, Any]) -> dict[str, Any]:
        """Return a table with its keys in lower case. Raise InputError if two become equal."""
        folded: dict[str, Any] = {}
        for key, value in table.items():
            if key.casefold() in folded:
                raise self.error(title, key.casefold(), f"{key} is given twice; keep one.")
            folded[key.casefold()] = value
        return folded

    def _refuse_unknown(self, title: str, keys: Iterable[str]) -> None:
        """Raise InputError for an unknown key, and say where it belongs or what it resembles."""
        known = self.KEYS[title.partition(".")[0]]
        for key in keys:
            if key in known:
                continue
            homes = [name for name, its_keys in self.KEYS.items() if key in its_keys]
            if homes:
                remedy = f"It belongs {self._place(homes[0])}."
            else:
                remedy = checks.suggestion(key, known)
            raise self.error(title, key, f"unknown key {key!r}. {remedy}")
