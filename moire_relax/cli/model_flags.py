"""The flags --model and --set, which together give a command one model.

A command never sees --set: its ``model`` has the changes already. ``rules.typed`` counts --set as
--model, so whatever refuses the one refuses the other.
"""

from __future__ import annotations

import re
from typing import Any

import click

from .. import checks
from ..errors import InputError
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS
from ..models.model_file import load_model
from ..models.replacing import NUMBERS, SEQUENCES, replaced
from .flags import Command, Decorator
from .python_model import names_python, python_model
from .rules import CHANGES
from .values import Value

DEFAULT_MODEL = "carr-kaxiras"
#: The keys under which click's context keeps the text of --model, and the texts of --set.
_TYPED_MODEL = "moire_relax.model"
_TYPED_CHANGES = "moire_relax.changes"


def model_options(default: str | None, help_text: str) -> Decorator:
    """Return a decorator that adds --model and --set. Without a default, the model may be None."""
    model_option = click.option(
        "--model",
        default=default,
        show_default=True,
        metavar="NAME|FILE",
        callback=_changed_model,
        help=help_text,
    )
    set_option = click.option(
        "--set",
        CHANGES,
        multiple=True,
        metavar="NAME=VALUE",
        is_eager=True,  # so that it is read before --model, wherever it stands
        expose_value=False,
        callback=_keep_changes,
        help="Change a number of the model, in eV and Å, such as shear_modulus=8. Can be repeated.",
    )

    def decorate(command: Command) -> Command:
        return model_option(set_option(command))

    return decorate


def typed_changes() -> dict[str, Any]:
    """Return the values of --set, by the names that ``RelaxationModel.replace`` takes."""
    changes = {}
    for text in click.get_current_context().meta[_TYPED_CHANGES]:
        name, value = _change(text)
        if name in changes:
            raise InputError(f"--set gives {name} twice; give it once.")
        changes[name] = value
    return changes


def model_words() -> list[str]:
    """Return the words that give this model in an advised command. The default needs none."""
    meta = click.get_current_context().meta
    words = [] if meta[_TYPED_MODEL] == DEFAULT_MODEL else ["--model", meta[_TYPED_MODEL]]
    for text in meta[_TYPED_CHANGES]:
        words += ["--set", text]
    return words


def with_change(model: RelaxationModel, name: str, value: float, flag: str) -> RelaxationModel:
    """Return the model with the number that another flag gives, as if --set had given it."""
    if name in typed_changes():
        raise InputError(f"{flag} and --set both give {name}; give it once.")
    changed = replaced(model, {name: value})
    meta = click.get_current_context().meta
    meta[_TYPED_CHANGES] = (*meta[_TYPED_CHANGES], f"{name}={value:.10g}")
    return changed


def _keep_changes(context: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> None:
    """Keep the texts of --set, for the model that is yet to be loaded."""
    context.meta[_TYPED_CHANGES] = texts


def _changed_model(
    context: click.Context, param: click.Parameter, text: str | None
) -> RelaxationModel | None:
    """Return the model that --model names, with the changes of --set."""
    if context.resilient_parsing:  # The shell is completing a line, which must run no file.
        return None
    context.meta[_TYPED_MODEL] = text
    changes = typed_changes()
    if text is None:
        if changes:
            raise InputError("--set changes the model of --model; give that too.")
        return None
    model = python_model(text) if names_python(text) else load_model(text)
    return replaced(model, changes) if changes else model


def _change(text: str) -> tuple[str, Any]:
    """Return the name and the value in a text such as "top.shear-modulus=8"."""
    typed_name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text!r} is not NAME=VALUE; write it like shear_modulus=8.")
    name = re.sub(r"[-.]", "_", typed_name.strip().casefold())
    if name in LAYERS:
        raise InputError(
            f"--set changes one number of a layer at a time, as {name}.shear_modulus=8."
        )
    if name not in (*NUMBERS, *SEQUENCES):
        remedy = checks.suggestion(name, [*NUMBERS, *SEQUENCES])
        raise InputError(f"--set {typed_name!r} is no number of a model. {remedy}")

    flag = f"--set {name}"
    is_none = value.strip().casefold() == "none"
    if name in SEQUENCES:
        return name, () if is_none else _numbers(value, flag)
    if is_none:
        return name, None
    return name, Value("strain" if name == "mismatch" else "number").parse(value, flag)


def _numbers(text: str, flag: str) -> tuple[float, ...]:
    """Return the numbers of a list with commas, which may stand in brackets."""
    parts = text.strip(" ()[]").removesuffix(",").split(",")
    return tuple(Value("number").parse(part, flag) for part in parts)
