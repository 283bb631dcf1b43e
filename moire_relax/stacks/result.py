"""What ``relax_stack`` returns."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..functional.elasticity import elastic_energy
from ..functional.grid import Spectrum
from ..geometry import lattice
from ..io.archives import Arrays
from ..io.writing import FilePath
from ..models.bilayer import Bilayer, need_energy, potential
from ..models.layout import Layout
from ..models.records import Record, plain
from ..models.registry import stacking_names
from ..numerics.arrays import Floats
from ..pickling import with_later_fields
from ..result import doubts, observables
from ..result.field import PeriodicField
from ..result.heights import Heights
from ..result.interface import Bends, Interface, InterfaceGeometry
from ..result.layered import LayeredResult
from ..result.result import RelaxationResult, saved_bilayer
from ..result.result_file import FORMAT, STACK_FORMAT, read_result, saved_warnings
from ..result.sublattices import SublatticeFields
from ..vibrations.stability import Stability
from .layout import warn_of_approximations
from .records import saved_fields, stack_record, write_fields
from .stack import Sheet, Stack
from .supercell import Trial

_ENERGIES = ("energy", "rigid_energy", "elastic_energies", "adhesion_energies")
_RECORDED = ("rms_displacements", "offsets", "lattice_vectors", "misfit", "error_estimate")


@with_later_fields
@attrs.frozen(eq=False, repr=False, slots=False, getstate_setstate=True)  # see RelaxationResult
class StackResult(LayeredResult):
    """A relaxed stack: every layer's displacement, and all that follows from them.

    Layers and interfaces count from 0 at the bottom, and interface i joins layers i and i + 1.
    Points are Cartesian arrays of shape (..., 2) in Å, and results keep the leading shape.
    """

    stack: Stack
    #: With a row of amplitudes for each layer.
    _spectrum: Spectrum
    #: d_i in Å, and ⟨V_i⟩ in eV/Å².
    _shifts: Floats
    _mean_adhesions: Floats
    #: The relative RMS distance from the exact minimiser, over all layers together.
    error_estimate: float
    #: With ``max_cells``, each cell that was solved, as (``supercell``, ``energy``), by size.
    tried: tuple[Trial, ...] = ()
    #: With ``max_cells``, the ``stability`` of this, the lowest of them, unless it is too large.
    verdict: Stability | None = None
    #: Of a structure that was read: what each sublattice's atoms do, for the bands.
    sublattices: SublatticeFields | None = attrs.field(default=None, kw_only=True)
    #: Of layers that bend, or of a structure that was read, for the package's own use.
    heights: Heights | None = attrs.field(default=None, kw_only=True)
    #: Of a structure that was read: the warnings that only its atoms could show.
    structure_warnings: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    def __repr__(self) -> str:
        twists = ", ".join(f"{sheet.twist_deg:zg}" for sheet in self.layout.sheets[:6])
        layers = len(self.stack.sheets)
        cells = max(self.layout.moire_cells)
        stable = f", stable={self.verdict.stable}" if self.verdict else ""
        energy = f"energy={self.energy:.8e}, " if self.layout.bilayers[0].has_energy else ""
        return (
            f"StackResult({energy}layers={layers}, "
            f"twists_deg=({twists}{', ...' * (layers > 6)}), moire_cells={cells}, "
            f"misfit={self.misfit:.2g}, error_estimate={self.error_estimate:.1g}{stable})"
        )

    @property
    def energy(self) -> float:
        """Relaxed minus rigid energy of the whole stack, in eV/Å²."""
        return float(self.elastic_energies.sum() + self.adhesion_energies.sum())

    @property
    def gain(self) -> float | None:
        """How far this lies below the lowest smaller cell in ``tried``, in eV/Å²; or None."""
        cells = lattice.cell_count(self.layout.supercell)
        smaller = [energy for cell, energy in self.tried if lattice.cell_count(cell) < cells]
        return min(smaller) - self.energy if smaller else None

    @property
    def rigid_energy(self) -> float:
        """The rigid stack's energy in eV/Å²: V of the aligned layers at their given offsets."""
        return float(self._rigid_adhesions.sum())

    @property
    def elastic_energies(self) -> Floats:
        """Each layer's elastic energy in eV/Å², without that of its uniform strain.

        That of a bent layer has its bending, and the bottom one's has the substrate's too.
        """
        if self.heights and (parts := self.heights.parts):
            return parts["stretching"] + parts["bending"] + parts["substrate"]
        return np.array(self._elastic_energies)

    @property
    def adhesion_energies(self) -> Floats:
        """Each interface's mean of V, relaxed minus rigid, in eV/Å², with any spacing's work."""
        if self.heights and (parts := self.heights.parts):
            return parts["adhesion"] + parts["spacing"]
        return self._mean_adhesions - self._rigid_adhesions

    @property
    def rms_displacements(self) -> Floats:
        """Each layer's root mean square displacement, in Å."""
        return np.array([self.layer_field(index).rms for index in range(len(self.sheets))])

    @property
    def layout(self) -> Layout:
        """The problem as it was solved: the layers, the interfaces and their common cell."""
        return self.stack.layout

    @property
    def misfit(self) -> float:
        """The largest change of an interface's A, as a strain, that gave a common cell."""
        return self.layout.misfit

    @property
    def sheets(self) -> tuple[Sheet, ...]:
        """The layers as they were solved: the stack's own, but for what ``misfit`` has changed."""
        return self.layout.sheets

    @property
    def offsets(self) -> Floats:
        """Each interface's mean offset, top minus bottom, in fractions of a1 and a2; not folded."""
        layout = self.layout
        duals = np.array([potential(bilayer).reciprocal_vectors for bilayer in layout.bilayers])
        offsets: Floats = layout.offsets + (duals @ self._mean_shifts[..., None])[..., 0] / (
            2 * np.pi
        )
        return offsets

    def layer_displacement(self, points: ArrayLike, index: int) -> Floats:
        """How far relaxation moves one layer, in Å, of shape (..., 2). Its mean is zero."""
        return self.layer_field(index).evaluate(points, observables.displacement)

    def height(self, points: ArrayLike, index: int) -> Floats:
        """How far one layer lies above its mean level, in Å. It is 0 without a ``Bending``."""
        layer = checks.position(index, "index", len(self.sheets))
        if self.heights is None:
            return np.zeros(checks.vectors(points, "points").shape[:-1])[()]
        own = self.heights.surface(np.eye(len(self.sheets))[layer])
        field = PeriodicField(self._geometry(self.layout.reference), own)
        return field.evaluate(points, observables.along_x)[..., 0][()]

    @property
    def ripple(self) -> float:
        """The RMS in Å of the mean surface, which is the mean of the layers' heights."""
        return self.heights.ripple() if self.heights else 0.0

    @property
    def cell_strain(self) -> Floats:
        """The strain e, of shape (2, 2), by which a free cell shrinks. Points do not take it."""
        return self.heights.cell_strain.copy() if self.heights else np.zeros((2, 2))

    @property
    def mean_spacings(self) -> Floats:
        """Each interface's mean ``corrugation``, in Å."""
        if self.heights:
            return self.heights.spacings.copy()
        pairs = map(self.interface, range(len(self._shifts)))
        return np.array([pair.corrugation(pair.field.samples()).mean() for pair in pairs])

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: int, beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """That of one graphene layer's own displacement, in tesla, as RelaxationResult has it."""
        layer = checks.position(layer, "layer", len(self.sheets))
        side = "top" if layer else "bottom"
        return self.interface(max(layer - 1, 0)).pseudomagnetic_field(points, side, beta)

    def layer_field(self, index: int) -> PeriodicField:
        """One layer's displacement as a Fourier series, for the package's own use."""
        if (index := checks.position(index, "index", len(self.sheets))) not in self._latest:
            self._latest.clear()
            geometry = self._geometry(self.layout.reference)
            self._latest[index] = PeriodicField(geometry, self._layer(index))
        return self._latest[index]

    def interface(self, index: int) -> Interface:
        """Layers ``index`` and ``index + 1``, with the local observables of a RelaxationResult."""
        layout = self.layout
        index = checks.position(index, "index", len(layout.bilayers))
        bilayer, geometry = layout.bilayers[index], self._geometry(index)
        bottom, top = self._layer(index), self._layer(index + 1)
        sine, cosine, bends = top.sine - bottom.sine, top.cosine - bottom.cosine, None
        if self.heights:
            slip = self._slips[index][0]
            sine, cosine = sine + slip.sine, cosine + slip.cosine
            bends = Bends.of(self.heights, index)
        given = layout.offsets[index] @ lattice.lattice_vectors(bilayer.lattice_constant)
        relative, layers = Spectrum(top.indices, sine, cosine), {"bottom": bottom, "top": top}
        field = PeriodicField(geometry, relative, given + self._mean_shifts[index])
        return Interface(index, bilayer, geometry, field, layers, 0.0, bends)

    def problem_record(self) -> Record:
        """The stack, its layers as they were solved, and the cells tried, as plain data."""
        sheets = [{"twist_deg": x.twist_deg, "strain": attrs.asdict(x.strain)} for x in self.sheets]
        search = {"tried": [trial._asdict() for trial in self.tried], "gain": self.gain}
        return plain({"stack": stack_record(self.stack), "sheets": sheets} | search)

    def record(self) -> Record:
        """The problem and the main numbers as plain data, as ``stack --json`` has them."""
        layout, models = self.layout, self.stack.interfaces
        areas = [
            self.interface(index).stacking_areas(apart=True) if counts.any() else None
            for index, counts in enumerate(layout.counts)
        ]
        zeta = [self.interface(i).zeta if n else None for i, n in enumerate(layout.moire_cells)]
        record = self.problem_record() | {
            **self._energetic(*_ENERGIES),
            **{key: getattr(self, key) for key in _RECORDED},
            "area": layout.area,
            "moire_cells": layout.moire_cells,
            "zeta": zeta,
            "stacking_areas": areas,
            "stacking_areas_apart": areas,
            "stacking_names": [stacking_names(Bilayer.from_model(model)) for model in models],
        }
        if self.heights:
            record |= {x: getattr(self, x) for x in ("ripple", "cell_strain", "mean_spacings")}
            record["energy_parts"] = {k: x.sum() for k, x in (self.heights.parts or {}).items()}
        return plain(record)

    def save(self, path: FilePath) -> None:
        """Write an .npz file to exactly this path. A failure leaves any old file whole."""
        write_fields(path, *attrs.astuple(self, recurse=False))

    @staticmethod
    def load(path: FilePath) -> StackResult:
        """Read a saved result, and repeat each AccuracyWarning that it came with.

        Args:
            path: A file that ``save`` wrote.

        Returns:
            The result. A model of the user's own class comes back as a Bilayer.

        Raises:
            InputError: The file is damaged or too new, or does not hold a stack.
        """
        result = read_result(path, {STACK_FORMAT: _saved_stack})
        result._repeat_warnings()
        return result

    def _repeat_warnings(self) -> None:
        doubts.repeat_shared_warnings(self)
        warn_of_approximations(self.stack, self.layout)
        if self.heights is not None and self.layout.bending is not None:
            doubts.warn_if_steep(self.heights)

    def _layer(self, index: int) -> Spectrum:
        indices, sine, cosine = self._spectrum
        return Spectrum(indices, sine[index], cosine[index])

    def _geometry(self, index: int) -> InterfaceGeometry:
        layout = self.layout
        cell = (layout.lattice_vectors, layout.reciprocal_vectors)
        return InterfaceGeometry(*cell, layout.matrices[index], layout.counts[index])

    @cached_property
    def _slips(self) -> list[tuple[Spectrum, Floats]]:
        return list(map(self.heights.slip, range(len(self._shifts)))) if self.heights else []

    @property
    def _mean_shifts(self) -> Floats:
        return self._shifts + np.array([mean for _, mean in self._slips] or 0)

    @cached_property
    def _latest(self) -> dict[int, PeriodicField]:
        """The layer that was last asked for, with its tables."""
        return {}

    @cached_property
    def _elastic_energies(self) -> tuple[float, ...]:
        layout = self.layout
        need_energy(*layout.bilayers)
        # Two such layers that share this field as their δU have half the energy.
        return tuple(
            2 * elastic_energy(Bilayer(x, x, ()), layout.reciprocal_vectors, self._layer(index))
            for index, x in enumerate(layout.layers)
        )

    @cached_property
    def _rigid_adhesions(self) -> Floats:
        layout = self.layout
        need_energy(*layout.bilayers)
        patterns = zip(layout.bilayers, layout.offsets, layout.counts, strict=True)
        return np.array([potential(x).mean(offset, counts) for x, offset, counts in patterns])


def load_result(path: FilePath) -> LayeredResult:
    """Read a saved result of any kind, and repeat the warnings that it came with."""
    result = read_result(path, {FORMAT: saved_bilayer, STACK_FORMAT: _saved_stack})
    assert isinstance(result, RelaxationResult | StackResult)
    result._repeat_warnings()
    return result


def _saved_stack(header: Record, arrays: Arrays) -> StackResult:
    *fields, sublattices, heights = saved_fields(header, arrays)
    return StackResult(
        *fields, sublattices=sublattices, heights=heights, structure_warnings=saved_warnings(header)
    )
