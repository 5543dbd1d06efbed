"""The figure of `inspect`: a case's geometry, observations and boundary conditions."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from hesspetsc._engine.storage.plots import new_figure
from hesspetsc._glacier.case import Case, field_units, stacked
from hesspetsc._glacier.geometry import Geometry, floats, has_ice
from hesspetsc._glacier.plots.maps import show_cells

# A map to draw: its x, its y, its values and their units.
Map = tuple[np.ndarray, np.ndarray, np.ndarray, str]
_COLUMNS = 3
_COVERS = {"no ice": "0.8", "grounded": "white", "floating": "#9ecae1", "dropped": "#fdd0a2"}


def case_figure(
    case: Case, geometry: Geometry | None, title: str, forcing: Mapping[str, Map]
) -> Figure:
    """Draw a case's fields, forcing and edges. `geometry` is None if it cannot be solved."""
    icy, fields = has_ice(case), case.fields()
    observed = "vx", "vy", "speed", "dhdt"
    if case.vx is not None and case.vy is not None and case.speed is None:
        fields = {**fields, "speed": np.hypot(case.vx, case.vy)}
    maps = {}
    for name in ("thickness", "bed", "surface", "friction", *observed):
        if name in fields:
            values = np.where(icy | (name == "bed"), fields[name], np.nan)
            label = "observed " * (name in observed) + name
            maps[label] = case.x, case.y, values, field_units(name, case.physics)
    figure = fields_figure({**maps, **forcing}, title, extra_panels=1)
    _draw_edges(figure.axes[-1], case, geometry, icy)
    return figure


def fields_figure(maps: Mapping[str, Map], title: str, extra_panels: int = 0) -> Figure:
    """Draw each field on its own grid, and then some empty panels."""
    count = len(maps) + extra_panels
    rows, columns = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
    figure = new_figure(4.8 * columns, 3.8 * rows + 0.4, title)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes, (name, (x, y, values, units)) in zip(panels, maps.items(), strict=False):
        image = show_cells(axes, x, y, np.ma.masked_invalid(values))
        axes.set_title(name)
        bar = figure.colorbar(image, cax=axes.inset_axes((1.03, 0.0, 0.05, 1.0)))
        bar.set_label(units, parse_math=False)
    return figure


def _draw_edges(axes: Axes, case: Case, geometry: Geometry | None, icy: np.ndarray) -> None:
    """Draw grounded, floating and dropped ice, with the prescribed cells and the walls."""
    if geometry is None:
        cover = icy * (1 + floats(case.physics, case.thickness, case.bed, case.mask))
    else:
        cover, icy = np.where(icy & ~geometry.ice, 3, geometry.cover), geometry.ice
    colours = ListedColormap(list(_COVERS.values()))
    show_cells(axes, case.x, case.y, cover, cmap=colours, vmin=-0.5, vmax=3.5)
    axes.set_title("ice and edges")
    prescribed = np.isfinite(stacked(case, "vx_fixed", "vy_fixed")).any(axis=-1)
    rim = np.ones(case.shape, bool)
    rim[1:-1, slice(None) if case.periodic_x else slice(1, -1)] = False
    for index, (name, colour) in enumerate(_COVERS.items()):
        if (cover == index).any():
            axes.scatter([], [], marker="s", color=colour, edgecolor="0.4", label=name)
    marks = {"prescribed": (prescribed, "#08519c"), "wall": (rim & ~prescribed, "#d7191c")}
    for name, (cells, colour) in marks.items():
        rows, columns = np.nonzero(cells & icy)
        if len(rows):
            x, y = case.x[columns] / 1e3, case.y[rows] / 1e3
            axes.scatter(x, y, s=9, marker="s", color=colour, label=name, clip_on=False, zorder=3)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, handletextpad=0)
