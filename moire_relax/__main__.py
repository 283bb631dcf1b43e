"""``python -m moire_relax``."""

from .cli.main import main

if __name__ == "__main__":
    main(prog_name="moire-relax")
