"""Time and memory of measuring an image, against its pixels."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from moire_relax import CarrKaxiras, MoireGeometry, measure_image

from .measuring import best_times, duration, process_memory, table, target


def run(out: Path) -> Iterator[str]:
    """The mean lattice, its halves and the local maps, from a .npy file."""
    rows = []
    with TemporaryDirectory() as folder:
        for side, pixels_a_period in ((1024, 12), (2048, 12), (4096, 12), (4096, 400)):
            path, pixel = str(Path(folder, "image.npy")), 128 / pixels_a_period
            np.save(path, _image(side, pixel))
            (seconds,) = best_times(
                lambda p=path, x=pixel: measure_image(p, x).local_maps(), rounds=2
            )
            size = process_memory(f"measure_image({path!r}, {pixel}).local_maps()")
            row = [f"{side}²", f"{side / pixels_a_period:.0f}", duration(seconds)]
            rows.append(
                [*row, duration(seconds / side**2), f"{size:.2f} GB", target("2 GB", size < 2)]
            )
    yield table(
        ["pixels", "periods across", "time", "per pixel", "process memory", "at most"], rows
    )


def _image(side: int, pixel: float) -> np.ndarray:
    """The rigid stacking energy at 1.1°, turned, with as much noise as signal."""
    turn = np.array([[0.96, 0.28], [-0.28, 0.96]]) @ MoireGeometry(1.1).matrix.T
    x = np.arange(side) * pixel
    values = np.array([CarrKaxiras().adhesion(np.outer(x, turn[0]) + y * turn[1]) for y in x])
    return values + np.random.default_rng(0).normal(0, values.std(), values.shape)
