"""The jobs that take any model. This chooses the model, and each job's module does the work."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from hesspetsc._engine import options as engine
from hesspetsc._engine.errors import InputError
from hesspetsc._glacier import options as glacier
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.domains import EXTENTS
from hesspetsc._glacier.inference.fitted import FittedGlacier
from hesspetsc._glacier.inference.to_fit import GlacierToFit
from hesspetsc._glacier.model import Glacier
from hesspetsc.jobs import _compare, _invert, _outputs, _spectrum, _uncertainty, _verify
from hesspetsc.jobs._own_model import OwnModel
from hesspetsc.jobs._run import Run, job


def _model(run: Run, options: Any, common: type, of_glacier: Callable[[Run, Any], Any]) -> Any:
    """Return the job's model, unless an option is given that this model would ignore.

    `common` is the class of the options that do not belong to the glacier.
    """
    given = options.model if run.name == "uncertainty" else options.case
    if given is None or isinstance(given, Case):
        if unused := sorted({"mass", "prior"} & set(run.given)):
            raise InputError(f"`{unused[0]}` is for your own model, and not for a glacier.")
        return closing(of_glacier(run, options))
    if unused := sorted(set(run.given) - set(engine.declared(common))):
        raise InputError(f"`{unused[0]}` is for a glacier, and not for your own model.")
    if isinstance(given, str) and given in EXTENTS:
        raise InputError(f'A glacier goes to a job as its case: load_case("{given}").')
    return closing(OwnModel(run, given))


@job(glacier.SpectrumOptions)
def spectrum(run: Run, options: glacier.SpectrumOptions) -> Path:
    """Find one Hessian's leading eigenpairs, and save them as they converge. Collective."""
    with _model(run, options, engine.SpectrumOptions, Glacier) as model:
        return _spectrum.spectrum(run, options, model)


@job(glacier.CompareOptions)
def compare(run: Run, options: glacier.CompareOptions) -> Path:
    """Fill a folder with two Hessians' spectra, their principal angles and figures. Collective."""
    with _model(run, options, engine.CompareOptions, Glacier) as model:
        return _compare.compare(run, options, model)


@job(glacier.VerifyOptions)
def verify(run: Run, options: glacier.VerifyOptions) -> None:
    """Test the Taylor orders of gradient and Hessian, and the symmetry. Collective.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: A solve failed.
        RuntimeError: A test failed. The message names it.
    """
    with _model(run, options, engine.VerifyOptions, Glacier) as model:
        _verify.verify(run, options, model)


@job(glacier.InvertOptions)
def invert(run: Run, options: glacier.InvertOptions) -> Path:
    """Find the MAP estimate of the control, and save it as it improves. Collective."""
    with _model(run, options, engine.InvertOptions, GlacierToFit) as model:
        return _invert.invert(run, options, model)


@job(glacier.UncertaintyOptions)
def uncertainty(run: Run, options: glacier.UncertaintyOptions) -> Path:
    """Find the Laplace approximation of the posterior of a stored inversion. Collective."""
    with _model(run, options, engine.UncertaintyOptions, FittedGlacier) as model:
        return _uncertainty.uncertainty(run, options, model)


@job(engine.PlotOptions)
def plot(run: Run, options: engine.PlotOptions) -> Path:
    """Draw the figures of a stored result into a folder. Collective."""
    return _outputs.plot(run, Path(options.path), Glacier.figures)
