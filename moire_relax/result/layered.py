"""What every periodic result offers, and all that is built on a result asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from .. import checks
from ..io.writing import FilePath
from ..models.layout import Layout
from ..models.records import Record
from ..numerics.arrays import Floats
from .field import PeriodicField
from .local import LayerPair
from .sublattices import SublatticeFields


class LayeredResult(ABC):
    """Relaxed layers on a periodic cell: a bilayer, a stack, a supercell or a structure's field.

    Layers and interfaces count from 0 at the bottom, and interface i joins layers i and i + 1.
    Each result also has its ``energy`` in eV/Å², and its relative ``error_estimate``. That of a
    structure that was read has its ``sublattices``, which are None otherwise.
    """

    if TYPE_CHECKING:

        @property
        def energy(self) -> float: ...
        @property
        def error_estimate(self) -> float: ...
        @property
        def sublattices(self) -> SublatticeFields | None: ...
        @property
        def structure_warnings(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The problem as it was solved: the layers, the interfaces and their common cell."""

    @property
    def lattice_vectors(self) -> Floats:
        """The sides of the cell that all layers share, as rows, in Å."""
        return self.layout.lattice_vectors.copy()

    @property
    @abstractmethod
    def offsets(self) -> Floats:
        """Each interface's mean offset, top minus bottom, in fractions of a1 and a2; not folded."""

    @property
    def approximation(self) -> str:
        """Why the field is no minimum whatever its error, as "was smoothed"; or nothing."""
        return ""

    def _energetic(self, *names: str) -> Record:
        """These attributes, or None for each if a structure was read without a model."""
        known = self.layout.bilayers[0].has_energy
        return {name: getattr(self, name) if known else None for name in names}

    @abstractmethod
    def interface(self, index: int) -> LayerPair:
        """Layers ``index`` and ``index + 1``, with their modes and their local observables."""

    @abstractmethod
    def layer_field(self, index: int) -> PeriodicField:
        """One layer's displacement as a Fourier series, for the package's own use."""

    @abstractmethod
    def problem_record(self) -> Record:
        """What was solved, as plain data."""

    @abstractmethod
    def record(self) -> Record:
        """The problem and the main numbers as plain data, as the command's ``--json`` has them."""

    @abstractmethod
    def save(self, path: FilePath) -> None:
        """Write an .npz file to exactly this path. A failure leaves any old file whole."""


def a_result(value: Any, name: str = "result") -> LayeredResult:
    """A result of any kind."""
    example = "what relax, relax_stack or a solver's solve returns"
    return checks.instance(value, name, LayeredResult, example)  # type: ignore[type-abstract]
