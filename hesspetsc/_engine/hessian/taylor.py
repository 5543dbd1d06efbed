"""Taylor and symmetry tests of a gradient and a Hessian."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.hessian import shell
from hesspetsc._engine.hessian.linearisation import Problem
from hesspetsc._engine.linalg.blocks import block_multiplier, summed
from hesspetsc._engine.linalg.noise import gaussian_noise, natural_rows
from hesspetsc._engine.runtime.collective import fail_together, on_root
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

_FIRST_STEP, _MOST_STEPS, _MOST_DECADES = 0.1, 10, 24
# Remainders under this fraction of J are the forward solve's rounding errors.
_NOISE = 1e-11
# The first step's last remainder should lie between these fractions of J.
_SMALLEST_FIRST, _LARGEST_FIRST = 1e-8, 0.1
_ORDER_SLACK, _ASYMMETRY_LIMIT = 0.2, 1e-10


class Orders(NamedTuple):
    """The orders of J's remainders, after the gradient's term and after the Hessian's."""

    gradient: float
    hessian: float


@dataclass(frozen=True)
class Remainders:
    """The remainders of J's first- and second-order Taylor expansions, at steps that halve."""

    steps: np.ndarray
    remainders: np.ndarray
    noise: np.ndarray

    def order(self, derivatives: int) -> float:
        """Return the observed order of the remainder after this many derivatives.

        It is fitted to the three smallest steps above rounding error, and infinite without two.
        """
        remainders = self.remainders[:, derivatives - 1]
        clear = np.flatnonzero(remainders > self.noise)[-3:]
        if len(clear) < 2:
            return np.inf
        return float(np.polyfit(np.log(self.steps[clear]), np.log(remainders[clear]), 1)[0])

    def checks(self, kind: str) -> dict[str, bool]:
        """Return each order in words, and whether it is right. Gauss-Newton has no order."""
        found = {}
        for count, name in enumerate(("Gradient", "Hessian")[: 1 + (kind != "gauss-newton")], 1):
            text = f"{name} order {self.order(count):.2f} (expected {count + 1})"
            if np.isinf(self.order(count)):
                text = f"{name}: the remainder is within rounding at every step"
            found[text] = self.order(count) >= count + 1 - _ORDER_SLACK
        return found


def taylor_remainders(problem: Problem, hessian: PETSc.Mat) -> Remainders:
    """Compare J along a fixed random direction with its Taylor expansions. Collective.

    The first step is moved by decades until it suits the control's unit.
    """
    direction, product = hessian.createVecs()
    # The mean keeps the derivatives large; noise alone would average out.
    direction.array[:] = 0.5 + 0.5 * gaussian_noise(natural_rows(hessian), [0])[0]
    hessian.mult(direction, product)
    slope = problem.cell_area * hessian.gradient.dot(direction)
    curvature = problem.cell_area * product.dot(direction)
    origin, value = problem.control.copy(), problem.value()

    def at(step: float) -> tuple[float, float, float]:
        """Return the two remainders, and the size of J."""
        problem.control.waxpy(step, direction, origin)
        try:
            with fail_together(mpi_comm(origin)):
                change = float(problem.value() - value)
        except NotConverged:
            change = np.nan
        first = change - step * slope
        return abs(first), abs(first - step**2 * curvature / 2), max(abs(value), abs(change))

    try:
        step, rows, has_shrunk = _FIRST_STEP, [at(_FIRST_STEP)], False
        for _ in range(_MOST_DECADES):
            _, last, size = rows[0]
            if not last <= _LARGEST_FIRST * size < np.inf:
                step, has_shrunk = step / 10, True
            elif last < _SMALLEST_FIRST * size and size == abs(value) and not has_shrunk:
                step *= 10
            else:
                break
            rows = [at(step)]
        while len(rows) < 3 or (len(rows) < _MOST_STEPS and rows[-1][1] > _NOISE * rows[-1][2]):
            rows.append(at(step / 2 ** len(rows)))
    finally:
        origin.copy(problem.control)
    if not np.isfinite(table := np.array(rows)).all():
        raise NotConverged("The Taylor test found no steps at which J is finite.")
    return Remainders(step / 2.0 ** np.arange(len(rows)), table[:, :2], _NOISE * table[:, 2])


def remainders_of_kind(problem: Problem, hessian: PETSc.Mat, kind: str) -> Remainders | None:
    """Return the remainders against the model of which this kind is the true derivative, if any."""
    if kind == "sosa" and not hasattr(problem, "frozen"):
        return None
    with problem.frozen() if kind == "sosa" else nullcontext():  # type: ignore[attr-defined]
        return taylor_remainders(problem, hessian)


def taylor_test(problem: Problem, kind: str = "ad") -> Orders:
    """Test a problem's gradient and Hessian against its value, at the present control. Collective.

    Args:
        problem: It is left as it was found.
        kind: The Hessian. Of "gauss-newton", only the gradient can be wrong.

    Returns:
        The orders of the gradient's and the Hessian's remainders, which should be 2 and 3. One that
        is within rounding at every step, as a quadratic's is, is infinite.

    Raises:
        InputError: An order is too low, or this kind is the derivative of no model.
    """
    with shell.hessian(problem, kind) as mat:
        found = remainders_of_kind(problem, mat, kind)
    if found is None:
        raise InputError("SOSA approximates both derivatives, so it has no Taylor order.")
    if failed := [text for text, passed in found.checks(kind).items() if not passed]:
        raise InputError(f"The derivatives are not those of the problem's J: {'; '.join(failed)}.")
    return Orders(found.order(1), found.order(2))


def random_projection(hessian: PETSc.Mat) -> np.ndarray:
    """Return X^T H X for four fixed random vectors X. Collective."""
    probes = gaussian_noise(natural_rows(hessian), range(4))
    return summed(mpi_comm(hessian), probes @ block_multiplier(hessian)(probes).T)


def asymmetry(projection: np.ndarray) -> float:
    """Return the largest entry of A - A^T relative to that of A, for a small dense matrix A."""
    return float(np.abs(projection - projection.T).max() / (np.abs(projection).max() or 1.0))


def symmetry_checks(hessian: PETSc.Mat, kind: str) -> dict[str, bool]:
    """Return, in words, whether random vectors find it symmetric, and Gauss-Newton semidefinite."""
    skew = asymmetry(small := random_projection(hessian))
    found = {f"Asymmetry {skew:.1e} (at most {_ASYMMETRY_LIMIT:g})": skew <= _ASYMMETRY_LIMIT}
    if kind == "gauss-newton":
        values = on_root(mpi_comm(hessian), lambda: np.linalg.eigvalsh(small + small.T))
        found["Curvature not negative"] = values[0] >= -1e-10 * abs(values[-1])
    return found
