"""The program's own options, in the groups that commands share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hesspetsc._ice.physics import CONTROLS, FUNCTIONALS, SLIDING_LAWS, Physics

Parser = argparse.ArgumentParser

PHYSICS_HELP = {
    "glen_exponent": "Glen's n",
    "rate_factor": "a uniform A, in Pa^-n yr^-1 (the file's, or 1.1045e-17)",
    "strain_rate_floor": "in 1/yr (1e-5 for files, 1e-2 for the built-in domains)",
    "ice_density": "in kg/m3",
    "water_density": "in kg/m3",
    "gravity": "in m/s2",
    "sliding_exponent": "m of the Weertman and Coulomb laws",
    "coulomb_speed": "s_0 of the Coulomb law, in m/yr",
    "sliding_speed_floor": "smooths the sliding laws at rest, in m/yr",
    "friction_speed": "take the friction as linear, and convert it at this speed in m/yr",
    "speed_floor": "smooths a functional's speeds at rest, in m/yr",
    "min_thickness": "thinner ice is dropped, in m",
}


def _checked(kind: type, holds: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if holds(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text.strip()!r}")

    return convert


positive = _checked(float, lambda value: 0 < value < math.inf, "a finite number above 0")
not_negative = _checked(float, lambda value: 0 <= value < math.inf, "a finite number, 0 or more")
finite = _checked(float, math.isfinite, "a finite number")
count = _checked(int, lambda value: 1 <= value < 2**62, "a whole number, 1 or more")
whole = _checked(int, lambda value: 0 <= value < 2**62, "a whole number, 0 or more")


def _assignment(text: str) -> tuple[str, str]:
    role, _, value = text.partition("=")
    if not role or not value:
        raise argparse.ArgumentTypeError(f"must have the form ROLE=VALUE, not {text!r}")
    return role.strip().lower(), value


def case(parser: Parser, functional: str | None) -> None:
    """`functional` is the command's default, or None if it has no such choice."""
    parser.add_argument(
        "case", nargs="+", metavar="CASE", help="twisty-stream, ice-shelf, or NetCDF/HDF5 files"
    )
    add = parser.add_argument_group("the case").add_argument
    add("--cells", type=count, metavar="N", help="cells along x of a built-in domain")
    pairs: dict[str, Any] = {"type": _assignment, "action": "append", "default": []}
    add("--var", **pairs, metavar="ROLE=NAME", help="a field's name, or FILE:NAME, or none")
    add("--units", **pairs, metavar="ROLE=UNITS", help="the units of a field, or of x or y")
    add("--time", type=int, metavar="INDEX", help="which of several times, from 0; -1 is the last")
    add(
        "--bounds",
        type=finite,
        nargs=4,
        metavar=("XMIN", "XMAX", "YMIN", "YMAX"),
        help="crop, in m",
    )
    add("--spacing", type=positive, metavar="DX", help="resample to square cells, in m")
    add("--friction", type=not_negative, metavar="C", help="a uniform one (Pa yr/m if linear)")
    add("--keep-zeros", action="store_true", help="observed zeros are still ice, not gaps")
    add("--ignore-projection", action="store_true", help="join files whose projections differ")

    add = parser.add_argument_group("physics, in m, yr and Pa").add_argument
    add("--sliding", choices=SLIDING_LAWS, help="the sliding law (linear)")
    for name, text in PHYSICS_HELP.items():
        default = (
            ""
            if "(" in text or getattr(Physics, name) is None
            else f" ({getattr(Physics, name):g})"
        )
        add(f"--{name.replace('_', '-')}", type=positive, metavar="X", help=text + default)

    if functional is not None:
        add = parser.add_argument_group("the functional").add_argument
        add("--control", choices=tuple(CONTROLS), default="stiffness", help="(stiffness)")
        inverts = functional == "likelihood"
        if not inverts:
            add("--functional", choices=FUNCTIONALS, default=functional, help=f"({functional})")
        add(
            "--observations",
            choices=("file", "model", "twin")[: 2 + inverts],
            help=f"what a misfit is against (the file's if it has any, else "
            f"{'a twin experiment on a built-in domain' if inverts else 'the model'})",
        )
        add(
            "--observation-error",
            type=positive,
            metavar="SIGMA",
            help="of the likelihood, in m/yr (the file's, or 20)",
        )


def hessian(parser: Parser, default: str = "ad") -> None:
    choices = ("ad", "sosa", "gauss-newton")
    parser.add_argument("--hessian", choices=choices, default=default, help=f"({default})")


def eigensolver(parser: Parser) -> None:
    add = parser.add_argument_group("the eigensolver").add_argument
    add("--modes", type=count, metavar="K", help="eigenpairs wanted (50)")
    add(
        "--min-eigenvalue",
        type=positive,
        metavar="X",
        help="stop before K where their size falls below X",
    )
    add(
        "--solver", choices=("krylov-schur", "block"), default="krylov-schur", help="(krylov-schur)"
    )
    add("--groups", type=count, metavar="G", help="groups of ranks that each hold a factor")


def _hessian_scale(add: Callable[..., object]) -> None:
    add(
        "--hessian-scale",
        type=positive,
        default=1.0,
        metavar="X",
        help="a factor on the Hessian (1)",
    )


def inversion(parser: Parser) -> None:
    add = parser.add_argument_group("the inversion").add_argument
    add(
        "--prior-std",
        type=positive,
        nargs="+",
        metavar="S",
        help="of the logarithm, for each control (0.5 for stiffness, 1 for friction)",
    )
    add(
        "--prior-length",
        type=positive,
        nargs="+",
        metavar="L",
        help="in m, for each control (20000)",
    )
    add("--method", choices=("newton", "lbfgs"), default="newton", help="(newton)")
    add("--groups", type=count, metavar="G", help="groups of ranks that each hold a factor")
    add("--gradient", choices=("ad", "sosa"), default="ad", help="(ad, the exact one)")
    _hessian_scale(add)
    add(
        "--tolerance",
        type=positive,
        default=0.1,
        metavar="X",
        help="stop when a step promises less (0.1)",
    )
    add(
        "--max-step",
        type=positive,
        default=1.5,
        metavar="X",
        help="the most that a step changes (1.5)",
    )
    add("--seed", type=whole, default=0, help="of a twin experiment's truth and noise (0)")


def posterior(parser: Parser) -> None:
    add = parser.add_argument_group("the posterior").add_argument
    add("--samples", type=whole, default=8, metavar="N", help="draws from it (8)")
    add("--seed", type=whole, default=0, help="of the samples (0)")
    add(
        "--probes",
        type=count,
        default=2048,
        metavar="N",
        help="for the pointwise deviations (2048)",
    )
    _hessian_scale(add)
    add(
        "--quantity",
        choices=("grounding-line-flux", "speed"),
        help="of interest (the flux if there is a grounding line, else the integral of speed)",
    )


def output(parser: Parser, what: str | None, resumable: bool = False) -> None:
    add = parser.add_argument_group("output").add_argument
    if what is not None:
        add("--output", type=Path, metavar="PATH", help=f"a {what} (a new name under results/)")
        add("--overwrite", action="store_true", help="replace an existing result")
    if resumable:
        add("--resume", action="store_true", help="continue or extend an existing result")
        add(
            "--save-every",
            type=not_negative,
            metavar="SECONDS",
            help="between saves (2, or 30 for --solver block; more if they are slow)",
        )
    add("--no-plots", action="store_true", help="draw no figures")
    add("--quiet", action="store_true", help="print only warnings and errors")
