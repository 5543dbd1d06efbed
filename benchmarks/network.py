"""The leading eigenpairs of a network's Hessian: FunctionProblem on 2 ranks, beside SciPy.

The baseline is ARPACK on JAX's jitted Hessian-vector product, in one process with every core. All
runs are in double precision and to the same tolerance. A time covers tracing, compiling and
solving, and leaves out Python's start and its imports. The runs alternate, and medians are given.

    python benchmarks/network.py
"""

from __future__ import annotations

import argparse
import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from measuring import difference, header, measure, row
from scipy.sparse.linalg import LinearOperator, eigsh

WIDTHS = (64, 128, 128, 10)
SOLVERS = ("eigsh", "krylov-schur", "block")


def network(records: int) -> tuple[Any, Any]:
    """Return the weights of a classifier, and its inputs and labels."""
    rng = np.random.default_rng(0)
    weights = [
        (rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs))
        for inputs, outputs in itertools.pairwise(WIDTHS)
    ]
    return weights, (rng.normal(size=(records, WIDTHS[0])), rng.integers(WIDTHS[-1], size=records))


def cross_entropy(weights: Any, record: Any) -> jax.Array:
    values, label = record
    for matrix, bias in weights[:-1]:
        values = jnp.tanh(values @ matrix + bias)
    return -jax.nn.log_softmax(values @ weights[-1][0] + weights[-1][1])[label]


def by_scipy(weights: Any, data: Any, modes: int) -> tuple[np.ndarray, int]:
    """Return ARPACK's eigenvalues by falling magnitude, and its number of products."""
    jax.config.update("jax_enable_x64", True)
    (point, unravel), data = ravel_pytree(weights), jax.device_put(data)

    @jax.jit
    def product(point: jax.Array, vector: jax.Array, data: Any) -> jax.Array:
        def loss(flat: jax.Array) -> jax.Array:
            return jax.vmap(cross_entropy, (None, 0))(unravel(flat), data).sum()

        return jax.jvp(jax.grad(loss), (point,), (vector,))[1]

    def multiply(vector: np.ndarray) -> np.ndarray:
        next(calls)
        return np.asarray(product(point, vector, data))

    calls = itertools.count()
    values, _ = eigsh(LinearOperator((point.size,) * 2, multiply, dtype=float), modes, tol=1e-8)
    return values[np.argsort(-np.abs(values))], next(calls)


def solve(solver: str, modes: int, records: int) -> None:
    """Time one solver in this process, and print its result as a line of JSON."""
    weights, data = network(records)
    if solver == "eigsh":
        started, rank = time.perf_counter(), 0
        values, products = by_scipy(weights, data, modes)
    else:
        from petsc4py import PETSc

        from hesspetsc import FunctionProblem, eigenpairs, hessian

        started, rank = time.perf_counter(), PETSc.COMM_WORLD.rank
        problem = FunctionProblem(cross_entropy, weights, data)
        spectrum = eigenpairs(hessian(problem), modes, solver=solver)
        values, products = spectrum.eigenvalues, spectrum.products
    if rank == 0:
        print(json.dumps([time.perf_counter() - started, products, values.tolist()]))


def launch(solver: str) -> list[Any]:
    """Run one solver in new processes, and return its seconds, products and eigenvalues."""
    start: list[object] = ["env", "-u", "OMP_NUM_THREADS"]
    if solver != "eigsh":
        start += ["OMP_NUM_THREADS=1", Path(sys.executable).with_name("mpiexec"), "-n", 2]
    output = measure([*start, sys.executable, *sys.argv, "--solver", solver]).output
    return json.loads(next(line for line in output.splitlines() if line.endswith("]]")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", type=int, default=100)
    parser.add_argument("--records", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--solver", choices=SOLVERS, help="run this one alone, once")
    options = parser.parse_args()
    if options.solver:
        solve(options.solver, options.modes, options.records)
        return
    rounds = [{solver: launch(solver) for solver in SOLVERS} for _ in range(options.repeats)]
    seconds = {solver: np.median([each[solver][0] for each in rounds]) for solver in SOLVERS}
    header("solver", "seconds", "times as fast", "products", "eigenvalues differ by")
    for solver, (_, products, values) in rounds[0].items():
        error = difference(np.array(values), rounds[0]["eigsh"][2])
        speed = seconds["eigsh"] / seconds[solver]
        row(solver, f"{seconds[solver]:.1f}", f"{speed:.2f}", products, f"{error:.0e}")


if __name__ == "__main__":
    main()
