"""The Amundsen Sea's sea level and mass budget over 50 years, on 2 ranks.

.venv/bin/python benchmarks/projection.py $HESSPETSC_TEST_DATA/amundsen_inversion.h5 --output FOLDER
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from measuring import header, hesspetsc, row

_YEARS = 50
_SEA_LEVELS = ("sea_level", "sea_level_prior_std", "sea_level_std")


def projected(inversion: Path, path: Path, label: str, *words: object) -> float:
    """Run `project`, print its row, and return its median time step."""
    scenario = "--years", _YEARS, "--smb", 0.334, "--melt", "depth", "--output", path
    words = "--smb-std", 0, "--melt-std", 0, *words
    run = hesspetsc(2, "project", inversion, *scenario, *words, plots=True)
    with h5py.File(path) as file:
        steps = np.diff(file["step_end"])
        levels = (file[name][-1] for name in _SEA_LEVELS)
        row(label, len(steps), *(f"{each:.5g}" for each in levels), f"{run.seconds:.0f}")
    return float(np.median(steps))


def print_budget(path: Path) -> None:
    """Print the mean rates of the first and the last output interval."""
    with h5py.File(path) as file:
        time, discharge = file["time"][()], file["discharge"][()]
        changes = {
            "surface mass balance of grounded ice, Gt/yr": np.diff(
                file["grounded_surface_mass_gain"]
            ),
            "discharge, Gt/yr": np.diff(time) * (discharge[1:] + discharge[:-1]) / 2,
            "basal melt, Gt/yr": -np.diff(file["basal_mass_gain"]),
            "sea level, mm/yr": np.diff(file["sea_level"]),
        }
    header("", f"years 0 to {time[1]:g}", f"{time[-2]:g} to {time[-1]:g}")
    for label, change in changes.items():
        row(label, *(f"{each:.3g}" for each in (change / np.diff(time))[[0, -1]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inversion", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="for results and figures")
    parser.add_argument("--half-step", action="store_true", help="run again with half the step")
    arguments = parser.parse_args()
    inversion, folder = arguments.inversion, arguments.output
    header("run", "steps", "sea level, mm", "prior's deviation", "posterior's", "s")
    step = projected(inversion, folder / "ad.h5", "the defaults")
    if arguments.half_step:
        projected(inversion, folder / "half.h5", "half the median step", "--time-step", step / 2)
    print_budget(folder / "ad.h5")


if __name__ == "__main__":
    main()
