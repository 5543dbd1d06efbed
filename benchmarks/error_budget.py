"""Checks of thinning and of sea level's error budget that are too long for the tests.

error_budget.py twins [COUNT [SCALE]]   how often a known truth lies within the stated deviations
error_budget.py mismip [CELLS]          MISMIP+ with a spoilt thickness, fitted to a steady state
error_budget.py real FILE DX            a glacier fitted with and without its thinning
"""

from __future__ import annotations

import dataclasses
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from measuring import measure

import hesspetsc
from hesspetsc import jobs

_CONTROLS = ("stiffness", "friction", "thickness")
_QUIET: dict[str, Any] = {"overwrite": True, "plots": False}


def read(path: Path) -> dict[str, np.ndarray]:
    """The datasets at the root of a result."""
    with h5py.File(path) as file:
        return {name: item[()] for name, item in file.items() if isinstance(item, h5py.Dataset)}


def small_glacier() -> hesspetsc.Case:
    """14 x 11 cells of ice that is grounded and then floats."""
    x, y = 2000.0 * np.arange(14), 3000.0 * np.arange(11)
    east, north = np.meshgrid(x / 26e3, y / 30e3)
    fields: dict[str, Any] = {"smb": 0.5, "melt": 10.0, "friction": 800 + 600 * north + 300 * east}
    return hesspetsc.Case(
        x=x,
        y=y,
        thickness=np.where(east < 0.85, 900 - 600 * east + 120 * north * (1 - east), 0),
        bed=-300 - 390 * east + 60 * north,
        **fields,
    )


def twins(folder: Path, count: str = "60", scale: str = "1") -> None:
    """Draw the controls and both forcings' factors, and compare the truth with the projection.

    `scale` multiplies the default prior's deviations, and so the twin's nonlinearity.
    """
    case, stds = small_glacier(), {"smb": 0.1, "melt": 0.1}
    how: dict[str, Any] = {"control": "all", "dhdt": "file", "observations": "twin", **_QUIET}
    how["prior_std"] = [float(scale) * each for each in (0.5, 1.0, 0.1)]
    run: dict[str, Any] = {"years": 5, "output_every": 5, "output": folder / "p.h5", **_QUIET}
    rows = []
    for seed in range(int(count)):
        inversion = jobs.invert(case, seed=seed, output=folder / "i.h5", **how)
        fitted, fit = hesspetsc.load_case(inversion), read(inversion)
        found = read(jobs.project(fitted, smb_std=stds["smb"], melt_std=stds["melt"], **run))
        truth: dict[str, Any] = {f"log_{name}": fit[f"true_log_{name}"] for name in _CONTROLS}
        random = np.random.default_rng(seed)
        for name, std in stds.items():
            truth[name] = case.fields()[name] * random.normal(1, std)
        true = read(jobs.project(dataclasses.replace(case, **truth), **run))
        error = true["sea_level"][-1] - found["sea_level"][-1]
        rows.append((error, found["sea_level_total_std"][-1], found["sea_level_std"][-1]))
        print(f"seed {seed}: error, total deviation and fields' deviation", *rows[-1], flush=True)
    errors, deviations, _ = np.transpose(rows)
    size = np.sqrt(np.mean(deviations**2))
    print(
        f"{np.mean(abs(errors) < 2 * deviations):.0%} of {count} truths within two deviations; the "
        f"errors' rms is {np.sqrt(np.mean(errors**2)) / size:.2f} of the deviation, {size:.2g} mm, "
        f"and their mean {errors.mean() / size:+.2f}"
    )


def mismip(folder: Path, cells: str = "160") -> None:
    """Spoil the grounded thickness under a fixed surface, and recover it from the steady flow."""
    steady = hesspetsc.load_case("mismip-plus", cells=int(cells))
    flow = read(jobs.solve(steady, output=folder / "s.h5", **_QUIET))
    with (
        hesspetsc.IceProblem(steady, "speed", control="thickness") as problem,
        hesspetsc.matern_prior(problem, 0.1, 10e3) as prior,
    ):
        error = problem.to_array(prior.sample(1))[..., 0]
    spoilt = dataclasses.replace(steady, log_thickness=error, vx=flow["vx"], vy=flow["vy"])
    path = jobs.invert(spoilt, control="thickness", dhdt="zero", output=folder / "i.h5", **_QUIET)
    posterior = read(jobs.uncertainty(path, modes=1, samples=0, output=folder / "u.h5", **_QUIET))
    grounded = flow["mask"] == 1
    left, std = (
        (error + read(path)["log_thickness"])[grounded],
        posterior["posterior_std"][grounded],
    )
    print(
        f"log thickness is off by {error[grounded].std():.3f} rms, and then by "
        f"{np.sqrt(np.mean(left**2)):.3f}, where the posterior's deviation is "
        f"{np.sqrt(np.mean(std**2)):.3f}; {np.mean(abs(left) < 2 * std):.1%} lie within two"
    )


def real(folder: Path, file: str, spacing: str) -> None:
    """Time both calibrated fits on 2 ranks, and set their thinning beside the observed."""
    program = [
        Path(sys.executable).with_name("mpiexec"),
        "-n",
        2,
        sys.executable,
        "-m",
        "hesspetsc",
    ]
    case = hesspetsc.load_case(file, spacing=float(spacing))
    gigatonnes = np.prod(case.spacing) * case.physics.ice_density / 1e12
    for name, options in (("all", ["--dhdt", "file"]), ("both", ["--dhdt", "none"])):
        path, projection = folder / f"{name}.h5", folder / f"{name}-p.h5"
        fit = ["invert", file, "--spacing", spacing, "--control", name, *options, "--calibrate"]
        seconds = measure([*program, *fit, "--output", path]).seconds
        run = ["project", path, "--years", 0.1, "--output-every", 0.1, "--output", projection]
        measure([*program, *run, "--melt", "none"])
        start, observed = read(projection), case.fields()["dhdt"]
        used = (start["mask"] == 1) & np.isfinite(observed)
        rate, observed = start["initial_drift"][used], observed[used]
        print(
            f"--control {name} {' '.join(options)}: {seconds:.0f} s, velocity misfit "
            f"{read(path)['rms_misfit'][-1]:.1f} m/yr, thinning misfit "
            f"{np.sqrt(np.mean((rate - observed) ** 2)):.2f} m/yr rms, grounded ice "
            f"{gigatonnes * rate.sum():+.1f} Gt/yr (observed {gigatonnes * observed.sum():+.1f})",
            flush=True,
        )


if __name__ == "__main__":
    checks: dict[str, Any] = {"twins": twins, "mismip": mismip, "real": real}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", hesspetsc.InputWarning)
    with tempfile.TemporaryDirectory() as scratch:
        checks[sys.argv[1]](Path(scratch), *sys.argv[2:])
