"""The main job with both solvers, beside the SciPy baseline and the paper's method, in one run.

.venv/bin/python benchmarks/headline.py
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import Run, difference, hesspetsc, measure, read_pairs

HERE = Path(__file__).parent
KINDS = ("ad", "sosa")
PHASES = {
    "start-up": ["Main Stage"],
    "forward solve": ["Forward"],
    "Hessian set-up": ["Linearise"],
    "eigensolve": ["Eigensolve"],
    "  its solves": ["Eigensolve/HessSolve"],
    "  its JAX kernels": ["Eigensolve/HessKernel"],
    "  its orthogonalisation": ["Eigensolve/HessOrthog", "Eigensolve/BVOrthogonalizeV"],
    "residuals": ["Residuals"],
    "angles": ["Angles"],
    "writing": ["Output"],
}


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_phases(runs: dict[str, Run], floors: dict[str, float]) -> None:
    print()
    row("seconds", *runs)
    row(*["---"] * (1 + len(runs)))
    for label, names in PHASES.items():
        row(label, *(f"{sum(run.phases[name] for name in names):.1f}" for run in runs.values()))
    row("floor of the eigensolve's solves", *(f"{floors[solver]:.1f}" for solver in runs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--cells", 180), ("--modes", 500), ("--ranks", 2)):
        parser.add_argument(name, type=int, default=default)
    arguments = parser.parse_args()
    size = ["--cells", arguments.cells, "--modes", arguments.modes]
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", arguments.ranks, sys.executable]
    probe = measure([*launcher, HERE / "floor.py", arguments.cells])
    entries, bandwidth, speed = map(float, probe.output.split()[-3:])
    # Two solves a product, and two sweeps a solve, of 8 bytes or 2 flops an entry.
    least = {"krylov-schur": 32e-9 * entries / bandwidth, "block": 8e-9 * entries / speed}

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        output = ["--output", folder / "scipy.json"]
        scipy_run = measure([sys.executable, HERE / "scipy_baseline.py", *size, *output])
        scipy = json.loads((folder / "scipy.json").read_text())
        # Its own clock, which leaves out its checks and its trial of the paper's method.
        baseline = scipy["forward_seconds"] + sum(scipy[kind]["seconds"] for kind in KINDS)
        products = [scipy[kind]["products"] for kind in KINDS]
        paper = np.dot(products, [scipy[kind]["refactoring_product_seconds"] for kind in KINDS])
        row(
            "method",
            "seconds",
            "times as fast",
            "products",
            "GB a process",
            "largest residual",
            "eigenvalues off SciPy's",
        )
        row(*["---"] * 7)
        row(
            "a factor for every solve (extrapolated)",
            f"{paper:,.0f}",
            f"{baseline / paper:.2f}",
            sum(products),
            "",
            "",
            "",
        )
        residual = max(scipy[kind]["residual"] for kind in KINDS)
        row(
            "SciPy baseline",
            f"{baseline:.1f}",
            1,
            sum(products),
            f"{max(scipy_run.gigabytes):.2f}",
            f"{residual:.0e}",
            "",
        )

        runs, floors = {}, {}
        for solver, product_seconds in least.items():
            job = ["compare", "twisty-stream", *size, "--solver", solver, "--output", folder]
            runs[solver] = run = hesspetsc(arguments.ranks, *job)
            pairs = {kind: read_pairs(folder / f"{kind}.h5") for kind in KINDS}
            off = max(
                difference(pairs[kind].eigenvalues, scipy[kind]["eigenvalues"]) for kind in KINDS
            )
            floors[solver] = product_seconds * max(each.products for each in pairs.values())
            row(
                solver,
                f"{run.seconds:.1f}",
                f"{baseline / run.seconds:.2f}",
                sum(each.products for each in pairs.values()),
                f"{max(run.gigabytes):.2f}",
                f"{max(each.residual for each in pairs.values()):.0e}",
                f"{off:.0e}",
            )
    print_phases(runs, floors)
    print(f"\nSciPy: AD {scipy['ad']['seconds']:.0f} s, SOSA {scipy['sosa']['seconds']:.0f} s.")
    print(f"A rank streams {bandwidth:.1f} GB/s and multiplies at {speed:.0f} GFlop/s.")


if __name__ == "__main__":
    main()
