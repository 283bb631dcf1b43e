"""Maps of any result, over a few moiré cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeGuard

from .. import checks
from ..errors import InputError
from ..result.blur import checked_width
from ..result.electrostatics import Electrostatics, of_result
from ..result.layered import READ_FROM_ATOMS, LayeredResult, a_result
from ..result.local import LayerPair, LocalFields
from ..result.observable_table import MAPS, POLAR_OBSERVABLES
from .canvas import chosen_colours, figure_or_new
from .heading import heading
from .lettering import set_literal
from .painter import Painter, draw_every_map, marks_of, polar_map, view_of
from .panels import draw_panels, shown_interfaces

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from ..samples.result import SampleResult


def _is_sample(result: object) -> TypeGuard[SampleResult]:
    """Return whether this is a SampleResult, without the import that would slow every command."""
    return isinstance(result, LocalFields) and not isinstance(result, LayerPair)


def plot_map(
    result: LayeredResult | LayerPair | SampleResult,
    quantity: str = "stacking_energy",
    ax: Axes | None = None,
    *,
    cells: float = 2.5,
    smooth: float = 0.0,
    cmap: str | Colormap | None = None,
    limits: Sequence[float] | None = None,
    overlay: bool = True,
    electrostatics: Electrostatics | None = None,
) -> Axes:
    """Draw one map, with the cell and its stackings marked.

    Args:
        result: A bilayer; a stack's ``interface(index)``, which is drawn over its whole cell; or a
            finite sample, which is drawn within its outline.
        quantity: "stacking_energy", "displacement", "relaxation_twist_deg", "local_twist_deg",
            "max_shear", "corrugation" or "pseudomagnetic_field". Bent layers and structures also
            have "height" and "bottom_height". Polar ones have "charge", "potential",
            "bottom_charge", "bottom_potential" and "potential_drop".
        ax: Where to draw. None makes a new pyplot figure.
        cells: The width, in moiré periods from 1 to 20.
        smooth: The standard deviation in Å of a Gaussian that blurs each map.
        cmap: A matplotlib colour map, or its name.
        limits: (low, high), in the colour bar's unit.
        overlay: False leaves the marks out.
        electrostatics: Gives the polar maps. None is ``Electrostatics(result)``.

    Returns:
        The axes.

    Raises:
        InputError: The quantity is unknown, or the result has several interfaces.
        UnsupportedProblemError: The model cannot give that quantity.
    """
    if electrostatics:
        electrostatics = of_result(electrostatics, result)
    quantity = checks.choice(quantity, "quantity", [*MAPS, *POLAR_OBSERVABLES])
    if quantity in POLAR_OBSERVABLES and not electrostatics:
        electrostatics = Electrostatics(a_result(result))
    if _is_sample(result):
        from .sample import Raster

        colours = chosen_colours(cmap, limits)
        sigma = checked_width(smooth)
        raster = Raster(result)
        return raster.draw(MAPS[quantity], ax, colours, sigma, checks.boolean(overlay, "overlay"))

    pair = _only_pair(result)
    view = view_of(pair, cells)
    sigma = checked_width(smooth)
    if electrostatics and quantity in POLAR_OBSERVABLES:
        observable = polar_map(electrostatics, quantity, sigma)
    else:
        observable = MAPS[quantity]
    colours = chosen_colours(cmap, limits)
    marks = marks_of(pair) if checks.boolean(overlay, "overlay") else None
    return Painter(pair, view, sigma, marks).draw(observable, ax, colours)


def _only_pair(result: object) -> LayerPair:
    """Return the two layers of a result, or raise InputError if it has more."""
    if isinstance(result, LayerPair):
        return result
    layered = a_result(result)
    if len(layered.layout.bilayers) > 1:
        raise InputError(
            "result has several interfaces. Draw them all with plot_stack(result), or one of "
            "them with plot_map(result.interface(0))."
        )
    return layered.interface(0)


def plot_result(
    result: LayeredResult | SampleResult,
    figure: Figure | None = None,
    *,
    cells: float = 2.5,
    smooth: float = 0.0,
    electrostatics: Electrostatics | None = None,
) -> Figure:
    """Draw any result's maps side by side.

    Two layers get every map that their model can give. A stack of more layers gets its interfaces,
    any supermoiré's domains and the decay with depth. A thick stack shows up to six moirés and the
    two aligned interfaces that slip most.

    Args:
        result: A bilayer, a stack, a supercell or a finite sample.
        figure: An empty one. None makes a new pyplot figure.
        cells: The width, in moiré periods from 1 to 20.
        smooth: The standard deviation in Å of a Gaussian that blurs each map.
        electrostatics: Adds its maps.

    Returns:
        The figure.
    """
    if electrostatics is not None:
        electrostatics = of_result(electrostatics, result)
    if _is_sample(result):
        from .sample import draw_sample

        return draw_sample(result, figure_or_new(figure), checked_width(smooth))
    result = a_result(result)
    layout = result.layout
    sigma = checked_width(smooth)
    view = view_of(result.interface(layout.reference), cells)
    shown = shown_interfaces(result)
    figure = figure_or_new(figure)
    if len(layout.bilayers) == 1:
        draw_every_map(result.interface(0), figure, view, sigma, electrostatics)
    else:
        draw_panels(result, figure, view, sigma, shown)

    parts = heading(result) + _solution_words(result)
    if len(shown) < len(layout.bilayers):
        parts.append(f"{len(shown)} of {len(layout.bilayers)} interfaces shown")
    if electrostatics:
        parts.append(f"in a permittivity of {electrostatics.surroundings:g}")
    if sigma:
        parts.append(f"maps blurred over {sigma:g} Å")
    set_literal(figure.suptitle("", wrap=True), ", ".join(parts))
    return figure


def _solution_words(result: LayeredResult) -> list[str]:
    """Return the parts of a title that say what found the field, and how good it is."""
    parts = []
    if result.solver:
        # A solver of the user's own may describe itself, as one that was read from a file does.
        parts.append(getattr(result.solver, "description", type(result.solver).__name__))
    if result.from_atoms:
        parts += _structure_words(result)
    if result.smoothing:
        parts.append(f"δU smoothed over {result.smoothing:g} Å")
    elif result.layout.bilayers[0].has_energy and math.isfinite(result.error_estimate):
        meaning = "distance from the model's minimum" if result.from_atoms else "estimated error"
        parts.append(f"{meaning} {result.error_estimate:.1g}")
    return parts


def _structure_words(result: LayeredResult) -> list[str]:
    """Return the parts of a title that say which maps of a structure are not its atoms' own."""
    parts = [] if result.solver else [READ_FROM_ATOMS]
    if result.layout.bilayers[0].has_energy:
        parts.append("stacking energy from the model")
    if result.heights is None:
        parts.append("spacing interpolated, δU shared as in a model")
    return parts


def plot_stack(
    result: LayeredResult, figure: Figure | None = None, *, smooth: float = 0.0
) -> Figure:
    """Draw a stack's maps side by side. This is another name for ``plot_result``.

    Args:
        result: A bilayer, a stack or a supercell.
        figure: An empty one. None makes a new pyplot figure.
        smooth: The standard deviation in Å of a Gaussian that blurs each map.

    Returns:
        The figure.
    """
    return plot_result(result, figure, smooth=smooth)
