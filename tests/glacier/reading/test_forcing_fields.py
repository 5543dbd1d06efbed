"""A forcing's units, sign, kind and times, as products give them."""

import pickle
import warnings
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pytest
import xarray

from hesspetsc import InputError, InputWarning, load_case
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.reading.resampling import window_grid
from hesspetsc._glacier.reading.roles import FileSet
from hesspetsc._glacier.reading.series import Series
from tests.support import lopsided, written

pytestmark = pytest.mark.usefixtures("folder")
WATER, SECONDS = 1000 / 917, 31_557_600
MAP = ("y", "x")


def uniform(value=1.0, units="m/yr", **attributes):
    return MAP, np.full((11, 14), float(value)), {"units": units, **attributes}


def loaded(fields, **how):
    """The case with these fields, and its warnings and its report as one text."""
    lines = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        case = load_case(written(lopsided().assign(fields)), report=lines.append, **how)
    unusable = [line for line in lines if "cannot be used" in line]
    return case, " ".join(
        [*(str(w.message) for w in caught if w.category is InputWarning), *unusable]
    )


UNITS = {
    1.0: "m/yr; m of ice per year; m/a ice equiv.; m i.e. a-1; mIE/yr; m/yr (ice equivalent)",
    WATER: "m w.e. yr-1; m.w.e./yr; mwe/a; m/yr water equivalent; m of water per year; m weq/y",
    1 / 917: "mm w.e. per year; mmWE/yr; kg m-2 yr-1; kg/m2/a; mm.w.e. a**-1; kg m-2 yr-1 w.e.",
    12 / 917: "mmWE/month; kg m-2 mon-1",
    365.25 / 917: "mmWE/day; mm w.e. per day",
    SECONDS / 917: "kg m-2 s-1; kg m**-2 s**-1",
    SECONDS: "m s-1",
    1e-3: "mm ice/yr",
    -1.0: "-m/yr",
}


@pytest.mark.parametrize(
    ("units", "rate"), [(each, rate) for rate, text in UNITS.items() for each in text.split("; ")]
)
def test_units(units, rate):
    case, said = loaded({"smb": uniform(1 / rate, units)})
    assert (said, case.smb[0, 0]) == ("", pytest.approx(1))


@pytest.mark.parametrize(
    ("name", "about", "role", "rate", "doubt"),
    [
        ("smb", {"long_name": "SMB, water equivalent"}, "smb", WATER, ""),
        ("smb", {"comment": "in m w.e."}, "smb", WATER, ""),
        ("smb", {"long_name": "snowfall less melt water"}, "smb", 1, ""),
        ("smb", {"units": "mm/yr"}, "smb", 1 / 917, "taken as water"),
        ("smb", {"units": "mm/yr", "long_name": "ice equivalent"}, "smb", 1e-3, ""),
        (
            "smb",
            {"comment": "ice equivalent, from water equivalent"},
            "smb",
            np.nan,
            "both ice and",
        ),
        ("smb", {"units": "kg m-2"}, "smb", np.nan, "over how long"),
        (
            "b",
            {"standard_name": "land_ice_lwe_surface_specific_mass_balance_rate"},
            "smb",
            WATER,
            "",
        ),
        ("b", {"long_name": "Surface mass balance"}, "smb", None, "--var smb=b"),
        ("smb", {"long_name": "SMB anomaly"}, "smb", None, "--forcing"),
        ("aSMB", {}, "smb", None, "--forcing"),
        ("smb", {"value": 400}, "smb", np.nan, "a mean of 400"),
        ("smb", {"cell_methods": "area: time: maximum"}, "smb", np.nan, "a maximum in time"),
        ("melt", {"value": -9}, "melt", np.nan, "what its sign means"),
        ("melt", {"value": -9, "units": "+m/yr"}, "melt", -9, ""),
        ("bmelt", {}, "melt", 1, ""),
        ("w_b", {}, "melt", 1, ""),
        ("bmb", {}, "melt", -1, ""),
        ("bmb", {"long_name": "basal mass balance (positive for melting)"}, "melt", 1, ""),
        ("melt", {"long_name": "basal melt (positive for freezing)"}, "melt", -1, ""),
        ("melt", {"comment": "Negative values indicate melting"}, "melt", -1, ""),
        ("melt", {"comment": "melting (positive), freezing (negative)"}, "melt", 1, ""),
        ("m", {"standard_name": "land_ice_basal_melt_rate"}, "melt", 1, ""),
        ("melt", {"long_name": "Meltwater production"}, "melt", None, "melt at the surface"),
        ("abmb", {}, "melt", None, "anomaly"),
        ("TF", {"units": "degC"}, "thermal_forcing", 1, ""),
        ("thermal_forcing", {"units": "degrees C"}, "thermal_forcing", 1, ""),
        ("thermal_forcing", {"units": "degF"}, "thermal_forcing", np.nan, "do not fit"),
        ("thermal_forcing", {"units": "K", "value": 274}, "thermal_forcing", np.nan, "freezing"),
    ],
)
def test_what_names_and_descriptions_say(name, about, role, rate, doubt):
    case, said = loaded({name: uniform(**about)})
    assert doubt in said if doubt else not said
    if rate is None:
        assert getattr(case, role) is None
    else:
        np.testing.assert_allclose(getattr(case, role), rate)


def test_a_climate_models_melt_must_be_named():
    fields = {"melt": uniform(), "runoff": uniform()}
    assert "--var melt=none" in loaded(fields)[1]
    assert loaded(fields, variables={"melt": "melt"})[0].melt[0, 0] == 1


def test_of_both_basal_balances_the_floating_one_is_taken():
    about = {"standard_name": "land_ice_basal_specific_mass_balance_flux"}
    fields = {"a": uniform(-3, long_name="grounded", **about), "b": uniform(-5, **about)}
    assert loaded(fields)[0].melt[0, 0] == 5


def test_further_axes():
    values = np.arange(1.0, 3)[:, None, None] * np.ones((11, 14))
    case, said = loaded({"SMB": (("SECTOR", *MAP), values, {"units": "m/yr"})})
    assert (case.smb.max(), "first is taken" in said) == (1, True)
    assert "along member" in loaded({"smb": (("member", *MAP), values, {"units": "m/yr"})})[1]
    case, said = loaded({"smb": (("time", *MAP), values, {"units": "m/yr"})}, time=-1)
    assert (case.smb.min(), "holds one as smb" in said) == (2, True)


def test_resampling_makes_no_gaps_at_a_masks_edge():
    plain = load_case(written(lopsided()))
    afloat = (plain.thickness > 0) & (917 * plain.thickness < -1028 * plain.bed)
    case, _ = loaded(
        {"melt": (MAP, np.where(afloat, 7.0, np.nan), {"units": "m/yr"})}, spacing=3500
    )
    afloat = (case.thickness > 0) & (917 * case.thickness < -1028 * case.bed)
    np.testing.assert_allclose(case.melt[afloat], 7)
    assert np.isnan(case.melt[:, 0]).all()


def test_values_off_the_ice_stay_out_of_its_coarser_cells():
    values = np.where(lopsided().thickness > 0, 0.5, -10.0)
    about = {"units": "m/yr"}
    fields = {"smb": (("time", *MAP), [values, values], about), "dhdt": (MAP, values, about)}
    case, _ = loaded(fields | {"time": ("time", [0.5, 1.5], {"units": "years"})}, spacing=8500)
    with ExitStack() as held:
        smb = pickle.loads(pickle.dumps(case.smb)).reopened(held).read(1, window_grid(case))[0]
    for found in (smb, case.dhdt):
        np.testing.assert_allclose(found[case.thickness > 0], 0.5)
    assert (case.thickness[:, -1] > 0).all()  # The last column is partly sea.


def records(times, units, path="a.nc", bounds=None, smb_units="m/yr", about=None, **attributes):
    data = lopsided()[["x", "y"]]
    data["smb"] = (
        ("time", *MAP),
        np.ones((len(times), 11, 14)),
        {"units": smb_units, **(about or {})},
    )
    data["time"] = "time", np.array(times, float), {"units": units, **attributes}
    if bounds is not None:
        data["time_bnds"] = ("time", "two"), np.array(bounds, float)
    return Path(written(data, path))


@contextmanager
def opened(*paths):
    with ExitStack() as held:
        yield Series(FileSet(list(paths), ReadingOptions(), held, only_forcing=True).fields("smb"))


@pytest.mark.parametrize(
    ("times", "units", "calendar", "edges"),
    [
        ([180, 540], "days since 2015-01-01", "360_day", [2015, 2016, 2017]),
        ([182.5, 547.5], "DAYS since 2016-1-1 00:00:00", "NOLEAP", [2016, 2017, 2018]),
        ([183, 548.5], "days since 2016-01-01", "gregorian", [2016, 2017, 2018]),
        ([0.5 * 366 * 24, 1.5 * 366 * 24], "hours since 0001-01-01", "all_leap", [1, 2, 3]),
        ([-0.5 * 365, 0.5 * 365], "days since 0-1-1", "365_day", [-1, 0, 1]),
        ([180, 540], "days since 2015-01", "360_day", [2015, 2016, 2017]),
        ([179.5, 539.5], "days since 2015-01-01 12:00 -00", "360_day", [2015, 2016, 2017]),
        ([18, 6], "months since 2000-01-01", "standard", [2000, 2001, 2002]),
        ([2014.5, 2015.5], "365 days since 1-1-1", "365_day", [2015, 2016, 2017]),
        ([0.5, 1.5], "years since 1995", "julian", [1995, 1996, 1997]),
        ([2000.5, 2001.5], "year", "", [2000, 2001, 2002]),
    ],
)
def test_calendars(times, units, calendar, edges):
    with opened(records(times, units, calendar=calendar)) as series:
        np.testing.assert_allclose(series.edges, edges, atol=1e-9)


def test_files_with_a_scalar_time_make_a_series():
    for year in (2001, 2000):
        with xarray.open_dataset(records([year + 0.5], "years"), decode_times=False) as data:
            written(data.isel(time=0), f"{year}.nc")
    with opened(Path("2001.nc"), Path("2000.nc")) as series:
        np.testing.assert_allclose(series.edges, [2000, 2001, 2002])


def test_a_months_total_is_spread_over_that_month():
    for units in ("kg m-2", "mmWE/month"):
        how = {"bounds": [[0, 31], [31, 59]], "smb_units": units, "calendar": "noleap"}
        with opened(records([0, 31], "days since 2001-01-01", **how)) as series:
            rates = [series.read(each, series.fields[0].grid).mean() for each in (0, 1)]
        np.testing.assert_allclose(rates, np.array([365 / 31, 365 / 28]) / 917)


@pytest.mark.parametrize(
    ("units", "about", "refusal"),
    [
        ("kg m-2", {"cell_methods": "area: mean time: sum"}, None),
        ("kg m-2 yr-1", {"cell_methods": "time: sum"}, None),
        ("kg m-2 yr-1", {"cell_methods": "time: point"}, None),
        ("kg m-2", {"cell_methods": "time: sum time: mean"}, "time: mean"),
        ("kg m-2", {"cell_methods": "time: point"}, "time: point"),
        ("kg m-2", {"long_name": "cumulative balance"}, "running total"),
        ("kg m-2 month-1", {"cell_methods": "time: sum"}, "a sum over each record"),
    ],
)
def test_cell_methods(units, about, refusal):
    path = records([0.5, 1.5], "years", smb_units=units, about=about)
    outcome = pytest.raises(InputError, match=refusal) if refusal else nullcontext()
    with outcome, opened(path) as series:
        np.testing.assert_allclose(series.read(0, series.fields[0].grid), 1 / 917)


def test_a_climatologys_months_are_those_of_its_bounds():
    ends, about = (
        30 * np.arange(1, 13),
        {"cell_methods": "time: sum within years time: mean over years"},
    )
    how = {"bounds": np.c_[ends - 30, ends + 3600], "smb_units": "kg m-2", "about": about}
    path = records(ends, "days since 1990-1-1", **how, calendar="360_day", climatology="time_bnds")
    with xarray.load_dataset(path, decode_times=False) as data:
        data.smb[0] = 917.0
    with opened(Path(written(data, "b.nc"))) as series:
        (january,) = series.shares(2015.0, 0.05)
        np.testing.assert_allclose(series.read(january, series.fields[0].grid), 12)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"times": [2.5], "bounds": [[2, 3]]}, "gap"),
        ({"times": [1.0], "bounds": [[0.5, 1.5]]}, "overlap"),
        ({"times": [0.5]}, "two records"),
        ({"times": [1.5, 2.5], "units": "day as %Y%m%d"}, "cannot be read"),
        (
            {"times": [1.5, 2.5], "units": "days since 1-1-1", "calendar": "martian"},
            "cannot be read",
        ),
        ({"times": [2.5, 3.5]}, "uneven"),
        ({"times": [1.5, 3.5], "smb_units": "kg m-2"}, "uneven"),
    ],
)
def test_records_that_make_no_series(second, message):
    first = records([0.5], "years", bounds=[[0, 1]])
    with pytest.raises(InputError, match=message):
        opened(first, records(**{"units": "years", "path": "b.nc", **second})).__enter__()
