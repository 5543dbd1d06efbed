"""FunctionProblem: any JAX function of a pytree, with its records shared out among the ranks."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.hessian.linearisation import Curvature, Linearisation, SymmetricMap
from hesspetsc._engine.linalg.blocks import Block, BlockMap, as_vec, summed
from hesspetsc._engine.linalg.compiled import LANES
from hesspetsc._engine.linalg.groups import Groups
from hesspetsc._engine.models.jax.kernels import float64_on_cpu
from hesspetsc._engine.models.jax.model import gauss_newton_gradient
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import MPI, PETSc, checked_comm
from hesspetsc._engine.runtime.lifetime import Destroyable, kept

_CACHE_BYTES = 2**22
_MAKE_DOUBLE = (
    "Derivatives are in double precision, so drop any cast to float32, and make the arrays that it "
    "closes over with NumPy, or inside it."
)


def _copied(array: Any) -> jax.Array:
    return jax.device_put(array if isinstance(array, jax.Array) else array.copy())


def _trace(function: Callable[..., Any], arguments: Any, squared: bool) -> Any:
    """Return the function's jaxpr, having checked what it returns."""
    try:
        traced = jax.make_jaxpr(function)(*arguments)
    except TypeError as error:
        if "float32" in str(error) and "float64" in str(error):
            raise InputError(f"The function mixes precisions. {_MAKE_DOUBLE} {error}") from error
        raise
    shapes = [each.shape for each in traced.out_avals]
    if not shapes or not (squared or sum(map(np.prod, shapes)) == 1):
        raise InputError(
            f"The function must return a scalar, and returns arrays of shapes {shapes}. Sum them, "
            "or give `squared=True` if they are residuals."
        )
    if others := [each.dtype for each in traced.out_avals if each.dtype != np.float64]:
        raise InputError(f"The function returns {others[0]}, not float64. {_MAKE_DOUBLE}")
    return traced


class _Kernels:
    """The sum of `function(point, record)` over some records, and its derivatives. Not collective.

    The point is a flat array, and `records` a pytree of `count` rows. `total` gives the sum and
    each record's term, and `gradient` the gradient and those terms. Use all in `float64_on_cpu`.
    """

    def __init__(
        self, function: Callable[..., Any], size: int, records: Any, count: int, squared: bool
    ) -> None:
        record = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), records)
        traced = _trace(function, (np.zeros(size), record), squared)

        def outputs(data: Any, point: jax.Array) -> jax.Array:
            def of_record(record: list[jax.Array]) -> jax.Array:
                leaves = jax.core.eval_jaxpr(traced.jaxpr, data[0], point, *record)
                return jnp.concatenate([jnp.ravel(each) for each in leaves])

            return jax.vmap(of_record, axis_size=count)(data[1])

        def total(data: Any, point: jax.Array) -> tuple[jax.Array, jax.Array]:
            terms = (outputs(data, point) ** (2 if squared else 1)).sum(axis=1)
            return terms.sum(), terms

        gradient = jax.jit(jax.grad(total, 1, has_aux=True))

        def linearise(data: Any, kind: str, point: jax.Array) -> Any:
            # The Hessian is symmetric, so reverse mode serves, and `custom_vjp` allows no other.
            if kind == "ad":
                return jax.vjp(partial(gradient, data), point, has_aux=True)[1]
            return jax.vjp(partial(gauss_newton_gradient, partial(outputs, data)), point)[1]

        # Later changes to the records, or to what the function closes over, must alter no Hessian.
        data = jax.tree.map(_copied, (traced.consts, jax.tree.leaves(records)))
        self.total, self.gradient = partial(jax.jit(total), data), partial(gradient, data)
        self._linearise = partial(jax.jit(linearise, static_argnums=1), data)
        self._one = jax.jit(lambda linear, vector: linear(vector)[0])
        self._batch = jax.jit(jax.vmap(self._one, (None, 0)))
        self._sizes: dict[str, Any] = {}

    def hessian(self, kind: str, point: np.ndarray) -> BlockMap:
        """Return the product with whole vectors. All products share one linearisation."""
        linear = self._linearise(kind, point)

        @float64_on_cpu()
        def multiply(block: Block) -> Block:
            # Each width would be compiled anew, so there are only two.
            images, batched = np.empty(block.shape), len(block) // LANES * LANES
            if batched and not self._gains_by_batches(kind, linear, point):
                batched = 0
            for start in range(0, batched, LANES):
                images[start : start + LANES] = self._batch(linear, block[start : start + LANES])
            for index in range(batched, len(block)):
                images[index] = self._one(linear, block[index])
            return images

        return multiply

    def _gains_by_batches(self, kind: str, linear: Any, vector: np.ndarray) -> bool:
        """Return whether a batch's work arrays fit in cache, or are less than what it shares.

        A batch reads the shared values once, but is twice as slow if its own arrays dominate.
        """
        if kind not in self._sizes:
            self._sizes[kind] = self._one.lower(linear, vector).compile().memory_analysis()
        sizes = self._sizes[kind]
        return LANES * sizes.temp_size_in_bytes <= max(sizes.argument_size_in_bytes, _CACHE_BYTES)


def _shapes(name: str, tree: Any) -> dict[str, tuple[int, ...]]:
    """Return the shapes of a pytree's leaves, by names such as control['bias']."""
    leaves = jax.tree_util.tree_leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in leaves}


def _in_double(leaf: Any) -> Any:
    """Return an array with any floating-point values in double precision, and NaN where masked."""
    array = leaf if isinstance(leaf, jax.Array) else np.asanyarray(leaf)
    # JAX divides short integers in single precision. It keeps its random keys as uint32.
    if jnp.issubdtype(array.dtype, jnp.integer) and array.dtype not in (np.uint32, np.uint64):
        return np.asanyarray(array, np.int64)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    return np.ma.filled(np.asanyarray(array, complex if np.iscomplexobj(array) else float), np.nan)


def _flattened(tree: Any) -> np.ndarray:
    """Return what `ravel_pytree` does, in double precision, and with nothing to compile."""
    return np.concatenate([np.ravel(_in_double(leaf)) for leaf in jax.tree.leaves(tree)])


def _require_control(control: Any) -> None:
    if isinstance(control, PETSc.Vec):
        raise InputError("control must be a whole array, or a pytree of them, and not a PETSc.Vec.")
    leaves = jax.tree.leaves(control)
    if not sum(map(np.size, leaves)):
        raise InputError("control is empty. Give an array, or a pytree of arrays.")
    for name, leaf in zip(_shapes("control", control), leaves, strict=True):
        if not jnp.issubdtype(dtype := np.asarray(leaf).dtype, jnp.floating):
            raise InputError(
                f"{name} has dtype {dtype}, and derivatives need real floating-point numbers. "
                "Convert it or, if it is no unknown, let the function close over it."
            )
        if not np.isfinite(leaf).all():
            raise InputError(f"{name} has NaN or infinity. Give every entry a finite value.")


def _count_records(data: Any) -> int:
    shapes = _shapes("data", data)
    lengths = {shape[0] if shape else 0 for shape in shapes.values()}
    if len(lengths) != 1 or 0 in lengths:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(
            "The arrays of data must have a first axis of one length, the number of records, "
            f"which must not be zero: {found or 'it has no arrays'}."
        )
    return lengths.pop()


class FunctionProblem(Destroyable):
    """A function of an array or a pytree, differentiated by JAX. All methods are collective.

    The function is traced once, in double precision, so it must be one that `jax.jit` takes. The
    ranks share out the records or, with no `data`, the vectors of a block.

    Args:
        function: J is `function(control)`, or the sum of `function(control, record)` over `data`.
        control: An array or a pytree of arrays: the first value of the unknowns.
        data: A pytree of arrays whose first axis counts the records. Every rank is given them
            all, and reads only its share.
        squared: Whether J sums the squares of what the function returns, which may then be any
            pytree of arrays. Only then is there a Gauss-Newton Hessian.
        comm: A communicator of mpi4py or PETSc; by default the world.

    Attributes:
        control: The unknowns as a vector, in the order of `jax.flatten_util.ravel_pytree`. Write
            into it to move the problem.
        hessian_kinds: The kinds of Hessian that it has.

    Raises:
        InputError: The control, the data or the function's result is unusable.
    """

    keeps_linearisations = has_automatic_derivatives = True
    cell_area = 1.0
    max_iterations = 10_000  # Even a small network takes hundreds of Newton steps to fit.

    def __init__(
        self,
        function: Callable[..., Any],
        control: Any,
        data: Any = None,
        *,
        squared: bool = False,
        comm: MPI.Comm | PETSc.Comm | None = None,
    ) -> None:
        comm = checked_comm(comm)
        self.hessian_kinds = ("ad", "gauss-newton") if squared else ("ad",)
        with fail_together(comm), float64_on_cpu():
            _require_control(control)
            self._shapes = _shapes("control", control)
            self._tree: Any = jax.tree.structure(control)
            self._first_point = flat = _flattened(control)
            count = 1 if data is None else _count_records(data)
            if len(sizes := set(comm.allgather((flat.size, count)))) > 1:
                raise InputError(
                    "Every rank must be given the whole control and all the records. Their "
                    f"numbers differ between the ranks: {sorted(sizes)}."
                )
            first, end = (rank * count // comm.size for rank in (comm.rank, comm.rank + 1))
            # A rank with no record runs one that does not count, and so meets the same errors.
            self._counts, end = end > first, max(end, first + 1)
            share = jax.tree.map(lambda rows: _in_double(rows[first:end]), data)

            def of_flat(point: jax.Array, record: Any) -> Any:
                tree = self._unflattened(point, jnp.split)
                return function(tree) if data is None else function(tree, record)

            self._kernels = _Kernels(of_flat, flat.size, share, end - first, squared)
        self._has_data, self._records = data is not None, np.arange(first, end)
        # The grid of a `matern_prior`, which only a single array has.
        self.control_shape = next(iter(self._shapes.values())) if len(self._shapes) == 1 else ()
        self.control = PETSc.Vec().createMPI(flat.size, comm=comm)
        self._comm = self.control.getComm().tompi4py()  # It outlasts the caller's communicator.
        self._rows = slice(*self.control.getOwnershipRange())
        self.control.array[:] = flat[self._rows]

    def _unflattened(self, flat: Any, split: Callable[..., Any]) -> Any:
        shapes = self._shapes.values()
        parts = split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        leaves = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return self._tree.unflatten(leaves)

    def to_tree(self, vec: PETSc.Vec) -> Any:
        """Gather a vector on every rank, in the form of the control that was given.

        Args:
            vec: A vector laid out as the control, such as a gradient or a sample.

        Returns:
            An array or a pytree of arrays: NumPy's, in double precision.

        Raises:
            InputError: The vector has another size.
        """
        return self._unflattened(self._gathered("The vector", vec), np.split)

    def to_vec(self, tree: Any) -> PETSc.Vec:
        """Distribute an array or a pytree.

        Args:
            tree: It has the form of the control that was given, and is the same on every rank.

        Returns:
            A new vector, laid out as the control.

        Raises:
            InputError: The tree has another structure, or other shapes.
        """
        self.require_alive()
        if (shapes := _shapes("control", tree)) != self._shapes:
            raise InputError(f"The tree must have the shapes {self._shapes}, not {shapes}.")
        return as_vec(_flattened(tree)[self._rows], self.control)

    def _gathered(self, name: str, vec: PETSc.Vec) -> np.ndarray:
        self.require_alive()
        kept(name, vec, PETSc.Vec).destroy()
        if vec.getSize() != (size := len(self._first_point)):
            raise InputError(f"{name} has {vec.getSize()} entries, where {size} are needed.")
        return np.concatenate(self._comm.allgather(vec.array_r))

    def _summed(self, local: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks that have records."""
        return summed(self._comm, local if self._counts else np.zeros_like(local))

    def _finite_total(self, terms: np.ndarray, point: np.ndarray) -> float:
        """Return J from this rank's terms, or raise an error that names a record at fault."""
        if np.isfinite(total := self._summed(terms.sum(keepdims=True)).item()):
            return total
        faulty = self._comm.allreduce(self._records[~np.isfinite(terms)][:1].tolist())
        where = f", first for record {faulty[0]}" if faulty and self._has_data else ""
        # A line search can step back from any point but the first.
        raise (InputError if np.array_equal(point, self._first_point) else NotConverged)(
            f"The function gives NaN or infinity{where}. Look for NaN in its data, or a "
            "logarithm, root, division or exponential that the control upsets."
        )

    def value(self) -> float:
        """Evaluate the function at the current control.

        Returns:
            J, on every rank.

        Raises:
            InputError: J is not finite at the control that was given.
            NotConverged: J is not finite at another control.
        """
        point = self._gathered("The problem's control", self.control)
        with fail_together(self._comm), float64_on_cpu():
            return self._finite_total(np.asarray(self._kernels.total(point)[1]), point)

    def linearise(self, kind: str = "ad") -> Linearisation:
        """Differentiate the function at the current control. `hessian` and `gradient` call this.

        Args:
            kind: One of `hessian_kinds`.

        Returns:
            The derivatives of J, which later changes do not alter.

        Raises:
            InputError: The problem has no such kind, or as for `value`.
            NotConverged: As for `value`.
        """
        if kind not in self.hessian_kinds:
            raise InputError(
                f'This FunctionProblem has no {kind!r} Hessian. Use "ad" or, for a function that '
                'returns residuals, give `squared=True` and use "gauss-newton".'
            )
        point = self._gathered("The problem's control", self.control)
        with fail_together(self._comm), float64_on_cpu():
            slope, terms = map(np.array, self._kernels.gradient(point))
            self._finite_total(terms, point)
        return Linearisation(
            control_gradient=as_vec(self._summed(slope)[self._rows], self.control),
            curvature=lambda _: Curvature(control_control=self._hessian(kind, point)),
        )

    def _hessian(self, kind: str, point: np.ndarray) -> SymmetricMap:
        """Return the product with a block, in which the ranks share the records or the vectors."""
        with float64_on_cpu():
            comm, rows, multiply = self._comm, self._rows, self._kernels.hessian(kind, point)
        if not self._has_data:
            groups = Groups(comm, (rows.start, rows.stop), (0, len(point)), leads=True)
            return SymmetricMap(partial(groups.apply, multiply), comm.size)

        def over_records(block: Block) -> Block:
            images = np.empty(block.shape)
            # Each rank needs the vectors whole, so it takes few at a time.
            for part in (slice(start, start + LANES) for start in range(0, len(block), LANES)):
                whole = np.hstack(comm.allgather(block[part]))
                images[part] = self._summed(multiply(whole))[:, rows]
            return images

        return SymmetricMap(over_records)

    def destroy(self) -> None:
        """Free the control. The problem's Hessians stay valid."""
        self.control.destroy()
