"""Describe what the package offers, so that one release can be held to another."""

import inspect
import json
import shlex

from click.testing import CliRunner

import moire_relax
from moire_relax.cli.main import main

SCAN = "shift,spacing,energy\n0,3.6,17.9\n0.1,3.56,15\n0.2,3.45,7.4\n0.3,3.36,0.5\n0.5,3.38,3.1\n"
UNITS = "--coordinates armchair-fraction --energy-unit meV/cell --length-unit angstrom"
COMMANDS = [
    "solve --twist 2 --strain 0.3%",
    "solve --twist 2 --model graphene-hbn",
    "compare --twist 3",
    "models",
    f"fit scan.csv --model carr-kaxiras --shells 2 {UNITS}",
    "atoms --twist 6 a.xyz",
    "sweep --twist 2,3 s.nc",
]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """Each public name and class member, with its parameters if it can be called."""
    found = {}
    for name in moire_relax.__all__:
        value = getattr(moire_relax, name)
        found[name] = _parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value) and not issubclass(value, BaseException):
            fields = [field.name for field in getattr(value, "__attrs_attrs__", ())]
            for member in sorted({*dir(value), *fields}):
                if not member.startswith("_") or member == "__init__":
                    item = getattr(value, member, None)
                    can_call = inspect.isfunction(item) or inspect.ismethod(item)
                    found[f"{name}.{member}"] = _parameters(item) if can_call else None
    return found


def flags():
    """Each command's flags and arguments: the default, and whether it is required."""
    return {
        f"{name} {flag}": [repr(p.to_info_dict()["default"]), p.required]
        for name, command in main.commands.items()
        for p in command.params
        for flag in p.opts
    }


def _keys(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in _keys(item, prefix)}
    if isinstance(value, dict):
        return {k for key, item in value.items() for k in _keys(item, f"{prefix}/{key}")} | {prefix}
    return {prefix}


def json_keys():
    """The paths of the keys that each command prints. It writes into the current folder."""
    with open("scan.csv", "w") as file:
        file.write(SCAN)
    outcomes = {line: CliRunner().invoke(main, [*shlex.split(line), "--json"]) for line in COMMANDS}
    return {line: sorted(_keys(json.loads(outcome.stdout))) for line, outcome in outcomes.items()}
