"""A problem with no symmetry, and the formulas of docs/conventions.md written out again.

Its layers differ, AB differs from BA, and its strain has no special direction. So a sign, a side or
an axis that is reported wrongly cannot hide behind a symmetry.
"""

import csv
import re

import numpy as np

from moire_relax import Bilayer, Heterostrain, Layer, MoireGeometry

CONSTANT = 2.46
ATOMIC = CONSTANT * np.array([[-0.5, 0.75**0.5], [-1, 0]])
G1, G2 = 2 * np.pi * np.linalg.inv(ATOMIC).T
STAR = np.array([G1, G2, -G1 - G2])
#: Each named stacking, in fractions of a1 and a2.
STACKINGS = {"AA": (0, 0), "AB": (1 / 3, 1 / 3), "BA": (-1 / 3, -1 / 3), "SP": (0.5, 0)}
HEIGHTS = {"AA": 3.6, "AB": 3.35, "BA": 3.42}
COSINE = 8e-4
SINE = 2e-4
TOP = Layer(12, 9, CONSTANT, "graphene", bending_stiffness=1.4)
BOTTOM = Layer(8, 4, CONSTANT, "soft", bending_stiffness=0.9)
UNEQUAL = Bilayer(
    TOP,
    BOTTOM,
    shells=(COSINE,),
    sine_shells=(SINE,),
    height_aa=HEIGHTS["AA"],
    height_ab=HEIGHTS["AB"],
    height_ba=HEIGHTS["BA"],
    spacing_stiffness=0.07,
)
STRAIN = Heterostrain(0.012, -0.005, 20)
GEOMETRY = MoireGeometry(3, STRAIN)
STRAIN_FLAGS = "--strain 1.2% --strain2 -0.5% --phi 20"


def strain_matrix(eps1=0.012, eps2=-0.005, phi_deg=20):
    """Return the strain whose first principal axis lies at -φ from x."""
    phi = np.radians(phi_deg)
    first = np.array([np.cos(phi), -np.sin(phi)])
    second = np.array([np.sin(phi), np.cos(phi)])
    return eps1 * np.outer(first, first) + eps2 * np.outer(second, second)


def rigid_matrix(twist_deg=3, **strain):
    """Return A, for a top layer that is turned anticlockwise."""
    return strain_matrix(**strain) + np.radians(twist_deg) * np.array([[0, -1], [1, 0]])


def adhesion(stackings):
    """Return the stacking energy of UNEQUAL in eV/Å², at shifts of shape (..., 2)."""
    phases = stackings @ STAR.T
    return (COSINE * np.cos(phases) + SINE * np.sin(phases)).sum(axis=-1)


def spacing(stackings):
    """Return the spacing of UNEQUAL in Å, at shifts of shape (..., 2)."""
    total = 0
    for name, height in HEIGHTS.items():
        phases = (stackings - STACKINGS[name] @ ATOMIC) @ STAR.T
        total += height * (1 / 3 + 2 / 9 * np.cos(phases).sum(axis=-1))
    return total


def slopes(function, points, step=0.01):
    """Return a field's derivatives along x and along y, by central differences."""
    moves = step * np.eye(2)
    return [(function(points + move) - function(points - move)) / (2 * step) for move in moves]


def local_observables(displacement, points, twist_deg=3):
    """Return the twists and shears of a function δU at points, by their names in the outputs."""
    along_x, along_y = slopes(displacement, points)
    twist = np.degrees(along_x[:, 1] - along_y[:, 0]) / 2
    gradient = np.stack([along_x, along_y], axis=1)
    values, axes = np.linalg.eigh((gradient + gradient.mT) / 2)
    return {
        "relaxation_twist_deg": twist,
        "local_twist_deg": twist_deg + twist,
        "max_shear": values[:, 1] - values[:, 0],
        "principal_angle_deg": np.degrees(np.arctan(axes[:, 1, 1] / axes[:, 0, 1])),
        "simple_shear_xy": along_y[:, 0] / 2,
        "simple_shear_yx": along_x[:, 1] / 2,
    }


def pseudomagnetic_field(displacement, points):
    """Return the field in tesla of a graphene layer, from the function that displaces it."""

    def gauge(places):
        along_x, along_y = slopes(displacement, places)
        return np.array([along_x[:, 0] - along_y[:, 1], -along_x[:, 1] - along_y[:, 0]])

    along_x, along_y = slopes(gauge, points)
    hbar_over_e = 65821.2  # T Å²
    return hbar_over_e * 3.14 / (2 * CONSTANT / 3**0.5) * (along_x[1] - along_y[0])


def assert_close(found, expected, share=1e-4, name=""):
    """Compare to a share of the largest expected value. The default suits finite differences."""
    atol = share * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol, err_msg=name)


class Table(dict):
    """A CSV file's numeric columns by name, with their ``units`` apart."""

    def __init__(self, path, **only):
        with open(path, encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        for title, value in only.items():
            rows = [row for row in rows if row[title] == str(value)]
        self.units = {}
        for title in rows[0]:
            name, unit = re.fullmatch(r"(\S+)(?: [\[(](.*)[\])])?", title).groups()
            self.units[name] = unit
            try:
                self[name] = np.array([float(row[title]) for row in rows])
            except ValueError:
                continue  # This column holds text.

    def vectors(self, prefix=""):
        """Return the columns ``prefix`` + x and ``prefix`` + y, in the shape (rows, 2)."""
        return np.column_stack([self[f"{prefix}x"], self[f"{prefix}y"]])


def printed(output, label):
    """Return the numbers that follow a label, on the first line of a summary that it opens."""
    line = next(line for line in output.splitlines() if line.startswith(f"{label}  "))
    numbers = re.findall(r"(?<![\w.])[-+]?\d+\.?\d*(?:e[-+]\d+)?", line.removeprefix(label))
    return np.array(numbers, float)
