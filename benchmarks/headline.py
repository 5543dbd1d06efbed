"""The main job beside the SciPy baseline, the strongest peer and the release, in one run.

    .venv/bin/python benchmarks/headline.py --peer-python PYTHON --other-stack .venv-debian

The peer's Python needs scikit-sparse 0.5. The runs take turns, and each time is a median.
"""

import argparse
import json
import os
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Run, difference, header, hesspetsc, measure, read_pairs, row, unpack_release

HERE = Path(__file__).resolve().parent
KINDS = ("ad", "sosa")
SOLVERS = ("krylov-schur", "block")
PHASES = {
    "start-up": ["Main Stage"],
    "forward solve": ["Forward"],
    "Hessian set-up": ["Linearise"],
    "eigensolve": ["Eigensolve"],
    "... its solves": ["Eigensolve/HessSolve"],
    "... its JAX kernels": ["Eigensolve/HessKernel"],
    "... its orthogonalisation": ["Eigensolve/HessOrthog", "Eigensolve/BVOrthogonalizeV"],
    "residuals": ["Residuals"],
    "angles": ["Angles"],
    "writing": ["Output"],
    "checks, within these": [f"{s}/HessCheck" for s in ("Linearise", "Eigensolve", "Residuals")],
}


@dataclass
class Method:
    """The timed runs of one method, and the answers of its last run."""

    runs: list[Run] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    answers: dict = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return float(np.median(self.times))

    def of_both(self, name: str) -> list:
        return [self.answers[kind][name] for kind in KINDS]


def run_scipy(method: Method, python: str, *words: object) -> None:
    """Run the SciPy baseline once, and record its time and answers in `method`."""
    script = [python, HERE / "scipy_baseline.py"]
    method.runs.append(measure([*script, *words, "--output", "scipy.json"]))
    method.answers = json.loads(Path("scipy.json").read_text())
    method.times.append(method.answers["seconds"])


def run_compare(
    method: Method, words: list[object], python: str = sys.executable, **how: Any
) -> None:
    """Run `compare` once on 2 ranks, and record its time and answers in `method`."""
    run = hesspetsc(2, "compare", "twisty-stream", *words, "--output", "out", python=python, **how)
    method.runs.append(run)
    method.times.append(run.seconds)
    method.answers = {kind: vars(read_pairs(Path("out", f"{kind}.h5"))) for kind in KINDS}


def run_all(arguments: argparse.Namespace) -> dict[str, Method]:
    """Time every method, after an untimed run of each solver that fills the cache."""
    size = ["--cells", arguments.cells, "--modes", arguments.modes]
    release = str(unpack_release(Path.cwd() / "release"))
    methods: dict[str, Method] = defaultdict(Method)
    stacks = {"": sys.executable}
    if arguments.other_stack:
        stacks[", on the other stack"] = str(arguments.other_stack / "bin" / "python")
    for python, solver in product(stacks.values(), SOLVERS):
        run_compare(Method(), [*size, "--solver", solver], python)
    for turn in range(arguments.rounds):
        if arguments.baseline and turn < arguments.slow_rounds:
            run_scipy(methods["SciPy baseline"], sys.executable, *size)
        run_scipy(methods["strongest peer"], arguments.peer_python, *size, "--peer")
        for solver in SOLVERS:
            words = [*size, "--solver", solver]
            if turn < arguments.slow_rounds:
                run_compare(methods[f"release, {solver}"], words, PYTHONPATH=release)
            for suffix, python in stacks.items():
                if solver == "block" or not suffix or turn < arguments.slow_rounds:
                    run_compare(methods[solver + suffix], words, python)
        if turn < arguments.slow_rounds:
            run_compare(methods["block, with an empty cache"], words, HESSPETSC_CACHE=f"new{turn}")
    return methods


def print_times(methods: dict[str, Method]) -> None:
    """Print the table of each method's time, memory and accuracy."""
    peer, first = methods["strongest peer"], methods["release, block"]
    names = "each run", "median seconds", "times the peer's speed", "products", "GB a process"
    header("method", *names, "largest residual", "eigenvalues off the release's")
    for name, method in methods.items():
        pairs = zip(method.of_both("eigenvalues"), first.of_both("eigenvalues"), strict=True)
        row(
            name,
            ", ".join(f"{each:.1f}" for each in method.times),
            f"{method.seconds:.1f}",
            f"{peer.seconds / method.seconds:.2f}",
            f"{sum(method.of_both('products')):,}",
            f"{np.median([max(run.gigabytes) for run in method.runs]):.2f}",
            f"{max(method.of_both('residual')):.0e}",
            f"{max(difference(np.array(own), other) for own, other in pairs):.0e}",
        )
    if (baseline := methods.get("SciPy baseline")) is None:
        return
    paper = np.dot(baseline.of_both("products"), baseline.of_both("refactoring_product_seconds"))
    print(f"\nThe paper's method, a factor for every solve, would take {paper:,.0f} s.")


def print_phases(methods: dict[str, Method], cells: int) -> None:
    """Print the table of each phase's time, beside the hardware's floor for the solves."""
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", 2, sys.executable]
    probe = measure([*launcher, HERE / "floor.py", cells])
    entries, bandwidth, speed = map(float, probe.output.split()[-3:])
    # Two solves a product, and two sweeps a solve, of 8 bytes or 2 flops an entry.
    least = {"krylov-schur": 32e-9 * entries / bandwidth, "block": 8e-9 * entries / speed}
    names = [prefix + solver for solver in SOLVERS for prefix in ("release, ", "")]
    header("seconds", *names)
    for label, parts in PHASES.items():
        sums = ([sum(run.phases[p] for p in parts) for run in methods[n].runs] for n in names)
        row(label, *(f"{np.median(each):.2f}" for each in sums))
    floors = (least[n.split()[-1]] * max(methods[n].of_both("products")) for n in names)
    row("floor of the eigensolve's solves", *(f"{each:.2f}" for each in floors))
    print(f"\nA rank streams {bandwidth:.1f} GB/s and multiplies at {speed:.0f} GFlop/s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("--cells", 180), ("--modes", 500), ("--rounds", 3)):
        parser.add_argument(name, type=int, default=default)
    text = "for the baseline, the release, an empty cache and the other stack's Krylov-Schur"
    parser.add_argument("--slow-rounds", type=int, default=3, help=text)
    parser.add_argument("--baseline", action="store_true", help="also SciPy with SuperLU")
    parser.add_argument("--peer-python", type=os.path.abspath, default=sys.executable)
    parser.add_argument("--other-stack", type=lambda name: Path(name).absolute())
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        methods = run_all(arguments)
        print_times(methods)
        print_phases(methods, arguments.cells)


if __name__ == "__main__":
    main()
