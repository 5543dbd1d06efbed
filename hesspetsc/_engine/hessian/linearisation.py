"""The derivatives that a model supplies to get its gradient and its reduced Hessian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

from hesspetsc._engine.linalg.blocks import Block, BlockMap
from hesspetsc._engine.options import CHOICES
from hesspetsc._engine.runtime.libraries import PETSc

KINDS = CHOICES["hessian"]


@runtime_checkable
class BlockOperator(Protocol):
    """A linear map that applies to a block of vectors at once, such as a JAX stencil."""

    def apply(self, block: Block) -> Block: ...

    def transposed(self) -> BlockOperator: ...

    def on_whole_vectors(self) -> BlockMap: ...


@dataclass(frozen=True)
class SymmetricMap:
    """The Hessian of a model with no state, whose vectors `group_count` groups of ranks share."""

    apply: BlockMap
    group_count: int = 1


# In quotes, since naming a PETSc class would start PETSc.
Callback: TypeAlias = "Callable[[PETSc.Vec, PETSc.Vec], object]"
Action: TypeAlias = "PETSc.Mat | Callback | tuple[Callback, Callback] | BlockOperator"


@dataclass(frozen=True, kw_only=True)
class Curvature:
    """The second derivatives of the Lagrangian L = J + <adjoint, G>.

    Each is a `PETSc.Mat`, a callback `f(x, y)` that writes its product with x into y, or None for
    zero.

    Attributes:
        state_state: L_uu, which must be symmetric.
        state_control: L_uq, which maps a control to a state. As callbacks it is a pair: the map and
            its transpose.
        control_control: L_qq, which must be symmetric.
    """

    state_state: Action | None = None
    state_control: Action | None = None
    control_control: Action | SymmetricMap | None = None


@dataclass(frozen=True, kw_only=True)
class Linearisation:
    """The derivatives of a model G(u, q) = 0 and a functional J(u, q) at a solution.

    Pass it to `hessian` or `gradient`. Its contents must not change while the Hessian is in use.
    A model with no state gives only `control_gradient`, and a `curvature` with `control_control`.

    Attributes:
        state_jacobian: K = dG/du, as a matrix or as a KSP that solves with it.
        control_jacobian: dG/dq, as a matrix or as a pair of callbacks `f(x, y)`: the map and its
            transpose.
        state_gradient: The partial derivative dJ/du.
        control_gradient: The partial derivative dJ/dq, which also gives the control's layout.
        curvature: A function that takes the adjoint and returns the `Curvature`. It is called once
            for each Hessian. With no state, the adjoint is None.
        positive_definite: Whether K is symmetric positive definite, which allows Cholesky or CG.
    """

    state_jacobian: PETSc.Mat | PETSc.KSP | None = None
    control_jacobian: Action | None = None
    state_gradient: PETSc.Vec | None = None
    control_gradient: PETSc.Vec
    curvature: Callable[[PETSc.Vec], Curvature]
    positive_definite: bool = False


class Problem(Protocol):
    """A model and a functional, evaluated at their `control`. All methods are collective.

    Linearisations are those of J / cell_area, so derivatives are in the L2 inner product. A
    problem that lacks some kind of Hessian lists those that it has in `hessian_kinds`, "ad" first.
    """

    control: PETSc.Vec
    cell_area: float

    def value(self) -> float:
        """Return J at the current control, or raise NotConverged if the forward solve fails."""

    def linearise(self, kind: str) -> Linearisation:
        """Return the derivatives at the current control.

        The next call of either method may alter them. A problem whose calls never do may set
        `keeps_linearisations` to True, which spares an inversion some linearisations.
        """
