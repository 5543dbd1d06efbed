"""Problems whose terms are sparse matrices or stencils, and their dense posteriors."""

import numpy as np
import scipy.linalg

import hesspetsc
from hesspetsc._engine.runtime.libraries import PETSc
from tests.engine.linear_gaussian import line_elements, vector
from tests.support import dense_matrix, distributed, gathered


def sparse(dense):
    mat = PETSc.Mat().createAIJ(dense.shape, nnz=None)
    mat.setUp()
    for row in range(*mat.getOwnershipRange()):
        columns = np.flatnonzero(dense[row]).astype(PETSc.IntType)
        mat.setValues(row, columns, dense[row, columns])
    mat.assemble()
    return mat


class Matrices:
    """Every term is a PETSc.Mat. K is not symmetric, and no control moves the first state.

    The prior is of finite elements, and fixes one entry. `bend` adds negative curvature to
    the AD Hessian, and `unit` is the control's. The cost's gradient is zero.
    """

    cell_area = 0.7

    def __init__(self, bend=0.3, unit=1.0, states=17, size=13):
        rng = np.random.default_rng(1)

        def scattered(rows, columns):
            return rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.3)

        self.by_state = 4 * np.eye(states) + scattered(states, states)
        self.by_control = scattered(states, size) / unit
        self.by_state[0, 1:] = self.by_control[0] = 0
        units = np.append(np.ones(states), np.full(size, unit))
        seen, other = 9 * scattered(6, states + size), scattered(states + size, states + size)
        self.curvatures = {"gauss-newton": seen.T @ seen / np.outer(units, units)}
        bent = bend * (other + other.T) / np.outer(units, units)
        self.curvatures["ad"] = self.curvatures["gauss-newton"] + bent
        laplacian, mass = line_elements(size, 10.0)
        root, self.active = (0.05 * laplacian + 9 * mass) / unit, np.arange(size) != 4
        root, mass = (np.where(np.equal.outer(*[self.active] * 2), m, 0) for m in (root, mass))
        self.precision = root @ np.linalg.solve(mass, root)
        self.mean = unit * np.linspace(1, 2, size)
        self.control = vector(self.mean + 0.1 * unit * self.active)
        self.prior = hesspetsc.Prior(
            distributed(root),
            mass=distributed(mass),
            mean=vector(self.mean),
            active=vector(1.0 * self.active),
        )

    def value(self):
        return 3.5

    def linearise(self, kind):
        states = len(self.by_state)
        joint, moved = self.curvatures[kind], np.linalg.solve(self.by_state, self.by_control)
        of_prior = self.precision @ (gathered(self.control) - self.mean) / self.cell_area
        return hesspetsc.Linearisation(
            state_jacobian=sparse(self.by_state),
            control_jacobian=sparse(self.by_control),
            state_gradient=vector(np.ones(states)),
            control_gradient=vector(moved.sum(axis=0) - of_prior),
            curvature=lambda _adjoint: hesspetsc.Curvature(
                state_state=sparse(joint[:states, :states]),
                state_control=sparse(joint[:states, states:]),
                control_control=sparse(joint[states:, states:]),
            ),
        )

    def dense(self, kind, scale=1.0):
        moved = -np.linalg.solve(self.by_state, self.by_control)
        both = np.vstack([moved, np.eye(moved.shape[1])])
        hessian = scale * self.cell_area * both.T @ self.curvatures[kind] @ both
        return Dense(hessian, self.precision, self.active)


class Dense:
    """The dense answers for a Hessian and a precision, in PETSc's order of the unknowns."""

    def __init__(self, hessian, precision, active):
        self.active, self._kept = active, np.ix_(active, active)
        self.hessian, self.precision = hessian[self._kept], precision[self._kept]
        self.eigenvalues = scipy.linalg.eigvalsh(self.hessian, self.precision)

    def inverse(self, weight=1.0):
        whole = np.zeros((len(self.active),) * 2)
        whole[self._kept] = np.linalg.inv(self.hessian + weight * self.precision)
        return whole


def shelf(kind):
    """A small shelf with open sea and walls, its prior, and their dense answers."""
    problem = hesspetsc.IceProblem(
        hesspetsc.load_case("ice-shelf", cells=9),
        "likelihood",
        observations="model",
        observation_error=30.0,
    )
    problem.value()
    prior = hesspetsc.matern_prior(problem, 0.3, 40e3)
    # With another mean, the adjoint is not zero at the minimum.
    mean = prior.whitened.vec(0.01 * prior.whitened.active)
    prior = hesspetsc.Prior(prior.root, mean=mean, active=100 * mean)
    hesspetsc.invert(problem, prior, tolerance=1e-14)
    root, mat = dense_matrix(prior.root), hesspetsc.hessian(problem, kind)
    hessian = problem.cell_area * dense_matrix(mat)
    active = gathered(prior.whitened.vec(prior.whitened.active)) > 0
    return problem, prior, Dense((hessian + hessian.T) / 2, root @ root, active)
