"""Models and geometries as JSON-ready dictionaries, and back, without running any code."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from ..geometry import Heterostrain, MoireGeometry
from .base import RelaxationModel
from .bilayer import OPTIONAL, BareLayer, Bilayer, Layer, without_stiffness
from .graphene import GRAPHENE_MODELS

Record = dict[str, Any]


def layer_record(layer: Layer) -> Record:
    """``atoms``, the moduli and the stiffness are there only if they are known."""
    record = attrs.asdict(layer, recurse=False) | {"atoms": [list(atom) for atom in layer.atoms]}
    if isinstance(layer, BareLayer):
        del record["bulk_modulus"], record["shear_modulus"]
    return {key: value for key, value in record.items() if key not in OPTIONAL or value}


def bilayer_record(bilayer: Bilayer) -> Record:
    """A model's numbers and labels. ``height_ba`` and the stiffness are there only if given."""
    record = {str(field.alias): getattr(bilayer, field.name) for field in attrs.fields(Bilayer)}
    record |= {"top": layer_record(bilayer.top), "bottom": layer_record(bilayer.bottom)}
    optional = ("height_ba", "spacing_stiffness")
    return {key: value for key, value in record.items() if key not in optional or value}


def format_version(model: Record) -> int:
    """The lowest version of the model and result formats that holds a model's record."""
    keys = {*model, *model["top"], *model["bottom"]}
    if "shear_modulus" not in keys or keys & {"bending_stiffness", "spacing_stiffness"}:
        return 3
    return 2 if keys & {"height_ba", "atoms"} else 1


def model_from(record: Record) -> RelaxationModel:
    """A built-in model if the record has exactly its name and numbers, and otherwise a Bilayer."""
    kind = Layer if "shear_modulus" in record["top"] else BareLayer
    layers: Record = {side: kind(**record[side]) for side in ("top", "bottom")}
    bilayer = Bilayer(**record | layers)
    for model in (kind() for kind in GRAPHENE_MODELS.values()):
        if bilayer in ((own := Bilayer.from_model(model)), without_stiffness(own)):
            return model
    return bilayer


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
