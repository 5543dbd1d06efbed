"""A patch: this rank's subdomain of a DMDA, with its halo of ghost cells."""

from __future__ import annotations

import functools
import math

import numpy as np

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import counted
from hesspetsc._engine.linalg.blocks import Block, aligned_zeros
from hesspetsc._engine.runtime.libraries import MPI, PETSc, mpi_comm


def haloed_shape(shape: tuple[int, ...], halo: int) -> tuple[int, ...]:
    return tuple(count + 2 * halo for count in shape)


class HaloExchange:
    """A scatter between a patch's owned cells and the patch with its halo. Collective.

    `numbers` has the global index of each cell of the haloed patch, or -1 outside the grid. A
    DMDA's own exchange reaches only the next patch, and second derivatives may reach further.
    """

    def __init__(self, comm: MPI.Comm, cells: int, numbers: np.ndarray, components: int) -> None:
        alone, places = PETSc.COMM_SELF, np.flatnonzero(numbers >= 0)
        self._owned = PETSc.Vec().createMPI((cells * components, None), components, comm)
        self._haloed = PETSc.Vec().createSeq(numbers.size * components, components, alone)
        sources, targets = (
            PETSc.IS().createBlock(components, indices.astype(PETSc.IntType), alone)
            for indices in (numbers.ravel()[places], places)
        )
        self._scatter = PETSc.Scatter().create(self._owned, sources, self._haloed, targets)
        sources.destroy()
        targets.destroy()

    def fill(self, owned: np.ndarray, haloed: np.ndarray) -> None:
        """Copy owned values into the haloed arrays of all patches, like DMGlobalToLocal."""
        self._exchange(owned, haloed, reverse=False)

    def add_back(self, haloed: np.ndarray, owned: np.ndarray) -> None:
        """Add haloed values to their owners' cells, like DMLocalToGlobal with ADD_VALUES."""
        self._exchange(owned, haloed, reverse=True)

    def _exchange(self, owned: np.ndarray, haloed: np.ndarray, reverse: bool) -> None:
        """Scatter forward or in reverse, in place. Both arrays must be contiguous and writable."""
        self._owned.placeArray(owned.reshape(-1))
        self._haloed.placeArray(haloed.reshape(-1))
        ends = (self._haloed, self._owned) if reverse else (self._owned, self._haloed)
        self._scatter.scatter(*ends, addv=reverse, mode=reverse)
        self._haloed.resetArray()
        self._owned.resetArray()

    def destroy(self) -> None:
        for each in (self._scatter, self._haloed, self._owned):
            each.destroy()


class Patch:
    """This rank's subdomain of a DMDA. Methods that move data are collective.

    Arrays are (x, component), (y, x, component) or (z, y, x, component). Beyond a boundary that is
    not periodic, a halo holds zeros. Its corners are filled, even if the DMDA has a star stencil.
    """

    def __init__(self, parts: Decomposition, periodic: tuple[bool, ...], width: int) -> None:
        self.parts, self.periodic, self.width = parts, periodic, width
        self._grids: dict[int, PETSc.DMDA] = {}
        self._exchanges: dict[tuple[int, int], HaloExchange] = {}
        # PETSc's copy of the communicator outlasts the caller's.
        self.comm = mpi_comm(self.dmda(1))
        self.parts = Decomposition(parts.widths, self.comm)
        self.window, self.grid_shape = parts.owned, parts.shape
        self.shape = tuple(span.stop - span.start for span in self.window)
        self.cells, self.dimension = math.prod(self.shape), len(self.shape)
        self.axes = "zyx"[-self.dimension :]

    def dmda(self, components: int) -> PETSc.DMDA:
        """Return a DMDA with this layout and this many components, which the patch owns."""
        if components not in self._grids:
            widths = self.parts.widths[::-1]
            self._grids[components] = PETSc.DMDA().create(
                dof=components,
                sizes=self.parts.shape[::-1],
                proc_sizes=[len(each) for each in widths],
                ownership_ranges=[each.tolist() for each in widths],
                boundary_type=["periodic" if wraps else "ghosted" for wraps in self.periodic[::-1]],
                stencil_type=PETSc.DMDA.StencilType.BOX,
                stencil_width=self.width,
                comm=self.parts.comm,
            )
        return self._grids[components]

    def _exchange(self, haloed_cells: tuple[int, ...], components: int) -> HaloExchange:
        """Return the halo exchange for arrays of this shape, creating it on first use."""
        halo = (haloed_cells[0] - self.shape[0]) // 2
        if (components, halo) not in self._exchanges:
            exchange = HaloExchange(self.comm, self.cells, self.cell_numbers(halo), components)
            self._exchanges[components, halo] = exchange
        return self._exchanges[components, halo]

    def vec(self, values: np.ndarray) -> PETSc.Vec:
        """Return a new global vector with these values on the owned cells."""
        vec = self.dmda(values.shape[-1]).createGlobalVec()
        vec.array[:] = values.ravel()
        return vec

    def owned(self, vec: PETSc.Vec) -> np.ndarray:
        """Return a read-only view of a vector's local part, as (y, x, component)."""
        return vec.array_r.reshape(*self.shape, -1)

    def fill_halos(self, block: Block, haloed: np.ndarray) -> None:
        """Copy a block into a haloed array (vector, y, x, component), and fill its halos."""
        if haloed.shape[1] == self.shape[0]:
            haloed.reshape(block.shape)[...] = block
            return
        exchange = self._exchange(haloed.shape[1:-1], haloed.shape[-1])
        for source, target in zip(np.require(block, requirements=("C", "W")), haloed, strict=True):
            exchange.fill(source, target)

    def store(self, cells: np.ndarray, block: Block) -> None:
        """Copy an array (vector, y, x, component) into a block."""
        block[...] = cells.reshape(block.shape)

    def with_halo(self, values: np.ndarray, halo: int | None = None) -> np.ndarray:
        """Return a copy of the owned values, (y, x) or (y, x, component), with a halo."""
        shape = haloed_shape(self.shape, self.width if halo is None else halo)
        in_a_cell = values.shape[self.dimension :]
        haloed = aligned_zeros((1, *shape, math.prod(in_a_cell)))
        self.fill_halos(np.asarray(values, dtype=float).reshape(1, -1), haloed)
        return haloed.reshape(*shape, *in_a_cell)

    def add_halo(self, haloed: np.ndarray) -> np.ndarray:
        """Return the owned values, plus what other patches hold for those cells in their halos."""
        shape, in_a_cell = haloed.shape[: self.dimension], haloed.shape[self.dimension :]
        owned = np.zeros((*self.shape, *in_a_cell))
        exchange = self._exchange(shape, math.prod(in_a_cell))
        exchange.add_back(np.require(haloed, float, ("C", "W")), owned)
        return owned

    def owned_numbers(self) -> np.ndarray:
        """Return PETSc's global index of each owned cell."""
        return self.cell_numbers(0)

    def cell_numbers(self, halo: int) -> np.ndarray:
        """Return PETSc's global index of each cell of the haloed patch, or -1 outside the grid."""
        places = np.ix_(*(np.arange(span.start - halo, span.stop + halo) for span in self.window))
        owners, within, inside = [], np.array(0), np.array(True)
        for place, widths, wraps in zip(places, self.parts.widths, self.periodic, strict=True):
            ends = np.cumsum(widths)
            wrapped = place % ends[-1]
            owner = np.searchsorted(ends, wrapped, side="right")
            owners.append(owner)
            within = within * widths[owner] + (wrapped - (ends - widths)[owner])
            inside = inside & (wraps | (wrapped == place))
        sizes = functools.reduce(np.multiply.outer, self.parts.widths)
        firsts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        return np.where(inside, firsts[tuple(owners)] + within, -1)

    def locate(self, marked: np.ndarray) -> str:
        """Describe the marked cells for a message, alike on all ranks, or return "" if none is."""
        count = self.comm.allreduce(int(np.count_nonzero(marked)))
        if not count:
            return ""
        first = self.parts.first_marked(marked)
        indices = [f"{axis} = {index}" for axis, index in zip(self.axes, first, strict=True)]
        return f"in {counted(count, 'cell')}, the first at index {', '.join(indices[::-1])}"

    def collect(self, values: np.ndarray, everywhere: bool = False) -> np.ndarray | None:
        """Gather an array (..., y, x) of the whole grid on rank 0, or on all ranks."""
        return self.parts.assembled(np.asarray(values, float), everywhere)

    def collect_block(self, block: Block) -> np.ndarray | None:
        """Gather a block as (vector, component, y, x) on rank 0, for output only."""
        return self.collect(np.moveaxis(block.reshape(len(block), *self.shape, -1), -1, 1))

    def destroy(self) -> None:
        for each in (*self._exchanges.values(), *self._grids.values()):
            each.destroy()
        self._exchanges.clear()
        self._grids.clear()
