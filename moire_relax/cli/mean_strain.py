"""The flag --mean-strain, and what a summary says of the strain that all layers share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import click

from ..geometry import Heterostrain
from .printing import Rows, strain_words

mean_strain_option = click.option(
    "--mean-strain", is_flag=True, help="Keep the strain that all layers of a stack share."
)


def mean_strain_rows(record: Mapping[str, Any]) -> Rows:
    """Return the row of the shared strain, from a band model's record or from the atoms' info."""
    is_kept = record.get("mean_strain", False)
    xx, yy, xy = record.get("shared_strain", (0, 0, 0))
    if not (xx or yy or xy):
        return [("mean strain", "none to keep")] if is_kept else []
    strain = Heterostrain.from_matrix([[xx, xy], [xy, yy]])
    # Rounding keeps the last bits of a principal strain of zero out of the summary.
    words = strain_words(round(strain.eps1, 12) + 0.0, round(strain.eps2, 12) + 0.0, strain.phi_deg)
    fate = "kept" if is_kept else "left out (--mean-strain keeps it)"
    return [("mean strain", f"{words}, {fate}")]
