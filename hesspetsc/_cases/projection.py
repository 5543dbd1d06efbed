"""The CF grid mapping of a case's files, which must all have the same."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from hesspetsc._cases.roles import Candidate
from hesspetsc._cases.sources import text_attribute
from hesspetsc._errors import InputError

_PARAMETERS = (
    "latitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "standard_parallel",
    "false_easting",
    "false_northing",
)
_PROJ_PARAMETERS = {
    "lat_0": "latitude_of_projection_origin",
    "lon_0": "straight_vertical_longitude_from_pole",
    "lat_ts": "standard_parallel",
}
# Antarctica's and Greenland's usual projections, so that a code compares with parameters.
_EPSG = {3031: "+lat_0=-90 +lon_0=0 +lat_ts=-71", 3413: "+lat_0=90 +lon_0=-45 +lat_ts=70"}


def _mapping(field: Candidate) -> dict[str, Any]:
    dataset = field.source.dataset
    name = text_attribute(field.variable.attrs, "grid_mapping").split(":")[0]
    marked = [each for each in dataset.variables.values() if "grid_mapping_name" in each.attrs]
    if name in dataset.variables or len(marked) == 1:
        attributes = dataset.variables[name].attrs if name in dataset.variables else marked[0].attrs
        # GeoTransform describes the file's own grid, which a crop changes.
        return {
            key: value if np.asarray(value).dtype.kind in "iuf" else text_attribute(attributes, key)
            for key, value in attributes.items()
            if not key.startswith("_") and key != "GeoTransform"
        }
    text = text_attribute(dataset.attrs, "proj") or text_attribute(dataset.attrs, "proj4")
    return {"proj4_params": text} if text else {}


def _identity(mapping: dict[str, Any]) -> dict[str, Any]:
    """The facts that can be compared between two mappings."""
    text = " ".join(f"{key}={value}" for key, value in mapping.items() if "wkt" not in key)
    facts: dict[str, Any] = {}
    if "grid_mapping_name" in mapping:
        facts["grid_mapping_name"] = str(mapping["grid_mapping_name"]).lower()
    if code := re.search(r"epsg(?:_code)?[=:]\[?(\d+)", text.lower()):
        facts["EPSG code"] = int(code[1])
        text += " " + _EPSG.get(int(code[1]), "")
    for key, value in re.findall(r"\+(lat_0|lon_0|lat_ts)=(-?\d+\.?\d*)", text):
        facts[_PROJ_PARAMETERS[key]] = round(float(value), 4)
    for key in _PARAMETERS:
        if number := re.search(r"-?\d+\.?\d*", text_attribute(mapping, key)):
            facts[key] = round(float(number[0]), 4)
    for key in facts:
        if "longitude" in key:
            facts[key] = (facts[key] + 180) % 360 - 180
    return facts


def shared_projection(fields: Iterable[Candidate], compare: bool) -> dict[str, Any]:
    """The first field's mapping that there is."""
    mappings = [(field, mapping) for field in fields if (mapping := _mapping(field))]
    seen: dict[str, tuple[Candidate, Any]] = {}
    for field, mapping in mappings if compare else ():
        for key, value in _identity(mapping).items():
            first, expected = seen.setdefault(key, (field, value))
            if value != expected:
                raise InputError(
                    f"There are two projections: {key} is {expected} for {first} and {value} "
                    f"for {field}. Reproject one file or, if their x and y do agree, give "
                    "--ignore-projection."
                )
    return mappings[0][1] if mappings else {}
