"""A first guess at the velocity, from the SSA on a coarser grid.

The coarse model has the block means of the fine one's viscosity coefficient, friction and driving
stress. So it needs no second geometry, and feels the same force at a ragged calving front.
"""

from __future__ import annotations

import numpy as np
from jax import Array
from scipy import ndimage

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.models.jax.kernels import kernel
from hesspetsc._engine.models.jax.patch import Patch
from hesspetsc._glacier.physics.constants import OWNED
from hesspetsc._glacier.physics.ssa import SSA, Fields

# Under this many cells, the factorisations that are saved cost less than compiling more kernels.
FEWEST_CELLS = 2**17
_COARSENING = 4
# Cubic interpolation reads two coarse cells to each side, and a subdomain may start in mid-cell.
_HALO = 3


@kernel("ssa")
def _coefficients(ssa: SSA, control: Array, fields: Fields) -> dict[str, Array]:
    """The fine model's coefficients on the owned cells, with the controls in them."""
    fields = ssa.thickened(control, fields)
    return {
        "hardness": ssa.column_hardness(control, fields)[OWNED],
        "friction": ssa.sliding_coefficient(control, fields)[OWNED],
        "load": ssa.load(fields),
    }


def can_coarsen(patch: Patch) -> bool:
    """Whether the grid is large enough to gain from a coarse start. All ranks agree."""
    widths = np.concatenate(patch.parts.widths)
    return bool(np.prod(patch.grid_shape) >= FEWEST_CELLS and widths.min() >= _COARSENING)


def coarse_model(
    patch: Patch, ssa: SSA, control: np.ndarray, fields: Fields
) -> tuple[Patch, SSA, dict[str, np.ndarray]]:
    """The coarse grid's patch, its SSA with a given driving stress, and its fields. Collective.

    A coarse cell belongs to the rank that has its first fine cell.
    """
    ends = (-(-np.cumsum(each) // _COARSENING) for each in patch.parts.widths)
    parts = Decomposition(tuple(np.diff(each, prepend=0) for each in ends), patch.comm)
    spacing = _COARSENING * ssa.spacing[0], _COARSENING * ssa.spacing[1]
    coarse_ssa = SSA(ssa.physics, spacing, controlled=(), friction_when_afloat=True)
    means = _coarse_fields(patch, _coefficients(ssa, control, fields), fields)
    return Patch(parts, patch.periodic, 1), coarse_ssa, means


def _block_means(patch: Patch, values: np.ndarray) -> np.ndarray:
    """The mean over each of this rank's coarse cells. What lies beyond the grid counts as zero."""
    values = patch.with_halo(values, _COARSENING)
    for axis, span in enumerate(patch.window):
        firsts = np.arange(-span.start % _COARSENING, span.stop - span.start, _COARSENING)
        members = _COARSENING + np.add.outer(firsts, np.arange(_COARSENING))
        values = values.take(members, axis).mean(axis + 1)
    return values


def _coarse_fields(patch: Patch, own: Fields, fields: Fields) -> dict[str, np.ndarray]:
    """The coarse SSA's fields. Any ice, or any prescribed velocity, marks a whole coarse cell."""
    ice, free, given = (np.asarray(fields[k])[OWNED] for k in ("ice", "free", "fixed_velocity"))
    is_icy = _block_means(patch, ice) > 0
    prescribed = _block_means(patch, ice[..., np.newaxis] * (1 - free))
    return {
        "ice": is_icy,
        "inside": np.ones(is_icy.shape),
        "thickness": np.ones(is_icy.shape),
        "side_shares": np.full((*is_icy.shape, 4), 0.5),
        "hardness": _block_means(patch, ice * own["hardness"]),
        "friction": _block_means(patch, ice * own["friction"]),
        "given_load": _block_means(patch, free * own["load"]),
        "free": is_icy[..., np.newaxis] & (prescribed == 0),
        "fixed_velocity": _block_means(patch, given) / np.where(prescribed > 0, prescribed, 1.0),
    }


def interpolated(coarse: Patch, velocity: np.ndarray, ice: np.ndarray, fine: Patch) -> np.ndarray:
    """The coarse velocity on the owned fine cells, by Keys's cubic convolution."""
    is_missing = coarse.with_halo(ice, _HALO) == 0
    nearest = ndimage.distance_transform_edt(is_missing, return_indices=True)[1]
    values = coarse.with_halo(velocity, _HALO)[tuple(nearest)]
    for axis, (span, of_coarse) in enumerate(zip(fine.window, coarse.window, strict=True)):
        places = (np.arange(span.start, span.stop) + 0.5) / _COARSENING - 0.5
        cells = np.floor(places).astype(int)[:, np.newaxis] + np.arange(-1, 3)
        apart = np.abs(cells - places[:, np.newaxis])
        weights = np.where(
            apart < 1, (1.5 * apart - 2.5) * apart**2 + 1, (1 - apart) * (2 - apart) ** 2 / 2
        )
        lines = np.moveaxis(values, axis, 0)[cells - of_coarse.start + _HALO]
        values = np.moveaxis(np.einsum("ik,ik...->i...", weights, lines), 0, axis)
    return values
