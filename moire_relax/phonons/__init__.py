"""The in-plane phonons and phasons of relaxed layers.

Start with ``phonons.py``, whose ``Phonons`` gives energies, speeds, bands and densities of states.
``modes.py`` holds the patterns of the modes, and ``masses.py`` finds the layers' masses. The
dynamical matrix and its eigensolver are in the folder ``vibrations``.
"""
