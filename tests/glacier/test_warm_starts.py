"""Forward solves that start from an earlier solution and its factor, against Newton's method."""

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.linalg.cholesky.preconditioner import PanelCholesky
from hesspetsc._glacier import discretisation
from hesspetsc._glacier.discretisation import SSADiscretisation
from tests.support import petsc_options


@pytest.mark.parametrize(("size", "makes_factors"), [(0.02, False), (2.0, True)])
def test_a_new_factor_is_made_only_for_a_large_change(size, makes_factors, monkeypatch):
    case, made, set_up = hesspetsc.load_case("twisty-stream", cells=45), [], PanelCholesky.setUp
    change = size * np.outer(np.sin(case.y / 2e4), np.cos(case.x / 3e4))
    with hesspetsc.IceProblem(case, "speed") as problem:
        problem.solve()
        problem.to_vec(change).copy(problem.control)
        monkeypatch.setattr(PanelCholesky, "setUp", lambda *given: made.append(set_up(*given)))
        found = problem.to_array(problem.solve())
        assert bool(made) == makes_factors
    with hesspetsc.IceProblem(case, "speed") as cold, petsc_options("-snes_max_it 100"):
        cold.to_vec(change).copy(cold.control)
        wanted = cold.to_array(cold.solve())
    np.testing.assert_allclose(found, wanted, atol=1e-8 * abs(wanted).max())


def _solve_counting_factors(case, monkeypatch, fewest_cells):
    """The velocity, and the number of factors of the fine grid's K."""
    sizes, set_up = [], PanelCholesky.setUp

    def counted(factor, pc):
        sizes.append(pc.getOperators()[0].getSize()[0])
        set_up(factor, pc)

    with monkeypatch.context() as patched, hesspetsc.IceProblem(case, "speed") as problem:
        patched.setattr(discretisation, "FEWEST_CELLS", fewest_cells)
        patched.setattr(PanelCholesky, "setUp", counted)
        return problem.to_array(problem.solve()), sizes.count(problem.state.getSize())


def test_a_coarse_start_saves_factors_and_gives_the_same_velocity(monkeypatch):
    case = hesspetsc.load_case("twisty-stream", cells=45)
    cold, warm = (_solve_counting_factors(case, monkeypatch, cells) for cells in (np.inf, 1))
    np.testing.assert_allclose(warm[0], cold[0], atol=1e-8 * abs(cold[0]).max())
    assert 0 < warm[1] < cold[1]


@pytest.mark.parametrize("wrong", [np.nan, 1e30])
def test_a_coarse_start_that_fails_gives_way_to_a_cold_one(wrong, monkeypatch):
    case = hesspetsc.load_case("twisty-stream", cells=45)
    cold, _ = _solve_counting_factors(case, monkeypatch, np.inf)
    guess = wrong * np.random.default_rng(0).normal(size=cold.shape)
    monkeypatch.setattr(SSADiscretisation, "coarse_solution", lambda *_: guess)
    found, _ = _solve_counting_factors(case, monkeypatch, 1)
    np.testing.assert_allclose(found, cold, atol=1e-8 * abs(cold).max())


@pytest.mark.parametrize(("control", "words"), [(400, "norm overflows"), (-800, "forward solve")])
def test_an_extreme_control_is_a_failed_solve_that_keeps_the_state(control, words):
    with hesspetsc.IceProblem(hesspetsc.load_case("ice-shelf", cells=45), "speed") as problem:
        before = problem.to_array(problem.solve())
        problem.control.set(control)
        with pytest.raises(hesspetsc.NotConverged, match=words):
            problem.solve()
        np.testing.assert_array_equal(problem.to_array(problem.state), before)
