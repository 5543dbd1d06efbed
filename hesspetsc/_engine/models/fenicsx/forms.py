"""A caller's UFL forms: their checks, their derivatives, and the values that they depend on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.runtime.libraries import MPI

_RANKS = {
    0: "a form with no test or trial function, such as (u - data)**2 * dx",
    1: "a form F, for F = 0, with a test function and with `state` in place of a trial function",
    2: "a bilinear form, with a test and a trial function",
}


def require_functions(state: fem.Function, control: fem.Function) -> None:
    """Check that the state and the control are two whole Functions on one mesh. Collective."""
    for name, function in (("state", state), ("control", control)):
        if not isinstance(function, fem.Function):
            raise InputError(
                f"{name} must be a dolfinx.fem.Function, not a {type(function).__name__}."
            )
        if function.dtype != np.float64:
            raise InputError(f"{name} holds {function.dtype}, and must hold float64.")
        if len(function.function_space.component()):
            raise InputError(
                f"{name} is a part of another Function. Give the whole one, and take its parts in "
                "the forms by ufl.split."
            )
    if control.function_space.mesh is not state.function_space.mesh:
        raise InputError("state and control must be on the same mesh.")
    if state is control or _shares_memory(control, state):
        raise InputError("state and control must be two different Functions.")


def _shares_memory(other: Any, function: fem.Function) -> bool:
    """Return whether a Function's values are in the memory of another's. Collective."""
    shared = np.may_share_memory(other.x.array, function.x.array)
    return bool(function.function_space.mesh.comm.allreduce(int(shared)))


def require_form(
    name: str, form: ufl.Form, rank: int, state: fem.Function, control: fem.Function
) -> None:
    """Check a form's arguments, its mesh, and that UFL can see what it depends on. Collective."""
    if not isinstance(form, ufl.Form) or form.empty():
        given = "empty" if isinstance(form, ufl.Form) else f"a {type(form).__name__}"
        given = "compiled: leave out fem.form" if isinstance(form, fem.Form) else given
        raise InputError(f"{name} must be {_RANKS[rank]}. This is {given}.")
    if [each.number() for each in form.arguments()] != list(range(rank)):
        raise InputError(f"{name} must be {_RANKS[rank]}.")
    space = state.function_space
    if any(each.ufl_function_space() != space for each in form.arguments()):
        raise InputError(f"The test and trial functions of {name} must be of the state's space.")
    for each in (*form.coefficients(), *form.constants()):
        if not isinstance(each, fem.Function | fem.Constant):
            raise InputError(f"{name} holds {each}, which is no Function or Constant of DOLFINx.")
    domains = [each.ufl_function_space().ufl_domain() for each in form.coefficients()]
    if any(each != space.ufl_domain() for each in (*form.ufl_domains(), *domains)):
        raise InputError(f"{name} and all its Functions must be on the state's mesh.")
    for role, function in (("state", state), ("control", control)):
        for other in form.coefficients():
            if other is not function and _shares_memory(other, function):
                raise InputError(
                    f"{name} holds a part of the {role} from `sub` or `split`, which UFL cannot "
                    f"differentiate. Use ufl.split({role}), or index it."
                )


def checked_bcs(bcs: Any, state: fem.Function, control: fem.Function) -> list[fem.DirichletBC]:
    """Return the Dirichlet conditions as a list, having checked them. Collective."""
    bcs = [] if bcs is None else bcs
    if not isinstance(bcs, list | tuple) or not all(isinstance(b, fem.DirichletBC) for b in bcs):
        raise InputError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
    space = state.function_space._cpp_object  # noqa: SLF001  # A condition has only the C++ one.
    for index, bc in enumerate(bcs):
        if not space.contains(bc.function_space):
            raise InputError(
                f"bcs[{index}] is not on the state's space V. For a part of a mixed space, give "
                "dirichletbc the subspace V.sub(i) as its third argument."
            )
        if hasattr(bc.g, "x") and (_shares_memory(bc.g, control) or _shares_memory(bc.g, state)):
            raise InputError(
                f"bcs[{index}] takes its values from the state or the control, and has no "
                "derivative. Impose it in the residual, by a penalty or by Nitsche's method."
            )
    return list(bcs)


def _group(integral: ufl.Integral) -> tuple[str, str, str]:
    """Return a key shared by the integrals that FFCx sums before it chooses a quadrature rule."""
    metadata = sorted(integral.metadata().items())
    return integral.integral_type(), str(integral.subdomain_id()), str(metadata)


def _quadrature_rule(integrals: list[ufl.Integral]) -> dict[str, Any]:
    """Return the metadata of the quadrature rule that FFCx would choose for a group."""
    given = integrals[0].metadata()
    for element in (each for integral in integrals for each in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return given | rule | {"quadrature_rule": "custom"}
    if given.get("quadrature_degree", -1) >= 0:
        return given
    degrees = (estimate_total_polynomial_degree(each.integrand()) for each in integrals)
    # The Jacobian determinant varies within any cell but a straight simplex.
    of_determinant = compute_integrand_scaling_factor(integrals[0])[1]
    return given | {"quadrature_degree": int(max(map(np.max, degrees)) + np.max(of_determinant))}


def with_fixed_quadrature(form: ufl.Form, like: ufl.Form | None = None) -> ufl.Form:
    """Return a form whose integrals name their quadrature rules: those of `like`, where it has any.

    FFCx would else choose a rule for each derivative, and they would not be the exact derivatives
    of the discrete equations.
    """
    form = expand_derivatives(form)
    rules: dict[object, dict[str, Any]] = {}
    for source in (form,) if like is None else (form, expand_derivatives(like)):
        groups: dict[object, list[ufl.Integral]] = {}
        for integral in source.integrals():
            groups.setdefault(_group(integral), []).append(integral)
        rules |= {key: _quadrature_rule(integrals) for key, integrals in groups.items()}
    return ufl.Form([each.reconstruct(metadata=rules[_group(each)]) for each in form.integrals()])


def derivative(form: ufl.Form | None, *functions: fem.Function) -> ufl.Form | None:
    """Differentiate by each function in turn, which adds an argument. None stands for zero."""
    for function in functions:
        if form is None or function not in form.coefficients():
            return None
        rank = len(form.arguments())
        direction = ufl.Argument(function.function_space, rank)
        form = expand_derivatives(ufl.derivative(form, function, direction))
        if form.empty() or len(form.arguments()) <= rank:
            return None
    return form


def substituted(form: ufl.Form, *values: Any) -> ufl.Form:
    """Return a form with its arguments, the test function first, replaced by these."""
    return ufl.replace(form, dict(zip(form.arguments(), values, strict=True)))


class Inputs:
    """The Functions and Constants of some forms, which their owner may change at any time."""

    def __init__(self, comm: MPI.Comm, forms: Iterable[ufl.Form | None]) -> None:
        present = [form for form in forms if form is not None]
        self._comm = comm
        self._functions = list({f: None for form in present for f in form.coefficients()})
        constants = {each: None for form in present for each in form.constants()}
        self._arrays = [f.x.array for f in self._functions] + [each.value for each in constants]

    def update_ghosts(self) -> None:
        """Give each Function's ghost entries their owners' values. Collective."""
        for function in self._functions:
            function.x.scatter_forward()

    def snapshot(self) -> list[np.ndarray]:
        """Return a copy of the present values."""
        return [each.copy() for each in self._arrays]

    def equal(self, snapshot: list[np.ndarray] | None) -> bool:
        """Return whether the values are those of a snapshot, on every rank. Collective."""
        same = snapshot is not None and all(map(np.array_equal, snapshot, self._arrays))
        return bool(self._comm.allreduce(same, op=MPI.LAND))

    @contextmanager
    def restored(self, snapshot: list[np.ndarray]) -> Iterator[None]:
        """A context in which the values are those of a snapshot."""
        present = self.snapshot()
        try:
            self._write(snapshot)
            yield
        finally:
            self._write(present)

    def _write(self, snapshot: list[np.ndarray]) -> None:
        for array, values in zip(self._arrays, snapshot, strict=True):
            array[...] = values
