"""The forward model against exact solutions, and on awkward geometry."""

import dataclasses

import numpy as np
import pytest

import hesspetsc
from tests.glacier import exact_solutions as exact
from tests.support import lopsided, written


@pytest.mark.long
@pytest.mark.parametrize(
    ("solution", "order"),
    [(exact.manufactured, 1.9), (exact.van_der_veen, 0.95), (exact.schoof, 1.8)],
)
def test_convergence(solution, order):
    errors, fitted = exact.convergence(solution)
    assert fitted > order
    assert errors[-1] < 3e-3


def test_a_uniform_slab_spreads_exactly():
    x = (np.arange(8) + 0.5) * 1e3
    rate = exact.RATE_FACTOR * (exact.WEIGHT * 400 * (1 - 917 / 1028) / 4) ** 3
    case = hesspetsc.Case(
        x=x,
        y=x[:3],
        thickness=np.tile(400.0 * (x < 6e3), (3, 1)),
        bed=-900.0,
        vx_fixed=np.tile(np.where(x < 1e3, rate * x, np.nan), (3, 1)),
    ).with_physics(rate_factor=exact.RATE_FACTOR, strain_rate_floor=1e-9)
    velocity = exact.velocity_of(hesspetsc.IceProblem(case, "speed"))
    np.testing.assert_allclose(velocity[1, :6, 0], rate * x[:6], rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "drag"),
    [("linear", 200.0), ("weertman", 200 ** (1 / 3)), ("coulomb", (200 / 500) ** (1 / 3))],
)
def test_a_sliding_slab_balances_its_driving_stress(law, drag):
    x, slope = np.arange(4) * 1e3, 0.01
    case = hesspetsc.Case(
        x=x,
        y=x,
        thickness=500.0,
        bed=np.tile(100 - slope * x, (4, 1)),
        friction=exact.WEIGHT * 500 * slope / drag,
        periodic_x=True,
        surface_drop=slope * 4e3,
    )
    problem = hesspetsc.IceProblem(case.with_physics(sliding=law), "speed")
    np.testing.assert_allclose(exact.velocity_of(problem)[..., 0], 200, rtol=1e-7)


def test_the_grounding_line_flux_of_a_prescribed_flow():
    x = np.arange(6) * 1e3
    bed = np.tile(np.where(x < 2.5e3, -100.0, -900.0), (4, 1))
    case = hesspetsc.Case(x=x, y=2 * x[:4], thickness=500.0, bed=bed, vx_fixed=70.0, vy_fixed=0.0)
    assert hesspetsc.IceProblem(case, "grounding-line-flux").value() == pytest.approx(
        500 * 70 * 8e3
    )


def test_ice_that_cannot_be_solved_is_dropped_and_counted(folder):
    case = hesspetsc.load_case(written(lopsided()))
    thickness, bed = case.thickness.copy(), case.bed.copy()
    thickness[:, 9:] = 0
    thickness[4, 3] = thickness[1, 8] = 0  # A nunatak, and a notch in the front.
    clean = dataclasses.replace(case, thickness=thickness.copy())
    thickness[3:5, 11:13] = 200  # An iceberg.
    thickness[1, 9] = 200  # Joined at its corners only.
    thickness[8, 11:13], bed[8, 11] = 200, -50  # Aground at one cell.
    thickness[6, 9], thickness[7, 9] = 1e-3, -2e-11
    with pytest.warns(hesspetsc.InputWarning) as caught:
        problem = hesspetsc.IceProblem(
            dataclasses.replace(case, thickness=thickness, bed=bed), "speed"
        )
    assert [str(each.message).split()[1] for each in caught] == ["1", "7"]
    expected = exact.velocity_of(hesspetsc.IceProblem(clean, "speed"))
    np.testing.assert_allclose(exact.velocity_of(problem), expected, atol=1e-6)
