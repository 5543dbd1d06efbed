static const char help[] =
    "The reduced Hessian of a C code's own matrices, given to its own EPS. Run it by `make run`.\n"
    "  -n <cells>\n\n";

/*
  The model is G(u, q) = K u - exp(q) = 0 on a line of n cells, where K is the identity minus
  length^2 times the Laplacian with no flux at the ends. The functional is J = |u - d|^2 / 2.

  At q = 0 the state is u = 1, and the adjoint is d - 1. So the Hessian is K^-2 + (1 - d) I, and
  its eigenvalues follow from K's, which are 1 + (2 length n sin(k pi / 2n))^2.
*/

#include <hesspetsc.h>
#include <slepceps.h>

static const PetscReal observed = 0.75, length = 0.1; /* The line itself has length 1. */

static PetscErrorCode CreateStateJacobian(MPI_Comm comm, PetscInt n, Mat *K)
{
  PetscReal diffusion = PetscSqr(length * n);
  PetscInt  first, end;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(comm, PETSC_DECIDE, PETSC_DECIDE, n, n, 3, NULL, 2, NULL, K));
  PetscCall(MatGetOwnershipRange(*K, &first, &end));
  for (PetscInt i = first; i < end; i++) {
    PetscCall(MatSetValue(*K, i, i, 1, ADD_VALUES));
    for (PetscInt j = i - 1; j <= i + 1; j += 2) {
      if (j < 0 || j >= n) continue;
      PetscCall(MatSetValue(*K, i, i, diffusion, ADD_VALUES));
      PetscCall(MatSetValue(*K, i, j, -diffusion, ADD_VALUES));
    }
  }
  PetscCall(MatAssemblyBegin(*K, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*K, MAT_FINAL_ASSEMBLY));
  PetscCall(MatSetOption(*K, MAT_SPD, PETSC_TRUE)); /* Allows a Cholesky factorisation. */
  PetscFunctionReturn(0);
}

/* Compose a term onto H, which then holds the only reference to it. */
static PetscErrorCode HandOver(Mat H, const char *name, PetscObject term)
{
  PetscFunctionBeginUser;
  PetscCall(PetscObjectCompose((PetscObject)H, name, term));
  PetscCall(PetscObjectDereference(term));
  PetscFunctionReturn(0);
}

static PetscErrorCode CreateHessian(MPI_Comm comm, PetscInt n, Mat *H)
{
  Mat      K, G_q, L_uu, L_qq;
  Vec      J_u, J_q, adjoint;
  PetscInt rows;

  PetscFunctionBeginUser;
  PetscCall(CreateStateJacobian(comm, n, &K));
  PetscCall(MatGetLocalSize(K, &rows, NULL));
  PetscCall(MatCreateConstantDiagonal(comm, rows, rows, n, n, -1, &G_q));
  PetscCall(MatCreateVecs(G_q, &J_q, &J_u));
  PetscCall(VecSet(J_u, 1 - observed));
  PetscCall(VecSet(J_q, 0));
  PetscCall(VecDuplicate(J_u, &adjoint));

  PetscCall(MatCreate(comm, H));
  PetscCall(MatSetSizes(*H, rows, rows, n, n));
  PetscCall(MatSetType(*H, MATPYTHON));
  PetscCall(MatPythonSetType(*H, HESSPETSC_COMPOSED_HESSIAN));
  PetscCall(MatSetUp(*H));
  PetscCall(HandOver(*H, HESSPETSC_STATE_JACOBIAN, (PetscObject)K));
  PetscCall(HandOver(*H, HESSPETSC_CONTROL_JACOBIAN, (PetscObject)G_q));
  PetscCall(HandOver(*H, HESSPETSC_STATE_GRADIENT, (PetscObject)J_u));
  PetscCall(HandOver(*H, HESSPETSC_CONTROL_GRADIENT, (PetscObject)J_q));

  /* Assembly factorises K and fills the adjoint, which the second derivatives need. */
  PetscCall(HandOver(*H, HESSPETSC_ADJOINT, (PetscObject)adjoint));
  PetscCall(MatAssemblyBegin(*H, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*H, MAT_FINAL_ASSEMBLY));

  /* Of L = J + <adjoint, G>: L_uu = I, L_uq = 0 and L_qq = -diag(adjoint exp(q)). */
  PetscCall(MatCreateConstantDiagonal(comm, rows, rows, n, n, 1, &L_uu));
  PetscCall(MatCreateAIJ(comm, rows, rows, n, n, 1, NULL, 0, NULL, &L_qq));
  PetscCall(MatDiagonalSet(L_qq, adjoint, INSERT_VALUES));
  PetscCall(MatScale(L_qq, -1));
  PetscCall(HandOver(*H, HESSPETSC_STATE_STATE, (PetscObject)L_uu));
  PetscCall(HandOver(*H, HESSPETSC_CONTROL_CONTROL, (PetscObject)L_qq));
  PetscCall(MatViewFromOptions(*H, NULL, "-mat_view")); /* Lists the terms, now that all are there. */
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Mat      H;
  EPS      eps;
  PetscInt n = 100, wanted, converged;

  PetscCall(SlepcInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscPythonInitialize(NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  MPI_Comm comm = PETSC_COMM_WORLD;
  PetscCall(CreateHessian(comm, n, &H));

  PetscCall(EPSCreate(comm, &eps));
  PetscCall(EPSSetOperators(eps, H, NULL));
  PetscCall(EPSSetProblemType(eps, EPS_HEP));
  PetscCall(EPSSetDimensions(eps, 5, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(EPSSetFromOptions(eps));
  PetscCall(EPSSolve(eps));
  PetscCall(EPSGetDimensions(eps, &wanted, NULL, NULL));
  PetscCall(EPSGetConverged(eps, &converged));
  PetscCheck(converged >= wanted, comm, PETSC_ERR_NOT_CONVERGED, "Too few eigenpairs converged.");

  for (PetscInt k = 0; k < wanted; k++) {
    PetscReal   of_K  = 1 + PetscSqr(2 * length * n * PetscSinReal(k * PETSC_PI / (2 * n)));
    PetscReal   exact = 1 / PetscSqr(of_K) + 1 - observed;
    PetscScalar found;

    PetscCall(EPSGetEigenvalue(eps, k, &found, NULL));
    PetscCall(PetscPrintf(comm, "eigenvalue %.12f, exact %.12f\n", (double)found, (double)exact));
    PetscCheck(PetscAbsScalar(found - exact) < 1e-8, comm, PETSC_ERR_PLIB, "A wrong eigenvalue.");
  }

  PetscCall(EPSDestroy(&eps));
  PetscCall(MatDestroy(&H));
  PetscCall(SlepcFinalize());
  return 0;
}
