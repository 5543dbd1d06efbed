"""A user's own model, for the jobs: one or two matrices, or a problem and perhaps its prior."""

from __future__ import annotations

import importlib
import inspect
import json
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, counted
from hesspetsc._engine.hessian import shell
from hesspetsc._engine.hessian.sparse_terms import NoFactor, entries_of
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.models.matrix_files import read_matrix
from hesspetsc._engine.optimise import inversion
from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.options import OptimiserOptions, declared, names_a_function
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.priors.prior import require_prior
from hesspetsc._engine.runtime.collective import on_root, shared_out
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._engine.spectra.leading import basis_vectors, expected_products
from hesspetsc._engine.spectra.pencil import Pencil
from hesspetsc._engine.spectra.spectrum_files import layout_of
from hesspetsc._engine.storage.files import Group, Variable, read_result
from hesspetsc._engine.storage.resuming import FINGERPRINTS, fingerprint, require_same_settings
from hesspetsc._engine.storage.vector_layout import VectorLayout
from hesspetsc.jobs._model import FittedModel, ModelToFit
from hesspetsc.jobs._run import Run

# What other ranks and iterative solves may change in a product, and in a cost.
_SAME_PRODUCT, _SAME_COST = 1e-7, 1e-6
_WANTED = "a PETSc.Mat, a problem, or a problem and its prior"


class OwnModel(ModelToFit, FittedModel):
    """The model of the objects, files or function that are `given`."""

    can_split, units, groups = False, "1", 1
    measure_units: Mapping[str, str] = {}
    problem: Any
    prior: Any

    def __init__(self, run: Run, given: Any) -> None:
        self._run, self._products = run, 0
        self.sources: list[Path] = []
        parts = list(given) if isinstance(given, list | tuple) else [given]
        names = [os.fspath(each) for each in parts if isinstance(each, str | os.PathLike)]
        self.name = ", ".join(Path(each).name for each in names) or type(parts[0]).__name__
        parts = [part for each in parts for part in self._opened(each)]
        self._matrices: dict[str, PETSc.Mat] = {}  # Those given, or the problem's last Hessian.
        self.problem, self.prior = None, run.given.get("prior")
        if all(isinstance(each, PETSc.Mat) for each in parts):
            if len(parts) > 1 + (run.name == "compare"):
                raise InputError(f"`{run.name}` has too many matrices. Give a B as `mass`.")
            self.kinds: tuple[str, ...] = ("a", "b") if len(parts) > 1 else ("matrix",)
            self._matrices = dict(zip(self.kinds, parts, strict=True))
        elif hasattr(parts[0], "linearise") and len(parts) <= 2:
            self.problem, self.prior = parts[0], self.prior or [*parts, None][1]
            self.kinds = getattr(self.problem, "hessian_kinds", ("ad", "gauss-newton"))
        else:
            found = " and ".join(type(each).__name__ for each in parts)
            raise InputError(f"{self.name} must be or return {_WANTED}, not {found}.")
        like = self.problem.control if self.problem else parts[0]
        if MPI.Comm.Compare(mpi_comm(like), run.comm) > MPI.CONGRUENT:
            raise InputError(f"{self.name} must be made on the communicator that it is given.")
        self._layout = layout_of(like)
        self.size = self._layout.size
        self.mass = self._mass(run.given.get("mass"))
        # Only those that are given: the library's defaults suit any units, and the glacier's not.
        self.solver_options = {
            k: run.given[k] for k in declared(OptimiserOptions) if k in run.given
        }

    def _opened(self, given: Any) -> list[Any]:
        """Return the objects that one part of the model stands for."""
        if not isinstance(given, str | os.PathLike):
            return [given]
        if not names_a_function(os.fspath(given)):
            self.sources.append(Path(given))
            return [read_matrix(Path(given), self._run.comm)]
        made, files = _build(os.fspath(given), self._run.comm)
        self.sources += files
        return list(made) if isinstance(made, tuple | list) and made else [made]

    def _mass(self, given: Any) -> PETSc.Mat | None:
        """Return the mass matrix that is given, or else the problem's own."""
        if given is None:
            return self.problem.mass_matrix() if hasattr(self.problem, "mass_matrix") else None
        mass, *others = self._opened(given)
        if others or not isinstance(mass, PETSc.Mat) or mass.getSize() != (self.size,) * 2:
            raise InputError(f"`mass` must be one matrix, of {self.name}'s size, {self.size:,}.")
        is_apart = not np.array_equal(layout_of(mass).places, self._layout.places)
        if self._run.comm.allreduce(int(is_apart)):
            raise InputError(
                f"`mass` does not order its rows as the grid or mesh of {self.name} does. Give the "
                "problem a method mass_matrix() instead."
            )
        return mass

    def describe(self) -> None:
        ranks = counted(self._run.comm.size, "rank")
        weighted = ", in a mass matrix's inner product" * (self.mass is not None)
        weighted *= self._run.name in ("spectrum", "compare")
        self._run.say(f"{self.name}: {counted(self.size, 'unknown')}{weighted}, on {ranks}")

    def kind(self, asked: str) -> str:
        if self.problem is None and not {"hessian", "hessians"} & set(self._run.given):
            return asked if asked in self.kinds else self.kinds[0]
        if asked not in self.kinds:
            has = "is a matrix" if self.problem is None else f"has only {', '.join(self.kinds)}"
            raise InputError(f"There is no Hessian {asked}: {self.name} {has}.")
        return asked

    def reserve(self, groups: int | None, modes: int = 0, solver: str = "", ranks: int = 0) -> None:
        self.groups, self._products = groups or 1, expected_products(modes, solver)
        rows, memory = self.size // self._run.comm.size + 1, memory_per_rank(self._run.comm)
        if modes and 8 * rows * basis_vectors(modes, solver, rows) > memory:
            raise InputError(f"{modes:,} pairs do not fit in memory. Lower `modes`, or add nodes.")

    def _identity(self, **arrays: np.ndarray) -> dict[str, Any]:
        """Return the settings that tell this model from others, given some of its vectors."""
        comm, places = self._run.comm, self._layout.places
        found = {name: fingerprint(comm, places, v, self.size) for name, v in arrays.items()}
        return {"unknowns": self.size, FINGERPRINTS: json.dumps(found)}

    def settings(self, kind: str) -> dict[str, Any]:
        with self.hessian(kind) as mat:
            pencil, probe = Pencil(mat, self.mass), gaussian_noise(self._layout.places, [0])
            images = {"the matrix": pencil.multiply(probe), "the mass": pencil.multiply_b(probe)}
            for name, each in zip(list(images), (mat, self.mass), strict=True):
                with suppress(NoFactor):  # A few huge rows, as of a penalty, would hide the others.
                    sizes = entries_of(name, each).largest(probe.shape[1]).clip(1e-300)
                    images[name] = images[name] / sizes + np.log(sizes) * (sizes > 1e-300)
            pencil.destroy()
        return self._identity(**{name: image[0] for name, image in images.items()})

    def result_to_resume(
        self, path: Path, kind: str, settings: Mapping[str, Any]
    ) -> dict[str, Any] | None:
        if not path.exists():
            return None
        result = read_result(path, kind, maps=False)
        require_same_settings(path, result["attributes"], settings, lambda _: _SAME_PRODUCT)
        return result

    def hessian(self, kind: str) -> AbstractContextManager[PETSc.Mat]:
        """The last one is kept, since `settings` and the eigensolve both need it."""
        if kind not in self._matrices:
            self.close()
            how: dict[str, Any] = {"groups": self.groups, "expected_products": self._products}
            self._matrices[kind] = shell.hessian(self.problem, kind, **how)
        return nullcontext(self._matrices[kind])

    def close(self) -> None:
        if self.problem is not None and self._matrices:
            self._matrices.popitem()[1].destroy()

    def layout(self) -> VectorLayout:
        return self._layout

    def prepare_fit(self, resumed: Path | None) -> dict[str, Any] | None:
        """The settings identify the prior, and the cost at the stored control the rest."""
        if self.problem is None or self.prior is None:
            raise InputError(
                f"`{self._run.name}` needs a problem and its prior, and {self.name} has no "
                f"{'prior' if self.problem else 'cost'}. Have the function return (problem, prior)."
            )
        require_prior(self.prior)
        self.prior.cost(self.problem.control)  # It checks that their layouts agree.
        prior = self.prior.whitened
        spread = prior.precision().multiply(gaussian_noise(self._layout.places, [0]))[0]
        self._settings = self._identity(**{"the prior": spread, "the prior's mean": prior.mean})
        comm, problem, stored = self._run.comm, self.problem, None
        if resumed is not None:
            stored = on_root(comm, lambda: self.result_to_resume(resumed, "invert", self._settings))
        if resumed is None or stored is None:
            return None
        places = comm.gather(self._layout.places)
        problem.control.array[:] = shared_out(
            comm, lambda: list(map(read_result(resumed)["control"].take, places))
        )
        cost, before = problem.value() + self.prior.cost(problem.control), stored["cost"][-1]
        if not abs(cost - before) <= _SAME_COST * abs(before):
            raise InputError(
                f"{resumed} belongs to another model: the cost at its control was {before:.8g}, "
                f"and {self.name} gives {cost:.8g}. Restore the model and its data, or fit it anew."
            )
        return stored

    def fit(self, monitor: Any) -> Inversion:
        return inversion.invert(self.problem, self.prior, monitor=monitor, **self.solver_options)

    def estimate(self) -> Group:
        control = self._layout.collect(self.problem.control.array_r)
        variables = self.variables() | {"control": Variable(self._layout.dimensions, control, "1")}
        return Group({"case": self.name, **self._settings, **self.solver_options}, variables)

    def restore(self, inversion: Path) -> bool:
        attributes = on_root(self._run.comm, lambda: read_result(inversion, "invert")["attributes"])
        if "unknowns" not in attributes:
            raise InputError(f"{inversion} is a glacier's, and holds its case. Give no `model`.")
        try:
            self.prepare_fit(inversion)
        except InputError as error:
            words = str(error).replace("cannot be resumed", "belongs to another model")
            raise InputError(words.partition(" Repeat its case")[0]) from None
        return False

    def posterior_content(self, posterior: Posterior, deviations: Sequence[PETSc.Vec]) -> Group:
        before, after = (each.sum() / self.size for each in deviations)
        self._run.say(f"Mean deviation: prior {before:.4g}, posterior {after:.4g}")
        return self.estimate()


def _build(text: str, comm: MPI.Comm) -> tuple[Any, list[Path]]:
    """Return what the named function gives for `comm`, and the file that holds it. Collective.

    An error in the user's own code is raised as it is. No result's content comes here.
    """
    where, _, name = text.rpartition(":")
    if text.endswith(".py"):
        raise InputError(f"Name the function in {text} that makes the model, as in {text}:build.")
    module = _run_file(Path(where)) if where.endswith(".py") else _import(where)
    if not callable(function := getattr(module, name, None)):
        known = (
            k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__
        )
        raise InputError(f"{where} has no function {name}. It has: {', '.join(known) or 'none'}.")
    try:
        inspect.signature(function).bind(comm)
    except TypeError:
        raise InputError(f"{text} must take one argument, the MPI communicator.") from None
    return function(comm), [Path(module.__file__)] if module.__file__ else []


def _run_file(path: Path) -> ModuleType:
    """Run a file as a module that can import its neighbours, as a script can."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check its name and folder.")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    module = sys.modules["hesspetsc_model"] = ModuleType("hesspetsc_model")
    module.__file__ = str(path.resolve())
    # From its source, since cached bytecode misses an edit that is made within a second.
    exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    return module


def _import(name: str) -> ModuleType:
    """Import a module, which may be in the working directory, as `python -m` would."""
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # The module is there, and lacks another.
            raise
        raise InputError(f"There is no module {name}. For a file, write FILE.py:NAME.") from None
