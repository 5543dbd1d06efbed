"""The map projection (CRS) of a case's files, as a CF grid mapping, by pyproj."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import json
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.reading.conventions import description
from hesspetsc._glacier.reading.decoding import number_attribute, text_attribute
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.parallel import Report
from hesspetsc._glacier.reading.resampling import Grid, whole_grid

Attributes = Mapping[str, Any]
# Attributes that may state a whole projection, as WKT, an EPSG code or a PROJ string.
_CRS_KEY = r"(?i).*(wkt|epsg|proj4|proj_?str|srs|spatial_ref|esri_pe).*|crs|proj(ection|:code)?"
_PARAMETER = r"latitude|longitude|parallel|false_|scale_factor|_axis|flattening|radius|angle"
# PROJ would open the file or the address that these name.
_EXTERNAL = r"(?i)init\s*=(?!\s*epsg:\d+(\s|$))|(grids|file|model)\s*=(?!@null\s)|FILE\s*[\[(]"
# Another ellipsoid moves a point by less than this, in m, and another projection by more.
_SAME_PLACE = 250.0
# Polar stereographic maps of whole ice sheets stay within this scale.
_MAX_SCALE = 1.15


def first_projection(fields: Iterable[Field], grid: Grid, may_differ: bool) -> dict[str, Any]:
    """Return the first grid mapping of any field, or if all agree the first complete one."""
    mappings = [mapping for field in fields if (mapping := _mapping_of(field, grid))]
    return min(mappings, key=lambda each: not may_differ and "crs_wkt" not in each, default={})


def require_projection(case: Case, fields: Iterable[Field]) -> None:
    """Refuse fields that are not in the case's projection."""
    for field in fields if case.projection else ():
        if difference := _difference(case.projection, field, whole_grid(case)):
            raise InputError(
                f"There are two projections: those of the case and {field.variable} {difference}. "
                "Reproject one file or, if their x and y do agree, give --ignore-projection."
            )


def _factors(mapping: Attributes, x: np.ndarray, y: np.ndarray) -> Any:
    """Return PROJ's scales and angles at some points, or None without a whole projection."""
    proj = next(iter(_stated(mapping)), None)
    return proj and proj.get_factors(*proj(x, y, inverse=True))


def true_area_ratio(mapping: Attributes, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Return the ground's area over the map's at some points, given a case's grid mapping.

    It is None if the mapping states no whole projection, and NaN at points that lie outside it.
    """
    if (factors := _factors(mapping, x, y)) is None:
        return None
    scale = factors.areal_scale
    return 1 / np.where(np.isfinite(scale) & (scale > 0), scale, np.nan)


def require_true_scale(case: Case) -> None:
    """Refuse a map whose distances, which the model uses, are far from those on the ground."""
    if (factors := _factors(case.projection, *_corners(whole_grid(case)))) is None:
        return
    scales = np.array([factors.meridional_scale, factors.parallel_scale])
    if np.isfinite(scales).all() and np.abs(np.log(scales)).max() > math.log(_MAX_SCALE):
        raise InputError(
            f"In the case's projection, a metre of ground takes {scales.min():.2f} to "
            f"{scales.max():.2f} m of the map. Reproject it to a polar stereographic or UTM or, "
            "if its x and y are true distances, give --ignore-projection."
        )


def turned_to_grid(case: Case, vx: Field, report: Report) -> Case:
    """Return the case with its velocity along x and y, if `vx` is towards true east.

    In CF that is "eastward". Products say "easting" of the grid's own x.
    """
    words = description(vx.variable)
    if "eastward" not in words or re.search(r"\b(x|grid|easting|projected)\b", words):
        return case
    if (factors := _factors(case.projection, *np.meshgrid(case.x, case.y))) is None:
        return case
    report(f"{vx.variable} is eastward: turned the velocity onto x and y.")
    turn = np.array([[factors.dx_dlam, factors.dx_dphi], [factors.dy_dlam, factors.dy_dphi]])
    turn /= np.hypot(*turn)
    new, old = {}, case.fields()
    new["vx"], new["vy"] = (turn * [old["vx"], old["vy"]]).sum(axis=1)
    if "vx_error" in old and "vy_error" in old:
        errors = turn * [old["vx_error"], old["vy_error"]]
        new["vx_error"], new["vy_error"] = np.linalg.norm(errors, axis=1)
    return dataclasses.replace(case, **new)


def _mapping_of(field: Field, grid: Grid) -> dict[str, Any]:
    """Return a field's grid mapping for axes in m. One that is complete has a `crs_wkt`."""
    variable, metres = field.variable, field.grid[1].metres_per_unit
    groups = [variable.file.groups[name] for name in dict.fromkeys([variable.group, ""])]
    others = {name: each for group in groups[::-1] for name, each in group.variables.items()}
    marked = [each.attrs for each in others.values() if each.size == 1 and _has_crs(each.attrs)]
    named = others.get(variable.text("grid_mapping").split(":")[0].rpartition("/")[2])
    places = marked * (len(marked) == 1) if named is None else [named.attrs]
    places += [variable.stored.attrs, *(group.attrs for group in groups)]
    mapping = _cf_parameters(next(filter(_has_crs, places), {}), metres)
    if not (stated := [proj for attributes in places for proj in _stated(attributes, metres)]):
        return mapping
    if any(_shift(stated[0], each, grid) for each in stated[1:]):
        warn(
            f"{variable.file.path} states projections that differ. The first is taken: a grid "
            "mapping before a global attribute, and WKT before other forms."
        )
        mapping, stated = {}, stated[:1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CF lacks some parameters, and the WKT has them.
        mapping |= min(stated, key=lambda each: "id" not in each.crs.to_json_dict()).crs.to_cf()
    if mapping.get("grid_mapping_name") == "polar_stereographic":  # CF wants it; pyproj omits it.
        pole = math.copysign(90.0, mapping.get("standard_parallel", 0))
        mapping.setdefault("latitude_of_projection_origin", pole)
    return mapping


def _has_crs(attributes: Attributes) -> bool:
    return "grid_mapping_name" in attributes or bool(_crs_strings(attributes))


def _crs_strings(attributes: Attributes) -> list[str]:
    """Return the WKT, EPSG codes and PROJ strings only: PROJ would guess at any other text."""
    found = []
    for key in sorted(attributes, key=lambda key: ("wkt" not in key, "epsg" not in key.lower())):
        text = text_attribute(attributes, key) if re.fullmatch(_CRS_KEY, key) else ""
        if code := re.fullmatch(r"(?i)(?:(?:\+init=|urn:\S+:)?epsg:+ ?)?(\d{4,5})(?:\.0)?", text):
            found.append(f"EPSG:{code[1]}")
        elif re.search(r"^[A-Z_]+\s*\[|\b(proj|init)=", text):
            found.append(text)
    return found


def _cf_parameters(attributes: Attributes, metres: float) -> dict[str, Any]:
    """Return the name and numbers of a CF grid mapping, for axes in m, less common mistakes."""
    if not (name := text_attribute(attributes, "grid_mapping_name").lower()):
        return {}
    mapping: dict[str, Any] = {"grid_mapping_name": name}
    for key in attributes:
        if re.search(_PARAMETER, key) and len(numbers := number_attribute(attributes, key)):
            numbers = numbers.astype(float) * (metres if key.startswith("false_") else 1.0)
            mapping[key] = numbers.squeeze().tolist()
    pole = mapping.get("latitude_of_projection_origin")
    if name.endswith("stereographic") and pole in (90, -90):
        if isinstance(angle := mapping.get("angle_of_oblique_tangent"), float):  # Yelmo's.
            mapping.setdefault("standard_parallel", 90 - angle)
        if isinstance(parallel := mapping.get("standard_parallel"), float):
            mapping["standard_parallel"] = math.copysign(parallel, pole)
            mapping["grid_mapping_name"] = "polar_stereographic"
            mapping.pop("scale_factor_at_projection_origin", None)
        if (longitude := mapping.get("longitude_of_projection_origin")) is not None:
            mapping.setdefault("straight_vertical_longitude_from_pole", longitude)
    return mapping


def _stated(attributes: Attributes, metres: float = 1.0) -> list[Any]:
    """Return a `Proj` for each whole projection that some attributes state, the surest first."""
    texts, mapping = _crs_strings(attributes), _cf_parameters(attributes, metres)
    is_scaled = {"standard_parallel", "scale_factor_at_projection_origin"} & set(mapping)
    # pyproj would assume a scale that a stereographic mapping lacks.
    if mapping and (is_scaled or not mapping["grid_mapping_name"].endswith("stereographic")):
        texts.append(json.dumps(mapping))
    found = []
    for text in texts:
        try:
            found.append(_proj(text))
        except (RuntimeError, KeyError, TypeError, ValueError) as error:
            if not text.startswith("{"):  # A partial grid mapping is no fault.
                warn(f"The projection {text[:60]!r} is ignored: {str(error)[-120:]}")
    return [each for each in found if each is not None]


@functools.cache
def _proj(text: str) -> Any:
    """Build a `Proj` in m from a CRS string or a CF grid mapping in JSON, if it is projected."""
    from pyproj import CRS, Proj

    if re.search(_EXTERNAL, text):
        raise ValueError("it names another file.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Of +init.
        crs: Any = CRS.from_cf(json.loads(text)) if text.startswith("{") else CRS(text)
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs if crs.is_bound else crs.sub_crs_list[0]
    if crs.is_projected and crs.axis_info[0].unit_conversion_factor != 1:
        description = crs.to_json_dict()
        description.pop("id", None)
        for axis in description["coordinate_system"]["axis"]:
            axis["unit"] = "metre"
        crs = CRS.from_json_dict(description)
    return Proj(crs) if crs.is_projected else None


def _corners(grid: Grid) -> list[np.ndarray]:
    return [each.ravel() for each in np.meshgrid(grid[1].edges, grid[0].edges)]


def _shift(one: Any, other: Any, grid: Grid) -> float:
    """Return how far apart two CRSs put the grid's corners, in m, or 0 if they are as one."""
    if one.crs == other.crs:
        return 0.0
    x, y = _corners(grid)
    moved_x, moved_y = other(*one(x, y, inverse=True))
    shift = np.hypot(moved_x - x, moved_y - y).max()
    return 0.0 if shift <= min(_SAME_PLACE, grid[0].step / 2, grid[1].step / 2) else shift


def _difference(mapping: Attributes, field: Field, grid: Grid) -> str | None:
    """Describe how a field's projection differs from a grid mapping, if it does."""
    own, stated = _mapping_of(field, grid), _stated(mapping)
    if stated and "crs_wkt" in own:
        shift = _shift(stated[0], _proj(own["crs_wkt"]), grid)
        apart = f"{shift / 1e3:,.1f} km apart" if shift < 1e7 else "far apart"
        return f"put the same x and y {apart}" if shift else None
    for key in sorted(set(mapping) & set(own)):  # One is partial, so only its parts can tell.
        a, b = mapping[key], own[key]
        if isinstance(a, float) and isinstance(b, float) and re.search("itude|parallel|false", key):
            if abs((a - b + 180) % 360 - 180 if "longitude" in key else a - b) > 1e-4:
                return f"have {a} and {b} for {key}"
        elif key == "grid_mapping_name" and a != b:
            return f"are {a} and {b}"
    shift = _shift_from_longitudes(field, stated[0]) if stated else 0.0
    if shift > max(axis.step for axis in field.grid):
        return f"are {shift / 1e3:,.1f} km apart, by its longitudes and latitudes"
    return None


def _shift_from_longitudes(field: Field, proj: Any) -> float:
    """Return how far a CRS puts a file's longitudes and latitudes from its x and y, in m."""
    y, x = field.grid
    angles = {
        name.lower()[:3]: each
        for name, each in field.variable.siblings().items()
        if re.fullmatch(r"(lon|lat)(gitude|itude)?(_?2d)?", name.lower())
        and sorted(each.stored.dims) == sorted([y.dimension, x.dimension])
        and "rad" not in each.text("units")
    }
    shifts = [0.0]
    for row, column in itertools.product(*((a.count // 4, 3 * a.count // 4) for a in field.grid)):
        at = {a.dimension: a.stored_cells(slice(k, k + 1)) for a, k in ((y, row), (x, column))}
        lon, lat = (angles[k].values(at).item() if k in angles else np.nan for k in ("lon", "lat"))
        if abs(lat) <= 90 and abs(lon) <= 360:
            shifts.append(math.dist(proj(lon, lat), (x.values[column], y.values[row])))
    return max(shifts)
