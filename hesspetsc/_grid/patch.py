"""This rank's patch of a two-dimensional DMDA, and its halos."""

from __future__ import annotations

import numpy as np

from hesspetsc._errors import InputError
from hesspetsc._linalg.blocks import Block
from hesspetsc._runtime.libraries import PETSc, mpi_comm

_ALIGNMENT = 64


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """An array that JAX can read without a copy, for which it must be aligned."""
    size = int(np.prod(shape))
    raw = np.zeros(size + _ALIGNMENT // 8)
    start = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[start : start + size].reshape(shape)


def haloed_shape(shape: tuple[int, ...], halo: int) -> tuple[int, int]:
    return shape[0] + 2 * halo, shape[1] + 2 * halo


class Patch:
    """Arrays on a patch are (y, x, component). Methods that move data are collective.

    Beyond an edge that is not periodic, a halo holds zeros.
    """

    def __init__(self, da: PETSc.DMDA) -> None:
        if not isinstance(da, PETSc.DM) or da.getType() != "da" or da.getDimension() != 2:
            raise InputError("The grid must be a two-dimensional PETSc.DMDA.")
        self.comm = mpi_comm(da)
        self.width = da.getStencilWidth()
        columns, rows = da.getRanges()
        self.window = (slice(*rows), slice(*columns))
        self.shape = (rows[1] - rows[0], columns[1] - columns[0])
        self.grid_shape = tuple(reversed(da.getSizes()))
        boundary = PETSc.DM.BoundaryType
        self.periodic = tuple(kind == boundary.PERIODIC for kind in reversed(da.getBoundaryType()))
        self._layout = {
            "sizes": da.getSizes(),
            "proc_sizes": da.getProcSizes(),
            "ownership_ranges": da.getOwnershipRanges(),
            "boundary_type": [
                boundary.PERIODIC if wraps else boundary.GHOSTED for wraps in self.periodic[::-1]
            ],
            "stencil_type": PETSc.DMDA.StencilType.BOX,
            "comm": self.comm,
        }
        self._grids: dict[tuple[int, int], tuple[PETSc.DMDA, PETSc.Vec, PETSc.Vec]] = {}

    def _grid(self, components: int, halo: int) -> tuple[PETSc.DMDA, PETSc.Vec, PETSc.Vec]:
        if (components, halo) not in self._grids:
            da = PETSc.DMDA().create(dof=components, stencil_width=halo, **self._layout)
            self._grids[components, halo] = da, da.createGlobalVec(), da.createLocalVec()
        return self._grids[components, halo]

    def dmda(self, components: int) -> PETSc.DMDA:
        return self._grid(components, self.width)[0]

    def vec(self, values: np.ndarray) -> PETSc.Vec:
        """A new vector with these values on the owned cells."""
        vec = self.dmda(values.shape[-1]).createGlobalVec()
        vec.array[:] = values.ravel()
        return vec

    def owned(self, vec: PETSc.Vec) -> np.ndarray:
        return vec.array_r.reshape(*self.shape, -1)

    def fill_halos(self, block: Block, haloed: np.ndarray) -> None:
        """Copy a block into an array (vector, y, x, component) that has room for a halo."""
        halo = (haloed.shape[1] - self.shape[0]) // 2
        if not halo:
            haloed.reshape(block.shape)[...] = block
            return
        da, owned, local = self._grid(haloed.shape[-1], halo)
        for source, target in zip(np.require(block, requirements=("C", "W")), haloed, strict=True):
            owned.placeArray(source)
            local.placeArray(target.reshape(-1))
            da.globalToLocal(owned, local)
            local.resetArray()
            owned.resetArray()

    def store(self, cells: np.ndarray, block: Block) -> None:
        """Copy an array (vector, y, x, component) into a block."""
        block[...] = cells.reshape(block.shape)

    def with_halo(self, values: np.ndarray, halo: int | None = None) -> np.ndarray:
        """A copy of the owned values, (y, x) or (y, x, component), with a halo round them."""
        shape = haloed_shape(self.shape, self.width if halo is None else halo)
        haloed = aligned_zeros((1, *shape, int(np.prod(values.shape[2:]))))
        self.fill_halos(np.asarray(values, dtype=float).reshape(1, -1), haloed)
        return haloed.reshape(*shape, *values.shape[2:])

    def add_halo(self, haloed: np.ndarray) -> np.ndarray:
        """The owned values, plus what other patches hold for them in their halos."""
        halo = (haloed.shape[0] - self.shape[0]) // 2
        da, owned, local = self._grid(int(np.prod(haloed.shape[2:])), halo)
        local.array[:] = haloed.ravel()
        owned.zeroEntries()
        da.localToGlobal(local, owned, addv=PETSc.InsertMode.ADD_VALUES)
        return owned.array_r.reshape(*self.shape, *haloed.shape[2:]).copy()

    def owned_numbers(self) -> np.ndarray:
        """PETSc's number for each cell of the patch."""
        first = self.comm.exscan(self.shape[0] * self.shape[1]) or 0
        return first + np.arange(self.shape[0] * self.shape[1]).reshape(self.shape)

    def cell_numbers(self) -> np.ndarray:
        """The same with the halo, and -1 beyond an edge."""
        return self.with_halo(self.owned_numbers() + 1.0).astype(PETSc.IntType) - 1

    def collect(self, values: np.ndarray, everywhere: bool = False) -> np.ndarray | None:
        """The whole grid's array (..., y, x) on rank 0, for output, or on all ranks."""
        gather = self.comm.allgather if everywhere else self.comm.gather
        if self.comm.size == 1:
            return np.array(values)
        parts = gather((self.window, values))
        if parts is None:
            return None
        whole = np.empty((*values.shape[:-2], *self.grid_shape))
        for window, part in parts:
            whole[(..., *window)] = part
        return whole

    def collect_block(self, block: Block) -> np.ndarray | None:
        """A block as (vector, component, y, x) on rank 0. For output only."""
        return self.collect(np.moveaxis(block.reshape(len(block), *self.shape, -1), -1, 1))

    def destroy(self) -> None:
        for objects in self._grids.values():
            for each in reversed(objects):
                each.destroy()
        self._grids.clear()
