"""`plot`: the figures of a stored result."""

from __future__ import annotations

from pathlib import Path

from hesspetsc._engine.options import PlotOptions
from hesspetsc._engine.runtime.collective import on_root
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run, job


@job(PlotOptions)
def plot(run: Run, options: PlotOptions) -> Path:
    """Draw the figures of a stored result. Collective.

    Returns:
        The folder that holds them.

    Raises:
        InputError: An input or an option is wrong.
    """
    from hesspetsc._glacier.plots.drawing import (  # Matplotlib loads slowly.
        figures_of,
        save_figures,
    )

    figures = {}

    def prepare() -> tuple[str, ...]:
        figures.update(figures_of(Path(options.path)))
        return tuple(f"{name}.png" for name in figures)

    members = on_root(run.comm, prepare)
    with claimed_output(run, [Path(options.path)], members=members) as folder:
        run.announce(*on_root(run.comm, lambda: save_figures(figures, folder)))
    return folder
