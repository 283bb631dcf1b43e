"""The lowest modes of the dynamical matrix D(q) at many wave vectors q."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Integers, Vector
from ..numerics.eigen import Eigenpairs, lowest_eigenpairs, steps_of
from .dynamics import Bodies, Dynamics, noise_rows, zero_modes
from .waves import RelaxedBasis

# The bytes in a block of vectors. Wave vectors are solved together, as many as fit into it.
_BATCH_BYTES = 2**19
# A subspace is limited in its vectors, since it is diagonalised at every q, and in their entries,
# for the sake of memory.
_MAX_SUBSPACE_VECTORS = 360
_MAX_SUBSPACE_ENTRIES = 25_000_000
# A subspace repays its cost only with this many wave vectors, and room for this many solves.
_MIN_SUBSPACE_POINTS = 10
_MIN_SUBSPACE_SOLVES = 5
# Only so many wave vectors are ordered by their distance, since each takes a pass over all.
_SPREAD_POINTS = 64
# The powers of (qx, qy) in a quadratic. As points, they also fix a quadratic by its values.
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])


class Candidates(NamedTuple):
    """The wave vectors whose lowest eigenvalue may be the least of all."""

    #: The candidates' indices among the q, ascending.
    rows: Integers
    #: Each candidate's lowest eigenvalue, and its block of vectors.
    values: Floats
    vectors: Vector
    #: About how much higher the lowest eigenvalue is at the best of the other q.
    gap: float


class LowestModeSolver:
    """An eigensolver for the lowest ``count`` values of ω², at Cartesian wave vectors q.

    Each value is found to about the absolute ``error``, in the float type ``real``.
    """

    def __init__(
        self, waves: RelaxedBasis, bodies: Bodies, count: int, error: float, real: type = float
    ) -> None:
        self.waves = waves
        self._bodies = bodies
        self._count = count
        self._error = error
        self._dynamics = Dynamics(waves, bodies, real)
        self._dtype = np.dtype(real if waves.is_real else np.result_type(real, np.complex64))
        # Equal layers that move as one are an exact mode at every q. If only these two modes had to
        # converge, the search would end at once, and miss a lower mode.
        every_layer_moves = len(bodies.shear) == len(bodies.moves)
        self._converged_rows = max(count, 3) if every_layer_moves else count
        # A block has spare rows, which speed up the last wanted one, and holds every zero mode.
        translations = 2 if every_layer_moves else 0
        self._rows = max(count + 1 + count // 4, len(waves.slides) + translations + 1)
        self._length = 2 * len(bodies.shear) * waves.kept.size
        block_bytes = self._rows * self._length * self._dtype.itemsize
        self._batch_size = max(_BATCH_BYTES // block_bytes, 1)

    @cached_property
    def _seeds(self) -> tuple[Vector, Vector]:
        """The start of a solve: what symmetry makes free at q = 0, and noise for the other rows."""
        sliding = zero_modes(self.waves, self._bodies)
        noise = noise_rows(self.waves, self._rows, self._length)[:, len(sliding) :]
        return sliding.astype(self._dtype), noise.astype(self._dtype)

    def at(
        self, q: Floats, start: Vector | None = None, ceiling: float | None = None
    ) -> Eigenpairs:
        """Return the eigenpairs at a few q.

        The rows beyond ``count`` have not converged, and serve as a later ``start``. With a
        ``ceiling``, a q is given up once it is sure to end above that value, or above another q's.
        """
        hessians = self._dynamics.at(q)
        hessian = hessians(slice(None))
        if start is None:
            assert hessian.preconditioner is not None
            sliding, noise = self._seeds
            start = np.empty((len(q), self._rows, self._length), self._dtype)
            start[:, : len(sliding)] = sliding
            # Two passes of the preconditioner leave mostly soft modes in the noise.
            noise = hessian.preconditioner(np.repeat(noise, len(q), axis=0))
            start[:, len(sliding) :] = hessian.preconditioner(noise / abs(noise).max())
        start = start.astype(self._dtype, copy=False)
        return lowest_eigenpairs(
            hessian, start, self._converged_rows, self._error, hessians, ceiling
        )

    def candidates(
        self, q: Floats, start: Vector | None, progress: ProgressCallback | None
    ) -> Candidates:
        """Return the q whose lowest eigenvalue is within three errors of the least of all."""
        values = np.full(len(q), np.inf)
        vectors: dict[int, Vector] = {}
        shortest_first = np.argsort(np.hypot(*q.T), kind="stable")
        for batch in self._batches(shortest_first, progress):
            batch_start = None if start is None else start[batch]
            pairs = self.at(q[batch], batch_start, float(values.min()))
            values[batch] = pairs.values[:, 0]
            vectors |= dict(zip(batch.tolist(), pairs.vectors, strict=True))
            highest = values.min() + 3 * self._error
            vectors = {row: block for row, block in vectors.items() if values[row] <= highest}
        rows = np.array(sorted(vectors))
        gap = float(np.delete(values, rows).min(initial=np.inf) - values.min())
        return Candidates(rows, values[rows], np.array([vectors[row] for row in rows]), gap)

    def values(
        self, q: Floats, progress: ProgressCallback | None = None, known: Iterable[Vector] = ()
    ) -> Floats:
        """Return ω² at each q, of shape (points, count). ``known`` has vectors of earlier solves.

        Modes change slowly with q, so those at a few q span the rest. Each solve starts from that
        subspace, and usually ends with the check of its residual; if not, it adds its vectors.
        """
        values = np.empty((len(q), self._count))
        capacity = min(
            _MAX_SUBSPACE_VECTORS, _MAX_SUBSPACE_ENTRIES // self._length, self._length // 4
        )
        if len(q) < _MIN_SUBSPACE_POINTS or capacity < _MIN_SUBSPACE_SOLVES * self._rows:
            for batch in self._batches(np.arange(len(q)), progress):
                values[batch] = self.at(q[batch]).values[:, : self._count]
            return values

        subspace = _Subspace(self.waves, self._dynamics, capacity, self._length)
        for block in known:
            subspace.add(block)
        for batch in self._batches(_spread_order(q), progress, growing=True):
            if subspace.size < 2 * self._rows - 2:  # it has less than about two solves
                pairs = self.at(q[batch])
                values[batch] = pairs.values[:, : self._count]
                subspace.add(pairs.vectors[0])
            else:
                values[batch] = self._values_from(subspace, q[batch])
        return values

    def _values_from(self, subspace: _Subspace, q: Floats) -> Floats:
        """Return ω² at a batch of q from the subspace, and solve in full where that is too poor.

        The modes of the poorest q are added to the subspace.
        """
        guess, mixtures = subspace.lowest(q, self._rows)
        values = guess[:, : self._count].copy()
        checked = slice(self._converged_rows)
        vectors = subspace.vectors(mixtures[:, checked])
        hessian = self._dynamics.at(q)(slice(None))
        errors = steps_of(hessian, guess[:, checked], vectors, hessian.product(vectors))[1]
        is_poor = errors.max(axis=1) > self._error
        if is_poor.any():
            pairs = self.at(q[is_poor], subspace.vectors(mixtures[is_poor]))
            values[is_poor] = pairs.values[:, : self._count]
            poorest = errors[is_poor].max(axis=1).argmax()
            subspace.add(pairs.vectors[poorest])
        return values

    def _batches(
        self, order: Vector, progress: ProgressCallback | None, growing: bool = False
    ) -> Iterator[Vector]:
        """Yield the indices of ``order`` in batches, and report the progress.

        ``growing`` batches start small, so that the first q enrich the subspace one by one.
        """
        done = 0
        while done < len(order):
            if progress is not None and len(order) > 1:
                progress(done, len(order))
            size = self._batch_size
            if growing:
                size = min(size, max(done // 6, 1))
            yield order[done : done + size]
            done += size


def _spread_order(q: Floats) -> Vector:
    """Return an order of the q in which each of the first few is farthest from those before it."""
    order = []
    # The offset makes the longest q the first, and then gives way to any real distance.
    distances = np.hypot(*q.T) + 1e9
    for _ in range(min(len(q), _SPREAD_POINTS)):
        farthest = int(distances.argmax())
        order.append(farthest)
        distances = np.minimum(distances, np.hypot(*(q - q[farthest]).T))
        distances[farthest] = -1
    return np.concatenate([order, np.delete(np.arange(len(q)), order)])


class _Subspace:
    """Up to ``capacity`` orthonormal vectors of one ``length``, and the matrix of D between them.

    D is exactly quadratic in q, so its matrices at six wave vectors give it at every other.
    """

    def __init__(self, waves: RelaxedBasis, dynamics: Dynamics, capacity: int, length: int) -> None:
        #: The number of vectors so far.
        self.size = 0
        self._q_unit = float(waves.resolution.cell.lengths.min())
        self._product = dynamics.at(self._q_unit * _POWERS)(slice(None)).product
        self._vectors = np.empty((capacity, length), waves.dtype)
        # Only the lower triangles are filled, and only those are read.
        self._matrices = np.zeros((len(_POWERS), capacity, capacity), waves.dtype)

    def add(self, block: Vector) -> None:
        """Add whatever is new in a block of vectors, if there is room for it."""
        basis = self._vectors[: self.size]
        # The first pass drops what is round-off. The second mends the round-off of the first, and
        # drops a vector that then loses most of its length.
        for least_square in (1e-14, 0.1):
            block = block - (block.conj() @ basis.T).conj() @ basis
            squares, axes = np.linalg.eigh(block.conj() @ block.T)
            is_new = squares > least_square
            block = (axes[:, is_new] / np.sqrt(squares[is_new])).T @ block
        new_rows = slice(self.size, self.size + len(block))
        if not len(block) or new_rows.stop > len(self._vectors):
            return
        self._vectors[new_rows] = block
        self.size = new_rows.stop
        images = self._product(block[None]).reshape(-1, block.shape[1])
        entries = images.conj() @ self._vectors[: self.size].T
        self._matrices[:, new_rows, : self.size] = entries.reshape(len(_POWERS), len(block), -1)

    def lowest(self, q: Floats, rows: int) -> tuple[Floats, Vector]:
        """Return the lowest ``rows`` eigenvalues at each q, and their mixtures of the vectors."""
        import scipy.linalg

        def monomials(points: Vector) -> Floats:
            return np.prod(points[:, None] ** _POWERS, axis=-1)

        weights = monomials(q / self._q_unit) @ np.linalg.inv(monomials(_POWERS))
        matrices = np.tensordot(weights, self._matrices[:, : self.size, : self.size], 1)
        pairs = [scipy.linalg.eigh(matrix, subset_by_index=(0, rows - 1)) for matrix in matrices]
        values, mixtures = zip(*pairs, strict=True)
        return np.array(values), np.array(mixtures).mT

    def vectors(self, mixtures: Vector) -> Vector:
        """Return the full vectors that these mixtures stand for, as [q, row, entry]."""
        flat = mixtures.reshape(-1, self.size) @ self._vectors[: self.size]
        return flat.reshape(*mixtures.shape[:2], -1)
