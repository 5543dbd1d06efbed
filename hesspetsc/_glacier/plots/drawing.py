"""The figures that a glacier's results have, beside those of any model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hesspetsc._engine.storage import plots
from hesspetsc._engine.storage.figures import Figures
from hesspetsc._engine.storage.plots import Result
from hesspetsc._glacier.observations import SPEED
from hesspetsc._glacier.plots import inference, projection
from hesspetsc._glacier.plots.maps import eigenvector_rows, map_figure, product_rows, speed_panel
from hesspetsc._glacier.results.inversion_files import stored_case

# Surawy-Stepney and Cornford set SOSA's eigenvalues beside these fractions of AD's.
_DIVISORS = (3, 4)


def glacier_figures(path: Path, results: Sequence[Result]) -> Figures:
    """Return a function that draws each figure of a glacier's result. Other results have none."""
    result = results[0]
    if "mask" not in result:
        return {}
    kind, case = result["attributes"]["result"], result["attributes"].get("case")
    if kind == "solve":
        return {"speed": partial(map_figure, [[speed_panel(result)]], case)}
    if kind == "hvp":
        return {"products": partial(map_figure, product_rows(result), case)}
    if kind == "spectrum":
        divisors = _DIVISORS if [plots.label_of(each) for each in results] == ["AD", "SOSA"] else ()
        return {
            "eigenvalues": partial(plots.eigenvalue_figure, results, divisors),
            "eigenvectors": partial(map_figure, eigenvector_rows(results), f"Eigenvectors: {case}"),
        }
    if kind == "invert":
        source = stored_case(path)
        observed = np.linalg.norm(SPEED.observed(source), axis=-1)
        if source.weight is not None:
            observed[~(source.weight > 0)] = np.nan
        return {"maps": partial(inference.inversion_maps, result, observed, source.dhdt)}
    if kind == "project":
        drawn = {"sea-level": projection.sea_level_figure, "maps": projection.projection_maps}
        if len(result.get("discharge", ())) > 1:
            drawn["budget"] = projection.budget_figure
        if "sounding_gain" in result:
            drawn["sounding-gain"] = projection.sounding_figure
        if projection.has_grounding_line(result):
            drawn["grounding-line"] = projection.grounding_line_figure
    else:
        drawn = {"maps": inference.posterior_maps}
        if "velocity_spread_linear" in result:
            drawn["check"] = inference.sample_check_maps
    return {name: partial(draw, result) for name, draw in drawn.items()}
