"""The KKT matrix: sparse and symmetric, with the reduced Hessian as a Schur complement.

With P = R M^-1 R and a weight w, the second block of the solution of

    [ L_uu   L_uq   K^T     0      ] [ mu   ]   [ 0 ]
    [ L_qu   L_qq   G_q^T   R      ] [ dq   ] = [ b ]
    [ K      G_q    0       0      ] [ beta ]   [ 0 ]
    [ 0      R      0       -M / w ] [ y    ]   [ 0 ]

is (H + w P)^-1 b. Its negative eigenvalues are those of H + w P, those of -M / w, and one for each
unknown of the state. Its absolute determinant is det(K)^2 det(R)^2 det(I + (w P)^-1 H).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from hesspetsc._engine.hessian.linearisation import Action
from hesspetsc._engine.hessian.sparse_terms import Entries, diagonal_entries, entries_of, values_at
from hesspetsc._engine.linalg.blocks import Block, BlockMap
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

_STATE, _CONTROL, _ADJOINT, _PRIOR = range(4)


@dataclass(frozen=True)
class Precision:
    """A prior precision P = root mass^-1 root on the `active` local entries, and its product."""

    root: PETSc.Mat
    mass: PETSc.Mat | None
    active: np.ndarray
    multiply: BlockMap


class KKTMatrix:
    """The KKT matrix of `scale` H + `shift` I, from the named terms of H. Collective.

    Each rank keeps its own rows, equilibrated. Inactive controls are left out, and so are states
    that depend on no control, such as those with Dirichlet conditions. With no terms, H is zero
    and there is no state.
    """

    def __init__(
        self, terms: Mapping[str, Action], precision: Precision, scale: float, shift: float
    ) -> None:
        self._comm = comm = mpi_comm(precision.root)
        self.active = active = precision.active > 0
        has_state = "state_jacobian" in terms
        first_state, end = terms["state_jacobian"].getOwnershipRange() if has_state else (0, 0)  # type: ignore[union-attr]
        blocks = _blocks(terms, precision, scale, shift)
        for key in ((_ADJOINT, _STATE), (_ADJOINT, _CONTROL), (_STATE, _STATE)):
            blocks.setdefault(key, diagonal_entries(0, np.zeros(0)))
        states, jacobian = end - first_state, blocks[_ADJOINT, _STATE]
        coupling = jacobian.where(jacobian.columns != jacobian.rows + first_state)
        moving = coupling.largest(states) + blocks[_ADJOINT, _CONTROL].largest(states) > 0

        def mean_size(block: tuple[int, int]) -> float:
            sizes = blocks[block].largest(states)[moving]
            total, count = comm.allreduce(np.array([sizes.sum(), np.count_nonzero(sizes)]))
            return total / count if count else 1.0

        # The largest entries of L_uu, K, R and M all become about 1.
        state_scale = np.full(states, mean_size((_STATE, _STATE)) ** -0.5)
        adjoint_scale = 1 / (state_scale * jacobian.largest(states))
        of_prior = blocks[_PRIOR, _PRIOR].largest(len(active)) ** -0.5
        self.units = 1 / (of_prior * blocks[_CONTROL, _PRIOR].largest(len(active)))
        self._kept = moving, active, moving, active
        self._scales = state_scale, self.units, adjoint_scale, of_prior
        self.state_count, self.control_count = comm.allreduce(
            np.array([moving.sum(), active.sum()])
        ).tolist()
        self._count = 2 * int(moving.sum() + active.sum())
        self.state_rows = 2 * int(moving.sum())
        self._controls = slice(self.state_rows + 1, None, 2)
        self._matrix = self._assemble(blocks)
        self._divisors = {key: blocks[key] for key in ((_ADJOINT, _STATE), (_PRIOR, _CONTROL))}

    def _assemble(self, blocks: Mapping[tuple[int, int], Entries]) -> scipy.sparse.csr_matrix:
        """Assemble this rank's rows from these blocks, with every diagonal entry stored."""
        comm = self._comm
        row_numbers, count = self._numbers({row for row, _ in blocks})
        column_numbers, _ = self._numbers({column for _, column in blocks})
        first = comm.exscan(count) or 0
        parts = [diagonal_entries(first, np.zeros(count))]
        for (row, column), (rows, columns, values) in blocks.items():
            own = np.where(self._kept[column], column_numbers[column] + first, -1)
            numbers, scales = values_at(comm, np.array([own, self._scales[column]]), columns)
            values = values * self._scales[row][rows] * scales
            part = Entries(row_numbers[row][rows], numbers.astype(int), values)
            parts.append(part.where(self._kept[row][rows] & (part.columns >= 0)))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_matrix((values, (rows, columns)), (count, comm.allreduce(count)))

    def _numbers(self, groups: set[int]) -> tuple[dict[int, np.ndarray], int]:
        """Number locally the kept unknowns of one block row or of all, and return their count too.

        With all four, each state is next to its adjoint. Each control follows its y, whose
        elimination gives it the prior's precision as a pivot.
        """
        places = [np.cumsum(each) - 1 for each in self._kept]
        if len(groups) == 1:
            (group,) = groups
            return {group: places[group]}, int(self._kept[group].sum())
        firsts = (0, self.state_rows + 1, 1, self.state_rows)
        return {group: firsts[group] + 2 * places[group] for group in range(4)}, self._count

    def set_order(self, pivoted: bool) -> None:
        """Order the unknowns for a kind of factor, which all other methods then follow. Collective.

        A `pivoted` factor is more accurate with each control before its y, as a 2 x 2 pivot.
        """
        if pivoted == (self._controls.start == self.state_rows):
            return
        order, first = np.arange(self._count), self.state_rows
        order[first:] ^= 1
        self._matrix = matrix = self._matrix[order]
        ends = np.cumsum(self._comm.allgather((first, self._count - first)))
        matrix.indices ^= np.searchsorted(ends, matrix.indices, "right") % 2 == 1
        matrix.has_sorted_indices = False
        matrix.sort_indices()
        self._controls = slice(self._controls.start ^ 1, None, 2)

    def rows(self, weight: float) -> scipy.sparse.csr_matrix:
        """Return a copy of this rank's rows, for a weight."""
        matrix = self._matrix.copy()
        rows = np.repeat(np.arange(self._count), np.diff(matrix.indptr))
        # Controls and y alternate, so -M is where a row and a column both have the parity of y.
        is_y = (rows >= self.state_rows) & (rows % 2 != self._controls.start % 2)
        matrix.data[is_y & (matrix.indices % 2 == rows % 2)] /= weight
        return matrix

    def divisors(self) -> list[scipy.sparse.csr_matrix]:
        """Return K and R, scaled as in the KKT matrix, for their determinants. Collective."""
        return [self._assemble({key: block}) for key, block in self._divisors.items()]

    def extra_negative_eigenvalues(self, weight: float) -> int:
        """Count the KKT matrix's negative eigenvalues that are not those of H + w P."""
        return self.state_count + self.control_count * (weight > 0)

    def control_rows(self) -> np.ndarray:
        """Return a Boolean mask of the local rows that belong to the active controls."""
        mask = np.zeros(self._count, bool)
        mask[self._controls] = True
        return mask

    def right_hand_sides(self, block: Block) -> Block:
        """Scale a block of control vectors, and embed it in right-hand sides of the KKT system."""
        whole = np.zeros((len(block), self._count))
        whole[:, self._controls] = (block * self.units)[:, self.active]
        return whole

    def controls(self, solutions: Block) -> Block:
        """Extract the control part of solutions of the KKT system, and undo its scaling."""
        block = np.zeros((len(solutions), len(self.active)))
        block[:, self.active] = solutions[:, self._controls]
        return block * self.units


def _blocks(
    terms: Mapping[str, Action], precision: Precision, scale: float, shift: float
) -> dict[tuple[int, int], Entries]:
    """Return the blocks of the KKT matrix for w = 1, by block row and column. Collective."""
    blocks = {}
    for name, row, column, factor in (
        ("state_jacobian", _ADJOINT, _STATE, 1.0),
        ("control_jacobian", _ADJOINT, _CONTROL, 1.0),
        ("state_state", _STATE, _STATE, scale),
        ("state_control", _STATE, _CONTROL, scale),
        ("control_control", _CONTROL, _CONTROL, scale),
    ):
        for key in dict.fromkeys([(row, column), (column, row)] if name in terms else []):
            owner = f"The model's {name}" if "state_jacobian" in terms else "The Hessian"
            found = entries_of(owner, terms[name], key != (row, column))
            blocks[key] = found._replace(values=factor * found.values)
    first, ones = precision.root.getOwnershipRange()[0], np.ones(len(precision.active))
    if shift:
        both = blocks.get((_CONTROL, _CONTROL)), diagonal_entries(first, shift * ones)
        parts = zip(*filter(None, both), strict=True)
        blocks[_CONTROL, _CONTROL] = Entries(*map(np.concatenate, parts))
    root = entries_of("The prior's root", precision.root)
    mass = diagonal_entries(first, ones)
    if precision.mass is not None:
        mass = entries_of("The prior's mass", precision.mass)
    blocks[_PRIOR, _PRIOR] = mass._replace(values=-mass.values)
    return blocks | {(_CONTROL, _PRIOR): root, (_PRIOR, _CONTROL): root}
