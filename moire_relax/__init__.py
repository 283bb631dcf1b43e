"""Lattice relaxation of twisted, heterostrained bilayers. Units are eV and Å; angles in degrees.

After J. Kang and O. Vafek, "Analytical solution for the relaxed atomic configuration of twisted
bilayer graphene including heterostrain".
"""

import ast
import pkgutil
import sys

import lazy_loader

from .moved import Forwarding


def _public_names() -> dict[str, list[str]]:
    """Return the names in __init__.pyi, by module.

    lazy_loader has a reader of its own for this, but that cannot look into a zip file.
    """
    names: dict[str, list[str]] = {}
    for node in ast.parse(pkgutil.get_data(__name__, "__init__.pyi") or b"").body:
        if isinstance(node, ast.ImportFrom) and node.module:
            names.setdefault(node.module, []).extend(alias.name for alias in node.names)
    return names


# Each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs=_public_names())
sys.meta_path.append(Forwarding())
