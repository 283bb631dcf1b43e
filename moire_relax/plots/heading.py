"""A result's problem, as the title of a picture."""

from __future__ import annotations

from ..geometry import Heterostrain
from ..models.layout import twist_words
from ..result.layered import LayeredResult

#: A title has room for the names of so many models.
_MOST_NAMES = 3


def strain_text(strain: Heterostrain) -> str:
    """Return a strain's principal values and its angle in words, for a title."""
    return (
        f"ε₁ = {100 * strain.eps1:z.4g}%, ε₂ = {100 * strain.eps2:z.4g}%, φ = {strain.phi_deg:.4g}°"
    )


def heading(result: LayeredResult) -> list[str]:
    """Return the parts of a title that state a result's problem."""
    layout = result.layout
    sheets = layout.sheets
    names = list(dict.fromkeys(bilayer.name for bilayer in layout.bilayers))
    parts = names[:_MOST_NAMES]
    if len(names) > _MOST_NAMES:
        parts.append("…")
    strained = [(i, x.strain) for i, x in enumerate(sheets) if x.strain.matrix.any()]
    if len(sheets) == 2 and not sheets[0].strain.matrix.any():
        parts.append(f"θ = {sheets[1].twist_deg - sheets[0].twist_deg:.5g}°")
        parts += [strain_text(strain) for _, strain in strained]
    else:
        parts.append(f"{len(sheets)} layers at {twist_words(layout)}")
        each = [f"layer {index} with {strain_text(strain)}" for index, strain in strained]
        parts += each if len(each) < 2 else [f"{len(each)} of them strained"]
    cells = max(layout.moire_cells)
    if cells > 1:
        parts.append(f"{cells} moiré cells")
    if layout.bending is not None:
        parts.append("bent")
    if layout.misfit:
        parts.append(f"misfit {layout.misfit:.2g}")
    return list(filter(None, parts))
