"""``scipy.fft``, loaded on use: it takes longer to import than all else that ``--help`` needs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scipy.fft import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return globals().setdefault(name, getattr(importlib.import_module("scipy.fft"), name))
