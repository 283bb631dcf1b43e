"""Models and geometries as JSON-ready dictionaries, and back, without running any code."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from ..geometry import Heterostrain, MoireGeometry
from .base import RelaxationModel
from .bilayer import BareLayer, Bilayer, Layer
from .graphene import GRAPHENE_MODELS

Record = dict[str, Any]


def layer_record(layer: Layer) -> Record:
    """``atoms`` and the moduli are there only if they are known."""
    record = attrs.asdict(layer, recurse=False) | {"atoms": [list(atom) for atom in layer.atoms]}
    if isinstance(layer, BareLayer):
        del record["bulk_modulus"], record["shear_modulus"]
    return {key: value for key, value in record.items() if key != "atoms" or value}


def bilayer_record(bilayer: Bilayer) -> Record:
    """A model's numbers and labels. ``height_ba`` is there only if it was given."""
    record = {str(field.alias): getattr(bilayer, field.name) for field in attrs.fields(Bilayer)}
    record |= {"top": layer_record(bilayer.top), "bottom": layer_record(bilayer.bottom)}
    if record["height_ba"] is None:
        del record["height_ba"]
    return record


def format_version(model: Record) -> int:
    """The lowest version of the model and result formats that holds a model's record."""
    if "shear_modulus" not in model["top"]:
        return 3
    return 2 if "height_ba" in model or "atoms" in model["top"] | model["bottom"] else 1


def model_from(record: Record) -> RelaxationModel:
    """A built-in model if the record has exactly its name and numbers, and otherwise a Bilayer."""
    kind = Layer if "shear_modulus" in record["top"] else BareLayer
    layers: Record = {side: kind(**record[side]) for side in ("top", "bottom")}
    bilayer = Bilayer(**record | layers)
    built_in = (kind() for kind in GRAPHENE_MODELS.values())
    return next((model for model in built_in if Bilayer.from_model(model) == bilayer), bilayer)


def geometry_from(record: Record) -> MoireGeometry:
    """The inverse of ``attrs.asdict(geometry)``."""
    strain: Record = {"strain": Heterostrain(**record["strain"])}
    return MoireGeometry(**record | strain)


def model_name(model: RelaxationModel) -> str:
    """A model's name, on one line."""
    return " ".join(Bilayer.from_model(model).name.split()) or "unnamed"


def problem_record(model: RelaxationModel, geometry: MoireGeometry) -> dict[str, Any]:
    """The problem, under the library's attribute names."""
    derived = ("lattice_vectors", "reciprocal_vectors", "area")
    return {
        "model": model_name(model),
        "geometry": attrs.asdict(geometry) | {key: getattr(geometry, key) for key in derived},
        "coupling": model.coupling(geometry) if Bilayer.from_model(model).has_energy else None,
    }


def plain(value: Any) -> Any:
    """Lists in the place of arrays, and None for what is not finite, as strict JSON has them."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
