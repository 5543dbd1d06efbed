"""The names under which public products and other models store each role, in lower case.

Each name has a rank of preference. The lowest rank is taken for a role, and a tie is refused.
"""

from __future__ import annotations

import re
from collections.abc import Set

Ranks = dict[str, int]
# The ranks of a velocity: observed, unqualified, and a model's surface, depth-mean and sliding.
OBSERVED, PLAIN, SURFACE, MEAN, SLIDING = range(5)
# A name of this rank serves only where the geometry is not determined without it.
STAND_IN = 9
# OGGM keeps several products in one file, and their fields must not be mixed.
PRODUCTS = ("itslive_", "millan_")
_PISM_MASKS = "vel_bc_mask bc_mask bcflag"


def _ranked(*ranks: str, stand_ins: str = "") -> Ranks:
    """Map each name to its rank. Each argument lists the names of one rank, the best first."""
    named = {name: rank for rank, names in enumerate(ranks) for name in names.split()}
    return named | dict.fromkeys(stand_ins.split(), STAND_IN)


def _components(role: str, *ranks: str) -> dict[str, Ranks]:
    """Return the ranked names of both components, filling in {u}, {x} and {east} for each."""
    return {
        role.format(x=x): _ranked(*(names.format(u=u, x=x, east=east) for names in ranks))
        for u, x, east in (("u", "x", "east"), ("v", "y", "north"))
    }


_NAMES = {
    "thickness": _ranked(
        """thickness thk thck h_ice ice_thickness icethickness lithk bedmap2_thickness
        land_ice_thickness""",
        """thick ice_thick icethick ice_thk consensus_ice_thickness millan_ice_thickness
        distributed_thickness bedmachine_ice_thickness""",
        "thkinit",
    ),
    "bed": _ranked(
        """bed topg z_bed z_base bed_topography bed_elevation bedrock bedmap2_bed
        bedrock_topography bedrock_altitude""",
        "bedtopography bed_topo bedrock_elevation zbed",
    ),
    "surface": _ranked(
        """surface usurf usrf z_srf z_surface surface_topography orog bedmap2_surface
        surface_elevation surface_altitude""",
        stand_ins="uppersurface usurfobs ice_surface ice_surface_elevation surf zsurf dem",
    ),
    "base": _ranked(
        "base lsurf lsrf lowersurface z_bottom ice_base ice_base_topography ice_bottom"
    ),
    "mask": _ranked(
        "mask ice_mask icemask",
        "icemask_grounded_and_shelves bm3_masks glacier_mask icemaskobs ice_levelset sftgif",
    ),
    "friction": _ranked("friction btrc beta basal_friction dragcoef friction_coefficient"),
    "rate_factor": _ranked("rate_factor flwa att att_bar a_glen"),
    **_components(
        "v{x}",
        """{u}_obs {u}obs v{x}_obs v{x}obs {u}surf_obs {u}sfc_obs {u}velsurfobs {u}vel_obs
        observedsurfacevelocity{x} {u}_surface_observed pd_u{x}_s""",
        """v{x} u{x} {x}vel vel{x} vel_{x} velocity_{x} {x}_velocity {u}vel itslive_v{x} millan_v{x}
        land_ice_surface_{east}ing_velocity""",
        """{u}velsurf {x}velsurf {u}_surface {u}sfc {u}surf u{x}_srf u{x}_s v{x}_s_g v{x}_surf
        v{x}_surface surface_velocity_{x} ureconstruct{x}_sfc""",
        "{u}bar u{x}_bar {x}velmean {u}vel_mean v{x}_m_g",
        "{u}_ssa {u}bar_ssa {u}vel_2d",
    ),
    "speed": _ranked(
        "umod uo vel_obs velsurfobs_mag velo_sfc_obs pd_uxy_s",
        """speed v vv vel velocity_magnitude itslive_v millan_v
        land_ice_surface_velocity_magnitude""",
        "velsurf_mag uxy_srf uxy_s velnorm surfacespeed vh_s",
        "velbar_mag uxy_bar vh_m",
    ),
    **_components(
        "v{x}_error",
        """v{x}_error v{x}_err err{x} u{x}_err u{x}_srf_err itslive_v{x}_err
        v{x}_uncertainty""",
        # In MEaSUREs the scatter of the measurements, beside the error of their mean.
        """std{x} v{x}_std v{x}_stddev land_ice_surface_{east}ing_velocity_std
        land_ice_surface_{east}ing_stddev""",
    ),
    "speed_error": _ranked(
        """speed_error speed_err v_error v_err uxy_err uxy_srf_err
        observedsurfacevelocityuncertainty""",
        "land_ice_surface_velocity_magnitude_std land_ice_surface_velocity_stddev",
    ),
    "weight": _ranked("weight umodc uc"),
    **_components("v{x}_fixed", "v{x}_fixed", "spcv{x}"),
    "fixed_mask": _ranked(_PISM_MASKS),
    "dhdt": _ranked(
        "dhdt dh_dt dhdt_obs dhdtobs",
        """sec dhdt_lag4 dh_dt_obs observedthicknesstendency dlithkdt hugonnet_dhdt thickening_rate
        elevation_change_rate surface_elevation_change_rate surface_elevation_change dsdt dzdt""",
        "thinning thinning_rate",
    ),
    "dhdt_error": _ranked(
        "dhdt_error dhdt_err dhdt_sigma dhdt_uncertainty dhdt_uncert dh_dt_error dh_dt_err",
        """sec_uncertainty sec_error sec_err dhdt_std observedthicknesstendencyuncertainty
        thinning_error dzdt_sigma""",
    ),
    "thickness_error": _ranked(
        "thickness_error thickness_err thickness_uncertainty thk_error thk_err h_ice_err",
        "errbed thickness_uncert ice_thickness_uncertainty thicknessuncertainty",
        "bed_error bed_err bed_uncertainty z_bed_err",
    ),
    "smb": _ranked(
        "smb",
        "acab acabf climatic_mass_balance",
        "smb_rec smbcorr smbgl smb_clim smb_ref",
    ),
    "smb_anomaly": _ranked("smb_anomaly asmb dsmb acabf_anomaly climatic_mass_balance_anomaly"),
    "melt": _ranked(
        "melt",
        "basal_melt libmassbffl",
        """basal_melt_rate floating_basal_melt_rate melt_rate w_b shelfbmassflux bmb_shlf
        basal_mass_flux_floating""",
        "bmelt bmb basal_mass_balance",
    ),
    "thermal_forcing": _ranked("thermal_forcing", "ocean_thermal_forcing thermalforcing tf"),
}
ROLES = tuple(_NAMES)
FORCING_ROLES = ("smb", "smb_anomaly", "melt", "thermal_forcing")
GEOMETRY = ("thickness", "bed", "surface", "base")

_STANDARD_VELOCITY = (
    "",
    "",
    """land_ice_surface_{x}_velocity land_ice_surface_{east}ing_velocity
    land_ice_surface_{east}ward_velocity""",
    "land_ice_{x}_velocity land_ice_vertical_mean_{x}_velocity",
)
_STANDARD_SMB = """land_ice_surface_specific_mass_balance land_ice_lwe_surface_specific_mass_balance
    land_ice_surface_specific_mass_balance_flux land_ice_surface_specific_mass_balance_rate
    land_ice_lwe_surface_specific_mass_balance_rate"""
_STANDARD_MELT = """land_ice_basal_melt_rate land_ice_lwe_basal_melt_rate
    land_ice_basal_specific_mass_balance_flux"""
_STANDARD_NAMES = {
    "thickness": _ranked("land_ice_thickness"),
    "bed": _ranked("bedrock_altitude"),
    "surface": _ranked("surface_altitude"),
    "base": _ranked("base_altitude"),
    "dhdt": {"tendency_of_land_ice_thickness": 1},
    **_components("v{x}", *_STANDARD_VELOCITY),
    # Forcing is known by these only where no variable has one of its usual names.
    "smb": dict.fromkeys(_STANDARD_SMB.split(), 4),
    "melt": dict.fromkeys(_STANDARD_MELT.split(), 4),
}
_STANDARD_NAMES |= {
    f"{role}_error": {f"{name} standard_error": 0 for name in _STANDARD_NAMES[role]}
    for role in ("vx", "vy", "dhdt")
}
# An error that is named after its field, as ESA's SECer is after SEC.
ERROR_OF = r"(.+?)_?(?:er|err|error|sigma|sd|std|stddev|unc|uncert|uncertainty|rmse)"

# Beside all the names of a key, some names stand for others. RASTER is among every raster's.
RASTER = ".tif"
_IN_CONTEXT = {
    "z_bed": {"z_base": "base"},  # Yelmo, not BISICLES.
    "zs zl": {"h": "thick", "zl": "zbed", "zb": "base"},  # SICOPOLIS.
    "glacier_mask": {"topo": "dem"},  # OGGM.
    "u v": {"u": "vx", "v": "vy", "u_error": "errx", "v_error": "erry"},  # Else v is the speed.
    "u v u_err": {"u_err": "errx", "v_err": "erry"},
    RASTER: {"ex": "errx", "ey": "erry"},  # Greenland's MEaSUREs.
    **{
        mask: {"u_bc": "spcvx", "v_bc": "spcvy", "u_ssa_bc": "spcvx", "v_ssa_bc": "spcvy"}
        for mask in _PISM_MASKS.split()
    },
}


def roles_of(name: str, standard_name: str, present: Set[str]) -> Ranks:
    """Return the roles that a variable can play, and its ranks, beside the `present` names."""
    # Products copy a field's standard name onto its error, and onto its prescribed values.
    copied = name.endswith(("_sd", "err", "error", "_std", "stddev", "uncertainty", "_bc"))
    for context, meanings in _IN_CONTEXT.items():
        if set(context.split()) <= present:
            name = meanings.get(name, name)
    own = {role: ranks[name] for role, ranks in _NAMES.items() if name in ranks}
    if own and STAND_IN not in own.values():
        return own
    return own | {
        role: ranks[standard_name]
        for role, ranks in _STANDARD_NAMES.items()
        if standard_name in ranks and (not copied or role.endswith("_error"))
    }


# Beside a role's name, these words make another quantity of it.
_OTHER_QUANTITY = (
    r"err|unc|std|sd$|sigma|rms|var(iance)?$|change|diff|anom|trend|rate$|dt$|slope|grad|aspect"
    r"|temp|mass$|balance|smb|melt|firn|snow|count|source|cover|hillshade|rough|date|basal|rock$"
    r"|water|ocean|sediment|till$|debris|shadow|cloud"
)


def name_within(text: str) -> str | None:
    """Find a known name among the words of a file or band name, as `vx` in `mosaic_vx_v1`."""
    known = sorted({"u", "ex", "ey"}.union(*_NAMES.values()), key=len, reverse=True)
    words = "_".join(re.findall(r"[a-z0-9]+", text.lower()))
    found = re.findall(rf"(?<![^_])(?:{'|'.join(known)})(?![^_])", words)
    # Products say that they are of velocity, and then which part: `vel_mosaic_vx`, `surface_vx`.
    if len(found := [each for each in found if each not in ("vel", "surface")] or found) != 1:
        return None
    before, name, after = f"_{words}_".partition(f"_{found[0]}_")
    name, others = name.strip("_"), _OTHER_QUANTITY
    if any(name in _NAMES[role] for role in (*GEOMETRY, "mask")):
        others += "|vel|speed"
    # These may as well begin `vel_east`, or be a version's. Millan's are as in `V_RGI-11`.
    is_cut = name in ("vel", "u", "v") and after and not after.startswith("rgi_")
    if is_cut or any(re.match(others, word) for word in f"{before}_{after}".split("_")):
        return None
    return name
