"""A model as functions of one patch, and the derivatives that JAX takes of them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.jax.kernels import kernel

Fields = Mapping[str, Array]
PatchFunction = Callable[[Array, Array, Fields], Array]


@dataclass(frozen=True)
class Equations:
    """A model's residual G on a patch, with the width of the halo that it reads.

    `curvature_reach` is the stencil width of its second derivatives. `known_local` skips the probe
    of locality, for the package's own functions, whose tests confirm it.
    """

    name: ClassVar[str] = "residual"
    residual: PatchFunction
    halo: int
    curvature_reach: int
    known_local: bool = False


@dataclass(frozen=True)
class Functional:
    """A functional on a patch: J per unit area sums `function`, or if `squared` its squares."""

    name: ClassVar[str] = "functional"
    function: PatchFunction
    squared: bool
    halo: int
    curvature_reach: int
    known_local: bool = False


@dataclass(frozen=True, eq=False)
class Point:
    """A linearisation point: copies of the state, control and fields, with their halos."""

    state: np.ndarray
    control: np.ndarray
    fields: Fields
    functional: Functional


def fresh_function(name: str, function: PatchFunction) -> PatchFunction:
    """Check a caller's residual or functional, and return it as a function that no kernel has met.

    Kernels are kept by function, and this one may read constants that have changed since.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function of (state, control, fields).")
    return functools.partial(function)


def _owned_shape(state: Array, halo: int) -> tuple[int, ...]:
    return tuple(count - 2 * halo for count in state.shape[:-1])


def residual(equations: Equations, state: Array, control: Array, fields: Fields) -> Array:
    """Evaluate G on the owned cells, and check its shape."""
    values = equations.residual(state, control, fields)
    wanted = (*_owned_shape(state, equations.halo), state.shape[-1])
    if wanted not in (jnp.shape(values), (*jnp.shape(values), 1)):
        raise InputError(
            f"The residual has shape {jnp.shape(values)}. It must cover the owned cells, without "
            f"the halo: {wanted}."
        )
    return values.reshape(wanted)


def residual_of_control(
    equations: Equations, control: Array, state: Array, fields: Fields
) -> Array:
    """Evaluate G with the control as first argument, for differentiating with respect to it."""
    return residual(equations, state, control, fields)


def _terms(functional: Functional, state: Array, control: Array, fields: Fields) -> Array:
    """Evaluate the functional's terms on the owned cells, and check their shape."""
    terms = functional.function(state, control, fields)
    wanted = _owned_shape(state, functional.halo)
    if jnp.shape(terms)[: len(wanted)] != wanted:
        raise InputError(
            f"The functional has shape {jnp.shape(terms)}. It must give a value for each owned "
            f"cell, without the halo: {wanted}."
        )
    return terms


def _total(functional: Functional, state: Array, control: Array, fields: Fields) -> Array:
    """Return this patch's contribution to J / cell_area."""
    terms = _terms(functional, state, control, fields)
    return (terms**2 if functional.squared else terms).sum()


evaluate_residual = kernel("equations")(residual)
evaluate_terms = kernel("functional")(_terms)


@kernel("functional")
def value_and_gradients(
    functional: Functional, state: Array, control: Array, fields: Fields
) -> tuple[Array, tuple[Array, Array]]:
    """Return this patch's part of J / cell_area, and its gradients by the state and the control."""
    return jax.value_and_grad(_total, (1, 2))(functional, state, control, fields)


# The next three take state and control as one array, `joint`. Their Jacobians are the curvature.


def _split(joint: Array, state: Array) -> tuple[Array, Array]:
    return joint[..., : state.shape[-1]], joint[..., state.shape[-1] :]


def functional_gradient(
    functional: Functional, joint: Array, state: Array, fields: Fields
) -> Array:
    """Return the gradient of the functional with respect to `joint`."""
    return jax.grad(lambda z: _total(functional, *_split(z, state), fields))(joint)


def gauss_newton_gradient(
    functional: Functional, joint: Array, state: Array, fields: Fields
) -> Array:
    """Return 2 r'^T r with r' frozen, so that its Jacobian is the Gauss-Newton term 2 r'^T r'."""

    def terms(z: Array) -> Array:
        return _terms(functional, *_split(z, state), fields)

    _, pull_back = jax.vjp(terms, jax.lax.stop_gradient(joint))
    return pull_back(2 * terms(joint))[0]


def constraint_gradient(
    equations: Equations, joint: Array, adjoint: Array, fields: Fields
) -> Array:
    """Return the gradient of <adjoint, G> with respect to `joint`."""
    return jax.grad(lambda z: jnp.vdot(adjoint, residual(equations, *_split(z, adjoint), fields)))(
        joint
    )
