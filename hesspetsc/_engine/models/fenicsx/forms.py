"""Derivatives of UFL forms, and the values that forms depend on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from hesspetsc._engine.runtime.libraries import MPI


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
