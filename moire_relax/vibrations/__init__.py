"""Small vibrations about a minimum: the second derivative of the energy, and its soft modes.

Start with ``stability.py``, which is what users call, and with the equation at the head of
``dynamics.py``. The package ``phonons`` builds on this folder too.

- ``plane_waves.py``: the basis of plane waves, and products with a function of position on it.
- ``waves.py``: a relaxed state on that basis, with the curvature of its adhesion.
- ``dynamics.py``: the dynamical matrix D(q), its zero modes, and the speeds of sound.
- ``spectra.py``: the lowest eigenvalues of D(q) at many wave vectors q.
- ``softest_wave.py``: the search for the q of a mesh whose lowest eigenvalue is least.
- ``stability.py``: the verdict on whether a longer period would lower the energy.
"""
