"""Optional packages, loaded on use."""

import importlib.util

from .errors import MissingExtraError

#: The modules that each extra of pyproject.toml provides.
_PACKAGES = {
    "plot": ("matplotlib",),
    "atoms": ("ase",),
    "sweep": ("xarray", "netCDF4", "threadpoolctl"),
    "measure": ("PIL", "tifffile", "gwyfile", "igor2"),
    "cluster": ("distributed",),
}
#: The names under which pip knows a module, where the two differ.
_INSTALLED_AS = {"PIL": "pillow"}


def require(extra: str) -> None:
    """Raise MissingExtraError, with the line that mends it, if a package of an extra is absent.

    A package that is present but broken is left to raise its own error when it is imported.
    """
    for package in _PACKAGES[extra]:
        try:
            absent = importlib.util.find_spec(package) is None
        except ModuleNotFoundError:
            absent = True
        if absent:
            raise MissingExtraError(
                f"This needs {_INSTALLED_AS.get(package, package)}, which is not installed. "
                f"Install the {extra} extra: pip install 'moire-relax[{extra}]' (in a checkout: "
                f"pip install '.[{extra}]')."
            )
