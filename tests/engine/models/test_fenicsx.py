"""FormProblem against dense answers. The tests named "dense" also run on several ranks."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.special

pytest.importorskip("dolfinx")

import basix.ufl
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hesspetsc
from hesspetsc._engine.runtime.libraries import MPI
from tests.engine.models import form_models as models
from tests.support import ROOT, by_size, dense_matrix, gathered, petsc_options

pytestmark = pytest.mark.filterwarnings("error::hesspetsc.InputWarning")
WORLD = MPI.COMM_WORLD
DEFINITE = {"poisson": True, "vector": True} | dict.fromkeys(
    ["nonlinear", "stokes", "helmholtz", "advection"], False
)


def close(found, wanted, tolerance=1e-6):
    np.testing.assert_allclose(found, wanted, 0, tolerance * np.abs(wanted).max())


@pytest.mark.parametrize("name", DEFINITE)
def test_dense_inversion_and_posterior(name):
    model, dense = models.with_dense(getattr(models, name))
    problem = model.problem()
    prior = hesspetsc.matern_prior(problem, std=0.5, length=0.8)
    assert hesspetsc.invert(problem, prior, tolerance=1e-13).minimum_checked
    posterior = hesspetsc.laplace(problem, prior, 3)
    assert posterior.method == "exact"
    assert problem.linearise().positive_definite == DEFINITE[name]

    found, root = gathered(problem.control), dense_matrix(prior.root)
    white = np.linalg.solve(np.linalg.cholesky(dense_matrix(problem.mass_matrix())), root)
    precision = white.T @ white
    gradient, hessian = WORLD.bcast(dense.derivatives(found) if WORLD.rank == 0 else None)
    serial = hesspetsc.matern_prior(dense.model.problem(), std=0.5, length=0.8).root[:, :]
    close(root[np.ix_(dense.order, dense.order)], serial, 1e-10)
    covariance = np.linalg.inv(hessian + precision)
    close(problem.value(), dense.value(found), 1e-10)
    close(prior.cost(problem.control), np.sum((white @ found) ** 2) / 2, 1e-10)
    close(found, found - covariance @ (gradient + precision @ found))
    close(dense_matrix(hesspetsc.hessian(problem)), hessian)
    close(posterior.eigenvalues, by_size(scipy.linalg.eigvalsh(hessian, precision))[:3])
    deviations = problem.to_function(posterior.standard_deviations()[1])
    close(gathered(deviations.x.petsc_vec), np.sqrt(covariance.diagonal()))


def test_dense_chain_leaves_the_functions_and_their_ghosts():
    model = models.nonlinear(WORLD)
    problem = model.problem()
    prior = hesspetsc.matern_prior(problem, std=0.5, length=0.8)
    hesspetsc.invert(problem, prior)
    posterior = hesspetsc.laplace(problem, prior, 3)
    control, state = model.q.x.array.copy(), model.u.x.array.copy()
    assert len(list(posterior.chain(30))) == 30
    assert posterior.acceptance > 0.3
    np.testing.assert_array_equal(model.q.x.array, control)
    close(model.u.x.array, state, 1e-10)


def test_dense_sosa_is_the_hessian_of_the_frozen_model():
    model = models.nonlinear(WORLD)
    model.q.interpolate(lambda x: x[0] * x[1])
    problem = model.problem()
    sosa, exact = (dense_matrix(hesspetsc.hessian(problem, kind)) for kind in ("sosa", "ad"))
    u, q, frozen = model.u, model.q, problem.to_function(problem.solve().copy())
    v = ufl.TestFunction(u.function_space)
    flux = (1 + frozen**2) * ufl.exp(q) * inner(grad(u), grad(v))
    model.residual, model.picard = (flux - (3 + ufl.sin(q)) * v) * dx, None
    close(sosa, dense_matrix(hesspetsc.hessian(model.problem())), 1e-9)
    assert np.abs(sosa - exact).max() > 0.01 * np.abs(exact).max()


def test_dense_earlier_hessians_stay_and_the_problem_lets_go_of_their_matrices():
    model = models.poisson(WORLD)
    problem = model.problem()
    point, first = problem.linearise(), hesspetsc.hessian(problem, groups=WORLD.size)
    wanted, earlier = dense_matrix(first), []
    for step in range(1, 6):
        model.q.interpolate(lambda x, step=step: step * x[0] / 5)
        with hesspetsc.hessian(problem) as other:
            assert np.abs(dense_matrix(other) - wanted).max() > 0.01 * np.abs(wanted).max()
            terms = other.getPythonContext().derivatives.actions
            earlier.append(copy.copy(terms["state_jacobian"]))
    assert [mat.getRefCount() for mat in earlier[:-1]] == [1] * 4
    close(dense_matrix(hesspetsc.hessian(point)), wanted, 1e-12)
    problem.destroy()
    assert earlier[-1].getRefCount() == 1
    close(dense_matrix(first), wanted, 1e-12)


def test_a_change_of_any_input_is_noticed():
    domain = mesh.create_unit_interval(WORLD, 4)
    V, u, q, v, _ = models.fields(domain, ("P", 2), ("DG", 0))
    factor, source, bc = fem.Constant(domain, 1.0), fem.Function(V), models.held(V, 0.0)
    residual = (factor * ufl.exp(q) * inner(grad(u), grad(v)) - source * v) * dx
    problem = hesspetsc.FormProblem(residual, None, u, q, [bc])
    for array, value, at_end in (
        (source.x.array, 2, 1),
        (factor.value, 4e-20, 0.25e20),
        (factor.value, 4, 0.25),
        (bc.g.value, 1, 1.25),
        (problem.control.array, np.log(2), 1.125),
        (u.x.array, 7, 1.125),
    ):
        array[...] = value
        close(problem.state_at([1.0]), [at_end], 1e-12)
    domain.geometry.x[:] *= 2
    with pytest.raises(hesspetsc.InputError, match="mesh has moved"):
        problem.solve()


def test_dense_closed_form_with_the_packages_own_cholesky():
    """DOLFINx makes PETSc's METIS global, which PyMetis must not call."""
    V, u, q, v, _ = models.fields(mesh.create_unit_square(WORLD, 32, 32), ("P", 2), ("P", 1))
    residual = (ufl.exp(q) * inner(grad(u), grad(v)) - v) * dx
    problem = hesspetsc.FormProblem(residual, u * dx, u, q, [models.held(V, 0.0)])
    hessian, ones = hesspetsc.hessian(problem), problem.control.duplicate()
    ones.set(1)
    assert hessian.getPythonContext().derivatives.solver.ksp.getPC().getType() == "python"
    # For a uniform q, J = exp(-q) / 3.
    close([problem.value(), -hessian.gradient.sum(), (hessian @ ones).sum()], [1 / 3] * 3, 1e-9)


def test_gauss_newton_and_iterative_solvers():
    model = models.poisson(WORLD)
    problem = model.problem()
    approximate = dense_matrix(hesspetsc.hessian(problem, "gauss-newton"))
    problem.observe(models.POINTS, problem.state_at(models.POINTS), 0.05)
    with petsc_options("-hessian_pc_type jacobi"), hesspetsc.hessian(problem) as exact:
        assert exact.getPythonContext().derivatives.solver.ksp.getType() == "cg"
        close(dense_matrix(exact), approximate, 1e-8)


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize("element", [("RT", 2), ("P", 3, (2,))])
def test_dense_values_at_points_in_any_units(element, size):
    domain = mesh.create_rectangle(WORLD, [[0, 0], [size, size]], [3, 3])
    _, u, q, v, x = models.fields(domain, element, ("DG", 0))
    residual = inner(ufl.exp(q) * u - ufl.as_vector([x[1], 2 * x[0]]), v) * dx
    problem, points = hesspetsc.FormProblem(residual, None, u, q), size * models.POINTS
    close(problem.state_at(points), points[:, ::-1] * [1, 2], 1e-10)
    with pytest.raises(hesspetsc.InputError, match="does not contain 1 point"):
        problem.state_at([[1.001 * size, size / 2]])


@pytest.mark.parametrize(
    ("cells", "element", "tolerance"),
    [
        ((60,), ("P", 1), 0.01),
        ((40, 40), ("P", 1), 0.03),
        ((40, 40), ("DG", 0), 0.03),
        ((20, 20), ("DG", 1), 0.04),
        ((20, 20), ("P", 2, (2,)), 0.02),
        ((12, 12, 12), ("P", 1), 0.15),
    ],
)
def test_the_prior_has_its_deviation_and_length(cells, element, tolerance):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    _, u, q, v, _ = models.fields(create[len(cells) - 1](WORLD, *cells), ("P", 1), element)
    problem = hesspetsc.FormProblem((u - inner(q, q)) * v * dx, None, u, q)
    count, length = q.function_space.value_size, 0.3
    stds = [2.0, 5.0][:count]
    prior, nodes = (
        hesspetsc.matern_prior(problem, stds, length),
        q.function_space.tabulate_dof_coordinates(),
    )
    centre = np.array([0.5] * len(cells) + [0] * (3 - len(cells)))

    def covariances(place):
        node = np.linalg.norm(nodes - place, axis=1).argmin()
        unit = np.zeros((1, len(q.x.array)))
        unit[0, count * node + count - 1] = 1
        column = prior.whitened.colour(prior.whitened.colour_transposed(unit))
        return node, column[0, count - 1 :: count] / stds[-1] ** 2

    node, column = covariances(centre)
    assert abs(np.sqrt(column[node]) - 1) < tolerance
    r = np.linalg.norm(nodes - nodes[node], axis=1) * np.sqrt(16 - 4 * len(cells)) / length + 1e-9
    matern = [(1 + r) * np.exp(-r), r * scipy.special.k1(r), np.exp(-r)][len(cells) - 1]
    assert np.abs(column - matern)[(r > 0.5) & (r < 3)].max() < tolerance
    node, column = covariances(centre * [0, 1, 1])
    # The Robin condition takes a cell's value to the edge, and gives the variance there.
    on_edge = column[node] / (1 + nodes[node, 0] * np.sqrt(8) / length / 1.42) ** 2
    assert abs(np.sqrt(on_edge / [1, 0.866, 1][len(cells) - 1]) - 1) < tolerance


def test_dense_prior_on_a_strip_has_the_deviations_and_the_length_of_a_line():
    strip = mesh.create_rectangle(WORLD, [(0, 0), (4, 0.05)], (60, 1))
    _, u, q, v, _ = models.fields(strip, ("P", 1), ("P", 1, (2,)))
    problem = hesspetsc.FormProblem((u - inner(q, q)) * v * dx, None, u, q)
    prior = hesspetsc.matern_prior(problem, [2.0, 5.0], [0.8, 1.0], mean=[1.0, -1.0]).whitened
    np.testing.assert_array_equal(prior.mean, np.resize([1.0, -1.0], len(prior.mean)))
    rows = np.arange(*prior.root.getOwnershipRange())
    factor = prior.colour_transposed(1.0 * (rows == np.c_[: prior.size]))
    covariance = WORLD.allreduce(factor @ factor.T)
    np.testing.assert_allclose(covariance.diagonal() ** 0.5, [2.0, 5.0] * 122, rtol=0.035)
    own = q.function_space.tabulate_dof_coordinates()[: len(prior.rows) // 2, 0]
    x = np.concatenate(WORLD.allgather(own))
    r = np.sqrt(12) * abs(x - 2)
    found = covariance[2 * r.argmin() + 1, 1::2] / 25
    np.testing.assert_allclose(found, (1 + r) * np.exp(-r), atol=0.05)


def test_a_length_that_the_mesh_cannot_resolve_is_refused():
    _, u, q, v, _ = models.fields(mesh.create_unit_square(WORLD, 4, 4), ("P", 1), ("P", 1))
    with pytest.raises(hesspetsc.InputError, match=r"spacing of the control's nodes, 0\.2,"):
        hesspetsc.matern_prior(hesspetsc.FormProblem((u - q) * v * dx, None, u, q), 1, 0.1)


def test_dense_functions_have_their_space_and_ghosts():
    model = models.nonlinear(WORLD)
    problem = model.problem()
    spectrum = hesspetsc.eigenpairs(hesspetsc.hessian(problem), 2, B=problem.mass_matrix())
    first, second = problem.to_function(spectrum.eigenvectors, "mode")
    norm = WORLD.allreduce(fem.assemble_scalar(fem.form((first + second) ** 2 * dx)))
    assert (second.name, norm) == ("mode_1", pytest.approx(2))
    V, u, q, v, _ = models.fields(mesh.create_unit_interval(WORLD, 2), ("P", 2), ("P", 2))
    q = fem.Function(V.clone())
    problem = hesspetsc.FormProblem((u - q) * v * dx, None, u, q)
    assert problem.to_function(problem.solve().copy()).function_space is V
    assert problem.to_function(problem.control).function_space is q.function_space


def test_failed_solves_say_why_and_leave_the_state():
    model = models.poisson(WORLD)
    problem = model.problem()
    before = problem.solve().array_r.copy()
    problem.control.set(1e3)
    with pytest.raises(hesspetsc.NotConverged, match="NaN or infinity"):
        problem.value()
    np.testing.assert_array_equal(model.u.x.array, before)
    problem.control = 0 * problem.control
    assert not model.q.x.array.any()
    model.bcs = []
    with pytest.raises(hesspetsc.NotConverged, match="missing Dirichlet"):
        model.problem().solve()


def test_a_picard_form_of_the_wrong_sign_is_reported():
    model = models.nonlinear(WORLD)
    model.picard = -model.picard
    with pytest.warns(hesspetsc.InputWarning, match="not `picard`"):
        hesspetsc.gradient(model.problem(), "sosa")


def test_unusable_arguments_are_refused():
    model, other = models.vector(WORLD), models.vector(WORLD)
    u, q, V = model.u, model.q, model.u.function_space
    v, cells = ufl.TestFunction(V), np.arange(2, dtype=np.int32)
    in_state_space = fem.Function(V)
    good = {"residual": model.residual, "functional": None, "state": u, "control": q}
    for changes, words in (
        ({"residual": model.residual == 0}, "residual must be"),
        ({"residual": q * inner(ufl.TrialFunction(V), v) * dx}, "in place of a trial"),
        ({"residual": u[0] * ufl.TestFunction(q.function_space) * dx}, "state's space"),
        ({"functional": model.residual}, "no test or trial"),
        ({"functional": other.functional}, "state's mesh"),
        ({"functional": u.sub(0) ** 2 * dx}, "ufl.split"),
        ({"picard": model.residual}, "bilinear"),
        ({"state": u.copy()}, "does not depend on `state`"),
        ({"state": u.sub(0)}, "part of another"),
        ({"control": q.copy()}, "depends on `control`"),
        ({"control": u}, "two different"),
        ({"control": other.q}, "same mesh"),
        ({"control": q.x.array}, "must be a dolfinx"),
        ({"bcs": model.bcs[0]}, "must be a list"),
        ({"bcs": other.bcs}, "not on the state's space"),
        (
            {
                "residual": inner(u - in_state_space, v) * dx,
                "control": in_state_space,
                "bcs": [fem.dirichletbc(in_state_space, cells)],
            },
            "Nitsche",
        ),
    ):
        with pytest.raises(hesspetsc.InputError, match=words):
            hesspetsc.FormProblem(**good | changes)
    problem, (points, values, std) = hesspetsc.FormProblem(**good), model.observations
    flux = fem.Function(fem.functionspace(V.mesh, basix.ufl.element("RT", "triangle", 1)))
    of_flux = hesspetsc.FormProblem(inner(u - flux, v) * dx, None, u, flux)
    for call, words in (
        (problem.value, "no functional"),
        (lambda: problem.observe(points.T, values, std), "points has shape"),
        (lambda: problem.observe(points, values[:, 0], std), "values has shape"),
        (lambda: problem.observe(points, values * np.nan, std), "NaN"),
        (lambda: problem.observe(points, values * 1j, std), "real numbers"),
        (lambda: problem.observe(points, values, 0), "positive"),
        (lambda: problem.observe(points, values, [1, 2, 3]), "std has shape"),
        (lambda: setattr(problem, "control", of_flux.control), "size and layout"),
        (lambda: problem.to_function(of_flux.control), "laid out neither"),
        (lambda: hesspetsc.hessian(model.problem(), "sosa"), "picard"),
        (lambda: hesspetsc.matern_prior(problem, [1, 2], 1), "one value"),
        (lambda: hesspetsc.matern_prior(problem, 1, 1, spacing=[1, 1]), "no spacing"),
        (lambda: hesspetsc.matern_prior(of_flux, 1, 1), "Lagrange"),
    ):
        with pytest.raises(hesspetsc.InputError, match=words):
            call()


def test_an_inversion_imports_no_jax():
    script = """
import sys, hesspetsc
from tests.engine.models.form_models import MPI, poisson
problem = poisson(MPI.COMM_WORLD).problem()
hesspetsc.invert(problem, hesspetsc.matern_prior(problem, 0.5, 0.8))
assert "jax" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, timeout=200)
    assert run.returncode == 0, run.stderr
