"""`spectrum`: one Hessian's leading eigenpairs."""

from __future__ import annotations

from pathlib import Path

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.spectrum_files import read_spectrum
from hesspetsc._glacier.options import SpectrumOptions
from hesspetsc.jobs import _problems as problems
from hesspetsc.jobs._memory import groups_that_fit
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._pairs import Outcome, Request, compute, describe, make_plan
from hesspetsc.jobs._run import Run, job


@job(SpectrumOptions)
def spectrum(run: Run, options: SpectrumOptions) -> Path:
    """Find one Hessian's leading eigenpairs, and save them as they converge. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: What was reached is saved, and `resume` continues it.
    """
    case, control = options.case, options.control
    with claimed_output(run, case, options.resume) as path:
        problems.describe_case(run, case)
        request = Request.of(options)
        groups = groups_that_fit(
            run.comm, case, control, options.groups, request.modes, request.solver
        )
        settings = problems.functional_settings(options, options.functional)
        plan = on_root(run.comm, lambda: make_plan(settings, options.hessian, request, path))
        outcome = Outcome()
        if not plan.is_done:
            with problems.solved_problem(run, options, run.comm) as problem:
                outcome = compute(run, plan, problem, groups)
        if outcome.failure is not None:
            raise NotConverged(outcome.failure)
        run.say(describe(on_root(run.comm, lambda: read_spectrum(path)), outcome))
        if plan.has_enough:
            run.say(f"{path} has enough pairs, and is left as it is.")
            return path
    return run.announce(path)
