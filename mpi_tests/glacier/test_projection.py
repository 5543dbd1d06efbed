"""Projections on several ranks."""

import time
from pathlib import Path

import numpy as np
import pytest

import hesspetsc
from tests.glacier.test_forcing import climate
from tests.glacier.test_mass_budget import POLAR, assert_budget_closes, coast
from tests.glacier.test_projection import assert_conserves_mass
from tests.support import cli, kill, launch, lopsided, mpi_cli, stored, succeeded, written

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.long
def test_a_run_killed_on_two_ranks_resumes_on_three_to_one_ranks_answer():
    succeeded(
        cli("invert", written(lopsided()), "--calibrate", "none", "--no-plots", "--output", "i.h5")
    )
    job = ["project", "i.h5", "--years", 4, "--melt", "depth", "--smb", 0.5, "--no-plots"]
    job += ["--forcing", written(climate("aSMB", [1, -2, 3, 0.5], "m/yr"), "anomaly.nc")]
    job += ["--output-every", 2, "--check-samples", 2, "--resume", "--save-every", 0]
    succeeded(cli(*job, "--output", "one.h5"))
    process = launch(2, "-m", "hesspetsc", *job, "--output", "p.h5")
    while process.poll() is None and not Path("p.h5").exists():
        time.sleep(0.005)
    kill(process)
    assert (stored("p.h5").converged, len(stored("p.h5").step_end) > 1) == (0, True)
    succeeded(mpi_cli(3, *job, "--output", "p.h5"))
    one, resumed = vars(stored("one.h5")), stored("p.h5")
    assert_conserves_mass(resumed)
    names = ("step_end", "thickness", "sensitivity_log_friction", "sea_level_std")
    for name in (*names, "sea_level_nonlinear", "sea_level_linear"):
        np.testing.assert_allclose(vars(resumed)[name], one[name], atol=1e-6 * abs(one[name]).max())


@pytest.mark.long
def test_an_adjoint_sweep_that_was_stopped_on_one_rank_ends_on_two():
    job = ["project", written(lopsided()), "--years", 2, "--time-step", 0.5, "--output-every", 1]
    job += ["--smb", 0.5, "--melt", "balance", "--no-plots", "--resume", "--output"]
    succeeded(cli(*job, "one.h5"))
    how = {"years": 2, "time_step": 0.5, "output_every": 1, "smb": 0.5, "melt": "balance"}
    how |= {"output": "p.h5", "resume": True, "save_every": 0}

    def is_nearly_back():
        return Path("p.h5").exists() and vars(stored("p.h5")).get("sweep_step") == 1

    with pytest.raises(hesspetsc.NotConverged):
        hesspetsc.jobs.project(hesspetsc.load_case("case.nc"), stop=is_nearly_back, **how)
    succeeded(mpi_cli(2, *job, "p.h5"))
    one, resumed = vars(stored("one.h5")), vars(stored("p.h5"))
    for name in ("sensitivity_log_friction", "sensitivity_log_thickness", "sea_level_total_std"):
        np.testing.assert_allclose(resumed[name], one[name], atol=1e-6 * abs(one[name]).max())


@pytest.mark.long
def test_an_island_that_two_ranks_share_calves_as_on_one():
    data = coast()
    for name in ("thickness", "bed"):  # The third rank's columns start at 10.
        data[name].values[:, 8:13] = data[name].values[:, 9:].copy()
    data["crs"] = (), 0, POLAR
    job = ["project", written(data), "--years", 3, "--melt", "depth", "--smb", -2, "--no-plots"]
    job += ["--output-every", 3, "--time-step", 0.5]
    succeeded(cli(*job, "--output", "one.h5"))
    succeeded(mpi_cli(3, *job, "--output", "p.h5"))
    one, three = vars(stored("one.h5")), stored("p.h5")
    assert (three.true_area, three.iceberg_mass_gain[-1] < 0) == (1, True)
    assert_budget_closes(three)
    for name in ("thickness", "sea_level", "discharge", "mass", "sensitivity_log_friction"):
        np.testing.assert_allclose(vars(three)[name], one[name], atol=1e-7 * abs(one[name]).max())
