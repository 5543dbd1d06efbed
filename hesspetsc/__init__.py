"""Matrix-free Hessians and their spectra, on PETSc and SLEPc.

The names here and in `jobs` are the whole public interface. Each is loaded on first use, so
importing the package starts neither MPI nor PETSc, and only the problems import JAX.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hesspetsc import jobs as jobs
    from hesspetsc._adjoint.linearisation import Curvature as Curvature
    from hesspetsc._adjoint.linearisation import Linearisation as Linearisation
    from hesspetsc._adjoint.shell import gradient as gradient
    from hesspetsc._adjoint.shell import hessian as hessian
    from hesspetsc._cases.loading import load_case as load_case
    from hesspetsc._errors import InputError as InputError
    from hesspetsc._errors import InputWarning as InputWarning
    from hesspetsc._errors import NotConverged as NotConverged
    from hesspetsc._ice.case import Case as Case
    from hesspetsc._inference.inversion import Inversion as Inversion
    from hesspetsc._inference.inversion import invert as invert
    from hesspetsc._inference.laplace import laplace as laplace
    from hesspetsc._inference.matern import matern_prior as matern_prior
    from hesspetsc._inference.posterior import Posterior as Posterior
    from hesspetsc._inference.prior import Prior as Prior
    from hesspetsc._problems.ice_problem import IceProblem as IceProblem
    from hesspetsc._problems.jax_problem import JaxProblem as JaxProblem
    from hesspetsc._spectra.angles import principal_angles as principal_angles
    from hesspetsc._spectra.angles import principal_angles_by_rank as principal_angles_by_rank
    from hesspetsc._spectra.leading import eigenpairs as eigenpairs
    from hesspetsc._spectra.residuals import eigen_residuals as eigen_residuals
    from hesspetsc._spectra.residuals import orthogonality_residuals as orthogonality_residuals
    from hesspetsc._spectra.spectrum import Spectrum as Spectrum

_HOMES = {
    "Case": "_ice.case",
    "Curvature": "_adjoint.linearisation",
    "IceProblem": "_problems.ice_problem",
    "InputError": "_errors",
    "InputWarning": "_errors",
    "Inversion": "_inference.inversion",
    "JaxProblem": "_problems.jax_problem",
    "Linearisation": "_adjoint.linearisation",
    "NotConverged": "_errors",
    "Posterior": "_inference.posterior",
    "Prior": "_inference.prior",
    "Spectrum": "_spectra.spectrum",
    "eigen_residuals": "_spectra.residuals",
    "eigenpairs": "_spectra.leading",
    "gradient": "_adjoint.shell",
    "hessian": "_adjoint.shell",
    "invert": "_inference.inversion",
    "laplace": "_inference.laplace",
    "load_case": "_cases.loading",
    "matern_prior": "_inference.matern",
    "orthogonality_residuals": "_spectra.residuals",
    "principal_angles": "_spectra.angles",
    "principal_angles_by_rank": "_spectra.angles",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "jobs":
        return importlib.import_module("hesspetsc.jobs")
    if name not in _HOMES:
        raise AttributeError(f"module 'hesspetsc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hesspetsc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "jobs", "__version__"]
