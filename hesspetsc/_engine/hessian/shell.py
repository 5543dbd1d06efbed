"""The public `gradient` and `hessian`: the reduced Hessian as a PETSc shell matrix."""

from __future__ import annotations

import functools
from typing import Any

from hesspetsc._engine.errors import InputError, require_choice
from hesspetsc._engine.hessian.derivatives import Derivatives, StatelessDerivatives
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

    checks_its_products = True  # For NaN and infinity, so an eigensolver need not.

    def __init__(self, derivatives: Derivatives | StatelessDerivatives) -> None:
        self._adopt(derivatives)

    def _adopt(self, derivatives: Derivatives | StatelessDerivatives) -> None:
        self.derivatives, self._comm = derivatives, mpi_comm(derivatives.gradient)
        self._layout = derivatives.gradient.duplicate()  # The caller may destroy the gradient.
        self.group_count = derivatives.group_count
        self.match_tolerance = derivatives.match_tolerance
        self._scale, self._shift = 1.0, 0.0

    def move_to(self, derivatives: Derivatives | StatelessDerivatives) -> None:
        """Replace the linearisation point, and reset the scale and shift."""
        self.derivatives.destroy()
        self._adopt(derivatives)

    @property
    def scale_and_shift(self) -> tuple[float, float]:
        return self._scale, self._shift

    def multiply_block(self, block: Block) -> Block:
        with fail_together(self._comm), logged("HessMult"):
            product = self.derivatives.multiply(block)
        return self._scaled_and_shifted(product, block)

    def _multiply(self, mat: PETSc.Mat, block: Block) -> Block:
        return self.multiply_block(block)

    def createVecs(self, _mat: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._layout.duplicate(), self._layout.duplicate()

    def destroy(self, mat: PETSc.Mat) -> None:
        super().destroy(mat)
        self.derivatives.destroy()
        del self.derivatives, self.match_tolerance  # A BlockMultiplier may outlive the matrix.


@functools.cache
def _matrix_class() -> Any:
    """Return the Hessian's Mat subclass, defined on first use since naming Mat starts PETSc."""

    class Hessian(guarded(PETSc.Mat), Destroyable):  # type: ignore[misc]
        @property
        def gradient(self) -> PETSc.Vec:
            """The gradient at the Hessian's linearisation point."""
            return self.getPythonContext().derivatives.gradient

    return Hessian


@functools.cache
def _gradient_class(cell_area: float) -> Any:
    """Return a Vec subclass that knows its problem's cell area, as its copies and sums then do."""
    return type("Vec", (PETSc.Vec,), {"cell_area": cell_area})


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


def _derivatives(
    problem: Problem | Linearisation, kind: str, prefix: str | None, groups: int, products: int
) -> Derivatives | StatelessDerivatives:
    """Linearise the problem, and solve its adjoint equation if it has a state. Collective."""
    point = problem if isinstance(problem, Linearisation) else problem.linearise(kind)
    if not isinstance(point, Linearisation):
        raise InputError("linearise(kind) must return a hesspetsc.Linearisation.")
    prefix = getattr(problem, "options_prefix", "") if prefix is None else prefix
    if point.state_jacobian is point.control_jacobian is point.state_gradient is None:
        found: Derivatives | StatelessDerivatives = StatelessDerivatives(point)
    else:
        found = Derivatives(point, prefix + "hessian_", groups, products)
    if hasattr(problem, "cell_area"):  # `quantity_std` tells a gradient's scaling from its class.
        plain = found.gradient
        found.gradient = plain.copy(_gradient_class(float(problem.cell_area))())
        plain.destroy()
    return found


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
        derivatives = _derivatives(problem, kind, options_prefix, groups, expected_products)
        derivatives.add_curvature()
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
        derivatives = _derivatives(problem, kind, options_prefix, groups=1, products=0)
    derivatives.destroy()
    return derivatives.gradient
