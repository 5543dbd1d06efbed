"""A run in time, by Ketcheson's four-stage SSP method of order two, and its discrete adjoint.

A step is a mean of its start and of four Euler steps, so it conserves mass and keeps the thickness
positive as they do. PETSc's TS has this method, but neither its adjoint nor a limit on melt.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hesspetsc._engine.errors import NotConverged
from hesspetsc._engine.linalg.blocks import summed
from hesspetsc._engine.linalg.lagged import LaggedSolver
from hesspetsc._engine.linalg.noise import gaussian_noise
from hesspetsc._engine.runtime.libraries import MPI
from hesspetsc._engine.runtime.memory import memory_per_rank
from hesspetsc._glacier.controls import PARAMETERS
from hesspetsc._glacier.physics.mass_budget import GAINS
from hesspetsc._glacier.physics.melt import StepForcing
from hesspetsc._glacier.physics.ssa import Fields
from hesspetsc._glacier.transient.problem import TransientProblem, added

_STAGES = 4
_EULER_SHARE = 1 - 1 / _STAGES
# A stage is stable while its length times the fastest rate of decay is under 2, and keeps the
# thickness positive while its CFL number is under 1.
_STABLE, _CFL = 1.7, 0.9
_ARNOLDI_STEPS = 8
# The largest rms change of the thickness, relative to its rms, in a step that the user has not set.
_LARGEST_CHANGE = 0.03
# A step has one of so many lengths in each doubling, so that rounding cannot change it.
_LENGTHS_PER_DOUBLING = 8
_MOST_HALVINGS = 8
_MOST_STEPS_AHEAD = 1e7
_TAPE_BYTES = 2**30

Stages = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class State:
    """The ice at one time, with its mass budget since year 0 (`GAINS`) and discharge in Gt/yr."""

    time: float
    thickness: np.ndarray
    gains: np.ndarray
    discharge: float


@dataclass(eq=False)
class Sweep:
    """An adjoint sweep that has come back to the start of `step`, for the last output times.

    For each time, `maps` has the adjoint and then the slope by each parameter. `totals` has the
    derivatives by the fields that the slopes do not yet hold, for the times that have been reached.
    """

    step: int
    maps: np.ndarray
    totals: list[Fields] = field(default_factory=list)


class Trajectory:
    """One run in time, and its adjoint. Methods are collective.

    `records` has the state at each of the output `times` so far. `longest` is the user's limit on
    the time step, in years.
    """

    def __init__(
        self, ice: TransientProblem, times: np.ndarray, longest: float | None, melts: bool = True
    ) -> None:
        self.ice, self.times, self._longest = ice, times, longest
        self._comm, self._forcing = ice.patch.comm, partial(ice.forcing.over, melt=melts)
        self._guess = ice.patch.owned(ice.flow.state).copy()
        discharge = ice.discharge(ice.initial_thickness, self._guess)
        self.latest = State(0.0, ice.initial_thickness, np.zeros(len(GAINS)), discharge)
        self.records, self.step_ends = [self.latest], [0.0]
        self.sweep: Sweep | None = None
        self._tape: dict[int, Stages] = {}
        self._adjoint_solver = LaggedSolver(self._comm)
        tape_bytes = min(_TAPE_BYTES, memory_per_rank(self._comm) / 10)
        cells = self._comm.allreduce(ice.patch.cells, op=MPI.MAX)
        self._capacity = max(int(tape_bytes / (24 * _STAGES * cells)), 2)

    @property
    def is_finished(self) -> bool:
        return len(self.records) == len(self.times)

    def step(self) -> None:
        """Take one time step. It depends only on the state, so a resumed run takes the same."""
        start, goal = self.latest, float(self.times[len(self.records)])
        velocity = self._guess = self.ice.velocity(start.thickness, self._guess)
        length = self._step_length(velocity, self._forcing(self.records[-1].time, goal))
        if not self.times[-1] < _MOST_STEPS_AHEAD * length:
            raise NotConverged(
                f"the steps would have to be under {length:.1e} years. Some ice may have next to "
                "no friction"
            )
        count = math.ceil((goal - start.time) / length - 1e-6) or 1
        for halvings in itertools.count():
            end = goal if count == 1 else start.time + (goal - start.time) / count
            try:
                thickness, gains = self._take(len(self.step_ends) - 1, start.thickness, end)
                self._guess = self.ice.velocity(thickness, self._guess)  # The next step needs it.
                break
            except NotConverged as error:
                if halvings == _MOST_HALVINGS:
                    raise NotConverged(
                        f"even a step of {end - start.time:.1e} years failed. {error}"
                    ) from None
                count, self._guess = 2 * count, velocity
        discharge = self.ice.discharge(thickness, self._guess)
        self.latest = State(end, thickness, start.gains + summed(self._comm, gains), discharge)
        self.step_ends.append(end)
        if end == goal:
            self.records.append(self.latest)

    def _step_length(self, velocity: np.ndarray, forcing: StepForcing) -> float:
        """The longest next step that is stable, meets the CFL limit and is accurate, in years."""
        thickness = self.latest.thickness
        decay = self._fastest_decay(velocity, forcing) + self.ice.melt_decay(thickness, forcing)
        outflow = self.ice.largest_outflow_rate(velocity)
        rate = max(decay / _STABLE, outflow / _CFL) / (_STAGES - 1)
        interval = float(self.times[1])
        if self._longest is None:
            change = self.ice.euler_step(thickness, velocity, interval, forcing)[0] - thickness
            squares = summed(self._comm, np.array([(change**2).sum(), (thickness**2).sum()]))
            relative = np.sqrt(squares[0] / (squares[1] or 1.0))  # All the ice may have calved.
            rate = max(rate, relative / (interval * _LARGEST_CHANGE))
        elif min(self._longest, interval) * rate <= 1:
            return self._longest
        shortenings = math.ceil(_LENGTHS_PER_DOUBLING * math.log2(max(interval * rate, 1.0)))
        return interval / 2 ** (shortenings / _LENGTHS_PER_DOUBLING)

    def _fastest_decay(self, velocity: np.ndarray, forcing: StepForcing) -> float:
        """The spectral radius of the linearised flow, by Arnoldi's method. Soft ice sets it."""
        thickness, subdomain, comm = self.latest.thickness, self.ice.subdomain, self._comm
        vector = gaussian_noise(subdomain.numbers()[subdomain.inner].ravel(), [0])[0]
        vector *= thickness.ravel() > 0
        basis, projection = np.empty((0, len(vector))), np.zeros((_ARNOLDI_STEPS,) * 2)
        with self.ice.linearised(thickness, velocity) as adjoint_step:
            for index in range(_ARNOLDI_STEPS):
                size = np.sqrt(comm.allreduce(float(vector @ vector)))
                if size <= 1e-8 * np.abs(projection).max():
                    break
                projection[index, index - 1] = size if index else 0.0
                basis = np.vstack([basis, vector / size])
                adjoint = basis[-1].reshape(1, *thickness.shape)
                image = adjoint_step(adjoint, 1.0, forcing._replace(scales=np.zeros(2)))[0]
                vector = image.ravel() - basis[-1]
                projection[: index + 1, index] = parts = summed(comm, basis @ vector)
                vector -= parts @ basis
        return comm.bcast(float(np.abs(np.linalg.eigvals(projection)).max()))

    def _take(self, index: int, start: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Take step number `index`, put its stages on the tape, and return thickness and gains.

        Ice that is loose at any stage calves, and the step's mean does not bring it back. A new
        step fails if the melt makes a stage unstable. The thickness would hardly show that, since
        the melt is bounded, but the adjoint would grow without bound.
        """
        years = (end - self.step_ends[index]) / (_STAGES - 1)
        forcing, is_new = self._forcing(self.step_ends[index], end), end > self.latest.time
        stages: Stages = []
        thickness, gains = start, np.zeros(len(GAINS))
        for _ in range(_STAGES):
            loose = self.ice.loose(thickness)
            thickness, calved = self.ice.calve(thickness, loose)
            if is_new and years * self.ice.melt_decay(thickness, forcing) > 2:
                raise NotConverged("The melt changes too quickly with the thickness")
            guess = 2 * stages[-1][1] - stages[-2][1] if len(stages) > 1 else self._guess
            velocity = self._guess = self.ice.velocity(thickness, guess)
            stages.append((thickness, velocity))
            thickness, gained = self.ice.euler_step(thickness, velocity, years, forcing)
            gains += calved + gained
            if not self._comm.allreduce(bool((thickness >= 0).all()), op=MPI.LAND):
                raise NotConverged("The thickness became negative")
        self._tape.pop(index, None)
        self._tape[index] = stages
        if len(self._tape) > self._capacity:
            del self._tape[next(iter(self._tape))]
        mean = start + _EULER_SHARE * (thickness - start)
        thickness, calved = self.ice.calve(mean, loose | self.ice.loose(mean))
        return thickness, _EULER_SHARE * gains + calved

    def gains(self) -> dict[str, np.ndarray]:
        """Each term of the mass budget (`GAINS`), summed from year 0 to each output time."""
        return dict(zip(GAINS, np.transpose([each.gains for each in self.records]), strict=True))

    def sea_levels(self) -> np.ndarray:
        """Sea level at each output time, in mm."""
        states = zip(self.records, -self.gains()["iceberg_mass_gain"], strict=True)
        return np.array([self.ice.sea_level(each.thickness, calved) for each, calved in states])

    def sensitivities(self, every_time: bool, watch: Callable[[float], object]) -> np.ndarray:
        """Sea level's derivatives (time, y, x, parameter) at every output time, or at the last.

        It continues any `sweep`. `watch` gets the year of each step that the adjoint has passed.
        """
        ends = self.records if every_time else self.records[-1:]
        if self.sweep is None or len(self.sweep.maps) != len(ends):
            maps = np.zeros((len(ends), 1 + len(PARAMETERS), *self.ice.patch.shape))
            maps[:, 0] = [self.ice.sea_level_gradient(each.thickness) for each in ends]
            self.sweep = Sweep(len(self.step_ends) - 1, maps)
        sweep = self.sweep
        for count, (later, earlier) in enumerate(itertools.pairwise(reversed(self.records)), 1):
            first, last = (self.step_ends.index(each.time) for each in (earlier, later))
            steps = range(first, min(last, sweep.step))
            with closing(self._adjoint_solver):
                for stages in self._backwards(steps, earlier.thickness):
                    self._step_back(sweep, sweep.maps[-count:, 0], stages)
                    watch(self.step_ends[sweep.step])
        return np.moveaxis(self.settled(sweep)[:, 1:], 1, -1)

    def _step_back(self, sweep: Sweep, adjoints: np.ndarray, stages: Stages) -> None:
        """Take a sweep through one more step, with these of its adjoints, or leave it as it was."""
        start, end = self.step_ends[sweep.step - 1 : sweep.step + 1]
        step = (end - start) / (_STAGES - 1), self._forcing(start, end)
        totals: list[Fields] = [{} for _ in adjoints[len(sweep.totals) :]]
        through_stages, totals = _EULER_SHARE * adjoints, totals + sweep.totals
        for thickness, velocity in reversed(stages):
            with self.ice.linearised(thickness, velocity, self._adjoint_solver) as adjoint_step:
                through_stages, by_fields = adjoint_step(through_stages, *step)
            totals = list(map(added, totals, by_fields))
        adjoints[...] = through_stages + (1 - _EULER_SHARE) * adjoints
        sweep.step, sweep.totals = sweep.step - 1, totals

    def settled(self, sweep: Sweep) -> np.ndarray:
        """Move a sweep's totals into its slopes, and return its maps, which suit any ranks."""
        if count := len(sweep.totals):
            maps = sweep.maps[-count:]
            ends = (each.thickness for each in self.records[-count:])
            by_start = np.array(list(map(self.ice.by_initial_thickness, maps[:, 0], ends)))
            maps[:, 1:] += self.ice.by_parameters(sweep.totals, by_start * (sweep.step == 0))
            sweep.totals = []
        return sweep.maps

    def _backwards(self, steps: range, start: np.ndarray) -> Iterator[Stages]:
        """Yield the stages of some steps, from the last to the first.

        Steps that are no longer on the tape are recomputed from `start`, a half at a time.
        """
        if len(steps) > self._capacity:
            first, second = steps[: len(steps) // 2], steps[len(steps) // 2 :]
            yield from self._backwards(second, self._repeat(first, start))
            yield from self._backwards(first, start)
            return
        if not all(index in self._tape for index in steps):
            self._repeat(steps, start)
        yield from map(self._tape.pop, reversed(steps))

    def _repeat(self, steps: range, thickness: np.ndarray) -> np.ndarray:
        """Take some earlier steps again, which puts them back on the tape."""
        for index in steps:
            thickness = self._take(index, thickness, self.step_ends[index + 1])[0]
        return thickness
