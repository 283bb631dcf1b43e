"""The lattice, the strain, the rigid moiré pattern that they make, and its Brillouin zone.

Start with ``moire.py``.

- ``lattice.py``: one layer's honeycomb lattice, its shells of reciprocal vectors, and 2×2 tools.
- ``strain.py``: ``Heterostrain``, the uniform strain of one layer relative to the other.
- ``moire.py``: ``MoireGeometry``, the rigid pattern of a twist, a strain and a mismatch.
- ``lengths.py``: the inverse problem, from a moiré triangle's sides to a twist and a strain.
- ``zone.py``: paths through the moiré Brillouin zone, and sums over it.
- ``triangles.py``: triangles that cover a periodic cell, and their division into smaller ones.
- ``zone_tables.py``: bands and densities of states as CSV files.
"""

from .moire import (
    MAX_TWIST_DEG as MAX_TWIST_DEG,
    NO_STRAIN as NO_STRAIN,
    MoireGeometry as MoireGeometry,
    small_twist as small_twist,
    twist_and_strain as twist_and_strain,
)
from .strain import Heterostrain as Heterostrain
