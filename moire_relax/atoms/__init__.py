"""Between the continuum model and atoms, as ASE objects. The folder has five jobs.

Building atoms from a model or a result (start with ``build.py``):

- ``build`` and ``stack`` have ``relaxed_atoms`` and ``stack_atoms``.
- ``problems`` says what is to be built, and whether a result's field can serve.
- ``cells`` fits a periodic cell to that problem, with the geometry of ``commensurate``.
- ``assembly`` places the atoms. ``bent`` and ``as_read`` give it the shapes of bent layers, and of
  an imported structure's layers.

Recovering a result from atoms (start with ``recovery.py``):

- ``bonds`` lays the structure flat and finds its bonds, and ``crystals`` makes layers of them.
- ``materials`` names the layers and aligns their axes, and ``harmonics`` fits their fields.

Fitting a model to a calculator (start with ``calculator.py``):

- ``small_cells`` runs the calculations on unit cells and on strips.
- ``lammps`` and ``lammps_engine`` make LAMMPS such a calculator.

Fitting a model to shifted bilayers with their energies (start with ``frames.py``):

- ``frame_files`` reads the frames, and ``shifted`` finds each one's shift and spacing.

Structure files (start with ``reading.py`` or ``writing.py``):

- ``formats`` tells a format by a file's name, and ``content`` by its text. ``file_units`` finds
  the units that a file states.
- ``plain_files`` and ``lammps_files`` parse files into the ``Listing`` of ``listing``.
"""
