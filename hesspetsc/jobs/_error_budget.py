"""What `project` stores and prints of sea level's error budget."""

from __future__ import annotations

import numpy as np

from hesspetsc._glacier.controls import PARAMETERS
from hesspetsc._glacier.physics.mass_budget import FORCING_LABELS
from hesspetsc._glacier.results.maps import largest
from hesspetsc._glacier.sample_check import sea_level_of_samples
from hesspetsc._glacier.solving import Pacer
from hesspetsc._glacier.transient.error_bar import SOUNDING_ERROR, ErrorBar
from hesspetsc._glacier.transient.projection import Projection
from hesspetsc.jobs._projection_record import ProjectionFile
from hesspetsc.jobs._run import Run


def add_error_budget(
    run: Run,
    projection: Projection,
    file: ProjectionFile,
    bar: ErrorBar | None,
    forcing_stds: dict[str, float],
    samples: int,
    seed: int,
) -> str:
    """Sweep the adjoint back, and keep and report the sensitivities and deviations. Collective.

    It returns the sources of error that the budget leaves out, or "" if there is no budget.
    """
    pacer, has_budget = Pacer(run), bar is not None or any(forcing_stds.values())

    def watch(year: float) -> None:
        pacer.say_if_due(f"The adjoint is back at year {year:.4g}")
        file.save_if_due()
        run.require_no_stop()

    slopes = projection.sensitivities(has_budget, watch)
    slopes = slopes if bar is None else bar.through_conversion(slopes)
    for index, name in enumerate(PARAMETERS):
        file.keep_map(f"sensitivity_log_{name}", slopes[-1, ..., index], "mm")
    line = f"Sea level after {projection.time:g} years: {projection.sea_levels()[-1]:+.5g} mm"
    if not has_budget:
        run.say(f"{line}. An error bar needs an inversion as the case, --smb-std or --melt-std.")
        return ""
    budget = {} if bar is None else bar.budget(slopes)
    variance = budget.get("sea_level_std", 0.0) ** 2
    for name, std in forcing_stds.items():
        slope = run.comm.allreduce(slopes[..., PARAMETERS.index(name)].sum(axis=(1, 2)))
        budget[f"sea_level_{name}_std"] = std * np.abs(slope)
        variance = variance + (std * slope) ** 2
    if bar is not None and samples:
        nonlinear, linear = sea_level_of_samples(run, projection, bar, slopes, samples, seed)
        file.keep_samples(nonlinear, linear)
        # If no sample could be run, this is NaN, and no total is claimed.
        squares = (np.ma.masked_invalid(nonlinear - linear) ** 2).mean(axis=0).filled(np.nan)
        budget["sea_level_linearisation_std"], variance = np.sqrt(squares), variance + squares
    budget["sea_level_total_std"] = np.sqrt(variance)
    file.keep_series(**budget)
    last = {name.removeprefix("sea_level_"): values[-1] for name, values in budget.items()}
    controls = () if bar is None else bar.controls
    if bar is not None and "thickness" in controls:
        gain = bar.sounding_gain(slopes[-1])
        file.keep_map("sounding_gain", gain, "1")
        best, where = largest(projection.ice.flow, gain)
        run.say(
            f"One more thickness measurement, good to {SOUNDING_ERROR:g} m, would remove up to "
            f"{best:.2%} of the inverted fields' variance, at {where} (sounding_gain)."
        )
    run.say(f"{line}, with a deviation of {last['total_std']:.4g} mm in all.")
    _report_sources(run, last, controls, forcing_stds)
    return _left_out(controls, forcing_stds, samples)


def _report_sources(
    run: Run, last: dict[str, float], controls: tuple[str, ...], forcing_stds: dict[str, float]
) -> None:
    """Print each source's deviation at the last time, and its share of the total variance."""

    def say_row(label: str, std: float, variance: float) -> None:
        run.say(f"  {label:<44} {std:>10.4g} {variance / (last['total_std'] ** 2 or 1):>10.1%}")

    run.say(f"{'Error budget':<46} {'mm':>10} {'variance':>10}")
    if controls:
        inverted = last["std"] ** 2
        say_row(f"inverted fields (their prior's: {last['prior_std']:.4g})", last["std"], inverted)
        for name in controls:
            say_row(f"  {name}", last[f"{name}_std"], last[f"{name}_share"] * inverted)
    if (std := last.get("linearisation_std")) is not None:
        say_row("their linearisation (--check-samples)", std, std**2)
    for name, std in forcing_stds.items():
        size = f"{std:g} of it" if name == "melt_law" else f"--{name}-std {std:g}"
        say_row(f"{FORCING_LABELS[name]} ({size})", last[f"{name}_std"], last[f"{name}_std"] ** 2)
    if len(controls) > 1:
        run.say(
            "The inverted fields' errors are correlated, so their deviations do not add in "
            "squares. Each one's share is its covariance with their sum."
        )


def _left_out(controls: tuple[str, ...], forcing_stds: dict[str, float], samples: int) -> str:
    """The sources of error that the budget does not cover."""
    fields = {"stiffness": "stiffness", "friction": "friction", "thickness": "thickness and bed"}
    left = [f"the {words}" for name, words in fields.items() if name not in controls]
    for name in ("smb", "melt"):
        label, std = FORCING_LABELS[name], forcing_stds[name]
        left.append(f"the pattern of the {label}" if std else f"the {label} (--{name}-std)")
    left += ["the linearisation's error (--check-samples)"] * bool(controls and not samples)
    model = (
        "the model's own error: the SSA, its sliding and melt laws, its grid and its fixed front"
    )
    return f"{', '.join(left)}, and {model}"
