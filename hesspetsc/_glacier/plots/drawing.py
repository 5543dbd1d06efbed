"""The figures that a glacier's results have, beside those of any model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hesspetsc._engine.errors import counted
from hesspetsc._engine.storage import plots
from hesspetsc._glacier.case import Cover
from hesspetsc._glacier.controls import CONTROLS, controls_named
from hesspetsc._glacier.functionals import FUNCTIONALS
from hesspetsc._glacier.observations import SPEED
from hesspetsc._glacier.plots import projection
from hesspetsc._glacier.plots.maps import Panel, Result, map_figure
from hesspetsc._glacier.results.inversion_files import stored_case

# Surawy-Stepney and Cornford set SOSA's eigenvalues beside these fractions of AD's.
_DIVISORS = (3, 4)


def glacier_figures(path: Path, results: Sequence[Result]) -> plots.Figures:
    """Return a function that draws each figure of a glacier's result. Other results have none."""
    result = results[0]
    if "mask" not in result:
        return {}
    kind, case = result["attributes"]["result"], result["attributes"].get("case")
    if kind == "solve":
        return {"speed": partial(map_figure, [[_speed_panel(result)]], case)}
    if kind == "hvp":
        return {"products": partial(map_figure, _product_rows(result), case)}
    if kind == "spectrum":
        divisors = _DIVISORS if [plots.label_of(each) for each in results] == ["AD", "SOSA"] else ()
        return {
            "eigenvalues": partial(plots.eigenvalue_figure, results, divisors),
            "eigenvectors": partial(
                map_figure, _eigenvector_rows(results), f"Eigenvectors: {case}"
            ),
        }
    if kind == "invert":
        source = stored_case(path)
        observed = np.linalg.norm(SPEED.observed(source), axis=-1)
        if source.weight is not None:
            observed[~(source.weight > 0)] = np.nan
        return {"maps": partial(inversion_maps, result, observed, source.dhdt)}
    if kind == "project":
        drawn = {"sea-level": projection.sea_level_figure, "maps": projection.projection_maps}
        if len(result.get("discharge", ())) > 1:
            drawn["budget"] = projection.budget_figure
        if "sounding_gain" in result:
            drawn["sounding-gain"] = projection.sounding_figure
        if projection.has_grounding_line(result):
            drawn["grounding-line"] = projection.grounding_line_figure
    else:
        drawn = {"maps": posterior_maps}
        if "velocity_spread_linear" in result:
            drawn["check"] = sample_check_maps
    return {name: partial(draw, result) for name, draw in drawn.items()}


def _by_control(result: Result, values: np.ndarray) -> dict[str, np.ndarray]:
    """Split a stored control vector into a map for each control's name."""
    names = [each.name for each in controls_named(result["attributes"]["control"])]
    return dict(zip(names, values.reshape(-1, *values.shape[-2:]), strict=True))


def _speed_panel(result: Result) -> Panel:
    return Panel(result, result["speed"], "Speed", "m/yr")


def _product_rows(result: Result) -> list[list[Panel]]:
    """Return, for each control, panels of speed, gradient and both Hessian-vector products."""
    units = FUNCTIONALS[result["attributes"]["functional"]].units
    rows: dict[str, list[Panel]] = {}
    titles = "Gradient (AD)", "Product (AD)", "Product (SOSA)"
    for key, title in zip(("gradient_ad", "hvp_ad", "hvp_sosa"), titles, strict=True):
        for name, values in _by_control(result, result[key]).items():
            panel = Panel(result, values, title, f"{name}: {units}", True)
            rows.setdefault(name, [_speed_panel(result)]).append(panel)
    return list(rows.values())


def _eigenvector_rows(spectra: Sequence[Result]) -> list[list[Panel]]:
    """Return maps of each spectrum's leading eigenvectors, for each control, five to a row."""
    rows = []
    for spectrum in spectra:
        vectors = plots.leading_eigenvectors(spectrum, 10)
        maps = {title: _by_control(spectrum, each) for title, each in vectors.items()}
        for name in _by_control(spectrum, spectrum["eigenvectors"][0]):
            panels = [Panel(spectrum, v[name], k, f"log {name}", True) for k, v in maps.items()]
            rows += [panels[start : start + 5] for start in range(0, len(panels), 5)]
    return rows


def inversion_maps(result: Result, observed_speed: np.ndarray, dhdt: np.ndarray | None) -> Figure:
    """Map what was observed and modelled, each control's MAP estimate, and a twin's truth."""
    flow = [
        Panel(result, observed_speed, "Observed speed", "m/yr", scale_of=result["speed"]),
        _speed_panel(result),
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
    maps = _by_control(result, values)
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
        maps = {"Prior std. deviation": prior, "Posterior std. deviation": after[control]}
        row = [Panel(result, each, name, label, limit=limit) for name, each in maps.items()]
        for number, sample in enumerate(samples, 1):
            row.append(Panel(result, sample[control], f"Sample {number}", label, True))
        rows.append(row)
    title, sizes = f"Posterior: {result['attributes']['case']}", np.abs(result["eigenvalues"])
    is_whole = "informed_directions" in result["attributes"]
    # The limit is 2 and not 1, since --min-eigenvalue 1 leaves the last eigenvalue just above 1.
    if not is_whole and 0 < len(sizes) < result["prior_std"].size and (last := sizes.min()) > 2:
        title += f" (truncated at an eigenvalue of {last:.3g}, so the deviations are too large)"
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
