"""LAMMPS as an ASE calculator. Neither package is loaded until one is asked for."""

from __future__ import annotations

import importlib.util
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, MissingExtraError
from ..extras import require

if TYPE_CHECKING:
    from .lammps_engine import Lammps


def lammps_calculator(potential: str | os.PathLike[str]) -> Lammps:
    """Make an ASE calculator of energies and forces that runs LAMMPS in this process.

    The molecules and types are those of the data files that we write: flat layers have a type for
    each element, in alphabetical order, and others one for each atom of each layer's unit cell,
    from the bottom layer up. Unless ``LAMMPS_POTENTIALS`` is set, it is set to the folder of
    potentials that comes with LAMMPS.

    Args:
        potential: The ``pair_style`` and ``pair_coeff`` lines in ``metal`` units, as text or as the
            ``Path`` of a file.

    Returns:
        The calculator. Its ``run(atoms, commands)`` returns a copy of the atoms as LAMMPS's
        commands, such as ``minimize``, leave them.

    Raises:
        ImportError: LAMMPS is not installed.
        InputError: In a calculation, LAMMPS refuses the lines, or they give a type another element
            than the atoms do.
    """
    require("atoms")
    if isinstance(potential, os.PathLike):
        try:
            potential = Path(potential).read_text("utf-8-sig")
        except (OSError, UnicodeError) as error:
            raise InputError(f"Cannot read {potential}: {error}. Give a text file.") from None
    if not isinstance(potential, str) or not re.search(
        r"^\s*(pair_style|include)\s", potential, re.MULTILINE
    ):
        raise InputError(
            f"potential = {potential!r} has no pair_style; give LAMMPS's pair_style and pair_coeff "
            "lines, or a pathlib.Path to a file of them."
        )
    if importlib.util.find_spec("lammps") is None:
        raise MissingExtraError(
            "This needs LAMMPS, which is not installed. Install it: pip install 'lammps[mpi]'."
        )
    from .lammps_engine import Lammps

    return Lammps(potential)
