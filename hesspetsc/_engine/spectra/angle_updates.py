"""The principal angles of two nested families of subspaces, by updating their CS decomposition.

Down the ranks, A and B each lose a vector. Up the ranks their complements do, which have the same
angles. That is a rank-one change, which a secular equation in the squared tangents solves in k^2
operations. Tangents keep the angles' accuracy at both 0 and pi/2. The new principal vectors are
those of Gu and Eisenstat (1994), and only the coordinates in them of the vectors still to be
removed are kept.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hesspetsc._engine.linalg.compiled.native import kernels

# In place of deflation, sines, cosines and coordinates are at least this, and tangents differ.
_TINY, _APART = 1e-17, 1 + 2 * np.finfo(float).eps
_MOST_ITERATIONS = 400
# A Gram matrix gives the vector of a singular value s with an error of 1e-16 / s^2.
_SMALL = 0.02
_TOLERABLE_BACKWARD_ERROR = 1e-13


def _cs_decomposition(cosines: np.ndarray, sines: np.ndarray) -> list[np.ndarray]:
    """Return the singular values and left vectors of the cosines, and then those of the sines.

    A Gram matrix gives the large values' vectors. The rest have a Gram matrix of their own, which
    gives the largest of those, and so on down.
    """
    axes = np.linalg.eigh(cosines.T @ cosines)[1]
    # Noise below rounding gives a zero column a direction. Each vector is a row from here on.
    parts = [axes.T @ each.T for each in (cosines, sines)]
    parts = [each + np.random.default_rng(0).uniform(-1e-19, 1e-19, each.shape) for each in parts]
    for own, other in (parts, parts[::-1]):
        lengths, scale = np.linalg.norm(own, axis=1), 1.0
        while (is_small := lengths < _SMALL * scale).any():
            known, rest = own[~is_small] / lengths[~is_small, np.newaxis], own[is_small]
            rest -= rest @ known.T @ known
            turn = np.linalg.eigh(rest @ rest.T)[1].T
            own[is_small], other[is_small] = turn @ rest, turn @ other[is_small]
            lengths = np.linalg.norm(own, axis=1)
            scale = lengths[is_small].max()
    found = [(np.linalg.norm(each, axis=1), each.T) for each in parts]
    return [each for lengths, columns in found for each in (lengths, columns / lengths)]


def _sums(poles: np.ndarray, weights: np.ndarray, *points: np.ndarray) -> np.ndarray:
    """Return the secular sum and its derivative at these origins plus offsets."""
    found = np.zeros((2, len(points[0])))
    kernels().secular_sums(len(poles), poles, weights, len(points[0]), *points, *found)
    return found


def _roots(poles: np.ndarray, weights: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the root above each pole, as the nearest pole and an offset from it.

    The function is convex in the offset's inverse, where Newton's method converges monotonically.
    """
    offsets = np.append(np.diff(poles) / 2, weights.sum() / rho)
    values, slopes = _sums(poles, weights, poles, offsets)
    is_higher = np.append(rho + values[:-1] < 0, False)
    origins, active = poles[np.arange(len(poles)) + is_higher], np.arange(len(poles))
    offsets[is_higher] *= -1
    for _ in range(_MOST_ITERATIONS):
        steps = np.maximum((rho + values) / (offsets[active] * slopes), 0.0)
        offsets[active] /= 1 + steps
        if not len(active := active[steps > 1e-8]):  # The error left is the step's square.
            break
        values, slopes = _sums(poles, weights, origins[active], offsets[active])
    return origins, offsets


def _remove_first(
    tangents: np.ndarray, own: np.ndarray, other: np.ndarray, unpaired: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the first column of `own` out of its subspace. Return the three arrays anew.

    `own` and `other` have a row for each angle. `unpaired` is one more of `own`, along a direction
    that is orthogonal to the other subspace. Its first entry counts as at least `floor`.
    """
    order, size = np.argsort(tangents), len(tangents)
    spacing = _APART ** np.arange(size)
    poles = np.maximum.accumulate((tangents[order].clip(_TINY, 1 / _TINY) / spacing) ** 2)
    poles *= spacing**2
    secants, removed = np.sqrt(1 + poles), own[order, 0]
    last = np.copysign(max(abs(unpaired[0]), floor), unpaired[0])
    roots = _roots(poles, (np.maximum(np.abs(removed), _TINY) * secants) ** 2, last**2)
    cauchy, weights = np.empty((size, size)), np.full(size, last**2)
    kernels().cauchy_matrix(size, poles, *roots, cauchy, weights)
    exact = np.copysign(np.sqrt(weights), removed)
    if not np.abs(exact / secants - removed).max() < _TOLERABLE_BACKWARD_ERROR:
        raise FloatingPointError
    parts = (exact * secants)[:, np.newaxis] * own[order, 1:], exact[:, np.newaxis] * other[order]
    own, other = np.hsplit(cauchy @ np.hstack(parts), [own.shape[1] - 1])
    own_squares = last**2 + _sums(poles, weights * secants**2, *roots)[1]
    own = (own + last * unpaired[1:]) / np.sqrt(own_squares)[:, np.newaxis]
    other = other / np.sqrt(_sums(poles, weights, *roots)[1])[:, np.newaxis]
    return np.sqrt(sum(roots)), own, other


def updated_angles(coordinates: np.ndarray, ranks: range) -> Iterator[np.ndarray]:
    """Yield the ascending angles at these ranks, from the middle one outwards.

    B's vectors are the orthonormal columns of `coordinates`, and A's are those of the identity.
    Raises FloatingPointError at an inaccurate update.
    """
    middle = ranks[len(ranks) // 2]
    cosines, in_a, sines, beside = _cs_decomposition(*np.vsplit(coordinates[:, :middle], [middle]))
    yield np.sort(np.arctan2(sines, cosines))
    tangents, last = sines / np.maximum(cosines, _TINY), np.arange(middle - 1, ranks[0] - 1, -1)
    in_b = np.vstack([cosines * in_a, sines * beside]).T @ coordinates[:, last]
    yield from _going_down(tangents, in_a[last].T, in_b)
    # The complements' principal vectors, and the coordinates in them of the vectors to come.
    of_a = np.vstack([np.zeros_like(in_a), beside])
    of_b = np.vstack([-sines * in_a, cosines * beside])
    next_b = coordinates[:, middle : ranks[-1]]
    next_a = np.eye(len(coordinates), ranks[-1] - middle, -middle)
    a, b = of_a.T @ next_a, of_b.T @ next_b
    outside = np.dstack([next_a - of_a @ a, next_b - of_b @ b]).reshape(len(coordinates), -1)
    yield from _going_up(tangents, a, b, np.asarray(np.linalg.qr(outside, "r")))


def _going_down(tangents: np.ndarray, a: np.ndarray, b: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the angles as the subspaces lose the columns of `a` and `b`."""
    while a.shape[1]:
        # A has no unpaired direction. A stand-in takes the last root, which leaves one in B.
        tangents, a, b = _remove_first(tangents, a, b, 0 * a[0], _TINY**3)
        tangents, b, a = _remove_first(tangents[:-1], b[:-1], a[:-1], b[-1], _TINY)
        yield np.arctan(tangents)


def _going_up(
    tangents: np.ndarray, a: np.ndarray, b: np.ndarray, outside: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the angles as the complements lose the columns of `a` and `b`.

    What these have outside both subspaces has the angle 0, and comes in by one row of the triangle
    `outside` for each vector. The second of a step takes the row of the stand-in.
    """
    for at in range(0, len(outside), 2):
        a, b = np.vstack([a, outside[at, at::2]]), np.vstack([b, outside[at, at + 1 :: 2]])
        tangents, a, b = _remove_first(np.append(tangents, 0.0), a, b, 0 * a[0], _TINY**3)
        tangents[-1], a[-1] = 0.0, outside[at + 1, at + 2 :: 2]
        b[-1], unpaired = outside[at + 1, at + 1 :: 2], b[-1].copy()
        tangents, b, a = _remove_first(tangents, b, a, unpaired, _TINY)
        yield np.arctan(tangents)
