"""The shallow-shelf equations and the built-in domains. No PETSc and no MPI."""
