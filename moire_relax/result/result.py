"""What every solver returns."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks, lattice
from ..functional import diagnostics
from ..functional.elasticity import elastic_energy
from ..functional.resolution import Resolution
from ..geometry import MoireGeometry
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..numerics.arrays import Complexes, Floats, Integers, unpack
from ..pickling import with_later_fields
from . import observables, stackings
from .field import PeriodicField, spectrum_of
from .local import LayerPair, checked_sigma
from .result_file import Contents, read_result, write_result

if TYPE_CHECKING:
    from ..solvers.base import Solver


class Modes(NamedTuple):
    """δU(x) = Σ sine sin(g·x) + cosine cos(g·x), summed over all rows: G and -G are both here.

    Each array has shape (modes, 2), and the rows go by rising |G|.
    """

    indices: Integers
    g: Floats
    sine: Floats
    cosine: Floats


# With slots, attrs would drop the docstrings of the cached properties.
@with_later_fields
@attrs.frozen(eq=False, repr=False, slots=False, getstate_setstate=True)
class RelaxationResult(LayerPair):
    """A relaxed bilayer: δU, top layer minus bottom layer, and all that follows from it.

    Points are Cartesian arrays of shape (..., 2) in Å, and results keep the leading shape.
    A solver of your own builds one with ``from_amplitudes``.

    Fields at more than about 2,000 points go through a non-uniform FFT, which adds an error of
    1e-10 of the amplitudes' summed size. Each call makes one transform, so give all points at
    once. Pictures, ``stacking_areas`` and blurred maps that are not linear in δU ask it for 1e-4
    only, which is less than a colour step or their own stated error.
    """

    #: The model that was solved.
    model: RelaxationModel
    #: The rigid pattern.
    geometry: MoireGeometry
    #: What found the field.
    solver: Solver
    #: The model's numbers when it was solved, whatever happens to the model afterwards.
    bilayer: Bilayer
    #: δU as a Fourier series, for the package's own use. ``modes`` is its lasting form.
    field: PeriodicField
    #: The width in Å of the Gaussian that ``smoothed`` has applied; 0 for a solver's own field.
    smoothing: float = 0.0
    #: Values that the solver or a saved file already had.
    _known_adhesion: float | None = None
    _known_error: float | None = None

    def __repr__(self) -> str:
        zeta = ", ".join(f"{value:z.6g}" for value in self.zeta)
        return (
            f"RelaxationResult(energy={self.energy:.8e}, zeta=({zeta}), model={self.model!r}, "
            f"geometry={self.geometry!r}, solver={self.solver!r}, smoothing={self.smoothing!r})"
        )

    @classmethod
    def from_amplitudes(
        cls,
        model: RelaxationModel,
        geometry: MoireGeometry,
        solver: Solver,
        indices: ArrayLike,
        sine: ArrayLike,
        cosine: ArrayLike | None = None,
    ) -> RelaxationResult:
        """A result from rows of (n1, n2), W_G and C_G. One of each pair ±G is enough."""
        bilayer = bilayer_on(model, geometry)
        field = PeriodicField(geometry, spectrum_of(indices, sine, cosine))
        return cls(model, geometry, solver, bilayer, field)

    def sine_amplitude(self, n1: ArrayLike, n2: ArrayLike) -> Floats:
        """W_G in Å, for G = n1 G1 + n2 G2; zero outside the kept modes."""
        return self.field.amplitudes(checks.integer_pairs(n1, n2))[0]

    def cosine_amplitude(self, n1: ArrayLike, n2: ArrayLike) -> Floats:
        """C_G in Å, for G = n1 G1 + n2 G2; zero outside the kept modes."""
        return self.field.amplitudes(checks.integer_pairs(n1, n2))[1]

    @property
    def modes(self) -> Modes:
        """Every kept mode, as arrays."""
        half, sine, cosine = self.field.spectrum
        indices = np.concatenate([half, -half])
        n1, n2 = indices.T
        order = np.lexsort((-n2, -n1, n1 * n1 + n2 * n2 - n1 * n2))
        return Modes(
            indices[order],
            indices[order] @ self.geometry.reciprocal_vectors,
            unpack(np.concatenate([sine, -sine])[order]) + 0.0,
            unpack(np.concatenate([cosine, cosine])[order]),
        )

    @cached_property
    def zeta(self) -> tuple[float, float, float]:
        """(ζ1, ζ2, ζ3): each shell's mean of (G·W_G) G1² / G²."""
        vectors = lattice.INNER_SHELLS @ lattice.reciprocal_vectors(self.geometry.lattice_constant)
        sums = (vectors * self.field.amplitudes(lattice.INNER_SHELLS)[0]).sum(axis=(1, 2))
        return float(sums[0] / 3), float(sums[1] / 9), float(sums[2] / 12)

    @property
    def energy(self) -> float:
        """Relaxed minus rigid energy in eV/Å²: the true functional at this field."""
        return self.elastic_energy + self.adhesion_energy

    @cached_property
    def elastic_energy(self) -> float:
        """The elastic energy of δU in eV/Å², without that of the uniform strain."""
        return elastic_energy(self.bilayer, self.geometry.reciprocal_vectors, self.field.spectrum)

    @cached_property
    def adhesion_energy(self) -> float:
        """The mean of V over the cell in eV/Å². It is zero for the rigid bilayer."""
        if self._known_adhesion is not None:
            return self._known_adhesion
        return diagnostics.adhesion_energy(self.bilayer, self._resolution, self.field.spectrum)

    @cached_property
    def error_estimate(self) -> float:
        """The relative RMS distance of δU from the exact minimiser, truncation included.

        It is the size of one Newton step of the full equation. Above 0.2 it says only that the
        field is far off, and it is at least 1 at a saddle.
        """
        if self._known_error is not None:
            return self._known_error
        return diagnostics.error_estimate(self.bilayer, self._resolution, self.field.spectrum)

    @cached_property
    def lowest_hessian_eigenvalue(self) -> float:
        """The least δ²E / ⟨|u|²⟩ over periodic, zero-mean u of any symmetry, in eV/Å⁴.

        It is positive at a minimum and negative at a saddle. It costs about ten solves.
        """
        return diagnostics.lowest_eigenvalue(self.bilayer, self._resolution, self.field.spectrum)

    @cached_property
    def _resolution(self) -> Resolution:
        return Resolution(self.bilayer, self.geometry)

    def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        return observables.layer_share(self.bilayer, layer, g, u)

    def point(self, name: str) -> Floats:
        """Where the relaxed bilayer has the stacking "AA", "AB", "BA" or "SP", in Å.

        AA is the threefold-symmetric stacking of highest energy, wherever zero shift lies. For
        graphene this is ``geometry.point(name)``, unless strain has moved the domain off it.
        """
        names = (checks.choice(name, "name", lattice.STACKINGS),)
        point: Floats = stackings.locate(self.bilayer, self.field, names)[0]
        return point

    def smoothed(self, sigma: float) -> RelaxationResult:
        """δU blurred by a Gaussian of standard deviation sigma in Å.

        Everything else then follows from the blurred field. That is not what a probe sees: the
        spacing and the stacking energy keep their contrast. ``plot_map(smooth=...)`` blurs a map.
        """
        sigma = checked_sigma(sigma)
        field, width = self.field.smoothed(sigma), float(np.hypot(self.smoothing, sigma))
        return RelaxationResult(self.model, self.geometry, self.solver, self.bilayer, field, width)

    def save(self, path: FilePath) -> None:
        """Write an .npz file to exactly this path. A failure leaves any old file whole."""
        numbers = (self.smoothing, self.adhesion_energy, self.error_estimate)
        write_result(Contents(self.bilayer, self.geometry, self.solver, self.field, *numbers), path)

    @staticmethod
    def load(path: FilePath) -> RelaxationResult:
        """Read a saved result. A model of the user's own class comes back as a Bilayer."""
        model, geometry, solver, field, *numbers = read_result(path)
        bilayer = Bilayer.from_model(model)
        return RelaxationResult(model, geometry, solver, bilayer, field, *numbers)
