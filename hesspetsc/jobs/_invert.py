"""`invert`: the MAP estimate, saved as it goes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.optimise.progress import Inversion
from hesspetsc._engine.options import InvertOptions
from hesspetsc._engine.storage.files import Group, Variable, counting_axis, write_result
from hesspetsc._engine.storage.saving import SaveClock, provenance
from hesspetsc.jobs._model import ModelToFit
from hesspetsc.jobs._outputs import claimed_output, draw_beside
from hesspetsc.jobs._run import Run

_UNPROVEN = (
    "The fit has converged. It may be a saddle, which `uncertainty` would find: only the default "
    "method, on a model with a KKT factorisation, proves a minimum."
)
_HISTORY_UNITS = {"cost": "1", "gradient_norm": "1", "solves": "1", "seconds": "s"}


def invert(run: Run, options: InvertOptions, model: ModelToFit) -> Path:
    """Fit the model, and return the result's path. Collective."""
    with claimed_output(run, model, options.resume) as path:
        model.describe()
        model.reserve(options.groups)
        stored = model.prepare_fit(path if options.resume else None)
        if stored is not None and _is_done(stored["attributes"], options, model):
            run.say(f"{path} has converged, and is left as it is.")
            return path
        recorder = Recorder(run, model, path, stored or {}, SaveClock(options.save_every))
        failure, is_checked = None, False
        try:
            is_checked = model.fit(recorder).minimum_checked
        except NotConverged as error:
            if not isinstance(error.partial, Inversion):
                raise
            failure = error
        if failure is None or recorder.has_more or not run.was_stopped():
            recorder.save(converged=failure is None, minimum_checked=is_checked)
        if failure is None and not is_checked:
            run.say(_UNPROVEN)
        figures = [] if failure and run.was_stopped() else draw_beside(run, path, model.figures)
        advice = model.report_fit()
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds that point; --resume continues.{advice}")
    return run.announce(path, *figures)


def _is_done(stored: dict[str, Any], options: InvertOptions, model: ModelToFit) -> bool:
    """Return whether this run could add nothing to a stored result."""
    chosen = (options.hessian, options.method, options.hessian_scale, options.gradient)
    standard = "minimum_checked" if chosen == (None, "newton", 1, "ad") else "converged"
    before, now = stored.get("tolerance"), model.solver_options.get("tolerance")
    is_as_tight = before == now if before is None or now is None else before <= now
    return bool(stored.get(standard)) and is_as_tight


class Recorder:
    """The inversion's monitor: reports each step, and saves when that is due.

    It continues the history of a `stored` result, and can follow one inversion after another.
    """

    def __init__(
        self, run: Run, model: ModelToFit, path: Path, stored: dict[str, Any], clock: SaveClock
    ) -> None:
        self._run, self._model, self._path, self._clock = run, model, path, clock
        self._units = {**_HISTORY_UNITS, **model.measure_units}
        self._history = {name: list(stored.get(name, ())) for name in self._units}
        self._stored_costs = list(self._history["cost"])

    @property
    def has_more(self) -> bool:
        """Whether this run has added to the stored result."""
        return self._history["cost"] != self._stored_costs

    @property
    def steps(self) -> int:
        return max(len(self._history["cost"]) - 1, 0)

    def __call__(self, so_far: Inversion) -> bool:
        """Record and report the latest step, and return whether to stop."""
        run, history = self._run, self._history
        if len(so_far.cost) == 1:
            self._spent = {name: (history[name] or [0])[-1] for name in ("solves", "seconds")}
            if history["cost"]:  # The history has this point; a calibration changes its cost.
                if not np.isclose(history["cost"][-1], so_far.cost[0], rtol=1e-6, atol=0):
                    history["cost"][-1] = so_far.cost[0]
                    history["gradient_norm"][-1] = so_far.gradient_norm[0]
                return run.wants_stop()
        latest, words = self._model.measures()
        for name in _HISTORY_UNITS:
            latest[name] = getattr(so_far, name)[-1] + self._spent.get(name, 0)
        for name, value in latest.items():
            history[name].append(value)
        run.say(
            f"step {self.steps:3d}: cost {latest['cost']:12.7g}, gradient "
            f"{latest['gradient_norm']:.2e}, {words}{latest['solves']:,} solves, "
            f"{latest['seconds']:.0f} s"
        )
        if run.comm.allreduce(int(self._clock.is_due())):
            self.save(converged=False)
        return run.wants_stop()

    def save(self, converged: bool, minimum_checked: bool = False) -> None:
        """Write the result as it now stands. Collective."""
        comm = self._run.comm
        with self._clock.saving():
            variables = counting_axis("iteration", len(self._history["cost"]), first=0)
            for name, units in self._units.items():
                variables[name] = Variable(("iteration",), np.array(self._history[name]), units)
            attributes = {**provenance(comm, converged), "minimum_checked": minimum_checked}
            content = Group(attributes, variables) | self._model.estimate()
            write_result(comm, self._path, "invert", content)
