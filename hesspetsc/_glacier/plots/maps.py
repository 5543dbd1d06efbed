"""Maps of fields on the ice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hesspetsc._engine.storage.plots import Result as Result
from hesspetsc._engine.storage.plots import new_figure
from hesspetsc._glacier.case import Cover

_OUTLINES = {"ice front": "black", "grounding line": "#00b050"}

# In inches: the box of a map, and the margins beside, above and below it.
_BOX, _LEFT, _BAR, _ABOVE, _BELOW = 2.8, 0.9, 1.25, 0.4, 0.6


@dataclass(frozen=True, eq=False)
class Panel:
    """A field on the grid of `result`. A signed one is centred on zero.

    Its colour scale ends at `limit`, or is that of the field `scale_of`, or else is its own.
    """

    result: Result
    values: np.ndarray
    title: str
    label: str
    signed: bool = False
    limit: float | None = None
    scale_of: np.ndarray | None = None


def _faces(result: Result, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The line segments, in km, between cells of one kind and cells of the other."""
    x, y = result["x"] / 1e3, result["y"] / 1e3
    half = np.array([x[1] - x[0], y[1] - y[0]]) / 2
    segments = []
    for across, ahead, behind in (
        ([1, 0], np.s_[:, 1:], np.s_[:, :-1]),
        ([0, 1], np.s_[1:], np.s_[:-1]),
    ):
        rows, columns = np.nonzero((one[ahead] & other[behind]) | (other[ahead] & one[behind]))
        middles = np.column_stack([x[columns], y[rows]]) + half * across
        along = half * across[::-1]
        segments.append(np.stack([middles - along, middles + along], axis=1))
    return np.concatenate(segments)


def _outlines(result: Result) -> dict[str, np.ndarray]:
    """Return the line segments of the ice front and of the grounding line."""
    mask = result["mask"]
    return {
        "ice front": _faces(result, mask != Cover.ICE_FREE, mask == Cover.ICE_FREE),
        "grounding line": _faces(result, mask == Cover.GROUNDED, mask == Cover.FLOATING),
    }


def _on_ice(result: Result, values: np.ndarray) -> np.ndarray:
    """Return the values with NaN in ice-free cells."""
    return np.where(result["mask"] != Cover.ICE_FREE, values, np.nan)


def _norm(panel: Panel) -> Normalize:
    """Choose a colour scale: linear, or asinh if a few cells would take the whole range."""
    values = _on_ice(panel.result, panel.values if panel.scale_of is None else panel.scale_of)
    sizes = np.abs(values[np.isfinite(values)])
    top = panel.limit or sizes.max(initial=0.0) or 1.0
    bottom = -top if panel.signed else 0.0
    bulk = np.quantile(sizes, 0.9) if len(sizes) else top
    if panel.limit is None and bulk < top / (12 if panel.signed else 5):
        return AsinhNorm(max(bulk, top / 300), bottom, top)
    return Normalize(bottom, top)


def show_cells(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    """Draw a field whose cells have their centres at x and y, on axes in km. Return its image."""
    extent = np.ravel([1.5 * axis[[0, -1]] - 0.5 * axis[[1, -2]] for axis in (x, y)]) / 1e3
    axes.set(xlabel="x (km)", ylabel="y (km)", facecolor="0.8")
    axes.locator_params(nbins=4)
    return axes.imshow(values, origin="lower", extent=extent, interpolation="nearest", **style)


def draw_map(axes: Axes, bar_axes: Axes, panel: Panel, outlines: dict[str, np.ndarray]) -> None:
    """Draw one panel with its colour bar, the ice front and the grounding line."""
    result, norm, colours = panel.result, _norm(panel), "RdBu_r" if panel.signed else "magma"
    values = _on_ice(result, panel.values)
    image = show_cells(axes, result["x"], result["y"], values, cmap=colours, norm=norm)
    bar = axes.figure.colorbar(image, cax=bar_axes, label=panel.label)
    if isinstance(norm, AsinhNorm):
        marks = np.outer(10.0 ** np.arange(-30, 30), [1] if panel.signed else [1, 3]).ravel()
        marks = marks[(marks > 0.8 * norm.linear_width) & (marks <= norm.vmax)]
        ticks = [*-marks[::-1][: len(marks) * panel.signed], 0, *marks]
        bar.minorticks_off()
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    else:
        bar_axes.locator_params(nbins=5)
    axes.set_title(panel.title, y=1.0)
    for name, lines in outlines.items():
        collection = LineCollection(lines, colors=_OUTLINES[name], linewidths=0.6)
        axes.add_collection(collection, autolim=False)


def map_figure(rows: Sequence[Sequence[Panel]], title: str = "") -> Figure:
    """Draw rows of maps of one grid, with axis labels only at the figure's left and foot.

    They are placed by rule: Matplotlib's own layouts would take most of a small job's time.
    """
    columns, result = max(map(len, rows)), rows[0][0].result
    height, width = (len(result[name]) * np.ptp(result[name][:2]) for name in "yx")
    shape = height / width
    box = _BOX * (1.7 if columns == 1 else 1.0)
    across = box / max(shape / 1.7, 1)
    up = across * shape
    pitch = box + _BAR, max(up, 0.3 * box) + _ABOVE
    size = np.array([_LEFT + columns * pitch[0], len(rows) * pitch[1] + _BELOW + 0.7])
    figure = new_figure(size[0], size[1], title, layout=None)
    drawn = {name: lines for name, lines in _outlines(result).items() if len(lines)}
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            left, top = _LEFT + column * pitch[0], size[1] - 0.35 - _ABOVE - row * pitch[1]
            tall = max(up, 0.3 * box)
            places = (left, top - up, across, up), (left + across + 0.08, top - tall, 0.14, tall)
            axes, bar_axes = (figure.add_axes(tuple(each / np.tile(size, 2))) for each in places)
            draw_map(axes, bar_axes, panel, drawn)
            axes.xaxis.set_visible(row == len(rows) - 1)
            axes.yaxis.set_visible(not column)
    if drawn:
        keys = [Line2D([], [], color=_OUTLINES[name], label=name) for name in sorted(drawn)]
        figure.legend(handles=keys, loc="lower center", ncols=2, frameon=False)
    return figure
