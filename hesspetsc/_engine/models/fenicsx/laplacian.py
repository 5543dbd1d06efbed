"""The control's mass matrix, and the finite-element operator of its Matern prior."""

from __future__ import annotations

import math

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.fenicsx.assembly import Unknowns, matrix_sum, parts_of
from hesspetsc._engine.models.fenicsx.jumps import jump_matrix
from hesspetsc._engine.models.fenicsx.ordering import natural_order
from hesspetsc._engine.runtime.libraries import PETSc


def _has_laplacian(part: fem.FunctionSpace) -> bool:
    """Return whether a space holds one field, continuous or in discontinuous Lagrange elements."""
    element = part.ufl_element()
    if element.reference_value_shape or element.has_custom_quadrature or element.is_real:
        return False
    is_lagrange = element.element_family == basix.ElementFamily.P
    return is_lagrange if element.discontinuous else element.sobolev_space == ufl.H1


def _assembled(form: ufl.Form) -> PETSc.Mat:
    mat = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    mat.assemble()
    return mat


class ControlElements:
    """A control's function space, with `count` components on a mesh of `dimension`. Collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._space, self._mesh, self.comm = space, space.mesh, space.mesh.comm
        self._trial, self._test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.dimension, self.count = space.mesh.topology.dim, math.prod(self._test.ufl_shape)
        self.order = natural_order(space)

    def mass_matrix(self) -> PETSc.Mat:
        """Return a new mass matrix."""
        return self.order.attach(_assembled(ufl.inner(self._trial, self._test) * ufl.dx))

    def helmholtz_matrix(
        self, kappas: np.ndarray, robins: np.ndarray, scales: np.ndarray
    ) -> PETSc.Mat:
        """Return scale (kappa^2 - Laplacian) for each component, with dq/dn + robin q = 0."""
        parts = parts_of(self._space)
        sizes = [each.element.space_dimension for each in parts]
        if sum(sizes) != self._space.element.space_dimension or not all(map(_has_laplacian, parts)):
            raise InputError(
                "matern_prior needs a control whose components are independent fields of "
                "continuous or discontinuous Lagrange elements. For another, assemble the "
                "matrices yourself, and give them to Prior(root, mass=M)."
            )
        terms, jumps = [], []
        components = np.ndindex(self._test.ufl_shape)
        for index, part, *numbers in zip(components, parts, kappas, robins, scales, strict=True):
            # As Constants, so that another prior compiles nothing.
            kappa, robin, scale = (fem.Constant(self._mesh, float(each)) for each in numbers)
            q, v, element = self._trial[index], self._test[index], part.ufl_element()
            terms.append(scale * kappa**2 * q * v * ufl.dx)
            if element.embedded_superdegree > 0:
                terms.append(scale * ufl.inner(ufl.grad(q), ufl.grad(v)) * ufl.dx)
                terms.append(scale * robin * q * v * ufl.ds)
            if element.discontinuous:
                jumps.append(jump_matrix(Unknowns(self._space), part, float(robin)))
                jumps[-1].scale(float(scale))
        return self.order.attach(matrix_sum([_assembled(sum(terms[1:], terms[0])), *jumps]))
