"""Which figures each kind of result has, and the saving of figures."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.options import COMPARED
from hesspetsc._engine.storage import plots
from hesspetsc._engine.storage.files import read_result
from hesspetsc._engine.storage.plots import Result
from hesspetsc._engine.storage.safe_files import replacing

Figures = dict[str, Callable[[], Figure]]
# A model's own figures of a file's result, or of two spectra. They join or replace the common ones.
OwnFigures = Callable[[Path, Sequence[Result]], Figures]


def figures_of(path: Path, own: OwnFigures) -> Figures:
    """Return a function that draws each figure of a result's file or of `compare`'s folder."""
    if not os.path.isdir(path):
        results = [read_result(path)]
        return _common_figures(path, results) | own(path, results)
    names, angles = [name for name in COMPARED if (path / f"{name}.h5").exists()][:2], {}
    if (path / "angles.h5").exists():
        result = read_result(path / "angles.h5", "angles")
        names = [result["attributes"][f"hessian_{name}"] for name in "ab"]
        angles = _common_figures(path, [result])
    if not names or not set(names) <= set(COMPARED):
        raise InputError(f"{path} is not a folder of `compare`. Name a result's file.")
    results = [read_result(path / f"{name}.h5", "spectrum") for name in names]
    return _common_figures(path, results) | own(path, results) | angles


def _common_figures(path: Path, results: Sequence[Result]) -> Figures:
    """Return the figures that need no knowledge of the model."""
    result = results[0]
    kind, name = result["attributes"]["result"], plots.name_of(result)
    if kind in ("spectrum", "checkpoint"):
        if not all(len(each["eigenvalues"]) for each in results):
            raise InputError(
                f"{path} has a spectrum with no eigenpairs. Continue it with `resume`."
            )
        rows = [plots.leading_eigenvectors(each) for each in results]
        return {
            "eigenvalues": partial(plots.eigenvalue_figure, results),
            "eigenvectors": partial(plots.vector_figure, result, rows, f"Eigenvectors: {name}"),
            "residuals": partial(plots.residual_figure, results),
        }
    if kind == "angles":
        return {"angles": partial(plots.angle_figure, result)}
    if kind == "invert":
        row = {"MAP estimate": result.get("control")}
        return {
            "maps": partial(plots.vector_figure, result, [row], f"Inversion: {name}"),
            "convergence": partial(plots.convergence_figure, result),
        }
    if kind == "uncertainty":
        if "posterior_std" not in result:
            raise InputError(f"{path} has no deviations yet. Continue it with `resume`.")
        row = {f"{of.title()} std. deviation": result[f"{of}_std"] for of in ("prior", "posterior")}
        row |= {f"Sample {n}": sample for n, sample in enumerate(result["samples"][:2], 1)}
        return {
            "maps": partial(plots.vector_figure, result, [row], f"Posterior: {name}"),
            "spectrum": partial(plots.posterior_spectrum, result),
        }
    return {}


def save_figures(
    figures: Mapping[str, Callable[[], Figure]], folder: Path, prefix: str = ""
) -> list[Path]:
    """Draw each figure into `folder` as a PNG file, and return the paths."""
    paths = [folder / f"{prefix}{name}.png" for name in figures]
    for path, draw in zip(paths, figures.values(), strict=True):
        with replacing(path) as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # From a file's name.
            draw().savefig(stream, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return paths
