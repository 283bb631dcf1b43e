"""Where a pickle from 0.1.0 looks for two classes that now live elsewhere."""

import sys

from .io import writing
from .solvers import records

sys.modules[f"{__name__}.records"] = records  # SavedSolver
sys.modules[f"{__name__}.atomic"] = writing  # FileError
