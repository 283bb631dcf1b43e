"""Numerical methods that know no physics.

Start with ``objective``, which says what Newton's method needs of a problem, and then ``newton``.

- ``newton``: descents in a trust region, and the way down from a saddle.
- ``krylov``: the conjugate gradients that solve each Newton step.
- ``probe``: whether a Hessian has a negative mode.
- ``eigen``: the lowest eigenpairs of an operator that is known by its products.
- ``indefinite``: the levels nearest zero of a large dense matrix.
- ``transform``, ``fft`` and ``phasors``: fast Fourier transforms and exponentials.
- ``interpolation`` and ``scattered``: Fourier series at arbitrary points, and fitted to them.
- ``arrays`` and ``threads``: the array types, and work that is shared among threads.
"""
