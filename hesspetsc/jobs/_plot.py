"""`plot`: the figures of a stored result. Matplotlib loads slowly, so only as they are drawn."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from hesspetsc._engine.runtime.collective import on_root
from hesspetsc.jobs._outputs import claimed_output
from hesspetsc.jobs._run import Run

if TYPE_CHECKING:
    from hesspetsc._engine.storage.figures import OwnFigures


def plot(run: Run, path: Path, own: OwnFigures) -> Path:
    """Draw a result's figures into a folder, and return that. Collective."""
    from hesspetsc._engine.storage.figures import figures_of, save_figures

    figures = {}

    def prepare() -> tuple[str, ...]:
        figures.update(figures_of(path, own))
        return tuple(f"{name}.png" for name in figures)

    with claimed_output(run, [path], members=on_root(run.comm, prepare)) as folder:
        run.announce(*on_root(run.comm, lambda: save_figures(figures, folder)))
    return folder


def draw_beside(run: Run, path: Path, own: OwnFigures) -> list[Path]:
    """Draw a result file's figures next to it, unless `plots` is off. Collective."""

    def draw() -> list[Path]:
        from hesspetsc._engine.storage.figures import figures_of, save_figures

        return save_figures(figures_of(path, own), path.parent, prefix=f"{path.stem}-")

    return on_root(run.comm, draw) if run.plots else []
