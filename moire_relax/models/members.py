"""How ``RelaxationModel`` declares the numbers that its subclasses give.

A subclass may give each number as a class attribute, a property, a field of attrs or dataclasses,
or an assignment in ``__init__``. A real property in the base class would forbid the assignment,
and a dataclass would take it for a field's default. These descriptors give way to all four forms.
A number that is not given may follow from others, by the model's ``_derived``.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

#: What a model's ``_derived`` returns for a member that follows from nothing else.
NOT_DERIVED: Any = object()


def _derived(model: Any, name: str) -> Any:
    """Return what follows for a member from a model's others. Nothing follows for a class."""
    return NOT_DERIVED if model is None else model._derived(name)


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
        value = _derived(model, self.__name__)
        if value is not NOT_DERIVED:
            return value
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
        value = _derived(model, self.__name__)
        if value is not NOT_DERIVED:
            return value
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


class DerivedMember:
    """A subclass's member that follows from its others, and hides an inherited number."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, model: object, owner: type | None = None) -> Any:
        if model is None:
            return self
        value = _derived(model, self.name)
        return inherited(model, self.name, None) if value is NOT_DERIVED else value


class Definition(NamedTuple):
    """What a class gives for a name, and where: depth 0 is the class, and 1 its first base."""

    value: Any
    holder: type
    depth: int


def is_declaration(value: object) -> bool:
    """Return whether a class attribute is one of these descriptors, and not a given member."""
    return isinstance(value, _Member | DerivedMember)


def nearest_definition(cls: type, name: str) -> Definition | None:
    """Return what a class or its nearest base gives for a name, or None if none gives it."""
    for depth, holder in enumerate(cls.__mro__):
        if name in holder.__dict__ and not is_declaration(holder.__dict__[name]):
            return Definition(holder.__dict__[name], holder, depth)
    return None


def inherited(model: object, name: str, default: Any) -> Any:
    """Return the number that a model's classes give, though a derived one hides it."""
    definition = nearest_definition(type(model), name)
    if definition is None:
        return default
    if hasattr(definition.value, "__get__"):
        return definition.value.__get__(model, type(model))
    return definition.value
