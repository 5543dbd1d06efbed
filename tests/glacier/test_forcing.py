"""Projections under forcing from files: exact totals, thermal melt, the adjoint and --resume."""

import dataclasses
import pickle
import weakref
from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray

import hesspetsc
from hesspetsc._glacier.reading.series import Series
from tests.glacier.test_projection import glacier, project
from tests.support import cli, lopsided, refused, stored, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]
# Another grid than the glacier's, in km, with y descending.
X, Y = np.arange(90.0, 140, 5), np.arange(-1460.0, -1515, -5)
DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
MELT_AT_ONE_KELVIN = 11075.45 * (1028 * 3974 / (917 * 3.34e5)) ** 2 * 1000 / 917


def still_shelf(**changes):
    return glacier(bed=-3000.0, vx_fixed=0.0, vy_fixed=0.0, **changes)


def climate(name, values, units, dimensions=("time",), first=2015, **coordinates):
    """A file's content, with yearly records unless `coordinates` has others."""
    values = np.asarray(values, float)
    values = values if values.ndim > len(dimensions) else values[..., None, None]
    values = values * np.ones((len(Y), len(X)))
    axes = {"x": ("x", X, {"units": "km"}), "y": ("y", Y, {"units": "km"})}
    if "time" in dimensions:
        about = {"units": f"days since {first}-01-01", "calendar": "360_day"}
        axes["time"] = "time", 180.0 + 360 * np.arange(len(values)), about
    field = (*dimensions, "y", "x"), values, {"units": units}
    return xarray.Dataset({name: field}, axes | coordinates)


def monthly(totals, year):
    """Twelve totals in kg m-2, with bounds, as RACMO gives them."""
    about = {"units": f"days since {year}-01-01", "calendar": "noleap", "bounds": "span"}
    starts = np.cumsum(DAYS) - DAYS
    data = climate("smb", totals, "kg m-2", time=("time", starts, about))
    return written(data.assign(span=(("time", "two"), np.c_[starts, starts + DAYS])), f"{year}.nc")


def ocean(values, depths=(0.0, -300.0, -1200.0), path="ocean.nc"):
    dimensions = ("time", "z")[2 - min(np.ndim(values), 2) :]
    z = "z", np.array(depths), {"units": "m"}
    return written(climate("thermal_forcing", values, "degC", dimensions, z=z), path)


def thickening(found):
    return (found.thickness - found.thickness[0])[:, found.mask > 0]


@pytest.mark.parametrize("step", [None, 0.13])
def test_a_balance_in_time_gives_its_exact_integral(step, monkeypatch):
    totals = np.random.default_rng(0).normal(50, 400, (2, 12))
    slope = 1 + (X - 100) / 50
    files = [monthly(totals[k, :, None, None] * slope, 2015 + k) for k in (1, 0)]
    read, held, counts = Series.read, weakref.WeakValueDictionary(), []

    def counting(self, record, grid):
        counts.append(len(held))
        held[len(counts)] = values = read(self, record, grid)
        return values

    monkeypatch.setattr(Series, "read", counting)
    how = {"years": 1.7, "output_every": 0.9, "start_year": 2015.2, "time_step": step}
    found = project(still_shelf(smb=9.0), forcing=files, **how)
    ends, sums = np.cumsum([0, *DAYS, *DAYS]) / 365, np.cumsum([0, *totals.ravel()]) / 917
    gained = np.interp(0.2 + found.time, ends, sums) - np.interp(0.2, ends, sums)
    pattern = np.broadcast_to(1 + (found.x / 1e3 - 100) / 50, found.mask.shape)[found.mask > 0]
    np.testing.assert_allclose(thickening(found), np.outer(gained, pattern), atol=1e-10)
    assert max(counts) <= 2


def test_a_climatology_recurs_and_a_case_may_hold_it():
    cycle = 0.5 + np.arange(12.0)
    written(climate("smb", cycle, "m/yr", ("month",), month=np.arange(1, 13)), "months.nc")
    case = hesspetsc.load_case(written(lopsided()), "months.nc")
    case = dataclasses.replace(case, bed=-3000.0, vx_fixed=0.0, vy_fixed=0.0)
    found = project(case, melt="none", years=2.5, output_every=2.5, start_year=1990.75)
    np.testing.assert_allclose(thickening(found)[-1], 12 + (cycle[9:] + cycle[:3]).sum() / 12)


def test_a_cases_series_is_never_dropped_or_out_of_date():
    path = written(climate("smb", [1, 3], "m/yr"), "smb.nc")
    case = pickle.loads(pickle.dumps(hesspetsc.load_case(written(lopsided()), path)))
    assert "2 records from 2015 to 2017" in repr(case.smb)
    with pytest.raises(hesspetsc.InputError, match="smb is a series in time"):
        hesspetsc.jobs.invert(case, dhdt="zero", output="i.h5", plots=False)
    hesspetsc.jobs.invert(case, control="stiffness", calibrate="none", output="i.h5", plots=False)
    with pytest.raises(hesspetsc.InputError, match=r"smb has no value.*--forcing"):
        project(hesspetsc.load_case("i.h5"), years=1)
    written(climate("smb", [1, 3], "m/yr", first=2016), path)
    with pytest.raises(hesspetsc.InputError, match="has changed since"):
        project(case, years=1)


def test_an_anomaly_is_added_to_its_reference():
    how = {"forcing": [written(climate("aSMB", [1, 3], "m/yr"), "a.nc")], "years": 2}
    how["output_every"] = 1
    with pytest.raises(hesspetsc.InputError, match=r"anomaly.*--smb"):
        project(still_shelf(), **how)
    np.testing.assert_allclose(thickening(project(still_shelf(smb=0.5), **how))[:, 0], [0, 1.5, 5])
    how["forcing"].append(written(climate("smb_clim", 2, "m/yr", ()), "b.nc"))
    np.testing.assert_allclose(thickening(project(still_shelf(smb=0.5), **how))[:, 0], [0, 3, 8])
    how["forcing"][1] = written(climate("smb", [2, 2], "m/yr"), "b.nc")
    with pytest.raises(hesspetsc.InputError, match="may already hold"):
        project(still_shelf(), **how)


def test_thermal_melt_is_quadratic_at_the_draft():
    case = still_shelf()
    draft = 917 / 1028 * case.thickness[case.thickness > 0]

    def rates(case=case, years=1e-6, **how):
        found = project(case, melt="thermal", years=years, output_every=years, **how)
        return -thickening(found)[-1] / years / MELT_AT_ONE_KELVIN

    # The ice is at the top level, and the sea bed at the last.
    stack = ocean([np.nan, -1, 3, np.nan], depths=(0.0, 300.0, 700.0, 900.0))
    wanted = np.interp(draft, [300, 700], [-1, 3]).clip(0) ** 2
    assert wanted.min() == 0 < 9 == wanted.max()
    np.testing.assert_allclose(rates(forcing=stack), wanted, atol=1e-4)
    np.testing.assert_allclose(rates(still_shelf(thermal_forcing=2), melt_gamma=22150.9), 8, 1e-5)
    # One step over three records melts by the mean of the square, and not the square of the mean.
    years = np.array([[1.0, 2, 4], [3, 1, 0.5], [-2, -2, -2]])
    wanted = sum(np.interp(draft, [0, 300, 1200], each).clip(0) ** 2 for each in years) / 3
    slow = rates(forcing=ocean(years), years=3, melt_gamma=0.01107545)
    np.testing.assert_allclose(1e6 * slow, wanted, 1e-5)


def scenario(**changes):
    smb = written(climate("smb", [-20, 5, -30, -10], "m/yr"), "smb.nc")
    sea = ocean(np.outer([1, 2, 1.5, 0.5], [0.5, 2, 5]))
    return {"forcing": [smb, sea], "melt": "thermal", "time_step": 0.7, "years": 4, **changes}


@pytest.mark.long
def test_the_taylor_remainder_has_order_two():
    how = scenario(output_every=4, partial_melt=True)
    found = project(glacier(), **how)
    assert ((found.grounded_fraction[0] > 0.9) & (found.grounded_fraction[-1] < 0.1)).any()
    direction = np.random.default_rng(0).normal(size=found.mask.shape)
    slope = np.vdot(found.sensitivity_log_stiffness, direction)
    remainders = [
        project(glacier(log_stiffness=size * direction), **how).sea_level[-1]
        - (found.sea_level[-1] + size * slope)
        for size in (4e-4, 2e-4, 1e-4)
    ]
    assert abs(remainders[-1]) < 1e-2 * abs(1e-4 * slope)
    np.testing.assert_allclose(np.divide(remainders[:-1], remainders[1:]), 4, rtol=0.1)


@pytest.mark.long
def test_a_run_is_lengthened_with_the_same_forcing_only():
    how = scenario(output_every=1, partial_melt=True)
    whole = project(glacier(), output="whole.h5", **how)
    project(glacier(), **how | {"years": 2})
    other = written(climate("smb", [5, -20, -30, -10], "m/yr"), "other.nc")
    for changes, message in (
        ({"years": 1}, "years is 2"),
        ({"start_year": 2016, "years": 3}, "start-year"),
        ({"melt_gamma": 9000}, "melt-gamma"),
        ({"forcing": [other, "ocean.nc"]}, "forcing differs in smb"),
    ):
        with pytest.raises(hesspetsc.InputError, match=message):
            project(glacier(), resume=True, **how | changes)
    resumed = project(glacier(), resume=True, **how)
    for name in ("time", "sea_level", "basal_gain", "surface_gain", "sensitivity_log_friction"):
        wanted = getattr(whole, name)
        np.testing.assert_allclose(getattr(resumed, name), wanted, atol=1e-7 * abs(wanted).max())


def test_a_lengthened_run_keeps_its_output_times():
    project(still_shelf(), years=1.5, output_every=1, smb=1)
    found = project(still_shelf(), years=3, smb=1, resume=True)
    np.testing.assert_allclose([found.time, thickening(found)[:, 0]], [[0, 1, 1.5, 2, 3]] * 2)


def test_an_inversion_takes_forcing_with_var_and_units():
    hesspetsc.jobs.invert(
        glacier(), control="stiffness", calibrate="none", output="i.h5", plots=False
    )
    written(climate("b", [917, 1834], ""), "b.nc")
    words = ["--var", "smb=b", "--units", "smb=kg m-2 yr-1", "--years", 2, "--output-every", 2]
    words += ["--melt", "none"]
    command = ["project", "i.h5", "--forcing", "b.nc", *words, "--no-plots", "--output"]
    succeeded(cli(*command, "p.h5", "--check-samples", 1))
    found = stored("p.h5")
    assert found.surface_gain[-1] == pytest.approx(3 * 6e6 * (found.mask > 0).sum())
    assert found.sea_level_nonlinear[0, -1] == pytest.approx(found.sea_level_linear[0, -1], rel=0.2)
    refused(cli(*command, "b.nc", "--overwrite"), "is an input")


def test_bad_forcing():
    def run(data, *words, years=2):
        command = "project", written(lopsided()), "--no-plots", "--output-every", years
        return cli(*command, "--years", years, "--forcing", written(data, "f.nc"), *words)

    smb = climate("smb", [1, 1], "m/yr")
    refused(run(smb, years=2.1), "2017.1", "--years")
    refused(run(smb, "--start-year", 2014.9), "--start-year")
    refused(run(smb.where((smb.time < 200) | (smb.x > 110))), "smb has", "missing")
    refused(run(smb.assign_coords(x=smb.x.copy(data=X + 500))), "no value on this grid")
    refused(run(smb.rename(x="rlon", y="rlat")), "longitude or latitude")
    refused(run(smb.rename(smb="b")), "--var")
    refused(run(smb, "--var", "smb=b"), "there is no b")
    refused(run(smb, "--melt", "thermal"), "needs a thermal_forcing")
    refused(run(smb, "--melt-gamma", 1), "--melt thermal")
    levels = climate("tf", [1, 2], "K", ("level",))
    refused(run(levels, "--melt", "thermal"), "depths are not known")
    both = climate("melt", [-5, -5], "m/yr").assign(tf=climate("tf", 1, "K", ()).tf)
    refused(run(both, years=0.01), "--units melt='-m/yr'")
    said = succeeded(run(both, "--smb", 0, "--units", "melt=-m/yr", years=0.01)).stderr
    assert "tf in f.nc is not used" in said


def test_forcing_in_another_projection_is_refused():
    case = still_shelf(projection=pyproj.CRS(3413).to_cf())
    smb = climate("smb", 1, "m/yr", ())

    def with_angles(code):
        angles = pyproj.Proj(code)(*np.meshgrid(1e3 * X, 1e3 * Y), inverse=True)
        return smb.assign(LON=(("y", "x"), angles[0]), LAT=(("y", "x"), angles[1]))

    how = {"years": 1, "output_every": 1}
    for data in (smb.assign_attrs(proj4="EPSG:3031"), with_angles(3995)):
        with pytest.raises(hesspetsc.InputError, match="two projections"):
            project(case, forcing=written(data, "f.nc"), **how)
    assert project(case, forcing="f.nc", ignore_projection=True, **how).converged
    assert project(case, forcing=written(with_angles(3413), "f.nc"), **how).converged


def test_inspect_shows_forcing():
    files = scenario()["forcing"]
    run = succeeded(cli("inspect", written(lopsided()), "--forcing", *files, "--output", "a"))
    assert "[m/yr], 4 records from 2015 to 2019: -13.75 to -13.75 m yr-1" in run.stdout
    assert "3 depths from 0 to 1200 m" in run.stdout
    assert Path("a/case.png").exists()
    assert "4 records" in succeeded(cli("inspect", "smb.nc", "--no-plots")).stdout
