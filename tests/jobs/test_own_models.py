"""The commands on models that are not ice. mpi_tests/ runs those named dense on several ranks."""

import gzip
import importlib.util
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import xarray
from numpy.testing import assert_allclose

import hesspetsc
from hesspetsc import InputError, jobs
from hesspetsc._engine.runtime.libraries import MPI, PETSc
from tests.engine.linear_gaussian import Exponential, diagonal, line_elements
from tests.jobs import own_models
from tests.support import (
    by_size,
    cli,
    distributed,
    gathered,
    refused,
    stored,
    succeeded,
    with_spectrum,
)

WORLD, FILE = MPI.COMM_WORLD, own_models.__file__
needs_dolfinx = pytest.mark.skipif(not importlib.util.find_spec("dolfinx"), reason="needs DOLFINx")


@pytest.fixture(autouse=True)
def shared_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    monkeypatch.setattr(sys, "path", sys.path.copy())


def pictures(folder):
    return {path.stem for path in Path(folder).glob("*.png")}


def dense_angles(a, b, mass):
    root = np.linalg.cholesky(mass).T
    return np.sort(scipy.linalg.subspace_angles(root @ a, root @ b))


def leading(dense, mass, count):
    values, vectors = scipy.linalg.eigh(dense, mass)
    order = np.argsort(-abs(values))[:count]
    return values[order], vectors[:, order]


@pytest.mark.parametrize("name", ["grid", "function", pytest.param("forms", marks=needs_dolfinx)])
def test_dense_answers_of_every_command(name):
    case = f"{FILE}:{name}"
    dense = own_models.REGRESSION if name == "function" else own_models.REACTING
    mass = 6 * line_elements(7, 1.0)[1] if name == "forms" else np.eye(7)
    values, vectors = leading(dense.hessian(dense.mean), mass, 3)
    succeeded(cli("verify", case))
    succeeded(cli("spectrum", case, "--modes", 3, "--output", "s.h5"))
    assert_allclose(stored("s.h5").eigenvalues, values, rtol=1e-6)

    succeeded(
        cli("compare", case, "--modes", 3, "--solver", "block", "--no-plots", "--output", "c")
    )
    succeeded(cli("angles", "s.h5", "c/gauss-newton.h5", "--output", "a.h5"))
    steps = 1e-30j * np.eye(7)
    slopes = np.array([dense.residuals(dense.mean + step).imag * 1e30 for step in steps])
    others = leading(slopes @ slopes.T, mass, 3)
    assert_allclose(stored("c/gauss-newton.h5").eigenvalues, others[0], rtol=1e-6)
    for path in ("a.h5", "c/angles.h5"):
        angles = stored(path).principal_angles[-1]
        assert_allclose(angles, dense_angles(vectors, others[1], mass), atol=1e-5)

    succeeded(cli("invert", case, "--no-plots", "--output", "fit.h5"))
    succeeded(cli("uncertainty", "fit.h5", "--model", case, "--no-plots", "--output", "u.h5"))
    best, posterior = dense.map_estimate(), stored("u.h5")
    rows = np.argsort(np.argsort(stored("fit.h5").control))  # A mesh has its own order of rows.
    order = np.argsort(best)[rows] if name == "forms" else slice(None)
    assert_allclose(stored("fit.h5").control, best[order], atol=2e-3)
    covariance = np.linalg.inv(dense.hessian(best) + dense.root @ dense.root)
    assert_allclose(posterior.posterior_std, covariance.diagonal()[order] ** 0.5, rtol=0.01)
    assert posterior.samples.shape == (8, 7)
    succeeded(cli("plot", "u.h5", "--output", "figures"))
    assert pictures("figures") == {"maps", "spectrum"}


def saved(dense, name):
    if name.endswith(".petsc"):
        viewer = PETSc.Viewer().createBinary(name, "w")
        distributed(dense).view(viewer)
        viewer.destroy()
    elif WORLD.rank == 0:
        with gzip.open(name, "wb") if name.endswith(".gz") else open(name, "wb") as file:
            scipy.io.mmwrite(file, scipy.sparse.coo_matrix(dense), precision=17)
    WORLD.barrier()
    return name


@pytest.mark.parametrize("suffix", [".mtx", ".mtx.gz", ".petsc"])
def test_dense_answers_of_matrix_files(suffix):
    a, b = (with_spectrum(np.linspace(-3, 5, 20) ** 3, seed) for seed in (0, 1))
    mass = line_elements(20)[1]
    files = [saved(each, f"{name}{suffix}") for name, each in zip("ABM", (a, b, mass), strict=True)]
    succeeded(cli("verify", files[0]))
    succeeded(cli("spectrum", files[0], "--modes", 4, "--output", "s.h5"))
    assert_allclose(stored("s.h5").eigenvalues, leading(a, np.eye(20), 4)[0])
    words = ["--mass", files[2], "--modes", 4, "--no-plots", "--output", "c"]
    succeeded(cli("compare", *files[:2], *words))
    (values, first), (_, second) = leading(a, mass, 4), leading(b, mass, 4)
    assert_allclose(json.loads(Path("c/summary.json").read_text())["a"]["eigenvalues"], values)
    angles = stored("c/angles.h5").principal_angles[-1]
    assert_allclose(angles, dense_angles(first, second, mass), atol=1e-6)
    assert cli("angles", "s.h5", "c/b.h5").returncode == 2


def test_dense_spectrum_is_saved_and_loaded_on_a_grids_own_axes():
    problem, _ = own_models.plane(WORLD)
    with hesspetsc.hessian(problem) as mat:
        found = hesspetsc.eigenpairs(mat, 4, checkpoint="checkpoint.h5")
        found.save("saved.h5")
        loaded = hesspetsc.load_spectrum("saved.h5")
        assert hesspetsc.eigen_residuals(mat, loaded).max() < 1e-6
        assert hesspetsc.eigenpairs(mat, 4, start=loaded).products < found.products
    first = problem.control.duplicate()
    found.eigenvectors.copyVec(0, first)
    with xarray.open_dataset("saved.h5", lock=False) as result:
        assert result.eigenvectors.dims == ("mode", "y", "x", "component")
        assert_allclose(result.eigenvectors[0], problem.to_array(first))
    assert_allclose(gathered(loaded.eigenvectors)[:, 0], problem.to_array(first).ravel())
    jobs.spectrum(problem, modes=4, output="job.h5")
    for other in ("saved.h5", "checkpoint.h5"):
        angles = stored(jobs.angles("job.h5", other)).principal_angles
        assert np.nanmax(angles) < 1e-5
    with pytest.raises(InputError, match="is no spectrum"):
        found.save("checkpoint.h5")


def test_the_figures_of_a_grid_of_two_matrices_and_of_a_checkpoint():
    problem, prior = own_models.plane(WORLD)
    jobs.invert(problem, prior=prior, output="fit.h5")
    assert pictures(".") == {"fit-maps", "fit-convergence"}
    pair = [distributed(with_spectrum(np.arange(9.0), seed)) for seed in (0, 1)]
    every = {"eigenvalues", "eigenvectors", "residuals"}
    assert pictures(jobs.compare(pair, modes=2)) == every | {"angles"}
    hesspetsc.eigenpairs(pair[0], 2, checkpoint="pairs.h5")
    assert pictures(jobs.plot("pairs.h5")) == every


def test_a_changed_matrix_is_not_resumed_even_if_its_pairs_still_hold():
    values = np.append(np.arange(11.0), 1e10)
    jobs.spectrum(diagonal(values), modes=2, output="s.h5")
    jobs.spectrum(diagonal(values), modes=4, output="s.h5", resume=True)
    assert_allclose(stored("s.h5").eigenvalues, by_size(values)[:4], rtol=1e-5)
    values[0] = 99
    with pytest.raises(InputError, match="differs in the matrix"):
        jobs.spectrum(diagonal(values), modes=4, output="s.h5", resume=True)


def test_a_fit_of_any_scale_resumes_and_belongs_to_its_model():
    def model(data=2.0, root=1e-7):
        problem = Exponential(np.full(5, 1e-10), np.linspace(data, 6, 5))
        return problem, hesspetsc.Prior(diagonal(np.full(5, root)))

    how, lines = {"output": "fit.h5", "resume": True, "plots": False}, []
    with pytest.raises(hesspetsc.NotConverged):
        jobs.invert(model(), **how, report=lines.append, stop=lambda: len(lines) > 2)
    assert len(stored("fit.h5").cost) == 2
    saved = Path("fit.h5").stat().st_mtime_ns
    with pytest.raises(hesspetsc.NotConverged):
        jobs.invert(model(), **how, stop=lambda: True)
    assert Path("fit.h5").stat().st_mtime_ns == saved
    for changed, words in ((model(data=2.1), "another model"), (model(root=2e-7), "the prior")):
        with pytest.raises(InputError, match=words):
            jobs.invert(changed, **how)
        with pytest.raises(InputError, match=words):
            jobs.uncertainty("fit.h5", model=changed)
    jobs.invert(model(), **how)
    assert_allclose(stored("fit.h5").control, np.log(np.linspace(2, 6, 5)), rtol=0.01)


def test_a_result_runs_nothing():
    shutil.copy(FILE, "model.py")
    succeeded(cli("invert", "model.py:function", "--no-plots", "--output", "fit.h5"))
    Path("model.py").write_text("open('ran', 'w')")
    refused(cli("uncertainty", "fit.h5"), "--model")
    refused(cli("project", "fit.h5", "--years", 1), "your own model")
    succeeded(cli("plot", "fit.h5"))
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["spectrum", "absent.py:build"], "absent.py does not exist"),
        (["spectrum", FILE], ".py:build"),
        (["spectrum", f"{FILE}:absent"], "has no function absent"),
        (["spectrum", "absent.module:build"], "no module absent.module"),
        (["spectrum", "tests.jobs.own_models:nonsense"], "not str"),
        (["spectrum", "os:getcwd"], "must take one argument"),
        (["invert", f"{FILE}:no_prior"], "has no prior"),
        (["spectrum", f"{FILE}:function", "--hessian", "sosa"], "no Hessian sosa"),
        (
            ["spectrum", f"{FILE}:function", "--functional", "speed"],
            "--functional is for a glacier",
        ),
        (["spectrum", f"{FILE}:function", "--cells", 8], "--cells is for a glacier"),
        (["solve", f"{FILE}:function"], "is for a glacier"),
        (["compare", "A.mtx"], "nothing to compare"),
        (["compare", "A.mtx", "--hessians", "ad"], "two kinds"),
        (["spectrum", "A.mtx", "A.mtx"], "--mass"),
        (["spectrum", "A.mtx", "--mass", "small.mtx"], "size"),
        (["spectrum", "A.mtx", "--output", "A.mtx", "--overwrite"], "is an input"),
        (["invert", "A.mtx"], "has no cost"),
    ],
)
def test_the_cause_is_named(words, cause):
    saved(np.eye(4), "A.mtx"), saved(np.eye(3), "small.mtx")
    refused(cli(*words), cause)


def test_a_models_own_error_shows_its_traceback():
    run = cli("spectrum", f"{FILE}:faulty")
    assert run.returncode == 1
    assert "in faulty" in run.stderr and "ZeroDivisionError" in run.stderr


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("fault", [None, "gradient", "Hessian"])
def test_the_taylor_test_in_any_unit(unit, fault):
    class Scaled(Exponential):
        def value(self):
            return self.weights @ (np.exp(gathered(self.control) / unit) - self.data) ** 2 / 2

        def linearise(self, _kind):
            state = np.exp(gathered(self.control) / unit)
            slope = state * (state - self.data) / unit * (1.02 if fault == "gradient" else 1)
            bend = state * (2 * state - self.data) / unit**2 * (1.1 if fault == "Hessian" else 1)
            gradient = self.control.duplicate()
            gradient.array[:] = slope
            return hesspetsc.Linearisation(
                state_jacobian=diagonal(np.ones(5)),
                control_jacobian=diagonal(np.zeros(5)),
                state_gradient=0 * gradient,
                control_gradient=gradient,
                curvature=lambda _: hesspetsc.Curvature(control_control=diagonal(bend)),
            )

    problem = Scaled(np.ones(5), np.linspace(3, 6, 5))
    if fault is None:
        assert_allclose(hesspetsc.taylor_test(problem), (2, 3), atol=0.1)
    else:
        with pytest.raises(InputError, match=f"(?i){fault} order"):
            hesspetsc.taylor_test(problem)
    assert not problem.control.norm()
