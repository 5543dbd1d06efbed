"""Figures of an inversion and of its posterior."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from hesspetsc._engine.errors import counted
from hesspetsc._glacier.case import Cover
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.plots.maps import (
    Panel,
    Result,
    by_control,
    map_figure,
    speed_panel,
)


def inversion_maps(result: Result, observed_speed: np.ndarray, dhdt: np.ndarray | None) -> Figure:
    """Map what was observed and modelled, each control's MAP estimate, and a twin's truth."""
    flow = [
        Panel(result, observed_speed, "Observed speed", "m/yr", scale_of=result["speed"]),
        speed_panel(result),
        Panel(result, result["speed"] - observed_speed, "Modelled minus observed", "m/yr", True),
    ]
    controls = []
    for name in (control.field for control in CONTROLS.values()):
        shown = {"Inverted": name, "True": f"true_{name}"}
        fields = {title: result[key] for title, key in shown.items() if key in result}
        limit = max((np.abs(each).max() for each in fields.values()), default=None)
        label = name.replace("_", " ")
        controls += [
            Panel(result, each, f"{title} {label}", label, True, limit)
            for title, each in fields.items()
        ]
    rows = [flow, controls]
    if "dhdt" in result:
        observed = 0.0 if dhdt is None or result["attributes"]["dhdt"] == "zero" else dhdt
        grounded = np.where(result["mask"] == Cover.GROUNDED, 1.0, np.nan)
        maps = {"Observed dh/dt": observed, "Modelled dh/dt": result["dhdt"]}
        maps["Modelled minus observed"] = result["dhdt"] - observed
        rows.insert(1, [Panel(result, grounded * v, k, "m/yr", True) for k, v in maps.items()])
    return map_figure(rows, f"Inversion: {result['attributes']['case']}")


def _control_maps(result: Result, values: np.ndarray) -> dict[str, np.ndarray]:
    """Split a vector into a map for each control, blank on floating ice where it does not act."""
    maps = by_control(result, values)
    for name in maps:
        if CONTROLS[name].coefficient != "hardness":
            maps[name] = np.where(result["mask"] == Cover.FLOATING, np.nan, maps[name])
    return maps


def posterior_maps(result: Result) -> Figure:
    """Map each control's prior and posterior standard deviations, and two posterior samples."""
    before, after = (_control_maps(result, result[key]) for key in ("prior_std", "posterior_std"))
    samples = [_control_maps(result, sample) for sample in result["samples"][:2]]
    rows = []
    for control, prior in before.items():
        label, limit = f"log {control}", np.nanmax(prior, initial=0.0)
        rows.append(
            [
                Panel(result, prior, "Prior std. deviation", label, limit=limit),
                Panel(result, after[control], "Posterior std. deviation", label, limit=limit),
                *(
                    Panel(result, each[control], f"Sample {n}", label, True)
                    for n, each in enumerate(samples, 1)
                ),
            ]
        )
    title, sizes = f"Posterior: {result['attributes']['case']}", np.abs(result["eigenvalues"])
    # The limit is 2 and not 1, since --min-eigenvalue 1 leaves the last eigenvalue just above 1.
    if (
        "informed_directions" not in result["attributes"]
        and 0 < len(sizes) < result["prior_std"].size
        and sizes.min() > 2
    ):
        title += (
            f" (truncated at an eigenvalue of {sizes.min():.3g}, so the deviations are too large)"
        )
    return map_figure(rows, title)


def sample_check_maps(result: Result) -> Figure:
    """Map the velocity's spread over posterior samples, in the linear and nonlinear models."""
    nonlinear, linear = (result[f"velocity_spread_{kind}"] for kind in ("nonlinear", "linear"))
    with np.errstate(all="ignore"):
        ratio = np.where((linear > 0) & (nonlinear > 0), np.log2(nonlinear / linear), np.nan)
    panels = [
        Panel(result, linear, "Linear model", "m/yr", scale_of=nonlinear),
        Panel(result, nonlinear, "Nonlinear model", "m/yr"),
        Panel(result, ratio, "Nonlinear over linear", "log2 of the ratio", True),
    ]
    samples = counted(np.isfinite(result["quantity_nonlinear"]).sum(), "sample")
    return map_figure([panels], f"Velocity spread over {samples}: {result['attributes']['case']}")
