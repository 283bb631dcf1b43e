"""How ``RelaxationModel`` declares the numbers that its subclasses give.

A subclass may give each number as a class attribute, a property, a field of attrs or dataclasses,
or an assignment in ``__init__``. A real property in the base class would forbid the assignment,
and a dataclass would take it for a field's default. These descriptors give way to all four forms.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any


class _Member:
    """A documented number of a model, made by decorating a method as ``property`` does."""

    def __init__(self, method: Callable[[Any], Any]) -> None:
        self.method = method
        self.__doc__ = method.__doc__

    def __set_name__(self, base: type, name: str) -> None:
        self.base = base
        self.__name__ = name


class OptionalMember(_Member):
    """A number that a subclass may leave out. The decorated method returns its default."""

    def __get__(self, model: object, owner: type | None = None) -> Any:
        return self.method(self.base if model is None else model)


class RequiredMember(_Member):
    """A number that every subclass must give.

    Only the base class shows it, as an abstract member. A subclass sees no such attribute until it
    gives one, so ``abc`` does not refuse a subclass whose ``__init__`` will assign it.
    """

    __isabstractmethod__ = True

    def __get__(self, model: object, owner: type | None = None) -> Any:
        if model is None and owner is self.base:
            return self
        # A mixin that is listed after the base class may give the number.
        later_bases = super(self.base, owner if model is None else model)
        try:
            return getattr(later_bases, self.__name__)
        except AttributeError:
            if model is None:
                holder = f"type object {owner.__name__!r}" if owner else "The class"
            else:
                holder = f"{type(model).__name__!r} object"
            raise AttributeError(f"{holder} has no attribute {self.__name__!r}") from None

    def give_way_in(self, subclass: type) -> None:
        """Expose a slot or a property of a later mixin, whose setter this member would hide."""
        name = self.__name__
        definitions = [base.__dict__[name] for base in subclass.__mro__ if name in base.__dict__]
        is_hiding = definitions[0] is self and len(definitions) > 1
        if is_hiding and inspect.isdatadescriptor(definitions[1]):
            setattr(subclass, name, definitions[1])
