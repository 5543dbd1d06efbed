"""The options of the glacier's jobs: its own, joined to those of the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass
from typing import Any

import numpy as np

from hesspetsc._engine import options as engine
from hesspetsc._engine.errors import InputError
from hesspetsc._engine.options import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    WHOLE,
    JobOptions,
    OneOf,
    OptimiserOptions,
    Options,
    PathName,
    PosteriorOptions,
    ResumableOptions,
    option,
    same_as,
    switch,
)
from hesspetsc._glacier.case import Case
from hesspetsc._glacier.controls import (
    CONTROL_GROUPS,
    CONTROLS,
    controls_named,
    refuse_sosa_of_thickness,
)
from hesspetsc._glacier.functionals import FUNCTIONALS
from hesspetsc._glacier.observations import DHDT, VELOCITY
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading.options import ReadingOptions

# ISMIP6's median for the local law, from the mean melt of Antarctica, in m/yr of water.
MELT_GAMMA = 11075.45
# The relative deviations of a real glacier's forcing. Its melt is extended to newly floating ice by
# a law in the draft, and other rules for that ice give from none to all of the law's effect.
FORCING_STDS = {"smb": 0.1, "melt": 0.2, "melt_law": 0.5}
CALIBRATE = "errors"  # What --calibrate means with no value.
_VARIES = f"what varies: {', '.join([*CONTROLS, *CONTROL_GROUPS])}, or a list with commas"


def _require_case(name: str, value: Any) -> None:
    if not isinstance(value, Case):
        raise InputError(f"{name} must be a Case, such as hesspetsc.load_case returns.")


def _prior(help: str, metavar: str, attribute: str) -> Any:
    """An option of the prior, whose default is this attribute of each control."""

    def check(name: str, values: Any) -> None:
        for value in np.ravel(values).tolist():
            POSITIVE(name, value)

    each = ", ".join(f"{getattr(each, attribute):g} for {name}" for name, each in CONTROLS.items())
    return option(None, check, f"{help}, for all controls or each ({each})", metavar, nargs="+")


@dataclass(frozen=True)
class CaseOptions(Options):
    """The glacier."""

    case: Case = option(MISSING, _require_case, "the glacier, as from `load_case`")


@dataclass(frozen=True, kw_only=True)
class ControlOptions(CaseOptions):
    """The glacier's control and observations."""

    control: str = option("stiffness", lambda _, choice: controls_named(choice), _VARIES)
    observations: str | None = option(
        None,
        OneOf("file", "model"),
        "what a misfit is against (the file's if it has any, else the model)",
    )
    observation_error: float | None = option(
        None,
        POSITIVE,
        f"a uniform error of the velocity, in m/yr (the file's, or {VELOCITY.default_error:g})",
        "SIGMA",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        # A job with no choice of Hessian computes SOSA's as well as the exact one.
        chosen = [vars(self).get(name) for name in ("hessian", "hessians", "gradient")]
        if "sosa" in str(chosen) or not (any(chosen) or hasattr(self, "hessian")):
            refuse_sosa_of_thickness(controls_named(self.control or "stiffness"))


@dataclass(frozen=True, kw_only=True)
class FunctionalOptions(ControlOptions):
    """The glacier's functional."""

    functional: str = option("speed", OneOf(*FUNCTIONALS), "the functional J")


@dataclass(frozen=True, kw_only=True)
class SolveOptions(JobOptions, CaseOptions):
    """The options of `solve`."""


@dataclass(frozen=True, kw_only=True)
class HvpOptions(JobOptions, FunctionalOptions):
    """The options of `hvp`."""


@dataclass(frozen=True, kw_only=True)
class VerifyOptions(engine.VerifyOptions, FunctionalOptions):
    """The options of `verify`."""


@dataclass(frozen=True, kw_only=True)
class CompareOptions(engine.CompareOptions, FunctionalOptions):
    """The glacier's functional."""

    functional: str = same_as(FunctionalOptions, "functional", default="speed-misfit")


@dataclass(frozen=True, kw_only=True)
class SpectrumOptions(engine.SpectrumOptions, FunctionalOptions):
    """The glacier's functional."""

    functional: str = same_as(CompareOptions, "functional")


@dataclass(frozen=True, kw_only=True)
class InvertOptions(engine.InvertOptions, ControlOptions):
    """The glacier's likelihood and prior."""

    control: str | None = same_as(  # type: ignore[assignment]
        ControlOptions,
        "control",
        default=None,
        help=f"{_VARIES} (stiffness; on a real glacier, friction too if any ice is grounded, and "
        "thickness if dhdt is fitted)",
    )
    observations: str | None = option(
        None,
        OneOf("file", "model", "twin"),
        "what is fitted (the file's if it has any, else a twin experiment on a built-in domain)",
    )
    dhdt: str | None = option(
        None,
        OneOf("file", "zero", "none"),
        "also fit grounded ice's rate of thickening to this (a real glacier's file, if it has one)",
    )
    dhdt_error: float | None = option(
        None,
        POSITIVE,
        f"a uniform error of that rate, in m/yr (the file's, or {DHDT.default_error:g} plus "
        f"{DHDT.error_per_speed:g} times the speed)",
        "SIGMA",
    )
    smb: float | None = option(
        None, FINITE, "a uniform surface mass balance, in m/yr of ice (the case's)", "RATE"
    )
    prior_std: float | Sequence[float] | None = _prior(
        "the prior's standard deviation of the logarithm", "S", "prior_std"
    )
    prior_length: float | Sequence[float] | None = _prior(
        "the prior's correlation length in m", "L", "prior_length"
    )
    calibrate: str | None = option(
        None,
        OneOf("errors", "prior", "both", "none"),
        f"what is found from the data: {CALIBRATE}, with no value (a real glacier's errors, unless "
        "--observation-error is given)",
        nargs="?",
        const=CALIBRATE,
    )
    seed: int = same_as(PosteriorOptions, "seed", help="the seed of a twin experiment")


@dataclass(frozen=True, kw_only=True)
class UncertaintyOptions(engine.UncertaintyOptions):
    """The glacier's quantity of interest."""

    check_samples: int = option(0, WHOLE, "run the nonlinear model on so many samples", "N")
    quantity: str | None = option(
        None,
        OneOf("grounding-line-flux", "speed"),
        "the quantity of interest (the flux if there is a grounding line, else speed's integral)",
    )


@dataclass(frozen=True, kw_only=True)
class ErrorBudgetOptions(Options):
    """The error budget, whose posterior needs a result of `invert` as the case."""

    smb_std: float | None = option(
        None, NOT_NEGATIVE, "the surface mass balance's relative deviation (0.1 on real ice)", "S"
    )
    melt_std: float | None = option(
        None, NOT_NEGATIVE, "the melt's relative deviation (0.2 on real ice)", "S"
    )
    hessian: str | None = same_as(OptimiserOptions, "hessian", help="the kind of Hessian (ad)")
    method: str | None = same_as(PosteriorOptions, "method", help="the kind of posterior (exact)")
    modes: int | None = same_as(
        PosteriorOptions, "modes", help="the eigenpairs that precondition the low-rank method"
    )
    check_samples: int | None = option(
        None, WHOLE, "widen the bar by so many nonlinear runs (4 on real ice with no --melt)", "N"
    )
    seed: int = same_as(PosteriorOptions, "seed")


@dataclass(frozen=True, kw_only=True)
class ProjectOptions(ResumableOptions, ErrorBudgetOptions, CaseOptions):
    """The projection."""

    years: float | None = option(None, POSITIVE, "the length of the run", "T")
    melt: str | None = option(
        None,
        OneOf("none", "balance", "depth", "mismip-plus", "thermal"),
        "floating ice's basal melt (the file's melt or thermal_forcing; or on real ice, balance)",
    )
    melt_gamma: float | None = option(
        None, POSITIVE, f"the thermal law's coefficient, in m/yr of water ({MELT_GAMMA:g})", "G"
    )
    smb: float | None = same_as(InvertOptions, "smb")
    forcing: PathName | Sequence[PathName] | None = option(
        None,
        None,
        "files of smb, melt or thermal_forcing, steady or in time, in place of the case's",
        "FILE",
        nargs="+",
    )
    start_year: float | None = option(
        None, FINITE, "the calendar year of year 0 (the forcing's start)", "Y"
    )
    partial_melt: bool = switch("partly grounded cells melt too")
    subtract_drift: bool = switch("subtract a run without melt, which leaves the effect of melt")
    time_step: float | None = option(
        None, POSITIVE, "the longest time step (set by CFL, stability and accuracy)", "YEARS"
    )
    output_every: float | None = option(
        None, POSITIVE, "the years between stored times (a tenth of the span)", "YEARS"
    )
    # The command line has these already, as options of the case.
    variables: Mapping[str, str] | None = same_as(
        ReadingOptions, "variables", help="as for `load_case`, but of the files of `forcing`"
    )
    units: Mapping[str, str] | None = same_as(ReadingOptions, "units", help="likewise")
    ignore_projection: bool = same_as(ReadingOptions, "ignore_projection", help="likewise")
    sliding: str | None = same_as(
        Physics,
        "sliding",
        default=None,
        help="another sliding law, to which an inversion's friction is converted at equal drag",
    )


@dataclass(frozen=True)
class InspectOptions(JobOptions):
    """The forcing."""

    case: Case | PathName | Sequence[PathName] = option(
        MISSING, None, "a `Case`, a built-in domain's name, or one or more paths"
    )
    _: KW_ONLY
    reading: Mapping[str, Any] | None = option(
        None,
        None,
        "the keywords of `load_case` but `report`, for a name or paths",
        python_only=True,
    )
    forcing: PathName | Sequence[PathName] | None = same_as(ProjectOptions, "forcing")
