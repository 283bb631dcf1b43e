"""The relaxed bilayer that every solver returns."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..functional.elasticity import elastic_energy
from ..functional.grid import Spectrum
from ..geometry import MoireGeometry, lattice
from ..io.archives import Arrays
from ..io.writing import FilePath
from ..minimise import diagnostics
from ..minimise.resolution import Resolution
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on, need_energy
from ..models.layout import Layout
from ..models.records import (
    Record,
    bilayer_record,
    format_version,
    geometry_from,
    model_from,
    plain,
    problem_record,
)
from ..numerics.arrays import Complexes, Floats, pack, unpack
from ..pickling import with_later_fields
from . import doubts, observables, stackings, summary
from .field import PeriodicField, complex_amplitudes, spectrum_of
from .heights import Heights
from .layered import LayeredResult
from .local import (
    LayerPair,
    Modes as Modes,  # a release offered this name in this module
    checked_sigma,
)
from .own_layers import OwnLayers, saved_own_layers
from .result_file import FORMAT, read_result, saved_warnings, write_result
from .solver_names import is_formula, solver_from, solver_record
from .sublattices import SublatticeFields, saved_sublattices

if TYPE_CHECKING:
    from ..solvers.base import Solver

_Class = TypeVar("_Class", bound=type)
#: A bilayer's layers, in the order of their numbers.
_SIDES = ("bottom", "top")
#: The version of the file that can hold a structure's own layers.
_OWN_LAYERS_VERSION = 5


def _with_warning_of_old_pickles(cls: _Class) -> _Class:
    """Decorate the result's class, so that an old pickle of a structure says what it lacks."""
    result_class: Any = cls
    restore = result_class.__setstate__

    def set_state(self: LayeredResult, state: dict[str, Any]) -> None:
        restore(self, state)
        if "_own_layers" not in state:
            doubts.warn_if_without_own_layers(self)

    result_class.__setstate__ = set_state
    return cls


# With slots, attrs would drop the docstrings of the cached properties.
@_with_warning_of_old_pickles
@with_later_fields
@attrs.frozen(eq=False, repr=False, slots=False, getstate_setstate=True)
class RelaxationResult(LayerPair, LayeredResult):
    """A relaxed bilayer: δU, top layer minus bottom layer, and all that follows from it.

    Points are Cartesian arrays of shape (..., 2) in Å, and results keep the leading shape.
    A solver of your own builds one with ``from_amplitudes``.

    Fields at more than about 2,000 points go through a non-uniform FFT, which adds an error of
    1e-10 of the amplitudes' summed size. Each call makes one transform, so give all points at
    once. Pictures, ``stacking_areas`` and blurred maps that are not linear in δU ask it for 1e-4
    only, which is less than a colour step or their own stated error.

    Args:
        model: The model that was solved.
        geometry: The rigid pattern.
        solver: What found the field.
        bilayer: The model's numbers when it was solved.
        field: δU as a Fourier series.
        smoothing: The width in Å of the blur that the field has had.
        known_adhesion: The adhesion energy in eV/Å², or None to compute it when asked.
        known_error: The error estimate, or None to compute it when asked.
        sublattices: The displacements of each sublattice in an imported structure.
        structure_warnings: The warnings that only the atoms of that structure could show.
        own_layers: Each layer's own displacement and height in that structure.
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
    #: The displacements of each sublattice in an imported structure, which the bands use.
    sublattices: SublatticeFields | None = attrs.field(default=None, kw_only=True)
    #: The warnings that only the atoms of an imported structure could reveal.
    structure_warnings: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    #: What each layer of an imported structure does, which replaces the model's sharing of δU and
    #: its spacings. ``smoothing`` is yet to act on these fields.
    _own_layers: OwnLayers | None = attrs.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        zeta = ", ".join(f"{value:z.6g}" for value in self.zeta)
        energy = f"energy={self.energy:.8e}, " if self.bilayer.has_energy else ""
        return (
            f"RelaxationResult({energy}zeta=({zeta}), model={self.model!r}, "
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
        """Return the result with the given Fourier amplitudes. One of each pair ±G is enough.

        Args:
            model: The model that was solved.
            geometry: The rigid pattern.
            solver: What found the amplitudes.
            indices: (n1, n2) of each mode, of shape (modes, 2).
            sine: W_G in Å, of shape (modes, 2).
            cosine: C_G in Å, of shape (modes, 2). None is zero.

        Returns:
            The result.

        Raises:
            InputError: The shapes differ, a mode is (0, 0), or the rows of G and -G disagree.
        """
        bilayer = bilayer_on(model, geometry)
        field = PeriodicField(geometry, spectrum_of(indices, sine, cosine))
        return cls(model, geometry, solver, bilayer, field)

    def sine_amplitude(self, n1: ArrayLike, n2: ArrayLike) -> Floats:
        """Return the sine amplitude W_G, for G = n1 G1 + n2 G2.

        Args:
            n1: Integers, of any shape.
            n2: Integers, which broadcast with ``n1``.

        Returns:
            The vectors in Å, of shape (..., 2). They are zero outside the kept modes.
        """
        return self.field.amplitudes(checks.integer_pairs(n1, n2))[0]

    def cosine_amplitude(self, n1: ArrayLike, n2: ArrayLike) -> Floats:
        """Return the cosine amplitude C_G, for G = n1 G1 + n2 G2.

        Args:
            n1: Integers, of any shape.
            n2: Integers, which broadcast with ``n1``.

        Returns:
            The vectors in Å, of shape (..., 2). They are zero outside the kept modes.
        """
        return self.field.amplitudes(checks.integer_pairs(n1, n2))[1]

    @cached_property
    def layout(self) -> Layout:
        """The problem, in the general form that describes any number of layers."""
        return Layout.of_bilayer(self.bilayer, self.geometry)

    @property
    def offsets(self) -> Floats:
        """The mean offset, of shape (1, 2). It is zero, as it would only move the pattern."""
        return np.zeros((1, 2))

    @property
    def approximation(self) -> str:
        """The reason why the field is not a minimum, such as "was smoothed", or else ""."""
        if self.smoothing:
            return "was smoothed"
        if is_formula(self.solver):
            return f"comes from the formula {type(self.solver).__name__}"
        return ""

    def interface(self, index: int) -> RelaxationResult:
        """Return the result itself, which is its only interface.

        Args:
            index: The number of the interface, which is 0.

        Returns:
            This result.

        Raises:
            InputError: There is no such interface.
        """
        checks.position(index, "index", 1)
        return self

    def layer_field(self, index: int) -> PeriodicField:
        """Return one layer's displacement as a Fourier series, for the package's own use.

        Args:
            index: 0 for the bottom layer, and 1 for the top one.

        Returns:
            The series, in Å.
        """
        side = self._side(index)
        if self._own_layers is not None:
            own = self._moved(side, self.field.g, complex_amplitudes(self.field.spectrum))
            spectrum = Spectrum(self.field.spectrum.indices, pack(-own.imag), pack(own.real))
            return PeriodicField(self.geometry, spectrum)

        def share_of(packed: Complexes) -> Complexes:
            return pack(self._moved(side, self.field.g, unpack(packed).astype(complex)).real)

        indices, sine, cosine = self.field.spectrum
        return PeriodicField(self.geometry, Spectrum(indices, share_of(sine), share_of(cosine)))

    @cached_property
    def heights(self) -> Heights | None:  # type: ignore[override]  # It is never assigned.
        """The heights of an imported structure's layers, or None, for the package's own use."""
        if self._own_layers is None:
            return None
        sharp = self._own_layers.heights
        return attrs.evolve(sharp, amplitudes=sharp.amplitudes * self._damping)

    def corrugation(self, points: ArrayLike) -> Floats:
        """Return the interlayer distance h, which follows from the local stacking.

        A structure that was read has the distance between its own atoms instead.

        Args:
            points: Cartesian positions in Å, of shape (..., 2).

        Returns:
            The distances in Å, of shape (...).

        Raises:
            UnsupportedProblemError: The model has no interlayer spacings.
        """
        if self.heights is None:
            return super().corrugation(points)
        waves = self._gap.evaluate(points, observables.along_x)[..., 0]
        distances: Floats = self.heights.spacings[0] + waves
        return distances[()]

    @property
    def energy(self) -> float:
        """Relaxed minus rigid energy in eV/Å²: the true functional at this field."""
        return self.elastic_energy + self.adhesion_energy

    @cached_property
    def elastic_energy(self) -> float:
        """The elastic energy of δU in eV/Å², without that of the uniform strain."""
        need_energy(self.bilayer)
        return elastic_energy(self.bilayer, self.geometry.reciprocal_vectors, self.field.spectrum)

    @cached_property
    def adhesion_energy(self) -> float:
        """The mean of the adhesion V over the cell in eV/Å². It is zero for the rigid bilayer."""
        if self._known_adhesion is not None:
            return self._known_adhesion
        return diagnostics.adhesion_energy(self.bilayer, self._resolution, self.field.spectrum)

    @cached_property
    def error_estimate(self) -> float:  # type: ignore[override]  # It is never assigned.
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
        """The rule that sizes the grids on which this problem's energy is evaluated."""
        return Resolution(self.bilayer, self.geometry)

    def _moved(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        """Return a layer's complex amplitudes: a structure's own, or its share of δU's, u."""
        if self._own_layers is None:
            return observables.layer_share(self.bilayer, layer, g, u)
        sharp: Complexes = self._own_layers.displacements[_SIDES.index(layer)]
        return sharp * self._damping[:, None]

    def _deviator(self, layer: str, g: Floats, u: Complexes) -> Complexes:
        """Return the amplitudes of a layer's ε_xx - ε_yy and 2 ε_xy, with those of its bending."""
        in_plane = super()._deviator(layer, g, u)
        if self._own_layers is None:
            return in_plane
        stretch = self._own_layers.heights.stretch(_SIDES.index(layer))
        return in_plane + complex_amplitudes(stretch) * self._damping[:, None]

    @cached_property
    def _damping(self) -> Floats:
        """The factor by which ``smoothing`` has damped each mode."""
        damping: Floats = np.exp(-0.5 * (self.smoothing * np.hypot(*self.field.g.T)) ** 2)
        return damping

    @cached_property
    def _heights(self) -> dict[str, PeriodicField]:
        """The heights of a structure's "bottom" and "top" layers, each as a field's x."""
        if self.heights is None:
            return {}
        surfaces = map(self.heights.surface, np.eye(2))
        fields = [PeriodicField(self.geometry, surface) for surface in surfaces]
        return dict(zip(_SIDES, fields, strict=True))

    @cached_property
    def _gap(self) -> PeriodicField:
        """A structure's spacing minus its mean, as a field's x."""
        assert self.heights is not None
        return PeriodicField(self.geometry, self.heights.surface(np.array([-1.0, 1.0])))

    def _side(self, layer: str | int) -> str:
        """Return "bottom" or "top", for a layer that is given by its name or by its number."""
        if not isinstance(layer, str):
            return _SIDES[checks.position(layer, "layer", 2)]
        return super()._side(layer)

    def _points(self, names: tuple[str, ...]) -> Floats:
        """Return a point with each of the named stackings, as rows in Å."""
        return stackings.locate(self.bilayer, self.field, names)

    def smoothed(self, sigma: float) -> RelaxationResult:
        """Return a copy whose δU is blurred by a Gaussian.

        Everything else then follows from the blurred field. That is not what a probe sees: the
        spacing and the stacking energy keep their contrast. ``plot_map(smooth=...)`` blurs a map.
        A structure's own displacements and heights are blurred like δU.

        Args:
            sigma: The Gaussian's standard deviation in Å.

        Returns:
            The blurred copy.

        Raises:
            InputError: The width is negative, or wider than any sample.
        """
        sigma = checked_sigma(sigma)
        sublattices = self.sublattices
        if sublattices is not None:
            sublattices = sublattices.smoothed(self.geometry.reciprocal_vectors, sigma)
        return RelaxationResult(
            self.model,
            self.geometry,
            self.solver,
            self.bilayer,
            self.field.smoothed(sigma),
            smoothing=float(np.hypot(self.smoothing, sigma)),
            sublattices=sublattices,
            structure_warnings=self.structure_warnings,
            own_layers=self._own_layers,
        )

    def problem_record(self) -> Record:
        """Return the model, the geometry and the solver, as plain data."""
        return plain(problem_record(self.model, self.geometry) | {"solver": repr(self.solver)})

    def record(self) -> Record:
        """Return the problem and the main numbers as plain data, as ``solve --json`` has them."""
        totals = ("energy", "elastic_energy", "adhesion_energy", "error_estimate")
        vectors = self.geometry.lattice_vectors
        record = self.problem_record() | {"zeta": self.zeta} | self._energetic(*totals)
        if self.from_atoms:
            record["cosine_zeta"] = self.cosine_zeta
        record["moire_lengths"] = lattice.triangle(vectors)
        record["nearest_lengths"] = lattice.nearest_distances(vectors)
        return plain(record | summary.stackings_record(self))

    def save(self, path: FilePath) -> None:
        """Write the result as an .npz file. A failure leaves any old file intact.

        Args:
            path: The file's exact path, to which no ending is added.
        """
        header: dict[str, Any] = {
            "model": bilayer_record(self.bilayer),
            "geometry": attrs.asdict(self.geometry),
            "solver": solver_record(self.solver),
            "smoothing": self.smoothing,
        } | self._energetic("adhesion_energy", "error_estimate")
        kind = FORMAT._replace(version=format_version(header["model"]))
        arrays: Arrays = {}
        if self._own_layers is not None:
            kind = kind._replace(version=_OWN_LAYERS_VERSION)
            arrays = self._own_layers.arrays()
        spectrum = self.field.spectrum
        write_result(
            path, kind, header, spectrum, self.sublattices, self.structure_warnings, **arrays
        )

    @staticmethod
    def load(path: FilePath) -> RelaxationResult:
        """Read a saved result, and repeat each AccuracyWarning that it came with.

        Args:
            path: A file that ``save`` wrote.

        Returns:
            The result. A model of the user's own class comes back as a Bilayer.

        Raises:
            InputError: The file is damaged or too new, or does not hold one bilayer.
        """
        result = read_result(path, {FORMAT: saved_bilayer})
        result._repeat_warnings()
        return result

    def _repeat_warnings(self) -> None:
        """Give again each warning that the result came with."""
        doubts.repeat_shared_warnings(self)
        doubts.repeat_formula_warnings(self)


def saved_bilayer(header: Record, arrays: Arrays) -> RelaxationResult:
    """Return the result that a file's header and arrays hold."""
    model = model_from(header["model"])
    geometry = geometry_from(header["geometry"])
    has_energy = Bilayer.from_model(model).has_energy
    spectrum = spectrum_of(arrays["indices"], arrays["sine"], arrays["cosine"])
    return RelaxationResult(
        model,
        geometry,
        solver_from(header["solver"]),
        bilayer_on(model, geometry),
        PeriodicField(geometry, spectrum),
        checks.number(header["smoothing"], "smoothing"),
        checks.number(header["adhesion_energy"], "adhesion_energy") if has_energy else None,
        float(header["error_estimate"]) if has_energy else None,
        sublattices=saved_sublattices(arrays, 2),
        structure_warnings=saved_warnings(header),
        own_layers=saved_own_layers(arrays, spectrum.indices, geometry.reciprocal_vectors),
    )
