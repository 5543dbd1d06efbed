"""`uncertainty`: the Laplace posterior about an inversion's result."""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import NotConverged, counted, warn
from hesspetsc._engine.options import (
    BLOCK_SAVE_EVERY,
    ResumableOptions,
    UncertaintyOptions,
    declared,
)
from hesspetsc._engine.posterior.laplace import find_posterior
from hesspetsc._engine.posterior.posterior import Posterior
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc._engine.spectra.leading import wanted_modes
from hesspetsc._engine.spectra.search import Search, are_eigenpairs
from hesspetsc._engine.storage import files
from hesspetsc._engine.storage.files import Group, Variable, counting_axis
from hesspetsc._engine.storage.resuming import require_same_settings
from hesspetsc._engine.storage.safe_files import require_disk_space
from hesspetsc._engine.storage.saving import SaveClock, provenance
from hesspetsc._engine.storage.vector_layout import SpreadVectors, VectorLayout
from hesspetsc.jobs._model import FittedModel
from hesspetsc.jobs._outputs import claimed_output, draw_beside
from hesspetsc.jobs._run import Run

_RECORDED = ("hessian", "hessian_scale", "solver", "min_eigenvalue", "seed", "probes")
# These decide the pairs, so a resumed run must repeat them.
_OF_THE_HESSIAN = ("inversion_checksum", "hessian", "hessian_scale")
# These change nothing in a result's numbers.
_OF_THE_RUN = ("inversion", "model", "solver", "groups", *declared(ResumableOptions))


def uncertainty(run: Run, options: UncertaintyOptions, model: FittedModel) -> Path:
    """Find and save the posterior, and return the result's path. Collective."""
    source, modes = Path(options.inversion), wanted_modes(options.modes, model.size)
    with claimed_output(run, [source], options.resume, inputs=model.sources) as path:
        size = 8 * (options.samples + 2 + modes * (options.min_eigenvalue is None)) * model.size
        on_root(run.comm, lambda: require_disk_space([path], size))
        model.reserve(options.groups, modes, options.solver)
        is_minimum = model.restore(source)
        file = _File(run, options, model, path, modes)
        if file.is_done:
            run.say(f"{path} is complete, and is left as it is.")
            return path
        failure = None
        try:
            posterior = find_posterior(
                model.problem,
                model.prior,
                modes,
                run.watcher(options.hessian, modes, run.comm),
                method=options.method,
                hessian=model.kind(options.hessian),
                solver=options.solver,
                hessian_scale=options.hessian_scale,
                groups=model.groups,
                min_eigenvalue=options.min_eigenvalue,
                certify=options.certify,
                is_minimum=is_minimum,
                begin=file.begin,
            )
        except NotConverged as error:
            if not isinstance(error.partial, Posterior):
                raise
            posterior, failure = error.partial, str(error)
        with posterior:
            posterior.require_minimum()
            if run.comm.allreduce(int(run.wants_stop() or file.clock.is_due())):
                file.save()
            if run.was_stopped():
                failure = failure or "Stopped before the deviations."
                raise NotConverged(f"{failure} --resume continues from {path}.")
            certified = Group({"certified": options.certify and not failure}, {})
            file.content |= _summary(run, model, posterior, options.probes) | certified
            file.save()  # First, so that a failure or a kill while sampling loses only samples.
            try:
                if failure is None:
                    file.content |= model.checked_content(posterior)
                    if run.was_stopped():
                        file.save()
                file.finish(posterior, converged=failure is None)
            except NotConverged as error:
                failure = f"{failure or ''} No samples are saved: {error}".strip(" .") + "."
        figures = [] if failure and run.was_stopped() else draw_beside(run, path, model.figures)
    if failure is not None:
        raise NotConverged(f"{failure} {path} holds the posterior, as far as it was found.")
    return run.announce(path, *figures)


class _File:
    """The result as it grows, and the search's saver. Methods are collective.

    Until it has converged, its group `whitened` holds the pairs found, for a resumed run.
    """

    saved = 0  # The search may take back any pairs, since a resumed run checks them.

    def __init__(
        self, run: Run, options: UncertaintyOptions, model: FittedModel, path: Path, modes: int
    ) -> None:
        self._run, self._options, self._model, self._path = run, options, model, path
        self.clock, prior = SaveClock(options.save_every, BLOCK_SAVE_EVERY), model.prior.whitened
        self._layout = VectorLayout(run.comm, {"entry": prior.size}, prior.rows)
        source = Path(options.inversion)
        checksum = on_root(run.comm, lambda: hashlib.sha256(source.read_bytes()).hexdigest())
        asked = {
            k: v for k, v in (vars(options) | {"modes": modes}).items() if k not in _OF_THE_RUN
        }
        about = {"inversion": str(source), "inversion_checksum": checksum}
        about["request"] = " ".join(f"{name}={value}" for name, value in sorted(asked.items()))
        self.content = Group({name: getattr(options, name) for name in _RECORDED} | about, {})
        self._values, self._stored, self.is_done = on_root(run.comm, self._read)

    def _read(self) -> tuple[np.ndarray, tuple[int, bool], bool]:
        """Return the stored pairs' values, how far the file has got, and whether it is complete.

        How far is its number of pairs, or -1 with no file, and whether it has the deviations.
        """
        path, now, values = self._path, self.content.attributes, np.empty(0)
        if not (self._options.resume and path.exists()):
            return values, (0 if path.exists() else -1, False), False
        with files.open_result(path, "uncertainty") as file:
            stored, has_deviations = files.read_attributes(file), "posterior_std" in file
            values = file["whitened/eigenvalues"][()] if "whitened" in file else values
        require_same_settings(path, stored, {k: now[k] for k in _OF_THE_HESSIAN}, lambda _: 0.0)
        is_same = stored["request"] == now["request"]
        return values, (len(values), is_same and has_deviations), is_same and stored["converged"]

    def begin(self, search: Search) -> None:
        """Give the search the stored pairs, if fresh products confirm them, and follow it."""
        if count := len(self._values):
            where = self._path, "whitened/eigenvectors", self._layout
            search.add(self._values, files.read_vectors(*where, search.room_for(count)))
            search.pencil.renew_random(count)
            if not are_eigenpairs(search, floor=10 * search.tolerance * search.largest):
                search.forget()
                warn(
                    f"Fresh products do not confirm the pairs of {self._path}, which are not used."
                )
        self._search, search.saver = search, weakref.proxy(self)

    def save(self, search: Search | None = None) -> None:
        """Write what there is but the samples, unless the file had as much when the run began."""
        has_deviations = "posterior_std" in self.content.variables
        if (len(self._search.values), has_deviations) > self._stored:
            with self.clock.saving():
                self._write(0, iter(()), converged=False)

    def finish(self, posterior: Posterior, converged: bool) -> None:
        """Write it all, and draw the samples as they are written. A stop leaves the last save."""

        def samples() -> Iterator[np.ndarray]:
            for each in posterior.samples(self._options.samples, self._options.seed):
                yield layout.collect(each.array_r)
                self._run.require_no_stop()

        layout = self._model.layout()
        self._run.require_no_stop()
        self._write(self._options.samples, samples(), converged)

    def _write(self, count: int, samples: Iterator[np.ndarray], converged: bool) -> None:
        comm, content, values = self._run.comm, self.content, self._search.values
        if content.variables:
            drawn = Variable(("sample", *self._model.layout().dimensions), samples, "1")
            content |= Group({}, counting_axis("sample", count) | {"samples": drawn})
        order, signs = np.arange(len(values)), np.ones(len(values))
        vectors = SpreadVectors(self._layout, self._search.vectors, order, signs)
        pairs = files.axes_of(self._layout) | counting_axis("pair", len(values))
        pairs["eigenvalues"] = Variable(("pair",), values, "1")
        pairs["eigenvectors"] = Variable(("pair", "entry"), vectors, "1")
        groups = {} if converged else {"whitened": Group({}, pairs)}
        own = Group(provenance(comm, converged), {}, groups)
        files.write_result(comm, self._path, "uncertainty", own | content)


def _summary(run: Run, model: FittedModel, posterior: Posterior, probes: int) -> Group:
    """Report the posterior, and return all of it to store but its samples."""
    values, layout = posterior.eigenvalues, model.layout()
    if len(values):
        run.say(
            f"{counted(len(values), 'eigenvalue')} against the prior, first {values[0]:.6g}, "
            f"last {values[-1]:.6g}"
        )
    if posterior.informed_directions is not None:
        evidence = "unknown" if posterior.log_evidence is None else f"{posterior.log_evidence:.2f}"
        run.say(
            f"The {posterior.method} posterior: this Hessian's curvature is that of a minimum, the "
            f"data inform {counted(posterior.informed_directions, 'direction')}, and the log "
            f"evidence is {evidence}"
        )
    deviations = posterior.standard_deviations(probes)
    kind = "exact" if posterior.deviation_error is None else "estimates"
    kind = kind if posterior.method == "exact" else "low-rank estimates"
    run.say(f"The pointwise standard deviations are {kind}")
    names = ("method", "informed_directions", "log_evidence", "deviation_error")
    attributes = {name: getattr(posterior, name) for name in names} | {"deviations": kind}
    variables = counting_axis("mode", len(values))
    variables["eigenvalues"] = Variable(("mode",), values, "1")
    for name, vec in zip(("prior_std", "posterior_std"), deviations, strict=True):
        variables[name] = Variable(layout.dimensions, layout.collect(vec.array_r), "1")
    return model.posterior_content(posterior, deviations) | Group(attributes, variables)
