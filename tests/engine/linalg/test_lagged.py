"""Solves with a changing matrix, against SuperLU."""

from contextlib import closing

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from hesspetsc._engine.linalg.lagged import LaggedSolver
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.libraries import MPI
from tests.engine.linalg.test_cholesky import petsc_matrix

SIZE = 90_000


def factors_made(diagonals, width):
    """Solve with a Laplacian plus each diagonal, and check. One right-hand side may be zero."""
    laplacian = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIZE, SIZE))
    block, made = np.random.default_rng(0).normal(size=(width, SIZE)), []
    block[1:2] = 0.0
    with closing(LaggedSolver(MPI.COMM_SELF)) as lagged:
        for index, diagonal in enumerate(diagonals):
            mat = (laplacian + sparse.diags(diagonal)).tocsr()

            def new_solver(mat=mat, index=index):
                made.append(index)
                return LinearSolver(petsc_matrix(mat), "k_")

            found = lagged.solve(lambda x, mat=mat: x @ mat, new_solver, block)
            wanted = splu(mat.tocsc()).solve(block.T).T
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-7 * abs(wanted).max())
    return made


@pytest.mark.parametrize(("width", "made"), [(1, [0]), (2, [0]), (9, [0, 1, 2])])
def test_a_slow_change_takes_one_factor_unless_the_block_is_wide(width, made):
    assert factors_made([1 + 0.02 * t * np.sin(np.arange(SIZE)) for t in range(3)], width) == made


def test_a_sudden_change_takes_a_new_factor():
    rough = 10 ** np.random.default_rng(1).uniform(-3, 3, SIZE)
    assert factors_made([np.ones(SIZE), rough, 1.01 * rough], 1) == [0, 1]


def test_a_factor_is_renewed_as_the_matrix_drifts():
    made = factors_made([np.exp(0.1 * t * np.sin(np.arange(SIZE))) for t in range(12)], 1)
    assert 1 < len(made) < 6
