"""The posterior's time beside the last release's, and its deviations beside single solves.

    .venv/bin/python benchmarks/posterior.py mass
    .venv/bin/python benchmarks/posterior.py ice --inversion amundsen_inversion.h5

`mass` times the deviations under a finite-element prior. `ice` times `uncertainty` with no option.
Times include compilation unless the cache is warm. CPU times are summed over the ranks.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse
from measuring import SOURCE, header, hesspetsc, measure, row, unpack_release

CHECKED, FAST_SPEED, NODES = 200, 1000.0, 65


def single_solves(inversion: Path, result: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return seeded places (control, y, x), half on fast or floating ice, and their deviations."""
    import hesspetsc as package

    with h5py.File(result) as file:
        settings, speed = dict(file.attrs), np.hypot(file["vx"][()], file["vy"][()])
        lively = (speed > FAST_SPEED) | (file["mask"][()] == 2)
    problem = package.IceProblem(
        package.load_case(inversion),
        "likelihood",
        control=settings["control"],
        observation_error=settings.get("observation_error"),
    )
    prior = package.matern_prior(problem, settings["prior_std"], settings["prior_length"])
    shape, rng = (len(problem.control_names), *problem.ice.shape), np.random.default_rng(1)
    kinds = (np.broadcast_to(problem.ice & each, shape) for each in (lively, ~lively))
    places = np.vstack([rng.choice(np.argwhere(each), CHECKED // 2, False) for each in kinds])
    variances = []
    with package.laplace(problem, prior, 1, method="exact") as posterior:
        for place in places:
            unit = np.zeros(shape)
            unit[tuple(place)] = 1.0
            vec = problem.to_vec(np.moveaxis(unit, 0, -1))
            variances.append(posterior.covariance(vec).dot(vec))
    return places, np.sqrt(variances)


def ice(inversion: Path, sources: dict[str, Path], rank_counts: list[int]) -> None:
    """Time `uncertainty`, and compare the deviations that it stores with single solves."""
    header("source", "ranks", "wall, s", "CPU, s", "GB a rank")
    results = []
    for ranks in rank_counts:
        for name, source in sources.items():
            results.append(Path(f"{name}-{ranks}.h5"))
            words = ["uncertainty", inversion, "--output", results[-1]]
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            run = hesspetsc(ranks, *words, plots=True, PYTHONPATH=str(source))
            cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            row(name, ranks, f"{run.seconds:.0f}", f"{cpu:.0f}", f"{max(run.gigabytes):.1f}")
    places, wanted = single_solves(inversion, results[0])
    header("result", f"largest error of {CHECKED} deviations")
    for result in results:
        with h5py.File(result) as file:
            stored = file["posterior_std"][()]
        found = stored.reshape(-1, *stored.shape[-2:])[tuple(places.T)]
        row(result.stem, f"{np.abs(found / wanted - 1).max():.1e}")


def time_mass_deviations() -> None:
    """Print the wall and CPU seconds of the deviations, for bilinear elements on a square."""
    from mpi4py import MPI  # noqa: F401  First, so that PETSc binds to its MPI library.
    from petsc4py import PETSc

    import hesspetsc as package

    def matrix(values: scipy.sparse.spmatrix) -> PETSc.Mat:
        rows = values.tocsr()
        return PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data))

    def line(beside: float, own: float) -> scipy.sparse.spmatrix:
        middle = own * np.r_[1, np.full(NODES - 2, 2), 1]
        return scipy.sparse.diags([beside, middle, beside], [-1, 0, 1], (NODES, NODES))

    stiffness, mass = line(-1.0, 1.0) * (NODES - 1), line(1 / 6, 1 / 3) / (NODES - 1)
    laplacian = scipy.sparse.kron(stiffness, mass) + scipy.sparse.kron(mass, stiffness)
    mass = scipy.sparse.kron(mass, mass)
    stations = scipy.sparse.diags(100.0 * (np.random.default_rng(0).random(NODES**2) < 0.02))

    class Observed:
        cell_area, control = 1.0, matrix(mass).createVecRight()

        def value(self) -> float:
            return 0.0

        def linearise(self, kind: str) -> package.Linearisation:
            return package.Linearisation(
                state_jacobian=matrix(laplacian + mass),
                control_jacobian=matrix(-mass),
                state_gradient=self.control.copy(),
                control_gradient=self.control.copy(),
                curvature=lambda _adjoint: package.Curvature(state_state=matrix(stations)),
            )

    prior = package.Prior(matrix(0.1 * laplacian + 0.5 * mass), mass=matrix(mass))
    with package.laplace(Observed(), prior, 1, method="exact") as posterior:
        wall, cpu = time.perf_counter(), time.process_time()
        posterior.standard_deviations()
        print(f"{time.perf_counter() - wall:.2f} {time.process_time() - cpu:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("ice", "mass", "one-mass-run"))
    parser.add_argument("--inversion", type=lambda name: Path(name).absolute())
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    given, script = parser.parse_args(), Path(__file__).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sources = {"now": SOURCE, "release": unpack_release(Path(folder, "release"))}
        if given.part == "ice":
            ice(given.inversion, sources, given.ranks)
        elif given.part == "mass":
            header(f"deviations of {NODES**2} unknowns", "wall, s", "CPU, s")
            for name, source in sources.items():
                command = ["env", f"PYTHONPATH={source}", sys.executable, script, "one-mass-run"]
                row(name, *measure([*command]).output.split()[-2:])
        else:
            time_mass_deviations()


if __name__ == "__main__":
    main()
