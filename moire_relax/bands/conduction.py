"""The methods through which every band model offers what a transport experiment measures.

The work is done in the folder ``transport``, which builds on this one and so cannot be imported
from here. Each method names its function there, and loads it when it is first called.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import attrs
from numpy.typing import ArrayLike

from .. import checks
from ..geometry.density import carrier_density
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from .levels import Levels

if TYPE_CHECKING:
    from ..transport.boltzmann import Transport
    from ..transport.contours import FermiContour
    from ..transport.hofstadter import Hofstadter
    from ..transport.saddles import VanHovePoints

#: The default number of wave vectors along a side of the zone, for contours and for transport.
CONTOUR_MESH = 24
#: The same for the edges of the magnetic subbands, and the narrowest gap in eV that is reported.
MAGNETIC_MESH = 6
MIN_GAP = 0.0005


@attrs.frozen(eq=False, slots=False)
class Conduction(Levels):
    """A band model's Fermi contours, its transport in a field, and its Landau levels.

    The field is in tesla along +z. There are no interactions, and the temperature is zero.
    """

    def carrier_density(self, filling: ArrayLike) -> float | Floats:
        """Return the density of carriers at a filling, which is negative for holes.

        Args:
            filling: The electrons in the result's cell, counted from neutrality, or a list.

        Returns:
            The density in cm⁻², as one number or with the shape of ``filling``.
        """
        fillings = checks.real_array(filling, "filling")
        densities = carrier_density(fillings, self.layout.area)
        return densities if fillings.ndim else float(densities)

    def van_hove_points(
        self,
        bands: int | Sequence[int],
        mesh: int = CONTOUR_MESH,
        *,
        progress: ProgressCallback | None = None,
    ) -> VanHovePoints:
        """Return the saddle points of some bands in the valley +1, by band and then by energy.

        Args:
            bands: One band, or a group in a row.
            mesh: The even number of wave vectors along each side of the zone, before it is refined.
            progress: A function that is called with the work done and the total.

        Returns:
            Each point's band, its k in fractions of (g1, g2) from 0 to 1, its energy in eV and its
            filling.
        """
        find: Callable[..., VanHovePoints] = _from_transport("saddles:van_hove_points")
        return find(self, bands, mesh, progress)

    def fermi_contours(
        self,
        filling: float,
        mesh: int = CONTOUR_MESH,
        *,
        progress: ProgressCallback | None = None,
    ) -> list[FermiContour]:
        """Return the Fermi contours of the valley +1. In a gap there are none.

        Args:
            filling: The electrons in the result's cell, counted from neutrality.
            mesh: The even number of wave vectors along each side of the zone, before it is refined.
            progress: A function that is called with the work done and the total.

        Returns:
            The contours, each with its band, its wave vectors, whether it is open, its area in Å⁻²
            and its cyclotron mass in electron masses.
        """
        find: Callable[..., list[FermiContour]] = _from_transport("contours:fermi_contours")
        return find(self, filling, mesh, progress)

    def transport(
        self,
        fillings: ArrayLike,
        fields: ArrayLike = 0,
        tau: float = 1,
        mesh: int = CONTOUR_MESH,
        *,
        progress: ProgressCallback | None = None,
    ) -> Transport:
        """Return the Boltzmann transport of all spins and valleys, with one relaxation time.

        An AccuracyWarning names the fillings at which the mesh may leave an error above 5 %, and
        another those at which electrons would tunnel between bands, which is left out. The refined
        bands are kept, so a second call is quick.

        Args:
            fillings: The electrons in the result's cell, counted from neutrality: one, or a list.
            fields: The magnetic fields in T: one, or a list.
            tau: The relaxation time τ in ps.
            mesh: The even number of wave vectors along each side of the zone, before it is refined.
            progress: A function that is called with the work done and the total.

        Returns:
            The conductivity in S and the resistivity in Ω, of shape (filling, field, 2, 2), and the
            Hall density in cm⁻², of shape (filling, field), with each filling's errors. In a gap
            the conductivity is zero, and the other two are NaN.

        Raises:
            InputError: If the mesh is odd or under 6, if τ is not positive, or if there are over
                10,000 fillings or fields, or over a million pairs of them.
        """
        solve: Callable[..., Transport] = _from_transport("boltzmann:transport")
        return solve(self, fillings, fields, tau, mesh, progress)

    def hofstadter(
        self,
        flux: Fraction | float,
        count: int = 2,
        mesh: int = MAGNETIC_MESH,
        g_factor: float = 0,
        min_gap: float = MIN_GAP,
        *,
        progress: ProgressCallback | None = None,
    ) -> Hofstadter:
        """Return the magnetic subbands at one flux, with every gap labelled by its two integers.

        A gap lies at the filling s + t × flux, and has the Hall conductance t e²/h. The subbands'
        edges are searched for between the mesh's points. A gap that the errors could close, or
        whose t is not resolved, gets an AccuracyWarning and goes into ``doubtful_gaps``.

        Args:
            flux: The signed fraction p/q of h/e through the result's cell.
            count: The number of bands nearest neutrality, each of which splits into q subbands.
                Only gaps among these are found, so those to the remote bands need a larger count.
            mesh: The even number of steps along each side of the zone, up to 24.
            g_factor: The g of the Zeeman energy, which is left out by default.
            min_gap: The narrowest gap that is reported, in eV, up to 0.09.
            progress: A function that is called with the work done and the total.

        Returns:
            The field in T, both valleys' subbands in eV, and the gaps that all spins and valleys
            share, with their fillings and their integers s and t.

        Raises:
            InputError: If the flux is zero or is no fraction with q up to 100, if the mesh is odd,
                or if the cutoff is too low for ``count``.
            UnsupportedProblemError: For the projected model, or if the Landau basis is too large.
        """
        solve: Callable[..., Hofstadter] = _from_transport("hofstadter:hofstadter")
        return solve(self, flux, count, mesh, g_factor, min_gap, progress)


def _from_transport(name: str) -> Any:
    """Return a function of the folder ``transport``, which is named as "module:function"."""
    package = __name__.rsplit(".", 2)[0]
    return pkgutil.resolve_name(f"{package}.transport.{name}")
