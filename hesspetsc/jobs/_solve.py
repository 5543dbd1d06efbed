"""`solve`: the velocity."""

from __future__ import annotations

from pathlib import Path

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.storage.files import Group, write_result
from hesspetsc._engine.storage.saving import provenance
from hesspetsc._glacier import solving
from hesspetsc._glacier.memory import require_memory
from hesspetsc._glacier.options import SolveOptions
from hesspetsc._glacier.results.maps import solution_variables
from hesspetsc._glacier.results.settings import case_settings
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job


@job(SolveOptions)
def solve(run: Run, options: SolveOptions) -> Path:
    """Solve the SSA for the velocity of a case. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: Newton's method failed. Its last iterate is saved.
    """
    case = options.case
    with claimed_output(run, case) as path:
        solving.describe_case(run, case)
        require_memory(run.comm, case)
        with solving.new_problem(case, "stiffness", run.comm) as problem:
            failure = None
            try:
                solving.report_solution(run, problem)
            except NotConverged as error:
                failure = error
            variables = solution_variables(problem, failure.partial if failure else None)
        attributes = {
            **provenance(run.comm, failure is None),
            "case": case.name,
            **case_settings(case),
        }
        write_result(run.comm, path, "solve", Group(attributes, variables))
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds the last iterate.")
    return run.announce(path)
