"""`project`: thickness and sea level in time, with sensitivities and an error bar."""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged, counted, warn
from hesspetsc._engine.options import Default
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.storage.files import kind_of_result, read_result
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._glacier import solving
from hesspetsc._glacier.case import subdomain_of
from hesspetsc._glacier.memory import require_memory
from hesspetsc._glacier.model import Glacier
from hesspetsc._glacier.observations import has_observations
from hesspetsc._glacier.options import FORCING_STDS, ProjectOptions
from hesspetsc._glacier.physics.mass_budget import GROUNDED_SURFACE, MASS_TERMS, budget_rows
from hesspetsc._glacier.reading.forcing import forcing_paths
from hesspetsc._glacier.results.inversion_files import with_sliding_law
from hesspetsc._glacier.results.maps import VELOCITY_UNITS
from hesspetsc._glacier.results.settings import result_to_resume, resumed_case
from hesspetsc._glacier.transient.error_bar import ErrorBar
from hesspetsc._glacier.transient.projection import IceLost, Projection
from hesspetsc.jobs._error_budget import add_error_budget
from hesspetsc.jobs._forcing import FINGERPRINT, ChosenForcing
from hesspetsc.jobs._outputs import claimed_output, draw_beside
from hesspetsc.jobs._project_start import describe_start, has_draft_law, require_observed_loss
from hesspetsc.jobs._projection_record import ProjectionFile
from hesspetsc.jobs._run import Run, job

_OUTPUT_INTERVALS, _MOST_INTERVALS = 10, 1000
# Each sample is a forward run, and a few suffice to show a linearisation that fails.
_CHECKED_SAMPLES = 4


@job(ProjectOptions)
def project(run: Run, options: ProjectOptions) -> Path:
    """Evolve the thickness, and give sea level with its error bar. Collective."""
    case, years = resumed_case(run.comm, options)[0], options.years
    if years is None:
        raise InputError("project needs its span: give --years, such as --years 50.")
    paths = forcing_paths(options.forcing)
    with ExitStack() as held:
        path = held.enter_context(claimed_output(run, case, options.resume, inputs=paths))
        read = partial(result_to_resume, path, "project", {})
        earlier = on_root(run.comm, read) if options.resume else None
        stored = earlier["attributes"] if earlier else {}
        every = options.output_every or stored.get("output_every", years / _OUTPUT_INTERVALS)
        times = _output_times(years, every, earlier["time"] if earlier else np.zeros(1))
        solving.describe_case(run, case)
        require_memory(run.comm, case)
        inversion, fit = on_root(run.comm, lambda: _source_inversion(options))
        is_twin = fit.get("observations") == "twin"
        is_real = bool(case.sources) and has_observations(case) and not is_twin
        if options.sliding is not None:
            case = with_sliding_law(case, options.sliding, inversion)
        chosen = ChosenForcing(run, case, options, stored, is_real, held)
        course = {"years": float(years), "output_every": every, **chosen.settings}
        is_checked = is_real and inversion is not None and options.melt in (None, "balance")

        def setting(name: str, usual: float) -> float:
            return run.given.get(name, stored.get(name, 0) if stored else usual)

        stds = {k: setting(f"{k}_std", is_real * FORCING_STDS[k]) for k in ("smb", "melt")}
        samples = int(setting("check_samples", is_checked * _CHECKED_SAMPLES))
        bar_settings: dict[str, Any] = {
            "hessian": inversion and (options.hessian or Default.HESSIAN),
            "method": options.method,
            "check_samples": samples,
            "seed": options.seed,
            **{f"{name}_std": std or None for name, std in stds.items()},
        }
        if stored:
            on_root(run.comm, lambda: _require_same_start(path, stored, course))
            chosen.require_same(path, stored)
            wanted = {"converged": True, "years": years, **bar_settings}
            if all(stored.get(name) == value for name, value in wanted.items()):
                run.say(f"{path} is complete, and is left as it is.")
                return path
        size = 16 * len(times) * subdomain_of(case).cells * (1 + bool(options.subtract_drift))
        on_root(run.comm, lambda: require_disk_space([path], size))
        projection = held.enter_context(Projection(chosen.case, chosen.scenario, times, run.comm))
        drift, melt = describe_start(run, projection)
        # Those who ask for a melt of their own, and did not fit the thinning, know of the drift.
        is_judged = fit.get("dhdt") == "file" or (fit.get("dhdt") != "zero" and not options.melt)
        if is_real and is_judged and not (stored or options.subtract_drift):
            require_observed_loss(run, projection, options.case, drift)
        if stds["melt"] and has_draft_law(projection):
            stds["melt_law"] = FORCING_STDS["melt_law"]
        # Before the long run, since the inversion may turn out to have no posterior.
        bar = ErrorBar(run, inversion, chosen.case, options, held) if inversion else None
        about = {
            "case": case.name,
            "inversion": inversion and str(inversion),
            "forcing": ", ".join(map(str, paths)) or None,
            FINGERPRINT: chosen.fingerprint(years),
        }
        file = ProjectionFile(path, projection, about | course | bar_settings, options.save_every)
        file.keep_map("initial_drift", drift, VELOCITY_UNITS)
        file.keep_map("initial_melt", melt, VELOCITY_UNITS)
        if stored:
            file.restore()
        try:
            _run_forward(run, projection, file)
            file.save(converged=False)
            left_out = add_error_budget(run, projection, file, bar, stds, samples, options.seed)
        except (NotConverged, IceLost) as error:
            file.save(converged=False)
            message = (
                f"The projection stopped at year {projection.time:.6g} of {years:g}: "
                f"{str(error).rstrip('.')}. {path} holds what was reached"
            )
            if isinstance(error, IceLost):
                raise InputError(f"{message}.") from None
            raise NotConverged(f"{message}; --resume continues.") from None
        file.save(converged=True)
        figures = draw_beside(run, path, Glacier.figures)
    run.announce(path, *figures)
    if left_out:
        run.say(f"Left out of the error budget: {left_out}.")
    return path


def _source_inversion(options: ProjectOptions) -> tuple[Path | None, dict[str, Any]]:
    """The inversion that the case came from, and its settings. The posterior's options need one."""
    for path in options.case.sources[:1]:
        if path.is_file() and kind_of_result(path) == "invert":
            return path, read_result(path, maps=False)["attributes"]
    for name in ("hessian", "method", "modes", "check_samples"):
        if getattr(options, name):
            raise InputError(
                f"--{name.replace('_', '-')} concerns the error bar, which needs a result of "
                "`invert` as the case."
            )
    return None, {}


def _output_times(years: float, every: float, reached: np.ndarray) -> np.ndarray:
    """The times at which the state is stored: those that a run has `reached`, and then the rest."""
    if years > _MOST_INTERVALS * every:
        raise InputError(
            f"--output-every {every:g} makes over {_MOST_INTERVALS:,} output times, each with its "
            "maps and its adjoint. Raise it."
        )
    times = np.append(np.arange(math.ceil(years / every - 1e-9)) * every, float(years))
    return np.append(reached, times[times > reached[-1] + 1e-9 * min(every, years)])


def _require_same_start(path: Path, stored: dict[str, Any], course: dict[str, Any]) -> None:
    """Refuse to continue a result whose run is not the start of this one."""
    wanted = {**course, "years": min(course["years"], stored["years"])}
    if min(course["output_every"], stored["output_every"]) >= stored["years"]:
        del wanted["output_every"]  # Either way its only output so far is at its end.
    del wanted["physics_version"]  # It is the stored one, and version 1 did not record it.
    result_to_resume(path, "project", wanted)


def _run_forward(run: Run, projection: Projection, file: ProjectionFile) -> None:
    reached, pacer = projection.reached, solving.Pacer(run)
    while not projection.is_finished:
        projection.step()
        steps = counted(len(projection.main.step_ends) - 1, "step")
        if projection.reached > reached:
            reached, level = projection.reached, projection.sea_levels()[-1]
            pacer.say(f"year {projection.time:8.6g}: sea level {level:+.5g} mm, {steps}")
        pacer.say_if_due(f"year {projection.time:8.4g}: {steps}")
        file.save_if_due()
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
