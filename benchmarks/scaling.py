"""How time and memory grow with ranks, cells and pairs, and other measured figures.

.venv/bin/python benchmarks/scaling.py groups cells million pairs multigrid crop newton
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
from measuring import Pairs, Run, difference, hesspetsc, measure, read_pairs

MULTIGRID = ["-hessian_ksp_type", "cg", "-hessian_pc_type", "gamg", "-hessian_ksp_converged_reason"]


def spectrum(folder: Path, ranks: int, cells: int, modes: int, *words: object) -> tuple[Run, Pairs]:
    job = ["twisty-stream", "--cells", cells, "--modes", modes, *words]
    run = hesspetsc(ranks, "spectrum", *job, "--output", folder / "s.h5")
    pairs = read_pairs(folder / "s.h5")
    times = (
        "Forward",
        "Linearise/HessFactor",
        "Eigensolve",
        "Eigensolve/HessSolve",
        "Eigensolve/HessOrthog",
    )
    print(
        f"-n {ranks} {' '.join(map(str, job))}: {run.seconds:.1f} s, {sum(run.gigabytes):.2f} GB "
        f"in all, {pairs.products} products, residual {pairs.residual:.0e};",
        ", ".join(f"{name} {run.phases[name]:.1f}" for name in times),
        flush=True,
    )
    return run, pairs


def groups(folder: Path) -> None:
    """The medians of three runs in turn."""
    one, two = np.median([_on_one_and_two_groups(folder, 500) for _ in range(3)], axis=0)
    print(f"Eigensolve: {one / two:.2f} times as fast.")


def _on_one_and_two_groups(folder: Path, modes: int) -> list[float]:
    runs = (spectrum(folder, n, 180, modes, "--solver", "block", "--groups", n)[0] for n in (1, 2))
    return [run.phases["Eigensolve"] for run in runs]


def cells(folder: Path) -> None:
    small, large = (spectrum(folder, 2, n, 100, "--solver", "block")[0] for n in (180, 570))
    memory = sum(large.gigabytes) / sum(small.gigabytes)
    print(f"{large.seconds / small.seconds:.1f} times the time, {memory:.1f} times the memory.")


def million(folder: Path) -> None:
    spectrum(folder, 2, 1024, 50, "--solver", "block")


def pairs(folder: Path) -> None:
    one, two = _on_one_and_two_groups(folder, 2000)
    print(f"Eigensolve: {one / two:.2f} times as fast.")


def multigrid(folder: Path) -> None:
    for count in (90, 360):
        direct = spectrum(folder, 2, count, 2)[1]
        run, found = spectrum(folder, 2, count, 2, *MULTIGRID)
        steps = [int(each) for each in re.findall(r"CONVERGED_RTOL iterations (\d+)", run.output)]
        off = difference(found.eigenvalues, direct.eigenvalues)
        print(f"{np.median(steps):.0f} iterations a solve, eigenvalues off by {off:.0e}.")


def crop(folder: Path) -> None:
    """A made-up file with the size, order and chunks of BedMachine Antarctica."""
    size, chunk, path = 13_333, 953, folder / "bedmachine.nc"
    with netCDF4.Dataset(path, "w") as file:
        for name, sign in (("x", 1), ("y", -1)):
            file.createDimension(name, size)
            file.createVariable(name, "i4", (name,)).units = "meter"
            file[name][:] = sign * 500 * (np.arange(size) - size // 2)
        rough = np.random.default_rng(0).integers(0, 4, (chunk, size))
        for name, mean in (("thickness", 1500), ("bed", -300), ("surface", 1200), ("mask", 2)):
            kind = "i1" if name == "mask" else "f4"
            variable = file.createVariable(
                name, kind, ("y", "x"), "zlib", complevel=1, chunksizes=(chunk, chunk)
            )
            variable.setncatts(
                {"flag_meanings": "ocean land grounded floating"}
                if name == "mask"
                else {"units": "meters"}
            )
            for start in range(0, size, chunk):
                variable[start : start + chunk] = mean + (name != "mask") * rough[: size - start]
    for options in ("bounds=(-1.7e6, -1.5e6, -4e5, 0)", "spacing=16e3"):
        script = f"import hesspetsc, sys; print(hesspetsc.load_case(sys.argv[1], {options}).shape)"
        run = measure([sys.executable, "-c", script, path])
        print(
            f"{options}: {run.output.strip()} in {run.seconds:.1f} s, {max(run.gigabytes):.2f} GB"
        )


def newton(folder: Path) -> None:
    """Steps of the twin inversion as the grid is refined."""
    for count in (45, 90, 180):
        run = hesspetsc(2, "invert", "twisty-stream", "--cells", count, "--output", folder / "i.h5")
        with h5py.File(folder / "i.h5") as file:
            print(f"{count} cells: {len(file['cost']) - 1} steps, {run.seconds:.0f} s", flush=True)


def main() -> None:
    studies = {
        each.__name__: each for each in (groups, cells, million, pairs, multigrid, crop, newton)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    for name in parser.parse_args().studies:
        with tempfile.TemporaryDirectory() as folder:
            studies[name](Path(folder))


if __name__ == "__main__":
    main()
