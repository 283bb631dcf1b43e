"""A model made of data: two layers and the adhesion between them."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import attrs

from .. import checks
from ..checks import checked
from ..errors import InputError, UnsupportedProblemError
from ..geometry import MoireGeometry, lattice
from ..pickling import with_later_fields
from .base import Members, RelaxationModel, read_members
from .layer import LAYERS, OPTIONAL, BareLayer, Layer, equivalent_numbers, valid_layer
from .potential import Potential, potential_of

# Releases and their pickles know the layers by this module.
__all__ = ["LAYERS", "OPTIONAL", "BareLayer", "Bilayer", "Layer"]

#: A model's and a geometry's lattice may differ by this much, which allows only for rounding.
_SAME_LATTICE = 1e-12
#: A tolerance of 1 % includes graphene's lattice constant from every density functional, and
#: excludes that of hBN, 2.50 Å.
_GRAPHENE_TOLERANCE = 0.01


@with_later_fields
@attrs.frozen(repr=False, slots=False, getstate_setstate=True)  # see RelaxationResult
class Bilayer(RelaxationModel):
    """A model of two layers, equal or not, and the adhesion between them.

    The layers act as springs in series: G and K + G are each the harmonic mean of the two
    layers', and the lattice constant is the plain mean.

    Args:
        top: The upper layer.
        bottom: The lower layer.
        shells: The adhesion's cosine coefficients (c1, c2, ...), in eV/Å².
        sine_shells: The adhesion's sine coefficients (s1, s2, ...), in eV/Å².
        height_aa: The spacing at AA stacking, in Å. Give it with ``height_ab``, or give neither.
        height_ab: The spacing at AB stacking, in Å.
        name: The model's name.
        source: Where the numbers come from.
        height_ba: The spacing at BA stacking in Å, by default ``height_ab``.
        spacing_stiffness: The curvature of the energy per area against the spacing, in eV/Å⁴.

    Raises:
        InputError: A number is not valid, or the lattice constants differ by more than 10 %.
    """

    top: Layer = attrs.field(**checked(valid_layer))
    bottom: Layer = attrs.field(**checked(valid_layer))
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
        if self.height_ba != self.height_ab:
            names.append("height_ba")
        if self.spacing_stiffness:
            names.append("spacing_stiffness")
        shown = [f"{name}={getattr(self, name)!r}" for name in names]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def height_ba(self) -> float | None:
        """The spacing at BA in Å, which is ``height_ab`` unless it was given."""
        return self.height_ab if self._height_ba is None else self._height_ba

    @property
    def has_energy(self) -> bool:
        """Whether there are moduli and an adhesion. Atoms imported without a model have none."""
        return not isinstance(self.top, BareLayer) and not isinstance(self.bottom, BareLayer)

    @staticmethod
    def from_model(model: RelaxationModel) -> Bilayer:
        """Return the numbers of any model as plain data, free of its class.

        Args:
            model: An instance of any subclass of ``RelaxationModel``.

        Returns:
            A Bilayer with the name of the model's class, or the model itself if it is a Bilayer.

        Raises:
            InputError: The argument is no model, or its numbers are not valid.
        """
        if isinstance(model, Bilayer):
            return model
        example = "one such as CarrKaxiras(), with its brackets, or load_model(name)"
        checks.instance(model, "model", RelaxationModel, example)
        return _from_members(type(model).__name__, read_members(model))

    @cached_property
    def shear_modulus(self) -> float:
        """The shear modulus G of the equivalent homobilayer, in eV/Å²."""
        need_energy(self)
        return self._equivalent("shear_modulus")

    @cached_property
    def bulk_modulus(self) -> float:
        """The bulk modulus K of the equivalent homobilayer, in eV/Å²."""
        need_energy(self)
        return self._equivalent("bulk_modulus")

    @cached_property
    def lattice_constant(self) -> float:
        """The mean a of the layers' lattice constants, in Å."""
        return self._equivalent("lattice_constant")

    @cached_property
    def mismatch(self) -> float:
        """The lattice mismatch (a_top - a_bottom) / a, as a fraction."""
        return self._equivalent("mismatch")

    def _equivalent(self, name: str) -> float:
        """Return one number of the equivalent homobilayer."""
        number: float = equivalent_numbers(self.top, self.bottom)[name]
        return number


def need_energy(*bilayers: Bilayer) -> None:
    """Refuse the layers of a structure that was imported without a model."""
    if not all(bilayer.has_energy for bilayer in bilayers):
        raise UnsupportedProblemError(
            "This needs a model's moduli and adhesion, and the structure was read without one. "
            "Read it again with its material's model: result_from_atoms(atoms, model), or measure "
            "--model."
        )


@lru_cache(maxsize=64)
def _from_members(name: str, members: Members) -> Bilayer:
    """Return the Bilayer of a model's own layers, or of two that differ by its mismatch."""

    def layer(share_of_mismatch: float) -> Layer:
        return Layer(
            members.bulk_modulus,
            members.shear_modulus,
            members.lattice_constant * (1 + share_of_mismatch * members.mismatch),
            bending_stiffness=members.bending_stiffness,
        )

    return Bilayer(
        top=members.top or layer(0.5),
        bottom=members.bottom or layer(-0.5),
        shells=members.shells,
        sine_shells=members.sine_shells,
        height_aa=members.height_aa,
        height_ab=members.height_ab,
        name=name,
        height_ba=None if members.height_ba == members.height_ab else members.height_ba,
        spacing_stiffness=members.spacing_stiffness,
    )


def without_stiffness(bilayer: Bilayer) -> Bilayer:
    """Return the bilayer without the stiffnesses of bending, which files before 0.3.0 lack."""
    if not bilayer.has_energy:
        return bilayer
    top = attrs.evolve(bilayer.top, bending_stiffness=None)
    bottom = attrs.evolve(bilayer.bottom, bending_stiffness=None)
    return attrs.evolve(bilayer, top=top, bottom=bottom, spacing_stiffness=None)


def bilayer_on(model: RelaxationModel, geometry: MoireGeometry) -> Bilayer:
    """Return the model as a Bilayer. Raise InputError if the geometry has another lattice."""
    bilayer = Bilayer.from_model(model)
    checks.instance(geometry, "geometry", MoireGeometry, "model.geometry(twist_deg)")
    if not (
        math.isclose(bilayer.lattice_constant, geometry.lattice_constant, rel_tol=_SAME_LATTICE)
        and math.isclose(bilayer.mismatch, geometry.mismatch, abs_tol=_SAME_LATTICE)
    ):
        raise InputError(
            f"The geometry has lattice_constant = {geometry.lattice_constant:.13g} Å and "
            f"mismatch = {geometry.mismatch:.10g}, but the model has "
            f"{bilayer.lattice_constant:.13g} Å and {bilayer.mismatch:.10g}. "
            "Build the geometry with model.geometry(twist_deg, strain=...)."
        )
    return bilayer


def potential(bilayer: Bilayer) -> Potential:
    """Return the bilayer's adhesion energy as a function of the shift."""
    return potential_of(bilayer.shells, bilayer.sine_shells, bilayer.lattice_constant)


def own_poisson_ratio(model: RelaxationModel) -> float:
    """Return the Poisson ratio (K - G) / (K + G) of the model's equivalent homobilayer."""
    return (model.bulk_modulus - model.shear_modulus) / (model.bulk_modulus + model.shear_modulus)


def flat_spacing(bilayer: Bilayer, spacing: float | None, usual: float = 3.4) -> float:
    """Return the spacing of flat layers in Å: ``spacing``, or else the rigid pattern's mean.

    If neither is known, raise UnsupportedProblemError, whose message suggests ``usual``.
    """
    if spacing is not None:
        return spacing
    if bilayer.height_aa is None or bilayer.height_ab is None:
        raise UnsupportedProblemError(
            f"{bilayer.name or 'This model'} has no interlayer spacings. Give it height_aa and "
            f"height_ab, or ask for flat layers with spacing={usual:.1f} (--spacing {usual:.1f})."
        )
    height_ba = bilayer.height_ba or bilayer.height_ab
    return (bilayer.height_aa + (bilayer.height_ab + height_ba)) / 3


def layer_shares(bilayer: Bilayer, layer: str) -> tuple[float, float]:
    """Return the signed fractions of a longitudinal and a transverse mode that a layer carries."""
    if checks.choice(layer, "layer", LAYERS) == "top":
        this = bilayer.top
        other = bilayer.bottom
        sign = 1
    else:
        this = bilayer.bottom
        other = bilayer.top
        sign = -1
    if not bilayer.has_energy and this.name == other.name:
        return sign / 2, sign / 2
    need_energy(bilayer)
    this_modulus = this.bulk_modulus + this.shear_modulus
    other_modulus = other.bulk_modulus + other.shear_modulus
    longitudinal = sign * other_modulus / (this_modulus + other_modulus)
    transverse = sign * other.shear_modulus / (this.shear_modulus + other.shear_modulus)
    return longitudinal, transverse


def is_hbn(layer: Layer) -> bool:
    """Return whether a layer is named hBN, in capitals or not."""
    return layer.name.strip().casefold() == "hbn"


def is_graphene(bilayer: Bilayer, layer: str) -> bool:
    """Return whether a layer is graphene: by its name or, if it has none, by the numbers."""
    chosen: Layer = getattr(bilayer, checks.choice(layer, "layer", LAYERS))
    if chosen.name:
        return chosen.name.strip().casefold() == "graphene"
    deviation = abs(chosen.lattice_constant / lattice.GRAPHENE_LATTICE_CONSTANT - 1)
    return (
        deviation <= _GRAPHENE_TOLERANCE and not any(bilayer.sine_shells) and bilayer.mismatch == 0
    )
