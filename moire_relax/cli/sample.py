"""``moire-relax sample``."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats
from ..result.tables import MAX_MAP_SIDE
from . import lengths, measure_input, options
from .options import FILE
from .values import Lengths, Pair, Value, Values

if TYPE_CHECKING:
    from ..measuring.measurement import Measurement
    from ..samples.sample import Sample

_SOLVE = ("tolerance", *options.LIMITS)
_PINS = ("model", "sites", "stacking", "walls", "pin_radius", "pin_stiffness", *_SOLVE)
_SHAPE = ("disc", "sides", "outline", "unit", "on", "offset", "slide", "steps", "output")
_FLAKE = ("model", *_SHAPE, *options.GEOMETRY, *_SOLVE)
_OUTPUTS = ("save", "plot", "maps", "map_points", "as_json", "files", "result")
#: In lattice constants. The force repeats after one, so longer steps can miss its peak altogether.
_LONGEST_STEP = 1 / 3
_MAX_STEPS = 10_000


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@options.model_option
@measure_input.input_options
@click.option("--stacking", default="AA", metavar="AA|AB|BA|SP", help="That of the sites (AA).")
@click.option("--walls", type=FILE, help="Traced points, as rows of x, y and the wall's number.")
@click.option("--pin-radius", type=Lengths(1), help="Of the patch that a pin holds.")
@click.option("--pin-stiffness", default=100.0, help="Lower it for noisy sites (100).")
@click.option("--disc", type=Lengths(1), help="A round flake's radius, as 20nm.")
@click.option("--sides", type=int, help="Make it a regular polygon within that disc.")
@click.option("--outline", type=FILE, help="Any flake's corners, as rows of x and y.")
@click.option("--on", metavar="rigid|elastic", help="What the flake lies on.")
@click.option("--twist", type=Values("twist"), help="θ in degrees, or START:STOP:COUNT.")
@click.option("--strain", type=Value("strain"), default="0", help="ε1, as 0.005 or 0.5%.")
@click.option("--strain2", type=Value("strain"), help="ε2; otherwise -poisson × ε1.")
@click.option("--phi", type=Value("angle"), default="0", help="φ; ε1 lies at -φ from x.")
@click.option("--offset", type=Pair(), default="0,0", metavar="F1,F2", help="In a1 and a2 (0,0).")
@click.option("--slide", type=Pair(), metavar="F1,F2", help="Push the flake so far from there.")
@click.option("--steps", default=30, help="Along the slide (30).")
@click.option("--tolerance", default=1e-3, help="The relative error of δU (1e-3).")
@options.limit_options
@click.option("--result", type=FILE, help="Start from a file of --save.")
@click.option("--save", type=FILE, help="Write the result as .npz, for --result or Python.")
@click.option("--plot", type=FILE, help="Draw the walls on the data, the maps, or the curve.")
@click.option("--maps", type=FILE, help="Write the fields within the outline as CSV.")
@click.option("--map-points", default=100, help="Points a side for --maps (100).")
@click.option("--output", type=FILE, help="Write a flake's energy, force and torque as CSV.")
@options.json_option
def sample(**flags: Any) -> None:
    """Relax the very region that was imaged, or a finite flake.

    FILE is what 'measure' reads: an image, a list of --sites, or the two components of a
    displacement map. The region is pinned at its AA sites, and at any traced --walls.

    A flake is a --disc or an --outline, --on a rigid or an elastic layer. Several twists, or a
    --slide, give a curve, on which each solve starts from the one before.
    """
    from ..samples.result import SampleResult
    from .sample_report import relaxed, report, report_curve

    files, saved = flags["files"], flags["result"]
    kind = "--result" if saved else _kind(files, flags) if files else "a flake"
    own = {"--result": (), "a flake": _FLAKE}.get(kind)
    own = (*_PINS, *measure_input.FLAGS[kind], "unit") if own is None else own
    if strange := lengths.typed(*(name for name in flags if name not in (*own, *_OUTPUTS))):
        raise InputError(f"{strange[0]} does not go with {kind}; leave it out.")
    if saved and files:
        raise InputError(f"--result and {files[0]} both give the sample; leave out one.")
    checks.whole(flags["map_points"], "--map-points", 1, MAX_MAP_SIDE)
    for source in {*files, saved, flags["walls"], flags["outline"], flags["mask"]}:
        paths = (flags[name] for name in ("save", "maps", "output"))
        options.check_outputs(*paths, plot=flags["plot"], source=source)
    settings = {key: flags[key] for key in _SOLVE if flags[key] is not None}
    if saved:
        report(SampleResult.load(saved), None, flags)
    elif files:
        measurement, region = _pinned(kind, flags)
        report(relaxed(region, settings), measurement, flags)
    elif len(flakes := _flakes(flags["model"], flags)) == 1:
        report(relaxed(flakes[0], settings), None, flags)
    else:
        report_curve(flakes, settings, flags)


def _kind(files: tuple[str, ...], flags: dict[str, Any]) -> str:
    if len(files) > 2 - flags["sites"]:
        raise InputError("Give one file, or the two components of a displacement map.")
    if flags["unit"] and len(files) == 1 and not (flags["sites"] or flags["walls"]):
        raise InputError("--unit does not go with an image; leave it out, or add --sites.")
    return "--sites" if flags["sites"] else "an image" if len(files) == 1 else "a displacement map"


def _pinned(kind: str, flags: dict[str, Any]) -> tuple[Measurement, Sample]:
    from ..measuring.sites import read_traces
    from ..samples.outline import positive_length
    from ..samples.pins import pin_stiffness
    from ..samples.sample import Sample

    stacking = checks.choice(flags["stacking"], "--stacking", lattice.STACKINGS)
    stiffness = pin_stiffness(flags["pin_stiffness"], "--pin-stiffness")
    if flags["pin_radius"] is not None:
        positive_length(flags["pin_radius"], "--pin-radius")
    walls: dict[str, Floats] = {}
    if flags["walls"]:
        # Beside a map, --unit is that of the map's values, and says nothing of its axes.
        unit = None if kind == "a displacement map" else flags["unit"]
        walls = read_traces(flags["walls"], unit)
    found = measure_input.read(kind, flags["files"], flags, measure_input.reading_in(flags))
    region = Sample.from_measurement(found, stacking, flags["pin_radius"], stiffness, walls=walls)
    # An image's note calls its sites AA, whichever stacking they are said to have.
    notes = (note.replace("AA is taken", f"{stacking} is taken") for note in found.notes)
    return attrs.evolve(found, notes=tuple(notes)), region


def _flakes(model: RelaxationModel, flags: dict[str, Any]) -> list[Sample]:
    """One for each twist, or for each step of the slide."""
    from ..measuring.sites import read_sites
    from ..samples.outline import MAX_VERTICES, Outline, positive_length
    from ..samples.pins import check_shifts
    from ..samples.sample import SUBSTRATES, Sample

    radius, sides, twists, slide = (flags[key] for key in ("disc", "sides", "twist", "slide"))
    if (radius is None) == (flags["outline"] is None) or (sides is not None and not radius):
        raise InputError(
            "Give an image or --sites FILE for a region. For a flake, give either --disc, with "
            "any --sides, or --outline."
        )
    if flags["on"] is None or twists is None:
        raise InputError("A flake needs --twist, and --on rigid or --on elastic.")
    if slide is None and lengths.typed("steps"):
        raise InputError("--steps divides a --slide; give that too.")
    if slide is not None and (len(twists) > 1 or not any(slide)):
        raise InputError("--slide needs one --twist, and a way to go, such as --slide 1,0.")
    for name in ("offset", "slide"):
        if flags[name] is not None:
            check_shifts(checks.number_tuple(flags[name], f"--{name}"), f"--{name}")
    if radius is not None:
        positive_length(radius, "--disc")
    if radius is None:
        outline = Outline(read_sites(flags["outline"], flags["unit"]))
    elif flags["unit"]:
        raise InputError("--unit is that of --outline; leave it out.")
    elif sides is None:
        outline = Outline.disc(radius)
    else:
        outline = Outline.regular(checks.whole(sides, "--sides", 3, MAX_VERTICES), radius)
    strain = options.heterostrain(
        model, *(flags[x] for x in ("strain", "strain2", "poisson", "phi"))
    )
    substrate = checks.choice(flags["on"], "--on", SUBSTRATES)
    first = Sample(model, outline, twists[0], strain, offset=flags["offset"], substrate=substrate)
    if slide is None:
        return [attrs.evolve(first, twist_deg=twist) for twist in twists]
    count = checks.whole(flags["steps"], "--steps", 1, _MAX_STEPS)
    _warn_of_long_steps(slide, count)
    steps = np.linspace(0, 1, count + 1)
    return [attrs.evolve(first, offset=first.offset + step * np.array(slide)) for step in steps]


def _warn_of_long_steps(slide: tuple[float, float], count: int) -> None:
    step = math.hypot(*np.array(slide) @ lattice.lattice_vectors(1.0)) / count
    if step > _LONGEST_STEP:
        warn_accuracy(
            f"Each step of the slide is {step:.3g} lattice constants, so the static friction "
            "depends on where the steps happen to fall. Give a shorter --slide, or more --steps: "
            "about 30 for each lattice constant."
        )
