"""The flags that the commands share, and the objects that they stand for."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import click

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import Heterostrain, MoireGeometry
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..io.inputs_kept import note_input, note_output
from ..io.writing import as_path, descriptor_of, writable
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS, Bilayer, is_graphene, own_poisson_ratio
from ..plots.canvas import picture_format
from ..result.solver_names import SOLVERS, solver_class
from ..solvers.base import Solver
from .flags import Command as Command, Decorator, group, names_of
from .full_density import full_density_option, refuse_other_twists, twist_of
from .lengths import ReadingFlags, choice_options
from .model_flags import DEFAULT_MODEL, model_options
from .rules import Needs, refuse
from .spelling import leave_stdout_to
from .values import Lengths, PoissonRatio, Value

if TYPE_CHECKING:
    from ..stacks.kinds import Recipe

#: How far a model's Poisson ratio may lie from the default before a warning says so. The default
#: is graphene's measured ratio, which neither of its models reproduces exactly.
_POISSON_SLACK = 0.005
_POISSON_SLACK_OF_GRAPHENE = 0.05
_CHOICES_NEED_LENGTHS = Needs(
    names_of(ReadingFlags), ("lengths",), "{flag} chooses how --lengths is read; give that too."
)
_STANDARD_OUTPUT = 1  # the file descriptor
FILE = click.Path()  # for the shell's completion; the library checks the path itself

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")

model_option = model_options(
    DEFAULT_MODEL,
    "The model: a name from 'moire-relax models', a TOML file, or FILE.py:NAME, which is run.",
)
stability_option = click.option(
    "--stability/--no-stability",
    default=None,
    help="Force or skip the check of whether a longer period is lower. [default: check strained or "
    "mismatched layers, if that is quick]",
)


def stacked(command: Command, *options: Decorator) -> Command:
    """Return the command under these decorators, in the order in which --help lists them."""
    for option in reversed(options):
        command = option(command)
    return command


@attrs.frozen(kw_only=True)
class LimitFlags:
    """The limits of the iterative solver. None leaves a limit at the solver's default."""

    #: The most points that a grid may have.
    max_grid_points: float | None
    #: The longest that one solve may take, in seconds.
    max_seconds: float | None
    #: The number of threads for large grids.
    threads: int | None

    def settings(self) -> dict[str, Any]:
        """Return the limits that were given, as keywords of the solver."""
        return without_none(attrs.asdict(self))


def without_none(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that have a value, so that the others keep the library's defaults."""
    return {name: value for name, value in settings.items() if value is not None}


def limit_options(command: Command) -> Command:
    """Add the flags of ``LimitFlags`` to a command."""
    return stacked(
        command,
        click.option(
            "--max-grid-points",
            type=float,
            metavar="N",
            help="The most points that the iterative solver's grid may have. [default: 4e6]",
        ),
        click.option(
            "--max-seconds",
            type=float,
            metavar="S",
            help="The longest that each iterative solve may take, in seconds. [default: no limit]",
        ),
        click.option(
            "--threads",
            type=int,
            metavar="N",
            help="The iterative solver's threads on large grids. [default: 1]",
        ),
    )


@attrs.frozen(kw_only=True)
class StrainFlags:
    """One heterostrain, as given on the command line."""

    #: The principal strain ε1, as a fraction.
    strain: float
    #: The principal strain ε2, as a fraction, unless it follows from the Poisson ratio.
    strain2: float | None
    #: The Poisson ratio, or "model" for the model's own.
    poisson: float | str | None
    #: The angle φ in degrees.
    phi: float

    def heterostrain(self, model: RelaxationModel) -> Heterostrain:
        """Return the strain that the flags describe for this model."""
        ratio = poisson_ratio(model, self.strain2, self.poisson)
        note_default_poisson(model, bool(self.strain), self.strain2, self.poisson)
        if self.strain2 is None:
            return Heterostrain.uniaxial(self.strain, self.phi, ratio)
        return Heterostrain(self.strain, self.strain2, self.phi)


@attrs.frozen(kw_only=True)
class TriangleFlags:
    """A measured moiré triangle, which takes the place of a twist and a strain."""

    #: The three sides in Å.
    lengths: tuple[float, float, float] | None
    reading: ReadingFlags = attrs.field(metadata=group(ReadingFlags))

    def geometry(self, model: RelaxationModel, poisson: float | str | None) -> MoireGeometry | None:
        """Return the geometry that has this triangle, or None if no triangle was given."""
        _CHOICES_NEED_LENGTHS.check()
        if self.lengths is None:
            return None
        ratio = poisson_ratio(model, None, poisson)
        refuse(
            ("twist", "strain", "strain2", "phi", "twists"),
            "--lengths gives the twist and the strain; leave out it or {flag}.",
        )
        choices = attrs.asdict(self.reading)
        return MoireGeometry.from_moire_lengths(
            *self.lengths, ratio, model.lattice_constant, model.mismatch, **choices
        )


@attrs.frozen(kw_only=True)
class GeometryFlags(StrainFlags):
    """One twist and one heterostrain, or a measured triangle or density in their place."""

    #: The twist θ in degrees.
    twist: float | None
    #: The density of full filling in cm⁻², which gives the twist.
    full_density: float | None
    triangle: TriangleFlags = attrs.field(metadata=group(TriangleFlags))

    def with_triangle_read(self, model: RelaxationModel) -> GeometryFlags:
        """Return these flags with the twist and the strain of any triangle filled in."""
        if self.full_density is not None:
            refuse_other_twists()
        measured = self.triangle.geometry(model, self.poisson)
        if measured is None:
            return self
        strain = measured.strain
        return attrs.evolve(self, twist=measured.twist_deg, strain=strain.eps1, phi=strain.phi_deg)

    @property
    def has_twist(self) -> bool:
        """Whether a twist is given, as itself or by a density."""
        return self.twist is not None or self.full_density is not None

    def twist_deg(
        self, model: RelaxationModel, strain: Heterostrain, recipe: Recipe | None = None
    ) -> float:
        """Return the twist, which a density gives for this model, strain and kind of stack."""
        if self.full_density is not None:
            return twist_of(self.full_density, model, strain, recipe)
        assert self.twist is not None
        return self.twist

    def bilayer(self, model: RelaxationModel) -> MoireGeometry:
        """Return the geometry of two layers of this model."""
        strain = self.heterostrain(model)
        return model.geometry(self.twist_deg(model, strain), strain)


#: The refusal of a command that needs a twist, and has none.
NO_TWIST = "Give --twist, or --lengths with a measured triangle."


def geometry_options(kind: type[Value] = Value) -> Decorator:
    """Return a decorator that adds the flags of ``GeometryFlags``. A sweep's kind is ``Values``."""

    def decorate(command: Command) -> Command:
        return stacked(
            command,
            click.option("--twist", type=kind("twist"), help="The twist θ in degrees."),
            click.option(
                "--strain",
                type=kind("strain"),
                default="0",
                help="The principal heterostrain ε1, such as 0.005 or 0.5%. [default: 0]",
            ),
            click.option(
                "--strain2",
                type=Value("strain"),
                help="The other principal heterostrain ε2, such as -0.1%. [default: -poisson × ε1]",
            ),
            click.option(
                "--poisson",
                type=PoissonRatio(),
                help="The Poisson ratio that gives ε2: a number, or model for the model's own. "
                "[default: 0.16]",
            ),
            click.option(
                "--phi",
                type=kind("angle"),
                default="0",
                help="The strain's angle φ in degrees; ε1 lies at -φ from x. [default: 0]",
            ),
            click.option(
                "--lengths",
                type=Lengths(3),
                metavar="L1,L2,L3",
                help="The sides of a moiré triangle, such as 14.2nm,13.1nm,12.6nm, in place of the "
                "twist and the strain.",
            ),
            choice_options,
            full_density_option(kind),
        )

    return decorate


def poisson_ratio(
    model: RelaxationModel, strain2: float | None, poisson: float | str | None
) -> float:
    """Return the Poisson ratio to use, or raise InputError if two flags both set ε2."""
    if strain2 is not None and poisson is not None:
        raise InputError("--strain2 and --poisson both set ε2; give one of them.")
    if isinstance(poisson, str):
        return own_poisson_ratio(model)
    return GRAPHENE_POISSON_RATIO if poisson is None else poisson


def note_default_poisson(
    model: RelaxationModel, strained: bool, strain2: float | None, poisson: float | str | None
) -> None:
    """Warn if graphene's Poisson ratio sets ε2 by default, although the material's differs."""
    own = own_poisson_ratio(model)
    bilayer = Bilayer.from_model(model)
    of_graphene = all(is_graphene(bilayer, layer) for layer in LAYERS)
    slack = _POISSON_SLACK_OF_GRAPHENE if of_graphene else _POISSON_SLACK
    differs = abs(own - GRAPHENE_POISSON_RATIO) > slack
    if strained and differs and strain2 is None and poisson is None:
        warn_accuracy(
            f"ε2 comes from graphene's Poisson ratio, {GRAPHENE_POISSON_RATIO}, and this model's "
            f"is {own:.3f}. Choose with --poisson model, or --poisson {GRAPHENE_POISSON_RATIO}."
        )


@attrs.frozen(kw_only=True)
class SolverFlags:
    """A solver's name and its settings. None leaves a setting at the solver's default."""

    solver: str = "iterative"
    #: The order of a series.
    order: int | None = None
    #: The number of shells that a formula keeps.
    shells: int | None = None
    #: The name of the twist-only solver under an expansion in the strain.
    base: str | None = None
    #: The relative error that the iterative solver aims for.
    tolerance: float | None
    limits: LimitFlags = attrs.field(metadata=group(LimitFlags))

    def build(self) -> Solver:
        """Return the solver, or raise InputError for a setting that it does not have."""
        settings = without_none(attrs.asdict(self, recurse=False))
        del settings["solver"], settings["limits"]
        return solver_named(self.solver, settings | self.limits.settings())


def iterative_options(command: Command) -> Command:
    """Add those flags of ``SolverFlags`` that set the iterative solver to a command."""
    tolerance = click.option(
        "--tolerance",
        type=float,
        help="The relative error that the iterative solver aims for. [default: 1e-8]",
    )
    return stacked(command, tolerance, limit_options)


def solver_options(command: Command) -> Command:
    """Add all the flags of ``SolverFlags`` to a command."""
    return stacked(
        iterative_options(command),
        click.option("--solver", default="iterative", metavar="NAME", help=_SOLVER_HELP),
        click.option(
            "--order",
            "--series-order",
            type=int,
            help="The order of the series in taylor or neumann. [default: 2]",
        ),
        click.option(
            "--shells",
            type=int,
            help="The number of shells that quadratic, cubic or bessel keeps. [default: 3]",
        ),
        click.option("--base", metavar="NAME", help=_BASE_HELP),
    )


_SOLVER_HELP = f"The solver: {', '.join(SOLVERS)}. [default: iterative]"
_BASE_HELP = "The twist-only solver under strain-linearized or neumann. [default: quadratic]"


def solver_named(name: str, settings: dict[str, Any]) -> Solver:
    """Return a built-in solver. Settings that it lacks go to its base, or else are refused."""
    kind = solver_class(checks.choice(name, "--solver", SOLVERS))
    fields = attrs.fields_dict(kind)
    own = {key: value for key, value in settings.items() if key in fields}
    rest = {key: value for key, value in settings.items() if key not in fields}
    if "base" in fields:
        base_name = checks.choice(own.get("base", "quadratic"), "--base", SOLVERS)
        own["base"] = solver_named(base_name, rest)
    elif rest:
        flag = next(iter(rest)).replace("_", "-")
        raise InputError(f"--{flag} is no setting of {name}; leave it out, or change --solver.")
    return kind(**own)


def check_outputs(
    *paths: str | None,
    plot: str | None = None,
    read_later: Iterable[str | None] = (),
) -> None:
    """Raise InputError, before any work, unless each output is writable and has a file of its own.

    ``io/inputs_kept.py`` refuses an output that the command has read, or opens later.

    Args:
        *paths: The outputs. None stands for a flag that was not given.
        plot: An output that must also have the ending of a picture.
        read_later: Inputs that are yet to be opened. Naming them here refuses a clash at once,
            also with one that does not exist yet, such as a sweep's store.
    """
    inputs = [as_path(path) for path in read_later if path]
    for input_path in inputs:
        note_input(input_path)
    taken = {os.path.realpath(input_path) for input_path in inputs}
    if plot is not None:
        picture_format(plot)
    for path in (*paths, plot):
        if path is None:
            continue
        target = str(writable(path))
        note_output(as_path(path))
        if target in taken:
            raise InputError(f"{path} is named twice; give each output a file of its own.")
        taken.add(target)
        if descriptor_of(path) == _STANDARD_OUTPUT:
            leave_stdout_to(path)
