"""The readers of image files, with one module for each family of formats.

Start with ``base``. Each reader takes its ``ImageFile``, and returns its ``Image``, whose row 0 is
the bottom one. ``measuring.image_file`` chooses the reader by a file's first bytes.

- ``pictures``: PNG, JPEG, BMP and TIFF. ``previews`` tells a TIFF's data from its thumbnails.
- ``text`` and ``columns``: a matrix as text, and a table of x, y and z.
- ``bruker``, ``createc``, ``igor``, ``jpk``, ``nanonis``, ``park`` and ``wsxm``: scanning probe
  microscopes. ``stopped`` finds the rows that such a scan never reached.
- ``gatan``: electron microscopes.
- ``gwyddion``: the two formats of that program.
"""
