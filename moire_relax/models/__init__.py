"""Materials: the elastic moduli of layers, and the adhesion between them.

Start with ``base.py``, and then read ``bilayer.py`` and ``potential.py``.

- ``base.py``: ``RelaxationModel``, which users subclass. ``members.py`` declares its members.
- ``derived.py``: the members that follow from a subclass's own function or layers.
  ``adhesion_function.py`` finds a function's shells, and ``slips.py`` notices misspelt members.
- ``graphene.py``: the two built-in models, which are also the shortest examples.
- ``layer.py`` and ``bilayer.py``: the plain data into which solvers turn any model.
- ``potential.py``: the adhesion energy and its derivatives.
- ``basis.py`` and ``registry.py``: the atoms of a layer, and which atoms line up at each stacking.
- ``polar.py``: the polarity and the electrostatic constants of hBN and the dichalcogenides.
- ``sheet.py``, ``layout.py`` and ``bending.py``: a layer in a stack, all layers on their periodic
  cell, and the settings that let them leave their plane.
- ``model_file.py`` and ``records.py``: models as TOML files, and as dictionaries for JSON.
- ``plausibility.py``: warnings about numbers that seem to be in the wrong unit.
"""
