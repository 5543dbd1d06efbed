"""What the jobs need of a model. The glacier is one such model, and `OwnModel` is all others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Protocol

from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.priors.prior import Prior
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.storage.files import Group, Variable, axes_of
from hesspetsc._engine.storage.plots import Figures
from hesspetsc._engine.storage.vector_layout import VectorLayout


class Model(Protocol):
    """A model, for one job. All is collective, unless it says otherwise. Its job calls `close`.

    `sources` are the files that it came from, and `size` is its control's. `kinds` names its
    Hessians, of which `compare` takes the first two. With `can_split`, each half of the ranks can
    solve a copy. `problem` is None for matrices, and `units` are the eigenvalues'.
    """

    name: str
    sources: Sequence[Path]
    size: int
    kinds: tuple[str, ...]
    can_split: bool
    groups: int
    problem: Any
    mass: PETSc.Mat | None
    units: str

    def describe(self) -> None:
        """Report the model in a line."""

    def kind(self, asked: str) -> str:
        """Return the name of the Hessian that an option means, or refuse one that is missing."""

    def reserve(self, groups: int | None, modes: int = 0, solver: str = "", ranks: int = 0) -> None:
        """Choose `groups` for an eigensolve on so many ranks, or refuse one that does not fit."""

    def settings(self, kind: str) -> dict[str, Any]:
        """Return all that decides this Hessian, and so must be the same for `resume`."""

    def result_to_resume(
        self, path: Path, kind: str, settings: Mapping[str, Any]
    ) -> dict[str, Any] | None:
        """Read a result, if any, and refuse one with other settings. Not collective."""

    def solved(self, comm: MPI.Comm) -> AbstractContextManager[object]:
        """Return the context in which `problem`, `hessian`, `layout` and `variables` are valid."""
        return nullcontext()

    def hessian(self, kind: str) -> AbstractContextManager[PETSc.Mat]:
        """Return the Hessian of this kind, for the length of a context."""

    def layout(self) -> VectorLayout:
        """Return how a control is laid out in a file."""

    def variables(self) -> dict[str, Variable]:
        """Return what a file holds beside its vectors, such as their coordinates."""
        return axes_of(self.layout())

    def figures(self, path: Path, results: Sequence[dict[str, Any]]) -> Figures:
        """Return its own figures of a result. Not collective."""
        return {}


class ModelToFit(Model, Protocol):
    """A model for `invert`, with the `solver_options` of the library's function of that name.

    `measure_units` names what it adds to the history of each step.
    """

    solver_options: dict[str, Any]
    measure_units: Mapping[str, str]

    def prepare_fit(self, resumed: Path | None) -> dict[str, Any] | None:
        """Return the stored result that the fit is to continue, or None if there is none."""

    def fit(self, monitor: Any) -> Inversion:
        """Minimise the cost, or raise NotConverged."""

    def measures(self) -> tuple[dict[str, float], str]:
        """Return its own measures of the present fit, and those in words."""
        return {}, ""

    def estimate(self) -> Group:
        """Return the settings and the present control, to store."""

    def report_fit(self) -> str:
        """Report on the fit at its end, and return advice for the case that it failed."""
        return ""


class FittedModel(Model, Protocol):
    """A model for `uncertainty`."""

    prior: Prior

    def restore(self, inversion: Path) -> bool:
        """Move `problem` to a stored MAP estimate. Return whether that needs no further check."""

    def posterior_content(self, posterior: Posterior, deviations: Sequence[PETSc.Vec]) -> Group:
        """Report on the posterior, and return what the model adds to its file."""

    def checked_content(self, posterior: Posterior) -> Group:
        """Run any check by samples that was asked for, and return what that adds to the file."""
        return Group({}, {})
