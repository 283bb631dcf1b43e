"""Interchangeable strategies that turn a model and a geometry into a RelaxationResult.

Start with ``base.py``, and then read ``iterative.py`` or ``analytic/__init__.py``.

- ``base.py``: ``Solver``, the interface that every strategy shares.
- ``iterative.py``: ``IterativeFourier`` and ``relax``, which minimise the energy numerically.
- ``analytic/``: the closed forms of Kang and Vafek's paper.
- ``compare.py``: the true error and the time of several solvers on one problem.
- ``nesting.py``: access to an ``IterativeFourier`` that is the ``base`` of another solver.
- ``saved.py``: the stand-in for a user's own solver in a result that was loaded from a file.
"""
