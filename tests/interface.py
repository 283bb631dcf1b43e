"""Describe what the package offers, so that one release can be held to another."""

import inspect
import json
import pkgutil
import re
import shlex

import numpy as np
from click.testing import CliRunner

import moire_relax
from moire_relax.cli.main import main

SCAN = "shift,spacing,energy\n0,3.6,17.9\n0.1,3.56,15\n0.2,3.45,7.4\n0.3,3.36,0.5\n0.5,3.38,3.1\n"
UNITS = "--coordinates armchair-fraction --energy-unit meV/cell --length-unit angstrom"
VALENCE = "--model mote2-parallel --twist 5 --cutoff 0.4"
COMMANDS = [
    "solve --twist 2 --strain 0.3%",
    "solve --twist 2 --model graphene-hbn",
    "solve --twist 3 --supercell 2x1",
    "solve --lengths 5.2nm,5.1nm,5nm",
    "solve --twist 3 --strain 0.3% --solver neumann",
    "compare --twist 3",
    "models",
    f"fit scan.csv --model carr-kaxiras --shells 2 {UNITS}",
    "atoms --twist 6 a.xyz",
    "atoms --twist 6 --supercell 2x1 b.xyz",
    "atoms --shift AB c.xyz",
    "sweep --twist 2,3 s.nc",
    "stack --twists 0,3,0",
    "stack double-bilayer --model wse2-parallel --twist 6 --atoms d.xyz",
    "phonons --twist 4",
    "stability --twist 4",
    "solve --twist 5 --bending --tolerance 1e-3",
    "sample --disc 2nm --on rigid --twist 3 --tolerance 0.1",
    "bands --twist 4 --hamiltonian dirac --mesh 6",
    "bands --twist 4 --mesh 6",
    "bands --twist 5 --hamiltonian dirac --mesh 6 --filling 1 --hartree 10 --hartree-mesh 3",
    f"transport {VALENCE} --fillings -0.5 --fields 1 --mesh 6",
    f"transport {VALENCE} --fan 1 --count 1 --mesh 2 --g-factor 8",
    "sweep --twist 3 --over adhesion_scale=1,2 o.nc",
    "measure image.npy --pixel-size 6A --calibration 1.01,1,0.5",
    "measure a.xyz",
    "measure image.npy --pixel-size 6A",
    "measure --sites sites.txt --unit angstrom",
    "measure ux.npy uy.npy --pixel-size 6A --unit angstrom --blur 0A",
]


def _shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names(paths=()):
    """Each public name and class member, with its parameters if it can be called.

    ``paths`` adds what a user reaches through its module, as "zone:Path".
    """
    found = {}
    values = {name: getattr(moire_relax, name) for name in moire_relax.__all__}
    values |= {path: pkgutil.resolve_name(f"moire_relax.{path}") for path in paths}
    for name, value in values.items():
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


def sample():
    """An image and a displacement map, with pixels of 6 Å, and AA sites, all a little noisy."""
    geometry = moire_relax.MoireGeometry(3, moire_relax.Heterostrain.uniaxial(0.004, 20))
    result = moire_relax.relax(moire_relax.CarrKaxiras(), geometry)
    points, noise = 6.0 * np.mgrid[:44, :44].T, np.random.default_rng(0).normal
    image = result.corrugation(points) + noise(0, 0.01, (44, 44))
    ux, uy = np.moveaxis(result.stacking(points) + noise(0, 0.02, points.shape), -1, 0)
    sites = np.mgrid[:6, :6].reshape(2, -1).T @ geometry.lattice_vectors + noise(0, 0.3, (36, 2))
    return image.round(2), ux.round(2), uy.round(2), sites


def json_keys(lines):
    """The paths of the keys that each command prints. It writes into the current folder."""
    with open("scan.csv", "w") as file:
        file.write(SCAN)
    *maps, sites = sample()
    np.savetxt("sites.txt", sites)
    for name, values in zip(("image", "ux", "uy"), maps, strict=True):
        np.save(name, values)
    found = {}
    for line in lines:
        outcome = CliRunner().invoke(main, [*shlex.split(line), "--json"], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        found[line] = sorted(_keys(json.loads(outcome.stdout)))
    return found
