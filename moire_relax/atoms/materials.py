"""Name a structure's layers, by a model or by their own atoms, and give them common axes."""

from __future__ import annotations

import cmath
import itertools
import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence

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

#: A layer may be the model's material if their lattice constants agree to this fraction.
_SAME_MATERIAL = 0.05
#: In a stacking's repulsion, a lighter facing atom counts so much beside the heaviest.
_LIGHT_REPULSION = 0.2
#: In degrees. Under strain, the twist between two layers' axes depends on which are chosen.
_SAME_TWIST = 3
_REMEDY = "Give this material's model (--model), or none."


def from_aa(model: RelaxationModel) -> RelaxationModel:
    """Return the material with its zero of shift at AA, if three shells can express that."""
    bilayer = Bilayer.from_model(model)
    shift = potential(bilayer).highest_stacking
    if not shift.any() or any(bilayer.shells[3:] + bilayer.sine_shells[3:]):
        return model
    cosines = (*bilayer.shells, 0.0, 0.0, 0.0)[:3]
    sines = (*bilayer.sine_shells, 0.0, 0.0, 0.0)[:3]
    values = []
    for cosine, sine, shell in zip(cosines, sines, lattice.INNER_SHELLS, strict=True):
        phase = cmath.exp(2j * math.pi * (shell[0] @ shift))
        values.append(complex(cosine, -sine) * phase)
    return attrs.evolve(
        bilayer,
        shells=tuple(value.real for value in values),
        sine_shells=tuple(-value.imag for value in values),
    )


def as_modelled(
    crystals: list[Crystal], model: RelaxationModel
) -> tuple[list[Crystal], list[RelaxationModel], bool]:
    """Return the layers on a model's sites, the interfaces' models, and whether they flipped."""
    bilayer = Bilayer.from_model(model)
    at_zero_shift(bilayer)  # refuses a model whose atoms are not known
    models = in_turn(model, len(crystals))
    top, bottom = (described(bilayer, side) for side in LAYERS)
    bases = [top if index % 2 else bottom for index in range(len(crystals))]
    found = {atom.symbol for crystal in crystals for atom in crystal.basis}
    needed = {atom.symbol for atom in top + bottom}
    if found != needed:
        raise InputError(
            f"The structure has {', '.join(sorted(found))}, and the model "
            f"{', '.join(sorted(needed))}. {_REMEDY} The file must name the elements."
        )
    is_turned_over = not all(map(_placings, crystals, bases))
    turned = crystals
    if is_turned_over:
        turned = [crystal.turned_over() for crystal in reversed(crystals)]
    if is_turned_over and not all(map(_placings, turned, bases)):
        own = ", ".join(_elements_upward(crystal.basis) for crystal in crystals)
        theirs = ", ".join(_elements_upward(basis) for basis in bases)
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
    return _aligned(turned, bases), models, is_turned_over


def as_found(crystals: list[Crystal]) -> tuple[list[Crystal], list[RelaxationModel]]:
    """Return the layers with AA at zero shift, and each interface as a Bilayer without energy."""
    chain = _stacked_at_aa(crystals)
    bases = [crystal.basis for crystal in chain]
    first, second = ({basis[row].site for row in core_of(basis)} for basis in bases[:2])
    if len(first) == 1 and first != second:  # so that metal lies over metal at AB, as in presets
        step = (SITES[min(first)] - SITES[min(second)]) % 3
        if step != 1:
            bases = [moved(basis, 0, -1) for basis in bases]
    names = [layer_name(crystal) for crystal in chain]
    # The layers of one material share their mean lattice constant.
    constants: dict[str, list[float]] = {name: [] for name in names}
    for name, crystal in zip(names, chain, strict=True):
        constants[name].append(crystal.lattice_constant)
    layers = []
    for name, basis, crystal in zip(names, bases, chain, strict=True):
        constant = round(statistics.geometric_mean(constants[name]), 10)
        # A honeycomb without its ligands is not the material, so no atoms may be built from it.
        atoms = () if crystal.ligands else basis
        layers.append(BareLayer(name=name, lattice_constant=constant, atoms=atoms))
    return _aligned(crystals, bases), [
        Bilayer(top, bottom, (), name=" on ".join(dict.fromkeys([top.name, bottom.name])))
        for bottom, top in itertools.pairwise(layers)
    ]


def _stacked_at_aa(crystals: list[Crystal]) -> list[Crystal]:
    """Return each layer with the axes nearest to those below, on the sites that repel most."""
    placings = (crystals[0].placed(sixths, thirds) for sixths, thirds in np.ndindex(2, 3))
    chain = [min(placings, key=_usual_sites)]
    for crystal in crystals[1:]:
        turns = (crystal.placed(sixths, 0) for sixths in range(6))
        nearest = min(turns, key=lambda turned: _twist(chain[-1], turned))
        shifts = (nearest.placed(0, thirds) for thirds in range(3))
        chain.append(max(shifts, key=lambda shifted: _repulsion(chain[-1].basis, shifted.basis)))
    return chain


def _atomic_number(symbol: str) -> int:
    """Return the atomic number of an element."""
    from ase.data import atomic_numbers

    return int(atomic_numbers[symbol])


def layer_name(crystal: Crystal) -> str:
    """Return a layer's usual name or its formula, with any ligands, as in CrI3."""
    if not crystal.ligands:
        return name_of(crystal.basis)
    counts = Counter(sorted(atom.symbol for atom in crystal.basis))
    counts += Counter(sorted(crystal.ligands, key=crystal.ligands.count))
    divisor = math.gcd(*counts.values())
    return _formula({symbol: count // divisor for symbol, count in counts.items()})


#: A shared shear from this size is noted, as a mean strain is in the bands.
_NOTABLE_SHEAR = 0.002


def notes_on(crystals: Sequence[Crystal]) -> list[str]:
    """Return notes on these layers: their dopants, honeycombs of several atoms, and a shear."""
    notes = dopant_notes(crystals)
    for crystal in crystals:
        if crystal.ligands:
            nodes = " and ".join(sorted({atom.symbol for atom in crystal.basis}))
            notes.append(
                f"{layer_name(crystal)} is measured by its honeycomb of {nodes}, and AA is where "
                "the honeycombs lie over one another"
            )
    shear = _shared_shear(crystals)
    if shear > _NOTABLE_SHEAR:
        notes.append(
            f"its layers share a strain of ±{shear:.2%} along two axes, which the result's "
            "lattice and maps leave out"
        )
    return list(dict.fromkeys(notes))


def _shared_shear(crystals: Sequence[Crystal]) -> float:
    """Return half the difference of the principal values of the layers' mean strain."""
    squared_stretches = []
    for crystal in crystals:
        ideal = lattice.lattice_vectors(crystal.lattice_constant)
        deformation = np.linalg.solve(ideal, crystal.lattice_vectors)
        squared_stretches.append(deformation.T @ deformation)
    short, long = np.sqrt(np.linalg.eigvalsh(np.mean(squared_stretches, axis=0)))
    return float(long - short) / 2


def dopant_notes(crystals: Sequence[Crystal]) -> list[str]:
    """Return a note on each kind of dopant in layers that are listed from the bottom up."""
    return [
        f"{count:,} {symbol} atom(s) in layer {index}, from 0 at the bottom, are taken for {host}"
        for index, crystal in enumerate(crystals)
        for count, symbol, host in crystal.dopants
    ]


def _formula(counts: Mapping[str, int]) -> str:
    """Return the formula with these counts of elements, in their order."""
    return "".join(f"{symbol}{count if count > 1 else ''}" for symbol, count in counts.items())


def name_of(basis: Basis) -> str:
    """Return a layer's usual name, or else its formula from the inside out."""
    order = sorted(basis, key=lambda atom: (abs(atom.z) > 0, _atomic_number(atom.symbol)))
    counts = Counter(atom.symbol for atom in order)
    formula = _formula(counts)
    return {"C2": "graphene", "BN": "hBN"}.get(formula, formula)


def _elements_upward(basis: Basis) -> str:
    """Return a layer's elements from the bottom up, as in S-Mo-S."""
    return "-".join(atom.symbol for atom in sorted(basis, key=lambda atom: atom.z))


def _usual_sites(crystal: Crystal) -> list[int]:
    """Return a key that is least with the innermost, lightest atom on A and the next on B."""
    order = sorted(
        crystal.basis,
        key=lambda atom: (abs(atom.z) > 0, _atomic_number(atom.symbol), -atom.z, atom.site),
    )
    return ["ABH".index(atom.site) for atom in order]


def _repulsion(bottom: Basis, top: Basis) -> float:
    """Return a score that is highest where the facing atoms lie over one another."""
    below = _facing_sites(bottom, 1)
    above = _facing_sites(top, -1)
    return sum(weight * above.get(site, 0) for site, weight in below.items())


def _facing_sites(basis: Basis, side: int) -> dict[str, float]:
    """Return how much each site repels, on a layer's upper (1) or lower (-1) face."""
    outermost = max(side * atom.z for atom in basis)
    face = [atom for atom in basis if side * atom.z > outermost - FLAT]
    heaviest = max(_atomic_number(atom.symbol) for atom in face)
    return {
        atom.site: 1 if _atomic_number(atom.symbol) == heaviest else _LIGHT_REPULSION
        for atom in face
    }


def _pattern(basis: Basis) -> list[tuple[str, str, int]]:
    """Return each atom's element, site and side of the plane (-1, 0 or 1), in a fixed order."""
    plane = statistics.fmean(basis[row].z for row in core_of(basis))

    def side_of(height: float) -> int:
        if height > plane + FLAT:
            return 1
        return -1 if height < plane - FLAT else 0

    return sorted((atom.symbol, atom.site, side_of(atom.z)) for atom in basis)


def _placings(crystal: Crystal, basis: Basis) -> list[Crystal]:
    """Return each choice of axes in which a layer has this basis: three, or six for graphene."""
    wanted = _pattern(basis)
    options = (crystal.placed(sixths, thirds) for sixths, thirds in np.ndindex(6, 3))
    return [option for option in options if _pattern(option.basis) == wanted]


def _twist(lower: Crystal, upper: Crystal) -> float:
    """Return the size of the angle between two layers' axes, in degrees."""
    bottom = pack(lower.lattice_vectors)
    top = pack(upper.lattice_vectors)
    return abs(math.degrees(np.angle((top * bottom.conj()).sum())))


def _aligned(crystals: list[Crystal], bases: Sequence[Basis]) -> list[Crystal]:
    """Return the layers with axes nearest to those below, and all nearest to the file's."""
    first, *others = map(_placings, crystals, bases)
    # Each choice of the bottom layer's axes starts a chain of choices for all the layers.
    chains = [[bottom] for bottom in first]
    for options, chain in itertools.product(others, chains):
        chain.append(min(options, key=lambda option: _twist(chain[-1], option)))
    twists = [max(itertools.starmap(_twist, itertools.pairwise(chain))) for chain in chains]
    least = min(twists)
    if least > MAX_TWIST_DEG:
        raise InputError(
            f"The layers are twisted by {least:.4g}° against this model's, and so by "
            f"{60 - least:.4g}° against its twin. Exchange a parallel model and an antiparallel "
            "one (--model), or give none."
        )
    return min(
        (chain for chain, twist in zip(chains, twists, strict=True) if twist < least + _SAME_TWIST),
        key=lambda chain: sum(crystal.lattice_vectors[1, 0] for crystal in chain),
    )
