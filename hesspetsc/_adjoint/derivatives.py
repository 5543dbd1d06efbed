"""The first- and second-order adjoint equations."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from hesspetsc._adjoint.linearisation import BlockOperator, Linearisation
from hesspetsc._errors import InputError
from hesspetsc._linalg.blocks import (
    Block,
    BlockMap,
    as_block,
    as_vec,
    block_multiplier,
    map_columns,
)
from hesspetsc._linalg.solver import LinearSolver
from hesspetsc._runtime.libraries import PETSc

if TYPE_CHECKING:
    from hesspetsc._adjoint.linearisation import Action


def _block_map(
    name: str, action: Action, source: PETSc.Vec, target: PETSc.Vec, transpose: bool = False
) -> BlockMap:
    """An action from `source`'s space to `target`'s, or its transpose, as a map of blocks."""
    if isinstance(action, BlockOperator):
        return (action.transposed() if transpose else action).apply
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
        jacobian = ("control_jacobian", point.control_jacobian, control, state)
        self._g_q, self._g_q_transpose = _block_map(*jacobian), _block_map(*jacobian, True)
        adjoint = -self.solver.solve(as_block(state), transpose=True)
        self._adjoint = as_vec(adjoint, state)
        self.gradient = as_vec(as_block(control) + self._g_q_transpose(adjoint), control)
        self._terms: dict[str, BlockMap] = {}

    def add_curvature(self) -> None:
        """Prepare the second derivatives, which a gradient alone does not need."""
        state, control = self._point.state_gradient, self._point.control_gradient
        curvature = self._point.curvature(self._adjoint)
        for symbol, name, source, target, transpose in (
            ("uu", "state_state", state, state, False),
            ("uq", "state_control", control, state, False),
            ("qu", "state_control", control, state, True),
            ("qq", "control_control", control, control, False),
        ):
            if (action := getattr(curvature, name)) is not None:
                self._terms[symbol] = _block_map(name, action, source, target, transpose)

    def multiply(self, dq: Block) -> Block:
        """H dq = L_qq dq + L_qu mu + G_q^T beta.

        Here K mu = -G_q dq and K^T beta = -(L_uq dq + L_uu mu). The code carries -mu, which
        cancels the signs where the adjoint is zero.
        """
        terms = self._terms
        minus_mu = self.solver.solve(self._g_q(dq))
        forcing = terms["uu"](minus_mu) if "uu" in terms else np.zeros_like(minus_mu)
        if "uq" in terms:
            forcing = forcing - terms["uq"](dq)
        product = self._g_q_transpose(self.solver.solve(forcing, transpose=True))
        if "qu" in terms:
            product = product - terms["qu"](minus_mu)
        if "qq" in terms:
            product = product + terms["qq"](dq)
        return product

    def destroy(self) -> None:
        self.solver.destroy()
        self._adjoint.destroy()
