"""A command's arguments, made from the declarations of its options.

These only turn words into values. An option that is not given stays out of the job's keywords.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Mapping
from dataclasses import MISSING, Field
from typing import Any, get_args

from hesspetsc._engine.options import OneOf, declared, flag

_KEYWORD = re.compile(r'`([a-z_]+)(?:="?([^`"]+)"?)?`')


def flags_of(options: type) -> dict[str, str]:
    """The flag of each keyword that the command line has. A switch that is on has --no-NAME."""
    return {
        name: words.get("flag", flag("no_" * (each.default is True) + name))
        for name, each in declared(options).items()
        if each.kw_only and "python_only" not in (words := each.metadata["words"])
    }


def respelt(text: str, flags: Mapping[str, str]) -> str:
    """Replace those keywords in backticks that have one of these flags."""

    def spelt(keyword: re.Match[str]) -> str:
        name, value = keyword.groups(default="")
        return f"{flags[name]} {value}".rstrip() if name in flags else keyword[0]

    return _KEYWORD.sub(spelt, text)


def add_options(parser: argparse.ArgumentParser, *classes: type, without: tuple[str, ...]) -> None:
    """Add the classes' inputs and options, each under the docstring of the class that declares it.

    Of an option in several classes, the first declaration counts.
    """
    groups: dict[str, Any] = {}
    added = set(without)
    for options in classes:
        flags = flags_of(options)
        for name, each in declared(options).items():
            if name in added:
                continue
            added.add(name)
            words = _words(each)
            words["help"] = respelt(words["help"], flags)
            if each.default is MISSING:
                parser.add_argument(name, **words)
            elif name in flags:
                owner = next(c for c in options.__mro__ if name in c.__annotations__)
                title = str(owner.__doc__).splitlines()[0].rstrip(".")
                if title not in groups:
                    groups[title] = parser.add_argument_group(title[0].lower() + title[1:])
                groups[title].add_argument(flags[name], dest=name, **words)


def _words(option: Field) -> dict[str, Any]:
    """The keywords of `add_argument` for an option."""
    text, check, default = option.metadata["help"], option.metadata["check"], option.default
    if option.type is bool:
        action, text = ("store_false", f"do not {text}") if default else ("store_true", text)
        return {"action": action, "help": text}
    words = {name: value for name, value in option.metadata["words"].items() if name != "flag"}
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
