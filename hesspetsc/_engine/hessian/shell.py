"""The public `gradient` and `hessian`: the reduced Hessian as a PETSc shell matrix."""

from __future__ import annotations

import functools
from typing import Any

from hesspetsc._engine.errors import InputError, require_choice
from hesspetsc._engine.hessian.derivatives import Derivatives, StatelessDerivatives, derivatives_at
from hesspetsc._engine.hessian.linearisation import KINDS, Linearisation, Problem
from hesspetsc._engine.linalg.blocks import Block, as_block, python_context
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, grid_of, mpi_comm
from hesspetsc._engine.runtime.lifetime import (
    Destroyable,
    ShellContext,
    collect_dropped_objects,
    guarded,
    kept,
)
from hesspetsc._engine.runtime.profiling import logged


class BlockShell(ShellContext):
    """The methods that PETSc calls on a symmetric shell matrix that multiplies blocks."""

    _scale, _shift = 1.0, 0.0

    def _multiply(self, mat: PETSc.Mat, block: Block) -> Block:
        """Return the product with a block, with the scale and shift."""
        raise NotImplementedError

    def _scaled_and_shifted(self, product: Block, block: Block) -> Block:
        if (self._scale, self._shift) == (1.0, 0.0):
            return product
        return self._scale * product + self._shift * block

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._multiply(mat, as_block(x))[0]

    multTranspose = mult

    def scale(self, _mat: PETSc.Mat, factor: float) -> None:
        self._scale, self._shift = self._scale * factor, self._shift * factor

    def shift(self, _mat: PETSc.Mat, amount: float) -> None:
        self._shift += amount

    def productSetFromOptions(self, _mat: PETSc.Mat, kind: str, *factors: PETSc.Mat) -> bool:
        return kind in ("AB", "AtB") and factors[1].getType().endswith("dense")

    def productSymbolic(
        self, _mat: PETSc.Mat, product: PETSc.Mat, _kind: str, *factors: PETSc.Mat
    ) -> None:
        product.setType(PETSc.Mat.Type.DENSE)
        product.setSizes(factors[1].getSizes())
        product.setUp()
        product.assemble()

    def productNumeric(
        self, mat: PETSc.Mat, product: PETSc.Mat, _kind: str, *factors: PETSc.Mat
    ) -> None:
        block = factors[1].getDenseArray(readonly=True).T
        product.getDenseArray()[...] = self._multiply(mat, block).T
        product.assemble()


class _HessianContext(BlockShell):
    """The context of the matrix that `hessian` returns."""

    def __init__(self, derivatives: Derivatives | StatelessDerivatives) -> None:
        self.derivatives: Derivatives | StatelessDerivatives | None = None
        self.move_to(derivatives)

    def move_to(self, derivatives: Derivatives | StatelessDerivatives) -> None:
        """Replace the linearisation point, and reset the scale and shift."""
        self._release()
        self.derivatives = derivatives
        self.gradient = derivatives.gradient
        self._layout = derivatives.gradient.duplicate()  # The caller may destroy the gradient.
        self.group_count = derivatives.group_count
        self._comm = mpi_comm(derivatives.gradient)
        self._scale, self._shift = 1.0, 0.0

    @property
    def scale_and_shift(self) -> tuple[float, float]:
        return self._scale, self._shift

    def match_tolerance(self, outer: float) -> None:
        """Set the accuracy of iterative solves with K to suit an outer solver's tolerance."""
        assert self.derivatives is not None
        self.derivatives.match_tolerance(outer)

    def multiply_block(self, block: Block) -> Block:
        assert self.derivatives is not None
        with fail_together(self._comm), logged("HessMult"):
            product = self.derivatives.multiply(block)
        return self._scaled_and_shifted(product, block)

    def _multiply(self, mat: PETSc.Mat, block: Block) -> Block:
        return self.multiply_block(block)

    def createVecs(self, _mat: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._layout.duplicate(), self._layout.duplicate()

    def destroy(self, mat: PETSc.Mat) -> None:
        super().destroy(mat)
        self._release()

    def _release(self) -> None:
        if self.derivatives is not None:
            self.derivatives.destroy()
            self.derivatives = None


@functools.cache
def _matrix_class() -> Any:
    """Return the Hessian's Mat subclass, defined on first use since naming Mat starts PETSc."""

    class Hessian(guarded(PETSc.Mat), Destroyable):  # type: ignore[misc]
        @property
        def gradient(self) -> PETSc.Vec:
            """The gradient at the Hessian's linearisation point."""
            return self.getPythonContext().gradient

    return Hessian


@functools.cache
def _gradient_class(cell_area: float) -> Any:
    """Return a Vec subclass that knows its problem's cell area, as its copies and sums then do."""
    return type("Vec", (PETSc.Vec,), {"cell_area": cell_area})


def _with_cell_area(gradient: PETSc.Vec, problem: Problem | Linearisation) -> PETSc.Vec:
    """Return a problem's gradient in a vector from which `quantity_std` can tell its scaling."""
    if not hasattr(problem, "cell_area"):
        return gradient
    marked = gradient.copy(_gradient_class(float(problem.cell_area))())
    gradient.destroy()
    return marked


def _control_layout(problem: Problem | Linearisation, kind: str) -> PETSc.Vec:
    """Check the arguments, and return a vector with the control's parallel layout."""
    require_choice("kind", kind, KINDS)
    if isinstance(problem, Linearisation):
        return kept("control_gradient", problem.control_gradient, PETSc.Vec)
    if not hasattr(problem, "linearise"):
        raise InputError(
            "Derivatives need a FunctionProblem, a JaxProblem, a FormProblem, a Linearisation, or "
            f"an object whose `linearise(kind)` returns one; this is a {type(problem).__name__}."
        )
    return kept("The problem's control", problem.control, PETSc.Vec)


def _linearise(problem: Problem | Linearisation, kind: str) -> Linearisation:
    point = problem if isinstance(problem, Linearisation) else problem.linearise(kind)
    if not isinstance(point, Linearisation):
        raise InputError("linearise(kind) must return a hesspetsc.Linearisation.")
    return point


def hessian(
    problem: Problem | Linearisation,
    kind: str = "ad",
    *,
    options_prefix: str | None = None,
    groups: int = 1,
    expected_products: int = 0,
    result: PETSc.Mat | None = None,
) -> PETSc.Mat:
    """Return the reduced Hessian of J with respect to the control, as a shell matrix.

    Collective. K is factorised once, and each product takes one incremental forward and one
    incremental adjoint solve. The matrix keeps its linearisation point when the problem changes.

    Args:
        problem: One of the package's problems, a `Linearisation`, or an object with a `control`
            vector and a method `linearise(kind)` that returns a `Linearisation`.
        kind: "ad" for the exact Hessian, "gauss-newton", or "sosa" for the self-adjoint
            approximation, if the problem has one. A `Linearisation` is used as it is.
        options_prefix: The solver of K reads `-<prefix>hessian_ksp_*`. Defaults to the problem's.
        groups: The number of groups of ranks that each hold a factorisation of K, and share out the
            vectors of a block.
        expected_products: The number of products expected one vector at a time, which decides
            whether a slower factorisation with faster solves pays.
        result: An earlier Hessian to move to the new point, as a TAO callback must do.

    Returns:
        A symmetric `PETSc.Mat`, which is also a context manager. Its attribute `gradient` is the
        gradient at the same point. Both are derivatives of J / `cell_area` for a problem.

    Raises:
        InputError: An argument is unusable, or a derivative has the wrong size, is not finite, or
            lacks the symmetry that it must have.
        NotConverged: The forward solve or a solve with K failed.
    """
    layout = _control_layout(problem, kind)
    if result is not None and not isinstance(
        python_context(kept("result", result, PETSc.Mat)), _HessianContext
    ):
        raise InputError("result must be a matrix that hesspetsc.hessian returned.")
    collect_dropped_objects(layout.getComm())
    with fail_together(mpi_comm(layout)), logged("Linearise"):
        derivatives = derivatives_at(
            _linearise(problem, kind), _prefix(problem, options_prefix), groups, expected_products
        )
        derivatives.add_curvature()
    derivatives.gradient = _with_cell_area(derivatives.gradient, problem)
    if result is None:
        result = _matrix_class()().createPython(
            (layout.getSizes(),) * 2, _HessianContext(derivatives), layout.getComm()
        )
        result.setUp()
        result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        result.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if dm := grid_of(layout):
            result.setDM(dm)
    else:
        if mpi_comm(layout).allreduce(int(result.getSizes()[0] != layout.getSizes())):
            raise InputError("result must be a Hessian of a control of the same size and layout.")
        result.getPythonContext().move_to(derivatives)
    result.assemble()
    return result


def gradient(
    problem: Problem | Linearisation, kind: str = "ad", *, options_prefix: str | None = None
) -> PETSc.Vec:
    """Return the gradient of J with respect to the control, by one adjoint solve.

    Collective.

    Args:
        problem: A problem or a `Linearisation`, as for `hessian`.
        kind: "ad" or "gauss-newton" for the exact gradient, or "sosa" for the self-adjoint
            approximation, if the problem has one.
        options_prefix: The solver of K reads `-<prefix>hessian_ksp_*`. Defaults to the problem's.

    Returns:
        A new vector with the control's layout. For a problem it is the gradient of J / `cell_area`.

    Raises:
        InputError: An argument is unusable, or a derivative has the wrong size or is not finite.
        NotConverged: The forward or the adjoint solve failed.
    """
    layout = _control_layout(problem, kind)
    collect_dropped_objects(layout.getComm())
    with fail_together(mpi_comm(layout)), logged("Linearise"):
        derivatives = derivatives_at(_linearise(problem, kind), _prefix(problem, options_prefix))
    derivatives.destroy()
    return _with_cell_area(derivatives.gradient, problem)


def _prefix(problem: Problem | Linearisation, given: str | None) -> str:
    return (getattr(problem, "options_prefix", "") if given is None else given) + "hessian_"
