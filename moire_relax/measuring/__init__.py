"""Measure a moiré's twist and strain from an image, from AA sites, or from a displacement map.

Each kind of input has one function, and each returns a subclass of ``Measurement``. Start with
``measurement``, and then follow one input. ``sites`` is the simplest of the three.

What all three share:

- ``measurement``: the result, with its errors and its local maps.
- ``reading``: how a measured lattice is read as a twist and a strain.
- ``picture``: pixels with their size, and the checks of a user's arrays.
- ``tables`` and ``digits``: many measurements as one table, and values with errors as text.

An image goes through these files, in this order:

1. ``image`` has ``measure_image``, which calls the rest.
2. ``image_file`` recognises a file's format, and ``formats`` has a reader for each.
3. ``cleaning`` leaves out what is not part of the moiré. ``cleaning_figure`` finds margins and
   lettering, and ``cleaning_surface`` finds steps, bubbles and spikes. ``cleaning_background``
   levels drifting rows, and subtracts an uneven background.
4. ``windowed`` gives the Fourier transform, and ``peaks`` guesses lattices from its maxima.
5. ``peak_fit`` refines a guess, and ``mean_lattice`` picks one that is no harmonic.
6. ``verdict`` tests that lattice against a second one, and against the dislocations that the phase
   analysis of ``waves`` finds. That analysis also gives the sites and the local maps.
7. ``image_lattice`` makes the result. ``spectrum`` shows which peaks were weighed, and carries them
   in a refusal. ``border_sites`` adds the sites near the border of an image with few periods.

A scanner's distortion is held and undone by ``calibration``, and ``atomic_peaks`` finds it from a
picture's atoms. An image is corrected after step 3, and sites before they are indexed.

AA sites are read by ``point_file``, get their lattice indices in ``indexing``, and are fitted in
``sites``.

``mean_cell`` averages an image's cells, and tells nodes from walls and domains.

A displacement map is fitted in ``field_fit``, and read as a geometry and a relaxation in
``displacement``.

Lengths are in Å. ``g`` is a moiré's reciprocal basis as the rows g1 and g2, and ``vectors`` are the
rows L1 and L2 of its real one. Arrays of pixels are indexed [y, x], but pairs are ordered (x, y).
"""
