"""Inversions on real ice: their steps, their calibration, and how well they predict.

.venv/bin/python benchmarks/inversions.py $HESSPETSC_TEST_DATA [steps] [twins] [left-out]
"""

import argparse
import dataclasses
import os
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from measuring import header, hesspetsc, row

import hesspetsc as package

ROSS = "ross.nc --rate-factor 4.6e-18 --ice-density 910"
SLIDING = "--friction 2000 --control both --calibrate"
COMMANDS = (
    f"{ROSS} --calibrate none",
    f"{ROSS} --calibrate",
    "amundsen_4km.nc --spacing 8000 --control both --calibrate",
    f"pine_island_1km.nc --spacing 3000 {SLIDING}",
    f"ANT-32KM_TOPO-BedMachine.nc ANT-32KM_VEL-R11-2.nc {SLIDING}",
)
FOUND = ("observation_error", "prior_std", "prior_length")
TRUTH = np.array([5.0, 0.3, 20e3])
PATCH_CELLS, SAMPLES = 5, 64


def inverted(ranks: int, data: Path, command: str) -> tuple[int, float, float]:
    """Run `invert`, and return its steps, cost and seconds. A failure ends the benchmark."""
    words = [data / word if word.endswith(".nc") else word for word in command.split()]
    run = hesspetsc(ranks, "invert", *words, "--output", "i.h5")
    with h5py.File("i.h5") as file:
        return len(file["cost"]) - 1, file["cost"][-1], run.seconds


def steps(data: Path) -> None:
    """Print the steps, cost and time of each inversion in `COMMANDS`."""
    header("`invert`", "steps", "cost", "error, m/yr", "s, on 1 rank")
    for command in COMMANDS:
        count, cost, seconds = inverted(1, data, command)
        with h5py.File("i.h5") as file:
            error = file.attrs.get("observation_error", 20)
        row(f"`{command}`", count, f"{cost:,.1f}", f"{error:.0f}", f"{seconds:.0f}")


def twins(_data: Path) -> None:
    """Check that calibration recovers a twin experiment's error and prior from wrong starts."""
    header("seed", "start over truth", "steps", "found over truth: error", "deviation", "length")
    how: dict[str, Any] = {"output": "i.h5", "overwrite": True, "plots": False}
    case = package.load_case("twisty-stream", cells=40)
    for seed, off in enumerate(3.0 ** np.array([[1, 1, 1], [-1, -1, -1], [1, -1, 1], [-1, 1, -1]])):
        given = dict(zip(FOUND, TRUTH, strict=True))
        package.jobs.invert(case, seed=seed, hessian="ad", tolerance=1e30, **given, **how)
        with h5py.File("i.h5") as file:
            observed = dataclasses.replace(case, vx=file["case/vx"][()], vy=file["case/vy"][()])
        given = dict(zip(FOUND, TRUTH * off, strict=True))
        package.jobs.invert(observed, calibrate="both", **given, **how)
        with h5py.File("i.h5") as file:
            ratios = np.hstack([file.attrs[name] for name in FOUND]) / TRUTH
            starts = ", ".join(f"{each:.2g}" for each in off)
            row(seed, starts, len(file["cost"]) - 1, *(f"{each:.2f}" for each in ratios))


def left_out(data: Path) -> None:
    """Cross-validate the inversions of the Ross Ice Shelf and the Amundsen Sea."""
    header("case", "steps", "error, m/yr", "values left out", "within two deviations")
    physics = {"rate_factor": 4.6e-18, "ice_density": 910}
    ross = package.load_case(data / "ross.nc", physics=physics)
    row("Ross", *prediction(ross, "stiffness"))
    row("Amundsen at 4 km", *prediction(package.load_case(data / "amundsen_4km.nc"), "both"))


def prediction(case: package.Case, control: str) -> tuple[object, ...]:
    """Fit all but a tenth of the square patches, and predict the observations in those."""
    rows, columns = np.indices(case.shape) // PATCH_CELLS
    hidden = (np.random.default_rng(0).permutation(rows.size).reshape(case.shape) % 10 == 0)[
        rows, columns
    ]
    weight = np.ones(case.shape) if case.weight is None else np.nan_to_num(case.weight)
    how: dict[str, Any] = {"overwrite": True, "plots": False}
    seen = dataclasses.replace(case, weight=weight * ~hidden)
    package.jobs.invert(seen, control=control, calibrate="errors", output="i.h5", **how)
    problem = package.IceProblem(seen, "speed", control=control)
    with h5py.File("i.h5") as file:
        error, *prior = (file.attrs[name] for name in FOUND)
        best = np.stack([file[f"log_{name}"][()] for name in problem.control_names], axis=-1)
        count = len(file["cost"]) - 1
    problem.set_functional("likelihood", observation_error=error)
    problem.to_vec(best).copy(problem.control)
    posterior = package.laplace(problem, package.matern_prior(problem, *prior), 1)
    samples = [problem.to_array(each) for each in posterior.samples(SAMPLES)]

    def modelled(controls: np.ndarray) -> np.ndarray:
        problem.to_vec(controls).copy(problem.control)
        velocity = problem.to_array(problem.solve())
        return np.linalg.norm(velocity, axis=-1, keepdims=True) if case.vx is None else velocity

    # A short step towards each sample gives the linearised model's response to it.
    centre = modelled(best)
    changes = [(modelled(best + 1e-4 * (each - best)) - centre) / 1e-4 for each in samples]
    names = ["speed"] if case.vx is None else ["vx", "vy"]
    observed = np.stack([case.fields()[name] for name in names], axis=-1)
    used = hidden & problem.ice & (weight > 0) & np.isfinite(observed).all(axis=-1)
    in_a_cell = problem.cell_area / (case.observation_area or problem.cell_area)
    noise = error**2 / (in_a_cell * weight[used, np.newaxis])
    deviations = np.sqrt(np.mean(np.square(changes), axis=0)[used] + noise)
    within = abs(observed - centre)[used] < 2 * deviations
    return count, f"{error:.1f}", f"{within.size:,}", f"{within.mean():.1%}"


def main() -> None:
    parts = {"steps": steps, "twins": twins, "left-out": left_out}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda name: Path(name).absolute())
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (all)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in arguments.parts or parts:
            parts[name](arguments.data)


if __name__ == "__main__":
    main()
