"""`uncertainty`, stopped at each of its stages and then resumed."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hesspetsc
from hesspetsc import InputError, NotConverged, jobs
from tests.support import stored

pytestmark = pytest.mark.usefixtures("folder")
HOW = {"modes": 40, "plots": False, "samples": 3}


@pytest.fixture(scope="module")
def inversion(tmp_path_factory):
    case = hesspetsc.load_case("twisty-stream", cells=18)
    return jobs.invert(case, output=tmp_path_factory.mktemp("fit") / "i.h5", plots=False)


def resume(inversion, **how):
    """Resume, and return the number of products that the eigensolver took."""
    counts = [0]
    how = {"progress": lambda *now: counts.append(now[-1]), **HOW, **how}
    jobs.uncertainty(inversion, output="u.h5", resume=True, **how)
    return counts[-1]


def stopped(inversion, **how):
    """Resume until it stops, and return when the file was written."""
    with pytest.raises(NotConverged, match="stop"):
        resume(inversion, **how)
    assert not stored("u.h5").converged
    return Path("u.h5").stat().st_mtime_ns


def saved_pairs():
    with h5py.File("u.h5") as file:
        return len(file["whitened/eigenvalues"])


@pytest.mark.parametrize(("method", "solver"), [("exact", "krylov-schur"), ("low-rank", "block")])
def test_each_stage_is_kept_and_the_end_is_an_unbroken_runs(inversion, method, solver):
    how, seen, lines = {"method": method, "solver": solver, "quiet": False}, [0], []
    if method == "low-rank":
        how["min_eigenvalue"] = 1e-9
    products = resume(inversion, **how)
    whole = stored(Path("u.h5").rename("whole.h5"))

    in_the_search = {"progress": lambda *now: seen.append(now[1]), "stop": lambda: seen[-1] > 2}
    saved = stopped(inversion, **how, **in_the_search)
    assert saved_pairs() > 2
    with pytest.raises(InputError, match="no deviations yet"):
        jobs.plot("u.h5")
    assert stopped(inversion, **how, stop=lambda: True) == saved

    def has_deviations():
        return any("pointwise" in line for line in lines)

    saved = stopped(inversion, **how, report=lines.append, stop=has_deviations)
    np.testing.assert_allclose(stored("u.h5").posterior_std, whole.posterior_std, rtol=1e-6)
    lines.clear()
    assert stopped(inversion, **how, report=lines.append, stop=has_deviations) == saved

    assert resume(inversion, **how) < products
    result = stored("u.h5")
    for name in ("eigenvalues", "posterior_std", "quantity_std"):
        np.testing.assert_allclose(getattr(result, name), getattr(whole, name), rtol=1e-6)
    np.testing.assert_allclose(result.samples, whole.samples, atol=1e-5)
    assert result.converged
    assert resume(inversion, **how) == 0


def test_another_request_is_answered_and_another_hessian_is_refused(inversion):
    resume(inversion, modes=2)
    resume(inversion, modes=3)
    assert len(stored("u.h5").eigenvalues) == 3
    with pytest.raises(InputError, match="hessian is ad there"):
        resume(inversion, hessian="gauss-newton")
    with h5py.File(shutil.copy(inversion, "other.h5"), "r+") as file:
        file.attrs["prior_std"] *= 2
    with pytest.raises(InputError, match="inversion-checksum"):
        resume("other.h5")
