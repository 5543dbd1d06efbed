"""The names under which public products and other models store each role, in lower case."""

from __future__ import annotations


def _components(patterns: str, letters: str) -> set[str]:
    """Fill in `u` or `v` for {u}, and `x` or `y` for {x}."""
    return {pattern.format(u=letters[0], x=letters[1]) for pattern in patterns.split()}


_VELOCITY = """v{x} u{x} {x}vel vel{x} vel_{x} velocity_{x} {u}vel {u}_obs {u}obs v{x}_obs
    {u}velsurf {u}bar {u}surf_obs {u}_ssa {u}_surface {u}sfc {u}sfc_obs u{x}_srf u{x}_s u{x}_bar"""
_ERROR = "v{x}_error v{x}_err err{x} std{x} u{x}_err u{x}_srf_err {u}_error {u}_err"
_FIXED = "v{x}_fixed"

VARIABLE_NAMES = {
    "thickness": {"thickness", "thk", "thck", "h_ice", "ice_thickness", "icethickness", "lithk"}
    | {"bedmap2_thickness", "land_ice_thickness"},
    "bed": {"bed", "topg", "z_bed", "z_base", "bed_topography", "bed_elevation", "bedrock"}
    | {"bedmap2_bed", "bedrock_topography", "bedrock_altitude"},
    "surface": {"surface", "usurf", "usrf", "z_srf", "z_surface", "surface_topography", "orog"}
    | {"bedmap2_surface", "surface_elevation", "surface_altitude"},
    "mask": {"mask", "ice_mask", "icemask"},
    "friction": {"friction", "btrc", "beta", "basal_friction", "dragcoef", "friction_coefficient"},
    "rate_factor": {"rate_factor", "flwa", "att", "att_bar", "a_glen"},
    "vx": _components(_VELOCITY, "ux"),
    "vy": _components(_VELOCITY, "vy"),
    "speed": {"speed", "umod", "uo", "vv", "velsurf_mag", "velbar_mag", "uxy_srf", "uxy_s"}
    | {"uxy_bar", "velnorm", "velocity_magnitude"},
    "vx_error": _components(_ERROR, "ux"),
    "vy_error": _components(_ERROR, "vy"),
    "speed_error": {"speed_error", "speed_err", "uxy_err", "uxy_srf_err"},
    "weight": {"weight", "umodc", "uc"},
    "vx_fixed": _components(_FIXED, "ux"),
    "vy_fixed": _components(_FIXED, "vy"),
}

_STANDARD_VELOCITY = """land_ice_{x}_velocity land_ice_surface_{x}_velocity
    land_ice_vertical_mean_{x}_velocity"""

STANDARD_NAMES = {
    "thickness": {"land_ice_thickness"},
    "bed": {"bedrock_altitude"},
    "surface": {"surface_altitude"},
    "vx": _components(_STANDARD_VELOCITY, "ux"),
    "vy": _components(_STANDARD_VELOCITY, "vy"),
    "vx_error": {f"{name} standard_error" for name in _components(_STANDARD_VELOCITY, "ux")},
    "vy_error": {f"{name} standard_error" for name in _components(_STANDARD_VELOCITY, "vy")},
}


def names_in_context(present: set[str]) -> dict[str, set[str]]:
    """`v` is a component beside `u`, and the speed beside `vx`, as in ITS_LIVE."""
    if {"u", "v"} <= present:
        extra = {"vx": {"u"}, "vy": {"v"}}
        return {role: names | extra.get(role, set()) for role, names in VARIABLE_NAMES.items()}
    return {
        **VARIABLE_NAMES,
        "speed": VARIABLE_NAMES["speed"] | {"v"},
        "speed_error": VARIABLE_NAMES["speed_error"] | {"v_error", "v_err"},
        "vy_error": VARIABLE_NAMES["vy_error"] - {"v_error", "v_err"},
    }
