"""What SOSA does to Newton's method and to the posterior: the tables and figures of the verdict.

    mpiexec -n 2 python drivers/verdict.py --amundsen amundsen_4km.nc --output results/verdict

Each run has one rank to itself, so that the times compare. The ranks share the runs out.
"""

import argparse
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from hesspetsc._cli.launcher import use_one_thread

use_one_thread()  # Before NumPy loads.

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


def run_inversion(experiment: Experiment, method: str, seconds: float) -> dict[str, Any]:
    problem, prior = experiment.set_up()
    hesspetsc.hessian(problem, METHODS[method].get("hessian", "ad")).destroy()  # Compiles.
    try:
        history = hesspetsc.invert(
            problem, prior, monitor=lambda so_far: so_far.seconds[-1] > seconds, **METHODS[method]
        )
        ending = "converged"
    except hesspetsc.NotConverged as error:
        history = error.partial
        ending = "out of time" if history.seconds[-1] > seconds else "stalled"
    print(f"{experiment.name}, {method}: {ending} at {history.cost[-1]:.1f}", flush=True)
    return {"history": history, "ending": ending, "control": problem.control.array.copy()}


def run_posterior(experiment: Experiment, control: np.ndarray, name: str, modes: int) -> dict:
    problem, prior = experiment.set_up()
    problem.control.array[:] = control
    problem.set_functional(experiment.quantity)
    slope = hesspetsc.gradient(problem)
    problem.set_functional("likelihood")
    with hesspetsc.laplace(problem, prior, modes, solver="block", **HESSIANS[name]) as posterior:
        deviations = problem.to_array(posterior.standard_deviations(512)[1])[problem.ice]
        quantity = posterior.quantity_std(slope)[-1]
        return {"eigenvalues": posterior.eigenvalues, "std": deviations, "quantity": quantity}


def tables(experiment: Experiment, runs: dict, posteriors: dict) -> str:
    best = min(run["history"].cost[-1] for run in runs.values())
    lines = [
        f"### {experiment.name}\n",
        "| method | to within 10%: solves, s | to within 1%: solves, s "
        "| steps | final cost | ending |",
        "| --- " * 6 + "|",
    ]
    for name, run in runs.items():
        history, cells = run["history"], [name]
        for margin in (1.1, 1.01):
            near = np.flatnonzero(history.cost <= margin * best)
            cells.append(
                f"{history.solves[near[0]]:,}, {history.seconds[near[0]]:.0f}"
                if len(near)
                else "never"
            )
        cells += [str(len(history.cost) - 1), f"{history.cost[-1]:,.1f}", run["ending"]]
        lines.append(f"| {' | '.join(cells)} |")
    lines += [
        "\n| Hessian | last eigenvalue | at or below -1 "
        "| pointwise deviation / AD's: 5%, median, 95% "
        f"| deviation of {experiment.quantity} / AD's |",
        "| --- " * 5 + "|",
    ]
    for name, each in posteriors.items():
        ratios = np.quantile(each["std"] / posteriors["AD"]["std"], (0.05, 0.5, 0.95))
        lines.append(
            f"| {name} | {abs(each['eigenvalues'][-1]):.3g} | "
            f"{(each['eigenvalues'] <= -1).sum()} | "
            f"{', '.join(f'{ratio:.2f}' for ratio in ratios)} | "
            f"{each['quantity'] / posteriors['AD']['quantity']:.2f} |"
        )
    return "\n".join(lines) + "\n"


def draw(figure: Any, experiment: Experiment, runs: dict, posteriors: dict) -> None:
    figure.suptitle(experiment.name)
    costs, spectra, ratios = figure.subplots(1, 3)
    best = min(run["history"].cost[-1] for run in runs.values())
    for name, run in runs.items():
        costs.semilogy(run["history"].seconds, run["history"].cost - best + 0.1, ".-", label=name)
    costs.set(xlabel="seconds", ylabel="cost above the lowest, plus 0.1")
    costs.legend()
    for name, each in posteriors.items():
        (line,) = spectra.semilogy(np.abs(each["eigenvalues"]), label=name)
        if name != "AD":
            ratio = (each["std"] / posteriors["AD"]["std"]).ravel()
            ratios.hist(ratio, 60, log=True, histtype="step", color=line.get_color(), label=name)
    spectra.set(xlabel="mode", ylabel="size of the eigenvalue against the prior")
    ratios.set(xlabel="posterior deviation over AD's", ylabel="cells")
    spectra.legend()
    ratios.legend()


def study(experiment: Experiment, seconds: float, modes: int) -> tuple[Experiment, dict, dict]:
    runs = shared_out(METHODS, lambda name: run_inversion(experiment, name, seconds))
    best = min(runs.values(), key=lambda run: run["history"].cost[-1])["control"]
    return (
        experiment,
        runs,
        shared_out(HESSIANS, lambda name: run_posterior(experiment, best, name, modes)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--amundsen", type=Path, help="the Amundsen Sea file; without it, the twin alone"
    )
    parser.add_argument("--output", type=Path, default=Path("results/verdict"))
    parser.add_argument("--cells", type=int, default=60, help="of the twin experiment")
    parser.add_argument("--modes", type=int, default=800)
    parser.add_argument(
        "--seconds", type=float, default=160, help="for a run; a fifth for the twin's"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hesspetsc.InputWarning)  # The tables say as much.
    arguments.output.mkdir(parents=True, exist_ok=True)
    experiments = [(twin_experiment(arguments.cells), arguments.seconds / 5)]
    if arguments.amundsen is not None:
        case = hesspetsc.load_case(arguments.amundsen)
        real = Experiment("Amundsen Sea", case, "both", (0.5, 1.0), "grounding-line-flux")
        experiments.append((real, arguments.seconds))
    studies = [study(each, seconds, arguments.modes) for each, seconds in experiments]
    if WORLD.rank == 0:
        text = "\n".join(tables(*each) for each in studies)
        (arguments.output / "verdict.md").write_text(
            f"{text}\n![The runs and the posteriors](verdict.png)\n"
        )
        figure = Figure(figsize=(14, 4.4 * len(studies)), layout="constrained")
        for part, each in zip(
            figure.subfigures(len(studies), squeeze=False)[:, 0], studies, strict=True
        ):
            draw(part, *each)
        figure.savefig(arguments.output / "verdict.png", dpi=80)
        print(text)


if __name__ == "__main__":
    main()
