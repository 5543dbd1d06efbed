# The conda stack: what pip cannot give. Python's other requirements are in setup.cfg.
# scripts/conda-create reads the dependencies one to a line, as "name version build", which is the
# form that every installer takes.
name: hesspetsc
channels:
  - conda-forge
dependencies:
  - python 3.12.*
  - pip
  - openmpi 5.*
  - mpi4py
  - petsc 3.25.* real*
  - petsc4py
  - slepc4py
  - h5py * mpi*
  - libblas * *openblas # Faster here than the default, BLIS.
