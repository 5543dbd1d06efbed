"""The three Hessians against Taylor orders, closed forms and dense answers."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.hessian.taylor import asymmetry, random_projection, taylor_remainders
from hesspetsc._engine.runtime.libraries import PETSc, SLEPc
from tests.support import by_size, dense_matrix, gathered, lopsided, petsc_options, written


def built_in(name, functional="speed", cells=12, **physics):
    return hesspetsc.IceProblem(hesspetsc.load_case(name, cells=cells, physics=physics), functional)


def orders(problem, kind):
    with hesspetsc.hessian(problem, kind) as mat:
        assert asymmetry(random_projection(mat)) < 1e-10
        test = taylor_remainders(problem, mat)
    return test.order(1), test.order(2)


def along_uniform(problem, kind):
    """J's first two derivatives along a uniform change of the control, over J."""
    with hesspetsc.hessian(problem, kind) as mat:
        scale = problem.cell_area / problem.value()
        return scale * mat.gradient.sum(), scale * (mat * (0 * problem.control + 1)).sum()


@pytest.fixture
def glacier(folder):
    return hesspetsc.load_case(written(lopsided()))


@pytest.mark.parametrize("name", ["twisty-stream", "ice-shelf"])
def test_ad_has_the_taylor_orders_and_sosa_has_not(name):
    problem = built_in(name)
    np.testing.assert_allclose(orders(problem, "ad"), (2, 3), atol=0.1)
    np.testing.assert_allclose(orders(problem, "sosa"), (1, 1), atol=0.1)


@pytest.mark.parametrize(
    "functional", ["speed-misfit", "velocity-misfit", "absolute-misfit", "grounding-line-flux"]
)
def test_taylor_orders_of_each_functional(glacier, functional):
    problem = hesspetsc.IceProblem(glacier, functional)
    np.testing.assert_allclose(orders(problem, "ad"), (2, 3), atol=0.1)


def test_a_functional_of_ones_own(glacier):
    def thickness_flux_divergence(velocity, control, fields):
        flux = fields["case_thickness"] * velocity[..., 0]
        return (flux[1:-1, 2:] - flux[1:-1, :-2]) ** 2 * jnp.cosh(control[1:-1, 1:-1, 0])

    problem = hesspetsc.IceProblem(glacier, thickness_flux_divergence)
    np.testing.assert_allclose(orders(problem, "ad"), (2, 3), atol=0.1)


def test_sosa_is_ad_of_the_model_with_its_viscosity_frozen(glacier):
    case = glacier.with_physics(sliding="weertman", friction_speed=100.0)
    problem = hesspetsc.IceProblem(case, "speed", control="both")
    sosa = hesspetsc.hessian(problem, "sosa")
    problem.add_fields({"frozen_velocity": problem.to_array(problem.solve())})
    frozen = hesspetsc.hessian(problem, "ad")
    np.testing.assert_allclose(random_projection(sosa), random_projection(frozen), rtol=1e-8)
    assert (sosa.gradient - frozen.gradient).norm() < 1e-9 * frozen.gradient.norm()


def test_sosa_is_ad_for_linear_ice():
    problem = built_in("twisty-stream", glen_exponent=1.0)
    ad, sosa = (random_projection(hesspetsc.hessian(problem, kind)) for kind in ("ad", "sosa"))
    np.testing.assert_allclose(sosa, ad, rtol=1e-9)


def test_closed_forms_of_a_frictionless_shelf():
    shelf = hesspetsc.load_case("ice-shelf", cells=12)
    held = np.where(shelf.friction > 0, 0.0, np.nan)
    case = dataclasses.replace(shelf, friction=None, vx_fixed=held, vy_fixed=held)
    problem = hesspetsc.IceProblem(
        case.with_physics(strain_rate_floor=1e-10, speed_floor=1e-7), "speed"
    )
    np.testing.assert_allclose(along_uniform(problem, "ad"), (-3, 9), rtol=1e-5)
    np.testing.assert_allclose(along_uniform(problem, "sosa"), (-1, 1), rtol=1e-5)


@pytest.mark.long
def test_ice_shelf_matches_the_authors():
    problem = built_in("ice-shelf", cells=150)
    speed = np.linalg.norm(problem.to_array(problem.solve()), axis=-1)[problem.ice]
    np.testing.assert_allclose((speed.max(), speed.mean()), (2601.8, 767.6), rtol=0.02)
    np.testing.assert_allclose(along_uniform(problem, "ad"), (-1.849, 5.136), rtol=0.02)


@pytest.mark.long
def test_twisty_stream_matches_the_authors():
    published = {
        "ad": [6.679, 3.506, 3.347, 1.691, 1.660, 1.521, 1.439, 1.416, 1.408, 1.383, 1.343, 1.246],
        "sosa": [1.896, 1.222, 1.167, 0.5088, 0.5064, 0.3704, 0.3627, 0.3469, 0.3236, 0.3213],
    }
    problem = built_in("twisty-stream", "speed-misfit", cells=180)
    for kind, values in published.items():
        with hesspetsc.hessian(problem, kind) as mat:
            spectrum = hesspetsc.eigenpairs(mat, len(values))
            np.testing.assert_allclose(spectrum.eigenvalues / 1e6, values, rtol=0.02)
            assert hesspetsc.eigen_residuals(mat, spectrum).max() < 1e-6


@pytest.mark.parametrize("kind", ["ad", "sosa", "gauss-newton"])
def test_spectra_equal_the_dense_matrix(glacier, kind):
    mat = hesspetsc.hessian(hesspetsc.IceProblem(glacier, "speed-misfit"), kind)
    dense = dense_matrix(mat)
    exact = np.linalg.eigvalsh(dense)
    np.testing.assert_allclose(dense, dense.T, atol=1e-10 * abs(dense).max())
    assert (exact[0] > -1e-10 * exact[-1]) == (kind == "gauss-newton")
    for solver in ("krylov-schur", "block"):
        found = hesspetsc.eigenpairs(mat, 12, solver=solver).eigenvalues
        np.testing.assert_allclose(found, by_size(exact)[:12], rtol=1e-9)


def test_at_zero_misfit_the_hessians_coincide():
    problem = built_in("twisty-stream", "velocity-misfit", speed_floor=4.0)
    squared = random_projection(hesspetsc.hessian(problem))
    np.testing.assert_allclose(
        random_projection(hesspetsc.hessian(problem, "gauss-newton")), squared
    )
    problem.set_functional("absolute-misfit")
    np.testing.assert_allclose(random_projection(hesspetsc.hessian(problem)), squared / 8)


def test_ice_at_rest_has_finite_derivatives(folder):
    glacier = hesspetsc.load_case(written(lopsided()), edge="wall")
    flat = dataclasses.replace(glacier, thickness=500.0, bed=0.0)
    problem = hesspetsc.IceProblem(flat, "speed-misfit")
    assert problem.solve().norm() == 0
    for kind in ("ad", "sosa"):
        mat = hesspetsc.hessian(problem, kind)
        assert mat.gradient.norm() == 0
        assert not random_projection(mat).any()


def test_a_hessian_keeps_its_point_and_outlives_its_problem():
    problem = built_in("twisty-stream")
    mat = hesspetsc.hessian(problem)
    before = random_projection(mat)
    problem.control.set(0.5)
    assert not np.allclose(random_projection(hesspetsc.hessian(problem)), before, rtol=0.01)
    problem.destroy()
    np.testing.assert_array_equal(random_projection(mat), before)


def test_it_serves_a_callers_own_eps_ksp_and_dense_product():
    mat = hesspetsc.hessian(built_in("twisty-stream", "speed-misfit"))
    dense = dense_matrix(mat)
    eps = SLEPc.EPS().create()
    eps.setOperators(mat)
    eps.solve()
    assert eps.getEigenvalue(0).real == pytest.approx(np.linalg.eigvalsh(dense)[-1])
    eps.destroy()

    x, b = mat.createVecs()
    b.setRandom()
    mat.multTranspose(b, x)
    np.testing.assert_allclose(gathered(x), dense.T @ gathered(b), atol=1e-4)
    block = PETSc.Mat().createDense((len(dense), 9), array=np.eye(len(dense), 9))
    np.testing.assert_allclose(mat.matMult(block).getDenseArray(), dense[:, :9], atol=1e-4)

    mat.shift(1e4)
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(b, x)
    np.testing.assert_allclose(
        (dense + 1e4 * np.eye(len(dense))) @ gathered(x), gathered(b), atol=1e-8
    )
    ksp.destroy()


@pytest.mark.parametrize(
    "options",
    ["-hessian_pc_type gamg", "-hessian_pc_factor_mat_solver_type petsc", "-hessian_pc_type lu"],
)
def test_other_linear_solvers_give_the_same_eigenvalues(options):
    problem = built_in("twisty-stream", "speed-misfit")
    direct = hesspetsc.eigenpairs(hesspetsc.hessian(problem), 5).eigenvalues
    with petsc_options(options):
        other = hesspetsc.eigenpairs(hesspetsc.hessian(problem), 5, solver="block").eigenvalues
    np.testing.assert_allclose(other, direct, rtol=1e-8)


@pytest.mark.parametrize("options", ["-hessian_ksp_max_it 2", "-hessian_ksp_type preonly"])
def test_a_failed_solve_is_an_error(options):
    problem = built_in("twisty-stream")
    with (
        petsc_options(f"-hessian_pc_type jacobi {options}"),
        pytest.raises(hesspetsc.NotConverged, match="linear solver"),
    ):
        hesspetsc.hessian(problem)


def test_nothing_is_left_in_the_options_database():
    before = PETSc.Options().getAll()
    hesspetsc.eigenpairs(hesspetsc.hessian(built_in("twisty-stream")), 2)
    assert PETSc.Options().getAll() == before
