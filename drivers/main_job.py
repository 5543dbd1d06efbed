"""The main job through the library: AD and SOSA spectra of Twisty Stream, and their angles.

mpiexec -n 2 python drivers/main_job.py -cells 90 -modes 20 -eps_monitor
"""

import os
import sys

os.environ.setdefault("OMP_NUM_THREADS", "1")  # One thread a rank; before NumPy loads.

import numpy as np
import slepc4py
from mpi4py import MPI  # noqa: F401  (First, so that PETSc binds to its MPI library.)

slepc4py.init(sys.argv)
from petsc4py import PETSc

import hesspetsc

options = PETSc.Options()
cells, modes = options.getInt("cells", 90), options.getInt("modes", 20)
problem = hesspetsc.IceProblem(hesspetsc.load_case("twisty-stream", cells=cells), "speed-misfit")

spectra = {}
for kind in ("ad", "sosa"):
    with hesspetsc.hessian(problem, kind) as hessian:
        spectra[kind] = spectrum = hesspetsc.eigenpairs(hessian, modes)
        residual = hesspetsc.eigen_residuals(hessian, spectrum).max()
    PETSc.Sys.Print(f"{kind}: {spectrum.eigenvalues[:4]} ..., residuals up to {residual:.1e}")

angles = hesspetsc.principal_angles(spectra["ad"].eigenvectors, spectra["sosa"].eigenvectors)
PETSc.Sys.Print(f"principal angles in degrees: {np.degrees(angles).round(1)}")
