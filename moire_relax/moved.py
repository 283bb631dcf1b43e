"""Keep the module paths of earlier releases working, for their imports and their pickles."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

#: Each old path within the package, with the module that has taken its place.
MOVED = {
    "heterostrain": "geometry.strain",
    "lattice": "geometry.lattice",
    "moire_lengths": "geometry.lengths",
    "zone": "geometry.zone",
    "files": "io",
    "files.atomic": "io.writing",
    "files.records": "solvers.saved",
    "functional.dynamics": "vibrations.dynamics",
    "functional.plane_waves": "vibrations.plane_waves",
    "functional.resolution": "minimise.resolution",
    "functional.spectra": "vibrations.spectra",
    "functional.waves": "vibrations.waves",
    "phonons.dynamics": "vibrations.dynamics",
    "phonons.stability": "vibrations.stability",
    "phonons.waves": "vibrations.waves",
    "plots.stack": "plots.maps",
    "solvers.records": "solvers.saved",
    "solvers.stability": "vibrations.stability",
    "solvers.watch": "minimise.watch",
    "stacks.interface": "result.interface",
    "stacks.sheet": "models.sheet",
}


class Forwarding(MetaPathFinder, Loader):
    """Answers an import of an old path with the very module that has taken its place."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        """Return a spec for an old path of this package, and None for any other module."""
        package, _, rest = fullname.partition(".")
        if package == __package__ and rest in MOVED:
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Put the new module into ``sys.modules`` under the old path, for the import to return."""
        path = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f".{path}", __package__)
