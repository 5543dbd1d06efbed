"""Grounding lines: MISMIP 1a against Schoof's theory, and MISMIP+ against the published models.

.venv/bin/python benchmarks/mismip.py schoof plus

CELLS in the environment lists the grids of MISMIP+, by their cells along x (160 320).
"""

import argparse
import dataclasses
import os
import time

import numpy as np
from measuring import header, row
from scipy.optimize import brentq

import hesspetsc
from hesspetsc._glacier.physics.constants import YEAR, Physics
from hesspetsc._glacier.transient.problem import TransientProblem
from hesspetsc._glacier.transient.scenario import Scenario
from hesspetsc._glacier.transient.spin_up import (
    both_halves,
    can_be_halved,
    half_channel,
    steady_state,
)
from hesspetsc._glacier.transient.time_stepping import Trajectory

RATE_FACTORS = (4.6416e-24, 2.1544e-24, 1e-24)
DRAG, SMB, LENGTH = 7.624e6, 0.3, 1800e3


def bed(x: np.ndarray) -> np.ndarray:
    """The bed elevation of MISMIP 1a, in m."""
    return 720 - 778.5 * x / 750e3


def schoof_grounding_line(rate_factor: float) -> float:
    """The x, in m, where Schoof's flux equals the surface mass balance upstream.

    The rate factor is in SI units, with n = 3 and m = 1/3.
    """
    scale = (rate_factor * (900 * 9.8) ** 4 * 0.1**3 / (4**3 * DRAG)) ** 0.75
    return brentq(lambda x: scale * (-bed(x) / 0.9) ** 4.75 - SMB / YEAR * x, 700e3, LENGTH)


def flowline(spacing: float, rate_factor: float, start: hesspetsc.Case | None) -> hesspetsc.Case:
    """The MISMIP 1a flowline case at this spacing and rate factor."""
    x = np.arange(spacing / 2, LENGTH, spacing)
    thickness = 10.0 if start is None else np.interp(x, start.x[:-1], start.thickness[1, :-1])
    constants = {"ice_density": 900.0, "water_density": 1000.0, "gravity": 9.8}
    physics = Physics(rate_factor=rate_factor * YEAR, sliding="weertman", **constants)  # type: ignore[arg-type]
    return hesspetsc.Case(
        x=x,
        y=spacing * np.arange(3),
        thickness=np.tile(np.where(x < x[-1], thickness, 0.0), (3, 1)),
        bed=np.tile(bed(x), (3, 1)),
        friction=np.array(DRAG / YEAR ** (1 / 3)),
        smb=np.array(SMB),
        physics=dataclasses.replace(physics, strain_rate_floor=1e-7),
    )


def grounding_line_km(x: np.ndarray, fractions: np.ndarray) -> float:
    """The grounding line's x, in km, along the middle row of a map of grounded fractions."""
    return float(fractions[len(fractions) // 2].sum() * (x[1] - x[0]) / 1e3)


def schoof() -> None:
    """Compare steady grounding lines with Schoof's theory.

    Each rate factor starts from the line of the one before, and each grid from the coarser.
    """
    header("cells, km", *(f"line for A = {each:g}, km" for each in RATE_FACTORS))
    case = None
    for spacing in (24e3, 12e3, 6e3):
        cases = []
        for rate_factor in RATE_FACTORS:
            case, unrest = steady_state(flowline(spacing, rate_factor, case))
            assert not unrest, "It has not settled."
            cases.append(case)
        case = cases[0]
        lines = (grounding_line_km(each.x, each.fields()["grounded_fraction"]) for each in cases)
        row(f"{spacing / 1e3:g}", *(f"{each:.1f}" for each in lines))
    row("Schoof", *(f"{schoof_grounding_line(each) / 1e3:.1f}" for each in RATE_FACTORS))


def century(ice: TransientProblem, start: np.ndarray, melts: bool) -> np.ndarray:
    """The thickness after 100 years, by the steps that `project` takes."""
    ice.initial_thickness = start
    run = Trajectory(ice, np.linspace(0.0, 100.0, 11), None, melts)
    while not run.is_finished:
        run.step()
    return run.latest.thickness


def measures(ice: TransientProblem, thickness: np.ndarray) -> np.ndarray:
    """The whole channel's grounding line (km), grounded area (km2) and VAF (km3)."""
    fractions = ice.grounded(thickness)
    line = grounding_line_km(ice.part.x, both_halves(fractions))
    above = ice.volume(ice.above_flotation(thickness))
    return np.array([line, 2 * ice.volume(fractions) / 1e6, 2 * above / 1e9])


def plus() -> None:
    """Run Ice1r and Ice1ra of MISMIP+ on half the channel, with no adjoint."""
    losses = "line, km", "area lost, km2", "VAF lost, km3"
    header("cells, km", "experiment", *losses, "CPU seconds")
    for cells in map(int, os.environ.get("CELLS", "160 320").split()):
        started = time.process_time()
        case = hesspetsc.load_case("mismip-plus", cells=cells, physics={"rate_factor": 2e-17})
        assert can_be_halved(case), "CELLS must give an even number of rows."
        with TransientProblem(half_channel(case), Scenario("mismip-plus")) as ice:
            ice.flow.solve()
            thickness = ice.initial_thickness
            first = measures(ice, thickness)
            for name in ("spin-up", "Ice1r", "Ice1ra"):
                if name != "spin-up":
                    started = time.process_time()
                    thickness = century(ice, thickness, melts=name == "Ice1r")
                now, seconds = measures(ice, thickness), time.process_time() - started
                lost = (f"{each:,.0f}" for each in (first - now)[1:])
                row(f"{640 / cells:g}", name, f"{now[0]:.1f}", *lost, f"{seconds:.0f}")


def main() -> None:
    studies = {"schoof": schoof, "plus": plus}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for name in parser.parse_args().studies:
        studies[name]()


if __name__ == "__main__":
    main()
