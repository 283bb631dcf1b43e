"""Finite samples: regions that are pinned where they were imaged, and flakes.

A sample has no period, so its field is a sum of B-splines on a square grid that ignores the edge.
A pin is a spring that holds the stacking near a point where that stacking is known.
The energy is integrated over the outline alone. Start with ``sample``, then read ``relax`` and
``energy``.

Describing a sample:

- ``sample``, ``outline`` and ``pins``: the classes ``Sample``, ``Outline`` and ``Pins``.
- ``measured``: the outline and the pins of a measured image.

Relaxing it:

- ``relax``: the function ``relax_sample``, and the stages of a solve.
- ``energy``: the energy on one grid, with its gradient and its Hessian.
- ``splines`` and ``quadrature``: the fields, and their integrals over the outline.
- ``stiffness``, ``substrate`` and ``springs``: the energy's terms for the sheet, for an elastic
  substrate, and for the pins.
- ``edge_solver``: the part of the sheet's preconditioner that treats the edge exactly.

The result:

- ``result``: the class ``SampleResult``, and its file.
- ``doubts`` and ``coverage``: the warnings, and where the pins really hold the field.
- ``tables``: maps and curves as CSV.
- ``flake``: the function ``flake_atoms``. ``rings`` chooses the sites that an outline holds.
"""
