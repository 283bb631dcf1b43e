"""Stacks of any number of layers, supercells of a bilayer, and layers that bend.

A ``Stack`` is resolved into a ``Layout`` on one common cell, relaxed there, and returned as a
``StackResult``. Start with ``stack``, and go on to ``relax`` and ``energy``.

Describing a stack:

- ``stack``: the class ``Stack``, and the usual kinds of stack.
- ``settings`` and ``supercell``: the keywords of a stack, and their checks.
- ``stack_file`` and ``kinds``: a stack from a TOML file, or from a command's flags.

Finding its cell:

- ``layout``: from the description to the layout, with the refusals and the warnings.
- ``neighbours``: the bilayer and the rigid shift of two neighbouring layers.
- ``common_cell``: the search for the smallest cell that all the moirés share.
- ``misfit``: what that cell changes of the twists and strains that were asked for.
- ``beats`` and ``supermoire``: the slow beat between two moirés, and its domains.

Relaxing it:

- ``relax``: the function ``relax_stack``.
- ``problem``, ``search`` and ``bent_search``: what the minimiser needs to find a stable minimum.
- ``energy`` and ``bent_energy``: the energies of flat and of bent layers, with their derivatives.
- ``soft_modes``: a preconditioner for large cells.

The result:

- ``result``: the class ``StackResult``.
- ``records``: stacks and their results as plain data and in files.
"""
