"""Models of each kind as a user's file gives them, and their dense answers."""

import numpy as np

import hesspetsc
from hesspetsc._engine.runtime.libraries import PETSc
from tests.engine.reacting_fields import NODES, InForms, InJax, Model, Units
from tests.support import distributed

REACTING = Model(5, 0.0)


def _with_prior(written):
    problem, nodes = written.problem, written.nodes
    control = problem.control
    control.array[:] = REACTING.mean[nodes][slice(*control.getOwnershipRange())]
    root = distributed(REACTING.root[np.ix_(nodes, nodes)], control.getLocalSize())
    return problem, hesspetsc.Prior(root, mean=control.copy())


def grid(_comm):
    return _with_prior(InJax(REACTING, Units()))


def forms(_comm):
    return _with_prior(InForms(REACTING, Units()))


class Regression(Model):
    """y = tanh(x . q) with noise, for 23 records."""

    def __init__(self):
        rng = np.random.default_rng(2)
        self.inputs, self.mean, self.root = (
            rng.normal(size=(23, NODES)),
            np.zeros(NODES),
            np.eye(NODES),
        )
        self.outputs = np.tanh(self.inputs @ rng.normal(0, 0.4, NODES)) + rng.normal(0, 0.1, 23)

    def residuals(self, q):
        return 10 * (np.tanh(self.inputs @ q) - self.outputs)


REGRESSION = Regression()


def function(comm):
    import jax.numpy as jnp

    def residual(weights, record):
        return 50**0.5 * (jnp.tanh(record[0] @ weights) - record[1])

    data = REGRESSION.inputs, REGRESSION.outputs
    problem = hesspetsc.FunctionProblem(residual, np.zeros(NODES), data, squared=True, comm=comm)
    return problem, hesspetsc.Prior(distributed(np.eye(NODES), problem.control.getLocalSize()))


def plane(comm):
    """Two controls in each cell of a grid, whose order in PETSc depends on the ranks."""
    import jax.numpy as jnp

    def residual(u, m, _fields):
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return (4 + jnp.exp(m[1:-1, 1:-1, :1])) * u[1:-1, 1:-1] - around - 1 - m[1:-1, 1:-1, 1:]

    def misfit(u, _m, fields):
        return 9 * (u[..., 0] - fields["data"])[1:-1, 1:-1]

    da = PETSc.DMDA().create(sizes=(9, 8), stencil_width=1, comm=comm)
    fields = {"data": np.random.default_rng(0).uniform(0.5, 1, (8, 9))}
    problem = hesspetsc.JaxProblem(da, residual, misfit, fields=fields, controls=2, squared=True)
    return problem, hesspetsc.matern_prior(problem, 0.5, 3.0)


def unstructured(comm):
    import basix.ufl
    import scipy.spatial
    import ufl
    from dolfinx import fem, mesh

    points = np.vstack([np.random.default_rng(0).random((90, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]])
    cells = scipy.spatial.Delaunay(points).simplices.astype(np.int64)
    own = slice(None if comm.rank == 0 else 0)
    shape = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    space = fem.functionspace(mesh.create_mesh(comm, cells[own], shape, points[own]), ("P", 1))
    u, m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) / 50 + ufl.exp(m) * u * v - v) * ufl.dx
    problem = hesspetsc.FormProblem(residual, 900 * (u - 1 - x[0] * x[1]) ** 2 * ufl.dx, u, m)
    return problem, hesspetsc.matern_prior(problem, 0.5, 0.8)


def no_prior(comm):
    return function(comm)[0]


def nonsense(_comm):
    return "a text"


def faulty(comm):
    return comm.allreduce(1 / (comm.rank < comm.size - 1))
