"""A finite-element code with no JAX, from its own matrices to an inversion and a posterior.

The model is -div(exp(m) grad u) + u = f on a disc, in linear triangles on an unstructured mesh,
and a few sensors observe u. The prior of m has a mean, and the precision A M^-1 A, with M the mass
matrix and A a sum of it and the Laplacian. Each rank assembles its own share of the triangles.
The results are checked against SciPy's least squares on dense matrices.

    mpiexec -n 2 python drivers/finite_elements.py -nodes 100
"""

import sys

import numpy as np
import scipy.optimize
import scipy.spatial
import slepc4py
from mpi4py import MPI  # First, so that PETSc binds to its MPI library.

slepc4py.init(sys.argv)
from petsc4py import PETSc

import hesspetsc

NODES, SENSORS, NOISE = PETSc.Options().getInt("nodes", 100), 20, 0.002
DIFFUSION, REACTION = 0.2, 1.5  # Of the prior.

# Nodes on a golden-angle spiral, closer together towards the middle.
turns = np.pi * (3 - np.sqrt(5)) * np.arange(NODES)
radii = ((np.arange(NODES) + 0.5) / NODES) ** 0.65
points = radii[:, np.newaxis] * np.column_stack([np.cos(turns), np.sin(turns)])
triangles = scipy.spatial.Delaunay(points).simplices.astype(PETSc.IntType)
corners = np.dstack([np.ones(triangles.shape), points[triangles]])
areas = np.abs(np.linalg.det(corners)) / 2
basis_gradients = np.linalg.inv(corners)[:, 1:]
element_laplacians = areas[:, None, None] * basis_gradients.transpose(0, 2, 1) @ basis_gradients
element_masses = areas[:, None, None] * (1 + np.eye(3)) / 12
mine = np.array_split(np.arange(len(triangles)), MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]


def assemble(blocks: np.ndarray) -> PETSc.Mat:
    """Assemble a matrix from a 3 x 3 element matrix for each of this rank's triangles."""
    mat = PETSc.Mat().createAIJ((NODES, NODES), nnz=(min(NODES, 20),) * 2)
    for nodes, block in zip(triangles[mine], blocks, strict=True):
        mat.setValues(nodes, nodes, block, PETSc.InsertMode.ADD_VALUES)
    mat.assemble()
    return mat


def nodal(values: np.ndarray) -> PETSc.Vec:
    """Distribute an array of values at all nodes."""
    vec = PETSc.Vec().createMPI(NODES)
    vec.array[:] = values[slice(*vec.getOwnershipRange())]
    return vec


def values_at(vec: PETSc.Vec, nodes: np.ndarray) -> np.ndarray:
    """Gather a vector's values at these nodes, whichever ranks own them."""
    local = PETSc.Vec().createSeq(nodes.size)
    places = PETSc.IS().createGeneral(nodes.ravel().astype(PETSc.IntType), PETSc.COMM_SELF)
    PETSc.Scatter().create(vec, places, local, None).scatter(vec, local)
    return local.array_r.reshape(nodes.shape).copy()


M = assemble(element_masses[mine])
source, mean = 5 * np.cos(3 * points[:, 0]) + 4 * points[:, 1], 0.3 * points[:, 0] - 1
observed = np.isin(np.arange(NODES), np.linspace(0, NODES - 1, SENSORS).astype(int))


class Diffusion:
    """G = K(m) u - M f, and J = |u - data|^2 / (2 noise^2) at the sensors."""

    cell_area = 1.0  # Derivatives are with respect to the nodal values.

    def __init__(self, control: PETSc.Vec) -> None:
        self.control, self.data, self.weights = control, 0 * control, nodal(observed / NOISE**2)

    def solve(self) -> PETSc.Vec:
        conductivity = np.exp(values_at(self.control, triangles[mine]).mean(axis=1))
        self.blocks = conductivity[:, None, None] * element_laplacians[mine]
        self.K = assemble(self.blocks + element_masses[mine])
        ksp, state = PETSc.KSP().create(), self.control.duplicate()
        ksp.setOperators(self.K)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-14)
        ksp.setFromOptions()
        ksp.solve(M * nodal(source), state)
        if ksp.getConvergedReason() < 0:
            raise hesspetsc.NotConverged("CG failed.")  # `invert` then shortens its step.
        return state

    def value(self) -> float:
        misfit = self.solve() - self.data
        return misfit.dot(self.weights * misfit) / 2

    def linearise(self, kind: str) -> hesspetsc.Linearisation:
        state = self.solve()
        blocks, u = self.blocks, values_at(state, triangles[mine])

        def by_control(field: np.ndarray) -> PETSc.Mat:
            """The derivative of K(m) field. Each corner has a third of a triangle's m."""
            return assemble(blocks @ field[:, :, None] * np.ones(3) / 3)

        def weigh(x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.pointwiseMult(self.weights, x)

        def curvature(adjoint: PETSc.Vec) -> hesspetsc.Curvature:
            if kind == "gauss-newton":
                return hesspetsc.Curvature(state_state=weigh)
            p = values_at(adjoint, triangles[mine])
            work = p[:, None, :] @ blocks @ u[:, :, None]
            return hesspetsc.Curvature(
                state_state=weigh,
                state_control=by_control(p),
                control_control=assemble(work * np.ones((3, 3)) / 9),
            )

        return hesspetsc.Linearisation(
            state_jacobian=self.K,
            control_jacobian=by_control(u),
            state_gradient=self.weights * (state - self.data),
            control_gradient=0 * state,
            curvature=curvature,
            positive_definite=True,
        )


element_roots = DIFFUSION * element_laplacians + REACTION * element_masses
prior = hesspetsc.Prior(assemble(element_roots[mine]), mass=M, mean=nodal(mean))
problem = Diffusion(prior.sample(seed=1))  # The truth, which makes the data.
problem.data = problem.solve() + nodal(np.random.default_rng(0).normal(0, NOISE, NODES))
problem.control = nodal(mean)

history = hesspetsc.invert(problem, prior, hessian="ad", tolerance=1e-10)
PETSc.Sys.Print(
    f"cost from {history.cost[0]:.1f} to {history.cost[-1]:.2f} in {len(history.cost) - 1} steps"
)
# The sensors inform at most as many directions as there are of them.
with hesspetsc.laplace(problem, prior, SENSORS + 1, hessian="gauss-newton") as posterior:
    PETSc.Sys.Print("eigenvalues:", posterior.eigenvalues[:4])
    deviations = posterior.standard_deviations()[1]

# The check, with whole dense matrices on each rank.
found, found_deviations, data = (
    values_at(each, np.arange(NODES)) for each in (problem.control, deviations, problem.data)
)


def dense(blocks: np.ndarray) -> np.ndarray:
    """Assemble element matrices into a dense array, for the reference answer."""
    matrix = np.zeros((NODES, NODES), blocks.dtype)
    np.add.at(matrix, (triangles[:, :, None], triangles[:, None, :]), blocks)
    return matrix


load = dense(element_masses) @ source
whitening = np.linalg.solve(np.linalg.cholesky(dense(element_masses)), dense(element_roots))


def residuals(m: np.ndarray) -> np.ndarray:
    """Return the whitened data and prior residuals of the dense reference problem."""
    K = dense(
        np.exp(m[triangles].mean(axis=1))[:, None, None] * element_laplacians + element_masses
    )
    return np.append((np.linalg.solve(K, load) - data)[observed] / NOISE, whitening @ (m - mean))


fit = scipy.optimize.least_squares(residuals, found + 0.01, "cs", ftol=1e-15, xtol=1e-15)
variances = np.linalg.inv(fit.jac.T @ fit.jac).diagonal()
errors = {
    "MAP estimate": np.abs(found - fit.x).max(),
    "deviations": np.abs(found_deviations / np.sqrt(variances) - 1).max(),
}
for name, error in errors.items():
    PETSc.Sys.Print(f"{name}: error {error:.1e}")
if not all(error < 1e-5 for error in errors.values()) or "jax" in sys.modules:
    sys.exit("The check failed.")
