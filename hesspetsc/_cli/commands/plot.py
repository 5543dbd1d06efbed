"""`plot`: the figures of a stored result."""

from __future__ import annotations

import argparse

from hesspetsc._cli.outputs import announce, claimed_output
from hesspetsc._plots.drawing import figures_of, save_figures
from hesspetsc._runtime.collective import on_root
from hesspetsc._runtime.libraries import MPI


def run(arguments: argparse.Namespace) -> None:
    world, figures = MPI.COMM_WORLD, {}

    def prepare() -> tuple[str, ...]:
        figures.update(figures_of(arguments.path))
        return tuple(f"{name}.png" for name in figures)

    with claimed_output(arguments, [arguments.path], on_root(world, prepare)) as folder:
        paths = on_root(world, lambda: save_figures(figures, folder))
    announce(arguments, *paths)
