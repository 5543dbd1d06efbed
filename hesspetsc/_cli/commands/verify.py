"""`verify`: Taylor orders of the gradient and the Hessian, and the Hessian's symmetry."""

from __future__ import annotations

import argparse
import sys

import numpy as np

from hesspetsc._adjoint.shell import hessian
from hesspetsc._adjoint.taylor import asymmetry, random_projection, taylor_test
from hesspetsc._cli import problems
from hesspetsc._cli.console import say
from hesspetsc._cli.room import require_room
from hesspetsc._runtime.libraries import MPI

_ORDER_SLACK = 0.2
_ASYMMETRY_LIMIT = 1e-10


def run(arguments: argparse.Namespace) -> int:
    case = problems.read_case(arguments)
    require_room(case)
    problem = problems.solved_problem(arguments, case)
    with hessian(problem, arguments.hessian) as mat:
        if arguments.hessian == "sosa":
            say(
                "SOSA is tested against the model with its viscosity and effective friction frozen."
            )
            problem._freeze()
        test, projection = taylor_test(problem, mat), random_projection(mat)
    say(f"{'step':>10} {'J less gradient':>16} {'less Hessian':>16}")
    for step, (first, second) in zip(test.steps, test.remainders, strict=True):
        say(f"{step:10.2e} {first:16.3e} {second:16.3e}")
    checks = {_order("Gradient", test.order(1), 2): test.order(1) >= 2 - _ORDER_SLACK}
    if arguments.hessian == "gauss-newton":
        say("Gauss-Newton leaves terms out, so it has no Taylor order of its own.")
        curvatures = np.linalg.eigvalsh(projection + projection.T)
        checks["Curvature not negative"] = curvatures[0] >= -1e-10 * abs(curvatures[-1])
    else:
        checks[_order("Hessian", test.order(2), 3)] = test.order(2) >= 3 - _ORDER_SLACK
    skew = asymmetry(projection)
    checks[f"Asymmetry {skew:.1e} (at most {_ASYMMETRY_LIMIT:g})"] = skew <= _ASYMMETRY_LIMIT
    for text, passed in checks.items():
        say(f"{text}: {'ok' if passed else 'FAILED'}")
    failed = [text for text, passed in checks.items() if not passed]
    if failed and MPI.COMM_WORLD.rank == 0:
        print(f"hesspetsc: verify failed: {'; '.join(failed)}.", file=sys.stderr, flush=True)
    return int(bool(failed))


def _order(name: str, order: float, expected: int) -> str:
    if np.isinf(order):
        return f"{name}: the remainder is within rounding at every step"
    return f"{name} order {order:.2f} (expected {expected})"
