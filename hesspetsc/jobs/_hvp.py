"""`hvp`: both gradients, and both Hessians times the AD gradient."""

from __future__ import annotations

from pathlib import Path

from hesspetsc._engine.hessian.shell import hessian
from hesspetsc._engine.runtime.libraries import PETSc
from hesspetsc._engine.storage.files import Group, Variable, write_result
from hesspetsc._engine.storage.saving import provenance
from hesspetsc._glacier import solving
from hesspetsc._glacier.functionals import FUNCTIONALS
from hesspetsc._glacier.memory import require_memory
from hesspetsc._glacier.options import HvpOptions
from hesspetsc._glacier.results.maps import control_dimensions, on_grid, solution_variables
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job


@job(HvpOptions)
def hvp(run: Run, options: HvpOptions) -> Path:
    """Compute the AD and SOSA gradients, and both Hessians times the AD gradient. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: A solve failed.
    """
    case, functional = options.case, options.functional
    with claimed_output(run, case) as path:
        solving.describe_case(run, case)
        require_memory(run.comm, case)
        with solving.solved_problem(run, options, run.comm) as problem:
            vectors: dict[str, PETSc.Vec] = {}
            direction = problem.control.duplicate()
            for kind in ("ad", "sosa"):
                with hessian(problem, kind) as mat:
                    if kind == "ad":
                        mat.gradient.copy(direction)
                        direction.scale(1 / (direction.norm() or 1.0))
                    vectors |= {f"gradient_{kind}": mat.gradient, f"hvp_{kind}": mat * direction}
            value, variables = problem.value(), solution_variables(problem)
            dimensions = control_dimensions(problem.control_names)
            for name, vec in {**vectors, "direction": direction}.items():
                units = FUNCTIONALS[functional].units if name in vectors else "1"
                variables[name] = Variable(dimensions, on_grid(problem, vec), units)
        attributes = {
            **provenance(run.comm, True),
            "case": case.name,
            **solving.functional_settings(options, options.functional),
            "functional_value": value,
        }
        write_result(run.comm, path, "hvp", Group(attributes, variables))
    norms = ", ".join(f"{name} {vec.norm():.5g}" for name, vec in vectors.items())
    run.say(f"{functional}: J = {value:.8g}; Euclidean norms: {norms}")
    return run.announce(path)
