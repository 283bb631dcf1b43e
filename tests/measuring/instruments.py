"""Small files of each instrument's format. Row 0 of VALUES is the bottom of the screen."""

import struct
import zlib

import numpy as np

ROWS, COLUMNS = 18, 21
VALUES = np.random.default_rng(0).permutation(ROWS * COLUMNS).reshape(ROWS, COLUMNS) + 1.0
OTHER = VALUES[::-1] + 1000
PIXEL = (20.0, 30.0)  # Å, so 42 × 54 nm


def gsf():
    header = (
        "Gwyddion Simple Field 1.0\nXRes = 21\nYRes = 18\nXReal = 4.2e-8\nYReal = 5.4e-8\n"
        "XYUnits = m\nTitle = V = 1 µV\n"
    ).encode()
    return header + bytes(4 - len(header) % 4) + VALUES[::-1].astype("<f4").tobytes()


def sxm(direction="both"):
    header = (
        ":NANONIS_VERSION:\n2\n:SCANIT_TYPE:\n   FLOAT   MSBFIRST\n:SCAN_PIXELS:\n 21  18\n"
        ":SCAN_RANGE:\n4.2E-8 5.4E-8\n:COMMENT:\n\n:SCAN_DIR:\ndown\n:DATA_INFO:\n"
        f"\tChannel\tName\tUnit\tDirection\n\t14\tZ\tm\t{direction}\n\n:SCANIT_END:\n\n\n\x1a\x04"
    )
    frames = {"forward": [VALUES[::-1]], "backward": [VALUES[::-1, ::-1]]}
    frames["both"] = frames["forward"] + frames["backward"]
    return header.encode() + np.array(frames[direction], ">f4").tobytes()


def wsxm(kind="short"):
    header = (
        "WSxM file copyright UAM\nSxM Image file\nImage header size: 270\n\n[Control]\n\n"
        "    X Amplitude: 420 Å\n    Y Amplitude: 0.054 µm\n\n[General Info]\n\n"
        f"    Image Data Type: {kind}\n    Number of columns: 21\n    Number of rows: 18\n"
        "    Z Amplitude: 377 nm\n\n[Header end]\n"
    )
    data = (3 * VALUES).astype("<i2") if kind == "short" else VALUES.astype("<f8")
    return header.replace("\n", "\r\n").encode("latin-1") + data[:, ::-1].tobytes()


def createc(mark="[Paramco32]", values=VALUES, padding=100):
    header = (
        f"{mark}\r\nNum.X / Num.X=21\r\nNum.Y / Num.Y=18\r\nChannels / Channels=2\r\n"
        "Length x[A]=420.0\r\nLength y[A]=540.0\r\n"
    )
    kind = "<i2" if mark == "[Parameter]" else "<f4"
    data = np.concatenate([[0], values[::-1].ravel(), OTHER[::-1].ravel()]).astype(kind).tobytes()
    data += bytes(padding)
    return header.encode().ljust(16384, b"\0") + (zlib.compress(data) if "co" in mark else data)


def bruker(version="0x09010201", size=2, lines=18, side=54, aspect="1:1.2857142857"):
    length = size * VALUES.size
    header = ["*File list", f"Version: {version}", "*Ciao scan list", "Scan Size: 42 nm"]
    header += ["Samps/line: 21", f"Lines: {lines}", f"Aspect Ratio: {aspect}"]
    header += [f"Slow Axis Size: {side} nm"] * bool(side) + ["@Sens. Zsens: V 4.0 nm/V"]
    for index, name in enumerate(("Height Sensor", "Phase")):
        header += ["*Ciao image list", f"Data offset: {1024 + index * length}"]
        header += [f"Data length: {length}", "Bytes/pixel: 2", "Samps/line: 21"]
        header += ["Number of lines: 18", f"Aspect Ratio: {aspect}", "Scan Size: 0.042 0.042 ~m"]
        header += [f'@2:Image Data: S [Z] "{name}"']
        header += ["@2:Z scale: V [Sens. Zsens] (0.25 V/LSB) 16384 V"]
    text = "".join(f"\\{line}\r\n" for line in [*header, "*File list end"])
    return text.encode().ljust(1024, b"\0") + np.array([VALUES, OTHER], f"<i{size}").tobytes()


def igor(order="<", step=3e-9, unit=b""):
    """Version 5, after WaveMetrics' technical note 3."""
    data = np.array([VALUES, OTHER], f"{order}f4")[:, :: 1 if step > 0 else -1].tobytes()
    labels = b"".join(name.ljust(32, b"\0") for name in (b"", b"Height", b"Phase"))
    header = bytearray(384)
    sizes = 320 + len(data), 0, 0, 0, len(unit), 0, 0, 0, 0, 0, len(labels)
    struct.pack_into(f"{order}hh11i", header, 0, 5, 0, *sizes)
    struct.pack_into(f"{order}ih", header, 76, 2 * VALUES.size, 2)
    struct.pack_into(f"{order}4i2d", header, 132, COLUMNS, ROWS, 2, 0, 2 if unit else 2e-9, step)
    header[216:224] = (bytes(4) if unit else b"m\0\0\0") + b"m\0\0\0"
    struct.pack_into(
        f"{order}H", header, 2, -int(np.frombuffer(header, f"{order}u2").sum()) % 2**16
    )
    return bytes(header) + data + unit + labels


def dm3(unit="nm"):
    def tag(value):
        if isinstance(value, str):
            value = np.frombuffer(value.encode("utf-16-le"), "<u2")
        if isinstance(value, tuple):
            info, data = [15, 0, 2, 0, 3, 0, 7], struct.pack("<id", *value)
        elif isinstance(value, np.ndarray):
            info, data = [20, {"u": 4, "f": 6}[value.dtype.kind], value.size], value.tobytes()
        else:
            info = [5 if isinstance(value, int) else 6]
            data = struct.pack("<I" if isinstance(value, int) else "<f", value)
        return b"%%%%" + struct.pack(f">{len(info) + 1}I", len(info), *info) + data

    def group(items):
        pairs = items.items() if isinstance(items, dict) else [("", each) for each in items]
        data = struct.pack(">HI", 0, len(pairs))
        for name, value in pairs:
            is_group = isinstance(value, dict | list)
            data += struct.pack(">BH", 20 if is_group else 21, len(name)) + name.encode()
            data += group(value) if is_group else tag(value)
        return data

    def image(values, kind):
        axes = [{"Scale": size / 10, "Units": unit} for size in PIXEL]
        data = {"Calibrations": {"Dimension": axes}, "Data": values[::-1].astype("<f4")}
        return {
            "ImageData": data | {"DataType": kind, "Dimensions": [COLUMNS, ROWS]},
            "Name": "HAADF",
        }

    images = [image(OTHER, 23), image(VALUES, 2)]  # a thumbnail comes first
    body = group({"Bounds": (1, 2.0), "ImageList": images})
    return struct.pack(">3I", 3, len(body) + 4, 1) + body + bytes(8)
