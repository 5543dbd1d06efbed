"""A stored fit that converged is a minimum, or says that this was not checked."""

import dataclasses

import h5py
import numpy as np
import pytest

import hesspetsc
from hesspetsc import jobs
from tests.support import stored

pytestmark = pytest.mark.usefixtures("folder")
FIT = {"control": "both", "observation_error": 5.0, "output": "fit.h5", "plots": False}


@pytest.fixture(scope="module")
def observed():
    """Makes a small glacier's case, with a seed's noise on its velocity."""
    x, y = 2e3 * np.arange(16), 3e3 * np.arange(9)
    along, across = np.meshgrid(x, y)
    thickness = (along < 27e3) * (900 - along / 50 + 40 * np.sin(across / 9e3))
    bed = -300 - along / 65 - across / 800
    case = hesspetsc.Case(x=x, y=y, thickness=thickness, bed=bed, friction=2000 + across / 20)
    with hesspetsc.IceProblem(case, "speed") as truth:
        velocity = truth.to_array(truth.solve())

    def with_noise(seed):
        seen = velocity + np.random.default_rng(seed).normal(0, 5, velocity.shape)
        return dataclasses.replace(case, friction=2000.0, vx=seen[..., 0], vy=seen[..., 1])

    return with_noise


def posterior_method(fit):
    return stored(jobs.uncertainty(fit, modes=1, samples=0, plots=False)).method


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 74])
def test_a_converged_fit_has_an_exact_posterior(observed, seed):
    """With these seeds, a Newton step within the tolerance leads from a minimum to a saddle."""
    fit = jobs.invert(observed(seed), calibrate="errors", **FIT)
    assert (stored(fit).converged, stored(fit).minimum_checked) == (1, 1)
    assert posterior_method(fit) == "exact"


@pytest.mark.parametrize("has_attribute", [True, False])
def test_an_unchecked_fit_says_so_and_resuming_checks_it(observed, has_attribute):
    lines, how = [], {"hessian": "gauss-newton", "resume": True, **FIT}
    fit = jobs.invert(observed(0), report=lines.append, **how)
    assert (stored(fit).converged, stored(fit).minimum_checked) == (1, 0)
    assert any("may be a saddle" in line for line in lines)
    if not has_attribute:
        with h5py.File(fit, "r+") as file:
            del file.attrs["minimum_checked"]
    jobs.invert(observed(0), report=lines.append, **how)
    assert "left as it is" in lines[-1]
    jobs.invert(observed(0), resume=True, **FIT)
    assert stored(fit).minimum_checked == 1
    assert posterior_method(fit) == "exact"
