"""Name a structure's layers, by a model or by their own atoms, and give them common axes."""

from __future__ import annotations

import cmath
import itertools
import math
import statistics
from collections import Counter
from collections.abc import Sequence

import attrs
import numpy as np

from ..errors import InputError
from ..geometry import MAX_TWIST_DEG, lattice
from ..models.base import RelaxationModel
from ..models.basis import SITES, Basis, moved
from ..models.bilayer import LAYERS, BareLayer, Bilayer, potential
from ..models.registry import at_zero_shift, described
from ..numerics.arrays import pack
from ..stacks.neighbours import in_turn
from .crystals import FLAT, Crystal, core_of

_SAME_MATERIAL = 0.05
#: In degrees. Under strain, the twist between two layers' axes depends on which are chosen.
_SAME_TWIST = 3
_REMEDY = "Give this material's model (--model), or none."


def from_aa(model: RelaxationModel) -> RelaxationModel:
    """The same material with its zero of shift at AA, if three shells can express that."""
    bilayer = Bilayer.from_model(model)
    shift = potential(bilayer).highest_stacking
    if not shift.any() or any(bilayer.shells[3:]):
        return model
    cosines, sines = ((*x, 0.0, 0.0, 0.0)[:3] for x in (bilayer.shells, bilayer.sine_shells))
    turns = (cmath.exp(2j * math.pi * (shell[0] @ shift)) for shell in lattice.INNER_SHELLS)
    values = [complex(c, -s) * turn for c, s, turn in zip(cosines, sines, turns, strict=True)]
    return attrs.evolve(
        bilayer, shells=tuple(x.real for x in values), sine_shells=tuple(-x.imag for x in values)
    )


def as_modelled(
    crystals: list[Crystal], model: RelaxationModel
) -> tuple[list[Crystal], list[RelaxationModel], bool]:
    """The layers on the model's sites, each interface's model, and if they were turned over."""
    bilayer = Bilayer.from_model(model)
    at_zero_shift(bilayer)  # refuses a model whose atoms are not known
    models = in_turn(model, len(crystals))
    top, bottom = (described(bilayer, side) for side in LAYERS)
    bases = [(bottom, top)[index % 2] for index in range(len(crystals))]
    found = {atom.symbol for crystal in crystals for atom in crystal.basis}
    if found != (needed := {atom.symbol for atom in top + bottom}):
        raise InputError(
            f"The structure has {', '.join(sorted(found))}, and the model "
            f"{', '.join(sorted(needed))}. {_REMEDY} The file must name the elements."
        )
    over = not all(map(_placings, crystals, bases))
    turned = [x.turned_over() for x in reversed(crystals)] if over else crystals
    if over and not all(map(_placings, turned, bases)):
        own, theirs = (", ".join(map(_words, x)) for x in ([y.basis for y in crystals], bases))
        raise InputError(
            f"From the bottom up, the structure's layers are {own}. Neither way up do they have "
            f"the atoms and the sites of the model's {theirs}. {_REMEDY}"
        )
    for crystal, layer in zip(turned, itertools.cycle((bilayer.bottom, bilayer.top))):
        if abs(crystal.lattice_constant / layer.lattice_constant - 1) > _SAME_MATERIAL:
            raise InputError(
                f"A layer's lattice constant is {crystal.lattice_constant:.3f} Å, and the model's "
                f"{layer.lattice_constant:g}. {_REMEDY}"
            )
    return _aligned(turned, bases), models, over


def as_found(crystals: list[Crystal]) -> tuple[list[Crystal], list[RelaxationModel]]:
    """The layers with AA at zero shift, and each interface as a Bilayer without an energy."""
    chain = [min((crystals[0].placed(*x) for x in np.ndindex(2, 3)), key=_usual_sites)]
    for crystal in crystals[1:]:
        turns = (crystal.placed(sixths, 0) for sixths in range(6))
        nearest = min(turns, key=lambda x: _twist(chain[-1], x))
        shifts = (nearest.placed(0, thirds) for thirds in range(3))
        chain.append(max(shifts, key=lambda x: _repulsion(chain[-1].basis, x.basis)))
    bases = [crystal.basis for crystal in chain]
    first, second = ({x[row].site for row in core_of(x)} for x in bases[:2])
    if len(first) == 1 and first != second:  # so that metal lies over metal at AB, as in presets
        step = (SITES[min(first)] - SITES[min(second)]) % 3
        bases = bases if step == 1 else [moved(basis, 0, -1) for basis in bases]
    names = list(map(name_of, bases))
    sizes = {
        name: statistics.geometric_mean(
            x.lattice_constant for x, own in zip(chain, names, strict=True) if own == name
        )
        for name in names
    }
    layers = [
        BareLayer(name=name, lattice_constant=round(sizes[name], 10), atoms=basis)
        for name, basis in zip(names, bases, strict=True)
    ]
    return _aligned(crystals, bases), [
        Bilayer(top, bottom, (), name=" on ".join(dict.fromkeys([top.name, bottom.name])))
        for bottom, top in itertools.pairwise(layers)
    ]


def _weight(symbol: str) -> int:
    from ase.data import atomic_numbers

    return int(atomic_numbers[symbol])


def name_of(basis: Basis) -> str:
    """A formula, from the inside out."""
    order = sorted(basis, key=lambda atom: (abs(atom.z) > 0, _weight(atom.symbol)))
    counts = Counter(atom.symbol for atom in order)
    formula = "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in counts.items())
    return {"C2": "graphene", "BN": "hBN"}.get(formula, formula)


def _words(basis: Basis) -> str:
    return "-".join(atom.symbol for atom in sorted(basis, key=lambda atom: atom.z))


def _usual_sites(crystal: Crystal) -> list[int]:
    """Least where the innermost and lightest atom is on A, and the next on B."""
    order = sorted(crystal.basis, key=lambda x: (abs(x.z) > 0, _weight(x.symbol), -x.z, x.site))
    return ["ABH".index(atom.site) for atom in order]


def _repulsion(bottom: Basis, top: Basis) -> float:
    """Highest where the facing atoms lie over one another, and the heavier ones above all."""
    faces = []
    for basis, sign in ((bottom, 1), (top, -1)):
        face = [x for x in basis if sign * x.z > max(sign * y.z for y in basis) - FLAT]
        heaviest = max(_weight(x.symbol) for x in face)
        faces.append({x.site: 1 if _weight(x.symbol) == heaviest else 0.2 for x in face})
    return sum(weight * faces[1].get(site, 0) for site, weight in faces[0].items())


def _pattern(basis: Basis) -> list[tuple[str, str, int]]:
    """Each atom's element, site and side of the plane."""
    plane = statistics.fmean(basis[row].z for row in core_of(basis))
    return sorted((x.symbol, x.site, (x.z > plane + FLAT) - (x.z < plane - FLAT)) for x in basis)


def _placings(crystal: Crystal, basis: Basis) -> list[Crystal]:
    """Each choice of axes in which the layer has this unit cell: three, or six for graphene."""
    options, wanted = (crystal.placed(*x) for x in np.ndindex(6, 3)), _pattern(basis)
    return [x for x in options if _pattern(x.basis) == wanted]


def _twist(lower: Crystal, upper: Crystal) -> float:
    bottom, top = pack(lower.lattice_vectors), pack(upper.lattice_vectors)
    return abs(math.degrees(np.angle((top * bottom.conj()).sum())))


def _aligned(crystals: list[Crystal], bases: Sequence[Basis]) -> list[Crystal]:
    """With each one's axes nearest those below it, and all of them nearest the file's."""
    first, *others = map(_placings, crystals, bases)
    chains = [[x] for x in first]
    for options, chain in itertools.product(others, chains):
        chain.append(min(options, key=lambda x: _twist(chain[-1], x)))
    twists = [max(itertools.starmap(_twist, itertools.pairwise(x))) for x in chains]
    if (least := min(twists)) > MAX_TWIST_DEG:
        raise InputError(
            f"The layers are twisted by {least:.4g}° against this model's, and so by "
            f"{60 - least:.4g}° against its twin. Exchange a parallel model and an antiparallel "
            "one (--model), or give none."
        )
    return min(
        (chain for chain, twist in zip(chains, twists, strict=True) if twist < least + _SAME_TWIST),
        key=lambda chain: sum(x.lattice_vectors[1, 0] for x in chain),
    )
