"""Files without physics: safe writing, text, tables, archives and units.

Start with ``writing.py``, through which every file is opened or written.

- ``writing.py``: opens a user's file, and writes one whole or not at all.
- ``inputs_kept.py``: keeps a command from writing over a file that it reads.
- ``text.py``: decodes a text file, however it was saved.
- ``table.py``: reads columns of numbers. ``titles.py`` makes sense of their titles.
- ``matrix.py``: reads an image that was saved as rows of numbers.
- ``csv_table.py``: writes CSV.
- ``toml_text.py`` and ``toml_document.py``: parse TOML, and check it against a format's keys.
- ``archives.py``: reads and writes the .npz files that hold results.
- ``units.py``: converts the units that files state to Å and eV.
"""
