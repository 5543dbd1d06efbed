"""The figures of any model's results: which each kind has, their drawing and their saving."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._engine.options import COMPARED
from hesspetsc._engine.storage.files import read_result
from hesspetsc._engine.storage.safe_files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Result = dict[str, Any]
Figures = dict[str, Callable[[], "Figure"]]
# A model's own figures of a file's result, or of two spectra. They join or replace the common ones.
OwnFigures = Callable[[Path, Sequence[Result]], Figures]
_COLOURS = ("0.55", "black")
_INSET_RANKS = 50
_WHOLE_TICKS = {"integer": True, "steps": None}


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
    kind, name = result["attributes"]["result"], name_of(result)
    if kind in ("spectrum", "checkpoint"):
        if not all(len(each["eigenvalues"]) for each in results):
            raise InputError(
                f"{path} has a spectrum with no eigenpairs. Continue it with `resume`."
            )
        rows = [leading_eigenvectors(each) for each in results]
        return {
            "eigenvalues": partial(eigenvalue_figure, results),
            "eigenvectors": partial(vector_figure, result, rows, f"Eigenvectors: {name}"),
            "residuals": partial(residual_figure, results),
        }
    if kind == "angles":
        return {"angles": partial(angle_figure, result)}
    if kind == "invert":
        row = {"MAP estimate": result.get("control")}
        return {
            "maps": partial(vector_figure, result, [row], f"Inversion: {name}"),
            "convergence": partial(convergence_figure, result),
        }
    if kind == "uncertainty":
        if "posterior_std" not in result:
            raise InputError(f"{path} has no deviations yet. Continue it with `resume`.")
        row = {f"{of.title()} std. deviation": result[f"{of}_std"] for of in ("prior", "posterior")}
        row |= {f"Sample {n}": sample for n, sample in enumerate(result["samples"][:2], 1)}
        return {
            "maps": partial(vector_figure, result, [row], f"Posterior: {name}"),
            "spectrum": partial(posterior_spectrum, result),
        }
    return {}


def save_figures(figures: Figures, folder: Path, prefix: str = "") -> list[Path]:
    """Draw each figure into `folder` as a PNG file, and return the paths."""
    paths = [folder / f"{prefix}{name}.png" for name in figures]
    for path, draw in zip(paths, figures.values(), strict=True):
        with replacing(path) as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # From a file's name.
            draw().savefig(stream, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return paths


def new_figure(
    width: float, height: float, title: str = "", layout: str | None = "constrained"
) -> Figure:
    """Return an empty figure of this size in inches, whose title is shown as plain text."""
    from matplotlib.figure import Figure  # It loads slowly, and many jobs draw nothing.

    figure = Figure(figsize=(width, height), layout=layout)
    if title:  # It may hold a file's name, in which $ must not start mathematics.
        figure.suptitle(title, y=None if layout else 1 - 0.1 / height, parse_math=False)
    return figure


def name_of(result: Result) -> str:
    return str(result["attributes"].get("case", "a matrix"))


def label_of(spectrum: Result) -> str:
    return str(spectrum["attributes"].get("hessian", "matrix")).upper().replace("$", r"\$")


def _with_units(label: str, result: Result, name: str) -> str:
    return label if result["units"][name] == "1" else f"{label} ({result['units'][name]})"


def draw_eigenvalues(axes: Axes, spectrum: Result, colour: str) -> None:
    """Plot the eigenvalues' magnitudes on a log scale, with circles for negative ones."""
    values, modes = spectrum["eigenvalues"], spectrum["mode"]
    for chosen, marker, sign in ((values > 0, "+", ""), (values < 0, "o", ", negative")):
        if chosen.any():
            style = {"color": colour, "fillstyle": "none", "markersize": 5}
            axes.semilogy(
                modes[chosen], abs(values[chosen]), marker, label=label_of(spectrum) + sign, **style
            )
    axes.set_xlabel("mode")
    axes.locator_params("x", nbins=10, **_WHOLE_TICKS)


def eigenvalue_figure(spectra: Sequence[Result], divisors: Sequence[int] = ()) -> Figure:
    """Plot one or two spectra, and the first divided by up to two `divisors`."""
    first = spectra[0]
    subject = filter(None, [name_of(first), first["attributes"].get("functional")])
    figure = new_figure(7.5, 5, f"Eigenvalues: {', '.join(subject)}")
    axes = figure.add_subplot(ylabel=_with_units("size of the eigenvalue", first, "eigenvalues"))
    for spectrum, colour in zip(spectra, _COLOURS[-len(spectra) :], strict=True):
        draw_eigenvalues(axes, spectrum, colour)
    for divisor, colour in zip(divisors, ("tab:blue", "tab:red"), strict=False):
        sizes, label = abs(first["eigenvalues"]) / divisor, f"{label_of(first)} / {divisor}"
        axes.plot(first["mode"], sizes, "--", color=colour, label=label)
    if axes.lines:
        axes.legend()
    return figure


def leading_eigenvectors(spectrum: Result, count: int = 5) -> dict[str, np.ndarray]:
    """Return a spectrum's first eigenvectors, by their titles."""
    pairs = zip(spectrum["eigenvalues"], spectrum["eigenvectors"][:count], strict=False)
    return {f"{label_of(spectrum)} {n}: {value:.4g}": v for n, (value, v) in enumerate(pairs, 1)}


def vector_figure(result: Result, rows: Sequence[Mapping[str, Any]], title: str) -> Figure:
    """Draw rows of vectors by their titles, and each component in a row of its own.

    They are maps on a plane, or on the middle plane of a volume, and otherwise curves.
    """
    if "component" in result:
        parts = result["component"]
        rows = [{f"{k} [{i}]": v[..., i] for k, v in row.items()} for row in rows for i in parts]
    columns = max(map(len, rows))
    figure = new_figure(1 + 3.4 * columns, 0.5 + 2.8 * len(rows), title)
    for place, row in enumerate(rows):
        for column, (name, values) in enumerate(row.items(), 1):
            axes = figure.add_subplot(len(rows), columns, place * columns + column, title=name)
            if values.ndim == 1:
                axes.plot(values, color="black", linewidth=0.8)
                axes.set_xlabel("row" if "row" in result else "x")
                continue
            plane, top = values[len(values) // 2] if values.ndim == 3 else values, abs(values).max()
            colours, bottom = ("RdBu_r", -top) if values.min() < 0 else ("magma", 0)
            figure.colorbar(axes.pcolormesh(plane, cmap=colours, vmin=bottom, vmax=top))
            axes.set(xlabel="x", ylabel="y")
    return figure


def residual_figure(spectra: Sequence[Result]) -> Figure:
    """Plot each mode's eigenvalue residual and orthogonality residual."""
    figure = new_figure(10, 4, f"Residuals: {name_of(spectra[0])}")
    labels = {"eigen": "eigenvalue", "orthogonality": "orthogonality"}
    for axes, (name, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for spectrum, colour in zip(spectra, _COLOURS[-len(spectra) :], strict=True):
            shown = np.maximum(spectrum[f"{name}_residual"], 1e-17)
            axes.semilogy(spectrum["mode"], shown, ".", color=colour, label=label_of(spectrum))
        axes.set(xlabel="mode", ylabel=f"{label} residual")
        axes.locator_params("x", nbins=10, **_WHOLE_TICKS)
        axes.legend()
    return figure


def angle_figure(angles: Result) -> Figure:
    """Shade the principal angles at every subspace rank, with an inset of the first ranks."""

    def triangle(where: Axes, count: int) -> object:
        where.set_facecolor("#dbe9f6")
        where.locator_params(nbins=6, **_WHOLE_TICKS)
        table, extent = angles["principal_angles"][:count, :count].T, (0.5, count + 0.5) * 2
        style = {"vmin": 0, "vmax": np.pi / 2, "origin": "lower", "interpolation": "nearest"}
        return where.imshow(table, "gray_r", extent=extent, **style)

    a, b = (angles["attributes"][f"hessian_{name}"].upper() for name in "ab")
    figure = new_figure(7.5, 6.3, f"Principal angles between {a} and {b}")
    axes, count = figure.add_subplot(), len(angles["rank"])
    bar = figure.colorbar(triangle(axes, count), label="principal angle (radians)", shrink=0.8)
    bar.set_ticks(np.linspace(0, np.pi / 2, 5), labels=["0", "π/8", "π/4", "3π/8", "π/2"])
    axes.set(xlabel="rank k of the subspaces", ylabel="angle number, ascending")
    if count > _INSET_RANKS:
        triangle(axes.inset_axes((0.08, 0.57, 0.4, 0.4)), _INSET_RANKS)
    return figure


def convergence_figure(result: Result) -> Figure:
    """Plot an inversion's cost, gradient norm and any misfit at each step."""
    names = [name for name in ("cost", "gradient_norm", "rms_misfit") if name in result]
    figure = new_figure(4 * len(names), 3.8, f"Inversion: {name_of(result)}")
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        axes.plot(result["iteration"], result[name], ".-", color="black")
        axes.set(xlabel="step", ylabel=_with_units(name.replace("_", " "), result, name))
        axes.set_yscale("log" if result[name].min() > 0 else "linear")
    return figure


def posterior_spectrum(result: Result) -> Figure:
    """Plot the eigenvalues, and any quantity's standard deviation as eigenpairs are added."""
    attributes, count = result["attributes"], 1 + ("quantity_std" in result)
    figure = new_figure(5.5 * count, 4.2, f"Posterior: {name_of(result)}")
    left = figure.add_subplot(1, count, 1, ylabel="size of the prior-preconditioned eigenvalue")
    draw_eigenvalues(left, result, "black")
    left.axhline(1, color="tab:red", linestyle="--", label="data and prior weigh the same")
    if is_whole := "informed_directions" in attributes:
        left.set_title(f"{counted(attributes['informed_directions'], 'eigenvalue')} above 1 in all")
    if count > 1:
        label = _with_units(f"std. deviation of {attributes['quantity']}", result, "quantity_std")
        right = figure.add_subplot(1, 2, 2, xlabel="pairs", ylabel=label)
        right.plot(result["pairs"], result["quantity_std"], color="black", label="from the pairs")
        full = attributes["quantity_deviation" if is_whole else "quantity_std_by_cg"]
        if np.isfinite(full):
            right.axhline(full, color="tab:red", label="with the full Hessian")
        right.set_yscale("log" if result["quantity_std"].min() > 0 else "linear")
    for axes in figure.axes:
        axes.legend()
    return figure
