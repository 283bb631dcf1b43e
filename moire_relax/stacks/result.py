"""The class StackResult, which ``relax_stack`` returns."""

from __future__ import annotations

import math
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import warn_accuracy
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
from ..result.result_file import FORMAT, STACK_FORMAT, read_result
from ..result.sublattices import SublatticeFields
from ..vibrations.stability import Stability
from .layout import warn_of_approximations
from .records import ResultFields, saved_fields, stack_record, write_fields
from .stack import Sheet, Stack
from .supercell import Trial

#: So many twists are shown in a result's repr.
_SHOWN_TWISTS = 6
#: The attributes that ``record`` copies. The energies are left out if the model has none.
_ENERGIES = ("energy", "rigid_energy", "elastic_energies", "adhesion_energies")
_RECORDED = ("rms_displacements", "offsets", "lattice_vectors", "misfit", "error_estimate")


@with_later_fields
@attrs.frozen(eq=False, repr=False, slots=False, getstate_setstate=True)  # see RelaxationResult
class StackResult(LayeredResult):
    """A relaxed stack: every layer's displacement, and all that follows from them.

    Layers and interfaces count from 0 at the bottom, and interface i joins layers i and i + 1.
    Points are Cartesian arrays of shape (..., 2) in Å, and results keep the leading shape.

    Attributes:
        stack: The stack that was relaxed.
        error_estimate: The relative RMS distance from the exact minimiser, over all layers.
        tried: With ``max_cells``, each cell that was solved, as (``supercell``, ``energy``), by
            size.
        verdict: With ``max_cells``, the ``stability`` of this result, which is the lowest of
            them. It is None otherwise, or if the cell is too large to judge.
        sublattices: For an imported structure, what each sublattice's atoms do. The bands
            need it.
        heights: The heights of bent layers or of a structure, for the package's own use.
        structure_warnings: For an imported structure, the warnings that only its atoms could
            show.
    """

    stack: Stack
    #: The Fourier series of the displacements, with a row of amplitudes for each layer.
    _spectrum: Spectrum
    #: Each interface's uniform slide d_i, as rows in Å.
    _shifts: Floats
    #: Each interface's mean adhesion ⟨V_i⟩, in eV/Å².
    _mean_adhesions: Floats
    error_estimate: float
    tried: tuple[Trial, ...] = ()
    verdict: Stability | None = None
    sublattices: SublatticeFields | None = attrs.field(default=None, kw_only=True)
    heights: Heights | None = attrs.field(default=None, kw_only=True)
    structure_warnings: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    def __repr__(self) -> str:
        twists = ", ".join(f"{sheet.twist_deg:zg}" for sheet in self.layout.sheets[:_SHOWN_TWISTS])
        layers = len(self.stack.sheets)
        if layers > _SHOWN_TWISTS:
            twists += ", ..."
        cells = max(self.layout.moire_cells)
        stable = f", stable={self.verdict.stable}" if self.verdict else ""
        energy = f"energy={self.energy:.8e}, " if self.layout.bilayers[0].has_energy else ""
        return (
            f"StackResult({energy}layers={layers}, "
            f"twists_deg=({twists}), moire_cells={cells}, "
            f"misfit={self.misfit:.2g}, error_estimate={self.error_estimate:.1g}{stable})"
        )

    @property
    def energy(self) -> float:
        """The energy is that of the relaxed stack minus that of the rigid one, in eV/Å²."""
        return float(self.elastic_energies.sum() + self.adhesion_energies.sum())

    @property
    def gain(self) -> float | None:
        """The gain is how far this lies below the smaller cells in ``tried``, in eV/Å².

        It is None if no smaller cell was tried.
        """
        cells = lattice.cell_count(self.layout.supercell)
        smaller = [energy for cell, energy in self.tried if lattice.cell_count(cell) < cells]
        return min(smaller) - self.energy if smaller else None

    @property
    def rigid_energy(self) -> float:
        """The rigid stack's energy is V of its aligned layers at their offsets, in eV/Å²."""
        return float(self._rigid_adhesions.sum())

    @property
    def elastic_energies(self) -> Floats:
        """Each layer has this elastic energy in eV/Å², of shape (layers,).

        The energy of its uniform strain is left out. A bent layer's includes its bending, and the
        bottom layer's includes the substrate's energy.
        """
        if self.heights and self.heights.parts:
            parts = self.heights.parts
            return parts["stretching"] + parts["bending"] + parts["substrate"]
        return np.array(self._elastic_energies)

    @property
    def adhesion_energies(self) -> Floats:
        """Each interface has this mean of V, relaxed minus rigid, in eV/Å².

        The shape is (interfaces,). Between bent layers it includes the energy of the spacing.
        """
        if self.heights and self.heights.parts:
            parts = self.heights.parts
            return parts["adhesion"] + parts["spacing"]
        return self._mean_adhesions - self._rigid_adhesions

    @property
    def rms_displacements(self) -> Floats:
        """Each layer has this root mean square displacement in Å, of shape (layers,)."""
        return np.array([self.layer_field(index).rms for index in range(len(self.sheets))])

    @property
    def layout(self) -> Layout:
        """The layout is the problem as it was solved: layers, interfaces and common cell."""
        return self.stack.layout

    @property
    def misfit(self) -> float:
        """The misfit is the largest change of an interface's A that the common cell needed.

        It has no unit, like a strain or a twist in radians.
        """
        return self.layout.misfit

    @property
    def sheets(self) -> tuple[Sheet, ...]:
        """The sheets are the layers as they were solved, with what ``misfit`` has changed."""
        return self.layout.sheets

    @property
    def offsets(self) -> Floats:
        """Each interface has this mean offset, top minus bottom, in fractions of a1 and a2.

        The shape is (interfaces, 2), and the fractions are not folded into one cell.
        """
        layout = self.layout
        reciprocal = np.array([potential(each).reciprocal_vectors for each in layout.bilayers])
        phases = (reciprocal @ self._mean_shifts[..., None])[..., 0]
        offsets: Floats = layout.offsets + phases / (2 * np.pi)
        return offsets

    def layer_displacement(self, points: ArrayLike, index: int) -> Floats:
        """Return how far relaxation moves one layer.

        Args:
            points: Positions in Å, of shape (..., 2).
            index: The layer, from 0 at the bottom.

        Returns:
            The displacement in Å, of shape (..., 2). Its mean over the cell is zero.
        """
        return self.layer_field(index).evaluate(points, observables.displacement)

    def height(self, points: ArrayLike, index: int) -> Floats:
        """Return how far one layer lies above its mean level.

        Args:
            points: Positions in Å, of shape (..., 2).
            index: The layer, from 0 at the bottom.

        Returns:
            The height in Å, of shape (...). It is 0 in a stack that was solved flat.
        """
        layer = checks.position(index, "index", len(self.sheets))
        if self.heights is None:
            return np.zeros(checks.vectors(points, "points").shape[:-1])[()]
        surface = self.heights.surface(np.eye(len(self.sheets))[layer])
        field = PeriodicField(self._geometry(self.layout.reference), surface)
        return field.evaluate(points, observables.along_x)[..., 0][()]

    @property
    def ripple(self) -> float:
        """The ripple is the RMS in Å of the mean of the layers' heights."""
        return self.heights.ripple() if self.heights else 0.0

    @property
    def cell_strain(self) -> Floats:
        """A free cell shrinks by this strain e, of shape (2, 2). It is not applied to points."""
        return self.heights.cell_strain.copy() if self.heights else np.zeros((2, 2))

    @property
    def mean_spacings(self) -> Floats:
        """Each interface has this mean ``corrugation`` in Å, of shape (interfaces,)."""
        if self.heights:
            return self.heights.spacings.copy()
        pairs = map(self.interface, range(len(self._shifts)))
        return np.array([pair.corrugation(pair.field.samples()).mean() for pair in pairs])

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: int, beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """Return the pseudomagnetic field of one graphene layer's own displacement.

        The conventions are those of ``RelaxationResult.pseudomagnetic_field``.

        Args:
            points: Positions in Å, of shape (..., 2).
            layer: The layer, from 0 at the bottom.
            beta: The Grüneisen parameter of the hopping, which has no unit.

        Returns:
            The field in tesla, of shape (...).
        """
        layer = checks.position(layer, "layer", len(self.sheets))
        side = "top" if layer else "bottom"
        return self.interface(max(layer - 1, 0)).pseudomagnetic_field(points, side, beta)

    def layer_field(self, index: int) -> PeriodicField:
        """Return one layer's displacement as a Fourier series, for the package's own use.

        Args:
            index: The layer, from 0 at the bottom.

        Returns:
            The field, in Å. Only the one that was last asked for is cached.
        """
        index = checks.position(index, "index", len(self.sheets))
        if index not in self._latest:
            self._latest.clear()
            geometry = self._geometry(self.layout.reference)
            self._latest[index] = PeriodicField(geometry, self._layer(index))
        return self._latest[index]

    def interface(self, index: int) -> Interface:
        """Return two neighbouring layers, with the local observables of a RelaxationResult.

        Args:
            index: The interface, from 0 at the bottom. It joins layers ``index`` and ``index + 1``.

        Returns:
            The interface, whose δU is its upper layer's displacement minus its lower one's.
        """
        layout = self.layout
        index = checks.position(index, "index", len(layout.bilayers))
        bilayer = layout.bilayers[index]
        geometry = self._geometry(index)
        bottom = self._layer(index)
        top = self._layer(index + 1)
        sine = top.sine - bottom.sine
        cosine = top.cosine - bottom.cosine
        bends = None
        if self.heights:
            slip = self._slips[index][0]
            sine = sine + slip.sine
            cosine = cosine + slip.cosine
            bends = Bends.of(self.heights, index)
        given = layout.offsets[index] @ lattice.lattice_vectors(bilayer.lattice_constant)
        relative = Spectrum(top.indices, sine, cosine)
        layers = {"bottom": bottom, "top": top}
        field = PeriodicField(geometry, relative, given + self._mean_shifts[index])
        return Interface(index, bilayer, geometry, field, layers, 0.0, bends)

    def problem_record(self) -> Record:
        """Return the stack, its layers as they were solved, and the cells tried, as plain data."""
        sheets = [
            {"twist_deg": sheet.twist_deg, "strain": attrs.asdict(sheet.strain)}
            for sheet in self.sheets
        ]
        record = {
            "stack": stack_record(self.stack),
            "sheets": sheets,
            "tried": [trial._asdict() for trial in self.tried],
            "gain": self.gain,
        }
        return plain(record)

    def record(self) -> Record:
        """Return the problem and the main numbers as plain data, as in ``stack --json``."""
        layout = self.layout
        models = self.stack.interfaces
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
        if self.from_atoms:
            record["cosine_zeta"] = [
                self.interface(index).cosine_zeta if cells else None
                for index, cells in enumerate(layout.moire_cells)
            ]
        if self.heights:
            record["ripple"] = self.ripple
            record["cell_strain"] = self.cell_strain
            record["mean_spacings"] = self.mean_spacings
            parts = self.heights.parts or {}
            record["energy_parts"] = {name: part.sum() for name, part in parts.items()}
        return plain(record)

    def save(self, path: FilePath) -> None:
        """Write the result as an .npz file. A failure leaves any old file intact.

        Args:
            path: The file's exact path, to which no suffix is added.
        """
        fields = ResultFields(
            stack=self.stack,
            spectrum=self._spectrum,
            shifts=self._shifts,
            mean_adhesions=self._mean_adhesions,
            error_estimate=self.error_estimate,
            tried=self.tried,
            verdict=self.verdict,
            sublattices=self.sublattices,
            heights=self.heights,
            structure_warnings=self.structure_warnings,
        )
        write_fields(path, fields)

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
        """Issue the warnings that the result had when it was made."""
        doubts.repeat_shared_warnings(self)
        warn_of_approximations(self.stack, self.layout)
        if self.heights is not None and self.layout.bending is not None:
            doubts.warn_if_steep(self.heights)
        # Only a stack that was read from atoms has no error estimate.
        if self.heights is None and math.isnan(self.error_estimate):
            warn_accuracy(
                "This result of a structure lacks its layers' heights, as those saved by 0.2.0 do, "
                "so its spacings are interpolated between AA, AB and BA. Read the structure again, "
                "with result_from_atoms or measure --save."
            )

    def _layer(self, index: int) -> Spectrum:
        """Return the Fourier series of one layer's displacement."""
        indices, sine, cosine = self._spectrum
        return Spectrum(indices, sine[index], cosine[index])

    def _geometry(self, index: int) -> InterfaceGeometry:
        """Return the common cell, with one interface's A and counts."""
        layout = self.layout
        cell = (layout.lattice_vectors, layout.reciprocal_vectors)
        return InterfaceGeometry(*cell, layout.matrices[index], layout.counts[index])

    @cached_property
    def _slips(self) -> list[tuple[Spectrum, Floats]]:
        """Each interface has this Fourier series and mean of the slip due to its tilt."""
        return list(map(self.heights.slip, range(len(self._shifts)))) if self.heights else []

    @property
    def _mean_shifts(self) -> Floats:
        """Each interface has this mean shift in Å: its slide, and the mean slip of bent layers."""
        mean_slips = [mean for _, mean in self._slips]
        return self._shifts + np.array(mean_slips or 0)

    @cached_property
    def _latest(self) -> dict[int, PeriodicField]:
        """This caches the field of the layer that was last asked for, by its index."""
        return {}

    @cached_property
    def _elastic_energies(self) -> tuple[float, ...]:
        """Each flat layer has this elastic energy, in eV/Å²."""
        layout = self.layout
        need_energy(*layout.bilayers)
        # Two such layers that share this field as their δU have half the energy.
        return tuple(
            2 * elastic_energy(Bilayer(x, x, ()), layout.reciprocal_vectors, self._layer(index))
            for index, x in enumerate(layout.layers)
        )

    @cached_property
    def _rigid_adhesions(self) -> Floats:
        """Each interface of the rigid stack has this mean of V, in eV/Å²."""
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
    """Return the result that a file's header and arrays hold."""
    return StackResult(**saved_fields(header, arrays)._asdict())
