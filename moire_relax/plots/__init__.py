"""Pictures, drawn with matplotlib, which is loaded on use.

Start with ``maps.py``, which has ``plot_map`` and ``plot_result``. The maps' titles and scales are
in ``result/observable_table.py``.

- ``painter.py`` paints one interface's maps, ``panels.py`` a stack's, and ``sample.py`` a sample's.
- ``bands.py`` and ``states.py`` draw electrons, ``phonons.py`` phonons, and ``stability.py`` the
  lowest stiffness. ``band_route.py`` turns a user's corners into the electrons' path.
- ``transport.py`` draws Fermi contours and resistivities, and ``fan.py`` a Landau fan. They share
  ``density_axis.py``, and take their title from ``band_title.py``, as the bands do.
- ``measurement.py`` and ``image_panels.py`` draw a measurement and its image, and ``mean_cell.py``
  the image's mean cell beside the model.
- ``fit.py`` draws a fitted model against its scan, and ``sweep.py`` one variable of a sweep.
- The rest is shared. ``periodic.py`` draws a field over its cell, ``zone.py`` one over the
  Brillouin zone, and ``dispersion.py`` bands along a path. ``canvas.py`` makes figures and writes
  them, ``heading.py`` words their titles, and ``lettering.py`` keeps users' text legible.
"""
