! The reduced Hessian of a Fortran code's own matrices: make run PROGRAM=composed_hessian_f
!
! The model is G(u, q) = 4 u - q = 0, and J = |u|^2 / 2 + 3 |q|^2 / 2. So the Hessian is
! (1 / 16 + 3) I everywhere, and this takes it at q = 0.

#include <petsc/finclude/petscmat.h>
#include <hesspetsc.h>

program main
  use petscmat
  implicit none

  PetscInt, parameter :: rows = 5
  PetscScalar, parameter :: one = 1, exact = one/16 + 3
  Mat :: H, K, G_q, L_uu, L_qq
  Vec :: J_u, J_q, x, y
  PetscReal :: error
  PetscErrorCode :: ierr

  PetscCallA(PetscInitialize(ierr))  ! The option -python starts the interpreter.
  call CreateDiagonal(4*one, K)
  call CreateDiagonal(-one, G_q)
  call CreateDiagonal(one, L_uu)
  call CreateDiagonal(3*one, L_qq)
  PetscCallA(MatCreateVecs(G_q, J_q, J_u, ierr))

  PetscCallA(MatCreate(PETSC_COMM_WORLD, H, ierr))
  PetscCallA(MatSetSizes(H, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, ierr))
  PetscCallA(MatSetType(H, MATPYTHON, ierr))
  PetscCallA(MatPythonSetType(H, HESSPETSC_COMPOSED_HESSIAN, ierr))
  PetscCallA(MatSetUp(H, ierr))
  PetscCallA(PetscObjectCompose(H, HESSPETSC_STATE_JACOBIAN, K, ierr))
  PetscCallA(PetscObjectCompose(H, HESSPETSC_CONTROL_JACOBIAN, G_q, ierr))
  PetscCallA(PetscObjectCompose(H, HESSPETSC_STATE_GRADIENT, J_u, ierr))
  PetscCallA(PetscObjectCompose(H, HESSPETSC_CONTROL_GRADIENT, J_q, ierr))
  PetscCallA(PetscObjectCompose(H, HESSPETSC_STATE_STATE, L_uu, ierr))
  PetscCallA(PetscObjectCompose(H, HESSPETSC_CONTROL_CONTROL, L_qq, ierr))
  PetscCallA(MatAssemblyBegin(H, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(H, MAT_FINAL_ASSEMBLY, ierr))

  PetscCallA(MatCreateVecs(H, x, y, ierr))
  PetscCallA(VecSet(x, one, ierr))
  PetscCallA(MatMult(H, x, y, ierr))
  PetscCallA(VecAXPY(y, -exact, x, ierr))
  PetscCallA(VecNorm(y, NORM_INFINITY, error, ierr))
  if (.not. error < 1e-12) error stop 'A wrong product.'
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, 'The product is right.\n', ierr))

  PetscCallA(MatDestroy(H, ierr))
  PetscCallA(MatDestroy(K, ierr))
  PetscCallA(MatDestroy(G_q, ierr))
  PetscCallA(MatDestroy(L_uu, ierr))
  PetscCallA(MatDestroy(L_qq, ierr))
  PetscCallA(VecDestroy(J_u, ierr))
  PetscCallA(VecDestroy(J_q, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(VecDestroy(y, ierr))
  PetscCallA(PetscFinalize(ierr))

contains

  subroutine CreateDiagonal(value, A)
    PetscScalar, intent(in) :: value
    Mat, intent(out) :: A

    PetscCallA(MatCreateConstantDiagonal(PETSC_COMM_WORLD, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, value, A, ierr))
  end subroutine

end program
