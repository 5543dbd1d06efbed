# The conda stack: what pip cannot give. Python's other requirements are in setup.cfg.
# scripts/conda-create reads the dependencies as plain lines, one to each.
name: hesspetsc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - openmpi=5
  - mpi4py
  - petsc=3.25.*=real*
  - petsc4py
  - slepc4py
  - h5py=*=mpi*
  - libblas=*=*openblas # Faster here than the default, BLIS.
