"""`spectrum`: one Hessian's leading eigenpairs."""

from __future__ import annotations

import argparse

from hesspetsc._cli import problems, signals
from hesspetsc._cli.console import say
from hesspetsc._cli.outputs import announce, claimed_output
from hesspetsc._cli.room import groups_that_fit
from hesspetsc._cli.spectrum_job import Outcome, compute, describe, make_plan
from hesspetsc._errors import NotConverged
from hesspetsc._io.spectrum_files import read_spectrum
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI


def run(arguments: argparse.Namespace) -> None:
    world = MPI.COMM_WORLD
    with claimed_output(arguments, arguments.case) as path:
        case = problems.read_case(arguments)
        modes = problems.wanted_modes(arguments, case, arguments.control)
        groups = groups_that_fit(arguments, case, arguments.control, modes)
        plan = on_root(world, lambda: make_plan(arguments, case, arguments.hessian, path, modes))
        if plan.stored is not None and plan.is_done:
            say(describe(plan.stored, Outcome()))
            say(f"{path} has enough pairs, and is left as it is.")
            return
        signals.stop_on_signals()
        outcome = compute(arguments, plan, problems.solved_problem(arguments, case), groups)
        if outcome.failure is not None:
            raise NotConverged(outcome.failure)
        say(describe(on_root(world, lambda: read_spectrum(path)), outcome))
    announce(arguments, path)
