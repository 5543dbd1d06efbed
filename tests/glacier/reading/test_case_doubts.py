"""Doubtful input gets a warning, and what would give a wrong number is refused."""

import warnings

import numpy as np
import pytest

from hesspetsc import IceProblem, InputError, InputWarning, load_case
from hesspetsc._glacier.observations import likelihood_weights
from tests.glacier.reading.made_up import (
    GEOMETRY,
    VX,
    VY,
    H,
    dataset,
    doubts,
)
from tests.support import cli, lopsided, written

pytestmark = [
    pytest.mark.usefixtures("folder"),
    pytest.mark.filterwarnings("ignore::hesspetsc.InputWarning"),
]


def test_nothing_is_ignored_in_silence():
    geometry = written(dataset(GEOMETRY, {"smb": VY, "dhdt": VY, "flow_e": VX}))
    said = doubts(geometry, written(dataset({"firn": H}), "firn.nc"))
    assert "Nothing is taken from firn.nc" in said
    assert "like a velocity: flow_e in case.nc. " in said
    assert "velocity:" not in doubts(written(lopsided()), variables={"vx": "none", "vy": "none"})


def test_a_misfit_against_the_model_is_stated():
    case = load_case(written(lopsided().drop_vars(["vx", "vy"])))
    with pytest.warns(InputWarning, match="model's own solution"):
        problem = IceProblem(case, "velocity-misfit")
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        problem.set_functional("velocity-misfit", observations="model")


def test_errors_that_were_rounded_to_zero():
    case, errors = load_case(written(lopsided())), np.full((*H.shape, 2), 4.0)
    errors[2, 3] = 0
    with pytest.warns(InputWarning, match="0 in 1 cell"):
        weights = likelihood_weights(case, np.ones_like(errors), errors)
    np.testing.assert_allclose(weights[2, 3], weights[0, 0] * 4 / 0.5)


def test_a_poor_fit_of_one_control_names_both():
    options = ["--no-plots", "--control", "stiffness", "--observation-error", 0.1, "-tao_max_it", 1]
    assert "--control both" in cli("invert", written(lopsided()), *options).stderr


def with_value(name, value):
    data = lopsided()
    data[name][4, 3] = value
    return data


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_value("bed", -10000), "bed is beyond any"),
        (with_value("vx", -8888), "holds -8888"),
        (lopsided().assign(mask=with_value("vx", np.nan).vx * 0 + 1), "no ice in 1 cell"),
    ],
)
def test_what_no_glacier_has_is_warned_of(data, words):
    assert words in doubts(written(data))
    assert words not in doubts(written(lopsided().assign_attrs(crs="EPSG:3031"), "plain.nc"))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_value("thickness", -1), "1 missing value in the midst of ice"),
        (with_value("vy", 1e6), "vy is over 20 km/yr"),
        (lopsided(y=1.4e7 + 3e3 * np.arange(11)).assign_attrs(crs="EPSG:3857"), "takes 4.5"),
        (dataset(GEOMETRY, {"vx": VX, "vy": VY, "speed": 9 * VX}), "speed is not that of"),
        (dataset(GEOMETRY, {"uvelsurf": VX, "vbar": VY}), "no vy suits it"),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        doubts(written(data))
