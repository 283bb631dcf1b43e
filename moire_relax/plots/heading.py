"""A result's problem, as the title of a picture."""

from __future__ import annotations

from ..geometry import Heterostrain
from ..models.layout import twist_words
from ..result.layered import LayeredResult


def strain_text(strain: Heterostrain) -> str:
    """A strain, for a heading."""
    return (
        f"ε₁ = {100 * strain.eps1:z.4g}%, ε₂ = {100 * strain.eps2:z.4g}%, φ = {strain.phi_deg:.4g}°"
    )


def heading(result: LayeredResult) -> list[str]:
    """The problem, in the parts of a title."""
    layout, sheets = result.layout, result.layout.sheets
    names = list(dict.fromkeys(bilayer.name for bilayer in layout.bilayers))
    parts = [*names[:3], "…" * (len(names) > 3)]
    strained = [(i, x.strain) for i, x in enumerate(sheets) if x.strain.matrix.any()]
    if len(sheets) == 2 and not sheets[0].strain.matrix.any():
        parts.append(f"θ = {sheets[1].twist_deg - sheets[0].twist_deg:.5g}°")
        parts += [strain_text(strain) for _, strain in strained]
    else:
        parts.append(f"{len(sheets)} layers at {twist_words(layout)}")
        each = [f"layer {index} with {strain_text(strain)}" for index, strain in strained]
        parts += each if len(each) < 2 else [f"{len(each)} of them strained"]
    if (cells := max(layout.moire_cells)) > 1:
        parts.append(f"{cells} moiré cells")
    if layout.bending is not None:
        parts.append("bent")
    if layout.misfit:
        parts.append(f"misfit {layout.misfit:.2g}")
    return list(filter(None, parts))
