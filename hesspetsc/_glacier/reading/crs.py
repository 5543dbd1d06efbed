"""Finding the map projection (CRS) of a case's files, and checking that they agree."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, reading, warn
from hesspetsc._glacier.reading.decoding import decoded, number_attribute, text_attribute
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.resampling import Grid

Attributes = Mapping[str, Any]
# Attributes that may state a whole projection, as WKT, an EPSG code or a PROJ string.
_CRS_ATTRIBUTE = re.compile(
    r".*(wkt|epsg|proj4|proj_?str|srs|spatial_ref|esri_pe).*|crs|proj(ection|:code)?"
)
_PARAMETER = re.compile(
    r".*(latitude|longitude|parallel|false_|scale_factor|_axis|flattening|radius|angle).*"
)
# PROJ would open the file or the address that these name.
_EXTERNAL_REFERENCE = re.compile(
    r"init\s*=(?!\s*epsg:\d+(\s|$))|(grids|file|model)\s*=(?!@null\s)|FILE\s*[\[(]", re.I
)
# Another ellipsoid moves a point by less than this, in m, and another projection by more.
_SAME_PLACE = 250.0
# Polar stereographic maps of whole ice sheets stay within this scale. The angle is in degrees.
_MAX_SCALE, _MAX_ROTATION = 1.15, 5.0
_REMEDY = "Reproject one file or, if their x and y do agree, give --ignore-projection."


@dataclass(frozen=True, eq=False)
class StatedCrs:
    """A field's CF grid `mapping`, and its pyproj `crs`, or None if the file says too little."""

    field: Field
    crs: Any
    mapping: dict[str, Any]


def shared_projection(
    fields: Iterable[Field], grid: Grid, compare: bool = True
) -> StatedCrs | None:
    """Return the first complete projection of any field, or else the first partial one.

    With `compare`, projections that differ on the grid are refused.
    """
    distinct: dict[tuple[int, ...], tuple[Field, list[Attributes]]] = {}
    for field in fields:
        attribute_sets = _attribute_sets(field)
        distinct.setdefault(tuple(map(id, attribute_sets)), (field, attribute_sets))
    found = [each for stated in distinct.values() if (each := _projection(*stated, grid))]
    for other in found[1:] if compare else ():
        for first in found[: found.index(other)]:
            if difference := _difference(first, other, grid):
                raise InputError(
                    f"There are two projections: those of {first.field.candidate} and "
                    f"{other.field.candidate} {difference}. {_REMEDY}"
                )
    # With --ignore-projection the others may differ, so only the first counts.
    found = sorted(found, key=lambda each: each.crs is None) if compare else found
    return found[0] if found else None


def require_projection_of(mapping: Attributes, fields: Iterable[Field], grid: Grid) -> None:
    """Refuse fields that are not in the projection of a case with this grid mapping.

    A field that states no whole projection is judged by its file's longitudes and latitudes.
    """
    if not _states_projection(mapping):
        return
    crs = _crs_of(mapping)
    distinct = {repr((_attribute_sets(each), each.grid)): each for each in reversed(list(fields))}
    for field in distinct.values():
        own = _projection(field, _attribute_sets(field), grid)
        difference = own and _difference(StatedCrs(field, crs, dict(mapping)), own, grid)
        if not difference and crs is not None and (own is None or own.crs is None):
            shift = _shift_from_longitudes(field, crs)
            if shift > max(axis.step for axis in field.grid):
                difference = f"are {shift / 1e3:,.1f} km apart, by its longitudes and latitudes"
        if difference:
            raise InputError(
                f"There are two projections: those of the case and {field.candidate} "
                f"{difference}. {_REMEDY}"
            )


def _crs_of(mapping: Attributes) -> Any:
    """Return the CRS of a case's grid mapping, or None if that states no whole projection."""
    from pyproj.exceptions import ProjError

    statements: list[str | dict[str, Any]] = [*_crs_strings(mapping), _cf_parameters(mapping, 1.0)]
    for statement in statements:
        with suppress(ProjError, KeyError, TypeError, ValueError):
            if (crs := _crs(statement)).is_projected:
                return crs
    return None


def _shift_from_longitudes(field: Field, crs: Any) -> float:
    """Return how far a CRS puts a file's longitudes and latitudes from its x and y, in m."""
    from pyproj import Proj

    dimensions = {axis.dimension for axis in field.grid}
    angles = {
        name.lower()[:3]: each
        for name, each in field.candidate.source.group.variables.items()
        if re.fullmatch(r"(lon|lat)(gitude|itude)?(_?2d)?", name.lower())
        and sorted(each.dims) == sorted(dimensions)
        and "rad" not in text_attribute(each.attrs, "units")
    }
    shifts = [0.0]
    for cell in itertools.product(*((a.count // 4, 3 * a.count // 4) for a in field.grid)):
        at = {
            axis.dimension: axis.count - 1 - index if axis.descending else index
            for axis, index in zip(field.grid, cell, strict=True)
        }
        with reading(field.candidate.source.path):
            found = {
                name: float(decoded(each, tuple(at[key] for key in each.dims)))
                for name, each in angles.items()
            }
        if len(found) == 2 and abs(found["lat"]) <= 90 and abs(found["lon"]) <= 360:
            y, x = (axis.values[index] for axis, index in zip(field.grid, cell, strict=True))
            shifts.append(math.dist(Proj(crs)(found["lon"], found["lat"]), (x, y)))
    return max(shifts)


def warn_of_distortion(projection: StatedCrs, vx: Field | None, grid: Grid) -> None:
    """Warn if map distances are far from true ones, or an eastward `vx` is not along x."""
    from pyproj import Proj
    from pyproj.exceptions import ProjError

    x, y = np.meshgrid(grid[1].edges, grid[0].edges)
    try:
        proj = Proj(projection.crs)
        factors = proj.get_factors(*proj(x.ravel(), y.ravel(), inverse=True))
    except ProjError:
        return
    scales = np.array([factors.meridional_scale, factors.parallel_scale])
    if np.isfinite(scales).all() and np.abs(np.log(scales)).max() > math.log(_MAX_SCALE):
        warn(
            f"In the projection of {projection.field.candidate}, a metre of ground takes "
            f"{scales.min():.2f} to {scales.max():.2f} m of the map, whose metres the model uses. "
            "Reproject it to one that suits the place, such as a polar stereographic or UTM."
        )
    rotation = np.abs(factors.meridian_convergence).max()
    if vx is not None and _MAX_ROTATION < rotation < math.inf:
        name = text_attribute(vx.candidate.variable.attrs, "standard_name")
        if "eastward" in name:
            warn(
                f"{vx.candidate} is said to be eastward, and is taken as along x, which is up "
                f"to {rotation:.0f} degrees from east. If it is truly eastward, rotate it first."
            )


def true_area_ratio(mapping: Attributes, x: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Return the ground's area over the map's at some points, given a case's grid mapping.

    It is None if the mapping states no whole projection, and NaN at points that lie outside it.
    """
    if not _states_projection(mapping):
        return None
    from pyproj import Proj
    from pyproj.exceptions import ProjError

    if (crs := _crs_of(mapping)) is None:
        return None
    try:
        proj = Proj(crs)
        scale = proj.get_factors(*proj(x, y, inverse=True)).areal_scale
    except ProjError:
        return None
    return 1 / np.where(np.isfinite(scale) & (scale > 0), scale, np.nan)


def _attribute_sets(field: Field) -> list[Attributes]:
    """Return the sets of attributes that may state a field's projection, the surest first."""
    source, own = field.candidate.source, field.candidate.variable.attrs
    groups = [source.group, *(each.group for each in field.groups_in_file if not each.name)]
    variables = {name: each for group in groups[::-1] for name, each in group.variables.items()}
    name = text_attribute(own, "grid_mapping").split(":")[0].rpartition("/")[2]
    marked = [
        each.attrs
        for each in variables.values()
        if math.prod(each.shape) <= 1 and _states_projection(each.attrs)
    ]
    mappings = [variables[name].attrs] if name in variables else marked * (len(marked) == 1)
    attribute_sets = [*mappings, own, *(group.attrs for group in groups)]
    return list({id(each): each for each in attribute_sets if _states_projection(each)}.values())


def _states_projection(attributes: Attributes) -> bool:
    return "grid_mapping_name" in attributes or any(_crs_strings(attributes))


def _crs_strings(attributes: Attributes) -> Iterator[str]:
    """Yield the WKT, EPSG codes and PROJ strings only: PROJ would guess at any other text."""
    for key in sorted(attributes, key=lambda key: ("wkt" not in key, "epsg" not in key.lower())):
        if _CRS_ATTRIBUTE.fullmatch(key.lower()):
            text = text_attribute(attributes, key)
            if code := re.fullmatch(
                r"(?:(?:\+init=|urn:ogc:def:crs:)?epsg:+ ?)?(\d{4,5})(?:\.0)?", text, re.I
            ):
                yield f"EPSG:{code[1]}"
            elif re.match(r"[A-Z_]+\s*\[", text) or re.search(r"\b(proj|init)=", text):
                yield text


def _projection(field: Field, attribute_sets: list[Attributes], grid: Grid) -> StatedCrs | None:
    """Return the projection that the attributes state, and warn if they disagree."""
    if not attribute_sets:
        return None
    import pyproj

    metres = field.grid[1].metres_per_unit
    mapping = (
        _cf_parameters(attribute_sets[0], metres)
        if "grid_mapping_name" in attribute_sets[0]
        else {}
    )
    stated = []
    for attributes in attribute_sets:
        statements: list[str | dict[str, Any]] = list(_crs_strings(attributes))
        if "grid_mapping_name" in attributes:
            statements.append(_cf_parameters(attributes, metres))
        for statement in statements:
            try:
                stated.append(_crs(statement))
            except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
                if isinstance(statement, str):
                    cause = " ".join(str(error).split())[-120:]
                    warn(f"A projection of {field.candidate.source.path} is ignored: {cause}")
    if not (stated := [crs for crs in stated if crs.is_projected]):
        return StatedCrs(field, None, mapping) if mapping else None
    agreeing = [crs for crs in stated if _shift(stated[0], crs, grid) <= _tolerance(grid)]
    if len(agreeing) < len(stated):
        warn(
            f"{field.candidate.source.path} states projections that differ. The first is "
            "taken: a grid mapping before a global attribute, and WKT before other forms."
        )
    crs = next((each for each in agreeing if "id" in each.to_json_dict()), stated[0])
    return StatedCrs(field, crs, (mapping if len(agreeing) == len(stated) else {}) | _as_cf(crs))


def _cf_parameters(attributes: Attributes, metres: float) -> dict[str, Any]:
    """Return a CF grid mapping for axes in m, without CRS strings, correcting common mistakes."""
    mapping: dict[str, Any] = {}
    for key in attributes:
        # GeoTransform describes the file's own grid, which a crop changes.
        if key.startswith("_") or key == "GeoTransform" or _CRS_ATTRIBUTE.fullmatch(key.lower()):
            continue
        numbers, text = number_attribute(attributes, key), text_attribute(attributes, key)
        if _PARAMETER.fullmatch(key) and len(numbers):
            numbers = numbers * (metres if key.startswith("false_") else 1.0)
            mapping[key] = float(numbers[0]) if len(numbers) == 1 else numbers
        elif not _EXTERNAL_REFERENCE.search(text):
            mapping[key] = text
    mapping["grid_mapping_name"] = name = mapping.get("grid_mapping_name", "").lower()
    pole = mapping.get("latitude_of_projection_origin")
    if name.endswith("stereographic") and isinstance(pole, float) and abs(pole) == 90:
        if isinstance(angle := mapping.get("angle_of_oblique_tangent"), float):  # Yelmo's.
            mapping.setdefault("standard_parallel", 90 - angle)
        if isinstance(parallel := mapping.get("standard_parallel"), float):
            mapping["standard_parallel"] = math.copysign(parallel, pole)
            mapping["grid_mapping_name"] = "polar_stereographic"
            mapping.pop("scale_factor_at_projection_origin", None)
        if "longitude_of_projection_origin" in mapping:
            longitude = mapping["longitude_of_projection_origin"]
            mapping.setdefault("straight_vertical_longitude_from_pole", longitude)
    return mapping


def _crs(statement: str | dict[str, Any]) -> Any:
    """Build a two-dimensional CRS in m, from a CRS string or a CF grid mapping."""
    from pyproj import CRS

    crs: Any
    if isinstance(statement, dict):
        scaled = {"standard_parallel", "scale_factor_at_projection_origin"} & set(statement)
        if statement["grid_mapping_name"].endswith("stereographic") and not scaled:
            raise KeyError("standard_parallel")  # pyproj would assume one.
        # Names would be looked up, and only the numbers count.
        numbers = {key: value for key, value in statement.items() if not isinstance(value, str)}
        crs = CRS.from_cf({"grid_mapping_name": statement["grid_mapping_name"], **numbers})
    elif _EXTERNAL_REFERENCE.search(statement):
        raise ValueError("it names another file.")
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # Of +init.
            crs = CRS(statement)
    while crs.is_bound or crs.is_compound:
        crs = crs.source_crs if crs.is_bound else crs.sub_crs_list[0]
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor == 1:
        return crs
    description = crs.to_json_dict()
    description.pop("id", None)
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return CRS.from_json_dict(description)


def _as_cf(crs: Any) -> dict[str, Any]:
    """Return a CRS as the attributes of a CF grid mapping."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CF lacks some parameters, and the WKT has them.
        mapping = crs.to_cf()
    if mapping.get("grid_mapping_name") == "polar_stereographic":  # CF wants it; pyproj omits it.
        pole = math.copysign(90.0, mapping.get("standard_parallel", 0))
        mapping.setdefault("latitude_of_projection_origin", pole)
    return mapping


def _tolerance(grid: Grid) -> float:
    """Return the shift, in m, within which two projections count as the same."""
    return min(_SAME_PLACE, grid[0].step / 2, grid[1].step / 2)


def _shift(one: Any, other: Any, grid: Grid) -> float:
    """Return how far apart two CRSs put the grid's corners, in m, ignoring datum shifts."""
    from pyproj import Proj
    from pyproj.exceptions import ProjError

    if one is other or one == other:
        return 0.0
    x, y = np.meshgrid(grid[1].edges, grid[0].edges)
    try:
        moved = Proj(other)(*Proj(one)(x, y, inverse=True))
    except ProjError:
        return math.inf
    return float(
        np.nan_to_num(np.hypot(moved[0] - x, moved[1] - y), nan=math.inf, posinf=math.inf).max()
    )


def _difference(one: StatedCrs, other: StatedCrs, grid: Grid) -> str | None:
    """Describe how two projections differ, or return None if they agree."""
    if one.crs is not None and other.crs is not None:
        shift = _shift(one.crs, other.crs, grid)
        apart = f"{shift / 1e3:,.1f} km apart" if shift < 1e7 else "far apart"
        return f"put the same x and y {apart}" if shift > _tolerance(grid) else None
    for key in sorted(set(one.mapping) & set(other.mapping)):
        a, b = one.mapping[key], other.mapping[key]
        if key == "grid_mapping_name":
            same = a == b
        elif (
            isinstance(a, float) and isinstance(b, float) and re.search("itude|parallel|false", key)
        ):
            same = abs((a - b + 180) % 360 - 180 if "longitude" in key else a - b) < 1e-4
        else:
            continue
        if not same:
            return f"have {a} and {b} for {key}"
    return None
