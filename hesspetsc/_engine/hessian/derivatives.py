"""The gradient and products with the reduced Hessian, by first- and second-order adjoints."""

from __future__ import annotations

from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.linearisation import (
    BlockOperator,
    Curvature,
    Linearisation,
    SymmetricMap,
)
from hesspetsc._engine.hessian.terms import block_map, fitting_matrix, require_transposes
from hesspetsc._engine.linalg.blocks import Block, BlockMap, as_block, block_width
from hesspetsc._engine.linalg.groups import Groups
from hesspetsc._engine.linalg.matrices import is_finite, probes
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm
from hesspetsc._engine.runtime.lifetime import kept

_USUAL_CAUSE = (
    "A division by zero, or the derivative of a root, a power or a length at zero, is the usual "
    "cause."
)
# Each term's symbol and, unless it is symmetric, that of its transpose.
_SYMBOLS = {
    "control_jacobian": ("G_q", "G_q^T"),
    "state_state": ("L_uu",),
    "state_control": ("L_uq", "L_qu"),
    "control_control": ("L_qq",),
}


def _require_finite(comm: MPI.Comm, name: str, block: Block) -> None:
    if not is_finite(comm, block):
        raise InputError(f"{name} holds NaN or infinity. {_USUAL_CAUSE}")


def _curvature_terms(point: Linearisation, adjoint: PETSc.Vec | None) -> dict[str, Any]:
    """Return the second derivatives that are not zero, by name."""
    curvature = point.curvature(adjoint)
    if not isinstance(curvature, Curvature):
        raise InputError("curvature(adjoint) must return a hesspetsc.Curvature.")
    return {name: each for name, each in vars(curvature).items() if each is not None}


class StatelessDerivatives:
    """What `Derivatives` gives, for a J of the control alone: its own partial derivatives."""

    def __init__(self, point: Linearisation) -> None:
        self._point, self._comm = point, mpi_comm(point.control_gradient)
        _require_finite(self._comm, "The gradient", as_block(point.control_gradient))
        self.gradient, self.group_count = point.control_gradient.copy(), 1
        self.actions: dict[str, Any] = {}
        self._multiply: BlockMap = np.zeros_like

    def add_curvature(self) -> None:
        self.actions, control = _curvature_terms(self._point, None), self._point.control_gradient
        if set(self.actions) != {"control_control"}:
            raise InputError("With no state, the Curvature must have control_control alone.")
        if isinstance(term := self.actions["control_control"], SymmetricMap):
            self._multiply, self.group_count = term.apply, term.group_count
            return
        require_transposes("control_control", term, control, control)
        self._multiply = block_map("control_control", term, control, control, False)
        if isinstance(term, PETSc.Mat):
            self.actions["control_control"] = kept("control_control", term, PETSc.Mat)

    def match_tolerance(self, outer: float) -> None:
        """Do nothing, since a product takes no solve."""

    def multiply(self, dq: Block) -> Block:
        _require_finite(self._comm, "The vector given to the Hessian", dq)
        _require_finite(self._comm, "The Hessian's product", product := self._multiply(dq))
        return product

    def destroy(self) -> None:
        if isinstance(term := self.actions.get("control_control"), PETSc.Mat):
            term.destroy()


class Derivatives:
    """The gradient and the reduced Hessian's action at one point, from one factorisation of K.

    Construction solves the adjoint equation. `actions` holds the blocks of the KKT matrix by their
    names in Linearisation and Curvature. All methods are collective.
    """

    def __init__(
        self, point: Linearisation, options_prefix: str, groups: int = 1, products: int = 0
    ) -> None:
        self._state = state = kept("state_gradient", point.state_gradient, PETSc.Vec)
        self._control = control = kept("control_gradient", point.control_gradient, PETSc.Vec)
        self._point, self._comm = point, mpi_comm(control)
        jacobian = point.state_jacobian
        if isinstance(jacobian, PETSc.KSP):
            jacobian = kept("state_jacobian", jacobian, PETSc.KSP).getOperators()[0]
        self.actions = {"state_jacobian": fitting_matrix("state_jacobian", jacobian, state, state)}
        require_transposes("control_jacobian", point.control_jacobian, control, state)
        self.solver = LinearSolver(
            point.state_jacobian, options_prefix, point.positive_definite, groups, 2 * products
        )
        self.group_count = self.solver.group_count
        self.match_tolerance = self.solver.match_tolerance
        self.adjoint, self.gradient = state.duplicate(), control.duplicate()
        self.solve_adjoint()
        # A product holds several blocks of states at once.
        self._widest = block_width(self._comm, state.getSize(), groups)
        self._terms: dict[str, BlockMap] = {}
        self._single_rank_groups: Groups | None = None

    def solve_adjoint(self) -> None:
        """Fill `adjoint` and `gradient` from the present values of dJ/du, dJ/dq and dG/dq."""
        state, control, g_q = self._state, self._control, self._point.control_jacobian
        _require_finite(self._comm, "state_gradient", as_block(state))
        _require_finite(self._comm, "control_gradient", as_block(control))
        adjoint = -self.solver.solve(as_block(state), transpose=True)
        self.adjoint.array[:] = adjoint[0]
        g_q_transpose = block_map("control_jacobian", g_q, control, state, True)
        self.gradient.array[:] = control.array_r + g_q_transpose(adjoint)[0]
        _require_finite(self._comm, "The gradient, from control_jacobian,", as_block(self.gradient))

    def _spaces(self, name: str) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Return a vector of the space that a term maps from, and one of that which it maps to."""
        source = self._state if name == "state_state" else self._control
        return source, self._control if name == "control_control" else self._state

    def add_curvature(self) -> None:
        """Set up the Lagrangian's second derivatives, which only products need."""
        actions = _curvature_terms(self._point, self.adjoint)
        for name, action in actions.items():
            require_transposes(name, action, *self._spaces(name))
        actions["control_jacobian"] = self._point.control_jacobian
        comm, control = self._comm, self._control
        # If each rank has its own factor, it takes whole products: a quarter of the messages.
        replicated = self.group_count == comm.size > 1 and all(
            isinstance(action, BlockOperator) for action in actions.values()
        )
        if replicated:
            rows = control.getOwnershipRange(), (0, control.getSize())
            self._single_rank_groups = Groups(comm, *rows, leads=True)
        self._terms = {}
        for name, action in actions.items():
            is_matrix = isinstance(action, PETSc.Mat)
            self.actions[name] = kept(name, action, PETSc.Mat) if is_matrix else action
            for symbol, transpose in zip(_SYMBOLS[name], (False, True), strict=False):
                term = block_map(name, action, *self._spaces(name), transpose, replicated)
                self._terms[symbol] = term

    def multiply(self, dq: Block) -> Block:
        """Return the reduced Hessian times a block of control directions."""
        if len(dq) > self._widest:
            parts = range(0, len(dq), self._widest)
            return np.vstack([self.multiply(dq[start : start + self._widest]) for start in parts])
        groups = self._single_rank_groups
        product = groups.apply(self._product, dq) if groups else self._product(dq)
        if groups.is_finite(product) if groups else is_finite(self._comm, product):
            return product
        _require_finite(self._comm, "The vector given to the Hessian", dq)
        for name in (name for name in _SYMBOLS if name in self.actions):
            source, target = self._spaces(name)
            image = block_map(name, self.actions[name], source, target, False)(probes(source, 1))
            _require_finite(self._comm, f"A product with the term {name}", image)
        raise InputError(f"The Hessian's product gave NaN or infinity. {_USUAL_CAUSE}")

    def _product(self, dq: Block) -> Block:
        """Return H dq = L_qq dq + L_qu mu + G_q^T beta.

        The incremental forward equation is K mu = -G_q dq, and the incremental adjoint equation is
        K^T beta = -(L_uq dq + L_uu mu). Carrying -mu saves negations where the adjoint is zero.
        """
        terms = self._terms
        solve = self.solver.solve_in_group if self._single_rank_groups else self.solver.solve
        minus_mu = solve(terms["G_q"](dq))
        forcing = terms["L_uu"](minus_mu) if "L_uu" in terms else np.zeros_like(minus_mu)
        from_mu = terms["L_qu"](minus_mu) if "L_qu" in terms else None
        del minus_mu  # Blocks of states set a product's peak of memory, so each is freed early.
        if "L_uq" in terms:
            forcing = forcing - terms["L_uq"](dq)
        beta = solve(forcing, transpose=True)
        del forcing
        product = terms["G_q^T"](beta)
        del beta
        if from_mu is not None:
            product = product - from_mu
        if "L_qq" in terms:
            product = product + terms["L_qq"](dq)
        return product

    def destroy(self) -> None:
        self.solver.destroy()
        self.adjoint.destroy()
        for each in self.actions.values():
            if isinstance(each, PETSc.Mat):
                each.destroy()
