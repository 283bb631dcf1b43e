"""The class SampleResult, which ``relax_sample`` returns, and its file."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import UnsupportedProblemError
from ..geometry import Heterostrain
from ..io.archives import Arrays, save_archive, shaped_array
from ..io.writing import FilePath
from ..models.bilayer import Bilayer, layer_shares
from ..models.records import Record, bilayer_record, model_from, model_name, plain
from ..numerics.arrays import Complexes, Floats
from ..result import observables, stackings
from ..result.local import LocalFields
from ..result.result_file import SAMPLE_FORMAT, read_result
from .coverage import pinned_region
from .doubts import notes, repeat_warnings
from .outline import Outline
from .pins import Pins
from .sample import Sample, input_warnings, pin_radius, rigid_stacking, with_input_warnings
from .splines import SplineField, SplineGrid

#: The fields of a result that are single numbers.
_NUMBERS = ("energy", "rigid_energy", "error_estimate", "rms_displacement", "torque")
#: Only a file that holds warnings needs the second version, so older releases read the others.
_PLAIN_FORMAT = SAMPLE_FORMAT._replace(version=1)


@attrs.frozen(eq=False, repr=False, slots=False)
class SampleResult(LocalFields):
    """A relaxed sample, with a bilayer's local observables, which are NaN outside its outline.

    Points are Cartesian arrays of shape (..., 2) in Å, in the crystal's axes.

    Attributes:
        sample: The sample that was relaxed.
        energy: The energy per area, relaxed minus rigid, in eV/Å².
        rigid_energy: The rigid sample's mean of V, in eV/Å².
        error_estimate: The relative RMS change of δU from the grid before, which is more than
            its true error.
        rms_displacement: The root mean square of δU over the outline, in Å.
        force: The force on a flake in eV/Å, of shape (2,). It is NaN for a pinned sample.
        torque: The torque on a flake about the origin, in eV per radian, or NaN likewise.
        pin_misses: Each pin's deviation from its target stacking, in Å, of shape (pins, 2).
        field: δU as a sum of splines, for the package's own use.
    """

    sample: Sample
    energy: float
    rigid_energy: float
    error_estimate: float
    rms_displacement: float
    force: Floats
    torque: float
    pin_misses: Floats
    field: SplineField
    #: The displacement of an elastic substrate under the flake.
    _below: SplineField | None = None

    def __repr__(self) -> str:
        return (
            f"SampleResult(energy={self.energy:.5e}, area={self.area:.6g}, "
            f"twist_deg={self.sample.twist_deg:.6g}, error_estimate={self.error_estimate:.1g})"
        )

    @cached_property
    def bilayer(self) -> Bilayer:  # type: ignore[override]
        """The sample's model, as plain data."""
        return Bilayer.from_model(self.sample.model)

    @property
    def area(self) -> float:
        """The outline's area in Å² turns ``energy + rigid_energy`` into the total energy."""
        return self.sample.outline.area

    @property
    def error(self) -> float:
        """The error is another name for ``error_estimate``."""
        return self.error_estimate

    @property
    def torque_about_centre(self) -> float:
        """This is the torque about the centre of a flake's area, in eV per radian.

        Unlike ``torque``, it does not depend on where the origin is. It is NaN for a pinned sample.
        """
        x, y = self.sample.outline.centre
        force_x, force_y = self.force
        return float(self.torque - (x * force_y - y * force_x))

    def layer_displacement(self, points: ArrayLike, layer: str | int) -> Floats:
        """Return how far relaxation moves one layer. Top minus bottom is δU.

        Args:
            points: Positions in Å, of shape (..., 2).
            layer: "top" or "bottom", or 1 or 0 for them.

        Returns:
            The displacement in Å, of shape (..., 2).

        Raises:
            UnsupportedProblemError: The sample is pinned, and its layers are unequal.
        """
        return self._layer(self._side(layer)).evaluate(points, observables.displacement)

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: str | int = "top", beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """Return the pseudomagnetic field of a graphene layer's own displacement.

        The conventions are those of ``RelaxationResult.pseudomagnetic_field``.

        Args:
            points: Positions in Å, of shape (..., 2).
            layer: "top" or "bottom", or 1 or 0 for them.
            beta: The Grüneisen parameter of the hopping, which has no unit.

        Returns:
            The field in tesla, of shape (...).

        Raises:
            UnsupportedProblemError: The layer is not graphene, or its displacement is not known.
        """
        layer = self._side(layer)
        beta = checks.number(beta, "beta")
        curl = partial(_curl, self.bilayer, layer, beta)
        return self._layer(layer).evaluate(points, curl)[..., 0][()]

    def stacking_areas(self, *, apart: bool = False) -> dict[str, float]:
        """Return each stacking's fraction of a flake, or of the hull of the pins.

        Args:
            apart: Whether BA is listed apart from AB.

        Returns:
            The fractions by the stackings' names, as ``RelaxationResult.stacking_areas`` has them.
        """
        region = pinned_region(self.sample)
        points = region.bounds[0] + stackings.even_fractions() * np.ptp(region.bounds, axis=0)
        shifts = self.stacking(points[region.contains(points)])
        areas = stackings.shares(self.bilayer, shifts[np.isfinite(shifts[:, 0])])
        return areas if apart else stackings.with_ba_in_ab(areas)

    def record(self) -> Record:
        """Return the problem and the main numbers as plain data, as in ``sample --json``."""
        sample = self.sample
        areas = self.stacking_areas(apart=True)
        record: Record = _sample_record(sample) | {"model": model_name(sample.model)}
        record |= {key: getattr(self, key) for key in (*_NUMBERS, "force", "area")}
        record["centre"] = sample.outline.centre
        record["torque_about_centre"] = self.torque_about_centre
        record["notes"] = notes(sample)
        record |= {"stacking_areas": stackings.with_ba_in_ab(areas), "stacking_areas_apart": areas}
        if sample.pins:
            record["pins"]["radius"] = pin_radius(sample)
            record["rms_pin_miss"] = math.sqrt(2 * np.mean(self.pin_misses**2))
        return dict(plain(record | {"pin_misses": self.pin_misses}))

    def save(self, path: FilePath) -> None:
        """Write the result as an .npz file. A failure leaves any old file intact.

        Args:
            path: The file's exact path, to which no suffix is added.
        """
        header = plain(_sample_record(self.sample) | {"model": bilayer_record(self.bilayer)})
        kind = _PLAIN_FORMAT
        if messages := input_warnings(self.sample):
            kind = SAMPLE_FORMAT
            header["warnings"] = list(messages)
        arrays = {key: getattr(self, key) for key in (*_NUMBERS, "force", "pin_misses")}
        fields = [each.amplitudes for each in (self.field, self._below) if each]
        grid = {"start": self.field.grid.start, "step": self.field.grid.step}
        save_archive(path, kind, header, arrays | grid | {"amplitudes": np.array(fields)})

    @staticmethod
    def load(path: FilePath) -> SampleResult:
        """Read a saved result, and repeat its warnings.

        Args:
            path: A file that ``save`` wrote.

        Returns:
            The result. A model of the user's own class comes back as a Bilayer.

        Raises:
            InputError: The file cannot be read, is damaged, or holds something else.
        """
        result = read_result(path, {SAMPLE_FORMAT: _saved_result})
        repeat_warnings(result)
        return result

    @property
    def _twist_deg(self) -> float:
        """The rigid layers have this twist, in degrees."""
        return self.sample.twist_deg

    def _rigid(self, points: Floats) -> Floats:
        """Return the rigid stacking at some points, in Å."""
        return rigid_stacking(self.sample, points)

    def _layer(self, layer: str) -> SplineField:
        """Return the displacement of the "top" or the "bottom" layer."""
        relative = self.field
        if self.sample.substrate:
            # The flake moves with its substrate, and by δU besides.
            below = self._below.amplitudes if self._below else 0
            share = 1.0 if layer == "top" else 0.0
            return SplineField(relative.grid, below + share * relative.amplitudes, relative.outline)
        along, across = layer_shares(self.bilayer, layer)
        if not math.isclose(along, across) or not math.isclose(abs(along), 0.5):
            raise UnsupportedProblemError(
                "Between unequal layers, pins do not tell how δU is shared: that depends on all "
                "that lies beyond the outline. Use δU itself, from displacement()."
            )
        return SplineField(relative.grid, along * relative.amplitudes, relative.outline)


def _curl(bilayer: Bilayer, layer: str, beta: float, g: Floats, u: Complexes) -> Complexes:
    """Return the pseudomagnetic field's amplitudes, for waves g of a layer's displacement u."""
    return observables.pseudomagnetic_field(bilayer, layer, beta, g, observables.deviator(g, u))


def _sample_record(sample: Sample) -> Record:
    """Return the arguments of a sample, with dictionaries for its outline, strain and pins."""
    record = attrs.asdict(sample, recurse=False, filter=lambda field, _: field.init)
    for key in ("outline", "strain", "pins"):
        if record[key] is not None:
            record[key] = attrs.asdict(record[key])
    return record


def _saved_sample(header: Record) -> Sample:
    """Return the sample that a file's header describes, with its warnings."""
    radius = header["outline"]["radius"]
    vertices = header["outline"]["vertices"]
    outline = Outline.disc(radius) if radius else Outline(vertices)
    pins = header["pins"]
    if pins:
        pins = Pins(**pins)
    strain = Heterostrain(**header["strain"])
    sample = Sample(
        model_from(header["model"]),
        outline,
        header["twist_deg"],
        strain,
        offset=header["offset"],
        substrate=header["substrate"],
        pins=pins,
    )
    messages = [checks.text(message, "warnings") for message in header.get("warnings", ())]
    return with_input_warnings(sample, messages)


def _saved_result(header: Record, arrays: Arrays) -> SampleResult:
    """Return the result that a file's header and arrays hold."""
    sample = _saved_sample(header)
    step = checks.positive(arrays["step"], "step")
    grid = SplineGrid.round(sample.outline, step)._replace(start=shaped_array(arrays, "start", 2))
    is_elastic = sample.substrate == "elastic"
    amplitudes = shaped_array(arrays, "amplitudes", 2 if is_elastic else 1, 2, *grid.splines)
    fields = [SplineField(grid, each, sample.outline) for each in amplitudes]
    numbers: dict[str, Any] = {key: float(arrays[key]) for key in _NUMBERS}
    pin_count = len(sample.pins.points) if sample.pins else 0
    return SampleResult(
        sample,
        **numbers,
        force=arrays["force"].astype(float).reshape(2),
        pin_misses=shaped_array(arrays, "pin_misses", pin_count, 2),
        field=fields[0],
        below=fields[1] if is_elastic else None,
    )
