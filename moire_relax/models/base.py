"""``RelaxationModel``, the class that a material subclasses, and the checks of its numbers."""

from __future__ import annotations

import importlib
import inspect
import math
import sys
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import NO_STRAIN, Heterostrain, MoireGeometry, lattice
from ..geometry.strain import small_strain
from ..numerics.arrays import Floats
from . import derived
from .layer import Layer, equivalent_numbers
from .members import NOT_DERIVED, OptionalMember, RequiredMember, inherited
from .plausibility import implausibility
from .potential import MAX_SHELLS, Potential, potential_of
from .slips import is_own_class, slips

if TYPE_CHECKING:
    # To a type checker a member is a read-only property, which every form may override.
    from builtins import property as optional_member, property as required_member

    from .bilayer import Bilayer
else:
    optional_member = OptionalMember
    required_member = RequiredMember

#: The description of each required member, for the error that reports it missing.
_REQUIRED = {
    "bulk_modulus": "K of one layer in eV/Å², such as 13.0. Or give top and bottom as Layers",
    "shear_modulus": "G of one layer in eV/Å², such as 9.0. Or give top and bottom as Layers",
    "shells": "c1, c2, ... in eV/Å², such as (0.8e-3,). Or define adhesion(self, shift)",
}


class IncompleteModelError(InputError, TypeError):
    """A required member is missing. It is a TypeError too, as for any abstract class."""


class UnexpectedArgumentError(InputError, TypeError):
    """A model without parameters was given some. It is a TypeError too, as for any such call."""


class Members(NamedTuple):
    """The checked numbers of a model, with the names and units of ``RelaxationModel``."""

    bulk_modulus: float
    shear_modulus: float
    shells: tuple[float, ...]
    sine_shells: tuple[float, ...]
    lattice_constant: float
    mismatch: float
    height_aa: float | None
    height_ab: float | None
    height_ba: float | None
    bending_stiffness: float | None
    spacing_stiffness: float | None
    #: The layers, if a subclass gives them in place of the moduli.
    top: Layer | None = None
    bottom: Layer | None = None


def _missing_member_error(owner: str, name: str, hint: str = "") -> IncompleteModelError:
    """Return the error for the class named ``owner``, which lacks a required member."""
    return IncompleteModelError(
        f"{owner} lacks {name}. A subclass of RelaxationModel must give it, as a class "
        f"attribute, property or attrs field: {_REQUIRED[name]}. {hint}".rstrip()
    )


def _own_function(model: RelaxationModel) -> Callable[[Any], Any] | None:
    """Return a model's own ``adhesion``, or None if it has the sum over its shells."""
    function = model.adhesion
    is_sum = getattr(function, "__func__", None) is RelaxationModel.adhesion
    return function if callable(function) and not is_sum else None


def read_members(model: RelaxationModel) -> Members:
    """Read and check a model's numbers, however its class provides them."""
    owner = type(model).__name__
    for name in _REQUIRED:
        if not hasattr(type(model), name) and not hasattr(model, name):
            raise _missing_member_error(owner, name, slips(model, Members._fields))
    layers = derived.given_layers(model)
    if layers is not None:
        derived.check_beside_layers(model, *layers)
    shells: Sequence[float]
    sine_shells: Sequence[float]
    if (function := _own_function(model)) is not None:
        shells, sine_shells = derived.function_series(model, function)
    else:
        shells = model.shells
        sine_shells = model.sine_shells
    members = Members(
        checks.positive(model.bulk_modulus, f"{owner}.bulk_modulus"),
        checks.positive(model.shear_modulus, f"{owner}.shear_modulus"),
        checks.number_tuple(shells, f"{owner}.shells"),
        checks.number_tuple(sine_shells, f"{owner}.sine_shells"),
        checks.positive(model.lattice_constant, f"{owner}.lattice_constant"),
        small_strain(model.mismatch, f"{owner}.mismatch"),
        checks.optional_positive(model.height_aa, f"{owner}.height_aa"),
        checks.optional_positive(model.height_ab, f"{owner}.height_ab"),
        checks.optional_positive(model.height_ba, f"{owner}.height_ba"),
        checks.optional_positive(model.bending_stiffness, f"{owner}.bending_stiffness"),
        checks.optional_positive(model.spacing_stiffness, f"{owner}.spacing_stiffness"),
        *(layers or ()),
    )
    for name, values in (("shells", members.shells), ("sine_shells", members.sine_shells)):
        if len(values) > MAX_SHELLS:
            raise InputError(f"{owner}.{name} has {len(values)} values; give at most {MAX_SHELLS}.")
    if (members.height_aa is None) != (members.height_ab is None):
        raise InputError(f"{owner} gives only one of height_aa and height_ab; give both or none.")
    if members.height_ab is None and members.height_ba is not None:
        raise InputError(f"{owner} gives height_ba alone; give height_aa and height_ab too.")
    if members.height_ba is None:
        return members._replace(height_ba=members.height_ab)
    return members


def _inherited_potential(model: RelaxationModel) -> Potential:
    """Return the adhesion that a model would have without its own function."""
    owner = type(model).__name__
    shells = inherited(model, "shells", None)
    if shells is None:
        raise InputError(f"{owner} calls super().adhesion, but inherits no shells to sum.")
    return potential_of(
        checks.number_tuple(shells, f"{owner}.shells"),
        checks.number_tuple(inherited(model, "sine_shells", ()), f"{owner}.sine_shells"),
        checks.positive(model.lattice_constant, f"{owner}.lattice_constant"),
    )


def _is_made_by_user() -> bool:
    """Return whether the model under construction was asked for from outside this package.

    The package's own copies, such as a stack's flipped interface, would repeat a warning at each
    point of a sweep. Its readers of files give the warning themselves, with the file's name.
    """
    frame = sys._getframe(2)
    while _package_of(frame) in ("attr", "attrs") and frame.f_back is not None:
        frame = frame.f_back  # attrs.evolve makes the model for its caller
    return _package_of(frame) != "moire_relax"


def _package_of(frame: FrameType) -> str:
    """Return the name of the top-level package whose code runs in a frame."""
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _warn_of_ignored(model: RelaxationModel) -> None:
    """Warn of what a user's class gives in vain: misspelt members, and methods of the base."""
    cls = type(model)
    if misspelt := slips(model, Members._fields):
        warn_accuracy(misspelt)
    for name in ("coupling", "geometry"):
        if getattr(cls, name) is not getattr(RelaxationModel, name):
            warn_accuracy(
                f"{cls.__name__} overrides {name}, which solvers, stacks and sweeps do not follow: "
                "they work from the model's numbers. Give yours another name."
            )


def _takes_no_arguments(cls: Any) -> bool:
    """Return whether a class can be made, but only without arguments."""
    if inspect.isabstract(cls):
        return False
    return cls.__init__ is object.__init__ or len(inspect.signature(cls.__init__).parameters) == 1


def _unexpected_argument_error(cls: type, keywords: dict[str, Any]) -> UnexpectedArgumentError:
    """Return the error for arguments to a class that takes none, which points to ``replace``."""
    changes = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
    return UnexpectedArgumentError(
        f"{cls.__name__} takes no arguments. For a changed copy, write "
        f"{cls.__name__}().replace({changes or 'shear_modulus=8.0'})."
    )


class _CheckedOnConstruction(ABCMeta):
    """A metaclass that checks a model after its ``__init__``, which attrs or dataclasses may write.

    The warning about unusual numbers is given here, so it appears once and not at every solve.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is RelaxationModel and not args and not kwargs:
            raise _missing_member_error(cls.__name__, "bulk_modulus")
        try:
            model = super().__call__(*args, **kwargs)
        except TypeError:
            if (args or kwargs) and _takes_no_arguments(cls):
                raise _unexpected_argument_error(cls, kwargs) from None
            raise
        # Only a Bilayer has this member. It is false where there are no numbers to check.
        if not getattr(model, "has_energy", True):
            return model
        members = read_members(model)
        if is_own_class(cls):
            _warn_of_ignored(model)
        if _is_made_by_user():
            is_bilayer = hasattr(model, "has_energy")
            if doubt := implausibility(model if is_bilayer else members):
                warn_accuracy(f"{cls.__name__}: {doubt}")
        return model


class RelaxationModel(metaclass=_CheckedOnConstruction):
    """A bilayer material. Subclass it, and give its two moduli and its adhesion.

    The adhesion energy per area, at a shift U between the layers, is

        V(U) = ½ Σ_G V_G cos(G·U) + Σ_j s_j Σ_a sin(K_ja·U),

    where G runs over a layer's reciprocal vectors, V_G = c_j on the j-th shortest nonzero length of
    G, and K_ja are one of each pair ±G of that shell. A subclass must give:

    - ``bulk_modulus`` and ``shear_modulus``: K and G of one layer, in eV/Å². Or it gives ``top``
      and ``bottom``, each a ``Layer``, which also set the lattice constant, the mismatch and the
      bending stiffness.
    - ``shells``: (c1, c2, ...), in eV/Å². Or it overrides ``adhesion`` with any smooth function
      that has the lattice's symmetry, from which ``shells`` and ``sine_shells`` are found.

    A subclass may also give:

    - ``sine_shells``: (s1, s2, ...) in eV/Å². There are none by default.
    - ``lattice_constant``: a in Å, by default graphene's 2.46.
    - ``mismatch``: (a_top - a_bottom) / a, by default 0.
    - ``height_aa``, ``height_ab`` and ``height_ba``: the spacings at those stackings, in Å. The
      last equals ``height_ab`` if it is left out.
    - ``bending_stiffness`` in eV and ``spacing_stiffness`` in eV/Å⁴, for layers that bend.

    Each may be a class attribute, a property, or a field of attrs or dataclasses. Numbers that no
    layered material has, such as moduli in N/m, get an ``AccuracyWarning`` when the model is made,
    and so does a member that looks misspelt.

    Raises:
        InputError: A required member is missing, a number is not valid, two members contradict
            each other, or the function is not periodic, symmetric and smooth.
    """

    __slots__ = ()

    @required_member
    @abstractmethod
    def bulk_modulus(self) -> float:
        """The bulk modulus K of one layer, in eV/Å². Every subclass gives it."""

    @required_member
    @abstractmethod
    def shear_modulus(self) -> float:
        """The shear modulus G of one layer, in eV/Å². Every subclass gives it."""

    @required_member
    @abstractmethod
    def shells(self) -> Sequence[float]:
        """The adhesion's cosine coefficients (c1, c2, ...), in eV/Å². Every subclass gives them."""

    @optional_member
    def sine_shells(self) -> Sequence[float]:
        """The adhesion's sine coefficients (s1, s2, ...) in eV/Å². They make AB and BA differ."""
        return ()

    @optional_member
    def lattice_constant(self) -> float:
        """The mean lattice constant a of the two layers, in Å."""
        return lattice.GRAPHENE_LATTICE_CONSTANT

    @optional_member
    def mismatch(self) -> float:
        """The lattice mismatch (a_top - a_bottom) / a, as a fraction."""
        return 0.0

    @optional_member
    def height_aa(self) -> float | None:
        """The spacing of the layers at AA stacking in Å, or None if it is not known."""
        return None

    @optional_member
    def height_ab(self) -> float | None:
        """The spacing of the layers at AB stacking in Å, or None if it is not known."""
        return None

    @optional_member
    def height_ba(self) -> float | None:
        """The spacing of the layers at BA stacking in Å, by default ``height_ab``."""
        return self.height_ab

    @optional_member
    def bending_stiffness(self) -> float | None:
        """The bending stiffness of one layer in eV, or None if it is not known."""
        return None

    @optional_member
    def spacing_stiffness(self) -> float | None:
        """The curvature of the energy per area against the spacing in eV/Å⁴, or None."""
        return None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in _REQUIRED:
            RelaxationModel.__dict__[name].give_way_in(cls)
        derived.replace_inherited(cls, RelaxationModel)

    def _derived(self, name: str) -> Any:
        """Return a member that follows from the model's function or layers, or NOT_DERIVED."""
        if name in derived.FROM_FUNCTION and (function := _own_function(self)) is not None:
            return getattr(derived.function_series(self, function), name)
        if name in derived.FROM_LAYERS and (layers := derived.given_layers(self)) is not None:
            return equivalent_numbers(*layers)[name]
        return NOT_DERIVED

    def __repr__(self) -> str:
        members = read_members(self)
        defaults = {name: getattr(RelaxationModel, name, None) for name in members._fields}
        defaults["height_ba"] = members.height_ab
        values = members._asdict()
        given = [f"{name}={value!r}" for name, value in values.items() if value != defaults[name]]
        return f"{type(self).__name__}({', '.join(given)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RelaxationModel) or type(other) is not type(self):
            return NotImplemented
        return read_members(self) == read_members(other)

    def __hash__(self) -> int:
        return hash(read_members(self))

    def replace(self, **changes: Any) -> Bilayer:
        """Return a copy of the model with some of its numbers changed, and everything else kept.

        Args:
            **changes: The new values by name, in eV and Å. A name is one of the model's members;
                ``top`` or ``bottom`` for a whole ``Layer``; a number of one layer, such as
                ``top_shear_modulus``; or ``adhesion_scale``, which multiplies all of V.

        Returns:
            The copy, as a ``Bilayer`` whose name says what was changed.

        Raises:
            InputError: A name is unknown, a value is not valid, or one number is given for two
                layers that differ in it.
        """
        # The copy is a Bilayer, which subclasses this class, so its module is loaded on use.
        replacing = importlib.import_module(".replacing", __package__)
        copy: Bilayer = replacing.replaced(self, changes)
        return copy

    def coupling(self, geometry: MoireGeometry) -> float:
        """Return the dimensionless strength of relaxation, λ = c1 / (G θ²).

        Args:
            geometry: The moiré. Only its twist θ counts, and not its strain or mismatch.

        Returns:
            λ, which is infinite at zero twist.
        """
        first_shell = float(self.shells[0]) if len(self.shells) else 0.0
        stiffness = float(self.shear_modulus) * math.radians(geometry.twist_deg) ** 2
        if stiffness == 0:
            return math.copysign(math.inf, first_shell) if first_shell else 0.0
        return first_shell / stiffness

    def adhesion(self, shift: ArrayLike) -> Floats:
        """Return the adhesion energy per area V, whose mean over all shifts is zero.

        A subclass may override this method in place of giving ``shells``. Its function may have
        any mean, which no energy or map includes. There, ``super().adhesion(shift)`` is the sum
        over the shells that the class inherits.

        Args:
            shift: Cartesian shifts between the layers in Å, of shape (..., 2).

        Returns:
            V in eV/Å², of shape (...).

        Raises:
            InputError: The shifts are not valid, or there are no shells to sum.
        """
        if _own_function(self) is None:
            members = read_members(self)
            potential = potential_of(members.shells, members.sine_shells, members.lattice_constant)
        else:
            potential = _inherited_potential(self)
        return potential.value(checks.vectors(shift, "shift"))[()]

    def geometry(self, twist_deg: float, strain: Heterostrain = NO_STRAIN) -> MoireGeometry:
        """Return a moiré with this model's lattice constant and mismatch, as solvers require.

        Args:
            twist_deg: The twist in degrees, within ±30.
            strain: The top layer's strain minus the bottom layer's.

        Returns:
            The geometry to solve this model on.

        Raises:
            InputError: The twist is out of range, or there is no moiré cell.
        """
        return MoireGeometry(twist_deg, strain, self.lattice_constant, self.mismatch)
