"""`verify`: Taylor orders of the gradient and the Hessian, and the Hessian's symmetry."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from hesspetsc._engine.errors import VerificationFailed
from hesspetsc._engine.hessian import shell
from hesspetsc._engine.hessian.taylor import asymmetry, random_projection, taylor_test
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._glacier.options import VerifyOptions
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._memory import require_memory
from hesspetsc.jobs._run import Run, job

_ORDER_SLACK = 0.2
_ASYMMETRY_LIMIT = 1e-10


@job(VerifyOptions)
def verify(run: Run, options: VerifyOptions) -> None:
    """Test the Taylor orders of gradient and Hessian, and the symmetry. Collective.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: A solve failed.
        RuntimeError: A test failed. The message names it.
    """
    case, hessian = options.case, options.hessian
    problems.describe_case(run, case)
    require_memory(run.comm, case)
    with (
        problems.solved_problem(run, options, run.comm) as problem,
        shell.hessian(problem, hessian) as mat,
        problem.frozen() if hessian == "sosa" else nullcontext(),
    ):
        test, projection = taylor_test(problem, mat), random_projection(mat)
    if hessian == "sosa":
        run.say("SOSA is tested against the model with frozen viscosity and effective friction.")
    run.say(f"{'step':>10} {'J less gradient':>16} {'less Hessian':>16}")
    for step, (first, second) in zip(test.steps, test.remainders, strict=True):
        run.say(f"{step:10.2e} {first:16.3e} {second:16.3e}")
    checks = {_describe_order("Gradient", test.order(1), 2): test.order(1) >= 2 - _ORDER_SLACK}
    if hessian == "gauss-newton":
        run.say("Gauss-Newton leaves terms out, so it has no Taylor order of its own.")
        curvatures = on_root(run.comm, lambda: np.linalg.eigvalsh(projection + projection.T))
        checks["Curvature not negative"] = curvatures[0] >= -1e-10 * abs(curvatures[-1])
    else:
        checks[_describe_order("Hessian", test.order(2), 3)] = test.order(2) >= 3 - _ORDER_SLACK
    skew = asymmetry(projection)
    checks[f"Asymmetry {skew:.1e} (at most {_ASYMMETRY_LIMIT:g})"] = skew <= _ASYMMETRY_LIMIT
    for text, passed in checks.items():
        run.say(f"{text}: {'ok' if passed else 'FAILED'}")
    if failed := [text for text, passed in checks.items() if not passed]:
        raise VerificationFailed(f"{'; '.join(failed)}.")


def _describe_order(name: str, order: float, expected: int) -> str:
    if np.isinf(order):
        return f"{name}: the remainder is within rounding at every step"
    return f"{name} order {order:.2f} (expected {expected})"
