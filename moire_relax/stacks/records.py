"""Stacks as JSON-ready dictionaries, and back, without running any code."""

from __future__ import annotations

import attrs
import numpy as np

from .. import checks
from ..geometry import Heterostrain
from ..models.bilayer import Bilayer, Layer
from ..models.records import Record, bilayer_record, layer_record, model_from
from .layout import given_cell
from .stack import Sheet, Stack, restored


def stack_record(stack: Stack) -> Record:
    """All that describes a stack. Each model is there once, and ``interfaces`` has its indices."""
    bilayers = [Bilayer.from_model(model) for model in stack.interfaces]
    models = list(dict.fromkeys(bilayers))
    return {
        "sheets": [
            attrs.asdict(attrs.evolve(x, layer=None)) | {"layer": x.layer and layer_record(x.layer)}
            for x in stack.sheets
        ],
        "models": [bilayer_record(model) for model in models],
        "interfaces": [models.index(bilayer) for bilayer in bilayers],
        "held": list(stack.held),
        "order": stack.order,
        "max_misfit": stack.max_misfit,
        "supercell": stack.supercell and [list(row) for row in stack.supercell],
        "cell": stack._cell,
    }


def stack_from(record: Record) -> Stack:
    """The inverse of ``stack_record``. A model of a user's class comes back as a Bilayer."""
    models = dict(enumerate(map(model_from, record["models"])))
    sheets = [_sheet_from(sheet) for sheet in record["sheets"]]
    settings = {key: record[key] for key in ("held", "order", "max_misfit", "supercell")}
    if cell := record.get("cell"):
        sides, counts = (checks.real_array(part, "cell") for part in cell)
        settings["_cell"] = given_cell(sides, counts.astype(np.int64))
    elif "cell" in record:  # as it is since 0.3.0
        settings["_cell"] = None
    interfaces = [models[index] for index in record["interfaces"]]
    return restored({"sheets": sheets, "interfaces": interfaces, **settings})


def _sheet_from(record: Record) -> Sheet:
    layer = None if record["layer"] is None else Layer(**record["layer"])
    parts: Record = {"strain": Heterostrain(**record["strain"]), "layer": layer}
    return Sheet(**record | parts)
