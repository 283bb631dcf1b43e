"""A model made of data: two layers and the adhesion between them."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import attrs

from .. import checks
from ..checks import checked
from ..errors import InputError, UnsupportedProblemError
from ..geometry import MoireGeometry, lattice
from ..pickling import with_later_fields
from .base import Members, RelaxationModel, read_members
from .basis import Basis, valid_basis
from .potential import Potential, potential_of

LAYERS = ("top", "bottom")
#: The fields of a Layer that are left out where they are not known.
OPTIONAL = ("atoms", "bending_stiffness")


@with_later_fields
@attrs.frozen(repr=False)
class Layer:
    """One layer: K and G in eV/Å², the lattice constant in Å, and the material's name.

    ``atoms`` has a row of (symbol, site, height in Å) for each atom of its unit cell. The sites are
    "A" at -(a1 + a2)/3, "B" at (a1 + a2)/3 and "H" at 0, as they lie in the bilayer's AA stacking,
    which is the one of highest energy. ``bending_stiffness`` is in eV.
    """

    bulk_modulus: float = attrs.field(**checked(checks.positive))
    shear_modulus: float = attrs.field(**checked(checks.positive))
    lattice_constant: float = attrs.field(
        default=lattice.GRAPHENE_LATTICE_CONSTANT, **checked(checks.positive)
    )
    name: str = attrs.field(default="", **checked(checks.text))
    atoms: Basis = attrs.field(default=(), **checked(valid_basis))
    bending_stiffness: float | None = attrs.field(
        default=None, **checked(checks.optional_positive), kw_only=True
    )

    def __repr__(self) -> str:
        shown = (
            attrs.asdict(self, recurse=False) | {"atoms": tuple(map(tuple, self.atoms))}
        ).items()
        return f"Layer({', '.join(f'{k}={v!r}' for k, v in shown if k not in OPTIONAL or v)})"


@attrs.frozen(repr=False)
class BareLayer(Layer):
    """A layer that is known only from its atoms. Its moduli are NaN."""

    bulk_modulus: float = attrs.field(default=math.nan, init=False, eq=False)
    shear_modulus: float = attrs.field(default=math.nan, init=False, eq=False)
    lattice_constant: float = attrs.field(kw_only=True, **checked(checks.positive))


def _layer(value: Any, name: str) -> Layer:
    example = "Layer(bulk_modulus, shear_modulus, lattice_constant)"
    return checks.instance(value, name, Layer, example)


def _harmonic_mean(first: float, second: float) -> float:
    return first if first == second else 2 * first * second / (first + second)


@with_later_fields
@attrs.frozen(repr=False, slots=False, getstate_setstate=True)  # see RelaxationResult
class Bilayer(RelaxationModel):
    """Two layers, equal or not, with adhesion coefficients in eV/Å² and spacings in Å.

    The layers act as springs in series: G and K + G are each the harmonic mean of the two
    layers', and the lattice constant is the plain mean.
    """

    top: Layer = attrs.field(**checked(_layer))
    bottom: Layer = attrs.field(**checked(_layer))
    shells: tuple[float, ...] = attrs.field(**checked(checks.number_tuple))
    sine_shells: tuple[float, ...] = attrs.field(default=(), **checked(checks.number_tuple))
    height_aa: float | None = attrs.field(default=None, **checked(checks.optional_positive))
    height_ab: float | None = attrs.field(default=None, **checked(checks.optional_positive))
    name: str = attrs.field(default="", **checked(checks.text))
    source: str = attrs.field(default="", **checked(checks.text))
    #: As given, so that a BA spacing that was left out follows a changed ``height_ab``.
    _height_ba: float | None = attrs.field(
        default=None, **checked(checks.optional_positive), kw_only=True
    )
    #: The curvature of the energy per area against the spacing, in eV/Å⁴.
    spacing_stiffness: float | None = attrs.field(
        default=None, **checked(checks.optional_positive), kw_only=True
    )

    def __repr__(self) -> str:
        names = ["top", "bottom", "shells", "sine_shells", "height_aa", "height_ab", "name"]
        names += ["height_ba"] if self.height_ba != self.height_ab else []
        names += ["spacing_stiffness"] if self.spacing_stiffness else []
        return f"{type(self).__name__}({', '.join(f'{k}={getattr(self, k)!r}' for k in names)})"

    @property
    def height_ba(self) -> float | None:
        """The spacing at BA in Å, which is ``height_ab`` unless it was given."""
        return self.height_ab if self._height_ba is None else self._height_ba

    @property
    def has_energy(self) -> bool:
        """False only for a structure that was read without a model: it has no moduli and no V."""
        return not isinstance(self.top, BareLayer) and not isinstance(self.bottom, BareLayer)

    @staticmethod
    def from_model(model: RelaxationModel) -> Bilayer:
        """The numbers of any model as plain data, free of its class."""
        if isinstance(model, Bilayer):
            return model
        example = "one such as CarrKaxiras(), with its brackets, or load_model(name)"
        checks.instance(model, "model", RelaxationModel, example)
        return _from_members(type(model).__name__, read_members(model))

    @cached_property
    def shear_modulus(self) -> float:
        """G of the equivalent homobilayer."""
        need_energy(self)
        return _harmonic_mean(self.top.shear_modulus, self.bottom.shear_modulus)

    @cached_property
    def bulk_modulus(self) -> float:
        """K of the equivalent homobilayer."""
        need_energy(self)
        top, bottom = ((x.bulk_modulus, x.shear_modulus) for x in (self.top, self.bottom))
        if top == bottom:
            return top[0]
        return _harmonic_mean(sum(top), sum(bottom)) - self.shear_modulus

    @cached_property
    def lattice_constant(self) -> float:
        """The mean of the layers' lattice constants."""
        return (self.top.lattice_constant + self.bottom.lattice_constant) / 2

    @cached_property
    def mismatch(self) -> float:
        """(a_top - a_bottom) / a."""
        return (self.top.lattice_constant - self.bottom.lattice_constant) / self.lattice_constant


def need_energy(*bilayers: Bilayer) -> None:
    """Refuse the layers of a structure that was read without a model."""
    if not all(bilayer.has_energy for bilayer in bilayers):
        raise UnsupportedProblemError(
            "This needs a model's moduli and adhesion, and the structure was read without one. "
            "Read it again with its material's model: result_from_atoms(atoms, model), or measure "
            "--model."
        )


@lru_cache(maxsize=64)
def _from_members(name: str, members: Members) -> Bilayer:
    bulk, shear, shells, sine_shells, constant, mismatch, aa, ab, ba, bending, spring = members
    sizes = (constant * (1 + side * mismatch) for side in (0.5, -0.5))
    top, bottom = (Layer(bulk, shear, size, bending_stiffness=bending) for size in sizes)
    more: Any = {"height_ba": None if ba == ab else ba, "spacing_stiffness": spring}
    return Bilayer(top, bottom, shells, sine_shells, aa, ab, name, **more)


def without_stiffness(bilayer: Bilayer) -> Bilayer:
    """Less what only bending needs, and releases before 0.3.0 did not have."""
    if not bilayer.has_energy:
        return bilayer
    top, bottom = (attrs.evolve(x, bending_stiffness=None) for x in (bilayer.top, bilayer.bottom))
    return attrs.evolve(bilayer, top=top, bottom=bottom, spacing_stiffness=None)


def bilayer_on(model: RelaxationModel, geometry: MoireGeometry) -> Bilayer:
    """The model as data, once it is certain that the geometry has the same lattice."""
    bilayer = Bilayer.from_model(model)
    checks.instance(geometry, "geometry", MoireGeometry, "model.geometry(twist_deg)")
    if not (
        math.isclose(bilayer.lattice_constant, geometry.lattice_constant, rel_tol=1e-12)
        and math.isclose(bilayer.mismatch, geometry.mismatch, abs_tol=1e-12)
    ):
        raise InputError(
            f"The geometry has lattice_constant = {geometry.lattice_constant:.13g} Å and "
            f"mismatch = {geometry.mismatch:.10g}, but the model has "
            f"{bilayer.lattice_constant:.13g} Å and {bilayer.mismatch:.10g}. "
            "Build the geometry with model.geometry(twist_deg, strain=...)."
        )
    return bilayer


def potential(bilayer: Bilayer) -> Potential:
    """The bilayer's adhesion energy as a function of shift."""
    return potential_of(bilayer.shells, bilayer.sine_shells, bilayer.lattice_constant)


def own_poisson_ratio(model: RelaxationModel) -> float:
    """(K - G) / (K + G), of the equivalent homobilayer where the layers differ."""
    return (model.bulk_modulus - model.shear_modulus) / (model.bulk_modulus + model.shear_modulus)


def flat_spacing(bilayer: Bilayer, spacing: float | None, usual: float = 3.4) -> float:
    """How far apart flat layers are: as given, or else the rigid pattern's mean."""
    if spacing is not None:
        return spacing
    if bilayer.height_aa is None or bilayer.height_ab is None:
        raise UnsupportedProblemError(
            f"{bilayer.name or 'This model'} has no interlayer spacings. Give it height_aa and "
            f"height_ab, or ask for flat layers with spacing={usual:.1f} (--spacing {usual:.1f})."
        )
    return (bilayer.height_aa + (bilayer.height_ab + (bilayer.height_ba or bilayer.height_ab))) / 3


def layer_shares(bilayer: Bilayer, layer: str) -> tuple[float, float]:
    """The signed parts of a longitudinal and of a transverse mode that one layer carries."""
    on_top = checks.choice(layer, "layer", LAYERS) == "top"
    own, other = (bilayer.top, bilayer.bottom) if on_top else (bilayer.bottom, bilayer.top)
    sign = 1 if on_top else -1
    if not bilayer.has_energy and own.name == other.name:
        return sign / 2, sign / 2
    need_energy(bilayer)
    own_modulus, other_modulus = (x.bulk_modulus + x.shear_modulus for x in (own, other))
    return (
        sign * other_modulus / (own_modulus + other_modulus),
        sign * other.shear_modulus / (own.shear_modulus + other.shear_modulus),
    )


def is_graphene(bilayer: Bilayer, layer: str) -> bool:
    """Whether a layer is graphene: by its name or, if it has none, by the model's numbers."""
    chosen: Layer = getattr(bilayer, checks.choice(layer, "layer", LAYERS))
    if chosen.name:
        return chosen.name.strip().casefold() == "graphene"
    # 1 % takes in every functional's value for graphene, and leaves out hBN at 2.50 Å.
    near = abs(chosen.lattice_constant / lattice.GRAPHENE_LATTICE_CONSTANT - 1) <= 0.01
    return near and not any(bilayer.sine_shells) and bilayer.mismatch == 0
