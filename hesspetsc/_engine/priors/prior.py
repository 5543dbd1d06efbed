"""Gaussian priors: a square root of the precision, and the change of variables that whitens."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from hesspetsc._engine.errors import InputError, NotConverged
from hesspetsc._engine.hessian.kkt_factor import KKTFactor
from hesspetsc._engine.hessian.kkt_matrix import Precision
from hesspetsc._engine.hessian.sparse_terms import whole_block_multiplier
from hesspetsc._engine.linalg.blocks import Block, BlockMap, block_multiplier, block_width
from hesspetsc._engine.linalg.factorisation import default_groups, uses_factor
from hesspetsc._engine.linalg.matrices import asymmetry, is_plain_aij, usable_matrix
from hesspetsc._engine.linalg.noise import gaussian_noise, natural_rows
from hesspetsc._engine.linalg.solver import LinearSolver
from hesspetsc._engine.options import Default, check_options
from hesspetsc._engine.priors.arguments import entries, first_row
from hesspetsc._engine.priors.mass import MassRoot, TriangularRoot, diagonal_matrix, norm
from hesspetsc._engine.runtime.collective import fail_together
from hesspetsc._engine.runtime.libraries import PETSc, grid_of, mpi_comm
from hesspetsc._engine.runtime.lifetime import Destroyable, kept
from hesspetsc._engine.runtime.memory import memory_per_rank

_EXPECTED_SOLVES = 2000
_WIDEST_BLOCK = 64
# Streams of noise that no sample uses.
_PROBE_STREAMS, _STD_STREAMS = range(2**39, 2**39 + 2), range(2**38, 2**38 + 16)


class Prior(Destroyable):
    """A Gaussian prior on the control, of precision R M^-1 R. Collective.

    R and M are symmetric positive definite, laid out as the control, and must not change.

    Args:
        root: R, or a vector that is its diagonal. With no `mass`, that vector holds the reciprocal
            of each entry's standard deviation.
        mass: M. By default the identity.
        mean: By default zero.
        active: Entries where it is zero stay at the mean. Neither matrix may couple them to the
            others.
        options_prefix: R's solver reads `-<prefix>prior_ksp_*`.

    Raises:
        InputError: An argument breaks these conditions.
        NotConverged: An iterative solver for R fails.
    """

    def __init__(
        self,
        root: PETSc.Mat | PETSc.Vec,
        *,
        mass: PETSc.Mat | None = None,
        mean: PETSc.Vec | None = None,
        active: PETSc.Vec | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if isinstance(root, PETSc.Vec):
            diagonal = kept("root", root, PETSc.Vec)
            root = diagonal_matrix(mpi_comm(diagonal), diagonal.array_r)
            if dm := grid_of(diagonal):
                root.setDM(dm)
        # What the package's algorithms work with. It is no part of the public interface.
        self.whitened = WhitenedPrior(root, mass, mean, active, options_prefix)

    @property
    def root(self) -> PETSc.Mat:
        """A new reference to R."""
        self.require_alive()
        return kept("root", self.whitened.root, PETSc.Mat)

    def sample(self, seed: int = Default.SEED) -> PETSc.Vec:
        """Sample the prior. Collective.

        Args:
            seed: The same seed gives the same sample on any number of ranks, unless the
                unknowns are numbered by rank, as a FormProblem's are.

        Returns:
            A new vector, laid out as the control.

        Raises:
            InputError: The seed is invalid, or the prior's matrices have changed.
        """
        prior = self.whitened
        with prior.in_use():
            check_options({"seed": seed})
            return prior.vec(prior.mean + prior.colour(gaussian_noise(prior.rows, [0], seed)))

    def cost(self, control: PETSc.Vec) -> float:
        """Evaluate the prior's term of an inversion's cost. Collective.

        Args:
            control: The point m.

        Returns:
            (m - mean) . R M^-1 R (m - mean) / 2.

        Raises:
            InputError: m is not finite or has another layout, or the matrices have changed.
        """
        prior = self.whitened
        with prior.in_use():
            return (
                norm(prior.comm, prior.white_of(entries("control", control, prior.root))) ** 2 / 2
            )

    def destroy(self) -> None:
        """Free the factorisation. The caller's matrices stay as they are. Collective."""
        self.whitened.destroy()


def require_prior(prior: object) -> None:
    """Raise InputError unless this is a `Prior`."""
    if not isinstance(prior, Prior):
        raise InputError(
            f"prior must be a hesspetsc.Prior, such as Prior(root), not a {type(prior).__name__}."
        )


class WhitenedPrior:
    """The map control = mean + L z, with z white noise and L = R^-1 M^(1/2). All is collective.

    It takes the arguments of `Prior`, and checks them. `mean`, `active` (ones and zeros) and `rows`
    (indices in the natural ordering) are this rank's parts. `block_width` is the number of vectors
    to process at once.
    """

    def __init__(
        self,
        root: PETSc.Mat,
        mass: PETSc.Mat | None,
        mean: PETSc.Vec | None,
        active: PETSc.Vec | None,
        options_prefix: str | None,
    ) -> None:
        self.root = usable_matrix("root", root)
        self.comm, self.size = mpi_comm(root), root.getSize()[0]
        self._is_destroyed = False
        with fail_together(self.comm):
            self._matrices = {"root": self.root}
            if mass is not None:
                self._matrices["mass"] = usable_matrix("mass", mass)
            for name, mat in self._matrices.items():
                if self.comm.allreduce(int(mat.getSizes() != (root.getSizes()[0],) * 2)):
                    raise InputError(
                        f"{name} has size {mat.getSize()}. It must be square, with its rows and "
                        "its columns laid out on ranks as the control is."
                    )
            self.block_width = min(_WIDEST_BLOCK, block_width(self.comm, self.size or 1))
            self.rows = natural_rows(root)
            self.mean, self.active = np.zeros(len(self.rows)), np.ones(len(self.rows))
            if mean is not None:
                self.mean = entries("mean", mean, root)
            if active is not None:
                self.active = 1.0 * (entries("active", active, root) != 0)
            self._products = {name: block_multiplier(mat) for name, mat in self._matrices.items()}
            self._multiply_root: BlockMap = self._products["root"]
            if self.comm.size > 2 and is_plain_aij(self.root):  # Where messages are what costs.
                self._multiply_root = whole_block_multiplier(self.root)
            self._probes = gaussian_noise(self.rows, _PROBE_STREAMS)
            self._images = {name: self._checked_product(name) for name in self._matrices}
            self._mass_root: MassRoot | TriangularRoot | None = (
                None if mass is None else MassRoot(self._matrices["mass"], self._probes)
            )
            self._prefix = (options_prefix or "") + "prior_"
            self._set_up_solver(self._prefix)

    def factorise_mass(self) -> None:
        """Take M's Cholesky factor as its root, on one rank and before any use of the prior.

        That is faster, but a seed then gives another sample than on several ranks.
        """
        if self.comm.size == 1:
            self._mass_root = TriangularRoot(self._matrices["mass"])

    def _checked_product(self, name: str) -> Block:
        """Check a matrix by random probes, and return its product with the first, for `in_use`."""
        multiply = self._products[name]
        images = multiply(self._probes)
        if where := first_row(self.root, ~np.isfinite(images).all(axis=0)):
            raise InputError(f"A product with {name} has NaN or infinity, {where}. Check that row.")
        self._require_symmetric(name, multiply, 1e-9)
        if self.comm.allreduce(int(not self.active.all())):
            leak = multiply(self._probes[:1] * self.active)[0] * (1 - self.active)
            if where := first_row(self.root, leak != 0):
                raise InputError(
                    f"{name} couples entries where `active` is zero to the others, {where}. "
                    "Clear their rows and columns, as Mat.zeroRowsColumns does."
                )
        return images[:1]

    def _require_symmetric(self, name: str, apply: BlockMap, tolerance: float) -> None:
        """Raise InputError if a random probe finds this matrix, or its inverse, not symmetric."""
        if asymmetry(self.comm, apply, self.root) > tolerance:
            raise InputError(
                f"The prior's {name} is not symmetric. If boundary conditions have replaced some "
                "of its rows, clear their columns too, as Mat.zeroRowsColumns does."
            )

    def _set_up_solver(self, prefix: str) -> None:
        """Set up R's solver, and try it on noise, which is outside the range of a singular R."""
        comm, groups = self.comm, 1
        if is_plain_aij(self.root):
            groups = default_groups(comm.size, memory_per_rank(comm), self.size, prefix)
        tolerance = max(1e-6, 1e3 * PETSc.Options(prefix).getReal("ksp_rtol", 0.0))
        complaint = "The prior's root cannot be inverted: it must be symmetric positive definite."
        try:
            self._solver = LinearSolver(self.root, prefix, True, groups, _EXPECTED_SOLVES)
            solutions = self._solver.solve(self._probes)
        except NotConverged as error:
            kind = InputError if uses_factor(prefix) else NotConverged
            raise kind(f"{complaint} {error}") from None
        residual = norm(comm, self._products["root"](solutions) - self._probes)
        if not residual <= tolerance * norm(comm, self._probes):
            raise InputError(
                f"{complaint} This one is singular, nearly so, or not symmetric. A Laplacian "
                "with no boundary condition needs a multiple of the mass matrix added."
            )
        # Huge entries, such as a penalty's, hide the others from a product, and not from a solve.
        self._require_symmetric("root", self._solver.solve, 100 * tolerance)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Guard a public call: the matrices must be unchanged, and ranks fail together."""
        self.require_alive()
        with fail_together(self.comm):
            for name, image in self._images.items():
                change = norm(self.comm, self._products[name](self._probes[:1]) - image)
                if not change <= 1e-10 * norm(self.comm, image):
                    raise InputError(
                        f"The prior's {name} has changed since the Prior was made. Make a new "
                        "Prior, or give it a copy."
                    )
            yield

    def _mass_times(self, block: Block, transpose: bool) -> Block:
        """Multiply by M^(1/2), or by its transpose."""
        return block if self._mass_root is None else self._mass_root.multiply(block, transpose)

    def colour(self, block: Block) -> Block:
        """Multiply by L, which turns white noise into a sample's departure from the mean."""
        self.require_alive()
        return self._solver.solve(self._mass_times(block * self.active, False))

    def colour_transposed(self, block: Block) -> Block:
        """Multiply by L^T, which turns a gradient by the control into one by z."""
        self.require_alive()
        return self._mass_times(self._solver.solve(block * self.active), True)

    def whiten(self, block: Block) -> Block:
        """Multiply by L^-1, which turns a departure from the mean into z."""
        image = self._multiply_root(block)
        return image if self._mass_root is None else self._mass_root.solve(image)

    def whiten_transposed(self, block: Block) -> Block:
        """Multiply by L^-T, which turns a gradient by z into one by the control."""
        if self._mass_root is not None:
            block = self._mass_root.solve(block, transpose=True)
        return self._multiply_root(block)

    def whitened_product(self, multiply: BlockMap, white: Block) -> Block:
        """Multiply by L^T A L, given the product with a Hessian or a precision A."""
        return self.colour_transposed(multiply(self.colour(white)))

    def white_of(self, control: np.ndarray) -> np.ndarray:
        """Return the z of a control."""
        return self.whiten((control - self.mean)[np.newaxis])[0]

    def precision(self) -> Precision:
        """Return the precision R M^-1 R, in the form that the KKT factorisation takes."""

        def multiply(block: Block) -> Block:
            return self.whiten_transposed(self.whiten(block))

        return Precision(self.root, self._matrices.get("mass"), self.active, multiply)

    def selected_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pointwise variances, and bounds on their errors. It may raise NoFactor."""
        with KKTFactor(None, self.precision(), 0.0, self._prefix) as factor:
            factor.factor()
            return factor.inverse_diagonal()

    @functools.cached_property
    def solve_error(self) -> float:
        """A generous bound on the relative error of a product with L, from a round trip."""
        wanted = self._probes * self.active
        error = norm(self.comm, self.whiten(self.colour(wanted)) - wanted)
        return 10 * error / norm(self.comm, wanted) + 1e-14

    @functools.cached_property
    def std_estimate(self) -> np.ndarray:
        """Each entry's standard deviation to about 20%, for scaling; 1 at inactive entries."""
        samples = self.colour(gaussian_noise(self.rows, _STD_STREAMS))
        return np.where(self.active > 0, np.sqrt(np.mean(samples**2, axis=0)), 1.0)

    def vec(self, row: np.ndarray) -> PETSc.Vec:
        """Return a new vector, laid out as the control, with these local values."""
        self.require_alive()
        dm = grid_of(self.root)
        vec = dm.createGlobalVec() if dm else self.root.createVecRight()
        vec.array[:] = row.ravel()
        return vec

    def require_alive(self) -> None:
        """Raise InputError after `destroy`, naming the class that the user knows."""
        if self._is_destroyed:
            raise InputError(
                "This Prior has been destroyed. Use it before its `destroy()`, or inside its "
                "`with` block."
            )

    def destroy(self) -> None:
        """Free the solver, and our references to the matrices."""
        self._solver.destroy()
        for mat in self._matrices.values():
            mat.destroy()
        self._is_destroyed = True
