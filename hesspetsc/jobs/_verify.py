"""`verify`: Taylor orders of the gradient and the Hessian, and the Hessian's symmetry."""

from __future__ import annotations

from hesspetsc._engine.errors import VerificationFailed
from hesspetsc._engine.hessian.taylor import remainders_of_kind, symmetry_checks
from hesspetsc._engine.options import VerifyOptions
from hesspetsc.jobs._model import Model
from hesspetsc.jobs._run import Run


def verify(run: Run, options: VerifyOptions, model: Model) -> None:
    """Report each test, and raise VerificationFailed if any fails. Collective."""
    kind = model.kind(options.hessian)
    model.describe()
    model.reserve(1)
    with model.solved(run.comm), model.hessian(kind) as mat:
        checks = symmetry_checks(mat, kind)
        test = model.problem and remainders_of_kind(model.problem, mat, kind)
    if test is None:
        run.say("This matrix is the Hessian of no known cost, so only its symmetry is tested.")
    else:
        if kind == "sosa":
            run.say("SOSA is tested against the model with frozen coefficients.")
        run.say(f"{'step':>10} {'J less gradient':>16} {'less Hessian':>16}")
        for step, (first, second) in zip(test.steps, test.remainders, strict=True):
            run.say(f"{step:10.2e} {first:16.3e} {second:16.3e}")
        if kind == "gauss-newton":
            run.say("Gauss-Newton leaves terms out, so it has no Taylor order of its own.")
        checks = test.checks(kind) | checks
    for text, passed in checks.items():
        run.say(f"{text}: {'ok' if passed else 'FAILED'}")
    if failed := [text for text, passed in checks.items() if not passed]:
        raise VerificationFailed(f"{'; '.join(failed)}.")
