"""An adhesion model from a scan of the stacking energy against the shift between two layers.

Start with ``fit_model`` in fit.py, which runs these steps in order:

1. scan_file.py finds the shifts, energies, spacings and errors among a table's columns.
   scan_grid.py serves the tables whose rows hold no shifts, and scan_groups.py keeps apart several
   scans that share one table. scan_array.py turns a .npy file into such a table.
2. spacing.py takes the minimum over the spacings that were tried at each shift, and later finds
   the heights at AA, AB and BA.
3. coordinates.py turns the scan's shifts into Cartesian ones from AA.
4. least_squares.py fits the shells' coefficients.
5. quality.py gives the reasons to distrust the fit.
6. stackings.py says which shift was taken for which stacking.
7. fitted.py holds the result: a model with the report of its fit.

atoms/frames.py makes the rows of step 1 from shifted bilayers, and joins at step 2.
"""
