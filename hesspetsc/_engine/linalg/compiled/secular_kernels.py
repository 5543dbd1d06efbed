"""The sums and products of the secular equation rho + sum of weights / (poles - root) = 0.

A root is held as its nearest pole, the origin, plus an offset. Its distance from every pole then
has a small relative error. The inner loops have no reduction, so LLVM vectorises them. Division
bounds their speed, so each takes two reciprocals from that of a product.
"""

from __future__ import annotations

from hesspetsc._engine.linalg.compiled.native import Doubles


def secular_sums(
    size: int,
    poles: Doubles,
    weights: Doubles,
    count: int,
    origins: Doubles,
    offsets: Doubles,
    sums: Doubles,
    slopes: Doubles,
) -> int:
    """Add the sum and its derivative at each of `count` points."""
    for i in range(0, size, 2):
        pole, weight = poles[i], weights[i]
        next_pole, next_weight = (poles[i + 1], weights[i + 1]) if i + 1 < size else (pole, 0.0)
        for j in range(count):
            first, second = pole - origins[j] - offsets[j], next_pole - origins[j] - offsets[j]
            inverse = 1.0 / (first * second)
            first, second = inverse * second, inverse * first
            sums[j] += weight * first + next_weight * second
            slopes[j] += weight * first * first + next_weight * second * second
    return 0


def cauchy_matrix(
    size: int, poles: Doubles, origins: Doubles, offsets: Doubles, matrix: Doubles, weights: Doubles
) -> int:
    """Write 1 / (pole - root) as (root, pole), and multiply `weights` by Loewner's products.

    Started from rho, the weights become those for which these roots are exact.
    """
    for j in range(size):
        pole, origin, offset = poles[j], origins[j], offsets[j]
        for i in range(size):
            distance = poles[i] - origin - offset
            gap = -1.0 if i == j else poles[i] - pole
            inverse = 1.0 / (distance * gap)
            matrix[j * size + i] = inverse * gap
            weights[i] *= inverse * distance * distance
    return 0


KERNELS = (secular_sums, cauchy_matrix)
