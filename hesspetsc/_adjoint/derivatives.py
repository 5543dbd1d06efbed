"""The first- and second-order adjoint equations."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hesspetsc._adjoint.linearisation import BlockOperator, Curvature, Linearisation
from hesspetsc._errors import InputError
from hesspetsc._linalg.blocks import (
    Block,
    BlockMap,
    as_block,
    as_vec,
    block_multiplier,
    map_columns,
)
from hesspetsc._linalg.groups import Groups
from hesspetsc._linalg.solver import LinearSolver
from hesspetsc._runtime.libraries import PETSc, mpi_comm

if TYPE_CHECKING:
    from hesspetsc._adjoint.linearisation import Action


def _block_map(
    name: str,
    action: Action,
    source: PETSc.Vec,
    target: PETSc.Vec,
    transpose: bool,
    whole: bool = False,
) -> BlockMap:
    """An action from `source`'s space to `target`'s, or its transpose, as a map of blocks."""
    if isinstance(action, BlockOperator):
        operator = action.transposed() if transpose else action
        return operator.on_whole_vectors() if whole else operator.apply
    if isinstance(action, PETSc.Mat):
        wanted = (target.getSize(), source.getSize())
        if action.getSize() != wanted:
            raise InputError(f"{name} has size {action.getSize()}, where {wanted} is needed.")
        return block_multiplier(action, transpose)
    callback = action[transpose] if isinstance(action, tuple | list) else action
    if not callable(callback) or (transpose and callback is action):
        form = "a pair of callbacks, the map and its transpose" if transpose else "a callback"
        raise InputError(f"{name} must be a PETSc.Mat or {form}.")
    if transpose:
        source, target = target, source
    return functools.partial(map_columns, callback, source.duplicate(), target.duplicate())


class Derivatives:
    """Collective. The gradient at one point, and the Hessian's products there, from one factor."""

    def __init__(
        self, point: Linearisation, options_prefix: str, groups: int = 1, products: int = 0
    ) -> None:
        self._point = point
        state, control = point.state_gradient, point.control_gradient
        self.solver = LinearSolver(
            point.state_jacobian, options_prefix, point.positive_definite, groups, 2 * products
        )
        adjoint = -self.solver.solve(as_block(state), transpose=True)
        self._adjoint = as_vec(adjoint, state)
        g_q_transpose = _block_map("control_jacobian", point.control_jacobian, control, state, True)
        self.gradient = as_vec(as_block(control) + g_q_transpose(adjoint), control)
        self._terms: dict[str, BlockMap] = {}
        self._ranks_alone: Groups | None = None

    def add_curvature(self) -> None:
        """Prepare the products, which a gradient alone does not need."""
        state, control = self._point.state_gradient, self._point.control_gradient
        actions = {"control_jacobian": self._point.control_jacobian}
        curvature = self._point.curvature(self._adjoint)
        if not isinstance(curvature, Curvature):
            raise InputError("curvature(adjoint) must return a hesspetsc.Curvature.")
        actions |= {name: each for name, each in vars(curvature).items() if each is not None}
        comm = mpi_comm(control)
        # A rank that has a factor to itself takes whole products: a quarter of the messages.
        alone = self.solver.group_count == comm.size > 1 and all(
            isinstance(action, BlockOperator) for action in actions.values()
        )
        if alone:
            rows = control.getOwnershipRange(), (0, control.getSize())
            self._ranks_alone = Groups(comm, *rows, leads=True)
        for symbol, name, source, target, transpose in (
            ("G_q", "control_jacobian", control, state, False),
            ("G_q^T", "control_jacobian", control, state, True),
            ("L_uu", "state_state", state, state, False),
            ("L_uq", "state_control", control, state, False),
            ("L_qu", "state_control", control, state, True),
            ("L_qq", "control_control", control, control, False),
        ):
            if name in actions:
                term = _block_map(name, actions[name], source, target, transpose, alone)
                self._terms[symbol] = term

    def multiply(self, dq: Block) -> Block:
        if self._ranks_alone is None:
            return self._multiply(self.solver.solve, dq)
        product = functools.partial(self._multiply, self.solver.solve_in_group)
        return self._ranks_alone.apply(product, dq)

    def _multiply(self, solve: Callable[..., Block], dq: Block) -> Block:
        """H dq = L_qq dq + L_qu mu + G_q^T beta.

        Here K mu = -G_q dq and K^T beta = -(L_uq dq + L_uu mu). The code carries -mu, which
        cancels the signs where the adjoint is zero.
        """
        terms = self._terms
        minus_mu = solve(terms["G_q"](dq))
        forcing = terms["L_uu"](minus_mu) if "L_uu" in terms else np.zeros_like(minus_mu)
        if "L_uq" in terms:
            forcing = forcing - terms["L_uq"](dq)
        product = terms["G_q^T"](solve(forcing, transpose=True))
        if "L_qu" in terms:
            product = product - terms["L_qu"](minus_mu)
        if "L_qq" in terms:
            product = product + terms["L_qq"](dq)
        return product

    def destroy(self) -> None:
        self.solver.destroy()
        self._adjoint.destroy()
