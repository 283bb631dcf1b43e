"""moire-metrology 0.8.0 on our very problems: our geometry, and our means and pins.

Its own means and pins go by vertices, which changes a flake's field by 5 %.
"""

import dataclasses
import math
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import scipy.spatial

from moire_relax import Bilayer, Layer, SampleResult
from moire_relax.geometry import lattice


def peer_model() -> Bilayer:
    """The peer's own graphene, which is in nm and meV per cell."""
    from moire_metrology import GRAPHENE_GRAPHENE as interface

    constant = 10 * interface.top.lattice_constant
    unit = 1e-3 / (math.sqrt(3) / 2 * constant**2)
    layer = Layer(unit * interface.top.bulk_modulus, unit * interface.top.shear_modulus, constant)
    return Bilayer(layer, layer, [unit * c for c in interface.gsfe_coeffs[1:4]])


def their_solve(matrix: Any, share: float, config: dict[str, Any], **arguments: Any) -> Any:
    """With the rigid stacking A x, and the top layer's moduli times ``share``."""
    from moire_metrology import GRAPHENE_GRAPHENE as interface, RelaxationSolver, SolverConfig
    from moire_metrology.lattice import MoireGeometry

    vectors = lattice.reciprocal_vectors(interface.top.lattice_constant)

    class Ours(MoireGeometry):
        Mu1 = Mu2 = vectors
        moire_vectors = tuple(lattice.dual(vectors @ matrix))

        def stacking_phases(self, x: Any, y: Any, *_: Any) -> Any:
            return tuple(vectors @ matrix @ [x, y])

    moduli = {key: share * getattr(interface.top, key) for key in ("bulk_modulus", "shear_modulus")}
    softer = dataclasses.replace(interface, top=dataclasses.replace(interface.top, **moduli))
    solver = RelaxationSolver(SolverConfig(method="newton", display=False, **config))
    with mock.patch("moire_metrology.solver.MoireGeometry", Ours):
        return solver.solve(softer, **arguments)


def on_a_hexagon(exact: SampleResult, rings: int) -> tuple[Any, Any]:
    """Its solve of a regular hexagon, and a function that gives the error of that solve's result.

    Its bottom layer is clamped, so that its unknowns are those of δU alone, as ours are.
    """
    from moire_metrology.mesh import MoireMesh

    sample, (i, j) = exact.sample, np.mgrid[-rings : rings + 1, -rings : rings + 1].reshape(2, -1)
    points = np.column_stack([i + j / 2, j * math.sqrt(0.75)])[abs(i + j) <= rings]
    points *= sample.outline.width / 2 / rings
    triangles = scipy.spatial.Delaunay(points).simplices
    sizes = abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]))
    triangles = triangles[sizes > 0.5 * sizes.max()]
    areas, zero = np.bincount(triangles.ravel()).astype(float), np.zeros(len(points))
    if pins := sample.pins:
        apart = np.linalg.norm(points - pins.points[:, None], axis=-1) / pins.radius
        means = np.exp(-(apart**2) / 2) * (apart < 5) * areas
        means /= means.sum(axis=1, keepdims=True)
        rows = [[x, zero, zero, zero] for x in means] + [[zero, zero, x, zero] for x in means]
        wanted = pins.stackings @ lattice.lattice_vectors(sample.model.lattice_constant)
        targets = -(wanted + exact.pin_misses - pins.points @ sample.matrix.T).T.ravel() / 10
    else:
        (x, y), mean = points.T / sample.outline.width, areas / areas.sum()
        rows = [
            [mean, zero, zero, zero],
            [zero, zero, mean, zero],
            [-y * mean, zero, x * mean, zero],
        ]
        targets = np.zeros(3)
    held = scipy.sparse.csr_matrix(np.reshape(rows, (len(rows), -1))), targets
    constraint = SimpleNamespace(build_matrix=lambda _: held, n_rows=len(rows))
    mesh = MoireMesh(points.T / 10, triangles, *np.eye(2), rings, rings, 1, is_periodic=False)
    true = exact.displacement(points * (1 - 1e-9))

    def error(result: Any) -> float:
        theirs = -10 * np.concatenate([result.displacement_x1, result.displacement_y1]).T
        return math.sqrt((areas @ (theirs - true) ** 2).sum() / (areas @ true**2).sum())

    given = {"mesh": mesh, "fix_bottom": True, "mean_constraints": [constraint]}
    return partial(their_solve, sample.matrix, 0.5 if pins else 1, {}, **given), error
