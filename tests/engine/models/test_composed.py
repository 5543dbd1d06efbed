"""ComposedHessian against dense answers. The C programs are in mpi_tests/."""

import re
from pathlib import Path

import numpy as np
import pytest

from hesspetsc import InputError, get_include
from hesspetsc._engine.models.composed import _NAMES, _composed_terms
from hesspetsc._engine.runtime.libraries import PETSc
from tests.support import ROOT, dense_matrix


def test_the_header_and_the_manual_have_every_name_and_no_other():
    header = Path(get_include(), "hesspetsc.h").read_text()
    macros = {f"HESSPETSC_{name.upper()}": name for name in _NAMES}
    macros["HESSPETSC_COMPOSED_HESSIAN"] = "hesspetsc.ComposedHessian"
    assert dict(re.findall(r'^#define (\w+) "(.*)"$', header, re.MULTILINE)) == macros
    page = (ROOT / "docs/other-languages.md").read_text()
    assert set(re.findall(r"HESSPETSC_\w+", page)) == set(macros)


def test_an_unsymmetric_shell_that_changes_unseen_and_fewer_controls_than_states():
    rng = np.random.default_rng(0)
    k, g_q = 5 * np.eye(6) + rng.normal(size=(6, 6)), rng.normal(size=(6, 4))
    l_uu, l_uq = np.diag(rng.random(6)), rng.normal(size=(6, 4))
    j_u, j_q = rng.normal(size=6), rng.normal(size=4)

    class Jacobian:
        def mult(self, _mat, x, y):
            y.array[:] = k @ x.array_r

        def multTranspose(self, _mat, x, y):
            y.array[:] = k.T @ x.array_r

    mat = PETSc.Mat().createPython((4, 4))
    mat.setPythonType("hesspetsc.ComposedHessian")
    mat.setUp()
    shell = PETSc.Mat().createPython((6, 6), Jacobian())
    shell.setUp()
    mat.compose("state_jacobian", shell)
    for name, dense in {
        "control_jacobian": g_q,
        "state_state": l_uu,
        "state_control": l_uq,
    }.items():
        term = PETSc.Mat().createDense(dense.shape, array=np.asfortranarray(dense))
        term.assemble()
        mat.compose(name, term)
    adjoint, gradient = np.zeros(6), np.zeros(4)
    vectors = {"state_gradient": j_u, "control_gradient": j_q}
    for name, array in (vectors | {"adjoint": adjoint, "gradient": gradient}).items():
        mat.compose(name, PETSc.Vec().createWithArray(array))

    for _ in range(2):
        s = -np.linalg.solve(k, g_q)
        exact = s.T @ l_uu @ s + s.T @ l_uq + l_uq.T @ s
        np.testing.assert_allclose(dense_matrix(mat), exact, atol=1e-9)
        j_u += 1
        mat.assemble()
        np.testing.assert_allclose(adjoint, -np.linalg.solve(k.T, j_u), atol=1e-9)
        np.testing.assert_allclose(gradient, j_q + s.T @ j_u, atol=1e-9)
        k[0, 3] += 1
    mat.compose("control_state", mat.query("state_control"))
    mat.compose("state_control", None)
    with pytest.raises(InputError, match="no term control_state"):
        _composed_terms(mat)
    mat.destroy()
