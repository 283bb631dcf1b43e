"""Solve a grid of twists and strains, in parallel and resumably, into a labelled dataset.

Start with ``sweep.py``, which has the public function and calls the rest in this order:

- ``plan.py`` checks the request and divides its points into chunks. ``variables.py`` says which
  numbers are kept of each result. ``observables.py`` and ``bands.py`` add optional ones, and
  ``stacked.py`` builds the stack at each point.
- ``axes.py`` has the axes that ``over`` adds, and ``parameters.py`` the names that they can have.
- ``store.py`` keeps the finished chunks. ``fingerprint.py`` and ``recheck.py`` notice when a user's
  own code has changed since they were stored.
- ``running.py`` and ``cluster.py`` hand the chunks to workers, and ``work.py`` solves one chunk.
- ``dataset.py`` turns the rows into an xarray dataset, and writes it.

``forecast.py`` tells the command line beforehand whether some points will take long.
"""
