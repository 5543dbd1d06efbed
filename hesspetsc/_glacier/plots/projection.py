"""Figures of a projection."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hesspetsc._engine.storage.plots import new_figure
from hesspetsc._glacier.case import Cover
from hesspetsc._glacier.controls import CONTROLS
from hesspetsc._glacier.physics.mass_budget import FORCING_LABELS, GROUNDED_SURFACE, budget_rows
from hesspetsc._glacier.plots.maps import Panel, Result, map_figure

_BANDS = {
    "sea_level_prior_std": ("prior, 1 std. deviation", "0.85"),
    "sea_level_total_std": ("all sources, 1 std. deviation", "tab:cyan"),
    "sea_level_std": ("posterior, 1 std. deviation", "tab:blue"),
}
_SOURCES: dict[str, tuple[str, dict[str, Any]]] = {
    "total_std": ("total", {"color": "black", "linewidth": 3}),
    "std": ("inverted fields together", {"color": "tab:blue"}),
    "prior_std": ("their prior", {"color": "0.6"}),
    "linearisation_std": ("the linearisation", {"color": "tab:olive"}),
    **{f"{k}_std": (k, {"color": f"C{i}", "linestyle": ":"}) for i, k in enumerate(CONTROLS, 1)},
    **{
        f"{name}_std": (label, {"color": f"C{index}"})
        for index, (name, label) in enumerate(FORCING_LABELS.items(), 1 + len(CONTROLS))
    },
}


def _title(result: Result) -> str:
    return f"Projection: {result['attributes']['case']}"


def sea_level_figure(result: Result) -> Figure:
    """Plot sea level in time and, if it has an error budget, the deviation from each source."""
    time, level = result["time"], result["sea_level"]
    bands = {name: style for name, style in _BANDS.items() if name in result}
    figure = new_figure(11 if bands else 6.5, 4.4, _title(result))
    left, *right = np.atleast_1d(figure.subplots(1, 1 + bool(bands)))
    for name, (label, colour) in bands.items():
        left.fill_between(
            time, level - result[name], level + result[name], color=colour, label=label
        )
    for name, (label, style) in _SOURCES.items():
        if np.any(deviation := result.get(f"sea_level_{name}", 0.0)):
            right[0].semilogy(time[1:], deviation[1:], marker=".", label=label, **style)
    for index, sample in enumerate(result.get("sea_level_nonlinear", ())):
        label = "" if index else "samples"
        left.plot(time, sample, color="tab:orange", linewidth=0.5, label=label)
    subtracted = "sea_level_drift" in result
    label = "effect of melt alone" if subtracted else "projection"
    left.plot(time, level, color="black", linewidth=1, label=label)
    if subtracted:
        label = "run with no melt, subtracted"
        left.plot(time, result["sea_level_drift"], "--", color="tab:red", label=label)
    left.set(xlabel="year", ylabel="sea level (mm)")
    for axes in right:
        axes.set(xlabel="year", ylabel="std. deviation (mm)", title="Error budget")
        if axes.lines:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    left.legend()
    return figure


def budget_figure(result: Result) -> Figure:
    """Plot the mass budget of all the ice, and that of the grounded ice.

    The terms are means over each output interval, but the discharge is that of each output time.
    """
    time = result["time"]
    figure = new_figure(11, 4.4, _title(result))
    whole, grounded = figure.subplots(1, 2)

    def draw_rate(axes: Axes, gain: np.ndarray, label: str, **style: Any) -> None:
        """Plot the mean rate, in each output interval, of a cumulative mass change."""
        axes.stairs(np.diff(gain) / np.diff(time), time, baseline=None, label=label, **style)

    *terms, (total, change) = budget_rows(result).items()
    for label, gain in terms:
        draw_rate(whole, gain, label, linewidth=1.5)
    draw_rate(whole, change, total, color="black", linestyle="--", linewidth=1.5)
    draw_rate(grounded, result[GROUNDED_SURFACE], "surface mass balance", linewidth=1.5)
    grounded.plot(time, result["discharge"], ".-", color="tab:red", label="discharge")
    whole.set(xlabel="year", ylabel="gain (Gt/yr)", title="All the ice")
    grounded.set(xlabel="year", ylabel="Gt/yr", title="The grounded ice")
    for axes in (whole, grounded):
        axes.axhline(0, color="0.7", linewidth=0.5)
        axes.legend()
    return figure


def projection_maps(result: Result) -> Figure:
    """Map the thinning, its initial rate, and sea level's sensitivity to each control."""
    thinning = result["thickness"][0] - result["thickness"][-1]
    rows = [
        [
            Panel(result, thinning, f"Thinning by year {result['time'][-1]:g}", "m", True),
            Panel(result, -result["initial_drift"], "Initial thinning rate, no melt", "m/yr", True),
        ],
        [
            Panel(result, result[key], f"Sensitivity to log {name}", "mm, for a cell", True)
            for name, control in CONTROLS.items()
            if (key := f"sensitivity_{control.field}") in result
        ],
    ]
    return map_figure([row for row in rows if row], _title(result))


def sounding_figure(result: Result) -> Figure:
    """Map the share of sea level's variance that one more thickness measurement would remove."""
    gain = np.where(result["mask"] == Cover.GROUNDED, 100 * result["sounding_gain"], np.nan)
    label = "% of the inverted fields' variance"
    panel = Panel(result, gain, "Gain from one thickness measurement", label, limit=np.nanmax(gain))
    return map_figure([[panel]], _title(result))


def grounding_line_figure(result: Result) -> Figure:
    """Map the grounding line in time, on the part of the grid where ice ever floats."""
    x, y, time = result["x"] / 1e3, result["y"] / 1e3, result["time"]
    icy = result["mask"] != Cover.ICE_FREE
    fractions = np.where(icy, result["grounded_fraction"], np.nan)
    rows, columns = np.nonzero((fractions < 0.5).any(axis=0))
    limits = [
        (axis[max(places.min() - 5, 0)], axis[min(places.max() + 5, len(axis) - 1)])
        for axis, places in ((x, columns), (y, rows))
    ]
    shape = np.clip(np.ptp(limits[1]) / np.ptp(limits[0]), 0.3, 1.5)
    figure = new_figure(8.5, 6.5 * shape + 1.2, _title(result))
    axes = figure.subplots()
    axes.pcolormesh(x, y, fractions[0], cmap="Blues_r", vmin=-2, vmax=1, shading="nearest")
    scale = ScalarMappable(Normalize(0, time[-1] or 1), colormaps["plasma"])
    for index in np.unique(np.linspace(0, len(time) - 1, 11).round().astype(int)):
        colour = scale.to_rgba(time[index])
        axes.contour(x, y, fractions[index], [0.5], colors=[colour], linewidths=0.9)
    axes.set(xlim=limits[0], ylim=limits[1], xlabel="x (km)", ylabel="y (km)", aspect="equal")
    axes.set(facecolor="0.8", title="The grounding line's path; blue ice floats in year 0")
    figure.colorbar(scale, ax=axes, label="year")
    return figure


def has_grounding_line(result: Result) -> bool:
    """Whether a projection has both grounded and floating ice."""
    fractions = result["grounded_fraction"][:, result["mask"] != Cover.ICE_FREE]
    return bool(fractions.min() < 0.5 < fractions.max())
