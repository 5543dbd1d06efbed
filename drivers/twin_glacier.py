"""The input of the sea-level tutorial: a glacier whose true state is known, and a survey of it.

truth.nc is MISMIP+ at its steady state, on cells of 4 km. glacier.nc has noisy observations of its
velocity and thinning, and a stiffness, friction and thickness whose errors are a prior sample.

    python drivers/twin_glacier.py --output results
"""

import argparse
import os
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "PJRT_NPROC"):
    os.environ.setdefault(name, "1")  # Before NumPy and JAX load.

import numpy as np
import xarray

import hesspetsc

# Of stiffness, friction and thickness. The lengths are the defaults of `invert`.
PRIOR_STD, PRIOR_LENGTH = (0.2, 0.3, 0.05), (20e3, 20e3, 10e3)
VELOCITY_ERROR, DHDT_ERROR = 10.0, 0.5  # In m/yr.
UNITS = {
    **dict.fromkeys(("thickness", "bed"), "m"),
    **dict.fromkeys(("smb", "vy_fixed", "vx", "vy", "vx_error", "vy_error"), "m yr-1"),
    **dict.fromkeys(("dhdt", "dhdt_error"), "m yr-1"),
    "friction": "Pa yr^(1/3) m^(-1/3)",
    "rate_factor": "Pa-3 yr-1",
}
Fields = dict[str, np.ndarray]


def write(path: Path, grid: hesspetsc.Case, fields: Fields) -> None:
    """Write maps, each named for its role, as a NetCDF file."""
    maps = {name: (("y", "x"), each, {"units": UNITS[name]}) for name, each in fields.items()}
    axes = {"x": ("x", grid.x, {"units": "m"}), "y": ("y", grid.y, {"units": "m"})}
    xarray.Dataset(maps, axes).to_netcdf(path, engine="h5netcdf")
    print(f"Wrote {path}.")


def observations(problem: hesspetsc.IceProblem, seed: int) -> Fields:
    """The problem's velocity and thickening rate with Gaussian noise, and its deviation."""
    problem.set_functional("likelihood", observations="model", dhdt="zero")
    vx, vy = np.moveaxis(problem.to_array(problem.solve()), -1, 0)
    exact = {"vx": vx, "vy": vy, "dhdt": problem.thickening_rate()}
    random, fields = np.random.default_rng(seed), {}
    for name, values in exact.items():
        error = DHDT_ERROR if name == "dhdt" else VELOCITY_ERROR
        fields[name] = np.where(problem.ice, random.normal(values, error), np.nan)
        fields[f"{name}_error"] = np.full(values.shape, error)
    return fields


def first_guess(problem: hesspetsc.IceProblem, seed: int) -> Fields:
    """The problem's fields, each times a smooth random factor. The surface stays where it is."""
    with hesspetsc.matern_prior(problem, PRIOR_STD, PRIOR_LENGTH) as prior:
        factors = np.exp(problem.to_array(prior.sample(seed)))
    stiffness, friction, thickness = np.moveaxis(factors, -1, 0)
    true, physics = problem.case.fields(), problem.case.physics
    density_ratio = physics.ice_density / physics.water_density
    # Thicker ice under the same surface is nearer to flotation, and must not reach it.
    to_float = (true["bed"] + density_ratio * true["thickness"]) / (1 - density_ratio)
    added = np.minimum(true["thickness"] * (thickness - 1), to_float / 2) * (to_float > 0)
    return {
        "thickness": true["thickness"] + added,
        "bed": true["bed"] - added,
        "friction": true["friction"] * friction,
        "rate_factor": true["rate_factor"] / stiffness**physics.glen_exponent,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"), help="a folder")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    folder, seed = arguments.output, arguments.seed
    folder.mkdir(parents=True, exist_ok=True)

    steady = hesspetsc.load_case("mismip-plus", cells=160, report=print)
    truth = {name: values for name, values in steady.fields().items() if name in UNITS}
    truth["rate_factor"] = np.full(steady.shape, steady.physics.rate_factor)
    write(folder / "truth.nc", steady, truth)

    case = hesspetsc.load_case(folder / "truth.nc", physics={"sliding": "weertman"}, edge="wall")
    with hesspetsc.IceProblem(case, "speed", control="all") as problem:
        survey = truth | observations(problem, seed) | first_guess(problem, seed)
    write(folder / "glacier.nc", steady, survey)


if __name__ == "__main__":
    main()
