"""Keep the pickles of earlier releases loading."""

from __future__ import annotations

from typing import Any, TypeVar

import attrs

_Class = TypeVar("_Class", bound=type)


def with_later_fields(cls: _Class) -> _Class:
    """Decorate an attrs class whose fields have changed since a release, so that old pickles load.

    A field that a pickle lacks gets its default. A field that was private in the pickle is found
    under its name without the underscore.
    """
    attrs_class: Any = cls
    restore = attrs_class.__setstate__
    fields = attrs.fields(attrs_class)
    defaults = {field.name: field.default for field in fields if field.default is not attrs.NOTHING}

    def set_state(self: object, state: dict[str, Any]) -> None:
        made_public = {name.lstrip("_"): value for name, value in state.items()}
        restore(self, defaults | made_public | state)

    attrs_class.__setstate__ = set_state
    return cls
