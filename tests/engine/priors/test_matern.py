"""A Matern prior has the deviation, length and mean that were asked for, on any domain.

mpi_tests/ runs this file on several ranks too.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import hesspetsc
from hesspetsc import InputError, matern_prior
from hesspetsc._engine.hessian import mumps
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._glacier.inference.assumptions import ice_prior


def on_grid(*sizes, **how):
    da = PETSc.DMDA().create(sizes=sizes, stencil_width=1, **how)
    return da, SimpleNamespace(control=da.createGlobalVec(), cell_area=1.0)


def set_coordinates(da, *coordinates):
    da.setUniformCoordinates()
    own = tuple(slice(*span) for span in da.getRanges()[::-1])
    da.getCoordinates().array[:] = np.stack(coordinates, axis=-1)[own].ravel()


def moments(prior):
    """The deviations and the correlation matrix, in the grid's natural order."""
    whitened = prior.whitened
    factor = whitened.colour_transposed(1.0 * (whitened.rows == np.c_[: whitened.size]))
    covariance = whitened.comm.allreduce(factor @ factor.T)
    deviations = np.sqrt(covariance.diagonal())
    divisors = np.where(deviations > 0, deviations, 1.0)
    return deviations, covariance / np.outer(divisors, divisors)


@pytest.mark.parametrize("has_mumps", [True, False])
@pytest.mark.parametrize(
    ("sizes", "edges"),
    [((60, 3), ("none", "periodic")), ((60, 3), ("none", "none")), ((60, 2, 2), ("periodic",) * 3)],
)
def test_a_narrow_channel_has_the_correlation_of_a_line(sizes, edges, has_mumps, monkeypatch):
    if not has_mumps:
        monkeypatch.setattr(mumps, "has_solver", lambda _name: False)
    deviations, correlations = moments(matern_prior(on_grid(*sizes, boundary_type=edges)[1], 3, 20))
    np.testing.assert_allclose(deviations, 3, rtol=0.035)
    r = np.sqrt(12) * np.arange(21) / 20
    np.testing.assert_allclose(correlations[20, 20:41], (1 + r) * np.exp(-r), atol=0.03)


def test_each_field_is_fitted_alone_and_keeps_its_map():
    _, problem = on_grid(40, 8, dof=2)
    mask, stds = np.zeros((8, 40)), np.linspace(1, 2, 320).reshape(8, 40)
    mask[3:5] = 1
    deviations, _ = moments(matern_prior(problem, [1e-6, stds], [3, 30], mask=mask))
    alone, _ = moments(matern_prior(on_grid(40, 8)[1], 1e-6, 3, mask=mask))
    np.testing.assert_allclose(deviations[::2], alone, rtol=1e-9)
    np.testing.assert_allclose(deviations[1::2], (stds * mask).ravel(), rtol=0.035)
    with pytest.raises(InputError, match="zero everywhere"):
        matern_prior(problem, 1, 3, mask=0 * mask)


@pytest.mark.parametrize("edge", ["none", "periodic"])
def test_a_length_beyond_the_domain_gives_a_nearly_constant_field(edge):
    prior = matern_prior(on_grid(6, 6, boundary_type=(edge, edge))[1], 2.0, 600.0)
    deviations, correlations = moments(prior)
    np.testing.assert_allclose(deviations, 2, rtol=0.035)
    assert correlations.min() > 0.99


def test_a_jax_problems_prior_is_measured_by_its_grids_coordinates():
    da, plain = on_grid(12, 9)
    problem = hesspetsc.JaxProblem(da, *[lambda u, q, f: (u - q)[1:-1, 1:-1]] * 2)
    with pytest.raises(InputError, match="white noise"):
        matern_prior(problem, 1.0, 0.5)
    da.setUniformCoordinates(0, 1.1, -0.4, 1.2)
    wanted = moments(matern_prior(plain, 1.0, 5.0, spacing=(1, 2)))
    da.destroy()
    for found, exact in zip(moments(matern_prior(problem, 1.0, 0.5)), wanted, strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-9)


def test_a_stretched_grid_has_the_correlation_of_its_distances():
    da, problem = on_grid(120)
    x = np.sinh(np.linspace(0, 2.5, 120))
    set_coordinates(da, x)
    deviations, correlations = moments(matern_prior(problem, 2.0, 1.0))
    np.testing.assert_allclose(deviations, 2, rtol=0.08)
    r = np.sqrt(12) * abs(x - x[85])
    np.testing.assert_allclose(correlations[85], (1 + r) * np.exp(-r), atol=0.01)


def test_a_curvilinear_grid_needs_a_spacing():
    (da, problem), (y, x) = on_grid(6, 5), np.indices((5, 6))
    set_coordinates(da, x + y / 2, y)
    with pytest.raises(InputError, match="coordinate x"):
        matern_prior(problem, 1.0, 3.0)
    matern_prior(problem, 1.0, 3.0, spacing=(1, 1))


def test_the_mean_may_be_values_maps_or_a_vector():
    da, _ = on_grid(6, 5)
    problem = hesspetsc.JaxProblem(da, *[lambda u, q, f: u[1:-1, 1:-1]] * 2, controls=2)
    ramp, ones = np.arange(30.0).reshape(5, 6), np.ones((5, 6))
    both = np.dstack([-ones, ramp])
    centred = problem.to_array(matern_prior(problem, 1.0, 3.0).sample())
    for mean, wanted in [
        (2, 2),
        ((-1, 4), [-1, 4]),
        (ramp, ramp[..., None]),
        ([-1, ramp], both),
        (both, both),
        (problem.to_vec(both), both),
    ]:
        sample = matern_prior(problem, 1.0, 3.0, mean=mean).sample()
        np.testing.assert_allclose(problem.to_array(sample), centred + wanted, atol=1e-12)
    for mean, words in [(np.nan, "NaN"), ((1, 2, 3), "one value"), (problem.state, "same size")]:
        with pytest.raises(InputError, match=words):
            matern_prior(problem, 1.0, 3.0, mean=mean)


def test_a_glaciers_stored_settings_give_the_scale_of_an_infinite_grid():
    """Even where that misses the deviation, as with a length beyond this periodic domain."""
    case = hesspetsc.load_case("twisty-stream", cells=8)
    problem, length = hesspetsc.IceProblem(case), 12 * case.spacing[0]
    root = ice_prior(problem, {"prior_std": 0.5, "prior_length": length}).root
    waves = [(2 * np.sin(np.pi * np.arange(400) / 400) / step) ** 2 for step in case.spacing]
    scale = np.mean((8 / length**2 + np.add.outer(*waves)) ** -2.0) ** 0.5 / 0.5
    least = MPI.COMM_WORLD.allreduce(root.getRowSum().array.min(), op=MPI.MIN)
    assert least == pytest.approx(scale * 8 / length**2, rel=1e-9)
