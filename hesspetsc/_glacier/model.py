"""The glacier as a model of the jobs, whose protocol is in `jobs._model`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hesspetsc._engine.hessian.shell import hessian
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from hesspetsc._engine.spectra.leading import expected_products
from hesspetsc._engine.storage.files import Variable
from hesspetsc._engine.storage.plots import Figures
from hesspetsc._engine.storage.vector_layout import VectorLayout
from hesspetsc._glacier import solving
from hesspetsc._glacier.caller import Caller
from hesspetsc._glacier.case import Case, cut_for, subdomain_of
from hesspetsc._glacier.controls import controls_named
from hesspetsc._glacier.functionals import FUNCTIONALS
from hesspetsc._glacier.memory import groups_that_fit
from hesspetsc._glacier.results.maps import control_dimensions, solution_variables
from hesspetsc._glacier.results.settings import result_to_resume, resumed_case

if TYPE_CHECKING:
    from hesspetsc._glacier.problem import IceProblem


class Glacier:
    """A case with its control and functional, as a job's `options` give them."""

    kinds, can_split, mass = ("ad", "sosa", "gauss-newton"), True, None
    result_to_resume = staticmethod(result_to_resume)
    problem: IceProblem

    def __init__(self, caller: Caller, options: Any) -> None:
        self._caller, self._options, self._held = caller, options, ExitStack()
        self._case, self._control = self._case_and_control()
        self.name, self.sources = self._case.name, self._case.sources
        self.size = len(controls_named(self._control)) * subdomain_of(self._case).cells

    def _case_and_control(self) -> tuple[Case, str]:
        case, _ = resumed_case(self._caller.comm, self._options)
        self._options = replace(self._options, case=case)
        return case, self._options.control

    def _new_problem(self, case: Case) -> IceProblem:
        """Make `problem`, unsolved, for the rest of the job."""
        problem = solving.new_problem(case, self._control, self._caller.comm)
        self.problem = self._held.enter_context(problem)
        return problem

    @property
    def units(self) -> str:
        return FUNCTIONALS[self._options.functional].units

    def describe(self) -> None:
        solving.describe_case(self._caller, self._case)

    def kind(self, asked: str) -> str:
        return asked

    def reserve(self, groups: int | None, modes: int = 0, solver: str = "", ranks: int = 0) -> None:
        about = self._caller.comm, self._case, self._control
        self.groups = groups_that_fit(*about, groups, modes, solver, ranks)
        self._products = expected_products(modes, solver)

    def settings(self, kind: str) -> dict[str, Any]:
        return solving.functional_settings(self._options, self._options.functional)

    @contextmanager
    def solved(self, comm: MPI.Comm) -> Iterator[None]:
        options = self._options
        if comm != self._caller.comm:
            options = replace(options, case=cut_for(options.case, comm))
        with solving.solved_problem(self._caller, options, comm) as self.problem:
            yield
        del self.problem  # It must not outlive its communicator.

    def hessian(self, kind: str) -> PETSc.Mat:
        return hessian(self.problem, kind, groups=self.groups, expected_products=self._products)

    def layout(self) -> VectorLayout:
        """A map for each control."""
        patch, controls = self.problem.patch, self.problem.control_names
        shape = (len(controls), *patch.grid_shape)
        cells = np.ix_(range(shape[0]), *(range(side.start, side.stop) for side in patch.window))
        places = np.moveaxis(np.ravel_multi_index(cells, shape), 0, -1).ravel()
        dimensions = control_dimensions(controls)
        axes = dict(zip(dimensions, shape[-len(dimensions) :], strict=True))
        return VectorLayout(patch.comm, axes, places)

    def variables(self) -> dict[str, Variable]:
        return solution_variables(self.problem)

    @staticmethod
    def figures(path: Path, results: Sequence[dict[str, Any]]) -> Figures:
        from hesspetsc._glacier.plots.drawing import glacier_figures  # Matplotlib loads slowly.

        return glacier_figures(path, results)

    def close(self) -> None:
        self._held.close()
