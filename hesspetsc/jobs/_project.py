"""`project`: thickness and sea level in time, with sensitivities and an error bar."""

from __future__ import annotations

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted, warn
from hesspetsc._engine.options import Default
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import kind_of_result, read_result
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._engine.storage.saving import SaveClock
from hesspetsc._glacier import solving
from hesspetsc._glacier.case import subdomain_of
from hesspetsc._glacier.memory import require_memory
from hesspetsc._glacier.model import Glacier
from hesspetsc._glacier.observations import has_observations
from hesspetsc._glacier.options import FORCING_STDS, MELT_GAMMA, ProjectOptions
from hesspetsc._glacier.physics.mass_budget import GROUNDED_SURFACE, MASS_TERMS, budget_rows
from hesspetsc._glacier.reading.forcing import forcing_paths
from hesspetsc._glacier.reading.options import ReadingOptions
from hesspetsc._glacier.results.inversion_files import with_sliding_law
from hesspetsc._glacier.results.settings import result_to_resume, resumed_case
from hesspetsc._glacier.transient.error_bar import ErrorBar
from hesspetsc._glacier.transient.projection import IceLost, Projection, Scenario
from hesspetsc.jobs._error_budget import add_error_budget
from hesspetsc.jobs._forcing import FINGERPRINT, ChosenForcing
from hesspetsc.jobs._outputs import claimed_output, draw_beside
from hesspetsc.jobs._project_start import describe_start, has_draft_law, require_observed_loss
from hesspetsc.jobs._projection_record import LATEST_MASSES, ProjectionFile
from hesspetsc.jobs._run import Run, job

_OUTPUT_INTERVALS, _MOST_INTERVALS = 10, 1000
# Each sample is a forward run, and a few suffice to show a linearisation that fails.
_CHECKED_SAMPLES = 4


@job(ProjectOptions)
def project(run: Run, options: ProjectOptions) -> Path:
    """Evolve the thickness, and give sea level with its error bar. Collective.

    Returns:
        The result's path.

    Raises:
        InputError: An input or an option is wrong.
        NotConverged: What was reached is saved, and `resume` continues it.
    """
    case, years = resumed_case(run.comm, options)[0], options.years
    if years is None:
        raise InputError("project needs its span: give --years, such as --years 50.")
    paths = forcing_paths(options.forcing)
    reading = ReadingOptions(
        variables=options.variables,
        units=options.units,
        ignore_projection=options.ignore_projection,
    )
    with ExitStack() as held:
        path = held.enter_context(claimed_output(run, case, options.resume, inputs=paths))
        earlier = _resumed(run, path, {}) if options.resume else None
        times, every = _output_times(years, options.output_every, earlier)
        solving.describe_case(run, case)
        require_memory(run.comm, case)
        inversion = _source_inversion(run, options)
        fit = on_root(run.comm, lambda: _settings_of(inversion))
        is_real = (
            bool(case.sources) and has_observations(case) and fit.get("observations") != "twin"
        )
        kept = {"physics_version": 1, **earlier["attributes"]} if earlier else {}
        if options.sliding is not None:
            case = with_sliding_law(case, options.sliding, inversion)
        chosen = ChosenForcing(
            run,
            case,
            held,
            paths=paths,
            reading=reading,
            smb=options.smb,
            melt=options.melt or kept.get("melt"),
            usual_melt="balance" if is_real else "none",
            start_year=options.start_year,
            years=years,
        )
        case, law = chosen.case, chosen.melt
        if is_real and case.smb is None and not earlier:
            raise InputError(
                "The case has no surface mass balance, so all its discharge would count as sea "
                "level. Give a file with smb to --forcing, or a uniform --smb, which may be 0."
            )
        if options.melt_gamma is not None and law != "thermal":
            raise InputError("--melt-gamma is the coefficient of --melt thermal. Give that too.")
        gamma = options.melt_gamma or kept.get("melt_gamma", MELT_GAMMA)
        if options.subtract_drift and law == "field" and case.melt is None:
            raise InputError("--subtract-drift takes away a run without melt, and needs a --melt.")
        if options.melt_std and law == "field" and case.melt is None:
            warn("--melt-std is relative to the melt, and this run has none. Give a --melt.")
        scenario = Scenario(
            times,
            law,
            bool(options.partial_melt),
            bool(options.subtract_drift),
            options.time_step,
            series=chosen.series,
            start_year=chosen.start_year,
            melt_gamma=gamma if law == "thermal" else None,
            physics_version=int(kept.get("physics_version", Scenario.physics_version)),
        )
        is_checked = is_real and inversion is not None and options.melt in (None, "balance")
        usual = {
            "smb_std": is_real * FORCING_STDS["smb"],
            "melt_std": is_real * FORCING_STDS["melt"],
            "check_samples": is_checked * _CHECKED_SAMPLES,
        }
        usual = {name: kept.get(name, 0) for name in usual} if earlier else usual
        usual |= {name: run.given[name] for name in usual if name in run.given}
        stds, samples = {k: usual[f"{k}_std"] for k in ("smb", "melt")}, int(usual["check_samples"])
        course = {**scenario.settings(), "output_every": every, **chosen.settings}
        bar_settings: dict[str, Any] = {
            "hessian": inversion and (options.hessian or Default.HESSIAN),
            "method": options.method,
            "check_samples": samples,
            "seed": options.seed,
            **{f"{name}_std": std or None for name, std in stds.items()},
        }
        stored = earlier and _resumed_attributes(run, path, earlier["attributes"], course, chosen)
        if (
            stored
            and stored["converged"]
            and stored["years"] == years
            and all(stored.get(k) == v for k, v in bar_settings.items())
        ):
            run.say(f"{path} is complete, and is left as it is.")
            return path
        size = 16 * len(times) * subdomain_of(case).cells * (1 + scenario.subtract_drift)
        on_root(run.comm, lambda: require_disk_space([path], size))
        projection = held.enter_context(Projection(case, scenario, run.comm))
        start = describe_start(run, projection)
        # Those who ask for a melt of their own, and did not fit the thinning, know of the drift.
        is_judged = fit.get("dhdt") == "file" or (fit.get("dhdt") != "zero" and not options.melt)
        if is_real and is_judged and not (earlier or options.subtract_drift):
            require_observed_loss(run, projection, options.case, start[0])
        if stds["melt"] and has_draft_law(projection):
            stds["melt_law"] = FORCING_STDS["melt_law"]
        # Before the long run, since the inversion may turn out to have no posterior.
        bar = inversion and ErrorBar(
            run, inversion, case, options.hessian, options.method, options.modes, held
        )
        about = {"case": case.name, "inversion": inversion and str(inversion)}
        about |= {
            "forcing": ", ".join(map(str, paths)) or None,
            FINGERPRINT: chosen.fingerprint(years),
        }
        file = ProjectionFile(
            path, projection, about | course | bar_settings, SaveClock(options.save_every)
        )
        file.keep_start(*start)
        if stored:
            _resume(run, projection, file, stored)
        try:
            _run_forward(run, projection, file)
            file.save(converged=False)
            left_out = add_error_budget(run, projection, file, bar, stds, samples, options.seed)
        except (NotConverged, IceLost) as error:
            file.save(converged=False)
            kind, rest = (
                (InputError, "")
                if isinstance(error, IceLost)
                else (NotConverged, "; --resume continues")
            )
            raise kind(
                f"The projection stopped at year {projection.time:.6g} of {years:g}: "
                f"{str(error).rstrip('.')}. {path} holds what was reached{rest}."
            ) from None
        file.save(converged=True)
        figures = draw_beside(run, path, Glacier.figures)
    run.announce(path, *figures)
    if left_out:
        run.say(f"Left out of the error budget: {left_out}.")
    return path


def _resumed(run: Run, path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The result that the job continues, if any, checked against these settings. Collective."""
    return on_root(run.comm, lambda: result_to_resume(path, "project", settings))


def _source_inversion(run: Run, options: ProjectOptions) -> Any:
    """The path of the inversion that the case came from, or None if it came from none.

    In that case, refuse any of the posterior's options that is given.
    """

    def find() -> Path | None:
        stored = (each for each in options.case.sources[:1] if each.is_file())
        return next((each for each in stored if kind_of_result(each) == "invert"), None)

    inversion = on_root(run.comm, find)
    of_posterior = ("hessian", "method", "modes", "check_samples")
    if inversion is None and (given := [name for name in of_posterior if getattr(options, name)]):
        raise InputError(
            f"--{given[0].replace('_', '-')} concerns the error bar, which needs a result of "
            "`invert` as the case."
        )
    return inversion


def _settings_of(inversion: Path | None) -> dict[str, Any]:
    return read_result(inversion, maps=False)["attributes"] if inversion else {}


def _output_times(
    years: float, every: float | None, earlier: dict[str, Any] | None
) -> tuple[np.ndarray, float]:
    """The times at which the state is stored, from 0 to `years`, and the interval between them.

    They begin with those of the `earlier` result that the run continues.
    """
    every = every or (
        earlier["attributes"]["output_every"] if earlier else years / _OUTPUT_INTERVALS
    )
    if years > _MOST_INTERVALS * every:
        raise InputError(
            f"--output-every {every:g} makes over {_MOST_INTERVALS:,} output times, each with its "
            "maps and its adjoint. Raise it."
        )
    times = np.append(np.arange(math.ceil(years / every - 1e-9) or 1) * every, float(years))
    if earlier and years >= earlier["attributes"]["years"]:
        reached = earlier["time"]
        times = np.append(reached, times[times > reached[-1] + 1e-9 * every])
    return times, every


def _resumed_attributes(
    run: Run, path: Path, stored: dict[str, Any], course: dict[str, Any], forcing: ChosenForcing
) -> dict[str, Any]:
    """The attributes of the result to continue, whose run must be the start of this one."""
    wanted = {**course, "years": min(course["years"], stored["years"])}
    if min(course["output_every"], stored["output_every"]) >= stored["years"]:
        del wanted["output_every"]  # Either way its only output so far is at its end.
    del wanted["physics_version"]  # It is the stored one, and version 1 did not record it.
    _resumed(run, path, wanted)
    forcing.require_same(path, stored)
    return stored


def _resume(run: Run, projection: Projection, file: ProjectionFile, stored: dict[str, Any]) -> None:
    """Continue from the stored state or, if that has no mass budget, take its steps again."""
    if LATEST_MASSES in stored:
        file.restore()
        return
    run.say("The result is of an earlier version, with no mass budget. Taking its steps again.")
    for trajectory, ends in zip(projection.runs, file.step_ends(), strict=True):
        for end in ends[1:]:
            run.require_no_stop()
            try:
                trajectory.step_to(end)
            except NotConverged:  # Rock walls or calving have changed the run: choose new steps.
                break


def _run_forward(run: Run, projection: Projection, file: ProjectionFile) -> None:
    reached, pacer = projection.reached, solving.Pacer(run)
    while not projection.is_finished:
        projection.step()
        steps = counted(len(projection.main.step_ends) - 1, "step")
        if projection.reached > reached:
            reached, level = projection.reached, projection.sea_levels()[-1]
            pacer.say(f"year {projection.time:8.6g}: sea level {level:+.5g} mm, {steps}")
        pacer.say_if_due(f"year {projection.time:8.4g}: {steps}")
        if run.comm.allreduce(int(file.clock.is_due())):
            file.save(converged=False)
        run.require_no_stop()
    lengths = np.diff(projection.main.step_ends)
    run.say(f"The steps were of {lengths.min():.3g} to {lengths.max():.3g} years (--time-step).")
    _report_budget(run, projection)
    for doubt in projection.doubts():
        warn(doubt)


def _report_budget(run: Run, projection: Projection) -> None:
    """Print the mean rates of the first and last output intervals, and of the whole run."""
    main = projection.main
    gains, last = main.gains(), len(main.records) - 1
    spans = list(dict.fromkeys([(0, 1), (last - 1, last), (0, last)]))

    def say_row(label: str, cells: list[str]) -> None:
        run.say(f"{label:<34}" + "".join(f" {each:>13}" for each in cells))

    def rates(gain: np.ndarray) -> list[str]:
        return [f"{(gain[b] - gain[a]) / (main.times[b] - main.times[a]):+.4g}" for a, b in spans]

    say_row(
        "Mass budget in Gt/yr, over years",
        [f"{main.times[a]:.4g} to {main.times[b]:.4g}" for a, b in spans],
    )
    for label, gain in budget_rows(gains).items():
        say_row(f"  {label}", rates(gain))
        if label == MASS_TERMS["surface_mass_gain"]:
            say_row("    of which on grounded ice", rates(gains[GROUNDED_SURFACE]))
    first, final = main.records[0], main.records[-1]
    run.say(
        f"Discharge across the grounding line and grounded fronts: {first.discharge:.4g} Gt/yr in "
        f"year 0, and {final.discharge:.4g} in year {final.time:g}."
    )
    ice = projection.ice
    before, after = (ice.grounded(each.thickness) < 0.5 for each in (first, final))
    if shelf := ice.volume(before & ice.owned_ice) / 1e6:
        run.say(
            f"Of {shelf:,.0f} km2 of floating ice, {ice.volume(before & ~after) / 1e6:,.0f} have "
            f"run aground, and {ice.volume(after & ~before) / 1e6:,.0f} more have come afloat."
        )
    run.say(
        "Mass and sea level count the ground's true area, by the case's map projection."
        if ice.has_true_area
        else "Mass and sea level count the cells' area on the map, since no projection is known."
    )
