"""A model's derivatives as maps of blocks of vectors, with checks of their sizes and symmetry."""

from __future__ import annotations

import functools

from hesspetsc._engine.errors import InputError
from hesspetsc._engine.hessian.linearisation import Action, BlockOperator
from hesspetsc._engine.linalg.blocks import BlockMap, block_multiplier, map_columns
from hesspetsc._engine.linalg.matrices import asymmetry, probes, transpose_error, usable_matrix
from hesspetsc._engine.runtime.libraries import PETSc, mpi_comm

# Loose enough for terms that come from finite differences.
_TOLERABLE_ERROR = 1e-5


def block_map(
    name: str,
    action: Action,
    source: PETSc.Vec,
    target: PETSc.Vec,
    transpose: bool,
    whole: bool = False,
) -> BlockMap:
    """Wrap an action from `source`'s space to `target`'s, or its transpose, as a map of blocks.

    With `whole`, a BlockOperator acts on vectors that each rank holds in full.
    """
    if isinstance(action, BlockOperator):
        operator = action.transposed() if transpose else action
        return operator.on_whole_vectors() if whole else operator.apply
    if isinstance(action, PETSc.Mat):
        return block_multiplier(fitting_matrix(name, action, source, target), transpose)
    callback = action[transpose] if _is_pair(action) else action  # type: ignore[index]
    if not callable(callback) or (transpose and callback is action):
        form = "a pair of callbacks, the map and its transpose" if transpose else "a callback"
        raise InputError(f"{name} must be a PETSc.Mat or {form}.")
    if transpose:
        source, target = target, source
    return functools.partial(map_columns, callback, source.duplicate(), target.duplicate())


def _is_pair(action: Action) -> bool:
    return isinstance(action, tuple | list) and len(action) == 2


def fitting_matrix(name: str, given: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> PETSc.Mat:
    """Check that a matrix maps `source` to `target`, and return a new reference. Collective."""
    mat, wanted = usable_matrix(name, given), (target.getSize(), source.getSize())
    if mat.getSize() != wanted:
        raise InputError(f"{name} has size {mat.getSize()}, where {wanted} is needed.")
    if mpi_comm(source).allreduce(int(mat.getSizes() != (target.getSizes(), source.getSizes()))):
        raise InputError(f"{name} must have its rows and columns on the ranks of the gradients'.")
    return mat


def require_transposes(name: str, action: Action, source: PETSc.Vec, target: PETSc.Vec) -> None:
    """Check that paired callbacks are transposes, or a square term symmetric. Collective."""
    square = source is target
    if isinstance(action, BlockOperator) or (isinstance(action, PETSc.Mat) and not square):
        return
    if _is_pair(action) and not all(map(callable, action)):  # type: ignore[arg-type]
        return  # A gradient needs only the transpose.
    comm, forward = mpi_comm(source), block_map(name, action, source, target, transpose=False)
    if square:
        what, error = "is not symmetric", asymmetry(comm, forward, source)
    else:
        what = "has callbacks that are not each other's transpose"
        backward = block_map(name, action, source, target, transpose=True)
        error = transpose_error(comm, forward, backward, probes(source, 1), probes(target, 2)[1:])
    if error > _TOLERABLE_ERROR:
        raise InputError(f"{name} {what}: the difference is about {error:.0e} of its size.")
