"""Lattice relaxation of twisted, heterostrained bilayers. Units are eV and Å; angles in degrees.

After J. Kang and O. Vafek, "Analytical solution for the relaxed atomic configuration of twisted
bilayer graphene including heterostrain".
"""

import lazy_loader

# The public names stand in __init__.pyi, and each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
