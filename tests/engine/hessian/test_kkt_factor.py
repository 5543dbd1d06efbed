"""The KKT factorisation, against dense answers. mpi_tests/ runs these too."""

import numpy as np
import pytest
from scipy import sparse

import hesspetsc
from hesspetsc._engine.hessian import mumps, unpivoted
from hesspetsc._engine.hessian.kkt_factor import KKTFactor, NoFactor
from hesspetsc._engine.linalg import factorisation
from hesspetsc._engine.runtime.libraries import MPI
from tests.engine.linear_gaussian import Line
from tests.engine.sparse_problems import Matrices


def inverse(factor, mat):
    units = np.eye(mat.getSize()[0])[:, slice(*mat.getOwnershipRange())]
    return np.hstack(MPI.COMM_WORLD.allgather(factor.solve(units)))


def assert_close(found, wanted, error=1e-9):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=error * abs(wanted).max())


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_dense_inverse_inertia_and_determinant_at_each_weight(unit):
    problem = Matrices(bend=9.0, unit=unit)
    mat, dense = hesspetsc.hessian(problem), problem.dense("ad", 2.0)
    mat.scale(2.0)
    assert (dense.eigenvalues < -1).any()
    with KKTFactor(mat, problem.prior.whitened.precision(), problem.cell_area) as factor:
        for weight in (1.0, 300.0, -1.0, 0.01):
            factor.factor(weight)
            assert factor.negative == (dense.eigenvalues + weight < 0).sum()
            assert_close(inverse(factor, mat), dense.inverse(weight))
            wanted = np.log(abs(1 + dense.eigenvalues / weight)).sum()
            assert factor.log_determinant() == pytest.approx(wanted, rel=1e-9)


def test_dense_inverse_at_another_point():
    problem = Matrices(bend=9.0)
    mat, precision = hesspetsc.hessian(problem), problem.prior.whitened.precision()
    with KKTFactor(mat, precision, problem.cell_area) as factor:
        factor.factor()
        hesspetsc.hessian(problem, "gauss-newton", result=mat)
        factor.move_to(mat, precision, problem.cell_area)
        factor.factor(2.0)
        assert_close(inverse(factor, mat), problem.dense("gauss-newton").inverse(2.0))
        assert factor.negative == 0


@pytest.mark.parametrize("error", [1e-3, 5.0, np.nan])
def test_a_poor_factor_is_refined_and_garbage_is_refused(error, monkeypatch):
    problem, solve = Matrices(), mumps.MumpsFactor.solve
    mat = hesspetsc.hessian(problem)
    with KKTFactor(mat, problem.prior.whitened.precision(), problem.cell_area) as factor:
        factor.factor()
        monkeypatch.setattr(mumps.MumpsFactor, "solve", lambda *given: solve(*given) * (1 + error))
        if error < 1:
            assert_close(inverse(factor, mat), problem.dense("ad").inverse())
        else:
            for use in (lambda: inverse(factor, mat), factor.factor):
                with pytest.raises(NoFactor, match="wrong by"):
                    use()


@pytest.fixture
def small_own_factor(monkeypatch):
    monkeypatch.setattr(factorisation, "_FEWEST_FOR_OWN_FACTOR", 1)


@pytest.mark.usefixtures("small_own_factor")
def test_the_own_factor_gives_the_dense_inverse_inertia_determinant_and_diagonal():
    problem = Matrices(bend=9.0)
    mat, dense = hesspetsc.hessian(problem), problem.dense("ad")
    precision = problem.prior.whitened.precision()
    with KKTFactor(mat, precision, problem.cell_area) as factor:
        for weight in (300.0, -1.0, 0.01, 1.0):
            factor.factor(weight)
            assert isinstance(factor._direct, unpivoted.UnpivotedFactor)
            assert factor.negative == (dense.eigenvalues + weight < 0).sum()
            assert_close(inverse(factor, mat), dense.inverse(weight))
        wanted = np.log(abs(1 + dense.eigenvalues)).sum()
        assert factor.log_determinant() == pytest.approx(wanted, rel=1e-9)
        assert_close(
            np.hstack(MPI.COMM_WORLD.allgather(factor.inverse_diagonal()[0])),
            dense.inverse().diagonal(),
        )


@pytest.mark.usefixtures("small_own_factor")
@pytest.mark.parametrize("fault", ["wrong solves", "too little memory"])
def test_mumps_takes_over_from_the_own_factor(fault, monkeypatch):
    if fault == "wrong solves":
        monkeypatch.setattr(unpivoted.UnpivotedFactor, "_reflect", lambda _, block: block)
    else:
        monkeypatch.setattr(unpivoted, "memory_for_factor", lambda comm: 100.0)
    problem = Matrices()
    mat, precision = hesspetsc.hessian(problem), problem.prior.whitened.precision()
    with KKTFactor(mat, precision, problem.cell_area) as factor:
        factor.factor()
        assert isinstance(factor._direct, mumps.MumpsFactor)
        assert_close(inverse(factor, mat), problem.dense("ad").inverse())


@pytest.mark.parametrize("pivot", [0.0, 1e-15])
def test_a_matrix_that_needs_pivoting_is_refused(pivot):
    """Mixing its one pair gives [[pivot, 1], [1, pivot]]."""
    rows = sparse.csr_matrix(np.diag([1 + pivot, -1 + pivot]))
    with pytest.raises(NoFactor):
        unpivoted.UnpivotedFactor(MPI.COMM_SELF, rows, reflected=2)


@pytest.mark.usefixtures("small_own_factor")
def test_tiny_pivots_that_no_control_feels_do_not_spoil_the_inertia():
    problem = Matrices(states=23)
    problem.by_state[17:] = problem.by_state[:, 17:] = problem.by_control[17:] = 0
    curvature, precision = problem.curvatures["ad"], problem.prior.whitened.precision()
    curvature[17:23] = curvature[:, 17:23] = 0
    for seed in range(30):
        problem.by_state[17:, 17:] = np.random.default_rng(seed).normal(size=(6, 6))
        problem.by_state[range(17, 23), range(17, 23)] *= 1e-20
        with (
            hesspetsc.hessian(problem) as mat,
            KKTFactor(mat, precision, problem.cell_area) as factor,
        ):
            factor.factor()
            assert factor.negative == (problem.dense("ad").eigenvalues < -1).sum()


def test_callbacks_cannot_be_factored():
    line = Line()
    with pytest.raises(NoFactor, match="state_state gives only its products"):
        KKTFactor(hesspetsc.hessian(line.problem), line.prior.whitened.precision(), 1.0)
