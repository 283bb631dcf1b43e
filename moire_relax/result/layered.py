"""The base class of every periodic result, which is all that the code built on results needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from .. import checks
from ..io.writing import FilePath
from ..models.layout import Layout
from ..models.records import Record
from ..numerics.arrays import Floats
from .field import PeriodicField
from .heights import Heights
from .local import LayerPair
from .solver_names import saved_description
from .sublattices import SublatticeFields

if TYPE_CHECKING:
    from ..solvers.base import Solver
    from ..stacks.supercell import Trial
    from ..vibrations.stability import Stability

#: The description of the solver in the result of a bilayer's structure. Saved files hold it.
READ_FROM_ATOMS = "a structure's atoms"


class LayeredResult(ABC):
    """Relaxed layers on a periodic cell: a bilayer, a stack, a supercell or a structure's field.

    Layers and interfaces count from 0 at the bottom, and interface i joins layers i and i + 1.
    """

    #: The relative RMS distance from the exact minimiser. Every subclass must give it.
    error_estimate: float

    # A subclass replaces these defaults where it has such a thing.

    #: What found a bilayer's field. A stack has None.
    solver: Solver | None = None
    #: The width in Å of the Gaussian that has blurred the field; 0 for a solver's own field.
    smoothing: float = 0.0
    #: The heights of layers that bend or that were read from atoms, for the package's own use.
    heights: Heights | None = None
    #: Each cell that a search with ``max_cells`` solved, as (``supercell``, ``energy``), by size.
    tried: tuple[Trial, ...] = ()
    #: The ``stability`` that a search with ``max_cells`` found for this result, or None.
    verdict: Stability | None = None
    #: The displacements of each sublattice in an imported structure, or None.
    sublattices: SublatticeFields | None = None
    #: The warnings that only the atoms of an imported structure could reveal.
    structure_warnings: tuple[str, ...] = ()

    @property
    def from_atoms(self) -> bool:
        """Whether the result was read from a structure's atoms, and was not solved."""
        if self.heights is not None:
            # A solve gives heights only to layers that may bend.
            return self.layout.bending is None
        return saved_description(self.solver) == READ_FROM_ATOMS

    @property
    @abstractmethod
    def energy(self) -> float:
        """The relaxed minus the rigid energy, in eV/Å²."""

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The problem as it was solved: the layers, the interfaces and their common cell."""

    @property
    def lattice_vectors(self) -> Floats:
        """The sides of the cell that all layers share, as the rows of a (2, 2) array in Å."""
        return self.layout.lattice_vectors.copy()

    @property
    @abstractmethod
    def offsets(self) -> Floats:
        """Each interface's mean offset, top minus bottom, in fractions of a1 and a2.

        The shape is (interfaces, 2), and the offsets are not folded into a unit cell.
        """

    @property
    def approximation(self) -> str:
        """The reason why the field is not a minimum, such as "was smoothed", or else ""."""
        return ""

    def _energetic(self, *names: str) -> Record:
        """Return the named attributes, or None for each if a structure was read without a model."""
        if not self.layout.bilayers[0].has_energy:
            return dict.fromkeys(names)
        return {name: getattr(self, name) for name in names}

    @abstractmethod
    def interface(self, index: int) -> LayerPair:
        """Return two neighbouring layers, with their modes and their local observables.

        Args:
            index: The number of the interface, which joins layers ``index`` and ``index + 1``.

        Returns:
            The pair of layers.

        Raises:
            InputError: There is no such interface.
        """

    @abstractmethod
    def layer_field(self, index: int) -> PeriodicField:
        """Return one layer's displacement as a Fourier series, for the package's own use.

        Args:
            index: The number of the layer, from 0 at the bottom.

        Returns:
            The series, in Å.

        Raises:
            InputError: There is no such layer.
        """

    @abstractmethod
    def problem_record(self) -> Record:
        """Return what was solved, as plain data."""

    @abstractmethod
    def record(self) -> Record:
        """Return the problem and the main numbers as plain data, as ``--json`` prints them."""

    @abstractmethod
    def save(self, path: FilePath) -> None:
        """Write the result as an .npz file. A failure leaves any old file intact.

        Args:
            path: The file's exact path, to which no ending is added.
        """


def a_result(value: Any, name: str = "result") -> LayeredResult:
    """Return the argument called ``name``, or raise InputError if it is no periodic result."""
    example = "what relax, relax_stack or a solver's solve returns"
    return checks.instance(value, name, LayeredResult, example)
