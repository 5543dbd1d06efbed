"""`hvp`: both gradients, and both Hessians times the AD gradient."""

from __future__ import annotations

import argparse

from hesspetsc._adjoint.shell import hessian
from hesspetsc._cli import problems
from hesspetsc._cli.console import say
from hesspetsc._cli.outputs import announce, claimed_output, provenance
from hesspetsc._cli.room import require_room
from hesspetsc._ice.physics import CONTROLS, DENSITY_UNITS
from hesspetsc._io.maps import control_dimensions
from hesspetsc._io.results import Group, Variable, write_result
from hesspetsc._runtime.libraries import MPI


def run(arguments: argparse.Namespace) -> None:
    with claimed_output(arguments, arguments.case) as path:
        case = problems.read_case(arguments)
        require_room(case)
        problem = problems.solved_problem(arguments, case)
        vectors, direction = {}, problem.control.duplicate()
        for kind in ("ad", "sosa"):
            with hessian(problem, kind) as mat:
                if kind == "ad":
                    mat.gradient.copy(direction)
                    direction.scale(1 / (direction.norm() or 1.0))
                vectors[f"gradient_{kind}"], vectors[f"hvp_{kind}"] = mat.gradient, mat * direction
        dimensions = control_dimensions(CONTROLS[arguments.control])
        units = DENSITY_UNITS[arguments.functional]
        variables = problems.solution_variables(problem) | {
            name: Variable(
                dimensions, problems.on_grid(problem, vec), units if name in vectors else "1"
            )
            for name, vec in {**vectors, "direction": direction}.items()
        }
        value = problem.value()
        attributes = {
            **provenance(arguments, True),
            "case": case.name,
            **problems.functional_settings(arguments, case),
            "functional_value": value,
        }
        write_result(MPI.COMM_WORLD, path, "hvp", Group(attributes, variables))
    norms = ", ".join(f"{name} {vec.norm():.5g}" for name, vec in vectors.items())
    say(f"{arguments.functional}: J = {value:.8g}; Euclidean norms: {norms}")
    announce(arguments, path)
