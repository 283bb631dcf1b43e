"""Keep the pickles of earlier releases loading."""

from __future__ import annotations

from typing import Any, TypeVar

import attrs

_Class = TypeVar("_Class", bound=type)


def with_later_fields(cls: _Class) -> _Class:
    """For an attrs class that has gained fields: a pickle that lacks one gets its default."""
    kind: Any = cls
    restore = kind.__setstate__
    defaults = {f.name: f.default for f in attrs.fields(kind) if f.default is not attrs.NOTHING}
    kind.__setstate__ = lambda self, state: restore(self, defaults | state)
    return cls
