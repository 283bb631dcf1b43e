"""A relaxed field, and everything that is derived from it.

Start with ``result.py``, which holds what a solver returns, and then ``local.py``.

- ``layered.py`` is the base class of every periodic result, and ``result.py`` that of a bilayer.
- ``local.py`` has the methods that give observables at points. ``interface.py`` offers them for
  two neighbouring layers of a stack.
- ``field.py`` is δU as a Fourier series. ``heights.py`` adds the heights of bent layers, and
  ``own_layers.py`` and ``sublattices.py`` what an imported structure's layers and sublattices do.
- ``observables.py`` has the formulas, and ``observable_table.py`` each observable's unit and
  titles. A new observable is its formula in the first, and one row in the second.
- ``summary.py`` evaluates all observables in one pass, ``blur.py`` blurs them, and ``tables.py``
  writes them as CSV.
- ``stackings.py`` finds the named stackings and their areas.
- ``electrostatics.py`` has the charges and potentials of polar layers.
- ``eulerian.py`` and ``sublattice_shift.py`` say where the atoms go.
- ``result_file.py`` and ``solver_names.py`` write and read a result, and ``doubts.py`` repeats its
  warnings when it is read.
"""
