"""Numbers, strains and ranges as they are typed."""

from __future__ import annotations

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

_CHECKS = {
    "twist": small_twist,
    "strain": small_strain,
    "angle": checks.angle,
    "number": checks.number,
}
_LIKELY_PERCENT = 0.03  # samples have up to about 2 %, so a bare 0.1 is more often 0.1 % than 10 %


class _Typed(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> Any:
        return self.parse(str(value), param.opts[0] if param else "value")

    def parse(self, text: str, flag: str) -> Any:
        """The value, or an InputError that names the flag."""
        raise NotImplementedError


class Value(_Typed):
    """A twist, a strain or an angle. A strain may end in %."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self.name = "strain" if kind == "strain" else "degrees"

    def parse(self, text: str, flag: str) -> Any:
        """In degrees, or as a fraction."""
        plain = plain_numbers(text).strip()
        percent = self._kind == "strain" and plain.endswith("%")
        try:
            # Decimal makes 0.7% the same float as 0.007.
            number = float(
                Decimal(plain.removesuffix("%" if percent else "°")).scaleb(-2 * percent)
            )
        except (ArithmeticError, InvalidOperation, ValueError):
            example = "0.005 or 0.5%" if self._kind == "strain" else "1.05"
            raise InputError(f"{flag} {text!r} is not a number; write it like {example}.") from None
        if percent and 0.1 < abs(number) < np.inf:
            raise InputError(f"{flag} {text} is beyond the limit of 10%; give a smaller strain.")
        number = _CHECKS[self._kind](number, flag)
        if self._kind == "strain" and not percent and abs(number) >= _LIKELY_PERCENT:
            warn_accuracy(
                f"{flag} {text} is a strain of {100 * number:g}%. If {number:g}% was meant, "
                f"write {number:g}%; otherwise write {100 * number:g}%."
            )
        return number


class PoissonRatio(_Typed):
    """A number, or the word "model"."""

    name = "ratio|model"

    def parse(self, text: str, flag: str) -> float | str:
        """Its range is checked where it is used."""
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
        """Also for a pair within a longer value."""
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
        """Each may be a fraction."""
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
        """A value may also be true or false."""
        if self._names and "=" not in text:
            return text
        found: dict[str, float | bool] = {}
        for item in plain_numbers(text).split(","):
            key, _, value = (part.strip().casefold() for part in item.partition("="))
            try:
                number = value == "true" if value in ("true", "false") else float(value)
            except ValueError:
                raise InputError(f"{flag} holds {item!r}; write each like name=0.5.") from None
            if (key := key.replace("-", "_")) in found:
                raise InputError(f"{flag} names {key} twice; give each once.")
            found[key] = number
        return found


class Box(_Typed):
    """A rectangle of pixels, as LEFT,TOP,RIGHT,BOTTOM."""

    name = "box"

    def parse(self, text: str, flag: str) -> tuple[int, ...]:
        """Whether it lies in the image is checked where it is used."""
        if re.fullmatch(
            r"[0-9]{1,9}(,[0-9]{1,9}){3}", bare := re.sub(r"\s*,\s*", ",", text.strip())
        ):
            left, top, right, bottom = map(int, bare.split(","))
            if left < right and top < bottom:
                return left, top, right, bottom
        raise InputError(
            f"{flag} {text!r} is no rectangle; write LEFT,TOP,RIGHT,BOTTOM in whole pixels from "
            "the top left corner, like 40,10,440,410."
        )


def _fraction(text: str) -> float:
    top, _, bottom = text.partition("/")
    return float(top) / float(bottom or 1)


class Lengths(_Typed):
    """So many lengths with their units, as Å. One comes as a number, and more as a tuple."""

    name = "length"

    def __init__(self, *counts: int, zero: bool = False) -> None:
        self._counts, self._zero = counts, zero

    def parse(self, text: str, flag: str) -> Any:
        """A length of 0 needs no unit, where it is allowed."""
        found = []
        example = ",".join(["14.2nm", "13.1nm", "12.6nm"][: self._counts[0]])
        for part in plain_numbers(text).split(","):
            match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)\s*", part)
            number = float(match[1]) if match else np.nan
            size = 1.0 if number == 0 else match and units.known_length(match[2])
            if not size or not np.isfinite(number) or not (number or self._zero):
                raise InputError(
                    f"{flag} {text!r}: {part!r} is no positive length with its unit. Write it "
                    f"like {example}, in nm, A, pm or um."
                )
            found.append(number * size)
        if len(found) not in self._counts:
            raise InputError(
                f"{flag} {text!r} has {len(found)} length(s); write it like {example}."
            )
        return found[0] if len(found) == 1 else tuple(found)


class Values(Value):
    """One value, a list A,B,C, or START:STOP:COUNT with both ends included."""

    def __init__(self, kind: str) -> None:
        super().__init__(kind)
        self.name = "values"

    def parse(self, text: str, flag: str) -> Floats:
        """As an array."""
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
        count = checks.whole(int(parts[2]), f"the count of {flag}", 1 + (start != stop), MAX_POINTS)
        # Rounded, so that a value can be selected as it is written: 0.3, not 0.30000000000000004.
        return np.linspace(start, stop, count).round(13) + 0.0

    def _list(self, texts: list[str], flag: str, count: str = "") -> Floats:
        if self._kind == "twist":
            _check_twists([Value("number").parse(text, flag) for text in texts], flag, count)
        numbers = np.array([Value.parse(self, text, flag) for text in texts])
        if len({"%" in text for text, number in zip(texts, numbers, strict=True) if number}) > 1:
            raise InputError(
                f"{flag} mixes percentages and fractions ({', '.join(texts)}); "
                "put % on each value, or on none."
            )
        return numbers


def _check_twists(twists: list[float], flag: str, count: str) -> None:
    """Refuse a list or a range that passes 30°, with advice that keeps all of its values."""
    beyond = [twist for twist in twists if abs(twist) > MAX_TWIST_DEG * (1 + 1e-9)]
    if not beyond or len(twists) == 1:
        return
    rests = [math.remainder(twist, 60) for twist in twists]
    sixths = [round((twist - rest) / 60) for twist, rest in zip(twists, rests, strict=True)]
    problem = f"{flag} has {beyond[0]:.10g}, beyond the limit of ±30°."
    if count and sixths[0] != sixths[1]:
        raise InputError(
            f"{problem} Twists count from the nearest multiple of 60°, so split the range there: "
            "58 is -2, with an antiparallel model for materials other than graphene."
        )
    words = [f"{rest:z.10g}" for rest in rests]
    given = f"{flag} {':'.join([*words, count]) if count else ','.join(words)}"
    of_layers = flag == "--twists"
    turns = [b - a for a, b in itertools.pairwise(sixths)] if of_layers else sixths
    odd = {turn % 2 for turn in turns}
    remedy = f"For graphene, give {given}. For other materials, "
    if odd == {0}:
        remedy = f"Count each from the nearest multiple of 60°: give {given}."
    elif odd == {1}:
        remedy += f"give {given} and an antiparallel model, such as mos2-antiparallel."
    else:
        remedy += "a twist near 60° needs an antiparallel model, and one near 0° a parallel one: "
        remedy += "name each in a stack file." if of_layers else "sweep each kind by itself."
    raise InputError(f"{problem} {remedy}")
