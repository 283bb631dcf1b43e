"""The two graphene models that Kang and Vafek compare."""

from typing import Any

import attrs

from ..geometry import lattice
from .base import RelaxationModel

_MEV_PER_CELL = 1e-3 / lattice.cell_area(lattice.GRAPHENE_LATTICE_CONSTANT)


class _BuiltInModel(RelaxationModel):
    """A model that cannot be changed, while its subclasses are ordinary classes.

    ``attrs.frozen`` would freeze those too, and would compare and pickle them without their
    attributes.
    """

    def __init__(self) -> None:
        """Take no arguments. ``replace`` makes a copy with other numbers."""

    def __setattr__(self, name: str, value: Any) -> None:
        if type(self) in GRAPHENE_MODELS.values():
            raise attrs.exceptions.FrozenInstanceError
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        if type(self) in GRAPHENE_MODELS.values():
            return f"{type(self).__name__}()"
        return super().__repr__()


class CarrKaxiras(_BuiltInModel):
    """Bilayer graphene after Carr et al., Phys. Rev. B 98, 224102 (2018).

    Per unit cell, K = 69518, G = 47352 and c = 4.064, -0.374, -0.095 meV: the unrounded values,
    which give Kang and Vafek's α and λ. a is 2.46 Å, and the spacings are 3.60 and 3.35 Å.
    """

    bulk_modulus = 69518 * _MEV_PER_CELL
    shear_modulus = 47352 * _MEV_PER_CELL
    shells = (4.064 * _MEV_PER_CELL, -0.374 * _MEV_PER_CELL, -0.095 * _MEV_PER_CELL)
    height_aa = 3.60
    height_ab = 3.35
    bending_stiffness = 1.4
    spacing_stiffness = 0.072


class NamKoshino(_BuiltInModel):
    """Bilayer graphene after Nam and Koshino, Phys. Rev. B 96, 075311 (2017), and its erratum.

    K = 12.82, G = 9.57 and c1 = 0.003206 eV/Å². a and the spacings are those of CarrKaxiras.
    """

    bulk_modulus = 12.82
    shear_modulus = 9.57
    shells = (0.003206,)
    height_aa = 3.60
    height_ab = 3.35
    bending_stiffness = 1.4
    spacing_stiffness = 0.072


GRAPHENE_MODELS: dict[str, type[CarrKaxiras | NamKoshino]] = {
    "carr-kaxiras": CarrKaxiras,
    "nam-koshino": NamKoshino,
}
