"""A linear problem with no JAX, a finite-element prior, and their dense answers."""

import numpy as np
import scipy.optimize

import hesspetsc
from hesspetsc._engine.runtime.libraries import PETSc
from tests.support import distributed, gathered


def vector(values):
    vec = PETSc.Vec().createMPI(len(values))
    vec.array[:] = np.asarray(values)[slice(*vec.getOwnershipRange())]
    return vec


def diagonal(values):
    mat = PETSc.Mat().createAIJ((len(values),) * 2, nnz=1)
    mat.setDiagonal(vector(values))
    mat.assemble()
    return mat


class Fit:
    """u = m, and J = sum(weights (u - data)^2) / 2."""

    cell_area = 1.0

    def __init__(self, weights, data):
        self.weights, self.data, self.control = weights, data, vector(0.0 * data)
        self.visited = []

    def value(self):
        self.visited.append(gathered(self.control))
        return self.weights @ (self.visited[-1] - self.data) ** 2 / 2

    def weigh(self, x, y):
        y.array[:] = self.weights[slice(*x.getOwnershipRange())] * x.array_r

    def curvature(self, _adjoint):
        return hesspetsc.Curvature(state_state=self.weigh)

    def linearise(self, _kind):
        ones = np.ones(len(self.data))
        return hesspetsc.Linearisation(
            state_jacobian=diagonal(ones),
            control_jacobian=diagonal(-ones),
            state_gradient=vector(self.weights * (gathered(self.control) - self.data)),
            control_gradient=vector(0 * ones),
            curvature=self.curvature,
            positive_definite=True,
        )


class Exponential(Fit):
    """u = exp(m), which a long step overflows."""

    def value(self):
        self.visited.append(gathered(self.control))
        return self.weights @ (np.exp(self.visited[-1]) - self.data) ** 2 / 2

    def linearise(self, _kind):
        state = np.exp(gathered(self.control))
        return hesspetsc.Linearisation(
            state_jacobian=diagonal(1 + 0 * state),
            control_jacobian=diagonal(-state),
            state_gradient=vector(self.weights * (state - self.data)),
            control_gradient=vector(0 * state),
            curvature=self.curvature,
        )


def line_elements(size, grading=100.0):
    """The Laplacian and the mass matrix of linear elements of unequal lengths, on [0, 1]."""
    lengths = np.geomspace(1, grading, size - 1)
    laplacian, mass = np.zeros((2, size, size))
    for left, length in enumerate(lengths / lengths.sum()):
        ends = np.s_[left : left + 2, left : left + 2]
        laplacian[ends] += (2 * np.eye(2) - 1) / length
        mass[ends] += (np.eye(2) + 1) * length / 6
    return laplacian, mass


class Line:
    """Every third node is observed. `unit` is the control's."""

    def __init__(self, size=24, unit=1.0, grading=10.0):
        laplacian, self.mass = line_elements(size, grading)
        self.root = (0.05 * laplacian + 2 * self.mass) / unit
        place = np.linspace(0, 1, size)
        self.mean, data = unit * (1 + place), unit * (1.5 + 1.2 * np.sin(9 * place))
        weights = 100.0 * (np.arange(size) % 3 == 0) / unit**2
        self.problem = Fit(weights, data)
        self.prior = hesspetsc.Prior(
            distributed(self.root), mass=distributed(self.mass), mean=vector(self.mean)
        )
        whitening = np.linalg.solve(np.linalg.cholesky(self.mass), self.root)
        self.precision = whitening.T @ whitening
        self.covariance = np.linalg.inv(np.diag(weights) + self.precision)
        self.best = self.mean + self.covariance @ (weights * (data - self.mean))
        self._rows = np.vstack([np.diag(np.sqrt(weights)), whitening])
        self._targets = np.append(np.sqrt(weights) * data, whitening @ self.mean)

    def best_within(self, lower, upper):
        return scipy.optimize.lsq_linear(
            self._rows, self._targets, (lower, upper), "bvls", tol=1e-14
        ).x

    def inverted(self, **how):
        self.history = hesspetsc.invert(self.problem, self.prior, **how)
        return gathered(self.problem.control)
