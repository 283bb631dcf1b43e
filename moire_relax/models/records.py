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


def _without_unknown(record: Record, optional: tuple[str, ...]) -> Record:
    """Return a record without those of the optional keys that have no value."""
    return {key: value for key, value in record.items() if key not in optional or value}


def layer_record(layer: Layer) -> Record:
    """Return a layer as a dictionary, with atoms, moduli and stiffness only if they are known."""
    record = attrs.asdict(layer, recurse=False)
    record["atoms"] = [list(atom) for atom in layer.atoms]
    if isinstance(layer, BareLayer):
        del record["bulk_modulus"]
        del record["shear_modulus"]
    return _without_unknown(record, OPTIONAL)


def bilayer_record(bilayer: Bilayer) -> Record:
    """Return a model as a dictionary, with ``height_ba`` and the stiffness only if given."""
    record = {str(field.alias): getattr(bilayer, field.name) for field in attrs.fields(Bilayer)}
    record |= {"top": layer_record(bilayer.top), "bottom": layer_record(bilayer.bottom)}
    return _without_unknown(record, ("height_ba", "spacing_stiffness"))


def format_version(model: Record) -> int:
    """Return the lowest version of the model and result formats that holds a model's record."""
    keys = {*model, *model["top"], *model["bottom"]}
    if "shear_modulus" not in keys or keys & {"bending_stiffness", "spacing_stiffness"}:
        return 3
    return 2 if keys & {"height_ba", "atoms"} else 1


def model_from(record: Record) -> RelaxationModel:
    """Return the built-in model that has exactly a record's name and numbers, or else a Bilayer."""
    layer_class = Layer if "shear_modulus" in record["top"] else BareLayer
    layers: Record = {side: layer_class(**record[side]) for side in ("top", "bottom")}
    bilayer = Bilayer(**record | layers)
    for model_class in GRAPHENE_MODELS.values():
        model = model_class()
        built_in = Bilayer.from_model(model)
        if bilayer in (built_in, without_stiffness(built_in)):
            return model
    return bilayer


def geometry_from(record: Record) -> MoireGeometry:
    """Return the geometry whose record ``attrs.asdict`` made."""
    strain: Record = {"strain": Heterostrain(**record["strain"])}
    return MoireGeometry(**record | strain)


def model_name(model: RelaxationModel) -> str:
    """Return a model's name, on one line."""
    return " ".join(Bilayer.from_model(model).name.split()) or "unnamed"


def problem_record(model: RelaxationModel, geometry: MoireGeometry) -> dict[str, Any]:
    """Return a model's name, the geometry and the coupling, under the library's attribute names."""
    derived = ("lattice_vectors", "reciprocal_vectors", "area")
    return {
        "model": model_name(model),
        "geometry": attrs.asdict(geometry) | {key: getattr(geometry, key) for key in derived},
        "coupling": model.coupling(geometry) if Bilayer.from_model(model).has_energy else None,
    }


def plain(value: Any) -> Any:
    """Return a value as strict JSON has it: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
