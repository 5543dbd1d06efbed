"""A patch: this rank's subdomain of a DMDA, with its halo of ghost cells."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from hesspetsc._engine.decomposition import Decomposition
from hesspetsc._engine.errors import InputError, NotConverged, counted
from hesspetsc._engine.linalg.blocks import Block, aligned_zeros
from hesspetsc._engine.runtime.libraries import PETSc, grid_of, mpi_comm
from hesspetsc._engine.runtime.lifetime import kept

USUAL_CAUSES = (
    "The usual causes are a division, root or logarithm at zero, such as the zero halo beyond an "
    "edge or a state that starts at zero; a gap in a field; and a control so large that it "
    "overflows. Guard the argument, as in 1 / jnp.where(q == 0, 1, q), since a `where` round the "
    "result leaves its derivative NaN."
)


def haloed_shape(shape: tuple[int, ...], halo: int) -> tuple[int, ...]:
    return tuple(count + 2 * halo for count in shape)


class Patch:
    """This rank's subdomain of a DMDA. Methods that move data are collective.

    Arrays are (x, component), (y, x, component) or (z, y, x, component). Beyond a boundary that is
    not periodic, a halo holds zeros. Its corners are filled, even if the DMDA has a star stencil.
    """

    def __init__(self, parts: Decomposition, periodic: tuple[bool, ...], width: int) -> None:
        self.parts, self.periodic, self.width = parts, periodic, width
        self._grids: dict[int, PETSc.DMDA] = {}
        self._exchanges: dict[tuple[int, int], tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]] = {}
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

    def _new_exchange(
        self, halo: int, components: int
    ) -> tuple[PETSc.Scatter, PETSc.Vec, PETSc.Vec]:
        """Return a scatter, and its vectors of the owned cells and of the patch with this halo.

        A DMDA's own exchange reaches only the next patch, and second derivatives may reach further.
        """
        alone, numbers = PETSc.COMM_SELF, self.cell_numbers(halo).ravel()
        owned = PETSc.Vec().createMPI((self.cells * components, None), components, self.comm)
        haloed = PETSc.Vec().createSeq(numbers.size * components, components, alone)
        sources, targets = (
            PETSc.IS().createBlock(components, indices.astype(PETSc.IntType), alone)
            for indices in (numbers[numbers >= 0], np.flatnonzero(numbers >= 0))
        )
        return PETSc.Scatter().create(owned, sources, haloed, targets), owned, haloed

    def _exchange(self, owned: np.ndarray, haloed: np.ndarray, reverse: bool = False) -> None:
        """Do as DMGlobalToLocal, or in `reverse` as DMLocalToGlobal with ADD_VALUES, in place."""
        key = (len(haloed) - self.shape[0]) // 2, owned.size // self.cells
        if key not in self._exchanges:
            self._exchanges[key] = self._new_exchange(*key)
        scatter, *ends = self._exchanges[key]
        for vec, array in zip(ends, (owned, haloed), strict=True):
            vec.placeArray(array.reshape(-1))
        scatter.scatter(*(ends[::-1] if reverse else ends), addv=reverse, mode=reverse)
        for vec in ends:
            vec.resetArray()

    def vec(self, values: np.ndarray) -> PETSc.Vec:
        """Return a new global vector with these values on the owned cells."""
        vec = self.dmda(values.shape[-1]).createGlobalVec()
        vec.array[:] = values.ravel()
        return vec

    def owned(self, vec: PETSc.Vec) -> np.ndarray:
        """Return a read-only view of a vector's local part, as (y, x, component)."""
        return vec.array_r.reshape(*self.shape, -1)

    def owned_part(self, name: str, values: np.ndarray | PETSc.Vec) -> np.ndarray:
        """Check a caller's whole-grid array or vector, and return its owned cells. Local."""
        if not isinstance(values, PETSc.Vec):
            array, axes = np.asarray(values), ", ".join(self.axes)
            if array.shape[: self.dimension] != self.grid_shape or not array.size:
                raise InputError(f"{name} has shape {array.shape}; ({axes}) is {self.grid_shape}.")
            if array.dtype.kind not in "biuf":
                raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
            return array[self.window]
        kept(name, values, PETSc.Vec).destroy()
        components, rest = divmod(values.getSize(), math.prod(self.grid_shape))
        fits = components and not rest and values.getLocalSize() == components * self.cells
        if fits and (da := grid_of(values)):
            fits = tuple(slice(*span) for span in reversed(da.getRanges())) == self.window
        if not fits:
            raise InputError(
                f"{name} is not a vector on the problem's grid. Use a global vector of its DMDA, "
                "or of one with the same sizes and ownership ranges."
            )
        return self.owned(values)[..., 0] if components == 1 else self.owned(values)

    def fill_halos(self, block: Block, haloed: np.ndarray) -> None:
        """Copy a block into a haloed array (vector, y, x, component), and fill its halos."""
        if haloed.shape[1] == self.shape[0]:
            haloed.reshape(block.shape)[...] = block
            return
        for source, target in zip(np.require(block, requirements=("C", "W")), haloed, strict=True):
            self._exchange(source, target)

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
        owned = np.zeros((*self.shape, *haloed.shape[self.dimension :]))
        self._exchange(owned, np.require(haloed, float, ("C", "W")), reverse=True)
        return owned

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
        """Describe the cells with any component marked, alike on all ranks, or return ""."""
        marked = marked.reshape(*self.shape, -1).any(axis=-1)
        count = self.comm.allreduce(int(np.count_nonzero(marked)))
        if not count:
            return ""
        first = self.parts.first_marked(marked)
        indices = [f"{axis} = {index}" for axis, index in zip(self.axes, first, strict=True)]
        return f"in {counted(count, 'cell')}, the first at index {', '.join(indices[::-1])}"

    def require_finite(
        self, what: str, arrays: Iterable[np.ndarray], advice: str = USUAL_CAUSES
    ) -> None:
        """Raise NotConverged unless these arrays on the owned cells are finite. Collective.

        That exception, unlike InputError, lets a line search backtrack.
        """
        faulty = np.zeros(self.shape, dtype=bool)
        for values in arrays:
            finite = np.isfinite(values)
            if not finite.all():
                faulty |= ~finite.reshape(*self.shape, -1).all(axis=-1)
        if place := self.locate(faulty):
            raise NotConverged(f"{what} is not finite {place}. {advice}")

    def collect(self, values: np.ndarray, everywhere: bool = False) -> np.ndarray | None:
        """Gather an array (..., y, x) of the whole grid on rank 0, or on all ranks."""
        return self.parts.assembled(np.asarray(values, float), everywhere)

    def collect_block(self, block: Block) -> np.ndarray | None:
        """Gather a block as (vector, component, y, x) on rank 0, for output only."""
        return self.collect(np.moveaxis(block.reshape(len(block), *self.shape, -1), -1, 1))

    def destroy(self) -> None:
        for each in itertools.chain(*self._exchanges.values(), self._grids.values()):
            each.destroy()
        self._exchanges.clear()
        self._grids.clear()
