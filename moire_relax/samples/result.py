"""What ``relax_sample`` returns, and its file."""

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

_NUMBERS = ("energy", "rigid_energy", "error_estimate", "rms_displacement", "torque")
#: Only a file that holds warnings needs the second version, so older releases read the others.
_PLAIN_FORMAT = SAMPLE_FORMAT._replace(version=1)


@attrs.frozen(eq=False, repr=False, slots=False)
class SampleResult(LocalFields):
    """A relaxed sample, with a bilayer's local observables. They are NaN outside its outline.

    Points are Cartesian arrays of shape (..., 2) in Å, in the crystal's axes.
    """

    sample: Sample
    #: Relaxed minus rigid, and the rigid sample's mean of V, in eV/Å².
    energy: float
    rigid_energy: float
    #: The relative RMS change of δU from the grid before, which is more than its true error.
    error_estimate: float
    #: Of δU over the outline, in Å.
    rms_displacement: float
    #: On a flake, in eV/Å, and about the origin in eV per radian. NaN for a pinned sample.
    force: Floats
    torque: float
    #: By how much each pin misses its stacking, as rows in Å.
    pin_misses: Floats
    #: δU, for the package's own use.
    field: SplineField
    _below: SplineField | None = None

    def __repr__(self) -> str:
        return (
            f"SampleResult(energy={self.energy:.5e}, area={self.area:.6g}, "
            f"twist_deg={self.sample.twist_deg:.6g}, error_estimate={self.error_estimate:.1g})"
        )

    @cached_property
    def bilayer(self) -> Bilayer:
        """The model, as plain data."""
        return Bilayer.from_model(self.sample.model)

    @property
    def area(self) -> float:
        """In Å². The total energy is (``energy`` + ``rigid_energy``) times this."""
        return self.sample.outline.area

    @property
    def error(self) -> float:
        """Another name for ``error_estimate``."""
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
        """How far relaxation moves the "top" or "bottom" layer. Top minus bottom is δU."""
        return self._layer(self._side(layer)).evaluate(points, observables.displacement)

    def pseudomagnetic_field(
        self, points: ArrayLike, layer: str | int = "top", beta: float = observables.GRAPHENE_BETA
    ) -> Floats:
        """That of a graphene layer's own displacement, in tesla, as RelaxationResult has it."""
        layer, beta = self._side(layer), checks.number(beta, "beta")
        curl = partial(_curl, self.bilayer, layer, beta)
        return self._layer(layer).evaluate(points, curl)[..., 0][()]

    def stacking_areas(self, *, apart: bool = False) -> dict[str, float]:
        """Area fractions as RelaxationResult has them: of a flake, or within the pins' hull."""
        region = pinned_region(self.sample)
        points = region.bounds[0] + stackings.even_fractions() * np.ptp(region.bounds, axis=0)
        shifts = self.stacking(points[region.contains(points)])
        areas = stackings.shares(self.bilayer, shifts[np.isfinite(shifts[:, 0])])
        return areas if apart else stackings.with_ba_in_ab(areas)

    def record(self) -> Record:
        """The problem and the main numbers as plain data, as ``sample --json`` has them."""
        sample, areas = self.sample, self.stacking_areas(apart=True)
        record: Record = _problem(sample) | {"model": model_name(sample.model)}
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
        """Write an .npz file to exactly this path. A failure leaves any old file whole."""
        header = plain(_problem(self.sample) | {"model": bilayer_record(self.bilayer)})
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
        result = read_result(path, {SAMPLE_FORMAT: _saved})
        repeat_warnings(result)
        return result

    @property
    def _twist_deg(self) -> float:
        return self.sample.twist_deg

    def _rigid(self, points: Floats) -> Floats:
        return rigid_stacking(self.sample, points)

    def _layer(self, layer: str) -> SplineField:
        own = self.field
        if self.sample.substrate:
            below = self._below.amplitudes if self._below else 0
            return SplineField(own.grid, below + (layer == "top") * own.amplitudes, own.outline)
        along, across = layer_shares(self.bilayer, layer)
        if not math.isclose(along, across) or not math.isclose(abs(along), 0.5):
            raise UnsupportedProblemError(
                "Between unequal layers, pins do not tell how δU is shared: that depends on all "
                "that lies beyond the outline. Use δU itself, from displacement()."
            )
        return SplineField(own.grid, along * own.amplitudes, own.outline)


def _curl(bilayer: Bilayer, layer: str, beta: float, g: Floats, u: Complexes) -> Complexes:
    return observables.pseudomagnetic_field(bilayer, layer, beta, g, observables.deviator(g, u))


def _problem(sample: Sample) -> Record:
    record = attrs.asdict(sample, recurse=False, filter=lambda field, _: field.init)
    parts = {key: record[key] for key in ("outline", "strain", "pins")}
    return record | {key: part and attrs.asdict(part) for key, part in parts.items()}


def _saved(header: Record, arrays: Arrays) -> SampleResult:
    radius, vertices = header["outline"]["radius"], header["outline"]["vertices"]
    outline = Outline.disc(radius) if radius else Outline(vertices)
    pins, strain = header["pins"] and Pins(**header["pins"]), Heterostrain(**header["strain"])
    held = {"offset": header["offset"], "substrate": header["substrate"], "pins": pins}
    sample = Sample(model_from(header["model"]), outline, header["twist_deg"], strain, **held)
    messages = [checks.text(message, "warnings") for message in header.get("warnings", ())]
    sample = with_input_warnings(sample, messages)
    step = checks.positive(arrays["step"], "step")
    grid = SplineGrid.round(outline, step)._replace(start=shaped_array(arrays, "start", 2))
    count = 1 + (sample.substrate == "elastic")
    amplitudes = shaped_array(arrays, "amplitudes", count, 2, *grid.splines)
    field, *below = (SplineField(grid, each, outline) for each in amplitudes)
    numbers: dict[str, Any] = {key: float(arrays[key]) for key in _NUMBERS}
    numbers["force"] = arrays["force"].astype(float).reshape(2)
    misses = shaped_array(arrays, "pin_misses", len(pins.points) if pins else 0, 2)
    return SampleResult(
        sample, **numbers, pin_misses=misses, field=field, below=next(iter(below), None)
    )
