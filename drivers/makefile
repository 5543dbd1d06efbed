# Builds PROGRAM.c or PROGRAM.F90 against the PETSc and SLEPc of hesspetsc's Python, and runs it.
#
#   make run [PROGRAM=composed_hessian] [RANKS=2] [ARGS=-eps_monitor] [PYTHON=... MPIEXEC=...]

here := $(dir $(abspath $(lastword $(MAKEFILE_LIST))))
PYTHON ?= $(abspath $(here)../.venv/bin/python)
ifeq ($(shell command -v $(PYTHON)),)
$(error There is no $(PYTHON). Run scripts/setup, or give the PYTHON that has hesspetsc)
endif
MPIEXEC ?= $(dir $(PYTHON))mpiexec
PROGRAM ?= composed_hessian
RANKS ?= 2
CFLAGS ?= -O2 -Wall
FFLAGS ?= -O2 -ffree-line-length-none
ifeq ($(origin FC),default)
FC := gfortran
endif
vpath %.c $(here)
vpath %.F90 $(here)

# petsc4py and slepc4py each record the installation that they were built on.
folder = $(shell $(PYTHON) -c 'import $(1)4py; print($(1)4py.__path__[0])')
setting = $(shell sed -n 's/^$(2) *= *//p' $(call folder,$(1))/lib/$(1).cfg)
arch := $(call setting,petsc,PETSC_ARCH)
petsc := $(call setting,petsc,PETSC_DIR)/$(arch)
slepc := $(call setting,slepc,SLEPC_DIR)/$(arch)
pkg_config = PKG_CONFIG_PATH=$(petsc)/lib/pkgconfig:$(slepc)/lib/pkgconfig pkg-config

# conda keeps its MPI beside PETSc, and its wrapper would call a compiler that is not installed.
ifneq ($(wildcard $(petsc)/conda-meta),)
MPICC ?= OMPI_CC=$(CC) MPICH_CC=$(CC) $(petsc)/bin/mpicc
MPIFC ?= OMPI_FC=$(FC) MPICH_FC=$(FC) $(petsc)/bin/mpifort
endif
MPICC ?= $$($(pkg_config) --variable=ccompiler PETSc)
MPIFC ?= $$($(pkg_config) --variable=fcompiler PETSc)

headers := $(shell $(PYTHON) -c 'import hesspetsc; print(hesspetsc.get_include())')
build = flags=$$($(pkg_config) --cflags --libs SLEPc PETSc) && \
	$(1) -I$(headers) $< -o $@ $$flags -lm -Wl,-rpath,$(petsc)/lib -Wl,-rpath,$(slepc)/lib

all: $(PROGRAM)

# Always built anew, since another PYTHON means another PETSc.
%: %.c FORCE
	$(call build,$(MPICC) $(CFLAGS))

%: %.F90 FORCE
	$(call build,$(MPIFC) $(FFLAGS))

# The embedded Python knows no virtual environment, so it gets the whole of that one's path.
run: $(PROGRAM)
	PYTHONPATH=$$($(PYTHON) -c 'import sys; print(*filter(None, sys.path), sep=":")') \
	OMP_NUM_THREADS=$${OMP_NUM_THREADS:-1} \
	$(MPIEXEC) -n $(RANKS) $(abspath $(PROGRAM)) -python $(PYTHON) $(ARGS)

.PHONY: all run FORCE
