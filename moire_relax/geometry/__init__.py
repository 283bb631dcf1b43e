"""The lattice, the strain, the rigid moiré pattern that they make, and its Brillouin zone."""

from .moire import (
    MAX_TWIST_DEG as MAX_TWIST_DEG,
    NO_STRAIN as NO_STRAIN,
    MoireGeometry as MoireGeometry,
    small_twist as small_twist,
    twist_and_strain as twist_and_strain,
)
from .strain import Heterostrain as Heterostrain
