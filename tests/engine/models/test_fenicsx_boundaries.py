"""A change of Dirichlet values reaches the interior through the first Newton step."""

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.runtime.libraries import MPI

dolfinx, ufl = pytest.importorskip("dolfinx"), pytest.importorskip("ufl")


@pytest.mark.parametrize("pressed", [-0.3, -0.7])
def test_a_pressed_bar_shortens_evenly(pressed):
    """Its end moves by many cells. This stress has a second branch, where a cell is inverted."""
    fem, bar = dolfinx.fem, dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 40)
    space = fem.functionspace(bar, ("P", 1))
    shift, log_stiffness, end = fem.Function(space), fem.Function(space), fem.Constant(bar, 0.0)
    stretch = 1 + shift.dx(0)
    stress = ufl.exp(log_stiffness) * (stretch - 1 / stretch)
    left, right = (fem.locate_dofs_geometrical(space, lambda x, at=at: x[0] == at) for at in (0, 1))
    bcs = [fem.dirichletbc(0.0, left, space), fem.dirichletbc(end, right, space)]
    residual = stress * ufl.TestFunction(space).dx(0) * ufl.dx
    problem = hesspetsc.FormProblem(residual, shift**2 * ufl.dx, shift, log_stiffness, bcs)
    for end.value in (pressed, pressed / 4):
        problem.solve()
        right_shift = end.value * space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(shift.x.array, right_shift, atol=1e-10)
