"""The public data sets."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import hesspetsc
from tests.support import cli, stored, succeeded

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.long
def test_ross(data):
    physics = ["--rate-factor", 4.6e-18, "--ice-density", 910]
    succeeded(cli("spectrum", data / "ross.nc", *physics, "--modes", 20, "--output", "ross.h5"))
    result = stored("ross.h5")
    assert result.speed.max() == pytest.approx(1671, rel=0.005)
    assert result.eigenvalues[0] == pytest.approx(1.211e7, rel=0.005)
    assert (result.eigenvalues < 0).any()
    assert result.eigen_residual.max() < 1e-6

    stations = np.genfromtxt(data / "ross_stations.csv", delimiter=",", names=True)
    velocity = np.where(result.mask[..., None] > 0, np.stack([result.vx, result.vy], -1), np.nan)
    model = RegularGridInterpolator((result.y, result.x), velocity, bounds_error=False)
    errors = model((stations["y"], stations["x"])) - np.column_stack(
        [stations["vx"], stations["vy"]]
    )
    squares = (errors**2).sum(axis=1)
    print(f"{np.isfinite(squares).sum()} stations, {np.sqrt(np.nanmean(squares)):.0f} m/yr rms")
    assert np.nanmean(squares) < 0.25 * np.mean(stations["vx"] ** 2 + stations["vy"] ** 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("files", "options", "fastest"),
    [
        ("amundsen_4km.nc", [], 3205),
        ("bedmachine_greenland_crop.nc", ["--friction", 2000], None),
        ("pine_island_1km.nc", ["--friction", 2000, "--spacing", 4000], None),
        ("ANT-32KM_*.nc", ["--friction", 2000], None),
    ],
)
def test_a_spectrum_of_each(data, files, options, fastest):
    succeeded(cli("spectrum", *data.glob(files), *options, "--modes", 2, "--output", "out.h5"))
    result = stored("out.h5")
    assert result.eigen_residual.max() < 1e-6
    assert not result.eigenvectors[:, result.mask == 0].round(7).any()
    assert fastest is None or result.speed.max() == pytest.approx(fastest, rel=0.005)


@pytest.mark.long
def test_from_observed_thinning_to_an_error_budget(data):
    fit = ["--spacing", 8000, "--control", "all", "--dhdt", "file", "--observation-error", 1000]
    source, quiet = data / "pine_island_thinning.nc", ["--no-plots", "--output"]
    succeeded(cli("invert", source, *fit, *quiet, "i.h5"))
    succeeded(cli("uncertainty", "i.h5", "--modes", 2, "--samples", 1, *quiet, "u.h5"))
    run = ["--years", 1, "--output-every", 1, "--check-samples", 0]
    succeeded(cli("project", "i.h5", *run, *quiet, "p.h5"))
    posterior, found = stored("u.h5"), stored("p.h5")
    assert posterior.method == "exact"
    assert (posterior.posterior_std[2] < 0.5 * posterior.prior_std[2]).any()
    observed = hesspetsc.load_case(source, spacing=8000).dhdt
    used = (found.mask == 1) & np.isfinite(observed)
    assert np.sqrt(np.mean((found.initial_drift - observed)[used] ** 2)) < 1
    assert found.initial_drift[used].sum() == pytest.approx(observed[used].sum(), rel=0.15)
    loss = -observed[used].sum() * 8000**2 * 917 / 361.8e12
    assert found.sea_level[-1] == pytest.approx(loss, rel=0.3)
    assert 0 < found.sea_level_std[-1] < found.sea_level_total_std[-1]
