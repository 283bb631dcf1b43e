"""The lowest modes of D(q) at many wave vectors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ..geometry.zone import Progress
from ..numerics.arrays import Floats, Vector
from ..numerics.eigen import Eigenpairs, lowest_eigenpairs
from ..numerics.objective import Hessian
from .dynamics import Bodies, Dynamics, noise_rows, zero_modes
from .waves import Waves

_BATCH = 2**16  # numbers in a block of vectors, for as many wave vectors as fit
_MOST_KEPT, _MOST_NUMBERS = 360, 25_000_000  # vectors of a subspace, and their entries
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])


class Modes:
    """The lowest ``count`` values of ω², each to about an absolute ``error``, at Cartesian q."""

    def __init__(self, waves: Waves, bodies: Bodies, count: int, error: float) -> None:
        self.waves, self._bodies, self._count, self._error = waves, bodies, count, error
        self._sliding = zero_modes(waves, bodies)
        # Equal layers that move as one are an exact mode at every q. Were these two all that had to
        # converge, the search would end at once, and miss a lower mode.
        self._wanted = max(count, 3) if len(bodies.shear) == len(bodies.moves) else count
        rows = max(count + 1 + count // 4, len(self._sliding) + 1)
        self._noise = noise_rows(waves, rows, self._sliding.shape[1])
        self._step = max(_BATCH // self._noise.size, 1)

    def at(self, q: Floats, start: Vector | None = None, race: float | None = None) -> Eigenpairs:
        """At a few q, with the rows beyond ``count`` that have not converged, for a later start."""

        def hessians(rows: Vector | slice) -> Hessian:
            return Dynamics(self.waves, self._bodies, q[rows]).hessian

        hessian = hessians(slice(None))
        if start is None:
            assert hessian.preconditioner is not None
            start = hessian.preconditioner(np.repeat(self._noise, len(q), axis=0))
            start[:, : len(self._sliding)] = self._sliding
        return lowest_eigenpairs(hessian, start, self._wanted, self._error, hessians, race)

    def softest(self, q: Floats, progress: Progress | None = None) -> Eigenpairs:
        """The lowest value at each q, of which only the least and its rivals are exact.

        The others are left as soon as they are sure to be higher. Only that least has vectors.
        """
        values, best = np.full(len(q), np.inf), np.empty(0)
        for part in self._batches(np.argsort(np.hypot(*q.T), kind="stable"), progress):
            found = self.at(q[part], race=float(values.min()))
            if found.values[:, 0].min() < values.min():
                best = found.vectors[found.values[:, 0].argmin()]
            values[part] = found.values[:, 0]
        return Eigenpairs(values, best)

    def values(
        self, q: Floats, progress: Progress | None = None, known: Iterable[Vector] = ()
    ) -> Floats:
        """Of shape (points, count). ``known`` has the vectors of any earlier solves.

        Modes change slowly with q, so those at a few q span the rest. Each solve starts from that
        span, and usually ends with the check of its residual; if not, it adds its vectors.
        """
        values, (_, rows, size) = np.empty((len(q), self._count)), self._noise.shape
        most = min(_MOST_KEPT, _MOST_NUMBERS // size, size // 4)
        if len(q) < 10 or most < 5 * rows:
            for part in self._batches(np.arange(len(q)), progress):
                values[part] = self.at(q[part]).values[:, : self._count]
            return values
        span = _Span(self.waves, self._bodies, most)
        for block in known:
            span.add(block)
        for part in self._batches(_spread(q), progress, growing=True):
            guess = span.lowest(q[part], rows) if span.size >= 3 * rows else None
            found = self.at(q[part], guess and guess.vectors)
            values[part] = found.values[:, : self._count]
            gains = (guess.values - found.values)[:, : self._count].max(1) if guess else [np.inf]
            if np.max(gains) > 1e-3 * self._error:
                span.add(found.vectors[np.argmax(gains)])
        return values

    def _batches(
        self, order: Vector, progress: Progress | None, growing: bool = False
    ) -> Iterator[Vector]:
        done = 0
        while done < len(order):
            if progress is not None and len(order) > 1:
                progress(done, len(order))
            step = min(self._step, max(done // 6, 1)) if growing else self._step
            yield order[done : done + step]
            done += step


def _spread(q: Floats) -> Vector:
    """An order in which each of the first few is as far as can be from those before it."""
    order, apart = [], np.hypot(*q.T) + 1e9
    for _ in range(min(len(q), 64)):
        order.append(int(apart.argmax()))
        apart = np.minimum(apart, np.hypot(*(q - q[order[-1]]).T))
        apart[order[-1]] = -1
    return np.concatenate([order, np.delete(np.arange(len(q)), order)])


class _Span:
    """Orthonormal vectors, and D between them, which is exactly quadratic in q."""

    def __init__(self, waves: Waves, bodies: Bodies, most: int) -> None:
        self._unit, self.size = float(waves.resolution.cell.lengths.min()), 0
        self._dynamics = Dynamics(waves, bodies, self._unit * _POWERS)
        self._vectors = np.empty((most, 2 * len(bodies.shear) * waves.kept.size), waves.dtype)
        self._matrices = np.zeros((len(_POWERS), most, most), waves.dtype)

    def add(self, block: Vector) -> None:
        own = self._vectors[: self.size]
        for least in (1e-14, 0.1):  # a second pass mends the round-off of the first
            block = block - (block.conj() @ own.T).conj() @ own
            sizes, axes = np.linalg.eigh(block.conj() @ block.T)
            block = (axes[:, sizes > least] / np.sqrt(sizes[sizes > least])).T @ block
        new = slice(self.size, self.size + len(block))
        if not len(block) or new.stop > len(self._vectors):
            return
        self._vectors[new], self.size = block, new.stop
        images = self._dynamics.hessian.product(block[None]).reshape(-1, block.shape[1])
        rows = images.conj() @ self._vectors[: self.size].T
        self._matrices[:, new, : self.size] = rows.reshape(len(_POWERS), len(block), -1)

    def lowest(self, q: Floats, rows: int) -> Eigenpairs:
        import scipy.linalg

        def monomials(points: Vector) -> Floats:
            return np.prod(points[:, None] ** _POWERS, axis=-1)

        weights = monomials(q / self._unit) @ np.linalg.inv(monomials(_POWERS))
        matrices = np.tensordot(weights, self._matrices[:, : self.size, : self.size], 1)
        pairs = [scipy.linalg.eigh(each, subset_by_index=(0, rows - 1)) for each in matrices]
        values, mixtures = map(np.array, zip(*pairs, strict=True))
        vectors = mixtures.mT.reshape(-1, self.size) @ self._vectors[: self.size]
        return Eigenpairs(values, vectors.reshape(len(q), rows, -1))
