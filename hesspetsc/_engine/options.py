"""How an option is declared, and the options that hold for any model.

An option is a field of a dataclass, with its type, default, check and help. The command line's
parser, and each job's signature and docstring, are made from these classes. A class's docstring
heads its options in the command line's help. The parser reads the fields' types, so a module that
declares options must not postpone its annotations.
"""

import dataclasses
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, Field, dataclass
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

from hesspetsc._engine.errors import InputError

PathName: TypeAlias = str | os.PathLike[str]
# A check gets an option's name and value, and raises InputError if the value cannot be used.
Check = Callable[[str, Any], object]

MODES = 50
# Krylov-Schur restarts anyway; the block solver must restart in order to save.
SAVE_EVERY, BLOCK_SAVE_EVERY = 2.0, 120.0
_USUAL_END = (
    "Returns:\n    The output's path.\n\nRaises:\n    InputError: An input or an option is wrong."
)
_RESUMABLE_END = "\n    NotConverged: What was reached is saved, and `resume` continues it."


@dataclass(eq=False)
class Wanted:
    """The check of an option: the type of its value, a test of that value, and both in words."""

    kind: Any
    holds: Callable[[Any], bool]
    words: str

    def __call__(self, name: str, value: Any) -> None:
        is_misplaced = isinstance(value, bool) and self is not _SWITCH  # Python's True is also 1.
        if is_misplaced or not isinstance(value, self.kind) or not self.holds(value):
            raise InputError(f"`{name}` must be {self.words}, not {value!r}.")


class OneOf(Wanted):
    """The check of an option that takes one of these words."""

    def __init__(self, *choices: str) -> None:
        super().__init__(str, choices.__contains__, f"one of {', '.join(choices)}")
        self.choices = choices


_SWITCH = Wanted(int | np.bool_, lambda _: True, "True or False")
_FUNCTION = Wanted(object, callable, "a function")
FINITE = Wanted(numbers.Real, math.isfinite, "a finite number")
POSITIVE = Wanted(numbers.Real, lambda value: 0 < value < math.inf, "a finite number above 0")
NOT_NEGATIVE = Wanted(numbers.Real, lambda value: 0 <= value < math.inf, "finite and not negative")
COUNT = Wanted(numbers.Integral, lambda value: 1 <= value < 2**62, "a whole number, 1 or more")
WHOLE = Wanted(numbers.Integral, lambda value: 0 <= value < 2**62, "a whole number, 0 or more")


def option(default: Any, check: Check | None, help: str, metavar: Any = None, **words: Any) -> Any:
    """Declare an option, or with the default MISSING a job's input.

    `metavar` and `words` are argparse's, for what the field's type does not tell. Two more are
    `flag`, for a spelling that is not the name's, and `python_only`.
    """
    about = {"check": check, "help": help, "words": {"metavar": metavar, **words}}
    return dataclasses.field(default=default, metadata=about)


def switch(help: str, default: bool = False) -> Any:
    return option(default, _SWITCH, help)


def declared(options: type) -> dict[str, Field]:
    """A class's options by name: a job's inputs first, and those of its output last."""
    last = ResumableOptions.__dataclass_fields__
    fields = sorted(dataclasses.fields(options), key=lambda each: (each.kw_only, each.name in last))
    return {each.name: each for each in fields}


def same_as(options: type, name: str, **changes: Any) -> Any:
    """Declare an option as another class does, but for `changes` to its default, check or help."""
    other = declared(options)[name]
    default = changes.pop("default", other.default)
    return dataclasses.field(default=default, metadata={**other.metadata, **changes})


def flag(name: str) -> str:
    """An option's spelling on the command line."""
    return f"--{name.replace('_', '-')}"


def with_arguments(docstring: str, options: type) -> str:
    """A job's dedented docstring with its arguments. A bare summary also gets the usual end."""
    lines = []
    for each in declared(options).values():
        text, check = each.metadata["help"], each.metadata["check"]
        if isinstance(check, OneOf):
            text += ". One of " + ", ".join(f'"{choice}"' for choice in check.choices)
        lines.append(f"    {each.name}: {text[0].upper()}{text[1:]}.")
    summary, _, rest = docstring.partition("\n\n")
    usual = _USUAL_END + _RESUMABLE_END * issubclass(options, ResumableOptions)
    return "\n".join([summary, "", "Args:", *lines, "", rest or usual])


class Options:
    """A dataclass of options, which refuses a bad value as it is made."""

    def __post_init__(self) -> None:
        check_options(vars(self), type(self))


def _callback(help: str) -> Any:
    return option(None, _FUNCTION, help, python_only=True)


@dataclass(frozen=True, kw_only=True)
class JobOptions(Options):
    """Output."""

    output: PathName | None = option(None, None, "the result (a new name under results/)", "PATH")
    overwrite: bool = switch("replace an existing result")
    plots: bool = switch("draw the figures", default=True)
    quiet: bool = switch("report only warnings and errors")
    comm: Any = option(None, None, "an MPI or PETSc communicator (the world)", python_only=True)
    report: Callable[[str], object] | None = _callback("gets each line that the command prints")
    progress: Callable[[str, int, int, int], object] | None = _callback("follows each eigensolve")
    stop: Callable[[], object] | None = _callback("returns True to have the job save and raise")


@dataclass(frozen=True, kw_only=True)
class ResumableOptions(JobOptions):
    """Long runs."""

    resume: bool = switch("continue or extend the result at `output`")
    save_every: float | None = option(
        None,
        NOT_NEGATIVE,
        f"seconds between saves ({SAVE_EVERY:g}, or {BLOCK_SAVE_EVERY:g} for the block solver and "
        "for a posterior; more if they are slow)",
        "SECONDS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resume and (self.overwrite or self.output is None):
            raise InputError("`resume` needs the `output` to continue, and excludes `overwrite`.")


@dataclass(frozen=True, kw_only=True)
class HessianOptions(Options):
    """The Hessian."""

    hessian: str = option("ad", OneOf("ad", "sosa", "gauss-newton"), "the kind of Hessian")


def two_hessians(name: str, value: Any) -> tuple[str, ...]:
    """Return the two kinds that a pair, or a text with a comma, names."""
    kinds = tuple(map(str.strip, value.split(","))) if isinstance(value, str) else value
    if not isinstance(kinds, tuple | list) or len(kinds) != 2 or kinds[0] == kinds[1]:
        raise InputError(f"`{name}` must be two kinds, such as ad,gauss-newton, not {value!r}.")
    for each in kinds:
        OneOf(*CHOICES["hessian"])(name, each)
    return tuple(kinds)


@dataclass(frozen=True, kw_only=True)
class EigensolverOptions(Options):
    """The eigensolver."""

    modes: int | None = option(None, COUNT, f"the number of eigenpairs ({MODES}, or -eps_nev)", "K")
    min_eigenvalue: float | None = option(
        None, POSITIVE, "stop before `modes` where the eigenvalues' size falls below this", "X"
    )
    solver: str = option("krylov-schur", OneOf("krylov-schur", "block"), "the eigensolver")
    certify: bool = switch("prove by an inertia count that no eigenpair was missed")
    groups: int | None = option(None, COUNT, "groups of ranks that each hold a factorisation", "G")


@dataclass(frozen=True, kw_only=True)
class OptimiserOptions(Options):
    """The optimiser."""

    hessian: str | None = same_as(
        HessianOptions,
        "hessian",
        default=None,
        help="the kind of Hessian (gauss-newton, and ad in the trust-region phase)",
    )
    method: str = option("newton", OneOf("newton", "lbfgs"), "the optimiser")
    gradient: str = option("ad", OneOf("ad", "sosa"), "the kind of gradient; ad is exact")
    hessian_scale: float = option(1.0, POSITIVE, "a factor on the Hessian", "X")
    tolerance: float = option(
        0.1,
        POSITIVE,
        "converged when a full Newton step would lower the cost by less (0.1, or less for your "
        "own model if its cost is small)",
        "X",
    )
    max_step: float = option(
        1.5,
        POSITIVE,
        "the largest change of a control in a step (1.5; for your own model, set by its prior)",
        "X",
    )
    groups: int | None = same_as(EigensolverOptions, "groups")


@dataclass(frozen=True, kw_only=True)
class PosteriorOptions(EigensolverOptions, HessianOptions):
    """The posterior."""

    method: str | None = option(
        None, OneOf("exact", "low-rank"), "the kind of posterior (exact, wherever that can be had)"
    )
    hessian_scale: float = same_as(OptimiserOptions, "hessian_scale")
    samples: int = option(8, WHOLE, "the number of posterior samples to store", "N")
    seed: int = option(0, WHOLE, "the seed of the posterior samples", "N")
    probes: int = option(2048, COUNT, "the number of probes of pointwise standard deviations", "N")


def names_a_function(text: str) -> bool:
    """Return whether a text is meant as FILE.py:NAME or module:NAME, and not as a file of data."""
    where = text.rpartition(":")[0]
    is_module = re.fullmatch(r"[\w.]+:\w+", text) and not any(map(os.path.isfile, (text, where)))
    return text.endswith(".py") or where.endswith(".py") or bool(is_module)


@dataclass(frozen=True)
class ModelOptions(Options):
    """The model."""

    case: Any = option(
        MISSING,
        None,
        'a `PETSc.Mat`, a problem, a matrix file, "FILE.py:NAME" or a glacier\'s `Case`. For '
        "`compare` it may be a pair of matrices or of files",
    )


@dataclass(frozen=True, kw_only=True)
class VerifyOptions(JobOptions, HessianOptions, ModelOptions):
    """The options of `verify`."""


@dataclass(frozen=True, kw_only=True)
class PairOptions(ResumableOptions, EigensolverOptions, ModelOptions):
    """The inner product."""

    mass: Any = option(None, None, "the matrix B of a generalised problem (your model's)", "FILE")


@dataclass(frozen=True, kw_only=True)
class SpectrumOptions(PairOptions, HessianOptions):
    """The options of `spectrum`."""


@dataclass(frozen=True, kw_only=True)
class CompareOptions(PairOptions):
    """The Hessians."""

    hessians: str | Sequence[str] | None = option(
        None, two_hessians, "the two kinds (ad, and sosa or else gauss-newton)", "A,B"
    )


@dataclass(frozen=True, kw_only=True)
class InvertOptions(ResumableOptions, OptimiserOptions, ModelOptions):
    """The prior."""

    prior: Any = option(None, None, "the `Prior` of a problem of your own", python_only=True)


@dataclass(frozen=True)
class UncertaintyOptions(ResumableOptions, PosteriorOptions):
    """Your own model."""

    inversion: PathName = option(MISSING, None, "a result of `invert`", "INVERSION.h5")
    _: KW_ONLY
    model: Any = option(
        None, None, "the problem and prior that were fitted, unless a glacier's", "FILE.py:NAME"
    )


@dataclass(frozen=True)
class AnglesOptions(JobOptions):
    """The angles."""

    a: PathName = option(MISSING, None, "a stored spectrum", "A.h5")
    b: PathName = option(MISSING, None, "another, on the same grid", "B.h5")
    _: KW_ONLY
    modes: int | None = option(None, COUNT, "the largest rank (all that both spectra have)", "K")


@dataclass(frozen=True)
class PlotOptions(JobOptions):
    """The figures."""

    path: PathName = option(MISSING, None, "a result's file, or the folder of `compare`", "PATH")


# For the engine's own functions. Of a name in several classes, the last declaration counts.
_OPTIONS = declared(PosteriorOptions) | declared(OptimiserOptions) | declared(HessianOptions)
Default = SimpleNamespace(
    **{name.upper(): each.default for name, each in _OPTIONS.items()},
    INVERSION_HESSIAN="gauss-newton",
    SAVE_EVERY=SAVE_EVERY,
)
CHOICES = {name: _OPTIONS[name].metadata["check"].choices for name in ("hessian", "solver")}
# The names that the two spectra in a folder of `compare` can have: of Hessians, or of matrices.
COMPARED = (*CHOICES["hessian"], "a", "b")
_OPTIONS |= dict.fromkeys(("monitor", "configure"), _callback(""))


def check_options(values: Mapping[str, Any], options: type | None = None) -> None:
    """Refuse the first value that fails its check in `options`, by default in the engine's.

    None stands for a default.
    """
    known = _OPTIONS if options is None else declared(options)
    for name, value in values.items():
        if value is not None and name in known and (check := known[name].metadata["check"]):
            check(name, value)
