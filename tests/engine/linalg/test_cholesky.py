"""The package's own factor against SuperLU, and Krylov-Schur's single pass on hard spectra."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import hesspetsc
from hesspetsc._engine.linalg.cholesky.distributed import DistributedFactor
from hesspetsc._engine.linalg.cholesky.preconditioner import PanelCholesky
from hesspetsc._engine.linalg.compiled import native
from hesspetsc._engine.linalg.factorisation import own_factor
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.spectra import krylov_schur
from hesspetsc._engine.spectra.pencil import overlaps, subtract
from tests.support import gathered, petsc_options


def on_a_mask(mask, components, seed=0):
    """A random nine-point operator, in which the cells outside the mask are coupled to nothing."""
    lines = (sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (count, count)) for count in mask.shape)
    inside = sparse.diags(1.0 * mask.ravel())
    cells = inside @ sparse.kron(*lines) @ inside + sparse.identity(mask.size)
    mat = sparse.kron(cells, np.ones((components, components)), "csr")
    mat.eliminate_zeros()
    mat.data = np.random.default_rng(seed).normal(size=mat.nnz)
    mat = mat + mat.T
    return (mat + sparse.diags(1 + np.ravel(abs(mat).sum(axis=1)))).tocsr()


def factor(mat, block_size=1, cuts=()):
    """Of this rank's rows, which the `cuts` part."""
    own = mat[slice(*[0, *cuts, mat.shape[0]][MPI.COMM_WORLD.rank :][:2])]
    sizes, csr = ((own.shape[0], mat.shape[0]),) * 2, (own.indptr, own.indices, own.data)
    pc, panels = PETSc.PC().create(), PanelCholesky()
    pc.setOperators(PETSc.Mat().createAIJ(sizes, block_size, csr=csr))
    panels.setUp(pc)
    return panels


def assert_solves(solve, mat, widths):
    direct = splu(mat.tocsc())
    for width in widths:
        block = np.random.default_rng(width).normal(size=(width, mat.shape[0]))
        exact = direct.solve(block.T).T
        np.testing.assert_allclose(solve(block), exact, rtol=0, atol=1e-11 * abs(exact).max())


def petsc_matrix(mat):
    return PETSc.Mat().createAIJ(mat.shape, csr=(mat.indptr, mat.indices, mat.data))


@pytest.mark.parametrize("components", [1, 2, 3])
@pytest.mark.parametrize("cover", [0.0, 0.3, 0.6, 0.9, 1.0])
def test_ragged_masks_and_every_width(cover, components):
    mat = on_a_mask(np.random.default_rng(0).random((23, 31)) < cover, components)
    assert_solves(factor(mat, components).solve, mat, range(1, 42))


@pytest.mark.parametrize("size", [1, 2, 5, 64, 301])
@pytest.mark.parametrize("density", [0.01, 0.1, 1.0])
def test_any_pattern_and_scale(size, density):
    part = sparse.random(size, size, density, random_state=size)
    for scale in (1e-15, 1e15):
        mat = (scale * (part @ part.T + sparse.identity(size))).tocsr()
        assert_solves(factor(mat).solve, mat, (1, 3, 16))


@pytest.mark.parametrize("seed", range(8))
def test_any_cuts_between_ranks(seed):
    """mpi_tests runs this too. Some ranks get no rows, and some less than a line of the grid."""
    random, comm, components = np.random.default_rng(seed), MPI.COMM_WORLD, 1 + seed % 2
    mat = on_a_mask(random.random((9, 13)) < random.uniform(0.4, 1.2), components)
    if seed > 5:  # Every rank is coupled to every other.
        part = sparse.random(117, 117, 0.02, random_state=seed)
        mat, components = (part @ part.T + sparse.identity(117)).tocsr(), 1
    cuts = components * np.sort(random.choice([0, 5, 9, 40, 41, 80, 117], comm.size - 1))
    panels, own = factor(mat, components, cuts), slice(*[0, *cuts, None][comm.rank :][:2])
    whole = lambda block: np.hstack(comm.allgather(panels.solve(block[:, own])))  # noqa: E731
    assert_solves(whole, mat, (1, 5, 19))
    diagonal = np.hstack(comm.allgather(panels._factor.inverse_diagonal()))
    np.testing.assert_allclose(diagonal, np.linalg.inv(mat.toarray()).diagonal(), rtol=1e-10)
    mat[41 * components, 41 * components] = -1.0
    with pytest.raises(hesspetsc.NotConverged, match="not positive definite"):
        factor(mat, components, cuts)


@pytest.mark.parametrize("components", [1, 3, 11])
def test_an_indefinite_matrix_and_its_inertia_on_any_ranks(components):
    """mpi_tests runs this too. With 11 components, some fronts have several blocks of pivots."""
    random, comm = np.random.default_rng(components), MPI.COMM_WORLD
    mat = on_a_mask(np.ones((13, 14), bool), components)
    mat.setdiag(mat.diagonal() * random.choice([-1, 1], mat.shape[0], p=[0.1, 0.9]))
    # Strongly coupled pairs, which the cuts between ranks may part, hide signs from the diagonal.
    couplings = 3 * abs(mat.diagonal()).max() * (np.arange(mat.shape[0] - 1) % 3 == 0)
    mat = (mat + sparse.diags([couplings, couplings], [-1, 1])).tocsr()
    own = slice(*(components * (182 * each // comm.size) for each in (comm.rank, comm.rank + 1)))
    rows = mat[own]
    found = DistributedFactor(comm, (rows.indptr, rows.indices, rows.data), components)
    assert found.negative == (np.linalg.eigvalsh(mat.toarray()) < 0).sum()
    whole = lambda block: np.hstack(comm.allgather(found.solve(block[:, own])))  # noqa: E731
    assert_solves(whole, mat, (1, 2, 11))
    assert found.log_determinant() == pytest.approx(np.linalg.slogdet(mat.toarray())[1], rel=1e-12)
    diagonal = np.hstack(comm.allgather(found.inverse_diagonal()))
    np.testing.assert_allclose(diagonal, np.linalg.inv(mat.toarray()).diagonal(), rtol=1e-8)


@pytest.mark.parametrize(
    ("width", "count", "size", "by_kernel"),
    [
        *[(8, 100, 42_001, 100), (16, 102, 42_000, 102), (32, 101, 42_007, 101)],
        *[(8, count, 200_003, count * (count >= 6)) for count in (0, 1, 5, 6, 7)],
        *[(24, 50, 42_009, 50), (5, 100, 42_001, 0)],
    ],
)
def test_overlaps_and_the_kernels_share_of_them(width, count, size, by_kernel, monkeypatch):
    block, basis = np.split(np.random.default_rng(0).normal(size=(width + count, size)), [width])
    found = overlaps(block, basis)
    assert found.shape == (width, count)
    np.testing.assert_allclose(found, block @ basis.T, rtol=0, atol=1e-10)
    subtract(left := block.copy(), found.T / size, basis)
    np.testing.assert_allclose(left, block - found / size @ basis, rtol=0, atol=1e-13)
    monkeypatch.setattr(native.kernels(), f"overlaps_{8 if width % 16 else 16}", lambda *_: 0)
    assert (overlaps(block, basis) == 0).sum() == width * by_kernel


def test_a_nan_does_not_outlive_its_solve():
    mat = on_a_mask(np.ones((5, 7), bool), 1)
    solve = factor(mat).solve
    assert np.isnan(solve(np.full((16, 35), np.nan))).all()
    assert_solves(solve, mat, (1, 16))


@pytest.mark.parametrize(
    ("kernel", "width"),
    [("backward_2", 2), ("forward_8", 5), ("forward_16", 9), ("forward_2", 18)],
)
def test_a_wrong_sweep_of_any_width_is_caught(kernel, width, monkeypatch):
    mat = on_a_mask(np.ones((50, 45), bool), 2)
    solver = LinearSolver(petsc_matrix(mat), "k_")
    monkeypatch.setattr(native.kernels(), kernel, lambda *_: 0)
    assert not solver.solve(np.zeros((width, 4500))).any()  # Which proves nothing.
    with pytest.raises(hesspetsc.NotConverged, match="left a relative residual"):
        solver.solve(np.ones((width, 4500)))


def test_a_callers_matrix_gets_it_unless_an_option_chooses_another():
    mat = on_a_mask(np.random.default_rng(1).random((50, 45)) < 0.8, 2)
    for options, is_ours in (("", True), ("-k_pc_type cholesky", False)):
        with petsc_options(options):
            solver = LinearSolver(petsc_matrix(mat), "k_")
        assert (own_factor(solver._ksp) is not None) == is_ours
        assert_solves(solver.solve, mat, (1, 9))
    mat[4000, 4000] = -1.0
    with pytest.raises(hesspetsc.NotConverged, match="not positive definite"):
        LinearSolver(petsc_matrix(mat), "k_")


HARD_SPECTRA = {
    "away from zero": 3 + np.sin(np.linspace(0, 1.5, 900)) * 8,
    "half-way": 0.25 + np.linspace(0, 1, 900),
    "clustered": np.repeat(1 / np.arange(1.0, 91), 10) * (1 + 1e-7 * np.arange(900) / 900),
    "repeated": np.append(np.repeat([9.0, 7.0, -6.0], 12), np.linspace(1, 5, 864)),
    "graded": 0.8 ** np.arange(900.0),
}


def loss_of_orthogonality(values):
    found = hesspetsc.eigenpairs(petsc_matrix(sparse.diags(values).tocsr()), 80)
    np.testing.assert_allclose(abs(found.eigenvalues), np.sort(abs(values))[:-81:-1], 1e-7, 1e-13)
    vectors = gathered(found.eigenvectors)
    return abs(vectors.T @ vectors - np.eye(80)).max()


@pytest.mark.parametrize("name", HARD_SPECTRA)
def test_one_pass_keeps_hard_spectra_orthogonal(name):
    assert loss_of_orthogonality(HARD_SPECTRA[name]) < 1e-11


def test_it_is_the_guard_that_does_so(monkeypatch):
    """With no limit on its iterations, block Lanczos would finish for a spoilt Krylov-Schur."""
    with petsc_options("-eps_max_it 30"):
        assert loss_of_orthogonality(HARD_SPECTRA["half-way"]) < 1e-11
        monkeypatch.setattr(krylov_schur, "_TOLERABLE_OVERLAP", np.inf)
        with pytest.raises(hesspetsc.NotConverged, match="iteration limit"):
            loss_of_orthogonality(HARD_SPECTRA["half-way"])
