"""The strain that all layers share, which the relaxation does not feel.

With ε̄ the mean of the sheets' strains, keeping it stretches the relaxed stack as a whole:

    X → M X,        L → M L,        g → M⁻¹ g,        M = 1 + ε̄.

Here X is a position, L a side of the cell and g a wave vector. At exact order the cell holds ε̄
already, so M is the identity there.
"""

from __future__ import annotations

import attrs
import numpy as np

from ..errors import warn_accuracy
from ..numerics.arrays import Floats
from .layout import Layout
from .sheet import Sheet

#: Leaving out more than this gets a warning. At 1.05°, 1 % doubles the width of graphene's flat
#: bands, so 0.2 % is about 1 meV.
_NOTICEABLE = 0.002
#: Strains are rounded to this many decimals, so that opposite ones cancel exactly.
_DECIMALS = 13


def shared_strain(layout: Layout) -> Floats:
    """Return ε̄, of shape (2, 2). It is zero for a bilayer, whose two layers take ±S/2."""
    if _is_bilayer(layout):
        return np.zeros((2, 2))
    mean: Floats = np.mean([sheet.strain.matrix for sheet in layout.sheets], axis=0)
    return mean.round(_DECIMALS) + 0.0  # Adding 0 turns -0 into 0.


def _is_bilayer(layout: Layout) -> bool:
    """Return whether the sheets are those that stand for a MoireGeometry."""
    top = layout.sheets[-1]
    sheets = Sheet(-top.twist_deg), Sheet(top.twist_deg, top.strain)
    return layout.order == "first" and layout.sheets == sheets


def stretch_of(layout: Layout) -> Floats:
    """Return M, of shape (2, 2), which gives the relaxed stack its shared strain."""
    if layout.order == "exact":
        return np.eye(2)
    return np.eye(2) + shared_strain(layout)


def stretched(layout: Layout, stretch: Floats) -> Layout:
    """Return the layout on the cell that the matrix M has stretched."""
    if np.array_equal(stretch, np.eye(2)):
        return layout
    inverse = np.linalg.inv(stretch)
    return attrs.evolve(
        layout,
        lattice_vectors=layout.lattice_vectors @ stretch.T,
        reciprocal_vectors=layout.reciprocal_vectors @ inverse,
        matrices=layout.matrices @ inverse,
    )


def components(strain: Floats) -> Floats:
    """Return a strain's xx, yy and xy, as records hold them."""
    return strain[[0, 1, 0], [0, 1, 1]]


def warn_if_left_out(strain: Floats, subject: str, also: str = "") -> None:
    """Warn that the bands or the atoms, as ``subject`` says, lack a noticeable shared strain.

    ``also`` holds the words for anything else that keeping it needs.
    """
    principal = np.linalg.eigvalsh(strain).round(_DECIMALS)
    largest = principal[abs(principal).argmax()]
    if abs(largest) > _NOTICEABLE:
        warn_accuracy(
            f"The layers have a mean strain of {100 * largest:.3g}%, which these {subject} leave "
            "out: only the differences between the layers count. To keep it, give "
            f"mean_strain=True (--mean-strain){also}."
        )
