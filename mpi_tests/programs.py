"""Programs that test_library.py starts on several ranks, by name."""

import sys
import time

import numpy as np
import psutil
import pytest

import hesspetsc
from hesspetsc._engine.linalg.blocks import block_multiplier
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.libraries import MPI, PETSc

WORLD = MPI.COMM_WORLD


def two_halves():
    """Two halves make different collective calls, so a stray one on the world would hang."""
    half = WORLD.Split(WORLD.rank)
    jobs = [("twisty-stream", "ad", 3), ("ice-shelf", "sosa", 5)]

    def leading(name, kind, modes, comm):
        problem = hesspetsc.IceProblem(hesspetsc.load_case(name, cells=12), comm=comm)
        return hesspetsc.eigenpairs(hesspetsc.hessian(problem, kind), modes).eigenvalues

    apart = WORLD.allgather(leading(*jobs[WORLD.rank], half))
    np.testing.assert_allclose(apart[0], leading(*jobs[0], WORLD), rtol=1e-8)
    assert len(apart[1]) == 5


def two_jobs():
    """`compare` splits its own three ranks, while the fourth inverts."""
    part = WORLD.Split(WORLD.rank == 3)
    case = hesspetsc.load_case("twisty-stream", cells=12)
    if WORLD.rank < 3:
        hesspetsc.jobs.compare(case, modes=4, output="compared", plots=False, comm=part)
        with pytest.raises(ZeroDivisionError):  # On the first rank alone, and yet on all.
            hesspetsc.jobs.spectrum(case, modes=4, comm=part, report=lambda line: 1 / 0)
    else:
        hesspetsc.jobs.invert(case, output="inverted.h5", plots=False, comm=PETSc.Comm(part))


def checkpointed(solver, pause):
    """Run a checkpointed eigensolve, and print its number of products and its eigenvalues."""
    calls = []

    class Slow:
        def mult(self, _mat, x, y):
            calls.append(time.sleep(float(pause)))
            y.array[:] = x.array_r / (1 + np.arange(*x.getOwnershipRange()))

    mat = PETSc.Mat().createPython((500, 500), Slow())
    mat.setUp()
    if float(pause):
        PETSc.Options().insertString("-eps_mpd 20" if solver != "block" else "-eps_ncv 90")
    found = hesspetsc.eigenpairs(mat, 60, solver=solver, checkpoint="pairs.h5", save_every=0)
    PETSc.Sys.Print(len(calls), *found.eigenvalues)


def unlike_processors():
    """Each rank has its own BLAS kernels, and its eigenvectors of small matrices other signs."""
    from tests.support import distributed, distributed_basis, gathered, with_spectrum

    eigh = np.linalg.eigh
    np.linalg.eigh = lambda matrix: (eigh(matrix)[0], (-1) ** WORLD.rank * eigh(matrix)[1])
    values = np.append(np.repeat(np.geomspace(90, 2, 15), 2), np.linspace(1, 0.5, 170))
    dense = WORLD.bcast(with_spectrum(values))
    for solver in ("krylov-schur", "block"):
        found = hesspetsc.eigenpairs(distributed(dense), 40, solver=solver)
        vectors = gathered(found.eigenvectors)
        np.testing.assert_allclose(dense @ vectors, vectors * values[:40], atol=1e-6)
        assert len(set(WORLD.allgather(found.eigenvalues.tobytes()))) == 1
    mixed = vectors @ np.random.default_rng(0).normal(size=(40, 40))
    angles = hesspetsc.principal_angles(found.eigenvectors, distributed_basis(mixed))
    assert angles.max() < 1e-12
    assert len(set(WORLD.allgather(angles.tobytes()))) == 1


def a_factor_on_each_rank():
    """Hessian products agree for one group and for a group on each rank, on a periodic grid."""

    def residual(u, q, fields):
        around = u[2:, 2:] + u[:-2, 1:-1] / 2 + u[1:-1, :-2] / 3
        stiffness = 4 + q[2:, 1:-1, :1] ** 2 + q[1:-1, 2:, 1:] * q[1:-1, 1:-1, :1]
        return stiffness * u[1:-1, 1:-1] + around**3 - fields["source"][1:-1, 1:-1, None]

    da = PETSc.DMDA().create(sizes=(9, 7), stencil_width=1, boundary_type=("periodic",) * 2)
    rng = np.random.default_rng(0)
    fields = {"source": rng.random((7, 9))}
    problem = hesspetsc.JaxProblem(
        da, residual, lambda u, q, _: u[1:-1, 1:-1] ** 2, fields=fields, controls=2
    )
    problem.to_vec(rng.random((7, 9, 2))).copy(problem.control)
    block = rng.normal(size=(5 * WORLD.size, problem.control.getLocalSize()))
    mats = [hesspetsc.hessian(problem, groups=groups) for groups in (1, WORLD.size)]
    spread, whole = map(block_multiplier, mats)
    for vectors in (block, block[:1]):
        np.testing.assert_allclose(whole(vectors), spread(vectors), rtol=0, atol=1e-13)


def a_coarse_start():
    """Subdomains that begin in the middle of a coarse cell give one rank's first guess."""
    case, guesses = hesspetsc.load_case("twisty-stream", cells=45), []
    for comm in (WORLD, MPI.COMM_SELF):
        problem = hesspetsc.IceProblem(case, "speed", comm=comm)
        control = problem.haloed(problem.control)
        guess = problem.discretisation.coarse_solution(control, problem.fields)
        guesses.append(problem.to_array(problem.patch.vec(guess)))
    np.testing.assert_allclose(*guesses, atol=1e-8 * abs(guesses[1]).max())
    wanted = problem.to_array(problem.solve())
    assert np.linalg.norm(guesses[0] - wanted) < 0.5 * np.linalg.norm(wanted)


def build_and_drop():
    problem = hesspetsc.IceProblem(hesspetsc.load_case("twisty-stream", cells=31))
    sizes = []
    for turn in range(200):
        mat = hesspetsc.hessian(problem)
        spectrum = hesspetsc.eigenpairs(mat, 1, solver=("krylov-schur", "block")[turn % 2])
        if turn % 3 == 0:  # The others are just dropped.
            mat.destroy()
            spectrum.destroy()
        sizes.append(psutil.Process().memory_info().rss)
    print(f"memory grew by {sizes[-1] / sizes[19] - 1:.2%}")
    assert sizes[-1] < 1.05 * sizes[19]


def iterative_solves():
    """Memory must not grow: work vectors made for each solve would leave 4 MB behind."""
    PETSc.Options().setValue("pc_type", "jacobi")
    rows = np.arange(2**18 + 1, dtype=PETSc.IntType)
    csr = rows, rows[:-1] + WORLD.rank * 2**18, np.full(2**18, 2.0)
    solver, sizes = LinearSolver(PETSc.Mat().createAIJ(((2**18, None),) * 2, csr=csr), ""), []
    for _ in range(40):
        np.testing.assert_allclose(solver.solve(np.ones((1, 2**18))), 0.5)
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[9] < 2e7


def fail_on_one_rank(where):
    calls = []

    def multiply(x, y):
        calls.append(1)
        if WORLD.rank == 1 and len(calls) > 4:
            raise KeyError("only on rank 1")
        y.array[:] = x.array_r * (1 + np.arange(*x.getOwnershipRange()))
        x.norm()  # A collective call, in which the other rank is left.

    class Shell:
        def mult(self, _mat, x, y):
            multiply(x, y)

    mat = PETSc.Mat().createPython((100, 100), Shell())
    mat.setUp()
    if where == "callback":
        identity = PETSc.Mat().createAIJ((100, 100), nnz=1)
        identity.assemble()
        identity.shift(1.0)
        point = hesspetsc.Linearisation(
            state_jacobian=identity,
            control_jacobian=identity,
            state_gradient=mat.createVecRight(),
            control_gradient=mat.createVecRight(),
            curvature=lambda _: hesspetsc.Curvature(state_state=multiply),
        )
        mat = hesspetsc.hessian(point)
    hesspetsc.eigenpairs(mat, 5, solver="block" if where == "block_product" else "krylov-schur")


def fail_in_a_monitor():
    from tests.engine.linear_gaussian import Line

    def monitor(so_far):
        return {0: False}[WORLD.rank * (len(so_far.cost) > 2)]

    Line().inverted(max_step=0.1, monitor=monitor)


def fail_in_the_program(module, function, *words):
    from importlib import import_module

    from hesspetsc._cli.main import execute

    def fail(*_):
        raise KeyError("only on rank 1")

    if WORLD.rank == 1:
        setattr(import_module(module), function, fail)
    sys.exit(execute(list(words)))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
