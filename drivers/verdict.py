"""What SOSA does to Newton's method and to the posterior: the tables and figures of the verdict.

    mpiexec -n 2 python drivers/verdict.py --amundsen amundsen_4km.nc --output docs

Each run has one rank to itself, so that the times compare. The ranks share the runs out. Where
the output folder has a verdict.md already, the text above its measurements is kept. With
--inversion, only the posteriors are taken anew, and the page keeps its inversions too.
"""

import argparse
import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

for name in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "PJRT_NPROC"):
    os.environ.setdefault(name, "1")  # One thread a rank; before NumPy and JAX load.

import h5py
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import hesspetsc

WORLD = MPI.COMM_WORLD
# The paper suggests a constant factor on SOSA, and finds it to be about Glen's n.
HESSIANS: dict[str, dict[str, Any]] = {
    "AD": {"hessian": "ad"},
    "Gauss-Newton": {"hessian": "gauss-newton"},
    "SOSA": {"hessian": "sosa"},
    "SOSA x 3": {"hessian": "sosa", "hessian_scale": 3.0},
}
METHODS = {
    **HESSIANS,
    "SOSA, own gradient": {"hessian": "sosa", "gradient": "sosa"},
    "L-BFGS": {"method": "lbfgs"},
}
CONTROL_NAMES = ("stiffness", "friction")
HEADING, POSTERIORS = "## Measurements\n", "## Measured posteriors\n"


@dataclasses.dataclass(frozen=True)
class Experiment:
    name: str
    case: hesspetsc.Case
    control: str
    prior_std: tuple[float, ...]
    quantity: str
    sea_level_gradient: np.ndarray | None = None

    def set_up(self) -> tuple[hesspetsc.IceProblem, hesspetsc.Prior]:
        problem = hesspetsc.IceProblem(
            self.case, "likelihood", control=self.control, comm=MPI.COMM_SELF
        )
        return problem, hesspetsc.matern_prior(problem, self.prior_std, 20e3)


@dataclasses.dataclass(frozen=True)
class Run:
    history: hesspetsc.Inversion
    ending: str
    control: np.ndarray


@dataclasses.dataclass(frozen=True)
class PosteriorSummary:
    """Posterior over prior standard deviations, of the quantities and of each control's cells.

    `fast` marks the fastest fifth of those cells. A saddle has only its `negative` directions.
    """

    negative: int = 0
    informed: int = 0
    of_quantities: Any = 1.0
    eigenvalues: Any = ()
    at_cells: Any = ()
    fast: Any = ()


@dataclasses.dataclass(frozen=True)
class Study:
    experiment: Experiment
    runs: dict[str, Run]
    posteriors: dict[str, PosteriorSummary]

    @property
    def lowest_cost(self) -> float:
        return min(run.history.cost[-1] for run in self.runs.values())


def twin_experiment(cells: int) -> Experiment:
    """Sample a truth from the prior, and observe it with errors of 20 m/yr per square kilometre."""
    case = hesspetsc.load_case("twisty-stream", cells=cells)
    blank = Experiment("Twisty Stream twin", case, "stiffness", (0.5,), "speed")
    problem, prior = blank.set_up()
    prior.sample(0).copy(problem.control)
    velocity = problem.to_array(problem.solve())
    velocity += np.random.default_rng(0).normal(0, 20 * 1e3 / case.spacing[0], velocity.shape)
    observed = dataclasses.replace(case, vx=velocity[..., 0], vy=velocity[..., 1])
    return dataclasses.replace(blank, case=observed)


def map_over_ranks(names: Iterable[str], work: Callable[[str], Any]) -> dict[str, Any]:
    """Run `work` on each name, dealt out among the ranks, and give every rank all results."""
    order = list(names)
    mine = {name: work(name) for name in order[WORLD.rank :: WORLD.size]}
    done = dict(itertools.chain.from_iterable(part.items() for part in WORLD.allgather(mine)))
    return {name: done[name] for name in order}


def run_inversion(experiment: Experiment, method: str, seconds: float) -> Run:
    """Invert by one method, for at most about `seconds`, and record how it ended."""
    problem, prior = experiment.set_up()
    hesspetsc.hessian(problem, METHODS[method].get("hessian", "ad")).destroy()  # Compile untimed.
    try:
        history = hesspetsc.invert(
            problem,
            prior,
            tolerance=0.1,
            monitor=lambda so_far: so_far.seconds[-1] > seconds,
            **METHODS[method],
        )
        ending = "converged"
    except hesspetsc.NotConverged as error:
        history = error.partial
        ending = "out of steps" if "limit" in str(error) else "stalled"
        ending = "out of time" if history.seconds[-1] > seconds else ending
    print(f"{experiment.name}, {method}: {ending} at {history.cost[-1]:.1f}", flush=True)
    return Run(history, ending, problem.control.array.copy())


def run_posterior(experiment: Experiment, control: Any, name: str, modes: int) -> PosteriorSummary:
    """Summarise the Laplace approximation at `control`, with the Hessian of this name."""
    problem, prior = experiment.set_up()
    problem.control.array[:] = control
    problem.set_functional(experiment.quantity)
    gradients = [hesspetsc.gradient(problem)]
    if experiment.sea_level_gradient is not None:
        gradients.append(problem.to_vec(experiment.sea_level_gradient))
    problem.set_functional("likelihood")
    speed = np.linalg.norm(problem.to_array(problem.solve()), axis=-1)
    acts = np.moveaxis(problem.to_array(hesspetsc.gradient(problem)) != 0, -1, 0)
    try:
        posterior = hesspetsc.laplace(problem, prior, modes, method="exact", **HESSIANS[name])
    except hesspetsc.InputError as error:
        if not (count := re.search(r"not a minimum\D*([\d,]+) direction", str(error))):
            raise
        return PosteriorSummary(negative=int(count[1].replace(",", "")))
    with posterior:
        before, after = (
            np.moveaxis(problem.to_array(each), -1, 0) for each in posterior.standard_deviations()
        )
        deviations = np.array([posterior.quantity_std(gradient) for gradient in gradients])
    print(f"{experiment.name}, {name}: posterior done", flush=True)
    return PosteriorSummary(
        informed=posterior.informed_directions or 0,
        of_quantities=deviations[:, -1] / deviations[:, 0],
        eigenvalues=posterior.eigenvalues,
        at_cells=[after[index][where] / before[index][where] for index, where in enumerate(acts)],
        fast=[speed[where] >= np.quantile(speed[where], 0.8) for where in acts],
    )


def run_study(experiment: Experiment, methods: Iterable[str], seconds: float, modes: int) -> Study:
    """Run the inversions, then the posteriors at the best result (with none, at zero control)."""
    runs = map_over_ranks(methods, lambda name: run_inversion(experiment, name, seconds))
    best = min(runs.values(), key=lambda run: run.history.cost[-1]).control if runs else 0.0
    posteriors = map_over_ranks(HESSIANS, lambda name: run_posterior(experiment, best, name, modes))
    return Study(experiment, runs, posteriors)


def table(header: list[str], rows: list[list[str]]) -> str:
    """Format a Markdown table."""
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def inversion_table(study: Study) -> str:
    """Tabulate the solves and seconds that each method takes to near the lowest cost."""

    def reaching(history: hesspetsc.Inversion, margin: float) -> str:
        near = np.flatnonzero(history.cost <= margin * study.lowest_cost)[:1]
        return f"{history.solves[near[0]]:,}; {history.seconds[near[0]]:.0f}" if len(near) else "no"

    header = ["method", "within 10% of the lowest cost: solves; s", "within 1%: solves; s"]
    rows = [
        [
            name,
            *(reaching(run.history, margin) for margin in (1.1, 1.01)),
            f"{run.history.cost[-1]:,.1f}",
            f"{run.ending} after {len(run.history.cost) - 1} steps, "
            f"{run.history.seconds[-1]:.0f} s",
        ]
        for name, run in study.runs.items()
    ]
    return table([*header, "final cost", "ending"], rows)


def posterior_table(study: Study) -> str:
    """Tabulate each Hessian's posterior standard deviations against the exact ones."""

    def summary(ratios: np.ndarray) -> str:
        low, middle, high = np.quantile(ratios, [0.01, 0.5, 0.99])
        return f"{middle:.2f} ({low:.2f} to {high:.2f})"

    exact, rows = study.posteriors["AD"], []
    controls = CONTROL_NAMES[: len(study.experiment.prior_std)]
    quantities = [study.experiment.quantity]
    quantities += ["sea level"] * (study.experiment.sea_level_gradient is not None)
    for name, each in study.posteriors.items():
        of_prior = each is exact or exact.negative > 0
        row = [f"{name}, over {'the prior' if of_prior else 'AD'}"]
        if each.negative:
            blank = [""] * (2 * len(controls) + len(quantities))
            rows.append([*row, f"none: a saddle, with {each.negative:,} negative", *blank])
            continue
        row.append(f"{each.informed:,}")
        for index, ratios in enumerate(each.at_cells):
            ratios = ratios if of_prior else ratios / exact.at_cells[index]
            row += [summary(ratios), summary(ratios[each.fast[index]])]
        ratios = each.of_quantities / (1 if of_prior else exact.of_quantities)
        rows.append([*row, *(f"{ratio:#.3g}" for ratio in ratios)])
    fields = [f"log {name}{where}" for name in controls for where in ("", ", fast ice")]
    return table(["deviation", "informed directions", *fields, *quantities], rows)


def draw_inversions(figure: Figure, studies: list[Study]) -> None:
    """Plot each method's cost against time."""
    for axes, study in zip(figure.subplots(len(studies), squeeze=False).flat, studies, strict=True):
        for name, run in study.runs.items():
            above = run.history.cost - study.lowest_cost + 0.1
            axes.semilogy(run.history.seconds, above, ".-", markersize=3, label=name)
        axes.set(xlabel="seconds", ylabel="cost above the lowest, plus 0.1")
        axes.set_title(study.experiment.name)
        axes.legend(fontsize="small", ncols=2, loc="upper right")


def draw_posteriors(figure: Figure, studies: list[Study]) -> None:
    """Plot each Hessian's eigenvalues and its ratios of standard deviations."""
    rows = figure.subplots(len(studies), 2, squeeze=False)
    for (spectra, ratios), study in zip(rows, studies, strict=True):
        exact = study.posteriors["AD"]
        for name, each in study.posteriors.items():
            if each.negative:
                continue
            width = 4 if each is exact else 1.5
            (line,) = spectra.semilogy(np.abs(each.eigenvalues), label=name, linewidth=width)
            if each is not exact and not exact.negative:
                own, reference = np.concatenate(each.at_cells), np.concatenate(exact.at_cells)
                ratios.plot(reference, own / reference, ".", color=line.get_color(), markersize=1)
        spectra.set(xlabel="mode", ylabel="size of the eigenvalue against the prior")
        spectra.set_title(study.experiment.name)
        spectra.legend()
        ratios.axhline(1, color="0.6", zorder=0)
        ratios.set(
            xlabel="AD's deviation at a cell, over the prior's", ylabel="deviation over AD's"
        )


def write_page(folder: Path, studies: list[Study], with_inversions: bool) -> None:
    """Write the Markdown page of tables, and its figures."""

    def section(tabulate: Any, draw: Any, picture: str, width: float) -> str:
        figure = Figure(figsize=(width, 4.4 * len(studies)), layout="constrained")
        draw(figure, studies)
        figure.savefig(folder / picture, dpi=80)
        tables = "".join(f"### {each.experiment.name}\n\n{tabulate(each)}\n" for each in studies)
        print(tables)
        return f"\n{tables}![The same as a figure]({picture})\n"

    page = folder / "verdict.md"
    text = page.read_text().partition(POSTERIORS)[0] if page.exists() else ""
    if with_inversions:
        inversions = section(inversion_table, draw_inversions, "verdict-inversions.png", 6)
        text = f"{text.partition(HEADING)[0]}{HEADING}{inversions}\n"
    page.write_text(
        text + POSTERIORS + section(posterior_table, draw_posteriors, "verdict.png", 11)
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--amundsen", type=Path, help="the Amundsen Sea file; without it, the twin alone")
    add("--inversion", type=Path, help="or its inversion, by --control both and the defaults")
    add("--projection", type=Path, help="a projection of that inversion, for sea level's deviation")
    add("--output", type=Path, default=Path("results/verdict"))
    add("--cells", type=int, default=90, help="of the twin experiment (90)")
    add("--modes", type=int, default=50, help="leading eigenvalues to draw (50)")
    add("--seconds", type=float, default=240, help="for a run (240); a quarter for the twin's")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hesspetsc.InputWarning)  # The tables report failures.
    arguments.output.mkdir(parents=True, exist_ok=True)
    with_inversions, modes = arguments.inversion is None, arguments.modes
    twin = twin_experiment(arguments.cells)
    studies = [
        run_study(
            twin, METHODS if with_inversions else ["Gauss-Newton"], arguments.seconds / 4, modes
        )
    ]
    if source := arguments.inversion or arguments.amundsen:
        case = hesspetsc.load_case(source)
        real = Experiment("Amundsen Sea", case, "both", (0.5, 1.0), "grounding-line-flux")
        if arguments.projection:
            with h5py.File(arguments.projection) as file:
                gradient = np.dstack([file[f"sensitivity_log_{name}"] for name in CONTROL_NAMES])
            real = dataclasses.replace(real, sea_level_gradient=gradient)
        studies.append(
            run_study(real, METHODS if with_inversions else [], arguments.seconds, modes)
        )
    if WORLD.rank == 0:
        write_page(arguments.output, studies, with_inversions)


if __name__ == "__main__":
    main()
