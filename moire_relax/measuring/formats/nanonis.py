"""Nanonis .sxm. Pixels are stored in the order in which they were scanned."""

from __future__ import annotations

import re

from .base import Image, ImageFile, scan_settings


def read_sxm(source: ImageFile) -> Image:
    """Read one channel of a .sxm file, where each direction of the scan is a channel."""
    text, data = source.split(b"\x1a\x04")
    parts = re.split(r"^:(.+):\s*?\n", text, flags=re.M)
    header = {key: value.strip() for key, value in zip(parts[1::2], parts[2::2], strict=True)}
    kind = header["SCANIT_TYPE"].split()
    if kind != ["FLOAT", "MSBFIRST"]:
        raise source.unsupported(f"holds pixels of the type {' '.join(kind)[:40]!r}")
    columns, rows = map(int, header["SCAN_PIXELS"].split())
    titles, *lines = (line.strip().split("\t") for line in header["DATA_INFO"].splitlines())
    channels = [dict(zip(titles, line, strict=False)) for line in lines if any(line)]
    has_both = len(data) == 8 * len(channels) * rows * columns
    scans = []  # each image's name, and 1 or -1 for the order of its columns
    for channel in channels:
        name = channel["Name"]
        direction = channel["Direction"]
        if has_both or direction == "both":
            scans += [(name, 1), (f"{name}-backward", -1)]
        else:
            scans += [(name, -1 if direction in ("backward", "bwd") else 1)]
    frames = source.frames(data, ">f4", (len(scans), rows, columns))
    up = {"up": 1, "down": -1}[header["SCAN_DIR"]]
    values, notes = source.chosen(
        (name, frame[::up, ::right]) for (name, right), frame in zip(scans, frames, strict=True)
    )
    width, height = map(float, header["SCAN_RANGE"].split())
    scan = scan_settings(header.get("SCAN_ANGLE", ""), header["SCAN_DIR"])
    image = source.image(values, notes).probed(scan)
    return image.scaled((width / columns, height / rows), ["m"] * 2)
