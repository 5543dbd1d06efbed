"""The spectral density, against known spectra, on any ranks."""

import numpy as np
import pytest

import hesspetsc
from hesspetsc._engine.runtime.libraries import PETSc
from tests.support import distributed, with_spectrum

RANGE = np.arange(1.0, 301)


@pytest.mark.parametrize(
    "values",
    [
        2 - 2 * np.cos(np.pi * RANGE / 301),
        np.append([900, 400, -150], np.linspace(-1, 2, 297)),
        1e-20 / RANGE**2,
    ],
    ids=["laplacian", "outliers", "decaying"],
)
def test_the_density_is_that_of_the_spectrum(values):
    nodes, weights = hesspetsc.spectral_density(distributed(with_spectrum(values)))
    assert weights.sum() == pytest.approx(300, rel=1e-12)
    assert nodes @ weights == pytest.approx(values.sum(), rel=0.02, abs=0)
    assert nodes.max() == pytest.approx(values.max(), rel=1e-4, abs=0)
    for edge in np.quantile(values, [0.25, 0.5, 0.75]):
        assert weights[nodes < edge].sum() == pytest.approx((values < edge).sum(), abs=12)


@pytest.mark.parametrize("values", [[3.0], [2, -1, 5], [0, 0], [0] * 40 + [7, 7, 1], [4] * 50])
def test_small_and_degenerate_spectra_are_exact(values):
    nodes, weights = hesspetsc.spectral_density(distributed(with_spectrum(np.array(values))))
    for value in set(values):
        assert weights[abs(nodes - value) < 1e-9].sum() == pytest.approx(values.count(value))


def test_the_density_is_that_of_one_rank():
    dense = with_spectrum(np.geomspace(1, 1e3, 90))
    serial = PETSc.Mat().createDense((90, 90), array=dense, comm=PETSc.COMM_SELF)
    found, wanted = (hesspetsc.spectral_density(m, probes=4) for m in (distributed(dense), serial))
    np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_unusable_arguments_are_refused():
    with pytest.raises(hesspetsc.InputError, match="not symmetric"):
        hesspetsc.spectral_density(distributed(np.tri(4)))
    with pytest.raises(hesspetsc.InputError, match="steps"):
        hesspetsc.spectral_density(distributed(np.eye(4)), steps=0)
