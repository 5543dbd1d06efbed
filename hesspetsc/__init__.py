"""Matrix-free Hessians and their spectra, on PETSc and SLEPc.

The names here and in `jobs` are the whole public interface. Each is loaded on first use, so
importing the package starts neither MPI nor PETSc, and only the problems import JAX or DOLFINx.
"""

from __future__ import annotations

import ast
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "2.0.0"

if TYPE_CHECKING:
    from hesspetsc import jobs as jobs
    from hesspetsc._engine.errors import InputError as InputError
    from hesspetsc._engine.errors import InputWarning as InputWarning
    from hesspetsc._engine.errors import NotConverged as NotConverged
    from hesspetsc._engine.hessian.linearisation import Curvature as Curvature
    from hesspetsc._engine.hessian.linearisation import Linearisation as Linearisation
    from hesspetsc._engine.hessian.shell import gradient as gradient
    from hesspetsc._engine.hessian.shell import hessian as hessian
    from hesspetsc._engine.hessian.taylor import taylor_test as taylor_test
    from hesspetsc._engine.models.composed import ComposedHessian as ComposedHessian
    from hesspetsc._engine.models.composed import get_include as get_include
    from hesspetsc._engine.models.fenicsx.problem import FormProblem as FormProblem
    from hesspetsc._engine.models.jax.function_problem import FunctionProblem as FunctionProblem
    from hesspetsc._engine.models.jax.problem import JaxProblem as JaxProblem
    from hesspetsc._engine.optimise.inversion import invert as invert
    from hesspetsc._engine.optimise.progress import Inversion as Inversion
    from hesspetsc._engine.posterior.laplace import laplace as laplace
    from hesspetsc._engine.posterior.posterior import Posterior as Posterior
    from hesspetsc._engine.priors.matern import matern_prior as matern_prior
    from hesspetsc._engine.priors.prior import Prior as Prior
    from hesspetsc._engine.spectra.angles import principal_angles as principal_angles
    from hesspetsc._engine.spectra.angles import (
        principal_angles_by_rank as principal_angles_by_rank,
    )
    from hesspetsc._engine.spectra.density import spectral_density as spectral_density
    from hesspetsc._engine.spectra.leading import eigenpairs as eigenpairs
    from hesspetsc._engine.spectra.residuals import eigen_residuals as eigen_residuals
    from hesspetsc._engine.spectra.residuals import (
        orthogonality_residuals as orthogonality_residuals,
    )
    from hesspetsc._engine.spectra.spectrum import Spectrum as Spectrum
    from hesspetsc._engine.spectra.spectrum import load_spectrum as load_spectrum
    from hesspetsc._glacier.case import Case as Case
    from hesspetsc._glacier.loading import load_case as load_case
    from hesspetsc._glacier.problem import IceProblem as IceProblem

# The module of each public name, read from the imports above so that they are the only list.
_MODULES = {
    alias.name: node.module
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("hesspetsc.")
    for alias in node.names
}
# Without DOLFINx the name FormProblem raises an error, which `import *` and `help` must not meet.
__all__ = sorted(
    name for name in _MODULES if name != "FormProblem" or importlib.util.find_spec("dolfinx")
)


def __getattr__(name: str) -> Any:
    if name == "jobs":
        return importlib.import_module("hesspetsc.jobs")
    if name not in _MODULES:
        raise AttributeError(f"module 'hesspetsc' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "jobs", "__version__"]
