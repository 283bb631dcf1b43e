"""Grids of problems, solved here or on an executor, and collected with xarray."""
