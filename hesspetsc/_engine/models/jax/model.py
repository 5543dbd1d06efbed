"""A model as functions of one patch, and the derivatives that JAX takes of them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.jax.kernels import kernel

Fields = Mapping[str, Array]
PatchFunction = Callable[[Array, Array, Fields], Array]


@dataclass(frozen=True)
class LocalFunction:
    """A model's "residual" G or "functional" J on a patch, whose `halo` it reads.

    J per unit area sums the values, or if `squared` their squares. `curvature_reach` is the stencil
    width of the second derivatives. `known_local` skips the probe of locality, for the package's
    own functions, whose tests confirm it.
    """

    name: str
    function: PatchFunction
    halo: int
    curvature_reach: int
    known_local: bool = False
    squared: bool = False


class Point(NamedTuple):
    """The arguments of those functions: copies of the state, control and fields, with halos."""

    state: np.ndarray
    control: np.ndarray
    fields: Fields


def fresh_function(name: str, function: PatchFunction) -> PatchFunction:
    """Check a caller's residual or functional, and return it as a function that no kernel has met.

    Kernels are kept by function, and this one may read constants that have changed since.
    """
    if not callable(function):
        raise InputError(f"{name} must be a function of (state, control, fields).")
    return functools.partial(function)


def values(model: LocalFunction, state: Array, control: Array, fields: Fields) -> Array:
    """Evaluate a function on the owned cells, and check its shape."""
    found = model.function(state, control, fields)
    shape, wanted = jnp.shape(found), tuple(count - 2 * model.halo for count in state.shape[:-1])
    if model.name == "functional" and shape[: len(wanted)] == wanted:
        return found
    if model.name == "residual" and (wanted := (*wanted, state.shape[-1])) in (shape, (*shape, 1)):
        return found.reshape(wanted)
    raise InputError(
        f"The {model.name} has shape {shape}. It must cover the owned cells, without the halo: "
        f"{wanted}."
    )


evaluate = kernel("model")(values)


def values_of_control(model: LocalFunction, control: Array, state: Array, fields: Fields) -> Array:
    """Evaluate with the control as first argument, for differentiating with respect to it."""
    return values(model, state, control, fields)


def _total(model: LocalFunction, state: Array, control: Array, fields: Fields) -> Array:
    """Return this patch's contribution to J / cell_area."""
    terms = values(model, state, control, fields)
    return (terms**2 if model.squared else terms).sum()


@kernel("model")
def value_and_gradients(
    model: LocalFunction, state: Array, control: Array, fields: Fields
) -> tuple[Array, tuple[Array, Array]]:
    """Return this patch's part of J / cell_area, and its gradients by the state and the control."""
    return jax.value_and_grad(_total, (1, 2))(model, state, control, fields)


# The next three take state and control as one array, `joint`. Their Jacobians are the curvature.


def _split(joint: Array, state: Array) -> tuple[Array, Array]:
    return joint[..., : state.shape[-1]], joint[..., state.shape[-1] :]


def functional_gradient(model: LocalFunction, joint: Array, state: Array, fields: Fields) -> Array:
    """Return the gradient of the functional with respect to `joint`."""
    return jax.grad(lambda z: _total(model, *_split(z, state), fields))(joint)


def misfit_gradient(model: LocalFunction, joint: Array, state: Array, fields: Fields) -> Array:
    """Return the same for a sum of squares, such that its Jacobian is the Gauss-Newton term."""
    return gauss_newton_gradient(lambda z: values(model, *_split(z, state), fields), joint)


def adjoint_gradient(model: LocalFunction, joint: Array, adjoint: Array, fields: Fields) -> Array:
    """Return the gradient of <adjoint, G> with respect to `joint`."""
    return jax.grad(lambda z: jnp.vdot(adjoint, values(model, *_split(z, adjoint), fields)))(joint)


def gauss_newton_gradient(residuals: Callable[[Array], Array], point: Array) -> Array:
    """Return 2 r'^T r with r' frozen, so that its Jacobian is the Gauss-Newton term 2 r'^T r'."""
    _, pull_back = jax.vjp(residuals, jax.lax.stop_gradient(point))
    return pull_back(2 * residuals(point))[0]
