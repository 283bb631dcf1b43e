"""The class that a material subclasses."""

from __future__ import annotations

import math
import sys
from abc import ABCMeta
from collections.abc import Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import NO_STRAIN, Heterostrain, MoireGeometry, lattice
from ..geometry.strain import small_strain
from ..numerics.arrays import Floats
from .plausibility import implausibility
from .potential import potential_of

MAX_SHELLS = 100

_REQUIRED = {
    "bulk_modulus": "K of one layer in eV/Å², such as 13.0",
    "shear_modulus": "G of one layer in eV/Å², such as 9.0",
    "shells": "c1, c2, ... in eV/Å², such as (0.8e-3,)",
}


class IncompleteModelError(InputError, TypeError):
    """A required member is missing. It is a TypeError too, as for any abstract class."""


class Members(NamedTuple):
    """The numbers that a model gives, checked."""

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


def read_members(model: RelaxationModel) -> Members:
    """Read and check a model's numbers, however its class provides them."""
    owner = type(model).__name__
    for name, meaning in _REQUIRED.items():
        if not hasattr(type(model), name) and not hasattr(model, name):
            raise IncompleteModelError(
                f"{owner} lacks {name}. A subclass of RelaxationModel must give it, as a class "
                f"attribute, property or attrs field: {meaning}."
            )
    members = Members(
        checks.positive(model.bulk_modulus, f"{owner}.bulk_modulus"),
        checks.positive(model.shear_modulus, f"{owner}.shear_modulus"),
        checks.number_tuple(model.shells, f"{owner}.shells"),
        checks.number_tuple(model.sine_shells, f"{owner}.sine_shells"),
        checks.positive(model.lattice_constant, f"{owner}.lattice_constant"),
        small_strain(model.mismatch, f"{owner}.mismatch"),
        checks.optional_positive(model.height_aa, f"{owner}.height_aa"),
        checks.optional_positive(model.height_ab, f"{owner}.height_ab"),
        checks.optional_positive(model.height_ba, f"{owner}.height_ba"),
        checks.optional_positive(model.bending_stiffness, f"{owner}.bending_stiffness"),
        checks.optional_positive(model.spacing_stiffness, f"{owner}.spacing_stiffness"),
    )
    for name, values, limit in (
        ("shells", members.shells, MAX_SHELLS),
        ("sine_shells", members.sine_shells, len(lattice.INNER_SHELLS)),
    ):
        if len(values) > limit:
            raise InputError(f"{owner}.{name} has {len(values)} values; give at most {limit}.")
    if (members.height_aa is None) != (members.height_ab is None):
        raise InputError(f"{owner} gives only one of height_aa and height_ab; give both or none.")
    if members.height_ab is None and members.height_ba is not None:
        raise InputError(f"{owner} gives height_ba alone; give height_aa and height_ab too.")
    return members._replace(height_ba=members.height_ba or members.height_ab)


class _LikeHeightAB:
    """The default of ``height_ba``. Unlike a property, it lets a subclass's __init__ assign one."""

    def __get__(self, model: RelaxationModel | None, owner: type) -> float | None:
        return None if model is None else model.height_ab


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
    return str(frame.f_globals.get("__name__")).partition(".")[0]


class _CheckedOnConstruction(ABCMeta):
    """Checks a model after its own __init__, which attrs and dataclasses write for themselves.

    Unusual numbers get their warning here, and so once, however often the model is then solved.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        model = super().__call__(*args, **kwargs)
        if getattr(model, "has_energy", True):
            members = read_members(model)
            if _is_made_by_user():
                is_bilayer = hasattr(model, "has_energy")
                if doubt := implausibility(model if is_bilayer else members):
                    warn_accuracy(f"{cls.__name__}: {doubt}")
        return model


class RelaxationModel(metaclass=_CheckedOnConstruction):
    """A bilayer material. Subclass it and give three members, in eV/Å².

    ``bulk_modulus`` and ``shear_modulus`` are K and G of one layer. ``shells`` is (c1, c2, ...) in

        V(U) = ½ Σ_G V_G cos(G·U) + Σ_j s_j Σ_a sin(K_ja·U),

    where V_G = c_j on the j-th shortest nonzero |G|. Optional: ``sine_shells`` (s1, s2, s3),
    ``lattice_constant`` (Å), ``mismatch``, and the spacings ``height_aa``, ``height_ab`` and
    ``height_ba`` (Å), the last of which equals ``height_ab`` if left out. Layers that bend
    need a ``bending_stiffness`` (eV) and a ``spacing_stiffness`` (eV/Å⁴).
    Each may be a class attribute, a property or an attrs field. Numbers that no layered material
    has, such as moduli in N/m, get an ``AccuracyWarning`` when the model is made.
    """

    __slots__ = ()

    if TYPE_CHECKING:  # read-only, so that a subclass may use any of the three forms

        @property
        def bulk_modulus(self) -> float: ...
        @property
        def shear_modulus(self) -> float: ...
        @property
        def shells(self) -> Sequence[float]: ...
        @property
        def sine_shells(self) -> Sequence[float]: ...
        @property
        def lattice_constant(self) -> float: ...
        @property
        def mismatch(self) -> float: ...
        @property
        def height_aa(self) -> float | None: ...
        @property
        def height_ab(self) -> float | None: ...
        @property
        def height_ba(self) -> float | None: ...
        @property
        def bending_stiffness(self) -> float | None: ...
        @property
        def spacing_stiffness(self) -> float | None: ...

    else:
        sine_shells = ()
        lattice_constant = lattice.GRAPHENE_LATTICE_CONSTANT
        mismatch = 0.0
        height_aa = None
        height_ab = None
        height_ba = _LikeHeightAB()
        bending_stiffness = None
        spacing_stiffness = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.adhesion is not RelaxationModel.adhesion:
            raise InputError(
                f"{cls.__name__} overrides adhesion, which the solvers would not see: they work "
                "from shells and sine_shells. Give those, or get them from fit_model."
            )

    def __repr__(self) -> str:
        members = read_members(self)
        defaults = {name: getattr(RelaxationModel, name, None) for name in members._fields}
        defaults["height_ba"] = members.height_ab
        given = (f"{k}={v!r}" for k, v in members._asdict().items() if v != defaults[k])
        return f"{type(self).__name__}({', '.join(given)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RelaxationModel) or type(other) is not type(self):
            return NotImplemented
        return read_members(self) == read_members(other)

    def __hash__(self) -> int:
        return hash(read_members(self))

    def coupling(self, geometry: MoireGeometry) -> float:
        """λ = c1 / (G θ²), which ignores strain and mismatch, and is infinite at zero twist."""
        first = float(self.shells[0]) if len(self.shells) else 0.0
        stiffness = float(self.shear_modulus) * math.radians(geometry.twist_deg) ** 2
        if stiffness == 0:
            return math.copysign(math.inf, first) if first else 0.0
        return first / stiffness

    def adhesion(self, shift: ArrayLike) -> Floats:
        """V in eV/Å², at shifts of shape (..., 2) in Å. Its mean over all shifts is zero."""
        members = read_members(self)
        potential = potential_of(members.shells, members.sine_shells, members.lattice_constant)
        return potential.value(checks.vectors(shift, "shift"))[()]

    def geometry(self, twist_deg: float, strain: Heterostrain = NO_STRAIN) -> MoireGeometry:
        """A geometry with this model's lattice constant and mismatch. Solvers refuse any other."""
        return MoireGeometry(twist_deg, strain, self.lattice_constant, self.mismatch)
