"""Block products, the symmetry probe, and the choice of the package's own factorisation."""

import numpy as np
import pytest

from hesspetsc import InputWarning
from hesspetsc._engine.linalg import factorisation
from hesspetsc._engine.linalg.blocks import block_multiplier
from hesspetsc._engine.linalg.compiled import native
from hesspetsc._engine.linalg.matrices import asymmetry
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.support import distributed, petsc_options


def test_a_multiplier_keeps_its_vectors_and_outlives_a_failed_product():
    inputs = []

    class Doubling:
        def mult(self, _mat, x, y):
            inputs.append(x.getAttr("seen"))
            x.setAttr("seen", True)
            if x.array_r[0] < 0:
                raise KeyError("negative")
            y.array[:] = 2 * x.array_r

    mat = PETSc.Mat().createPython((4, 4), Doubling())
    mat.setUp()
    multiply, block = block_multiplier(mat), np.ones((1, 4))
    multiply(block), multiply(block)
    assert inputs == [None, True]
    with pytest.raises(KeyError):
        multiply(-block)
    np.testing.assert_array_equal(multiply(block), 2 * block)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_asymmetry_is_relative(unit):
    def error(skew):
        mat = distributed(unit * (np.eye(30) + skew * np.eye(30, k=1)))
        return asymmetry(MPI.COMM_WORLD, block_multiplier(mat), mat)

    assert error(0.0) < 1e-14
    assert 1e-8 < error(1e-6) < 1e-5


def test_where_the_own_factor_can_serve(monkeypatch):
    can_use = factorisation.can_use_own_factor
    assert can_use(10**6, 4, 8e9, "")
    assert not can_use(10**6, 4, 1e9, "")
    assert not can_use(10**6, 1000, 8e9, "")
    with petsc_options("-hessian_pc_type cholesky"):
        assert not can_use(10**6, 4, 8e9, "hessian_")
    monkeypatch.setattr(factorisation, "has_kernels", lambda: False)
    assert not can_use(10**6, 4, 8e9, "")


def test_a_numba_that_cannot_compile_the_kernels_counts_as_missing(monkeypatch):
    def moved(*_):
        raise AttributeError("an internal name has moved")

    monkeypatch.setenv("HESSPETSC_CACHE", "")
    monkeypatch.setattr(native, "_compile", moved)
    monkeypatch.setattr(native, "_loaded", native._loaded.__wrapped__)
    with pytest.warns(InputWarning, match="did not compile the kernels"):
        assert not factorisation.has_kernels.__wrapped__()
