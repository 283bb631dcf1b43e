"""The flags that the commands share, and the objects that they stand for."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from typing import Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import Heterostrain
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..io.inputs_kept import note_output
from ..io.writing import as_path, descriptor_of, writable
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS, Bilayer, is_graphene, own_poisson_ratio
from ..models.model_file import load_model
from ..plots.canvas import picture_format
from ..result.solver_names import SOLVERS, solver_class
from ..solvers.base import Solver
from . import lengths
from .spelling import leave_stdout_to
from .values import Lengths, PoissonRatio, Value

Command = Callable[..., Any]
DEFAULT_MODEL, _TYPED_MODEL = "carr-kaxiras", "moire_relax.model"
GEOMETRY = ("twist", "strain", "strain2", "poisson", "phi")
LIMITS = ("max_grid_points", "max_seconds", "threads")
FILE = click.Path()  # for the shell's completion; the library checks the path itself

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")


def _model(context: click.Context, param: click.Parameter, name: str) -> RelaxationModel:
    context.meta[_TYPED_MODEL] = name
    return load_model(name)


def typed_model() -> str:
    """--model as it was typed, for a command that is offered."""
    return str(click.get_current_context().meta[_TYPED_MODEL])


model_option = click.option(
    "--model",
    default=DEFAULT_MODEL,
    show_default=True,
    metavar="NAME|FILE",
    callback=_model,
    help="A name from 'moire-relax models', or a TOML file.",
)
stability_option = click.option(
    "--stability/--no-stability",
    default=None,
    help="Force or skip the check against longer periods, which strain or mismatch brings on.",
)


def stacked(command: Command, *options: Callable[[Command], Command]) -> Command:
    """The command under these decorators, the first of them outermost."""
    return functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def limit_options(command: Command) -> Command:
    """--max-grid-points, --max-seconds and --threads."""
    return stacked(
        command,
        click.option(
            "--max-grid-points",
            type=float,
            metavar="N",
            help="The iterative solver's size limit (4e6).",
        ),
        click.option(
            "--max-seconds", type=float, metavar="S", help="Its time limit for each solve (none)."
        ),
        click.option("--threads", type=int, metavar="N", help="Its threads, for large grids (1)."),
    )


def geometry_options(
    kind: type[Value] = Value, needs_twist: bool = True
) -> Callable[[Command], Command]:
    """--twist, --strain, --strain2, --poisson and --phi; and --lengths, which fills them in."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_lengths(**flags: Any) -> Any:
            sides, choices = flags.pop("lengths"), {key: flags.pop(key) for key in lengths.CHOICES}
            if sides is not None:
                ratio = poisson_ratio(flags["model"], None, flags["poisson"])
                found = lengths.geometry_of(sides, flags["model"], ratio, choices)
                values = (found.twist_deg, found.strain.eps1, found.strain.phi_deg)
                for key, value in zip(("twist", "strain", "phi"), values, strict=True):
                    flags[key] = value if kind is Value else np.array([value])
            elif chosen := lengths.typed(*choices):
                raise InputError(f"{chosen[0]} chooses how --lengths is read; give that too.")
            elif needs_twist and flags["twist"] is None:
                raise InputError("Give --twist, or --lengths with a measured triangle.")
            return command(**flags)

        return stacked(
            with_lengths,
            click.option("--twist", type=kind("twist"), help="θ, in degrees."),
            click.option(
                "--strain", type=kind("strain"), default="0", help="ε1, as 0.005 or 0.5%."
            ),
            click.option("--strain2", type=Value("strain"), help="ε2; otherwise -poisson × ε1."),
            click.option(
                "--poisson", type=PoissonRatio(), help="Gives ε2: 0.16, or the model's own."
            ),
            click.option(
                "--phi", type=kind("angle"), default="0", help="φ in degrees; ε1 lies at -φ from x."
            ),
            click.option(
                "--lengths",
                type=Lengths(3),
                metavar="L1,L2,L3",
                help="A moiré triangle, as 14.2nm,13.1nm,12.6nm, for the twist and the strain.",
            ),
            lengths.choice_options,
        )

    return decorate


def poisson_ratio(
    model: RelaxationModel, strain2: float | None, poisson: float | str | None
) -> float:
    """The ratio to use, unless both flags claim to set ε2."""
    if strain2 is not None and poisson is not None:
        raise InputError("--strain2 and --poisson both set ε2; give one of them.")
    if isinstance(poisson, str):
        return own_poisson_ratio(model)
    return GRAPHENE_POISSON_RATIO if poisson is None else poisson


def note_default_poisson(
    model: RelaxationModel, strained: bool, strain2: float | None, poisson: float | str | None
) -> None:
    """Warn where graphene's ratio sets ε2 unasked, for a material that has another."""
    own, bilayer = own_poisson_ratio(model), Bilayer.from_model(model)
    # 0.16 is graphene's measured ratio, which neither of its models reproduces exactly.
    graphene = all(is_graphene(bilayer, layer) for layer in LAYERS)
    differs = abs(own - GRAPHENE_POISSON_RATIO) > (0.05 if graphene else 0.005)
    if strained and differs and strain2 is None and poisson is None:
        warn_accuracy(
            f"ε2 comes from graphene's Poisson ratio, {GRAPHENE_POISSON_RATIO}, and this model's "
            f"is {own:.3f}. Choose with --poisson model, or --poisson {GRAPHENE_POISSON_RATIO}."
        )


def heterostrain(
    model: RelaxationModel,
    strain: float,
    strain2: float | None,
    poisson: float | str | None,
    phi: float,
) -> Heterostrain:
    """The strain that the flags describe."""
    ratio = poisson_ratio(model, strain2, poisson)
    note_default_poisson(model, bool(strain), strain2, poisson)
    if strain2 is None:
        return Heterostrain.uniaxial(strain, phi, ratio)
    return Heterostrain(strain, strain2, phi)


def iterative_options(command: Command) -> Command:
    """--tolerance and the limits, which reach the command with any --solver as one ``solver``."""

    @functools.wraps(command)
    def with_solver(solver: str = "iterative", **flags: Any) -> Any:
        keys = ("order", "shells", "base", "tolerance", *LIMITS)
        settings = {key: value for key in keys if (value := flags.pop(key, None)) is not None}
        return command(solver=solver_named(solver, settings), **flags)

    tolerance = click.option("--tolerance", type=float, help="The iterative solver's error (1e-8).")
    return stacked(with_solver, tolerance, limit_options)


def solver_options(command: Command) -> Command:
    """--solver and all its settings."""
    return stacked(
        iterative_options(command),
        click.option("--solver", default="iterative", metavar="NAME", help=_SOLVER_HELP),
        click.option("--order", "--series-order", type=int, help="Of taylor or neumann (2)."),
        click.option("--shells", type=int, help="Shells kept by quadratic, cubic or bessel (3)."),
        click.option("--base", metavar="NAME", help=_BASE_HELP),
    )


_SOLVER_HELP = f"One of: {', '.join(SOLVERS)}. The first is the default."
_BASE_HELP = "The twist-only solver under strain-linearized or neumann (quadratic)."


def solver_named(name: str, settings: dict[str, Any]) -> Solver:
    """A built-in solver. Settings that it lacks go to its base, and are otherwise refused."""
    kind = solver_class(checks.choice(name, "--solver", SOLVERS))
    fields = attrs.fields_dict(kind)
    own = {key: value for key, value in settings.items() if key in fields}
    rest = {key: value for key, value in settings.items() if key not in fields}
    if "base" in fields:
        own["base"] = solver_named(
            checks.choice(own.get("base", "quadratic"), "--base", SOLVERS), rest
        )
    elif rest:
        flag = next(iter(rest)).replace("_", "-")
        raise InputError(f"--{flag} is no setting of {name}; leave it out, or change --solver.")
    return kind(**own)


def check_outputs(*paths: str | None, plot: str | None = None, source: str | None = None) -> None:
    """Check, before any work, that each output can be written and has a file of its own.

    An output that the command also reads is refused here, or as soon as it is opened for reading.
    """
    taken = {os.path.realpath(as_path(source))} if source else set()
    if plot is not None:
        picture_format(plot)
    for path in (*paths, plot):
        if path is not None:
            if (target := str(writable(path))) in taken:
                raise InputError(f"{path} is named twice; give each output a file of its own.")
            taken.add(target)
            note_output(as_path(path))
            if descriptor_of(path) == 1:
                leave_stdout_to(path)
