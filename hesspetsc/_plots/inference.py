"""Figures of an inversion and of its posterior."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from hesspetsc._plots.maps import Panel, Result, by_control, map_figure, new_figure, speed_panel
from hesspetsc._plots.spectra import draw_eigenvalues


def inversion_maps(result: Result, observed_speed: np.ndarray) -> Figure:
    flow = [
        Panel(result, observed_speed, "Observed speed", "m/yr", scale_of=result["speed"]),
        speed_panel(result),
        Panel(result, result["speed"] - observed_speed, "Modelled less observed", "m/yr", True),
    ]
    controls = []
    for name in ("log_stiffness", "log_friction"):
        shown = {"Inverted": name, "True": f"true_{name}"}
        fields = {title: result[key] for title, key in shown.items() if key in result}
        limit = max((np.abs(each).max() for each in fields.values()), default=None)
        label = name.replace("_", " ")
        controls += [
            Panel(result, each, f"{title} {label}", label, True, limit)
            for title, each in fields.items()
        ]
    return map_figure([flow, controls], f"Inversion: {result['attributes']['case']}")


def convergence_figure(result: Result) -> Figure:
    figure = new_figure(12, 3.8, f"Inversion: {result['attributes']['case']}")
    labels = {"cost": "cost", "gradient_norm": "gradient norm", "rms_misfit": "misfit (m/yr rms)"}
    for axes, (name, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        axes.plot(result["iteration"], result[name], ".-", color="black")
        axes.set(xlabel="step", ylabel=label, yscale="log" if result[name].min() > 0 else "linear")
    return figure


def posterior_maps(result: Result) -> Figure:
    before, after = (by_control(result, result[name]) for name in ("prior_std", "posterior_std"))
    rows = []
    for control, prior in before.items():
        label = f"log {control}"
        samples = [by_control(result, sample)[control] for sample in result["samples"][:2]]
        rows.append(
            [
                Panel(result, prior, "Prior deviation", label, limit=prior.max()),
                Panel(result, after[control], "Posterior deviation", label, limit=prior.max()),
                *(
                    Panel(result, each, f"Sample {n}", label, True)
                    for n, each in enumerate(samples, 1)
                ),
            ]
        )
    title, sizes = f"Posterior: {result['attributes']['case']}", np.abs(result["eigenvalues"])
    # Not 1, since --min-eigenvalue 1 leaves the last one just above that.
    if 0 < len(sizes) < result["prior_std"].size and sizes.min() > 2:
        title += f" (cut at an eigenvalue of {sizes.min():.3g}, so the deviations are too large)"
    return map_figure(rows, title)


def posterior_spectrum(result: Result) -> Figure:
    attributes = result["attributes"]
    figure = new_figure(11, 4.2, f"Posterior: {attributes['case']}")
    left, right = figure.subplots(1, 2)
    draw_eigenvalues(left, result, "black")
    left.axhline(1, color="tab:red", linestyle="--", label="data and prior weigh the same")
    left.set_ylabel("size of the eigenvalue against the prior")
    right.plot(result["pairs"], result["quantity_std"], color="black", label="from the pairs")
    if np.isfinite(checked := attributes["quantity_std_by_cg"]):
        right.axhline(checked, color="tab:red", linestyle="--", label="whole Hessian, by CG")
    right.set(xlabel="pairs", ylabel=f"deviation of {attributes['quantity']} (m3/yr)")
    right.set_yscale("log" if result["quantity_std"].min() > 0 else "linear")
    for axes in (left, right):
        axes.legend()
    return figure
