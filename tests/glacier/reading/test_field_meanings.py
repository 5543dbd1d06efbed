"""What a field's units, name and description make of it."""

import numpy as np
import pytest

from hesspetsc import InputError, InputWarning, load_case
from tests.glacier.reading import case_formats as formats
from tests.glacier.reading.made_up import (
    GEOMETRY,
    VX,
    VY,
    H,
    dataset,
    doubts,
)
from tests.support import cli, lopsided, succeeded, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


@pytest.mark.parametrize(
    ("units", "law", "exponent"),
    [
        ("Pa (yr/m)^(1/5)", "weertman", 5),
        ("Pa m-0.333 a0.333", "weertman", 3),
        ("kPa", "coulomb", 3),
    ],
)
def test_a_frictions_units_choose_the_sliding_law(units, law, exponent):
    physics = load_case(written(lopsided()), units={"friction": units}).physics
    assert (physics.sliding, physics.sliding_exponent) == (law, exponent)
    with pytest.raises(InputError, match="as linear sliding needs"):
        load_case("case.nc", units={"friction": units}, physics={"sliding": "linear"})
    with pytest.raises(InputError, match="--friction-speed"):
        load_case("case.nc", physics={"sliding": law})


def test_a_rate_of_thinning_takes_only_its_own_error():
    rates = {"dhdt": VY, "dhdt_sigma": 0 * H + 1, "SEC": VY, "SECer": 0 * H + 2, "dsdt": VY}
    path = written(dataset(GEOMETRY, rates))
    assert load_case(path).dhdt_error.mean() == 1
    assert load_case(path, variables={"dhdt": "SEC"}).dhdt_error.mean() == 2
    assert load_case(path, variables={"dhdt": "dsdt"}).dhdt_error is None


def test_a_basal_mass_balance_is_melt_with_the_other_sign():
    def loaded(name, value, **attributes):
        field = ("y", "x"), np.full((11, 14), value), {"units": "t m-2 yr-1", **attributes}
        return load_case(written(lopsided().assign({name: field})))

    balance = "land_ice_basal_specific_mass_balance_flux"
    np.testing.assert_allclose(loaded("melt", -9.17, standard_name=balance).melt, 10)
    np.testing.assert_allclose(loaded("libmassbffl", -9.17).melt, 10)
    np.testing.assert_allclose(loaded("acabf", 0.917).smb, 1)
    with pytest.warns(InputWarning, match="melt at the surface"):
        assert loaded("melt", 1.0, standard_name="surface_snow_melt_flux").melt is None


def test_a_raster_is_described_by_its_files_name():
    smb = formats.bands(dataset({}, {"a": VX}), "surface_mass_balance", described=False)
    assert "--var smb=surface_mass_balance" in doubts(written(lopsided()), *smb)
    for stem in ("surface_melt", "ice_shelf_surface_melt", "basal_melt"):
        melt = formats.bands(dataset({}, {"a": VX}), stem, described=False)
        assert (load_case("case.nc", *melt).melt is None) == ("surface" in stem)


def in_km(data, **attributes):
    return data.assign_coords({a: (a, data[a].values / 1e3, attributes) for a in "xy"})


KM = {"x": "km", "y": "km"}


def test_given_units_replace_those_of_a_lone_files_axes():
    path = written(in_km(lopsided(), units="m"))
    assert doubts(path, units=KM) == ""
    np.testing.assert_allclose(load_case(path, units=KM).x, lopsided().x)
    with pytest.raises(InputError, match=r"does not say which of case\.nc, b\.nc is wrong"):
        load_case(path, written(dataset({}, {"smb": VX}), "b.nc"), units=KM)


@pytest.mark.parametrize("bare", [{"case"}, {"smb"}, {"case", "smb"}])
def test_given_units_are_for_the_axes_that_state_none(bare):
    files = {"case": lopsided(), "smb": dataset({}, {"smb": VX / 100})}
    paths = [written(in_km(v) if k in bare else v, f"{k}.nc") for k, v in files.items()]
    case = load_case(*paths, units=KM)
    np.testing.assert_allclose(case.x, lopsided().x)
    np.testing.assert_allclose(case.smb, VX / 100)
    units = ["--units", "x=km", "--units", "y=km", "--no-plots"]
    said = succeeded(cli("inspect", paths[0], "--forcing", paths[1], *units)).stdout
    assert "14 x 11 cells of 2000 x 3000 m" in said
    assert f"{VX.min() / 100:.5g} to {VX.max() / 100:.5g} m yr-1" in said
