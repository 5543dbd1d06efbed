"""What SOSA does to Newton's method and to the posterior: the tables and figure of the verdict.

    mpiexec -n 2 python drivers/verdict.py --amundsen amundsen_4km.nc --output docs

Each run has one rank to itself, so that the times compare. The ranks share the runs out. Where
the output folder has a verdict.md already, the text above its measurements is kept.
"""

import argparse
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

for name in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT", "PJRT_NPROC"):
    os.environ.setdefault(name, "1")  # One thread a rank; before NumPy and JAX load.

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
SAMPLED_CELLS = 12
HEADING = "## Measurements\n"


@dataclasses.dataclass(frozen=True)
class Experiment:
    name: str
    case: hesspetsc.Case
    control: str
    prior_std: tuple[float, ...]
    quantity: str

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
class Spread:
    """Posterior deviations over the prior's: at cells, as (control, cell), and of the quantity."""

    eigenvalues: np.ndarray
    at_cells: np.ndarray
    of_quantity: float


@dataclasses.dataclass(frozen=True)
class Study:
    experiment: Experiment
    runs: dict[str, Run]
    spreads: dict[str, Spread]

    @property
    def lowest_cost(self) -> float:
        return min(run.history.cost[-1] for run in self.runs.values())


def twin_experiment(cells: int) -> Experiment:
    """A truth drawn from the prior, observed with errors of 20 m/yr in each square kilometre."""
    case = hesspetsc.load_case("twisty-stream", cells=cells)
    blank = Experiment("Twisty Stream twin", case, "stiffness", (0.5,), "speed")
    problem, prior = blank.set_up()
    prior.sample(0).copy(problem.control)
    velocity = problem.to_array(problem.solve())
    velocity += np.random.default_rng(0).normal(0, 20 * 1e3 / case.spacing[0], velocity.shape)
    observed = dataclasses.replace(case, vx=velocity[..., 0], vy=velocity[..., 1])
    return dataclasses.replace(blank, case=observed)


def shared_out(names: Iterable[str], work: Callable[[str], Any]) -> dict[str, Any]:
    order = list(names)
    mine = {name: work(name) for name in order[WORLD.rank :: WORLD.size]}
    done = dict(itertools.chain.from_iterable(part.items() for part in WORLD.allgather(mine)))
    return {name: done[name] for name in order}


def run_inversion(experiment: Experiment, method: str, seconds: float) -> Run:
    problem, prior = experiment.set_up()
    hesspetsc.hessian(problem, METHODS[method].get("hessian", "ad")).destroy()  # Compiles.
    try:
        history = hesspetsc.invert(
            problem, prior, monitor=lambda so_far: so_far.seconds[-1] > seconds, **METHODS[method]
        )
        ending = "converged"
    except hesspetsc.NotConverged as error:
        history = error.partial
        ending = "out of steps" if "limit" in str(error) else "stalled"
        ending = "out of time" if history.seconds[-1] > seconds else ending
    print(f"{experiment.name}, {method}: {ending} at {history.cost[-1]:.1f}", flush=True)
    return Run(history, ending, problem.control.array.copy())


def sampled_cells(problem: hesspetsc.IceProblem) -> list[tuple[int, int, int]]:
    """(y, x, control), drawn from the fastest fifth of the ice that each control acts on."""
    speed = np.linalg.norm(problem.to_array(problem.solve()), axis=-1)
    acts = problem.to_array(hesspetsc.gradient(problem)) != 0
    cells = []
    for control, where in enumerate(np.moveaxis(acts, -1, 0)):
        fast = np.argwhere(where & (speed >= np.quantile(speed[where], 0.8)))
        drawn = np.random.default_rng(0).choice(fast, SAMPLED_CELLS, replace=False)
        cells += [(row, column, control) for row, column in drawn]
    return cells


def run_posterior(experiment: Experiment, control: np.ndarray, name: str, modes: int) -> Spread:
    """By CG with the whole Hessian: from a cut spectrum, all would lean towards the prior's."""
    problem, prior = experiment.set_up()
    problem.control.array[:] = control
    problem.set_functional(experiment.quantity)
    slopes = [hesspetsc.gradient(problem)]
    problem.set_functional("likelihood")
    for cell in sampled_cells(problem):
        unit = np.zeros((*experiment.case.shape, len(experiment.prior_std)))
        unit[cell] = 1.0
        slopes.append(problem.to_vec(unit))
    ratios = np.full(len(slopes), np.nan)
    how = {"method": "low-rank", "solver": "block", **HESSIANS[name]}
    with hesspetsc.laplace(problem, prior, modes, **how) as posterior:
        for index, slope in enumerate(slopes):
            try:
                deviation = posterior.quantity_std_by_cg(slope)
            except hesspetsc.NotConverged:  # The Hessian is indefinite.
                continue
            ratios[index] = deviation / posterior.quantity_std(slope)[0]
        print(f"{experiment.name}, {name}: posterior done", flush=True)
        return Spread(posterior.eigenvalues, ratios[1:].reshape(-1, SAMPLED_CELLS), ratios[0])


def run_study(experiment: Experiment, seconds: float, modes: int) -> Study:
    runs = shared_out(METHODS, lambda name: run_inversion(experiment, name, seconds))
    best = min(runs.values(), key=lambda run: run.history.cost[-1]).control
    spreads = shared_out(HESSIANS, lambda name: run_posterior(experiment, best, name, modes))
    return Study(experiment, runs, spreads)


def table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def inversion_table(study: Study) -> str:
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
    def summary(ratios: Any) -> str:
        known = np.extract(np.isfinite(ratios), ratios)
        if not len(known):
            return "indefinite"
        span = f" ({known.min():.2f} to {known.max():.2f})" * (len(known) > 1)
        lost = np.size(ratios) - len(known)
        middle = format(np.median(known), ".2f" if known.max() >= 0.1 else ".2g")
        return f"{middle}{span}" + f", indefinite at {lost}" * (lost > 0)

    exact = study.spreads["AD"]
    names = [f"log {name}" for name in CONTROL_NAMES[: len(exact.at_cells)]]
    rows = [["AD, over the prior", "", *map(summary, [*exact.at_cells, exact.of_quantity])]]
    for name, each in study.spreads.items():
        ratios = [*(each.at_cells / exact.at_cells), each.of_quantity / exact.of_quantity]
        negative = str((each.eigenvalues <= -1).sum())
        if each is exact:
            rows[0][1] = negative
        else:
            rows.append([f"{name}, over AD", negative, *map(summary, ratios)])
    return table(["deviation", "pairs at or below -1", *names, study.experiment.quantity], rows)


def draw(figure: Any, study: Study) -> None:
    figure.suptitle(study.experiment.name)
    costs, spectra, ratios = figure.subplots(1, 3)
    for name, run in study.runs.items():
        above = run.history.cost - study.lowest_cost + 0.1
        costs.semilogy(run.history.seconds, above, ".-", markersize=3, label=name)
    costs.set(xlabel="seconds", ylabel="cost above the lowest, plus 0.1")
    costs.legend(fontsize="small", ncols=2, loc="upper right")
    exact = study.spreads["AD"].at_cells
    for name, each in study.spreads.items():
        (line,) = spectra.semilogy(
            np.abs(each.eigenvalues), label=name, linewidth=4 if name == "AD" else 1.5
        )
        if name != "AD":
            for own, reference, marker, control in zip(
                each.at_cells, exact, "o^", CONTROL_NAMES, strict=False
            ):
                style = {"color": line.get_color(), "label": f"{name}, {control}"}
                ratios.plot(reference, own / reference, marker, **style)
    spectra.set(xlabel="mode", ylabel="size of the eigenvalue against the prior")
    ratios.axhline(1, color="0.6", zorder=0)
    ratios.set(xlabel="AD's deviation at a cell, over the prior's", ylabel="deviation over AD's")
    spectra.legend()
    ratios.legend(fontsize="small")


def write_page(folder: Path, studies: list[Study]) -> None:
    page = folder / "verdict.md"
    above = page.read_text().partition(HEADING)[0] if page.exists() else ""
    tables = "\n".join(
        f"### {each.experiment.name}\n\n{inversion_table(each)}\n{posterior_table(each)}"
        for each in studies
    )
    print(tables)
    page.write_text(f"{above}{HEADING}\n{tables}\n![The runs and the posteriors](verdict.png)\n")
    figure = Figure(figsize=(14, 4.4 * len(studies)), layout="constrained")
    for part, each in zip(
        figure.subfigures(len(studies), squeeze=False).flat, studies, strict=True
    ):
        draw(part, each)
    figure.savefig(folder / "verdict.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--amundsen", type=Path, help="the Amundsen Sea file; without it, the twin alone")
    add("--output", type=Path, default=Path("results/verdict"))
    add("--cells", type=int, default=90, help="of the twin experiment (90)")
    add("--modes", type=int, default=600, help="that precondition the posteriors' solves (600)")
    add("--seconds", type=float, default=240, help="for a run (240); a quarter for the twin's")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hesspetsc.InputWarning)  # The tables say as much.
    arguments.output.mkdir(parents=True, exist_ok=True)
    experiments = [(twin_experiment(arguments.cells), arguments.seconds / 4)]
    if arguments.amundsen is not None:
        case = hesspetsc.load_case(arguments.amundsen)
        real = Experiment("Amundsen Sea", case, "both", (0.5, 1.0), "grounding-line-flux")
        experiments.append((real, arguments.seconds))
    studies = [run_study(each, seconds, arguments.modes) for each, seconds in experiments]
    if WORLD.rank == 0:
        write_page(arguments.output, studies)


if __name__ == "__main__":
    main()
