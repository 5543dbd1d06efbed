"""The posterior's time beside the last release's, and its deviations beside single solves.

    .venv/bin/python benchmarks/posterior.py ice --inversion amundsen_inversion.h5
    .venv/bin/python benchmarks/posterior.py sizes --sides 200 640 --ranks 1 2

`ice` times `uncertainty` with no option. `sizes` times the factorisations and the deviations of a
Poisson inversion, on squares with these numbers of unknowns along a side.
"""

import argparse
import itertools
import os
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse
from measuring import SOURCE, header, hesspetsc, measure, row, unpack_release

CHECKED, FAST_SPEED = 200, 1000.0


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


def ice(inversion: Path, sources: dict[str, Path], ranks: int, rounds: int) -> None:
    """Time `uncertainty`, and compare the deviations that it stores with single solves."""
    results, runs = [Path(f"{name}.h5") for name in sources], defaultdict(list)
    for _ in range(rounds):
        for (name, source), result in zip(sources.items(), results, strict=True):
            words = ["uncertainty", inversion, "--output", result]
            run = hesspetsc(ranks, *words, plots=True, PYTHONPATH=str(source))
            runs[name].append((run.seconds, sum(run.gigabytes)))
            print(f"{name}: {run.seconds:.1f} s", flush=True)
    header("median", "seconds", "GB in all")
    for name, found in runs.items():
        row(name, *(f"{each:.1f}" for each in np.median(found, axis=0)))
    places, wanted = single_solves(inversion, results[0])
    header("result", f"largest error of {CHECKED} deviations")
    for result in results:
        with h5py.File(result) as file:
            stored = file["posterior_std"][()]
        found = stored.reshape(-1, *stored.shape[-2:])[tuple(places.T)]
        row(result.stem, f"{np.abs(found / wanted - 1).max():.1e}")


def time_deviations(side: int, rounds: int) -> None:
    """Print the seconds of `laplace` and of the deviations, and their largest error at 8 places."""
    from mpi4py import MPI  # First, so that PETSc binds to its MPI library.
    from petsc4py import PETSc

    import hesspetsc as package

    zero = PETSc.Vec().createMPI(side**2)

    def matrix(values: scipy.sparse.spmatrix) -> PETSc.Mat:
        own = values.tocsr()[slice(*zero.getOwnershipRange())]
        return PETSc.Mat().createAIJ(values.shape, csr=(own.indptr, own.indices, own.data))

    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    laplacian, identity = scipy.sparse.kronsum(line, line), scipy.sparse.identity(side**2)
    stations = scipy.sparse.diags(1e-2 * (np.random.default_rng(0).random(side**2) < 0.02))

    class Observed:
        cell_area, control = 1.0, zero.copy()

        def value(self) -> float:
            return 0.0

        def linearise(self, kind: str) -> package.Linearisation:
            return package.Linearisation(
                state_jacobian=matrix(laplacian + identity / 400),
                control_jacobian=matrix(-identity),
                state_gradient=zero,
                control_gradient=zero,
                curvature=lambda _adjoint: package.Curvature(state_state=matrix(stations)),
                positive_definite=True,
            )

    prior, times = package.Prior(matrix(laplacian + identity / 50)), [time.perf_counter()]
    with package.laplace(Observed(), prior, 1, method="exact") as posterior:
        for _ in range(rounds):
            times.append(time.perf_counter())
            deviations = posterior.standard_deviations()[1]
        seconds, errors = np.diff([*times, time.perf_counter()]), []
        assert posterior.deviation_error is None
        for place in np.random.default_rng(1).integers(side**2, size=8):
            unit = zero.copy()
            unit.array[:] = np.arange(*unit.getOwnershipRange()) == place
            errors.append(deviations.dot(unit) / posterior.covariance(unit).dot(unit) ** 0.5 - 1)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{seconds[0]:.1f} {np.median(seconds[1:]):.2f} {np.abs(errors).max():.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("ice", "sizes", "one-size"))
    parser.add_argument("--inversion", type=lambda name: Path(name).absolute())
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    parser.add_argument("--sides", type=int, nargs="+", default=[200, 640])
    parser.add_argument("--rounds", type=int, default=3)
    given, script = parser.parse_args(), Path(__file__).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        if given.part == "ice":
            sources = {"now": SOURCE, "release": unpack_release(Path(folder, "release"))}
            ice(given.inversion, sources, given.ranks[0], given.rounds)
        elif given.part == "sizes":
            header("unknowns", "ranks", "`laplace`, s", "deviations, s", "their error", "GB in all")
            for side, ranks in itertools.product(given.sides, given.ranks):
                start = [Path(sys.executable).with_name("mpiexec"), "-n", ranks, sys.executable]
                words = [script, "one-size", "--sides", side, "--rounds", given.rounds]
                run = measure(["env", "OMP_NUM_THREADS=1", f"PYTHONPATH={SOURCE}", *start, *words])
                row(f"{side**2:,}", ranks, *run.output.split()[-3:], f"{sum(run.gigabytes):.1f}")
        else:
            time_deviations(given.sides[0], given.rounds)


if __name__ == "__main__":
    main()
