"""The closed forms of Kang and Vafek's paper, with one solver in each file.

For a twist θ alone, the relative displacement is a sum of sine waves, whose amplitudes are
W_G = ζ_j G / G1² on the j-th shell of the reciprocal vectors G. The numbers ζ_j
depend only on the coupling λ = c1 / (shear modulus × θ²), and on the ratios c2/c1 and c3/c1 of the
adhesion's Fourier coefficients. Strain adds a correction δW on the first shell.

Each base class implements some methods, and requires others of its subclasses::

    Solver                       gives supports; requires solve
      Formula                    gives amplitudes, for arrays; requires _evaluator
        TwistOnlyFormula         gives check, solve and _evaluator; requires _zeta
          TaylorSeries
          ThreeShellClosedForm
          FirstShellRoot         gives _zeta, by adding ζ2 and ζ3; requires _zeta1
            QuadraticClosedForm
            CubicClosedForm
            BesselFirstShell
        StrainCorrection         gives check, solve and _evaluator; requires base
          StrainLinearized
          NeumannSeries

Start with ``quadratic.py``, and follow it to ``first_shell.py`` and ``twist_only.py``.

- The solvers for a twist alone are in ``quadratic.py``, ``cubic.py``, ``bessel.py``, ``taylor.py``
  and ``three_shell.py``. Those for strain are in ``strain_linearized.py`` and ``neumann.py``.
- The physics that they share is in ``first_shell.py`` (the equation for ζ1), ``expansion.py`` (the
  outer shells, and the matrix T) and ``branch_point.py`` (where series in λ stop converging).
- ``twist_only.py`` and ``formula.py`` hold the base classes, and ``accuracy.py`` their warning.
- ``elementwise.py`` and ``points.py`` let one piece of code serve both a float and an array.
"""
