"""What callers hand over and declare, against dense answers. mpi_tests/ runs it on 2 ranks."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import hesspetsc
from hesspetsc import InputError, NotConverged
from hesspetsc._engine.linalg import solver as solver_module
from hesspetsc._engine.runtime.libraries import MPI, PETSc, SLEPc, has_solver
from hesspetsc._engine.spectra.krylov_schur import KrylovSchur
from tests.support import by_size, distributed, gathered, petsc_options, with_spectrum

SOLVERS = ("krylov-schur", "block")
TYPES = ("aij", "mpiaij", "baij", "sbaij", "dense", "nest", "transpose", "python")
# PETSc 3.18 corrupts its own heap as it fills one of these.
TYPES += ("sell",) * (PETSc.Sys.getVersion() >= (3, 19))
SIZE = 24
RAMP = np.arange(1.0, SIZE + 1)
BAND = 3 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
DRIFT = BAND + 1.5 * np.eye(SIZE, k=-1)


class Wrapped:
    def __init__(self, mat):
        self.mult = lambda _, x, y: mat.mult(x, y)
        self.multTranspose = lambda _, x, y: mat.multTranspose(x, y)


def typed(dense, kind):
    mat = distributed(dense.T if kind == "transpose" else dense)
    if kind == "transpose":
        return PETSc.Mat().createTranspose(mat)
    if kind == "nest":
        mat = PETSc.Mat().createNest([[mat]])
    elif kind == "python":
        mat = PETSc.Mat().createPython(mat.getSizes(), Wrapped(mat))
        mat.setUp()
    else:
        mat = PETSc.Mat().create()
        mat.setSizes(dense.shape)
        mat.setType(kind)
        mat.setUp()
        for row in range(*mat.getOwnershipRange()):
            columns = range(row * (kind == "sbaij"), len(dense))
            mat.setValues([row], columns, dense[row, columns])
    mat.assemble()
    return mat


def vector(values):
    vec = PETSc.Vec().createMPI(len(values))
    vec.array[:] = values[slice(*vec.getOwnershipRange())]
    return vec


def point(jacobian, curvature=None, **changes):
    """G = K u - q and J = RAMP . u + |u|^2 / 2 at u = 0, so that H = (K K^T)^-1."""
    terms = curvature or {"state_state": distributed(np.eye(SIZE))}
    parts = {
        "state_jacobian": jacobian,
        "control_jacobian": distributed(-np.eye(SIZE)),
        "state_gradient": vector(RAMP),
        "control_gradient": vector(0 * RAMP),
        "curvature": lambda _: hesspetsc.Curvature(**terms),
    }
    return hesspetsc.Linearisation(**parts | changes)


def assert_derivatives(linearisation, dense):
    mat = hesspetsc.hessian(linearisation)
    np.testing.assert_allclose(gathered(mat.gradient), np.linalg.solve(dense.T, RAMP), rtol=1e-7)
    found = hesspetsc.eigenpairs(mat, 3, solver="block").eigenvalues
    np.testing.assert_allclose(found, scipy.linalg.svdvals(dense)[:-4:-1] ** -2, rtol=1e-7)


def own_ksp(dense, kind, preconditioner, **tolerances):
    ksp = PETSc.KSP().create()
    ksp.setOperators(distributed(dense))
    ksp.setType(kind)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(**tolerances)
    return ksp


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.integers(-4, 4), min_size=4, max_size=30),
    kinds=st.tuples(st.sampled_from(TYPES), st.sampled_from((None, *TYPES))),
    powers=st.tuples(st.integers(-15, 15), st.integers(-15, 15)),
    solver=st.sampled_from(SOLVERS),
    share=st.floats(0, 1),
)
def test_any_type_scale_and_spectrum(values, kinds, powers, solver, share):
    dense, k = (
        with_spectrum(np.array(values) * 10.0 ** powers[0]),
        1 + int(share * (len(values) - 1)),
    )
    mass = kinds[1] and with_spectrum(np.linspace(1, 9, len(values)) * 10.0 ** powers[1], 2)
    B = kinds[1] and typed(mass, kinds[1])
    spectrum = hesspetsc.eigenpairs(typed(dense, kinds[0]), k, B, solver=solver)
    exact = by_size(scipy.linalg.eigvalsh(dense, mass))
    np.testing.assert_allclose(
        abs(spectrum.eigenvalues), abs(exact[:k]), 1e-7, 1e-10 * abs(exact[0])
    )
    vectors = gathered(spectrum.eigenvectors)
    np.testing.assert_allclose(
        vectors.T @ dense @ vectors, np.diag(spectrum.eigenvalues), atol=1e-7 * abs(exact[0])
    )


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_any_type_serves_as_k(kind, scale):
    assert_derivatives(point(typed(scale * BAND, kind), positive_definite=True), scale * BAND)
    if kind != "sbaij":
        assert_derivatives(point(typed(scale * DRIFT, kind)), scale * DRIFT)


@pytest.mark.parametrize("package", ["mumps", "superlu_dist"])
def test_a_k_that_is_not_symmetric_whatever_is_declared(package):
    options = f"-hessian_pc_factor_mat_solver_type {package}" * has_solver(package)
    with petsc_options(options):
        for claim in (False, True):
            assert_derivatives(point(distributed(DRIFT), positive_definite=claim), DRIFT)
    assert_derivatives(
        point(own_ksp(DRIFT, "gmres", "none", rtol=1e-12), positive_definite=True), DRIFT
    )


@pytest.mark.parametrize("error", [1e-3, 1e200, np.nan])
def test_a_wrong_solve_of_a_block_is_not_used(error, monkeypatch):
    solve = solver_module.mat_solve
    monkeypatch.setattr(solver_module, "mat_solve", lambda *given: solve(*given) * (1 + error))
    with np.errstate(all="ignore"):
        assert_derivatives(point(distributed(DRIFT)), DRIFT)


def test_a_solver_that_only_claims_success():
    class Forgetful:
        """Exact, but for the transpose."""

        def apply(self, _pc, x, y):
            vector(np.linalg.solve(DRIFT, gathered(x))).copy(y)

        applyTranspose = apply

    forgetful = own_ksp(DRIFT, "preonly", "python")
    forgetful.getPC().setPythonContext(Forgetful())
    untested = own_ksp(DRIFT, "richardson", "jacobi", max_it=3)
    untested.setNormType(PETSc.KSP.NormType.NONE)
    lax = own_ksp(DRIFT, "gmres", "none", atol=1e3)
    for ksp in (forgetful, untested, lax, own_ksp(DRIFT, "preonly", "jacobi")):
        with pytest.raises(NotConverged, match="linear solver"):
            hesspetsc.gradient(point(ksp))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_b_that_is_not_positive_definite_or_not_solved(solver):
    hidden = with_spectrum(np.append(np.geomspace(1e-8, 1, 199), -1e-9))
    for mass in (np.diag(RAMP - 1), np.diag(RAMP - 1.5), BAND - 1.1 * np.eye(SIZE), hidden, -BAND):
        with pytest.raises(InputError, match="positive definite"):
            hesspetsc.eigenpairs(
                distributed(np.eye(len(mass))), 2, distributed(mass), solver=solver
            )
    with petsc_options("-st_pc_type jacobi -st_ksp_max_it 3"):
        for _ in range(2):
            with pytest.raises(NotConverged, match="-st_ksp_"):
                hesspetsc.eigenpairs(
                    distributed(DRIFT + DRIFT.T), 2, distributed(BAND), solver=solver
                )


def test_terms_that_are_not_what_they_claim():
    drift, mat = distributed(DRIFT), distributed(BAND)
    for name in ("state_state", "control_control"):
        with pytest.raises(InputError, match=f"{name} is not symmetric"):
            hesspetsc.hessian(point(mat, {name: drift}))
    with pytest.raises(InputError, match="state_control has callbacks"):
        hesspetsc.hessian(point(mat, {"state_control": (drift.mult, drift.mult)}))
    with pytest.raises(InputError, match="control_jacobian has callbacks"):
        hesspetsc.gradient(point(mat, control_jacobian=(drift.mult, drift.mult)))
    with pytest.raises(NotConverged, match="not positive definite"):
        hesspetsc.gradient(point(distributed(BAND - 1.1 * np.eye(SIZE)), positive_definite=True))


def test_values_that_are_not_finite_are_located():
    holed, mat = np.where(RAMP == SIZE, np.nan, RAMP), distributed(BAND)
    for wrong, where in (
        (point(mat, state_gradient=vector(holed)), "state_gradient"),
        (point(mat, control_gradient=vector(np.nan_to_num(holed, nan=np.inf))), "control_gradient"),
        (point(distributed(np.diag(holed))), "matrix of a linear solve"),
        (point(mat, control_jacobian=distributed(np.diag(holed))), "control_jacobian"),
    ):
        with pytest.raises(InputError, match=f"{where}.* NaN or infinity"):
            hesspetsc.gradient(wrong)
    with pytest.raises(InputError, match="term state_state"):
        hesspetsc.hessian(point(mat, {"state_state": distributed(np.diag(holed))})) * vector(RAMP)
    with pytest.raises(InputError, match="vector given"):
        hesspetsc.hessian(point(mat)) * vector(holed)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_start_is_used_only_for_what_it_is(solver):
    start = hesspetsc.eigenpairs(distributed(np.diag(RAMP)), 3)
    with pytest.warns(hesspetsc.InputWarning, match="start is not used"):
        found = hesspetsc.eigenpairs(distributed(BAND), 4, start=start, solver=solver)
    np.testing.assert_allclose(found.eigenvalues, np.linalg.eigvalsh(BAND)[:-5:-1])
    for k in (2, 3, 4):  # True pairs of the next matrix, but not its leading ones.
        other = distributed(np.diag(np.where(RAMP < 3, -50 * RAMP, RAMP)))
        found = hesspetsc.eigenpairs(other, k, start=start, solver=solver)
        np.testing.assert_allclose(found.eigenvalues, [-100, -50, 24, 23][:k])


def settings_of(eps):
    st = eps.getST()
    return {
        eps.getType(),
        f"{st.getType()} at {st.getShift():g}",
        "shell" * (st.getMatMode() == SLEPc.ST.MatMode.SHELL),
        "smallest" * (eps.getWhichEigenpairs() == SLEPc.EPS.Which.SMALLEST_REAL),
        "norm" * (eps.getConvergenceTest() == SLEPc.EPS.Conv.NORM),
        "unlocked" * (eps.getType() == "krylovschur" and not eps.getKrylovSchurLocking()),
    }


@pytest.mark.parametrize(
    ("options", "shown", "expected"),
    [
        ("-st_shift 30", {"shift at 30"}, [24, 23, 22]),
        ("-st_shift -5 -st_matmode shell", {"shift at -5", "shell"}, [24, 23, 22]),
        ("-st_type sinvert -eps_target 10.2", {"sinvert at 10.2"}, [11, 10, 9]),
        ("-st_type cayley -eps_target 10.2", {"cayley at 10.2"}, [11, 10, 9]),
        ("-eps_smallest_real", {"smallest"}, [3, 2, 1]),
        ("-eps_type lapack", {"lapack"}, [24, 23, 22]),
        ("-eps_type subspace -eps_max_it 3000", {"subspace"}, [24, 23, 22]),
        ("-eps_type gd", {"gd"}, [24, 23, 22]),
        ("-eps_conv_norm", {"norm"}, [24, 23, 22]),
        ("-eps_krylovschur_locking 0", {"unlocked"}, [24, 23, 22]),
    ],
)
@pytest.mark.parametrize("weight", [None, 2.0])
@pytest.mark.parametrize("kind", ["aij", "python"])
def test_slepcs_options_are_obeyed(options, shown, expected, weight, kind, monkeypatch):
    dense, B = with_spectrum(RAMP) * (weight or 1), weight and distributed(weight * np.eye(SIZE))
    used, solve = set(), KrylovSchur.solve

    def watched(self):
        solve(self)
        used.update(settings_of(self._eps))

    monkeypatch.setattr(KrylovSchur, "solve", watched)
    with petsc_options(options):
        if (options, kind) == ("-eps_conv_norm", "python"):  # A shell has no norm.
            with pytest.raises(InputError, match=options):
                hesspetsc.eigenpairs(typed(dense, kind), 3, B)
            return
        found = hesspetsc.eigenpairs(typed(dense, kind), 3, B).eigenvalues
    np.testing.assert_allclose(found, expected)
    assert shown <= used


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ("-eps_interval 3,5", {}),
        ("-eps_type nonsense", {}),
        ("-st_type sinvert", {}),
        ("-eps_ncv 2", {}),
        ("-eps_tol many", {}),
        ("-eps_target 3", {"min_eigenvalue": 2}),
        ("-eps_target 3", {"solver": "block"}),
        ("-st_shift 3", {"solver": "block"}),
    ],
)
def test_other_options_are_refused_by_name(options, how):
    with petsc_options(options), pytest.raises(InputError, match=options.split()[0]):
        hesspetsc.eigenpairs(distributed(np.diag(RAMP)), 3, **how)


def test_a_test_of_convergence_that_passes_too_soon():
    tiny = distributed(1e-12 * with_spectrum(np.linspace(1, 2, 200)))
    with petsc_options("-eps_conv_abs"), pytest.raises(NotConverged, match="-eps_conv_abs"):
        hesspetsc.eigenpairs(tiny, 3)


def test_configure_gets_the_eps_and_the_options_come_last():
    seen, mat = [], distributed(with_spectrum(RAMP))

    def configure(eps):
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setDimensions(2, 11)
        eps.setMonitor(lambda eps, *_: seen.append(eps.getDimensions()[1]))

    np.testing.assert_allclose(
        hesspetsc.eigenpairs(mat, 2, configure=configure).eigenvalues, [2, 1]
    )
    with petsc_options("-eps_ncv 13"):
        hesspetsc.eigenpairs(mat, 2, configure=configure)
    assert set(seen) == {11, 13}
    with pytest.raises(InputError, match="configure"):
        hesspetsc.eigenpairs(mat, 2, configure=configure, solver="block")


@pytest.mark.parametrize("where", ["mat", "B", "monitor", "configure"])
def test_an_error_in_a_callback_on_all_ranks_reaches_the_caller(where):
    calls = []

    def count(name):
        calls.append(name)
        if calls.count(where) > {"mat": 9, "B": 90}.get(where, 0):
            raise ZeroDivisionError(name)

    def shell(name, dense):
        inner, mat = distributed(dense), typed(dense, "python")
        mat.getPythonContext().mult = lambda _, x, y: count(name) or inner.mult(x, y)
        return mat

    def configure(eps):
        count("configure")
        eps.setMonitor(lambda *_: count("monitor"))

    with pytest.raises(ZeroDivisionError, match=where):
        hesspetsc.eigenpairs(shell("mat", np.diag(RAMP)), 3, shell("B", BAND), configure=configure)


def test_destroyed_objects_raise_and_ours_outlast_the_callers():
    linearisation = point(distributed(BAND))
    with hesspetsc.hessian(linearisation) as mat:
        for each in ("state_jacobian", "control_jacobian", "state_gradient", "control_gradient"):
            getattr(linearisation, each).destroy()
        mat.gradient.destroy()
        x = vector(RAMP)
        np.testing.assert_allclose(gathered(mat * x), np.linalg.solve(BAND @ BAND, RAMP))
        with hesspetsc.eigenpairs(mat, 2) as spectrum:
            basis = spectrum.eigenvectors
    spectrum.destroy()
    for use in (
        lambda: mat * x,
        lambda: mat.mult(x, x.duplicate()),
        lambda: mat.createVecs(),
        lambda: basis.getColumn(0),
        lambda: hesspetsc.eigenpairs(mat, 1),
        lambda: hesspetsc.gradient(linearisation),
        lambda: hesspetsc.hessian(point(distributed(BAND)), result=mat),
        lambda: hesspetsc.orthogonality_residuals(spectrum),
        lambda: hesspetsc.eigenpairs(distributed(BAND), 3, start=spectrum),
        lambda: hesspetsc.principal_angles(basis, basis),
    ):
        with pytest.raises(InputError, match="destroyed"):
            use()


def test_a_matrix_that_is_not_assembled_or_on_other_ranks():
    with pytest.raises(InputError, match="not assembled"):
        hesspetsc.eigenpairs(PETSc.Mat().createAIJ((5, 5), nnz=1), 1)
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(InputError, match="ranks"):
            hesspetsc.gradient(point(distributed(BAND, SIZE * (MPI.COMM_WORLD.rank == 0))))


@pytest.mark.parametrize("claim", [False, True])
def test_a_k_that_is_singular_but_for_rounding(claim):
    rough = np.diff(np.eye(SIZE), axis=0) * np.sqrt(RAMP[1:, np.newaxis])
    for dense in (rough.T @ rough, with_spectrum(RAMP - 1)):
        with pytest.raises(NotConverged, match=r"singular|not positive definite"):
            hesspetsc.gradient(point(distributed(dense), positive_definite=claim))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_b_with_penalty_rows_and_an_unknown_solver_for_it(solver):
    mat, B = distributed(np.eye(SIZE)), distributed(BAND + 1e30 * np.diag(RAMP < 3))
    found = hesspetsc.eigenpairs(mat, 2, B, solver=solver).eigenvalues
    np.testing.assert_allclose(found, 1 / np.linalg.eigvalsh(BAND[2:, 2:])[:2])
    with petsc_options("-st_pc_type nonsense"), pytest.raises(InputError, match="-st_pc_type"):
        hesspetsc.eigenpairs(mat, 2, B, solver=solver)
