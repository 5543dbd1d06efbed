"""The commands' parser, made from their options' declarations. It sets PETSc's words aside."""

from __future__ import annotations

import argparse
import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, Field
from pathlib import Path
from typing import Any, NoReturn, get_args

from hesspetsc._cli.launcher import launched_rank
from hesspetsc._engine import options as engine
from hesspetsc._engine.errors import InputError
from hesspetsc._engine.models.matrix_files import is_matrix_file
from hesspetsc._engine.options import OneOf, check_options, declared, flag
from hesspetsc._glacier import options as glacier
from hesspetsc._glacier.domains import EXTENTS
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.options import ReadingOptions

# Each command's options, summary and example.
COMMANDS: dict[str, tuple[type, str, str]] = {
    "compare": (
        glacier.CompareOptions,
        "two Hessians' spectra, residuals, principal angles and figures",
        "compare twisty-stream --modes 500 --solver block",
    ),
    "inspect": (
        glacier.InspectOptions,
        "what is read from a glacier's files and what is not, with every warning",
        "inspect bedmachine.nc velocity.nc --bounds -1.7e6 -1.5e6 -4e5 0",
    ),
    "solve": (
        glacier.SolveOptions,
        "a glacier's velocity, by the shallow-shelf approximation (SSA)",
        "solve glacier.nc --friction 2000 --output velocity.h5",
    ),
    "hvp": (
        glacier.HvpOptions,
        "a glacier's two gradients, and both Hessians times the AD gradient",
        "hvp ice-shelf",
    ),
    "spectrum": (
        glacier.SpectrumOptions,
        "leading eigenpairs and their residuals",
        "spectrum stiffness.mtx --mass mass.mtx --modes 200 --output pairs.h5 -eps_monitor",
    ),
    "angles": (
        engine.AnglesOptions,
        "principal angles between two stored spectra",
        "angles ad.h5 sosa.h5",
    ),
    "verify": (
        glacier.VerifyOptions,
        "Taylor orders of gradient and Hessian, and symmetry",
        "verify ice-shelf --cells 40 --hessian sosa",
    ),
    "invert": (
        glacier.InvertOptions,
        "the MAP estimate of the control, given the observations",
        "invert model.py:build --output inversion.h5",
    ),
    "uncertainty": (
        glacier.UncertaintyOptions,
        "the Laplace posterior of an inversion",
        "uncertainty inversion.h5 --model model.py:build",
    ),
    "project": (
        glacier.ProjectOptions,
        "a glacier's thickness and sea level in time; from an inversion, with an error bar",
        "project inversion.h5 --years 50",
    ),
    "plot": (engine.PlotOptions, "the figures of any result", "plot ad.h5 --output figures"),
}
# The flag of each keyword that the command line has. A switch that is on has --no-NAME.
_FLAGS = {
    name: words.get("flag", flag("no_" * (each.default is True) + name))
    for options in (ReadingOptions, Physics, *(each[0] for each in COMMANDS.values()))
    for name, each in declared(options).items()
    if each.kw_only and "python_only" not in (words := each.metadata["words"])
}
OWN_FLAGS = {*_FLAGS.values(), "--help", "--version"}
_PETSC_NOTE = (
    "Every option with one dash goes to PETSc: -eps_* to the eigensolver, -hessian_ksp_* and\n"
    "-hessian_pc_* to the Hessian's linear solver, -snes_*, -ksp_* and -pc_* to the forward\n"
    "solve, and -tao_* to the inversion.\n\n"
    "Exit codes: 0 done, 2 bad usage or input, 3 not converged, 1 anything else."
)
_CASE_SUFFIXES = (".nc", ".h5", ".nc.gz", ".tif", ".tiff", ".zarr", ".mat", ".mtx")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d.*|inf(inity)?|nan)", re.IGNORECASE)
_KEYWORD = re.compile(r'`([a-z_]+)(?:="?([^`"]+)"?)?`')


class _Parser(argparse.ArgumentParser):
    """The parser of the program or of a command. Only the first rank prints its help."""

    def __init__(self, prog: str, description: str, example: str, **_: Any) -> None:
        super().__init__(
            prog,
            description=description,
            epilog=f"Example:\n  mpiexec -n 2 hesspetsc {example}\n\n{_PETSC_NOTE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            add_help=False,
            argument_default=argparse.SUPPRESS,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def print_help(self, file: Any = None) -> None:
        if launched_rank() == 0:
            super().print_help(file)


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of the program's own options, with a subparser for each command."""
    about = "Matrix-free Hessians of any model, their spectra and posteriors, on PETSc and SLEPc."
    parser = _Parser("hesspetsc", about, COMMANDS["compare"][2])
    parser.add_argument("--version", action="store_true", help="of hesspetsc and its libraries")
    choice = parser.add_subparsers(dest="command", metavar="COMMAND", prog="hesspetsc")
    parser.add_argument("--help", action="help", help="show this text")
    for name, (options, summary, example) in COMMANDS.items():
        each = choice.add_parser(
            name, help=summary, description=f"{name}: {summary}.", example=example
        )
        each.add_argument("--help", action="help", help="show this text")
        classes = [options]
        if "case" in declared(options):  # The job takes a case that is read; the command reads it.
            each.usage = "%(prog)s CASE [CASE ...] [options] [PETSc options]"
            text = f"{', '.join(EXTENTS)}, gridded files, or a result of invert"
            classes = [ReadingOptions, Physics, options]
            if issubclass(options, engine.ModelOptions):
                text = f"FILE.py:NAME, module:NAME, a matrix file, or a glacier: {text}"
                classes = [options, ReadingOptions, Physics]
            each.add_argument("case", nargs="+", metavar="CASE", help=text)
        unused = ("output", "overwrite") if name == "verify" else ()
        _add_options(each, *classes, without=("case", *unused))
    return parser


def _add_options(parser: argparse.ArgumentParser, *classes: type, without: tuple[str, ...]) -> None:
    """Add the classes' inputs and options, each under the docstring of the class that declares it.

    Of an option in several classes, the first declaration counts. One that is not given stays out
    of the job's keywords.
    """
    groups: dict[str, Any] = {}
    added = set(without)
    for options in classes:
        for name, each in declared(options).items():
            if name in added or "python_only" in each.metadata["words"]:
                continue
            added.add(name)
            if each.default is MISSING:
                parser.add_argument(name, **_words(each))
                continue
            owner = next(c for c in options.__mro__ if name in c.__annotations__)
            title = str(owner.__doc__).splitlines()[0].rstrip(".")
            if title not in groups:
                groups[title] = parser.add_argument_group(title[0].lower() + title[1:])
            groups[title].add_argument(_FLAGS[name], dest=name, **_words(each))


def _words(option: Field) -> dict[str, Any]:
    """The keywords of `add_argument` for an option."""
    about = option.metadata
    text, check, default = with_flags(about["help"]), about["check"], option.default
    if option.type is bool:
        action, text = ("store_false", f"do not {text}") if default else ("store_true", text)
        return {"action": action, "help": text}
    words = {name: value for name, value in about["words"].items() if name != "flag"}
    kinds = get_args(option.type) or (option.type,)
    if Mapping[str, str] in kinds:
        words |= {"type": _assignment, "action": "append"}
    words.setdefault("type", next((kind for kind in (int, float) if kind in kinds), str))
    if isinstance(check, OneOf):
        words["metavar"] = f"{{{','.join(check.choices)}}}"
    shown = words.get("const", default)
    if shown not in (None, MISSING) and not text.endswith(")"):  # Else the help states it.
        text += f" ({shown})" if isinstance(shown, str) else f" ({shown:g})"
    return words | {"help": text}


def _assignment(text: str) -> tuple[str, str]:
    """Split ROLE=VALUE into the role, in lower case, and the value."""
    role, _, value = text.partition("=")
    if not role or not value:
        raise argparse.ArgumentTypeError(f"must have the form ROLE=VALUE, not {text!r}")
    return role.strip().lower(), value


def with_flags(message: str) -> str:
    """Spell a message's keywords as flags: `method="exact"` becomes --method exact."""

    def spelt(keyword: re.Match[str]) -> str:
        name, value = keyword.groups(default="")
        return f"{_FLAGS[name]} {value}".rstrip() if name in _FLAGS else keyword[0]

    return _KEYWORD.sub(spelt, message)


def _is_petsc_option(word: str) -> bool:
    """Whether a word has one leading dash and is not a negative number."""
    return bool(re.match(r"-[^-\s]", word)) and not _NEGATIVE_NUMBER.fullmatch(word)


def is_own_model(word: str) -> bool:
    """Whether a CASE names a user's function or a matrix, and not a glacier."""
    return engine.names_a_function(word) or is_matrix_file(Path(word))


def _is_ours(word: str) -> bool:
    """Whether a word after a PETSc option is not its value, as in `-log_view ice-shelf`."""
    if word.startswith("--") or word in COMMANDS or word in EXTENTS or ".py:" in word:
        return True
    if ":" not in word and word.rstrip("/").endswith(_CASE_SUFFIXES):
        return True
    if not os.path.isfile(word) or not os.access(word, os.R_OK):
        return False
    with open(word, "rb") as stream:
        start = stream.read(4)
    return start.startswith((b"CDF", b"\x89HDF", b"II*", b"MM\0*", b"MATL")) or is_own_model(word)


def split_arguments(words: list[str]) -> tuple[list[str], list[str]]:
    """Split a command line into the program's words and PETSc's."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for index, word in enumerate(words):
        if word == "--":
            return ours + words[index:], theirs
        if word == "--calibrate" and any(map(_is_ours, words[index + 1 : index + 2])):
            ours.append(f"{word}={glacier.CALIBRATE}")  # What follows, such as CASE, is no value.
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
        SystemExit: After --help.
        InputError: If an option is unknown, misspelt or has a bad value.
    """
    ours, theirs = split_arguments(words)
    parser = build_parser()
    if slips := [word for word in theirs if f"-{word}" in _FLAGS.values()]:
        raise InputError(f"{slips[0]} would go to PETSc. Write -{slips[0]}, with two dashes.")
    if glued := [word for word in theirs if _is_petsc_option(word) and "=" in word]:
        raise InputError(f"PETSc would ignore {glued[0]}. Write {glued[0].replace('=', ' ', 1)}.")
    if {"-h", "-help"} & set(theirs) and len(ours) <= 1:
        ours.append("--help")
    arguments, unknown = parser.parse_known_args(ours, argparse.Namespace(command=None))
    if unknown:
        near = difflib.get_close_matches(unknown[0], OWN_FLAGS - {unknown[0]}, 1, 0.8)
        program = f"hesspetsc {arguments.command or ''}".strip()
        hint = f"Did you mean {near[0]}? " if near else ""
        if not near and re.match(r"--[a-z]+_", unknown[0]):
            hint = "PETSc's options have one dash. "
        raise InputError(f"`{program}` does not take {unknown[0]}. {hint}See `{program} --help`.")
    if arguments.command is None and "version" not in arguments:
        parser.error(f"give a command: {', '.join(COMMANDS)}")
    given = vars(arguments)
    if arguments.command:  # Refuse a bad value now, and not after a long read of the case.
        options = COMMANDS[arguments.command][0]
        unread = given | {"case": None}
        options(**{name: unread[name] for name in declared(options) if name in unread})
        check_options(given, ReadingOptions)
        check_options(given, Physics)
    return given, theirs
