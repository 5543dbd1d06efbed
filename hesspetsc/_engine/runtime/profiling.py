"""The stages and events that `-log_view` reports."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hesspetsc._engine.runtime.libraries import PETSc

STAGES = ("Forward", "Linearise", "Eigensolve", "Residuals", "Angles", "Output", "Inference")
EVENTS = (
    "HessMult",
    "HessKernel",
    "HessSolve",
    "HessFactor",
    "HessCholesky",
    "HessInverse",
    "HessExchange",
    "HessProbe",
    "HessAssemble",
    "HessResidual",
    "HessOrthog",
    "HessRitz",
    "HessCopyCheck",
    "HessCheck",
)


@functools.cache
def _registry() -> dict[str, Any]:
    # All at once and in one order: -log_view matches them across ranks by number.
    return {
        **{name: PETSc.Log.Stage(name) for name in STAGES},
        **{name: PETSc.Log.Event(name) for name in EVENTS},
    }


@contextmanager
def logged(name: str) -> Iterator[None]:
    """Run a block, or a decorated function, in the log stage or event of this name."""
    with _registry()[name]:
        yield
