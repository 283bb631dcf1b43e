"""Parse the text of one flag: a number, a strain, a range, or a length with its unit."""

from __future__ import annotations

import abc
import itertools
import math
import re
from decimal import Decimal, InvalidOperation
from typing import Any

import click
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import MAX_TWIST_DEG, small_twist
from ..geometry.strain import small_strain
from ..io import units
from ..io.text import plain_numbers
from ..numerics.arrays import Floats
from ..sweeps.plan import MAX_POINTS

#: The check of each kind of ``Value``.
_CHECKS = {
    "twist": small_twist,
    "strain": small_strain,
    "angle": checks.angle,
    "number": checks.number,
    "density": checks.number,
}
#: What a refusal shows as a well-written value of each kind. Any other kind gets a twist.
_EXAMPLES = {"strain": "0.005 or 0.5%", "density": "3.37e12"}
_LIKELY_PERCENT = 0.03  # samples have up to about 2 %, so a bare 0.1 is more often 0.1 % than 10 %
#: The limit of ``small_strain``, repeated so that a percentage is refused as a percentage.
_MAX_STRAIN = 0.1
#: The fraction by which rounding may carry a twist of 30° past the limit.
_TWIST_ROUNDING = 1e-9


class _Typed(click.ParamType, abc.ABC):  # type: ignore[type-arg, unused-ignore]
    """A type of flag whose refusals are InputErrors that name the flag."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> Any:
        """Return the value of the text on the command line, when click asks for it."""
        return self.parse(str(value), param.opts[0] if param else "value")

    @abc.abstractmethod
    def parse(self, text: str, flag: str) -> Any:
        """Return the value of a text, or raise an InputError that names the flag."""


class Value(_Typed):
    """A twist, a strain, an angle or a density. A strain may end in %."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self.name = "strain" if kind == "strain" else "degrees"

    def parse(self, text: str, flag: str) -> Any:
        """Return an angle in degrees, or a strain as a fraction."""
        plain = plain_numbers(text).strip()
        percent = self._kind == "strain" and plain.endswith("%")
        digits = plain.removesuffix("%" if percent else "°")
        try:
            # Decimal makes 0.7% the same float as 0.007.
            number = float(Decimal(digits).scaleb(-2 if percent else 0))
        except (ArithmeticError, InvalidOperation, ValueError):
            example = _EXAMPLES.get(self._kind, "1.05")
            raise InputError(f"{flag} {text!r} is not a number; write it like {example}.") from None
        if percent and _MAX_STRAIN < abs(number) < np.inf:
            raise InputError(f"{flag} {text} is beyond the limit of 10%; give a smaller strain.")
        number = _CHECKS[self._kind](number, flag)
        if self._kind == "strain" and not percent and abs(number) >= _LIKELY_PERCENT:
            warn_accuracy(
                f"{flag} {text} is a strain of {100 * number:g}%. If {number:g}% was meant, "
                f"write {number:g}%; otherwise write {100 * number:g}%."
            )
        return number


class PoissonRatio(_Typed):
    """A Poisson ratio: a number, or the word "model"."""

    name = "ratio|model"

    def parse(self, text: str, flag: str) -> float | str:
        """Return the number or "model". The range is checked where the ratio is used."""
        if text.strip().casefold() == "model":
            return "model"
        try:
            return float(plain_numbers(text))
        except ValueError:
            raise InputError(
                f"--poisson {text!r} is unknown; write it like 0.16, or model."
            ) from None


class Pair(_Typed):
    """Two numbers, A,B. Each may be a fraction, like 2/3."""

    name = "pair"

    def parse(self, text: str, flag: str) -> tuple[float, float]:
        """Return the two numbers."""
        try:
            first, second = map(_fraction, plain_numbers(text).split(","))
        except (ValueError, ZeroDivisionError):
            raise InputError(
                f"{flag} {text!r} is no pair of numbers; write it like 0.5,0."
            ) from None
        return first, second


class Numbers(_Typed):
    """One number for each layer, as A,B,C."""

    name = "numbers"

    def parse(self, text: str, flag: str) -> tuple[float, ...]:
        """Return the numbers, each of which may be written as a fraction."""
        try:
            return tuple(map(_fraction, plain_numbers(text).split(",")))
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{flag} {text!r} is no list; write it like 4.58,4.58.") from None


class Keywords(_Typed):
    """Numbers by name, as KEY=VALUE,KEY=VALUE. With ``names``, a lone word is left as it is."""

    name = "KEY=VALUE,..."

    def __init__(self, names: bool = False) -> None:
        self._names = names

    def parse(self, text: str, flag: str) -> Any:
        """Return the numbers by name, or a lone word. A value may also be true or false."""
        if self._names and "=" not in text:
            return text
        parsed: dict[str, float | bool] = {}
        for item in plain_numbers(text).split(","):
            key, _, value = (part.strip().casefold() for part in item.partition("="))
            try:
                number = value == "true" if value in ("true", "false") else float(value)
            except ValueError:
                raise InputError(f"{flag} holds {item!r}; write each like name=0.5.") from None
            key = key.replace("-", "_")
            if key in parsed:
                raise InputError(f"{flag} names {key} twice; give each once.")
            parsed[key] = number
        return parsed


class Box(_Typed):
    """A rectangle of pixels, as LEFT,TOP,RIGHT,BOTTOM."""

    name = "box"

    def parse(self, text: str, flag: str) -> tuple[int, ...]:
        """Return the four edges. Whether they lie in the image is checked where they are used."""
        bare = re.sub(r"\s*,\s*", ",", text.strip())
        if re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9}){3}", bare):
            left, top, right, bottom = map(int, bare.split(","))
            if left < right and top < bottom:
                return left, top, right, bottom
        raise InputError(
            f"{flag} {text!r} is no rectangle; write LEFT,TOP,RIGHT,BOTTOM in whole pixels from "
            "the top left corner, like 40,10,440,410."
        )


def _fraction(text: str) -> float:
    """Return the value of a number or a fraction, such as "2/3"."""
    top, _, bottom = text.partition("/")
    return float(top) / float(bottom or 1)


class Lengths(_Typed):
    """Lengths with their units. ``counts`` lists how many may be given, and ``zero`` allows 0."""

    name = "length"

    def __init__(self, *counts: int, zero: bool = False) -> None:
        self._counts = counts
        self._allows_zero = zero

    def parse(self, text: str, flag: str) -> Any:
        """Return one length in Å, or a tuple of several. A length of 0 needs no unit."""
        parsed = []
        example = ",".join(["14.2nm", "13.1nm", "12.6nm"][: self._counts[0]])
        for part in plain_numbers(text).split(","):
            length = self._length(part)
            if length is None:
                raise InputError(
                    f"{flag} {text!r}: {part!r} is no positive length with its unit. Write it "
                    f"like {example}, in nm, A, pm or um."
                )
            parsed.append(length)
        if len(parsed) not in self._counts:
            raise InputError(
                f"{flag} {text!r} has {len(parsed)} length(s); write it like {example}."
            )
        return parsed[0] if len(parsed) == 1 else tuple(parsed)

    def _length(self, text: str) -> float | None:
        """Return one length in Å, or None if the text is no allowed length with its unit."""
        match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)\s*", text)
        if match is None:
            return None
        number = float(match[1])
        if number == 0:
            return 0.0 if self._allows_zero else None
        unit_in_angstrom = units.known_length(match[2])
        if not unit_in_angstrom or not np.isfinite(number):
            return None
        return number * unit_in_angstrom


class Values(Value):
    """One value, a list A,B,C, or START:STOP:COUNT with both ends included."""

    def __init__(self, kind: str) -> None:
        super().__init__(kind)
        self.name = "values"

    def parse(self, text: str, flag: str) -> Floats:
        """Return the values as an array."""
        parts = text.split(":")
        if len(parts) == 1:
            if re.search(r",0\d", text):
                raise InputError(f"{flag} {text} seems to have a decimal comma; write a point.")
            return self._list(text.split(","), flag)
        if len(parts) != 3 or not re.fullmatch(r"[0-9]{1,20}", parts[2].strip()):
            raise InputError(
                f"{flag} {text!r} is not a range; write START:STOP:COUNT, with a whole number of "
                "points, like 0.2:2:100."
            )
        start, stop = self._list(parts[:2], flag, parts[2].strip())
        min_count = 1 if start == stop else 2
        count = checks.whole(int(parts[2]), f"the count of {flag}", min_count, MAX_POINTS)
        # Rounded, so that a value can be selected as it is written: 0.3, not 0.30000000000000004.
        return np.linspace(start, stop, count).round(13) + 0.0

    def _list(self, texts: list[str], flag: str, count: str = "") -> Floats:
        """Return the values of these texts. ``count`` is given if they are a range's two ends."""
        if self._kind == "twist":
            _check_twists([Value("number").parse(text, flag) for text in texts], flag, count)
        numbers = np.array([Value.parse(self, text, flag) for text in texts])
        nonzero = [text for text, number in zip(texts, numbers, strict=True) if number]
        if len({"%" in text for text in nonzero}) > 1:
            raise InputError(
                f"{flag} mixes percentages and fractions ({', '.join(texts)}); "
                "put % on each value, or on none."
            )
        return numbers


def _check_twists(twists: list[float], flag: str, count: str) -> None:
    """Refuse a list or a range that passes 30°, with advice that keeps all of its values."""
    beyond = [twist for twist in twists if abs(twist) > MAX_TWIST_DEG * (1 + _TWIST_ROUNDING)]
    if not beyond or len(twists) == 1:
        return
    # Each twist is an integer multiple of 60°, plus a remainder within ±30°.
    rests = [math.remainder(twist, 60) for twist in twists]
    sixths = [round((twist - rest) / 60) for twist, rest in zip(twists, rests, strict=True)]
    problem = f"{flag} has {beyond[0]:.10g}, beyond the limit of ±30°."
    if count and sixths[0] != sixths[1]:
        raise InputError(
            f"{problem} Twists count from the nearest multiple of 60°, so split the range there: "
            "58 is -2, with an antiparallel model for materials other than graphene."
        )
    words = [f"{rest:z.10g}" for rest in rests]
    reduced = ":".join([*words, count]) if count else ",".join(words)
    given = f"{flag} {reduced}"
    of_layers = flag == "--twists"
    turns = [b - a for a, b in itertools.pairwise(sixths)] if of_layers else sixths
    # An interface that is turned by an odd multiple of 60° is antiparallel.
    parities = {turn % 2 for turn in turns}
    remedy = f"For graphene, give {given}. For other materials, "
    if parities == {0}:
        remedy = f"Count each from the nearest multiple of 60°: give {given}."
    elif parities == {1}:
        remedy += f"give {given} and an antiparallel model, such as mos2-antiparallel."
    else:
        remedy += "a twist near 60° needs an antiparallel model, and one near 0° a parallel one: "
        remedy += "name each in a stack file." if of_layers else "sweep each kind by itself."
    raise InputError(f"{problem} {remedy}")
