"""The five figures of Surawy-Stepney and Cornford, and the results behind them.

mpiexec -n 2 python drivers/paper_figures.py --output results/paper
"""

import argparse
import sys
from functools import partial
from pathlib import Path

from hesspetsc._cli.launcher import use_one_thread

use_one_thread()  # Before NumPy loads.

import numpy as np
from matplotlib.figure import Figure

import hesspetsc
from hesspetsc._cli.main import execute
from hesspetsc._io.results import read_result
from hesspetsc._plots import spectra
from hesspetsc._plots.drawing import save_figures
from hesspetsc._plots.maps import Panel, Result, map_figure, new_figure, product_rows
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI

DOMAINS = {"ice-shelf": "Ice Shelf", "twisty-stream": "Twisty Stream"}


def domain_figure(results: dict[str, Result]) -> Figure:
    cases = {name: hesspetsc.load_case(name, cells=len(results[name]["x"])) for name in DOMAINS}
    panels = [
        Panel(results[name], cases[name].fields()["friction"], title, "friction (Pa yr/m)")
        for name, title in DOMAINS.items()
    ]
    figure, stream = map_figure([panels], "The two domains"), cases["twisty-stream"]
    axes = figure.axes[-1]
    lines = axes.contour(
        stream.x / 1e3, stream.y / 1e3, stream.bed + stream.thickness, 4, colors="c"
    )
    axes.clabel(lines, fmt="surface %d m", fontsize=8)
    return figure


def similarity_figure(both: list[Result], angles: Result) -> Figure:
    figure = new_figure(13, 6.5, "Residuals and principal angles: twisty-stream")
    axes = figure.subplot_mosaic("ac;bc", width_ratios=(2, 3))
    spectra.draw_residuals([axes["a"], axes["b"]], both)
    spectra.draw_angles(axes["c"], angles)
    return figure


def print_claims(products: dict[str, Result], both: list[Result], angles: Result) -> None:
    """The numbers that docs/paper.md sets beside the paper's claims."""
    for name, result in products.items():
        ad, sosa = result["hvp_ad"].ravel(), result["hvp_sosa"].ravel()
        sizes = np.linalg.norm(ad), np.linalg.norm(sosa)
        print(
            f"{name}: products' ratio {sizes[0] / sizes[1]:.1f}, "
            f"cosine {ad @ sosa / np.prod(sizes):.2f}"
        )
    ratios, table = both[0]["eigenvalues"] / both[1]["eigenvalues"], angles["principal_angles"]
    for first, last in ((1, 5), (10, 200)):
        if last <= len(ratios):
            span = ratios[first - 1 : last]
            print(f"AD / SOSA, modes {first} to {last}: {span.min():.2f} to {span.max():.2f}")
    print(f"AD / SOSA, mode {len(ratios)}: {ratios[-1]:.2f}")
    largest = np.degrees(table.diagonal())
    print(f"largest angle at ranks 1 to 5: {largest[:5].round(1)} degrees")
    print(f"over 85 degrees from rank {np.flatnonzero(largest <= 85).max(initial=-1) + 2} on")
    for rank in (rank for rank in (10, 50, 100, 200, 500) if rank <= len(table)):
        row = table[rank - 1, :rank]
        print(
            f"rank {rank}: {np.mean(row < np.pi / 8):.0%} under pi/8, "
            f"{np.mean(row > 3 * np.pi / 8):.0%} over 3 pi/8"
        )


def draw(folder: Path) -> None:
    products = {name: read_result(folder / f"{name}.h5") for name in DOMAINS}
    *both, angles = (read_result(folder / f"{name}.h5") for name in ("ad", "sosa", "angles"))
    rows = [row for result in products.values() for row in product_rows(result)]
    figures = {
        "1-domains": partial(domain_figure, products),
        "2-products": partial(map_figure, rows, "Ice Shelf (above) and Twisty Stream (below)"),
        "3-eigenvectors": partial(spectra.eigenvector_figure, both),
        "4-eigenvalues": partial(spectra.eigenvalue_figure, both),
        "5-angles": partial(similarity_figure, both, angles),
    }
    print(*save_figures(figures, folder), sep="\n")
    print_claims(products, both, angles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    parser.add_argument("--modes", default="500")
    parser.add_argument("--cells", help="along x of both domains (the paper's)")
    parser.add_argument("--overwrite", action="store_true")
    arguments = parser.parse_args()
    folder = arguments.output.absolute()
    shared = ["--no-plots"] + ["--overwrite"] * arguments.overwrite
    shared += ["--cells", arguments.cells] if arguments.cells else []
    commands = [["hvp", name, "--output", str(folder / f"{name}.h5")] for name in DOMAINS]
    commands.append(
        [
            "compare",
            "twisty-stream",
            "--modes",
            arguments.modes,
            "--solver",
            "block",
            "--output",
            str(folder),
        ]
    )
    for command in commands:
        if code := execute(command + shared):
            sys.exit(code)
    on_root(MPI.COMM_WORLD, partial(draw, folder))


if __name__ == "__main__":
    main()
