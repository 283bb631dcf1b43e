"""The command line. A command parses its flags into a value, calls the library, and prints.

Start with ``main.py``, which lists the commands and reports errors, and then ``stability.py``, the
shortest command that relaxes anything. Each command is the function of its name in its own file.

How flags are read:

- ``flags.py`` turns click's arguments into a frozen value. A new flag is one option and one field.
- ``rules.py`` refuses a flag that needs another, or does not go with another.
- ``values.py`` parses the text of one flag: a strain, a range, a length with its unit.

The flags that several commands share, each group with its value:

- ``model_flags.py``: the model and its changes. ``python_model.py`` loads one from a Python file.
- ``options.py``: the geometry and the solver, and the check of the output files.
- ``lengths.py``: how a measured triangle is read.
- ``stack_flags.py``, ``bending_flags.py``, ``polar_flags.py`` and ``band_flags.py``: a stack, its
  bending, its electrostatics and its band model.
- ``source.py``: the layers that a command starts from, described by flags or loaded from a file.
- ``fan.py``: a Landau fan, and the run over its fluxes. ``long_runs.py`` has what that shares with
  a sweep.
- ``measure_input.py``: an image, a list of sites or a displacement map.

What is printed:

- ``spelling.py`` chooses the stream, and ``printing.py`` prints tables, JSON and progress.
- ``verdict.py`` checks a result's stability, and puts the verdict into words.
- ``report.py`` serves ``solve`` and ``stack``. The files ``*_report.py`` and ``measure_each.py``
  serve the other commands that print much.
"""
