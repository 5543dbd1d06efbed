"""The reduced Hessian for C and Fortran: a MATPYTHON whose terms are composed onto it."""

from __future__ import annotations

import ctypes
import functools
import gc
import importlib
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.hessian.derivatives import Derivatives
from hesspetsc._engine.hessian.linearisation import Curvature, Linearisation
from hesspetsc._engine.hessian.shell import BlockShell
from hesspetsc._engine.linalg.blocks import Block, multiply_once, summed
from hesspetsc._engine.linalg.matrices import probes
from hesspetsc._engine.runtime.collective import fail_together, on_every_rank
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm
from hesspetsc._engine.runtime.lifetime import collect_dropped_objects
from hesspetsc._engine.runtime.profiling import logged

Terms = dict[str, Any]

# The PETSc classes that may be composed under each name.
_REQUIRED = {
    "state_jacobian": ("Mat", "KSP"),
    "control_jacobian": ("Mat",),
    "state_gradient": ("Vec",),
    "control_gradient": ("Vec",),
}
_CURVATURE = dict.fromkeys(("state_state", "state_control", "control_control"), ("Mat",))
_OUTPUTS = dict.fromkeys(("adjoint", "gradient"), ("Vec",))
_CLASSES = _REQUIRED | _CURVATURE | _OUTPUTS
_NAMES = (*_CLASSES, "positive_definite")

_PETSC_ERR_ARG_WRONG, _PETSC_ERR_LIB, _PETSC_ERR_NOT_CONVERGED = 62, 76, 91


def get_include() -> str:
    """Return the folder of hesspetsc.h, which names the Hessian's terms for C and Fortran."""
    return str(Path(__file__).resolve().parents[2] / "include")


@functools.cache
def _libpetsc() -> ctypes.CDLL:
    """Return the loaded PETSc library, for the functions that petsc4py does not wrap."""
    return ctypes.CDLL(importlib.import_module("petsc4py.PETSc").__file__)


def _load_libslepc() -> None:
    """Load slepc4py's library, which conda's build finds only from the Python executable."""
    # Other builds may lack any of these. If it matters, the import of slepc4py.SLEPc says so.
    with suppress(ImportError, AttributeError, KeyError, OSError):
        folder = importlib.import_module("slepc4py").get_config()["SLEPC_DIR"]
        ctypes.CDLL(f"{folder}/lib/libslepc.so")


def _report(error: Exception) -> None:
    """Pass an exception to PETSc's error handler on this rank, as SETERRQ does."""
    code, message = _PETSC_ERR_LIB, "".join(traceback.format_exception(error, limit=-3))
    if isinstance(error, InputError):
        code, message = _PETSC_ERR_ARG_WRONG, str(error)
    elif isinstance(error, NotConverged):
        code, message = _PETSC_ERR_NOT_CONVERGED, str(error)
    alone = ctypes.c_void_p(MPI._handleof(MPI.COMM_SELF))  # noqa: SLF001
    place = 0, b"hesspetsc.ComposedHessian", __file__.encode()
    _libpetsc().PetscError(alone, *place, code, 0, b"%s", message.encode())


def _with_petsc_errors(method: Callable[..., None]) -> Callable[..., None]:
    """Make a callback's exception a PETSc error on every rank. petsc4py gives C only a code."""

    def callback(self: ComposedHessian, mat: PETSc.Mat, *arguments: Any) -> None:
        comm = mpi_comm(mat)
        try:
            # The host's handler would print, or abort at, errors that the solvers recover from.
            PETSc.Sys.pushErrorHandler("python")
            try:
                with fail_together(comm):
                    method(self, mat, *arguments)
            finally:
                PETSc.Sys.popErrorHandler()
        except Exception as error:
            _report(error)
            comm.Barrier()  # Every rank reports before any can abort the job.
            # C never clears the exception, and its frames differ by rank. If they kept the caller's
            # objects alive, a later collective destroy would run on some ranks only.
            del arguments
            error.__traceback__ = error.__cause__ = error.__context__ = None
            gc.collect()
            raise error
        finally:
            mat.destroy()  # Only this call's reference, which a recovered error's frames may hold.

    return callback


def _operator(term: PETSc.Object) -> Any:
    """Return the matrix of a KSP, and any other term as it is."""
    return term.getOperators()[0] if isinstance(term, PETSc.KSP) else term


def _is_marked_spd(mat: PETSc.Mat) -> bool:
    known, spd = ctypes.c_int(0), ctypes.c_int(0)
    _libpetsc().MatIsSPDKnown(ctypes.c_void_p(mat.handle), ctypes.byref(known), ctypes.byref(spd))
    return bool(known.value and spd.value)


def _check_terms(mat: PETSc.Mat, terms: Terms) -> None:
    """Check what one rank can see of the composed objects. Not collective."""
    if "state_control" not in terms and mat.query("control_state") is not None:
        raise InputError(
            "The Hessian has no term control_state. Compose L_uq as state_control, with the "
            "state's rows and the control's columns."
        )
    if missing := [name for name in _REQUIRED if name not in terms]:
        raise InputError(
            f"The Hessian is missing {', '.join(missing)}. On every rank, call "
            f"PetscObjectCompose((PetscObject)H, HESSPETSC_{missing[0].upper()}, "
            "(PetscObject)term), with that name from hesspetsc.h."
        )
    for name, classes in _CLASSES.items():
        if name not in terms:
            continue
        if (found := terms[name].getClassName()) not in classes:
            raise InputError(f"{name} must be a {' or a '.join(classes)}, not a {found}.")
        if MPI.Comm.Compare(mpi_comm(mat), mpi_comm(terms[name])) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(f"{name} must be created on the Hessian's communicator.")
        term = _operator(terms[name])
        if term.getType() is None or (isinstance(term, PETSc.Mat) and not term.isAssembled()):
            raise InputError(f"{name} is not assembled. Set its type and entries, and assemble it.")
    control = terms["control_gradient"].getSizes()
    if mat.getSizes() != (control, control):
        raise InputError(
            f"The Hessian's rows and columns have (local, global) sizes {mat.getSizes()}, and "
            f"control_gradient has {control}. Give MatSetSizes the control's, and call MatSetUp."
        )
    for name, like in (("adjoint", "state_gradient"), ("gradient", "control_gradient")):
        if name not in terms:
            continue
        if terms[name].getSizes() != terms[like].getSizes():
            raise InputError(f"{name} must have the layout of {like}. Make it by VecDuplicate.")
        if sum(terms[name].handle == each.handle for each in terms.values()) > 1:
            raise InputError(f"{name} is overwritten, so it must be a Vec of its own.")


def _composed_terms(mat: PETSc.Mat) -> Terms:
    """Return the objects composed onto a matrix, checked, by name. Collective."""
    comm = mpi_comm(mat)
    terms = {name: term for name in _NAMES if (term := mat.query(name)) is not None}
    counts = summed(comm, np.array([name in terms for name in _NAMES]))
    for name, count in zip(_NAMES, counts, strict=True):
        if 0 < count < comm.size:
            raise InputError(f"{name} is missing on some ranks. Compose it on every rank.")
    on_every_rank(comm, lambda: _check_terms(mat, terms))
    return terms


def _on_any_rank(mat: PETSc.Mat, true_here: bool) -> bool:
    return bool(summed(mpi_comm(mat), np.array([true_here]))[0])


def _factor_inputs(mat: PETSc.Mat, terms: Terms) -> list[object]:
    """List what a factor was made from. PETSc objects compare by their handles."""
    jacobian = terms["state_jacobian"]
    inputs = [mat.getOptionsPrefix(), "positive_definite" in terms, *map(terms.get, _REQUIRED)]
    matrices = [jacobian]
    if isinstance(jacobian, PETSc.KSP):
        inputs += [jacobian.getType(), jacobian.getPC().getType()]
        matrices = jacobian.getOperators()
    return inputs + [(each, each.stateGet()) for each in matrices]


class ComposedHessian(BlockShell):
    """The Python type of a MATPYTHON that is the reduced Hessian of the terms composed onto it.

    A C or Fortran code composes its Mats and Vecs by PetscObjectCompose, under the names of the
    arguments of `Linearisation` and `Curvature`, for which hesspetsc.h has macros. Each product
    uses the terms as they then are, and factorises K again if it has changed. MatAssemblyEnd fills
    any Vecs composed as "adjoint" and "gradient", and undoes MatScale and MatShift. MatView lists
    the terms. Only PETSc calls the methods, collectively.
    """

    _probe: Block  # A random vector, and its `_image` under K when that was factorised.
    _image: Block

    def __init__(self) -> None:
        _load_libslepc()
        self._derivatives: Derivatives | None = None
        self._inputs: list[object] = []
        self._curvature: Terms = {}
        self._curvature_inputs: list[object] = []

    def create(self, mat: PETSc.Mat) -> None:
        super().create(mat)
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    mult = multTranspose = _with_petsc_errors(BlockShell.mult)
    productNumeric = _with_petsc_errors(BlockShell.productNumeric)

    @_with_petsc_errors
    def assemblyEnd(self, mat: PETSc.Mat, kind: int) -> None:
        if kind != PETSc.Mat.AssemblyType.FINAL:
            return
        self._scale, self._shift = 1.0, 0.0
        if not _on_any_rank(mat, any(mat.query(name) is not None for name in _OUTPUTS)):
            return
        terms, earlier = _composed_terms(mat), self._derivatives
        derivatives = self._current_derivatives(mat, terms)
        if derivatives is earlier:
            derivatives.solve_adjoint()
        for name in _OUTPUTS:
            if name in terms:
                getattr(derivatives, name).copy(terms[name])

    def view(self, mat: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        for name in _NAMES:
            found = "not composed" + ", so zero" * (name in _CURVATURE)
            if (term := mat.query(name)) is not None:
                found = f"{term.getClassName()} of type {term.getType()}"
            viewer.printfASCII(f"  {name}: {found}\n")

    def destroy(self, mat: PETSc.Mat) -> None:
        super().destroy(mat)
        self._release(mat)

    def _multiply(self, mat: PETSc.Mat, block: Block) -> Block:
        terms = _composed_terms(mat)
        curvature = {name: terms[name] for name in _CURVATURE if name in terms}
        if not curvature:
            raise InputError(
                "The Hessian is missing its second derivatives, and would be zero. Compose at "
                f"least one of {', '.join(_CURVATURE)} onto it."
            )
        derivatives = self._current_derivatives(mat, terms)
        inputs: list[object] = [(name, term, term.stateGet()) for name, term in curvature.items()]
        if _on_any_rank(mat, inputs != self._curvature_inputs):
            self._curvature_inputs = []
            self._curvature.clear()
            self._curvature.update(curvature)
            derivatives.add_curvature()
            self._curvature_inputs = inputs
        with logged("HessMult"):
            return self._scaled_and_shifted(derivatives.multiply(block), block)

    def _current_derivatives(self, mat: PETSc.Mat, terms: Terms) -> Derivatives:
        """Return the derivatives, made anew unless their factor is still that of K."""
        jacobian = _operator(terms["state_jacobian"])
        if self._derivatives and not _on_any_rank(mat, _factor_inputs(mat, terms) != self._inputs):
            # PETSc's state misses writes to a shell's context, a nest's blocks or a caller's array.
            image = multiply_once(jacobian, self._probe)
            if not _on_any_rank(mat, not np.allclose(image, self._image, rtol=1e-13, atol=0)):
                return self._derivatives
        self._release(mat)
        curvature = self._curvature  # A reference to self would make a cycle.
        point = Linearisation(
            **{name: terms[name] for name in _REQUIRED},
            curvature=lambda _adjoint: Curvature(**curvature),
            positive_definite=_on_any_rank(
                mat, "positive_definite" in terms or _is_marked_spd(jacobian)
            ),
        )
        with logged("Linearise"):
            derivatives = Derivatives(point, (mat.getOptionsPrefix() or "") + "hessian_")
        self._probe = probes(jacobian, 1)
        self._image = multiply_once(jacobian, self._probe)
        self._derivatives, self._inputs = derivatives, _factor_inputs(mat, terms)
        return derivatives

    def _release(self, mat: PETSc.Mat) -> None:
        if self._derivatives is not None:
            self._derivatives.gradient.destroy()
            self._derivatives.destroy()
        self._derivatives, self._inputs, self._curvature_inputs = None, [], []
        self._curvature.clear()
        collect_dropped_objects(mat.getComm())
