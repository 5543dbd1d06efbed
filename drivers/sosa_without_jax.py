"""SOSA for a code that has only petsc4py, checked against finite differences.

The model is the speed u across an ice stream, -(exp(q) h mu u')' + C u = driving stress, solved
by Picard iteration. With w = exp(q) h mu on the faces and D the derivative, its matrix is
K = D^T w D + C. SOSA is the exact Hessian of that model with mu frozen, so it needs only the
code's own solver and subdomains.

    mpiexec -n 2 python drivers/sosa_without_jax.py
"""

import sys

import numpy as np
import slepc4py
from mpi4py import MPI  # noqa: F401  (First, so that PETSc binds to its MPI library.)

slepc4py.init(sys.argv)
from petsc4py import PETSc

import hesspetsc

CELLS, SPACING, FRICTION, DRIVING, OBSERVED = 60, 500.0, 50.0, 2e4, 100.0

D = PETSc.Mat().createAIJ((CELLS + 1, CELLS), nnz=(2, 2))
for face in range(*D.getOwnershipRange()):
    D.setValues(face, [face - 1, face if face < CELLS else -1], [-1 / SPACING, 1 / SPACING])
D.assemble()


def weighted_divergence(weights: PETSc.Vec) -> PETSc.Mat:
    """Return D^T diag(weights)."""
    mat = D.transpose(PETSc.Mat())
    mat.diagonalScale(R=weights)
    return mat


def solve(w: PETSc.Vec) -> tuple[PETSc.KSP, PETSc.Vec]:
    """Solve the linear model with these face weights, and return its KSP and the speed."""
    K = weighted_divergence(w).matMult(D)
    K.shift(FRICTION)
    ksp = PETSc.KSP().create()
    ksp.setOperators(K)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-14)
    ksp.setFromOptions()
    speed, load = K.createVecs()
    load.set(DRIVING)
    ksp.solve(load, speed)
    return ksp, speed


u, w = D.createVecs()
for _ in range(60):
    w.array[:] = 1000 * 4.5e5 / 2 * ((D * u).array ** 2 / 4 + 1e-6) ** (-1 / 3)
    ksp, u = solve(w)


def curvature(adjoint: PETSc.Vec) -> hesspetsc.Curvature:
    """Return the second derivatives of L = |u - observed|^2 / 2 + adjoint . (D^T w D u + ...)."""
    work = w * (D * adjoint) * (D * u)
    return hesspetsc.Curvature(
        state_state=lambda x, y: x.copy(y),
        state_control=weighted_divergence(w * (D * adjoint)),
        control_control=lambda x, y: y.pointwiseMult(work, x),
    )


point = hesspetsc.Linearisation(
    state_jacobian=ksp,
    control_jacobian=weighted_divergence(w * (D * u)),
    state_gradient=u - OBSERVED,
    control_gradient=0 * w,
    curvature=curvature,
    positive_definite=True,
)
direction = w.duplicate()
direction.array[:] = 1 + np.cos(np.arange(*w.getOwnershipRange()) / 7)
with hesspetsc.hessian(point) as hessian:
    PETSc.Sys.Print("eigenvalues:", hesspetsc.eigenpairs(hessian, 4).eigenvalues)
    slope, second_derivative = hessian.gradient.dot(direction), (hessian * direction).dot(direction)


def frozen_functional(step: float) -> float:
    """Return J at a step along `direction`, with the viscosity frozen."""
    changed = step * direction
    changed.exp()
    return (solve(w * changed)[1] - OBSERVED).norm() ** 2 / 2


STEP = 1e-3
ahead, here, behind = map(frozen_functional, (STEP, 0.0, -STEP))
errors = {
    "gradient": abs((ahead - behind) / (2 * STEP) / slope - 1),
    "Hessian": abs((ahead - 2 * here + behind) / STEP**2 / second_derivative - 1),
}
for name, error in errors.items():
    PETSc.Sys.Print(f"{name}: error {error:.1e}")
if not all(error < 1e-4 for error in errors.values()) or "jax" in sys.modules:
    sys.exit("The check failed.")
