"""Bruker's Nanoscope files (.spm, .001 and so on). They store the bottom row first."""

from __future__ import annotations

import math
import re

from ...io import units
from .base import Image, ImageFile, entries, scan_settings

_ALWAYS_32_BITS = 0x09200000  # from this version on, whatever "Bytes/pixel" says
Section = dict[str, str]


def read_bruker(source: ImageFile) -> Image:
    """Read one image of a Nanoscope file, in the unit of its sensitivity: nm for a height."""
    text, body = source.split(b"\\*File list end")
    images, common = _sections(source, text)
    image, notes = source.chosen((_name(each), each) for each in images)
    body_start = source.path.stat().st_size - len(body)
    spare = _spare_bytes(source, images, body_start, body_start + len(body))
    if spare:
        notes += (f"{spare:,} bytes after its last image are not read",)

    rows = int(image["number of lines"])
    columns = int(image["samps/line"])
    data = body[int(image["data offset"]) - body_start :][: int(image["data length"])]
    stated_size = int(image.get("bytes/pixel", 2))
    is_new = int(common.get("version", "0"), 16) >= _ALWAYS_32_BITS
    size = 4 if is_new and len(data) >= 4 * rows * columns else stated_size
    if size not in (2, 4) or len(data) != size * rows * columns:
        raise source.unsupported(f"has {len(data):,} bytes for {columns} × {rows} pixels")
    values = source.frames(data, f"<i{size}", (1, rows, columns))[0]

    width, height = _sides(image["scan size"], _aspect(image, columns, rows))
    scan_aspect = _aspect(common, columns, max(int(common.get("lines", rows)), rows))
    scan_width, scan_height = _sides(common.get("scan size", "0 nm"), scan_aspect)
    lines = rows
    # The scan's own settings give the step between rows, also if it was stopped early.
    if common.get("samps/line") == str(columns) and math.isclose(scan_width, width, rel_tol=1e-4):
        lines = max(int(common.get("lines", rows)), rows)
        height = _sides(common["slow axis size"])[0] if "slow axis size" in common else scan_height
        if rows < lines:
            notes += (f"the scan was stopped after {rows} of {lines} rows",)
    scan = scan_settings(common.get("rotate ang.", ""), image.get("frame direction", ""))
    unscaled = source.image(values * _gain(image, common, stated_size), notes).probed(scan)
    return unscaled.scaled((width / columns, height / lines), ("Å", "Å"))


def _sections(source: ImageFile, header: str) -> tuple[list[Section], Section]:
    """Return the entries of each image, and the common ones, where the scan list has priority."""
    images = []
    common: Section = {}
    other_blocks = 0
    for part in header.split("\\*")[1:]:
        section = entries(part.replace("\n\\", "\n"), ": ")
        title = part.partition("\n")[0].strip().casefold()
        if title.endswith("force image list"):
            raise source.unsupported("holds force curves")
        if title.endswith("image list"):
            images.append(section)
        elif "data offset" in section and ("plot" in title or section.get("data length") == "0"):
            other_blocks += 1  # a curve that was recorded beside the images, or an empty block
        elif "scan list" in title:
            common = common | section
        else:
            common = section | common
    if header.count("\\Data offset") != len(images) + other_blocks:
        raise source.unsupported("has blocks of data that are no images")
    return images, common


def _spare_bytes(source: ImageFile, images: list[Section], start: int, file_size: int) -> int:
    """Return how many bytes follow the last image, or refuse images that do not fit the file."""
    blocks = [(int(image["data offset"]), int(image["data length"])) for image in images]
    end = start
    for offset, length in sorted(blocks):
        if offset < end or length < 0:
            raise source.damaged("its images overlap")
        end = offset + length
    spare = file_size - end
    if spare < 0:
        raise source.damaged(f"its last {-spare:,} bytes are missing")
    if spare and any(int(image["data length"]) % int(image["samps/line"]) for image in images):
        raise source.damaged("the sizes in its header do not add up")
    return spare


def _name(image: Section) -> str:
    """Return the name of an image's channel, such as "Height Sensor"."""
    text = next((value for key, value in image.items() if key.endswith("image data")), "")
    return text.split('"')[1] if '"' in text else text


def _aspect(section: Section, columns: int, rows: int) -> str:
    """Return a section's ratio of width to height, such as "2:1".

    A stopped scan states one number in its place. That is not its shape: its pixels stay square.
    """
    stated = section.get("aspect ratio", "1:1")
    return stated if ":" in stated else f"{columns}:{rows}"


def _sides(size: str, aspect: str = "1:1") -> tuple[float, float]:
    """Return the width and height in Å from "500 nm" or "2 1 ~m", and the aspect ratio.

    A strip may state its width twice.
    """
    *numbers, unit = size.replace("~", "u").split()
    width, height = (float(numbers[i]) * (units.known_length(unit) or 0) for i in (0, -1))
    across, up = map(float, aspect.split(":"))
    return width, width * up / across if height == width else height


def _gain(image: Section, common: Section, size: int) -> float:
    """Return the value of one step: the range in volts over the steps, times a sensitivity."""
    scale = next((value for key, value in image.items() if key.endswith(":z scale")), "")
    match = re.match(r"V \[(.*)\] \(.*\) +(\S+)", scale)
    if not match:
        return 1.0
    sensitivity_name, volts = match.groups()
    sensitivity = common.get(f"@{sensitivity_name.casefold()}", "V 1").split()[1]
    gain = float(volts) / 256**size * float(sensitivity)
    return gain if gain else 1.0
