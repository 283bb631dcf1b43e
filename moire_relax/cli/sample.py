"""``moire-relax sample``."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import InputError, collecting_warnings, warn_accuracy
from ..geometry import lattice
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from ..result.tables import MAX_MAP_SIDE
from . import measure_input, options
from .flags import group, names_of, parsed_into
from .measure_input import DISPLACEMENT_MAP, IMAGE, SITES, InputFlags, Reader
from .options import FILE, LimitFlags, StrainFlags
from .rules import Needs, allow_with, refuse, typed
from .sample_atoms import FlakeAtomsFlags, atoms_options
from .values import Lengths, Pair, Value, Values

if TYPE_CHECKING:
    from ..measuring.measurement import Measurement
    from ..samples.outline import Outline
    from ..samples.sample import Sample

#: The kinds of sample that are not read from FILE, in the words by which a refusal names them.
_SAVED = "--result"
_FLAKE = "a flake"
#: In lattice constants. The force has a period of one lattice constant, so longer steps can miss
#: its peak altogether.
_LONGEST_STEP = 1 / 3
#: The most steps of a slide. Each is a whole solve, and all are set up before the first.
_MAX_STEPS = 10_000
_STEPS_NEED_SLIDE = Needs(("steps",), ("slide",), "{flag} divides a {needed}; give that too.")
_EDGE_NEEDS_SIDES = Needs(("edge",), ("sides",))


@attrs.frozen(kw_only=True)
class PinFlags:
    """How an imaged region is pinned: its stacking is held at the observed sites and walls."""

    #: The stacking of the sites.
    stacking: str
    #: The file of points that were traced along the walls.
    walls: str | None
    #: The radius in Å of the patch that a pin holds.
    pin_radius: float | None
    #: The relative stiffness of the pins.
    pin_stiffness: float


@attrs.frozen(kw_only=True)
class FlakeFlags:
    """A finite flake, and any series of twists or offsets at which it is relaxed."""

    #: The radius in Å of a round flake, and the sides of a regular polygon within it.
    disc: float | None
    sides: int | None
    #: The direction of that polygon's sides: "zigzag" or "armchair".
    edge: str | None
    #: The file of any other flake's corners.
    outline: str | None
    #: What the flake lies on: "rigid" or "elastic".
    on: str | None
    #: One twist or several, in degrees.
    twist: Floats | None
    strain: StrainFlags = attrs.field(metadata=group(StrainFlags))
    #: The flake's offset, and how far it is pushed from there, along a1 and a2.
    offset: tuple[float, float]
    slide: tuple[float, float] | None
    #: The number of steps along the slide.
    steps: int


@attrs.frozen(kw_only=True)
class SampleOutputs:
    """What ``sample`` writes and prints."""

    #: The files for the result, the picture and the table of the fields.
    save: str | None
    plot: str | None
    maps: str | None
    #: The points per side of the table of the fields.
    map_points: int
    #: The file for a flake's energy, force and torque.
    output: str | None
    as_json: bool


@attrs.frozen(kw_only=True)
class SampleFlags:
    """The flags of ``sample``."""

    files: tuple[str, ...]
    #: The file of a saved result, which is given instead of a sample to relax.
    result: str | None
    model: RelaxationModel
    input: InputFlags = attrs.field(metadata=group(InputFlags))
    pins: PinFlags = attrs.field(metadata=group(PinFlags))
    flake: FlakeFlags = attrs.field(metadata=group(FlakeFlags))
    #: The relative error of δU that the solve aims for.
    tolerance: float
    limits: LimitFlags = attrs.field(metadata=group(LimitFlags))
    outputs: SampleOutputs = attrs.field(metadata=group(SampleOutputs))
    atoms_file: FlakeAtomsFlags = attrs.field(metadata=group(FlakeAtomsFlags))

    def solver_settings(self) -> dict[str, Any]:
        """Return the keywords of ``relax_sample``."""
        return {"tolerance": self.tolerance, **self.limits.settings()}


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@options.model_option
@measure_input.input_options
@click.option(
    "--stacking",
    default="AA",
    metavar="AA|AB|BA|SP",
    help="The stacking at the sites that are pinned. [default: AA]",
)
@click.option(
    "--walls",
    type=FILE,
    help="A file of points traced along the walls, as rows of x, y and the wall's number.",
)
@click.option(
    "--pin-radius",
    type=Lengths(1),
    help="The radius of the patch that a pin holds, such as 15A. [default: an eighth of a period, "
    "and at most three quarters of a wall's width]",
)
@click.option(
    "--pin-stiffness",
    default=100.0,
    help="The stiffness of the pins, in shear moduli. Lower it for noisy sites. [default: 100]",
)
@click.option("--disc", type=Lengths(1), help="The radius of a round flake, such as 20nm.")
@click.option(
    "--sides",
    type=int,
    help="Make the flake a regular polygon with this many sides, within --disc.",
)
@click.option(
    "--edge",
    metavar="zigzag|armchair",
    help="The direction of the edges of a flake with 3 or 6 --sides.",
)
@click.option(
    "--outline",
    type=FILE,
    help="A file with the corners of a flake of any shape, as rows of x and y.",
)
@click.option(
    "--on",
    metavar="rigid|elastic",
    help="Whether the flake lies on a rigid layer or on an elastic one.",
)
@click.option(
    "--twist",
    type=Values("twist"),
    help="The flake's twist θ in degrees, or START:STOP:COUNT for a curve.",
)
@click.option(
    "--strain",
    type=Value("strain"),
    default="0",
    help="The flake's principal heterostrain ε1, such as 0.005 or 0.5%. [default: 0]",
)
@click.option(
    "--strain2",
    type=Value("strain"),
    help="The other principal heterostrain ε2, such as -0.1%. [default: -poisson × ε1]",
)
@click.option(
    "--phi",
    type=Value("angle"),
    default="0",
    help="The strain's angle φ in degrees; ε1 lies at -φ from x. [default: 0]",
)
@click.option(
    "--offset",
    type=Pair(),
    default="0,0",
    metavar="F1,F2",
    help="The flake's offset, in fractions of a1 and a2. [default: 0,0]",
)
@click.option(
    "--slide",
    type=Pair(),
    metavar="F1,F2",
    help="Push the flake this far from --offset, in fractions of a1 and a2.",
)
@click.option("--steps", default=30, help="The number of steps along --slide. [default: 30]")
@click.option(
    "--tolerance",
    default=1e-3,
    help="The relative error of δU that the solver aims for. [default: 1e-3]",
)
@options.limit_options
@click.option("--result", type=FILE, help="Start from a result that --save wrote.")
@click.option("--save", type=FILE, help="Write the result as .npz, for --result or Python.")
@click.option(
    "--plot",
    type=FILE,
    help="Draw the walls on the data, a flake's maps, or the curve of several solves.",
)
@click.option("--maps", type=FILE, help="Write the fields within the outline as CSV.")
@click.option(
    "--map-points",
    default=100,
    help="The points along each side of the grid of --maps. [default: 100]",
)
@click.option("--output", type=FILE, help="Write a flake's energy, force and torque as CSV.")
@atoms_options
@options.json_option
@parsed_into(SampleFlags)
def sample(flags: SampleFlags) -> None:
    """Relax the very region that was imaged, or a finite flake.

    FILE is what 'measure' reads: an image, a list of --sites, or the two components of a
    displacement map. The region is pinned at its AA sites, and at any traced --walls.

    A flake is a --disc or an --outline, --on a rigid or an elastic layer. Several twists, or a
    --slide, give a curve, on which each solve starts from the one before. --atoms writes one
    flake's atoms, on a periodic patch of its substrate.
    """
    from ..samples.result import SampleResult
    from .sample_report import relaxed, relaxed_region, report, report_curve

    kind = _kind(flags)
    flags.atoms_file.check(is_region=kind not in (_SAVED, _FLAKE))
    allow_with(kind, _allowed_flags(kind))
    if flags.result and flags.files:
        raise InputError(f"--result and {flags.files[0]} both give the sample; leave out one.")
    outputs = flags.outputs
    checks.whole(outputs.map_points, "--map-points", 1, MAX_MAP_SIDE)
    inputs = (
        *flags.files,
        flags.result,
        flags.pins.walls,
        flags.flake.outline,
        flags.input.mask,
        flags.input.calibration,
    )
    written = (outputs.save, outputs.maps, outputs.output, flags.atoms_file.atoms)
    options.check_outputs(*written, plot=outputs.plot, read_later=inputs)

    settings = flags.solver_settings()
    if flags.result:
        saved = SampleResult.load(flags.result)
        report(saved, None, outputs, flags.atoms_file.planned(saved.sample))
    elif flags.files:
        measurement, region = _pinned_region(kind, flags)
        report(relaxed_region(region, measurement, settings, outputs.plot), measurement, outputs)
    else:
        flakes = _flakes(flags.model, flags.flake, flags.input.unit)
        if len(flakes) == 1:
            atoms_file = flags.atoms_file.planned(flakes[0])
            report(relaxed(flakes[0], settings), None, outputs, atoms_file)
        else:
            refuse(("atoms",), "{flag} is for one solve; give one --twist, and no --slide.")
            report_curve(flakes, settings, flags.flake.slide, outputs)


def _kind(flags: SampleFlags) -> str:
    """Return the kind of the sample: a saved result, a flake, or the kind of its input files."""
    if flags.result:
        return _SAVED
    if not flags.files:
        return _FLAKE
    max_files = 1 if flags.input.sites else 2
    if len(flags.files) > max_files:
        raise InputError("Give one file, or the two components of a displacement map.")
    if flags.input.sites:
        return SITES
    if len(flags.files) == 2:
        return DISPLACEMENT_MAP
    if flags.input.unit and not flags.pins.walls:
        refuse(("unit",), "{flag} does not go with an image; leave it out, or add --sites.")
    return IMAGE


def _allowed_flags(kind: str) -> list[str]:
    """Return the parameters that go with this kind of sample."""
    allowed = ["files", "result", *names_of(SampleOutputs), *names_of(FlakeAtomsFlags)]
    if kind != _FLAKE:
        allowed.remove("output")
    if kind == _SAVED:
        return allowed
    allowed += ["model", "unit", "tolerance", *names_of(LimitFlags)]
    if kind == _FLAKE:
        return [*allowed, *names_of(FlakeFlags)]
    return [*allowed, "sites", *names_of(PinFlags), *measure_input.FLAGS[kind]]


def _pinned_region(kind: str, flags: SampleFlags) -> tuple[Measurement, Sample]:
    """Return the measurement of the input files, and their region with its pins."""
    from ..measuring.image import ImageMeasurement
    from ..measuring.mean_cell import notes_on_sites
    from ..measuring.sites import read_traces
    from ..samples.measured import DOUBTED_SITES
    from ..samples.outline import positive_length
    from ..samples.pins import pin_stiffness
    from ..samples.sample import Sample

    pins = flags.pins
    stacking = checks.choice(pins.stacking, "--stacking", lattice.STACKINGS)
    stiffness = pin_stiffness(pins.pin_stiffness, "--pin-stiffness")
    if pins.pin_radius is not None:
        positive_length(pins.pin_radius, "--pin-radius")
    walls: dict[str, Floats] = {}
    if pins.walls:
        # Beside a map, --unit is that of the map's values, and says nothing of its axes.
        unit = None if kind == DISPLACEMENT_MAP else flags.input.unit
        walls = read_traces(pins.walls, unit)
    reader = Reader.checked(kind, flags.input, flags.model)
    measurement = measure_input.read(reader, flags.files, flags.outputs.plot, bool(pins.walls))
    try:
        with collecting_warnings() as messages:
            region = Sample.from_measurement(
                measurement, stacking, pins.pin_radius, stiffness, walls=walls
            )
    finally:  # A warning may explain a refusal.
        for message in messages:
            # Whoever names the stacking has settled what the spots are.
            if not (message.startswith(DOUBTED_SITES) and typed("stacking")):
                warn_accuracy(message)
    if isinstance(measurement, ImageMeasurement):
        measurement = attrs.evolve(measurement, notes=notes_on_sites(measurement, stacking))
    return measurement, region


def _flakes(model: RelaxationModel, flags: FlakeFlags, unit: str | None) -> list[Sample]:
    """Return a flake for each twist, or for each step of the slide. ``unit`` is the outline's."""
    from ..samples.sample import SUBSTRATES, Sample

    has_one_shape = (flags.disc is None) != (flags.outline is None)
    if not has_one_shape or (flags.sides is not None and not flags.disc):
        raise InputError(
            "Give an image or --sites FILE for a region. For a flake, give either --disc, with "
            "any --sides, or --outline."
        )
    if flags.on is None or flags.twist is None:
        raise InputError("A flake needs --twist, and --on rigid or --on elastic.")
    _check_motion(flags, len(flags.twist))
    outline = _outline(flags, unit)
    strain = flags.strain.heterostrain(model)
    substrate = checks.choice(flags.on, "--on", SUBSTRATES)
    first = Sample(model, outline, flags.twist[0], strain, offset=flags.offset, substrate=substrate)
    if flags.slide is None:
        return [attrs.evolve(first, twist_deg=twist) for twist in flags.twist]

    count = checks.whole(flags.steps, "--steps", 1, _MAX_STEPS)
    _warn_of_long_steps(flags.slide, count)
    slide = np.array(flags.slide)
    shares = np.linspace(0, 1, count + 1)
    return [attrs.evolve(first, offset=first.offset + share * slide) for share in shares]


def _check_motion(flags: FlakeFlags, twist_count: int) -> None:
    """Raise InputError unless --offset, --slide and --steps describe a valid motion of a flake."""
    from ..samples.pins import check_shifts

    _STEPS_NEED_SLIDE.check()
    if flags.slide is not None and (twist_count > 1 or not any(flags.slide)):
        raise InputError("--slide needs one --twist, and a way to go, such as --slide 1,0.")
    for flag, shift in (("--offset", flags.offset), ("--slide", flags.slide)):
        if shift is not None:
            check_shifts(checks.number_tuple(shift, flag), flag)


def _outline(flags: FlakeFlags, unit: str | None) -> Outline:
    """Return the flake's outline: a file's corners, a disc or a regular polygon."""
    from ..measuring.sites import read_sites
    from ..samples.outline import EDGES, MAX_VERTICES, Outline, positive_length

    _EDGE_NEEDS_SIDES.check()
    if flags.disc is None:
        assert flags.outline is not None
        return Outline(read_sites(flags.outline, unit))
    positive_length(flags.disc, "--disc")
    if unit:
        refuse(("unit",), "{flag} is that of --outline; leave it out.")
    if flags.sides is None:
        return Outline.disc(flags.disc)
    sides = checks.whole(flags.sides, "--sides", 3, MAX_VERTICES)
    edge = None if flags.edge is None else checks.choice(flags.edge, "--edge", EDGES)
    return Outline.regular(sides, flags.disc, edge)


def _warn_of_long_steps(slide: tuple[float, float], count: int) -> None:
    """Warn if this many steps along the slide are too long to find the static friction."""
    step = math.hypot(*np.array(slide) @ lattice.lattice_vectors(1.0)) / count
    if step > _LONGEST_STEP:
        warn_accuracy(
            f"Each step of the slide is {step:.3g} lattice constants, so the static friction "
            "depends on where the steps happen to fall. Give a shorter --slide, or more --steps: "
            "about 30 for each lattice constant."
        )
