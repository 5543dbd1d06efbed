"""The commands, and the split of a command line between the program and PETSc."""

from __future__ import annotations

import argparse
import difflib
import os
import re
from typing import Any, NoReturn

from hesspetsc._cli import options
from hesspetsc._engine.errors import InputError
from hesspetsc._engine.options import flag
from hesspetsc._glacier.domains import EXTENTS
from hesspetsc._glacier.options import Default, check_options

COMMANDS = {
    "compare": (
        "the main job: AD and SOSA spectra, residuals, principal angles and figures",
        "compare twisty-stream --modes 500 --solver block",
    ),
    "inspect": (
        "what is read from a case's files and what is not, with every warning",
        "inspect bedmachine.nc velocity.nc --bounds -1.7e6 -1.5e6 -4e5 0",
    ),
    "solve": ("the SSA velocity", "solve glacier.nc --friction 2000 --output velocity.h5"),
    "hvp": ("both gradients, and both Hessians times the AD gradient", "hvp ice-shelf"),
    "spectrum": (
        "leading eigenpairs and their residuals",
        "spectrum twisty-stream --modes 100 --output ad.h5 --resume -eps_monitor",
    ),
    "angles": ("principal angles between two stored spectra", "angles ad.h5 sosa.h5"),
    "verify": (
        "Taylor orders of gradient and Hessian, and symmetry",
        "verify ice-shelf --cells 40 --hessian sosa",
    ),
    "invert": (
        "the MAP estimate of the control, given the observations",
        "invert glacier.nc --control both --output inversion.h5",
    ),
    "uncertainty": (
        "the Laplace posterior of an inversion",
        "uncertainty inversion.h5 --check-samples 20",
    ),
    "project": (
        "thickness and sea level in time; from an inversion, with an error bar",
        "project inversion.h5 --years 50 --melt depth",
    ),
    "plot": ("the figures of any result", "plot ad.h5 --output figures"),
}
_PETSC_NOTE = (
    "Every option with one dash goes to PETSc: -eps_* to the eigensolver, -hessian_ksp_* and\n"
    "-hessian_pc_* to the Hessian's linear solver, -snes_*, -ksp_* and -pc_* to the forward\n"
    "solve, and -tao_* to the inversion.\n\n"
    "Exit codes: 0 done, 2 bad usage or input, 3 not converged, 1 anything else."
)
_CASE_SUFFIXES = (".nc", ".h5", ".nc.gz", ".tif", ".tiff", ".zarr", ".mat")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d.*|inf(inity)?|nan)", re.IGNORECASE)
_KEYWORD = re.compile(r'`([a-z_]+)(?:="?([^`"]+)"?)?`')


class HelpRequested(Exception):
    """Raised for --help. It carries the help text, so that only one rank prints it."""


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises where argparse would print and exit on every rank."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def print_help(self, file: object = None) -> NoReturn:
        raise HelpRequested(self.format_help())


def _settings(description: str, example: str) -> dict:
    """Return the constructor arguments that the program's parser and each command's share."""
    return {
        "description": description,
        "epilog": f"Example:\n  mpiexec -n 2 hesspetsc {example}\n\n{_PETSC_NOTE}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
        "add_help": False,
        "argument_default": argparse.SUPPRESS,
    }


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of the program's own options, with a subparser for each command."""
    about = "Hessians of the shallow-shelf equations (SSA) and their spectra, on PETSc and SLEPc."
    parser = _Parser("hesspetsc", **_settings(about, COMMANDS["compare"][1]))
    parser.add_argument("--version", action="store_true", help="of hesspetsc and its libraries")
    choice = parser.add_subparsers(dest="command", metavar="COMMAND", prog="hesspetsc")
    commands = {
        name: choice.add_parser(name, help=summary, **_settings(f"{name}: {summary}.", example))
        for name, (summary, example) in COMMANDS.items()
    }
    for each in (parser, *commands.values()):
        each.add_argument("--help", action="help", help="show this text")
    for name, functional in (
        ("inspect", None),
        ("solve", None),
        ("project", None),
        ("hvp", Default.FUNCTIONAL),
        ("verify", Default.FUNCTIONAL),
        ("spectrum", Default.SPECTRUM_FUNCTIONAL),
        ("compare", Default.SPECTRUM_FUNCTIONAL),
        ("invert", "likelihood"),
    ):
        commands[name].usage = "%(prog)s CASE [CASE ...] [options] [PETSc options]"
        options.add_case(commands[name], functional)
    commands["angles"].add_argument("paths", nargs=2, metavar="SPECTRUM.h5")
    commands["angles"].add_argument("--modes", type=int, metavar="K", help="at most (all)")
    commands["uncertainty"].add_argument("paths", nargs=1, metavar="INVERSION.h5")
    commands["plot"].add_argument("paths", nargs=1, metavar="PATH", help="a file or folder")
    for name in ("verify", "spectrum", "uncertainty"):
        options.add_hessian(commands[name])
    for name in ("spectrum", "compare", "uncertainty"):
        options.add_eigensolver(commands[name])
    default = f"{Default.INVERSION_HESSIAN}, and ad in the trust-region phase"
    options.add_hessian(commands["invert"], default)
    options.add_inversion(commands["invert"])
    options.add_posterior(commands["uncertainty"])
    options.add_projection(commands["project"])
    options.add_forcing(commands["inspect"].add_argument)
    for name, each in commands.items():
        what = "folder" if name in ("compare", "plot", "inspect") else "file"
        options.add_output(
            each,
            None if name == "verify" else what,
            resumable=name in ("spectrum", "compare", "invert", "project"),
        )
    return parser


def own_options(parser: argparse.ArgumentParser) -> set[str]:
    """Return the flags of the program and of all its commands."""
    names: set[str] = set()
    for action in parser._actions:  # noqa: SLF001  (argparse has no public list.)
        names.update(action.option_strings)
        if isinstance(action.choices, dict):
            names.update(*map(own_options, action.choices.values()))
    return names


def with_flags(message: str) -> str:
    """Spell a message's keywords as flags: `method="exact"` becomes --method exact."""
    flags = own_options(build_parser())

    def spelt(keyword: re.Match[str]) -> str:
        name, value = keyword.groups(default="")
        return f"{flag(name)} {value}".rstrip() if flag(name) in flags else keyword[0]

    return _KEYWORD.sub(spelt, message)


def _is_petsc_option(word: str) -> bool:
    """Whether a word has one leading dash and is not a negative number."""
    return bool(re.match(r"-[^-\s]", word)) and not _NEGATIVE_NUMBER.fullmatch(word)


def _is_ours(word: str) -> bool:
    """Whether a word after a PETSc option is not its value, as in `-log_view ice-shelf`."""
    if word.startswith("--") or word in COMMANDS or word in EXTENTS:
        return True
    if ":" not in word and word.rstrip("/").endswith(_CASE_SUFFIXES):
        return True
    if not os.path.isfile(word) or not os.access(word, os.R_OK):
        return False
    with open(word, "rb") as stream:
        return stream.read(4).startswith((b"CDF", b"\x89HDF", b"II*", b"MM\0*", b"MATL"))


def split_arguments(words: list[str]) -> tuple[list[str], list[str]]:
    """Split a command line into the program's words and PETSc's."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for index, word in enumerate(words):
        if word == "--":
            return ours + words[index:], theirs
        if word == "--calibrate" and any(map(_is_ours, words[index + 1 : index + 2])):
            ours.append(f"{word}={Default.CALIBRATE}")  # What follows, such as CASE, is no value.
        elif _is_petsc_option(word) or (takes_value and not _is_ours(word)):
            theirs.append(word)
        else:
            # argparse takes -1.7e6 for an option, unless it starts with a space.
            ours.append(" " + word if _NEGATIVE_NUMBER.fullmatch(word) else word)
        takes_value = _is_petsc_option(word)
    return ours, theirs


def parse(words: list[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the command with the options that were given, and the words for PETSc.

    Raises:
        HelpRequested: For --help.
        InputError: If an option is unknown, misspelt or has a bad value.
    """
    ours, theirs = split_arguments(words)
    parser = build_parser()
    if slips := [
        word for word in theirs if f"-{word}" in own_options(parser) - {"--help", "--version"}
    ]:
        raise InputError(f"{slips[0]} would go to PETSc. Write -{slips[0]}, with two dashes.")
    if glued := [word for word in theirs if _is_petsc_option(word) and "=" in word]:
        raise InputError(f"PETSc would ignore {glued[0]}. Write {glued[0].replace('=', ' ', 1)}.")
    if {"-h", "-help"} & set(theirs) and len(ours) <= 1:
        ours.append("--help")
    arguments, unknown = parser.parse_known_args(ours, argparse.Namespace(command=None))
    if unknown:
        near = difflib.get_close_matches(unknown[0], own_options(parser) - {unknown[0]}, 1, 0.8)
        program = f"hesspetsc {arguments.command or ''}".strip()
        hint = f"Did you mean {near[0]}? " if near else ""
        if not near and re.match(r"--[a-z]+_", unknown[0]):
            hint = "PETSc's options have one dash. "
        raise InputError(f"`{program}` does not take {unknown[0]}. {hint}See `{program} --help`.")
    if arguments.command is None and "version" not in arguments:
        parser.error(f"give a command: {', '.join(COMMANDS)}")
    check_options(vars(arguments), arguments.command)  # Now, and not after a long read of the case.
    return vars(arguments), theirs
