/*
  The names under which a C or Fortran code composes terms onto a hesspetsc.ComposedHessian.

  PETSc cannot list what was composed onto a matrix, so a term under a misspelt string would be
  taken for zero. A misspelt macro does not compile. Fortran needs the preprocessor, as PETSc
  does, and `implicit none`. So that it can read this file, put only macros and comments here.

  The model is G(u, q) = 0, the functional is J(u, q), and the Lagrangian is L = J + <adjoint, G>.
*/

#ifndef HESSPETSC_H
#define HESSPETSC_H

/* The argument of MatPythonSetType. */
#define HESSPETSC_COMPOSED_HESSIAN "hesspetsc.ComposedHessian"

/* Required: dG/du as a Mat or a KSP, dG/dq as a Mat, and dJ/du and dJ/dq as Vecs. */
#define HESSPETSC_STATE_JACOBIAN "state_jacobian"
#define HESSPETSC_CONTROL_JACOBIAN "control_jacobian"
#define HESSPETSC_STATE_GRADIENT "state_gradient"
#define HESSPETSC_CONTROL_GRADIENT "control_gradient"

/* The Mats L_uu, L_uq and L_qq. At least one is required, and one that is absent is zero. */
#define HESSPETSC_STATE_STATE "state_state"
#define HESSPETSC_STATE_CONTROL "state_control"
#define HESSPETSC_CONTROL_CONTROL "control_control"

/* Optional: Vecs that MatAssemblyEnd fills. */
#define HESSPETSC_ADJOINT "adjoint"
#define HESSPETSC_GRADIENT "gradient"

/* Optional: any object, to say that dG/du is symmetric and positive definite. */
#define HESSPETSC_POSITIVE_DEFINITE "positive_definite"

#endif
