"""The advice of ``sample`` works when it is followed."""

import numpy as np
import pytest
from following import ERROR, FAILURE, each, follow

from moire_relax import MoireGeometry

ROUGH = "sample --tolerance 0.1"
FLAKE = f"{ROUGH} --disc 2nm --on rigid --twist 3"
ROUND = {"area": 400 * np.pi}
SITES = np.mgrid[:2, :3].reshape(2, -1).T @ MoireGeometry(8).lattice_vectors


def dislocated(name):
    points = 5.0 * np.mgrid[:140, :140].T
    phases = points @ MoireGeometry(3).reciprocal_vectors.T
    phases[..., 0] += np.angle((points - (420, 350)) @ [1, 1j])
    np.save(name, np.cos(phases).sum(axis=-1) + np.cos(phases.sum(axis=-1)))


FILES = {
    "d.npy": dislocated,
    "s.csv": lambda name: np.savetxt(name, SITES, header="x[A] y[A]"),
    "o.csv": lambda name: np.savetxt(name, [(0, 0), (30, 0), (0, 40)], header="x[A] y[A]"),
}


@each(
    (f"{ROUGH} --on rigid --twist 3", ERROR, "--disc, with any --sides", "--disc 2nm", ROUND),
    (f"{ROUGH} --on rigid --twist 3", ERROR, "or --outline", "--outline o.csv", {"area": 600},
     "centre"),
    (f"{ROUGH} --disc 2nm --twist 3", ERROR, "(--on rigid)", "{0}", ROUND),
    (f"{FLAKE} --steps 1", ERROR, "divides a --slide", "--slide 0.1,0", ROUND),
    (f"{FLAKE} --steps 1 --slide 0,0", ERROR, r"such as (--slide \S+)\.", "{0}", ROUND,
     "Each step"),
    (f"{FLAKE} --twist 3,4 [--save s.npz]", ERROR, "by (--output)", "{0} c.csv", ROUND),
    (f"{FLAKE} [--walls s.csv]", ERROR, "--walls does not go with a flake", "", ROUND),
    (f"{FLAKE} --max-grid-points 50", ERROR, r"points=(\d+)", "--max-grid-points {0}", ROUND),
    (f"{FLAKE} --tolerance 1e-9 --max-grid-points 200", FAILURE, r"Ask for tolerance=(\S+)",
     "--tolerance {0}", ROUND),
    (f"{ROUGH} --sites s.csv", ERROR, r"\((--pin-radius \w+)\)", "{0}", {"twist_deg": 8}, "in nm"),
    (f"{ROUGH} d.npy --pixel-size 5A", ERROR, r"at \((4\d)\.\d, 3\d\.\d\) nm.*--crop",
     "--crop 0,0,{0},50", {"twist_deg": pytest.approx(3, rel=0.1)}, "."),
)  # fmt: skip
def test_samples(cli, case):
    follow(cli, case, FILES, rel=1e-4)
