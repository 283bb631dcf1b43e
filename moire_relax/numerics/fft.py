"""A stand-in for ``scipy.fft`` that loads it on first use.

That import takes longer than all else that ``--help`` or a small solve needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scipy.fft import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Return a function of ``scipy.fft``, and keep it here for the next use."""
        if name.startswith("__"):
            raise AttributeError(name)
        return globals().setdefault(name, getattr(importlib.import_module("scipy.fft"), name))
