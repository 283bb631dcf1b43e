"""Bruker's Nanoscope files (.spm, .001 and so on). They store the bottom row first."""

from __future__ import annotations

import math
import re

from ...io import units
from .base import Image, Source, entries

_ALWAYS_32_BITS = 0x09200000  # from this version on, whatever "Bytes/pixel" says
Section = dict[str, str]


def read_bruker(source: Source) -> Image:
    """Values have the unit of the channel's sensitivity, which is nm for a height."""
    text, rest = source.split(b"\\*File list end")
    images: list[Section] = []
    common: Section = {}
    for part in text.split("\\*")[1:]:
        section = entries(part.replace("\n\\", "\n"), ": ")
        title = part.partition("\n")[0].strip().casefold()
        if title.endswith("force image list"):
            raise source.unsupported("holds force curves")
        if title.endswith("image list"):
            images.append(section)
        else:
            common = section | common if "scan list" not in title else common | section
    if text.count("\\Data offset") != len(images):
        raise source.unsupported("has blocks of data that are no images")
    image, notes = source.chosen((_name(each), each) for each in images)
    start = end = source.path.stat().st_size - len(rest)
    for offset, length in sorted((int(x["data offset"]), int(x["data length"])) for x in images):
        if offset < end or length < 0:
            raise source.damaged("its images overlap")
        end = offset + length
    if (spare := start + len(rest) - end) < 0:
        raise source.damaged(f"its last {-spare:,} bytes are missing")
    if spare and any(int(x["data length"]) % int(x["samps/line"]) for x in images):
        raise source.damaged("the sizes in its header do not add up")
    notes += (f"{spare:,} bytes after its last image are not read",) * bool(spare)
    rows, columns = int(image["number of lines"]), int(image["samps/line"])
    data = rest[int(image["data offset"]) - start :][: int(image["data length"])]
    stated = int(image.get("bytes/pixel", 2))
    is_new = int(common.get("version", "0"), 16) >= _ALWAYS_32_BITS
    size = 4 if is_new and len(data) >= 4 * rows * columns else stated
    if size not in (2, 4) or len(data) != size * rows * columns:
        raise source.unsupported(f"has {len(data):,} bytes for {columns} × {rows} pixels")
    values = source.frames(data, f"<i{size}", (1, rows, columns))[0]
    width, height = _sides(image["scan size"], image.get("aspect ratio", "1:1"))
    lines, frame = rows, _sides(common.get("scan size", "0 nm"), common.get("aspect ratio", "1:1"))
    # The scan's own settings give the step between rows, also if it was stopped early.
    if common.get("samps/line") == str(columns) and math.isclose(frame[0], width, rel_tol=1e-4):
        lines = max(int(common.get("lines", rows)), rows)
        height = _sides(common["slow axis size"])[0] if "slow axis size" in common else frame[1]
        notes += (f"the scan was stopped after {rows} of {lines} rows",) * (rows < lines)
    found = source.image(values * _gain(image, common, stated), notes)
    return found.scaled((width / columns, height / lines), ["Å"] * 2)


def _name(image: Section) -> str:
    text = next((value for key, value in image.items() if key.endswith("image data")), "")
    return text.split('"')[1] if '"' in text else text


def _sides(size: str, aspect: str = "1:1") -> tuple[float, float]:
    """In Å, from "500 nm" or "2 1 ~m". A strip may state its width twice."""
    *numbers, unit = size.replace("~", "u").split()
    width, height = (float(numbers[i]) * (units.known_length(unit) or 0) for i in (0, -1))
    across, up = map(float, aspect.split(":"))
    return width, width * up / across if height == width else height


def _gain(image: Section, common: Section, size: int) -> float:
    """The value of one step: the whole range in volts over the steps, times a sensitivity."""
    scale = next((value for key, value in image.items() if key.endswith(":z scale")), "")
    if not (found := re.match(r"V \[(.*)\] \(.*\) +(\S+)", scale)):
        return 1.0
    sensitivity = common.get(f"@{found[1].casefold()}", "V 1").split()[1]
    return float(found[2]) / 256**size * float(sensitivity) or 1.0
