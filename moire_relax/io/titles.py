"""What a column's title says: the quantity's name, its unit, and the axis that it lies along."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from . import units

#: Words in round or square brackets.
_BRACKETS = re.compile(r"[(\[]([^)\]]*)[)\]]")
#: A numerical factor, as in "*1000", "1e-3" or "x10".
_FACTOR = r"[*×/^]\s*[-+]?\d|\d[eE][-+]?\d|(?<![a-z])x\s?10"
_POSITION = r"pos(?:ition)?\.?|coord(?:inate)?\.?|cent(?:er|re|roid)|location|axis"
#: A word that names an axis, as "x", "posx", "ycoord" and "xc" do.
_AXIS_WORD = re.compile(rf"(?:{_POSITION})?([xy])(?:{_POSITION}|c|m)?")
_AXIS_NAMES = {"horizontal": "x", "vertical": "y", "column": "x", "col": "x", "row": "y"}
# A column such as "x error" lies along an axis, and yet holds no position.
_NO_POSITION = re.compile(r"err(or)?|sigma|std|uncertainty|width|size|shift|disp(lacement)?")

PIXELS = re.compile(r"px|pix(?:el)?s?", re.I)
ATOMIC_UNITS = re.compile(r"a\.? ?u\.?|atomic units?", re.I)
FRACTIONS = re.compile(r"frac\w*\.?|scaled|reduced|direct|crystal|normali[sz]ed", re.I)
# A small a is the lattice constant, and a0 is either that or Bohr's radius.
_LATTICE_UNITS = re.compile(r"a|a_?0|alat|lattice \w+")
_OTHER_UNITS = re.compile(r"arb\b.*|arbitrary.*|[mc]m|%|(?:kcal|kj|mry|mha|[uμ]ev)\b.*", re.I)
#: A multiple of a unit, such as "10 nm".
_MULTIPLE = re.compile(r"[.,\d]+ ?(?:[npuμ]?m|å|a|ang\w*|bohr|m?ev|ry|ha)\b.*", re.I)


class Title(NamedTuple):
    """A column's title as it is written, and its two parts. A part that it lacks is empty."""

    text: str
    name: str
    unit: str

    @property
    def length(self) -> float | None:
        """The size of the unit in Å, or None unless the title plainly states a unit of length."""
        return None if is_unusable(self.unit) else units.known_length(self.unit)

    @property
    def axis(self) -> str:
        """The axis, "x" or "y", if the title names a position along one, and otherwise ""."""
        if self.name.casefold() in _AXIS_NAMES:
            return _AXIS_NAMES[self.name.casefold()]
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        words = re.findall(r"[^\W\d_]+", spaced.casefold())
        if any(_NO_POSITION.fullmatch(word) for word in words):
            return ""
        axes = set()
        for word in words:
            if match := _AXIS_WORD.fullmatch(word):
                axes.add(match[1])
            elif word in ("horizontal", "vertical"):
                axes.add(_AXIS_NAMES[word])
        return axes.pop() if len(axes) == 1 else ""


def is_unusable(unit: str) -> bool:
    """Return whether words state a unit that has no one size in Å or eV, or include a factor.

    Pixels, lattice constants, "a.u." and "10^3 nm" are unusable, and a remark like "PBE" is not.
    """
    kinds = (PIXELS, ATOMIC_UNITS, FRACTIONS, _LATTICE_UNITS, _OTHER_UNITS, _MULTIPLE)
    if any(kind.fullmatch(unit) for kind in kinds):
        return True
    without_area = re.sub(r"(\^|\*\*)-?2$", "", unit)
    return bool(re.search(_FACTOR, without_area))


def states_unit(words: str) -> bool:
    """Return whether words are a unit of any kind, whether or not it can be converted."""
    return units.is_unit(words) or units.known_length(words) is not None or is_unusable(words)


def parse_title(text: str) -> Title:
    """Return the parts of a title such as "x position (nm)", "energy_eV", "x/Å" or "x in nm"."""
    plain = unicodedata.normalize("NFKC", text).strip("# ")  # for full-width letters and brackets
    bracketed = [words.strip().removeprefix("in ") for words in _BRACKETS.findall(plain)]
    outside = " ".join(_BRACKETS.sub(" ", plain).split())
    name, unit = _split_off_unit(outside)
    stated = [words for words in bracketed if states_unit(words)]
    is_divided = "/" in outside and is_unusable(unit)
    if stated and not is_divided:
        name = outside  # the brackets hold the unit, so the cm of "x_cm (nm)" belongs to the name
    elif unit:
        stated.append(unit)
    if factor := re.search(rf"(?:{_FACTOR}).*", name):
        stated.append(factor[0])
    return Title(text, name, _deciding_unit(stated, bracketed))


def _deciding_unit(stated: list[str], bracketed: list[str]) -> str:
    """Return the unit that counts, of all that a title states, or else a remark in its brackets.

    An unusable unit comes first, so that a title with a factor is never taken for a plain one.
    """
    for words in stated:
        if is_unusable(words):
            return words
    lengths = {units.known_length(words) for words in stated} - {None}
    if len(lengths) > 1:
        return " or ".join(stated)  # which is no known unit
    if stated:
        return stated[0]
    remarks = [words for words in bracketed if words not in ("", "-")]
    return remarks[0] if remarks else ""


def _is_length_or_pixels(word: str) -> bool:
    """Return whether a word is a unit of position. A single letter is too ambiguous to count."""
    return len(word) > 1 and bool(units.known_length(word) or PIXELS.fullmatch(word))


def _split_off_unit(words: str) -> tuple[str, str]:
    """Return the name and the unit of a title that has no brackets."""
    if _is_length_or_pixels(words):
        return "", words
    if joined := re.fullmatch(r"([xyXY])([npuμ]m)", words):  # as in "xnm"
        return joined[1], joined[2]
    for gap in re.finditer(r"[\s_,:/-]+(?:in[\s_](?:units[\s_]of[\s_])?)?", words):
        name = words[: gap.start()]
        unit = re.sub(r"_(per_)?", "/", words[gap.end() :])
        if name and states_unit(unit):
            return name, unit
    for word in re.split(r"[\s_]+", words)[1:]:  # as in "x nm corrected"
        if _is_length_or_pixels(word):
            return words, word
    return words, ""


def named_axes(titles: Sequence[Title]) -> list[int] | None:
    """Return the indices of the columns of x and y, or None if the titles do not single them out.

    Among several pairs, a plain x and y come first, and then those with a unit of length.
    """
    along = [index for index, title in enumerate(titles) if title.axis]
    plain = [index for index in along if titles[index].name.casefold() in ("x", "y")]
    in_lengths = [index for index in along if titles[index].length]
    for indices in (plain, along, in_lengths):
        if sorted(titles[index].axis for index in indices) == ["x", "y"]:
            return sorted(indices, key=lambda index: titles[index].axis)
    return None


def _is_y_before_x(first: Title, second: Title) -> bool:
    """Return whether two names differ only in a y that becomes an x, as "cy" and "cx" do."""
    if len(first.name) != len(second.name):
        return False
    letters = zip(first.name.casefold(), second.name.casefold(), strict=True)
    return [pair for pair in letters if pair[0] != pair[1]] == [("y", "x")]


def in_axis_order(titles: Sequence[Title], first: int, second: int) -> list[int]:
    """Return two columns' indices with x first. They keep their order unless titles put y first."""
    axes = (titles[first].axis, titles[second].axis)
    if axes in (("y", "x"), ("y", ""), ("", "x")) or _is_y_before_x(titles[first], titles[second]):
        return [second, first]
    return [first, second]


def spaced_titles(line: str, count: int) -> list[str] | None:
    """Return the ``count`` titles of a line where spaces stand both within them and between them.

    The answer is None unless the titles name x and y or state units, since any sentence could be
    cut into so many parts.
    """
    axis_title = rf"[xy] (?:{_POSITION})(?!\w)|(?:{_POSITION}) [xy](?!\w)"
    unit = r"\s*[(\[][^)\]]*[)\]]| ?/ ?\S+| in \S+| (?:[npuµμ]m|Å|px)(?!\S)"
    possible_splits = (
        re.split(r"\s{2,}|\t", line.strip()),
        re.findall(rf"(?:{axis_title}|[^\s(\[/]+)(?:{unit})?", line, re.I),
        re.split(r"(?<=[)\]])\s+", line.strip()),
    )
    for cells in possible_splits:
        if len(cells) != count:
            continue
        titles = [parse_title(cell) for cell in cells]
        if named_axes(titles) or all(states_unit(title.unit) for title in titles):
            return cells
    return None
