"""The SSA's K = dG/du as a stencil, summed over quadrants as a finite-element matrix is.

JAX differentiates the viscosity and the drag point by point. That takes a fifth of the time of
finding K by colouring, which needs 18 products with it.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._engine.models.jax.stencil import Stencil, Term, shifted
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._glacier.physics import stress
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA, Fields

# The membrane stress is the viscosity times this matrix times the strain rate.
_UNIT_MODULI = np.array(stress.resistive_stress(tuple(np.eye(3)), 1.0))  # type: ignore[arg-type]


class _Tangent(NamedTuple):
    """The SSA's coefficients, and the derivatives of each by what it depends on."""

    faces: stress.Faces
    strain: list[stress.Tensor]
    viscosity: list[Array]
    viscosity_by_strain: list[stress.Tensor]
    velocity: Array
    friction: Array
    friction_by_velocity: Array


class _Jump(NamedTuple):
    """The difference of a velocity component between two of the cells around a corner."""

    component: int
    cells: tuple[tuple[int, int], tuple[int, int]]


class _Derivative(NamedTuple):
    """A velocity derivative in a quadrant, which is `factor` times a jump."""

    jump: _Jump
    part_of_strain: int
    factor: np.ndarray


@kernel("ssa")
def _tangent(ssa: SSA, velocity: Array, control: Array, fields: Fields) -> _Tangent:
    fields = ssa.thickened(control, fields)
    velocity, faces = fields["free"] * velocity + fields["fixed_velocity"], ssa.faces(fields)
    strain = stress.strain_rate(velocity, faces)
    both, pull_back = jax.vjp(
        lambda e, u: (ssa.viscosity(e, control, fields), ssa.friction(u, control, fields)),
        strain,
        velocity,
    )
    by_strain, by_velocity = pull_back(jax.tree.map(jnp.ones_like, both))
    return _Tangent(faces, strain, both[0], by_strain, velocity, both[1], by_velocity)


def _derivatives(faces: stress.Faces, row: int, column: int) -> list[_Derivative]:
    """u_x, v_x, u_y and v_y in the quadrants at this row and column of their corners."""
    u_x, v_x, u_y, v_y = map(np.asarray, faces)
    rows, columns = stress.SIDES[row], stress.SIDES[column]
    along_x, along_y = ((row, 0), (row, 1)), ((0, column), (1, column))
    return [
        _Derivative(_Jump(0, along_x), 0, u_x[rows]),
        _Derivative(_Jump(1, along_x), 2, v_x[rows]),
        _Derivative(_Jump(0, along_y), 2, u_y[:, columns]),
        _Derivative(_Jump(1, along_y), 1, v_y[:, columns]),
    ]


def stiffness_stencil(
    patch: Patch,
    ssa: SSA,
    velocity: np.ndarray,
    control: np.ndarray,
    fields: Fields,
    picard: bool = False,
) -> Stencil:
    """K at a velocity and a control with halos. Prescribed components have identity rows.

    With `picard` the viscosity and the effective friction are held fixed, which gives SOSA's K.
    """
    if "frozen_velocity" in fields:
        velocity, picard = np.asarray(fields["frozen_velocity"]), True
    with logged("HessProbe"), np.errstate(all="ignore"):
        terms = _terms(_tangent(ssa, velocity, control, fields), np.asarray(fields["free"]), picard)
        patch.require_finite("The residual's derivative by the state", terms.values())
        return Stencil(patch, 2, 2, terms)


def _couplings(tangent: _Tangent, picard: bool) -> dict[tuple[_Jump, _Jump], np.ndarray]:
    """The energy's second derivatives by each pair of jumps, at the corners. One order is given."""
    couplings: dict[tuple[_Jump, _Jump], np.ndarray] = {}
    for quadrant, place in enumerate(stress.QUADRANTS):
        viscosity, slopes = tangent.viscosity[quadrant], tangent.viscosity_by_strain[quadrant]
        unit_stress = stress.resistive_stress(tangent.strain[quadrant], 1.0)
        pairs = itertools.combinations_with_replacement(_derivatives(tangent.faces, *place), 2)
        for test, trial in pairs:
            modulus = viscosity * _UNIT_MODULI[test.part_of_strain, trial.part_of_strain]
            if not picard:
                modulus += unit_stress[test.part_of_strain] * slopes[trial.part_of_strain]
            modulus *= test.factor
            modulus *= trial.factor
            if (test.jump, trial.jump) in couplings:  # Two quadrants share each face.
                modulus += couplings[test.jump, trial.jump]
            couplings[test.jump, trial.jump] = modulus
    return couplings


def _terms(tangent: _Tangent, is_free: np.ndarray, picard: bool) -> dict[Term, np.ndarray]:
    """The coefficients of K on the owned cells."""
    terms: dict[Term, np.ndarray] = defaultdict(lambda: np.zeros(tangent.friction[OWNED].shape))
    for pair, modulus in _couplings(tangent, picard).items():
        for test, trial in dict.fromkeys([pair, pair[::-1]]):
            _add_coupling(terms, modulus, test, trial)
    for term, plane in list(terms.items()):  # A uniform velocity causes no membrane stress.
        terms[term._replace(offset=(0, 0))] -= plane
    for row, column in itertools.product((0, 1), repeat=2):
        drag = tangent.friction * (row == column)
        if not picard:
            drag += tangent.velocity[..., row] * tangent.friction_by_velocity[..., column]
        terms[Term(row, (0, 0), column)] += drag[OWNED]
    free = [is_free[..., component] > 0 for component in (0, 1)]
    for term, plane in terms.items():
        is_coupled = free[term.row][OWNED] & shifted(free[term.column], 1, term.offset)
        np.copyto(plane, 0.0, where=~is_coupled)
    for component in (0, 1):
        terms[Term(component, (0, 0), component)] += ~free[component][OWNED]
    return terms


def _add_coupling(
    terms: dict[Term, np.ndarray], modulus: np.ndarray, test: _Jump, trial: _Jump
) -> None:
    """Add a modulus, given at the corners, to the entries between different cells of two jumps."""
    for (i, own), (j, other) in itertools.product(enumerate(test.cells), enumerate(trial.cells)):
        if own != other:
            offset = other[0] - own[0], other[1] - own[1]
            plane = terms[Term(test.component, offset, trial.component)]
            at_cells = modulus[stress.SIDES[1 - own[0]], stress.SIDES[1 - own[1]]]
            (np.add if i == j else np.subtract)(plane, at_cells, out=plane)
