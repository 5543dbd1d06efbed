"""Two fields that diffuse and react on a line, written for each kind of problem, in any units.

The dense answers come from complex steps through a solve in the model's natural units.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

import hesspetsc
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.engine.linear_gaussian import vector
from tests.engine.sparse_problems import sparse
from tests.support import gathered

NODES = 7
WEIGHTS = np.array([0.5, *[1.0] * (NODES - 2), 0.5])
LAPLACIAN = np.diag(2 * WEIGHTS) - np.eye(NODES, k=1) - np.eye(NODES, k=-1)


@dataclass(frozen=True)
class Units:
    """Factors on the two equations, the two fields, the control and the whole cost."""

    equations: tuple = (1.0, 1.0)
    fields: tuple = (1.0, 1.0)
    control: float = 1.0
    cost: float = 1.0


def reactions(u, w, q, given, exp=np.exp):
    first = exp(q) * u + given["cubic"] * u**3 - given["coupling"] * w - given["source"]
    return first + given["penalty"] * (u - 1), w * (1 + u**2) - u - given["coupling"] * q


def misfits(u, w, given):
    return (u - given["seen_u"]) * given["trust_u"], (w - given["seen_w"]) * given["trust_w"]


class Model:
    """The coefficients that a seed draws. A `penalty` holds the first node's u at 1."""

    def __init__(self, seed, penalty):
        rng = np.random.default_rng(seed)
        ranges = {"cubic": (0, 2), "coupling": (-0.4, 0.4), "source": (0.5, 3)}
        ranges |= {"trust_u": (2, 20), "trust_w": (2, 20)}
        self.given = {name: rng.uniform(*limits, NODES) for name, limits in ranges.items()}
        self.given["penalty"] = penalty * (np.arange(NODES) == 0)
        self.root = rng.uniform(0.2, 2) * LAPLACIAN + np.diag(rng.uniform(1.5, 3, NODES))
        self.mean, truth = rng.normal(0, 0.3, (2, NODES))
        for name, field in zip("uw", self.state(truth), strict=True):
            noise = rng.normal(size=NODES) / self.given[f"trust_{name}"]
            self.given[f"seen_{name}"] = field + noise

    def jacobian(self, u, w, q):
        given = self.given
        by_u = np.exp(q) + 3 * given["cubic"] * u**2 + given["penalty"]
        local = blocks([[by_u, -given["coupling"]], [2 * u * w - 1, 1 + u**2]])
        return np.kron(np.eye(2), LAPLACIAN) + local

    def state(self, q):
        state = np.ones((2, NODES), q.dtype)
        for _ in range(15):
            force = state @ LAPLACIAN + WEIGHTS * np.array(reactions(*state, q, self.given))
            state = state - np.linalg.solve(self.jacobian(*state, q), force.ravel()).reshape(2, -1)
        return state

    def residuals(self, q):
        return (WEIGHTS**0.5 * np.array(misfits(*self.state(q), self.given))).ravel()

    def misfit(self, q):
        return np.sum(self.residuals(q) ** 2) / 2

    def gradient(self, q):
        return np.array([self.misfit(q + 1e-30j * way).imag * 1e30 for way in np.eye(NODES)])

    def hessian(self, q):
        steps = 1e-5 * np.eye(NODES)
        return (
            np.array([self.gradient(q + step) - self.gradient(q - step) for step in steps]) / 2e-5
        )

    def cost(self, q):
        return self.misfit(q) + np.sum((self.root @ (q - self.mean)) ** 2) / 2

    def map_estimate(self):
        def slope(q):
            return self.gradient(q) + self.root @ self.root @ (q - self.mean)

        return scipy.optimize.minimize(self.cost, self.mean, jac=slope, tol=1e-8).x


def blocks(diagonals):
    """The matrix whose blocks have these diagonals, each times the nodes' weights."""
    return np.block([[np.diag(WEIGHTS * each) for each in row] for row in diagonals])


class ByHand:
    """The problem with a `Linearisation` of matrices, or with `callbacks` in their place."""

    cell_area = 1.0

    def __init__(self, model, units, callbacks=False):
        self._model, self._units, self._callbacks = model, units, callbacks
        self.control = vector(np.zeros(NODES))
        self.problem, self.nodes = self, np.arange(NODES)

    def state(self):
        return self._model.state(self._natural_control()) * np.c_[list(self._units.fields)]

    def _natural_control(self):
        return gathered(self.control) / self._units.control

    def value(self):
        return self._units.cost * self._model.misfit(self._natural_control())

    def _term(self, dense, with_transpose=False):
        mat = sparse(dense)
        if not self._callbacks:
            return mat
        return (mat.mult, mat.multTranspose) if with_transpose else mat.mult

    def linearise(self, kind):
        model, units, given = self._model, self._units, self._model.given
        q, zero = self._natural_control(), np.zeros(NODES)
        u, w = model.state(q)
        rows, columns = np.repeat(units.equations, NODES), np.repeat(units.fields, NODES)
        trust = np.array([given["trust_u"], given["trust_w"]])

        def curvature(adjoint):
            first, second = (gathered(adjoint) * rows * (kind == "ad")).reshape(2, -1)
            of_u, of_w = units.cost * trust**2
            of_u = of_u + first * 6 * given["cubic"] * u + second * 2 * w
            state_state = blocks([[of_u, 2 * second * u], [2 * second * u, of_w]])
            state_control = blocks([[first * np.exp(q)], [zero]]) / units.control
            return hesspetsc.Curvature(
                state_state=self._term(state_state / np.outer(columns, columns)),
                state_control=self._term(state_control / np.c_[columns], True),
                control_control=self._term(blocks([[first * np.exp(q) * u]]) / units.control**2),
            )

        by_control = blocks([[np.exp(q) * u], [-given["coupling"]]]) / units.control
        slope = units.cost * WEIGHTS * trust * np.array(misfits(u, w, given))
        return hesspetsc.Linearisation(
            state_jacobian=sparse(np.c_[rows] * model.jacobian(u, w, q) / columns),
            control_jacobian=self._term(np.c_[rows] * by_control, True),
            state_gradient=vector(slope.ravel() / columns),
            control_gradient=vector(zero),
            curvature=curvature,
        )


def _everywhere(model, units):
    """The model's coefficients and the units, at each node. As data they are compiled only once."""
    factors = dict(zip(("of_first", "of_second"), units.equations, strict=True))
    factors |= dict(zip(("of_u", "of_w"), units.fields, strict=True))
    factors |= {"of_q": units.control, "of_misfit": (units.cost / 2) ** 0.5}
    return model.given | {name: np.full(NODES, value) for name, value in factors.items()}


def _jax_residual(state, control, fields):
    import jax.numpy as jnp

    own = {name: values[1:-1, 0] for name, values in fields.items()}
    natural = state[1:-1] / jnp.stack([own["of_u"], own["of_w"]], axis=-1)
    local = reactions(*natural.T, control[1:-1, 0] / own["of_q"], own, jnp.exp)
    flux = jnp.diff(state, axis=0) * (fields["weight"][1:] * fields["weight"][:-1] > 0)
    diffusion = -jnp.diff(flux, axis=0)
    first = own["of_first"] * (diffusion[:, 0] / own["of_u"] + own["weight"] * local[0])
    second = own["of_second"] * (diffusion[:, 1] / own["of_w"] + own["weight"] * local[1])
    return jnp.stack([first, second], axis=-1)


def _jax_functional(state, _control, fields):
    import jax.numpy as jnp

    own = {name: values[1:-1, 0] for name, values in fields.items()}
    both = misfits(state[1:-1, 0] / own["of_u"], state[1:-1, 1] / own["of_w"], own)
    return (own["of_misfit"] * own["weight"] ** 0.5 * jnp.stack(both)).T


class InJax:
    def __init__(self, model, units):
        da = PETSc.DMDA().create([NODES], dof=2, stencil_width=1)
        fields = _everywhere(model, units) | {"weight": WEIGHTS}
        fields = {name: values[:, np.newaxis] for name, values in fields.items()}
        self.problem = hesspetsc.JaxProblem(
            da, _jax_residual, _jax_functional, fields=fields, squared=True
        )
        self.nodes = np.arange(NODES)

    def state(self):
        return gathered(self.problem.solve()).reshape(-1, 2).T


class InForms:
    """Linear elements, whose quadrature at the vertices gives the same equations."""

    def __init__(self, model, units):
        import ufl
        from dolfinx import fem, mesh

        line = mesh.create_interval(MPI.COMM_WORLD, NODES - 1, [0, NODES - 1])
        pairs, scalars = (fem.functionspace(line, ("P", 1, shape)) for shape in ((2,), ()))
        state, control, test = fem.Function(pairs), fem.Function(scalars), ufl.TestFunction(pairs)
        own = {}
        for name, values in _everywhere(model, units).items():
            own[name] = fem.Function(scalars)
            own[name].x.array[:] = values[self._places(scalars)]
        u, w = state[0] / own["of_u"], state[1] / own["of_w"]
        local = reactions(u, w, control / own["of_q"], own, ufl.exp)
        dx = ufl.dx(line, scheme="vertex", degree=1)
        residual = sum(
            own[row] * (state[i].dx(0) / own[column] * test[i].dx(0) + local[i] * test[i]) * dx
            for i, (row, column) in enumerate([("of_first", "of_u"), ("of_second", "of_w")])
        )
        functional = sum((own["of_misfit"] * each) ** 2 * dx for each in misfits(u, w, own))
        self.problem = hesspetsc.FormProblem(residual, functional, state, control)
        self.nodes, self._state_nodes = self._owned_places(scalars), self._owned_places(pairs)

    @staticmethod
    def _places(space):
        return np.rint(space.tabulate_dof_coordinates()[:, 0]).astype(int)

    def _owned_places(self, space):
        owned = self._places(space)[: space.dofmap.index_map.size_local]
        return np.concatenate(MPI.COMM_WORLD.allgather(owned))

    def state(self):
        return gathered(self.problem.solve()).reshape(-1, 2)[np.argsort(self._state_nodes)].T
