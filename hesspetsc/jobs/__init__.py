"""Each command of the program as a function, which plans, computes, saves, resumes and draws.

A job is collective on `comm`: by default that of its matrix or problem, or else the world. It
takes its command's options as keywords, returns its output's path, and raises InputError or
NotConverged where the command exits 2 or 3. It speaks only through InputWarning and these
callbacks, the first two of which `quiet` mutes:

- `report(line)` gets the lines that the command prints, on the first rank;
- `progress(hessian, converged, wanted, products)` follows each eigensolve, on its first rank;
- `stop()` is asked on every rank as the work goes. True on any has the job save and raise.

An error in a callback has the job save and stop, and is then raised on every rank. None stands for
an option's default. A message names an option by its keyword, `max_step`, or its flag, --max-step.
"""

from hesspetsc.jobs._angles import angles
from hesspetsc.jobs._any_model import compare, invert, plot, spectrum, uncertainty, verify
from hesspetsc.jobs._hvp import hvp
from hesspetsc.jobs._inspect import inspect
from hesspetsc.jobs._project import project
from hesspetsc.jobs._solve import solve

__all__ = [
    "angles",
    "compare",
    "hvp",
    "inspect",
    "invert",
    "plot",
    "project",
    "solve",
    "spectrum",
    "uncertainty",
    "verify",
]
