"""Load the model of ``--model FILE.py:NAME``, by running the user's file.

Only that flag may run code. The loader therefore lives in the command line, which no reader of
stack files, model files, stores or results can import.
"""

from __future__ import annotations

import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from .. import checks
from ..errors import InputError, warn_accuracy
from ..io.inputs_kept import note_input
from ..io.writing import as_path
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.plausibility import implausibility
from ..models.records import bilayer_record, model_from

#: The file's ``__name__`` while it runs. It is not "__main__", so a script's own work is skipped.
_MODULE_NAME = "__model__"


def names_python(text: str) -> bool:
    """Return whether the text of --model is FILE.py, with or without a name after a colon."""
    file = text.rpartition(":")[0]
    return text.casefold().endswith(".py") or file.casefold().endswith(".py")


def python_model(text: str) -> RelaxationModel:
    """Run the file of FILE.py:NAME, and return the model of its class or instance NAME.

    The model is plain data, free of the file's classes, which other processes could not import.
    """
    file, _, name = text.rpartition(":")
    if not file.casefold().endswith(".py") or not name:
        raise InputError(
            f"--model {text} names no model in that file. Add the name of its class or instance, "
            f"as {text.removesuffix(':')}:MyModel."
        )
    path = as_path(file)
    if not path.is_file():
        raise InputError(f"--model {text}: there is no file {file}. Check its name and folder.")
    note_input(path)

    with _running(path):
        names = runpy.run_path(str(path), run_name=_MODULE_NAME)
    found = _model_named(name, names, file)
    if isinstance(found, type):
        _refuse_arguments(found, name, file)
    with _running(path):
        model = found() if isinstance(found, type) else found
        bilayer = Bilayer.from_model(model)
    # An instance got this warning when the file made it.
    if isinstance(found, type) and (doubt := implausibility(bilayer)):
        warn_accuracy(f"{found.__name__}: {doubt}")

    record = bilayer_record(bilayer)
    if not isinstance(model, Bilayer) or not model.name:
        record["name"] = name
    return model_from(record)


@contextmanager
def _running(path: Path) -> Iterator[None]:
    """Run the user's code with its folder importable, and turn its failure into an InputError.

    What the code prints goes to stderr, so that it cannot spoil JSON or a streamed file. The
    working folder is put back afterwards, so that the outputs land where the user named them.
    """
    search_path = list(sys.path)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with redirect_stdout(sys.stderr), chdir(Path.cwd()):
            yield
    except SystemExit as error:
        raise InputError(
            f"{_place_of(error, path)} ends the program. Put a script's own work under "
            'if __name__ == "__main__":, which --model skips.'
        ) from error
    except Exception as error:
        raise InputError(f"{_place_of(error, path)}: {type(error).__name__}: {error}") from error
    finally:
        sys.path[:] = search_path


def _place_of(error: BaseException, path: Path) -> str:
    """Return the file's name, with the last of its lines that ran before an error, if any did."""
    frames = traceback.extract_tb(error.__traceback__)
    if error.__cause__ is not None:
        frames.extend(traceback.extract_tb(error.__cause__.__traceback__))
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"{path}, line {lines[-1]}" if lines else str(path)


def _is_model(value: object) -> bool:
    """Return whether a value is a model, or a class of models that is not a bare base class."""
    if isinstance(value, type):
        return issubclass(value, RelaxationModel) and value not in (RelaxationModel, Bilayer)
    return isinstance(value, RelaxationModel)


def _model_named(name: str, names: dict[str, Any], file: str) -> Any:
    """Return the file's class or instance of this name, or raise InputError if it is no model."""
    if _is_model(names.get(name)):
        return names[name]
    models = [key for key, value in names.items() if _is_model(value)]
    remedy = checks.suggestion(name, models) if models else "Define a subclass of RelaxationModel."
    if name not in names:
        raise InputError(f"{file} defines no {name!r}. {remedy}")
    raise InputError(
        f"{name} in {file} is neither a subclass of RelaxationModel nor an instance of one. "
        f"{remedy}"
    )


def _refuse_arguments(model_class: Any, name: str, file: str) -> None:
    """Raise InputError if a class cannot be called without arguments."""
    try:
        inspect.signature(model_class.__init__).bind("self")
    except TypeError as error:
        raise InputError(
            f"{name} in {file} needs arguments ({error}). Make an instance in the file, as "
            f"model = {name}(...), and give --model {file}:model."
        ) from None
