"""The sheets of a stack that have orbitals: all of them, but for hBN at the bottom or the top.

A band model's *layers* are these sheets alone, counted from 0 at the lowest, and its *interfaces*
are those between them. This is the only module that tells the two ways of counting apart.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from ..models.bilayer import Bilayer, Layer, is_hbn
from ..models.layout import Layout
from ..models.shared_strain import shared_strain
from ..models.sheet import Sheet
from ..numerics.arrays import Floats


class Contact(NamedTuple):
    """An outer sheet of hBN, with the layer that touches it."""

    #: The material of the hBN.
    hbn: Layer
    #: The layer that touches it, counted among those with orbitals.
    layer: int
    #: The interface between the two, counted in the whole stack.
    interface: int
    is_on_top: bool


@attrs.frozen(eq=False)
class OrbitalLayers:
    """The layers with orbitals, and their place in the whole stack."""

    #: The whole stack.
    layout: Layout
    #: The index of each layer in the whole stack.
    indices: range

    @property
    def count(self) -> int:
        """The number of layers, which may be one."""
        return len(self.indices)

    @property
    def interfaces(self) -> range:
        """The index in the whole stack of each interface between two layers."""
        return self.indices[:-1]

    @property
    def sheets(self) -> list[Sheet]:
        """Each layer's twist, strain and offset."""
        return [self.layout.sheets[index] for index in self.indices]

    @property
    def materials(self) -> list[Layer]:
        """Each layer's material."""
        return [self.layout.layers[index] for index in self.indices]

    @property
    def bilayers(self) -> list[Bilayer]:
        """The model of each interface between two layers."""
        return [self.layout.bilayers[index] for index in self.interfaces]

    @property
    def contacts(self) -> list[Contact]:
        """The outer sheets of hBN, from the bottom up."""
        materials = self.layout.layers
        contacts = []
        if self.indices.start > 0:
            contacts.append(Contact(materials[0], layer=0, interface=0, is_on_top=False))
        if self.indices.stop < len(materials):
            contacts.append(Contact(materials[-1], self.count - 1, self.indices[-1], True))
        return contacts

    @property
    def names(self) -> dict[str, int]:
        """A bilayer's two layers by name. A stack's layers, and a lone one, have only indices."""
        return self.layout.names if self.count > 1 else {}

    @property
    def listed(self) -> list[int]:
        """The layers in the order of H's rows."""
        return list(self.names.values() or range(self.count))

    @property
    def lattice_constant(self) -> float:
        """The lattice constant in Å that places K and the sublattices. hBN has no part in it."""
        if self.contacts:
            return self.materials[0].lattice_constant
        return self.layout.bilayers[self.layout.reference].lattice_constant

    @property
    def reference_pair(self) -> tuple[int | None, int | None]:
        """The layers above and below the reference interface, with None for hBN."""
        lower = self.layout.reference
        return self._layer_of(lower + 1), self._layer_of(lower)

    @property
    def lowest_moire(self) -> int | None:
        """The lower layer of the lowest moiré between two layers, or None if there is no such."""
        cells = self.layout.moire_cells
        return next((layer for layer, index in enumerate(self.interfaces) if cells[index]), None)

    @property
    def cone_names(self) -> tuple[str, str]:
        """The names of the cones above and below the reference interface, for a path's labels."""
        names = {layer: name for name, layer in self.names.items()}
        upper, lower = (
            "hBN" if layer is None else names.get(layer, str(layer))
            for layer in self.reference_pair
        )
        return upper, lower

    @property
    def shared_strain(self) -> Floats:
        """The mean strain ε̄ of these layers, of shape (2, 2)."""
        of_the_stack = shared_strain(self.layout)
        if not self.contacts:
            return of_the_stack
        # A bilayer's sheets list the whole heterostrain on top, so only differences are taken.
        strains = np.array([sheet.strain.matrix for sheet in self.layout.sheets])
        beyond_the_stack: Floats = strains[self.indices].mean(axis=0) - strains.mean(axis=0)
        return of_the_stack + beyond_the_stack

    @property
    def stretch(self) -> Floats:
        """The matrix M, of shape (2, 2), which gives these layers their mean strain."""
        if self.layout.order == "exact":  # The cell holds that strain already.
            return np.eye(2)
        return np.eye(2) + self.shared_strain

    def _layer_of(self, index: int) -> int | None:
        """Return the layer that has this index in the whole stack, or None for outer hBN."""
        return self.indices.index(index) if index in self.indices else None


def orbital_layers(layout: Layout) -> OrbitalLayers:
    """Return the sheets that have orbitals. hBN stays among them if it lies inside, or on hBN."""
    hbn = [is_hbn(layer) for layer in layout.layers]
    start = 1 if hbn[0] and not hbn[1] else 0
    stop = len(hbn) - 1 if hbn[-1] and not hbn[-2] else len(hbn)
    return OrbitalLayers(layout, range(start, stop))
