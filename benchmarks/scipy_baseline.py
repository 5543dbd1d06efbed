"""The Twisty Stream spectra as a skilled SciPy user would compute them.

K and G_q are assembled, K is factored once, and ARPACK finds the pairs. The baseline takes SuperLU
and the two Hessians in turn, on every core. With --peer it is the strongest peer: scikit-sparse's
supernodal CHOLMOD under nested dissection, and both Hessians at once, a core each. It shares
no code with the package, so it also checks the package's eigenvalues. It times neither
residuals, nor angles, nor files, all of which the package's times include.

    python benchmarks/scipy_baseline.py --modes 500 --output baseline.json
"""

from __future__ import annotations

import argparse
import itertools
import json
import multiprocessing
import os
import sys
import time
from pathlib import Path
from typing import Any

PEER = "--peer" in sys.argv
if PEER:
    os.environ.update(OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1")  # Before NumPy loads.

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

LENGTH, THICKNESS, FLOOR = 180e3, 1000.0, 1e-2
HARDNESS = (3.5e-25 * 31_557_600) ** (-1 / 3)
# e^2 = strain . METRIC strain / 2, for a strain of (u_x, v_y, u_y + v_x).
METRIC = np.array([[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 0.5]])


def factor(matrix: sparse.spmatrix) -> Any:
    """Factorise K: by CHOLMOD for the strongest peer, and else by SuperLU."""
    if PEER:
        from sksparse.cholmod import cho_factor

        return cho_factor(sparse.csc_array(matrix), order="nesdis", supernodal_mode="supernodal")
    return splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )


class TwistyStream:
    """Unknowns are all u, then all v. `strain` has a row for each part, quadrant and cell."""

    def __init__(self, cells: int) -> None:
        self.cells, spacing = cells**2, LENGTH / cells
        x, y = np.meshgrid(*[(np.arange(cells) + 0.5) / cells * 2 * np.pi] * 2)
        self.friction = np.tile(1000 * (1.005 + np.sin(np.pi / 2 + y + np.sin(x) / 4)).ravel(), 2)
        driving = 917 * 9.80665 * THICKNESS * np.sin(np.radians(0.5))
        self.load = np.repeat([driving, 0.0], self.cells)
        identity = sparse.identity(cells)

        def along_x(side: int) -> sparse.spmatrix:
            step = sparse.csr_matrix(np.roll(np.eye(cells), side, axis=1)) - identity
            return sparse.kron(identity, side * step / spacing)

        def along_y(side: int, mirror: int) -> sparse.spmatrix:
            step = np.eye(cells, k=side) - np.eye(cells)
            wall = -1 if side > 0 else 0
            step[wall, wall] += mirror
            return sparse.kron(sparse.csr_matrix(side * step / spacing), identity)

        quadrants = list(itertools.product((1, -1), repeat=2))
        self.strain = sparse.bmat(
            [[along_x(i), None] for i, _ in quadrants]
            + [[None, along_y(j, -1)] for _, j in quadrants]
            + [[along_y(j, 1), along_x(i)] for i, j in quadrants],
            format="csr",
        )

    def linearise(self, velocity: np.ndarray, exact: bool) -> tuple[np.ndarray, sparse.spmatrix]:
        """The stress in each quadrant, and K with or without the viscosity's derivative."""
        strain = (self.strain @ velocity).reshape(3, -1)
        direction = METRIC @ strain
        squared = (strain * direction).sum(axis=0) / 2 + FLOOR**2
        weight = THICKNESS * HARDNESS * squared ** (-1 / 3) / 4
        tangent = METRIC[..., None] - exact * direction * direction[:, None] / (3 * squared)
        blocks = sparse.bmat([[sparse.diags(weight * entry) for entry in row] for row in tangent])
        jacobian = self.strain.T @ blocks.tocsr() @ self.strain + sparse.diags(self.friction)
        return (weight * direction).ravel(), jacobian

    def solve(self) -> np.ndarray:
        velocity = np.zeros(2 * self.cells)
        solver = None
        for step in range(50):
            stress, jacobian = self.linearise(velocity, exact=True)
            residual = self.strain.T @ stress + self.friction * velocity - self.load
            if np.linalg.norm(residual) < 1e-11 * np.linalg.norm(self.load):
                return velocity
            if PEER and solver is not None and step > 1:  # From then on, the ordering serves again.
                solver.factorize(sparse.csc_array(jacobian))
            else:
                solver = factor(jacobian)
            velocity -= solver.solve(residual)
        raise RuntimeError("Newton's method did not converge.")


def spectrum(model: TwistyStream, velocity: np.ndarray, exact: bool, modes: int) -> dict:
    """Of the speed misfit against the model's own solution: H = 2 G^T K^-1 S^T S K^-1 G."""
    started = time.perf_counter()
    stress, jacobian = model.linearise(velocity, exact)
    in_quadrants = sparse.vstack([sparse.identity(model.cells)] * 12)
    by_control = (model.strain.T @ sparse.diags(stress) @ in_quadrants).tocsr()
    parts = velocity.reshape(2, -1)
    speed = sparse.hstack([sparse.diags(part) for part in parts / np.sqrt((parts**2).sum(0) + 1)])
    curvature, transposed = (2 * speed.T @ speed).tocsr(), by_control.T.tocsr()
    solve, calls = factor(jacobian).solve, itertools.count()

    def multiply(vector: np.ndarray) -> np.ndarray:
        next(calls)
        return transposed @ solve(curvature @ solve(by_control @ vector))

    operator = LinearOperator((model.cells, model.cells), multiply, dtype=float)
    values, vectors = eigsh(operator, modes, tol=1e-8)
    seconds, products = time.perf_counter() - started, next(calls)
    errors = [
        np.abs(multiply(vector) / value - vector).sum() / np.abs(vector).sum()
        for value, vector in zip(values[:20], vectors.T, strict=False)
    ]
    return {
        "eigenvalues": values[::-1].tolist(),
        "seconds": seconds,
        "products": products,
        "residual": max(errors),
        "refactoring_product_seconds": (
            None if PEER else time_refactoring_product(jacobian, by_control, curvature)
        ),
    }


def time_refactoring_product(
    jacobian: sparse.spmatrix, by_control: sparse.spmatrix, curvature: sparse.spmatrix
) -> float:
    """A product that factors K anew for each solve, as the authors' script does."""
    vector, started = np.ones(by_control.shape[1]), time.perf_counter()
    for _ in range(3):
        mu = factor(jacobian).solve(by_control @ vector)
        by_control.T @ factor(jacobian).solve(curvature @ mu)
    return (time.perf_counter() - started) / 3


def timed_spectra(cells: int, modes: int, kinds: tuple[str, ...]) -> dict:
    """Solve the SSA, and return each Hessian's spectrum with the total time."""
    started = time.perf_counter()
    model = TwistyStream(cells)
    velocity = model.solve()
    forward = time.perf_counter() - started
    results: dict = {kind: spectrum(model, velocity, kind == "ad", modes) for kind in kinds}
    # The baseline's time leaves out its start-up, its checks and its trial of the paper's method.
    return {**results, "seconds": forward + sum(results[kind]["seconds"] for kind in kinds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=180)
    parser.add_argument("--modes", type=int, default=500)
    parser.add_argument("--peer", action="store_true")
    parser.add_argument("--output", type=Path, required=True)
    arguments = parser.parse_args()
    size = arguments.cells, arguments.modes
    if PEER:
        with multiprocessing.Pool(2) as pool:
            ad, sosa = pool.starmap(timed_spectra, [(*size, ("ad",)), (*size, ("sosa",))])
        results = {**ad, **sosa, "seconds": max(ad["seconds"], sosa["seconds"])}
    else:
        results = timed_spectra(*size, ("ad", "sosa"))
    arguments.output.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
