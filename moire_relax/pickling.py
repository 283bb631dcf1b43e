"""Keep the pickles of earlier releases loading."""

from __future__ import annotations

from typing import Any, TypeVar

import attrs

_Class = TypeVar("_Class", bound=type)


def with_later_fields(cls: _Class) -> _Class:
    """For an attrs class whose fields have changed since a release.

    A field that a pickle lacks gets its default, and one that was private is found by that name.
    """
    kind: Any = cls
    restore = kind.__setstate__
    defaults = {f.name: f.default for f in attrs.fields(kind) if f.default is not attrs.NOTHING}

    def set_state(self: object, state: dict[str, Any]) -> None:
        restore(self, defaults | {name.lstrip("_"): x for name, x in state.items()} | state)

    kind.__setstate__ = set_state
    return cls
