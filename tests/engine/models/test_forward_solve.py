"""Forward solves that have a false root, or no single one."""

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.runtime.libraries import PETSc

NODES = 12
LAPLACIAN = 169 * (2 * np.eye(NODES) - np.eye(NODES, k=1) - np.eye(NODES, k=-1))


def on_a_line(residual, **how):
    grid = PETSc.DMDA().create([NODES], stencil_width=1, **how)
    fields = {"first": np.eye(NODES)[0][:, np.newaxis]}
    return hesspetsc.JaxProblem(grid, residual, lambda u, *_: u[1:-1], fields=fields)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_warm_start_does_not_cross_the_pole_of_michaelis_menten_uptake(sign):
    def residual(c, rate, fields):
        own = sign * c[1:-1]
        diffusion = 169 * (2 * own - sign * (c[:-2] + c[2:]) - fields["first"][1:-1])
        return diffusion + rate[1:-1] * own / (0.02 + own)

    problem = on_a_line(residual)
    for rate in (1.0, 30.0, 2.0, 100.0):
        problem.control.set(rate)
        found = sign * problem.solve().array
        uptake = 169 * np.eye(NODES)[0] - LAPLACIAN @ found
        np.testing.assert_allclose(uptake, rate * found / (0.02 + found), atol=1e-6)
        assert found.min() > 0


def test_a_constant_that_the_equations_leave_free_is_named():
    def residual(u, source, _fields):
        flux = (u[1:] - u[:-1]) * 0.7 + (u[1:] - u[:-1]) ** 3
        return flux[:-1] - flux[1:] - source[1:-1]

    problem = on_a_line(residual, boundary_type=("periodic",))
    problem.control.array[:] = np.linspace(0.1, 1, NODES)
    with pytest.raises(hesspetsc.NotConverged, match="singular"):
        problem.value()
