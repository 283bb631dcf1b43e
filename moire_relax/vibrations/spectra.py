"""The lowest modes of D(q) at many wave vectors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry.zone import Progress
from ..numerics.arrays import Floats, Integers, Vector
from ..numerics.eigen import Eigenpairs, lowest_eigenpairs, steps_of
from .dynamics import Bodies, Dynamics, noise_rows, zero_modes
from .waves import Waves

_BATCH = 2**19  # bytes in a block of vectors, for as many wave vectors as fit
_MOST_KEPT, _MOST_NUMBERS = 360, 25_000_000  # vectors of a subspace, and their entries
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])


class Rivals(NamedTuple):
    """The wave vectors whose lowest value may be the least of all."""

    #: Their places among the q, ascending.
    rows: Integers
    values: Floats
    vectors: Vector
    #: About how much higher the next q is.
    lead: float


class Modes:
    """The lowest ``count`` values of ω², each to about an absolute ``error``, at Cartesian q."""

    def __init__(
        self, waves: Waves, bodies: Bodies, count: int, error: float, real: type = float
    ) -> None:
        self.waves, self._bodies, self._count, self._error = waves, bodies, count, error
        self._dynamics = Dynamics(waves, bodies, real)
        self._dtype = np.dtype(real if waves.is_real else np.result_type(real, np.complex64))
        # Equal layers that move as one are an exact mode at every q. Were these two all that had to
        # converge, the search would end at once, and miss a lower mode.
        is_free = len(bodies.shear) == len(bodies.moves)
        self._wanted = max(count, 3) if is_free else count
        self._rows = max(count + 1 + count // 4, len(waves.slides) + 2 * is_free + 1)
        self._size = 2 * len(bodies.shear) * waves.kept.size
        self._step = max(_BATCH // (self._rows * self._size * self._dtype.itemsize), 1)

    @cached_property
    def _seeds(self) -> tuple[Vector, Vector]:
        """What symmetry makes free at q = 0, and noise for the other rows."""
        sliding = zero_modes(self.waves, self._bodies)
        noise = noise_rows(self.waves, self._rows, self._size)[:, len(sliding) :]
        return sliding.astype(self._dtype), noise.astype(self._dtype)

    def at(self, q: Floats, start: Vector | None = None, race: float | None = None) -> Eigenpairs:
        """At a few q, with the rows beyond ``count`` that have not converged, for a later start."""
        hessians = self._dynamics.at(q)
        hessian = hessians(slice(None))
        if start is None:
            assert hessian.preconditioner is not None
            sliding, noise = self._seeds
            start = np.empty((len(q), self._rows, self._size), self._dtype)
            start[:, : len(sliding)] = sliding
            noise = hessian.preconditioner(np.repeat(noise, len(q), axis=0))
            start[:, len(sliding) :] = hessian.preconditioner(noise / abs(noise).max())
        start = start.astype(self._dtype, copy=False)
        return lowest_eigenpairs(hessian, start, self._wanted, self._error, hessians, race)

    def rivals(self, q: Floats, start: Vector | None, progress: Progress | None) -> Rivals:
        """Those within three errors of the least. The others are left once sure to lose."""
        values, kept = np.full(len(q), np.inf), dict[int, Vector]()
        for part in self._batches(np.argsort(np.hypot(*q.T), kind="stable"), progress):
            found = self.at(q[part], None if start is None else start[part], float(values.min()))
            values[part] = found.values[:, 0]
            kept |= dict(zip(part.tolist(), found.vectors, strict=True))
            kept = {i: z for i, z in kept.items() if values[i] <= values.min() + 3 * self._error}
        rows = np.array(sorted(kept))
        lead = float(np.delete(values, rows).min(initial=np.inf) - values.min())
        return Rivals(rows, values[rows], np.array([kept[row] for row in rows]), lead)

    def values(
        self, q: Floats, progress: Progress | None = None, known: Iterable[Vector] = ()
    ) -> Floats:
        """Of shape (points, count). ``known`` has the vectors of any earlier solves.

        Modes change slowly with q, so those at a few q span the rest. Each solve starts from that
        span, and usually ends with the check of its residual; if not, it adds its vectors.
        """
        values, rows, size = np.empty((len(q), self._count)), self._rows, self._size
        most = min(_MOST_KEPT, _MOST_NUMBERS // size, size // 4)
        if len(q) < 10 or most < 5 * rows:
            for part in self._batches(np.arange(len(q)), progress):
                values[part] = self.at(q[part]).values[:, : self._count]
            return values
        span = _Span(self.waves, self._dynamics, most, size)
        for block in known:
            span.add(block)
        for part in self._batches(_spread(q), progress, growing=True):
            if span.size < 2 * rows - 2:
                found = self.at(q[part])
                values[part], worst = found.values[:, : self._count], 0
            else:
                guess, mixtures = span.lowest(q[part], rows)
                values[part], wanted = guess[:, : self._count], slice(self._wanted)
                vectors = span.vectors(mixtures[:, wanted])
                hessian = self._dynamics.at(q[part])(slice(None))
                errors = steps_of(hessian, guess[:, wanted], vectors, hessian.product(vectors))[1]
                if not (poor := errors.max(axis=1) > self._error).any():
                    continue
                found = self.at(q[part[poor]], span.vectors(mixtures[poor]))
                values[part[poor]], worst = (
                    found.values[:, : self._count],
                    errors[poor].max(1).argmax(),
                )
            span.add(found.vectors[worst])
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

    def __init__(self, waves: Waves, dynamics: Dynamics, most: int, length: int) -> None:
        self._unit, self.size = float(waves.resolution.cell.lengths.min()), 0
        self._product = dynamics.at(self._unit * _POWERS)(slice(None)).product
        self._vectors = np.empty((most, length), waves.dtype)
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
        images = self._product(block[None]).reshape(-1, block.shape[1])
        rows = images.conj() @ self._vectors[: self.size].T
        self._matrices[:, new, : self.size] = rows.reshape(len(_POWERS), len(block), -1)

    def lowest(self, q: Floats, rows: int) -> tuple[Floats, Vector]:
        import scipy.linalg

        def monomials(points: Vector) -> Floats:
            return np.prod(points[:, None] ** _POWERS, axis=-1)

        weights = monomials(q / self._unit) @ np.linalg.inv(monomials(_POWERS))
        matrices = np.tensordot(weights, self._matrices[:, : self.size, : self.size], 1)
        pairs = [scipy.linalg.eigh(each, subset_by_index=(0, rows - 1)) for each in matrices]
        values, mixtures = map(np.array, zip(*pairs, strict=True))
        return values, mixtures.mT

    def vectors(self, mixtures: Vector) -> Vector:
        flat = mixtures.reshape(-1, self.size) @ self._vectors[: self.size]
        return flat.reshape(*mixtures.shape[:2], -1)
