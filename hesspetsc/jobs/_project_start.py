"""A projection's year 0: the forcing that was chosen, and whether the ice starts as observed."""

from __future__ import annotations

import numpy as np

from hesspetsc._engine.errors import InputError, warn
from hesspetsc._glacier import solving
from hesspetsc._glacier.case import Case, cut_for
from hesspetsc._glacier.domains import EXTENTS
from hesspetsc._glacier.gaps import nearest
from hesspetsc._glacier.observations import DHDT
from hesspetsc._glacier.results.maps import largest
from hesspetsc._glacier.transient.projection import Projection
from hesspetsc.jobs._run import Run

# The grounded ice's gain may miss the observed by this share of it, or of the discharge.
_OF_OBSERVED, _OF_DISCHARGE = 0.3, 0.05
_MELTS = {"field": "the given map", "balance": "balance, from mass conservation"}


def has_draft_law(projection: Projection) -> bool:
    """Whether any ice would melt by the law in the draft, once afloat. Collective."""
    ice = projection.ice
    has_map = projection.scenario.melt == "balance" or ice.part.melt is not None
    gaps = np.asarray(ice.forcing.over().gaps) * ice.owned_ice
    return bool(has_map and ice.volume(gaps) and ice.subdomain.count(ice.geometry.floating))


def describe_start(run: Run, projection: Projection) -> tuple[np.ndarray, np.ndarray]:
    """Report the forcing and year 0. Return its rate of thickening with no melt, and its melt."""
    ice, case, law = projection.ice, projection.ice.part, projection.scenario.melt
    thickening, with_melt = ice.initial_thickening(melt=0), ice.initial_thickening()
    smb = "none"
    if case.smb is not None:
        least, most = ice.subdomain.span(np.where(ice.geometry.ice, case.fields()["smb"], np.nan))
        smb = f"{least:.3g}" + f" to {most:.3g}" * bool(most > least) + " m/yr"
        if "smb" in (series := projection.scenario.series) and series["smb"].edges is not None:
            smb += " on average"
        smb += ", plus the anomaly" * ("smb_anomaly" in series)
    melt = f"{_MELTS.get(law, law)}, {ice.mass(thickening - with_melt):.3g} Gt/yr in year 0"
    melt = "none" if law == "field" and case.melt is None else melt
    run.say(f"Surface mass balance: {smb} (--smb). Melt: {melt} (--melt).")
    if has_draft_law(projection):
        rate, slope, draft = np.asarray(ice.forcing.over().draft_law)
        run.say(
            f"Ice that newly floats melts by {rate:.3g} + {max(slope, 0):.3g} (d - {draft:.0f} m) "
            "m/yr at a draft d, where that is positive. That law is fitted to the deep shelf."
        )
    if smb == "none" and case.name not in EXTENTS:
        warn(
            "The case has no surface mass balance, so nothing replaces the discharge, and all of "
            "that counts as sea level. Give one, or --smb 0 if none is meant."
        )
    solving.report_solution(run, ice.flow)
    slope = ice.sea_level_gradient(ice.initial_thickness)
    squares, rise = run.comm.allreduce(np.array([(with_melt**2).sum(), (with_melt * slope).sum()]))
    run.say(
        f"In year 0 the discharge is {projection.main.records[0].discharge:.4g} Gt/yr. The "
        f"thickness changes by {np.sqrt(squares / ice.subdomain.count(ice.geometry.ice)):.3g} m/yr "
        f"rms, and sea level by {rise:+.3g} mm/yr."
    )
    if projection.drift:
        run.say(
            "--subtract-drift takes away a second run whose shelves do not melt, and with it the "
            "ice's present imbalance, real or not. What is left is the effect of melt alone."
        )
    return thickening, thickening - with_melt


def require_observed_loss(
    run: Run, projection: Projection, given: Case, thickening: np.ndarray
) -> None:
    """Refuse a start whose grounded ice, all told, contradicts the observed dhdt. Collective.

    A gap in dhdt counts with the nearest value, since a fit can hide its imbalance there. The start
    is judged under the surface mass balance of the `given` case, and not under a scenario's.
    """
    ice, inner = projection.ice, projection.ice.subdomain.inner
    case, grounded = ice.part, ice.geometry.ice & ~ice.geometry.floating
    dhdt = case.fields().get("dhdt", np.full(case.shape, np.nan))
    if not ice.subdomain.count(known := grounded & np.isfinite(dhdt)):
        return
    observed = np.where(grounded, nearest(case, dhdt, known, grounded & ~known), 0.0)[inner]
    own_smb = cut_for(given, run.comm).fields().get("smb", np.full(case.shape, np.nan))[inner]
    thickening = thickening + np.nan_to_num(own_smb - np.asarray(ice.forcing.over().smb))
    excess = thickening * grounded[inner] - observed
    wanted, off = ice.mass(observed), ice.mass(excess)
    line = f"The grounded ice gains {wanted + off:+.3g} Gt/yr in year 0, and {wanted:+.3g} by dhdt"
    errors = DHDT.errors(case, None)[..., 0] * grounded
    noise = 2 * ice.mass(errors[inner]) / np.sqrt(ice.subdomain.count(grounded))
    discharge = projection.main.records[0].discharge
    if abs(off) > max(_OF_OBSERVED * abs(wanted), _OF_DISCHARGE * abs(discharge), noise):
        most, where = largest(ice.flow, np.sign(off) * excess)
        raise InputError(
            f"{line}, so sea level would be wrong from the start. The model is off by up to "
            f"{most:.3g} m/yr, at {where}, and by {ice.mass(excess * ~known[inner]):+.3g} Gt/yr "
            "where dhdt has gaps. Project a result of `invert` that fits the thinning, with "
            "--control all. If this is one, check the thickness, velocity, smb and dhdt there."
        )
    run.say(f"{line}.")
