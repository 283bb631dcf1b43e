"""The minimiser that bilayers, stacks and bent layers share.

A solve has two parts. A ``Search`` finds the basin of a stable minimum on coarse grids, and is all
that differs between the kinds of problem. The driver then refines that minimum until its measured
error is within the tolerance. Both are written in stages, and each stage is a function from one
immutable ``Iterate`` to the next.

Read the files in this order.

- ``iterate``: a field on a grid, which is the whole state of a solve.
- ``stages``: the steps that a solve is made of, such as a descent or the escape from a saddle.
- ``search``: what a search must give, and the continuation from weak adhesion that all use.
- ``driver``: the refinement, and the measurement of the error.
- ``bilayer``: the search of a flat bilayer. Those of stacks are in the folder ``stacks``.
- ``starts``: the one loop over random starts.
- ``limits`` and ``watch``: what a solve may spend, and its clock and count.
- ``resolution``: how fine a grid a problem needs, predicted from the width of its walls.
- ``diagnostics``: the energy, the error and the stability of any given field.
"""
