"""A fitted model against its scan."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import lattice
from ..errors import InputError
from ..fitting.fitted import FittedModel
from .canvas import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fit(model: FittedModel, ax: Axes | None = None) -> Axes:
    """Draw a scan along one line with the fitted curve, and any other as data against fit."""
    if not isinstance(model, FittedModel):
        raise InputError(f"model = {model!r} holds no scan; give the model that fit_model returns.")
    ax, fit = axes_or_new(ax), model.fit
    per_cell = 1e3 * lattice.cell_area(model.lattice_constant)
    offsets = fit.shifts - fit.shifts[0]
    farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    direction = farthest / np.linalg.norm(farthest)
    x = offsets @ direction
    if abs(offsets - np.outer(x, direction)).max() < 1e-3 * model.lattice_constant:
        line = np.linspace(x.min() - 0.05 * np.ptp(x), x.max() + 0.05 * np.ptp(x), 400)
        curve = per_cell * model.adhesion(fit.shifts[0] + np.outer(line, direction))
        ax.plot(line, curve, label="fit")
        ax.set(xlabel="Shift along the scan (Å)", ylabel="$V$ (meV per cell)")
    else:
        x = per_cell * model.adhesion(fit.shifts)
        ax.axline((x.mean(), x.mean()), slope=1, label="perfect fit")
        ax.set(xlabel="Fitted $V$ (meV per cell)", ylabel="Scanned $V$ (meV per cell)")
    errors = None if fit.errors is None else per_cell * fit.errors
    ax.errorbar(x, per_cell * fit.energies, errors, fmt="o", color="black", ms=4, label="scan")
    residual = f"RMS residual {per_cell * fit.residual:.2g} meV per cell"
    verdict = residual if fit.spare_points else "As many unknowns as stackings"
    ax.set_title(f"{verdict}{': a poor fit' if fit.warnings else ''}")
    ax.legend()
    return ax
