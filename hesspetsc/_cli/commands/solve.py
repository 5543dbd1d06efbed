"""`solve`: the velocity."""

from __future__ import annotations

import argparse

from hesspetsc._cli import problems
from hesspetsc._cli.outputs import announce, claimed_output, provenance
from hesspetsc._cli.room import require_room
from hesspetsc._errors import NotConverged
from hesspetsc._io.results import Group, write_result
from hesspetsc._io.settings import case_settings
from hesspetsc._runtime.libraries import MPI


def run(arguments: argparse.Namespace) -> None:
    with claimed_output(arguments, arguments.case) as path:
        case = problems.read_case(arguments)
        require_room(case)
        problem, failure = problems.new_problem(case), None
        try:
            problems.report_solution(problem)
        except NotConverged as error:
            failure = error
        attributes = {
            **provenance(arguments, failure is None),
            "case": case.name,
            **case_settings(case),
        }
        variables = problems.solution_variables(problem, failure.partial if failure else None)
        write_result(MPI.COMM_WORLD, path, "solve", Group(attributes, variables))
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds the last iterate.")
    announce(arguments, path)
