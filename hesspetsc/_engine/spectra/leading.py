"""The leading eigenpairs of a symmetric matrix."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import numpy as np

from hesspetsc._engine.errors import (
    InputError,
    NotConverged,
    require_choice,
    require_positive,
    warn,
)
from hesspetsc._engine.linalg.blocks import python_context
from hesspetsc._engine.options import CHOICES, MODES, Default, check_options
from hesspetsc._engine.runtime.collective import fail_together, on_root
from hesspetsc._engine.runtime.libraries import PETSc, grid_of
from hesspetsc._engine.runtime.lifetime import collect_dropped_objects
from hesspetsc._engine.runtime.options import refused_options
from hesspetsc._engine.runtime.profiling import logged
from hesspetsc._engine.spectra.block_lanczos import basis_size as block_basis_size
from hesspetsc._engine.spectra.block_lanczos import block_lanczos, lanczos_width
from hesspetsc._engine.spectra.checkpoint import Checkpoint
from hesspetsc._engine.spectra.deflation import find_hidden_pairs
from hesspetsc._engine.spectra.inertia import InertiaCounter, certify_leading
from hesspetsc._engine.spectra.krylov_schur import Configure, KrylovSchur
from hesspetsc._engine.spectra.krylov_schur import basis_size as krylov_basis_size
from hesspetsc._engine.spectra.multiplicity import has_missed_pair, largest_multiplicity
from hesspetsc._engine.spectra.pencil import Pencil
from hesspetsc._engine.spectra.residuals import vectors_of
from hesspetsc._engine.spectra.search import Search, Watcher, are_eigenpairs
from hesspetsc._engine.spectra.solver_options import require_block_options, solver_options
from hesspetsc._engine.spectra.spectrum import Spectrum
from hesspetsc._engine.spectra.spectrum_files import StoredSpectrum, layout_of, read_spectrum
from hesspetsc._engine.storage.safe_files import locked
from hesspetsc._engine.storage.saving import SaveClock
from hesspetsc._engine.storage.vector_layout import VectorLayout


def eigenpairs(
    mat: PETSc.Mat,
    k: int,
    B: PETSc.Mat | None = None,
    options_prefix: str | None = None,
    *,
    solver: str = Default.SOLVER,
    min_eigenvalue: float | None = None,
    start: Spectrum | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    save_every: float | None = None,
    configure: Configure | None = None,
    certify: bool = False,
) -> Spectrum:
    """Compute the k pairs of `mat x = lambda B x` that are largest in magnitude. Collective.

    Args:
        mat: A symmetric matrix, assembled or a shell.
        k: The number of pairs.
        B: A symmetric positive definite matrix. The default is the identity.
        options_prefix: The solver reads the options `-<prefix>eps_*`.
        solver: "krylov-schur" (SLEPc's), "block" (block Lanczos), or "slices", which is "block"
            with `certify`.
        min_eigenvalue: Pairs of smaller magnitude are left out.
        start: Pairs that are known, and are not computed again. If they are not eigenpairs of
            `mat`, a warning says so and they are not used.
        checkpoint: A file to resume from and to save new pairs to. It excludes `start`.
        save_every: The least number of seconds between saves.
        configure: A function that gets Krylov-Schur's EPS before the options are read.
        certify: Whether to prove by an inertia count that no pair was missed. It needs MUMPS, and
            an assembled matrix or one from `hessian`.

    Returns:
        The pairs by falling magnitude, with B-orthonormal eigenvectors.

    Raises:
        InputError: If an argument or option is invalid, `mat` is not symmetric, `B` is not
            positive definite, or the checkpoint belongs to another matrix.
        NotConverged: If fewer pairs converge or the certificate fails. Its `partial` has the pairs.
    """
    check_options({"certify": certify})
    if solver == "slices":
        solver, certify = "block", True
    require_positive("save_every", save_every or None)
    if start is not None and checkpoint is not None:
        raise InputError("Give either start or checkpoint: each has pairs to begin from.")
    with (
        open_search(mat, k, B, options_prefix, min_eigenvalue, Watcher()) as search,
        ExitStack() as held,
    ):
        file = None
        if checkpoint is not None:
            file = _open_checkpoint(search.pencil, Path(checkpoint), solver, save_every, held)
        try:
            complete(search, solver, file, start, configure, any_pairs=True, certify=certify)
        except NotConverged as error:
            error.partial = search.spectrum(converged=False)
            if file is not None and file.has_more(search):
                file.save(search)
            raise
        if file is not None and file.has_more(search, converged=True):
            file.save(search, converged=True)
        return search.spectrum()


def _open_checkpoint(
    pencil: Pencil, path: Path, solver: str, save_every: float | None, held: ExitStack
) -> Checkpoint:
    """Open a checkpoint file, and lock it until `held` closes. Collective."""

    def claim() -> StoredSpectrum | None:
        held.enter_context(locked(path, patience=2.0, option="checkpoint"))
        return read_spectrum(path, "checkpoint") if path.exists() else None

    stored, rows = on_root(pencil.comm, claim), pencil.rows
    order = "natural" if stored is None else stored.attributes.get("row_order")
    if order is None and grid_of(pencil.mat) is None:  # Version 1.0 kept a mesh in PETSc's order.
        rows = np.arange(*pencil.mat.getOwnershipRange())
    numbering = layout_of(pencil.mat).numbering
    return Checkpoint(
        path=path,
        kind="checkpoint",
        stored=stored,
        layout=VectorLayout(pencil.comm, {"row": pencil.size}, rows, numbering),
        clock=SaveClock(save_every),
        attributes={"solver": solver, "row_order": order},
    )


def wanted_modes(asked: int | None, size: int) -> int:
    """Return a job's number of eigenpairs: that `asked`, or else -eps_nev, or else the default."""
    modes = asked or PETSc.Options().getInt("eps_nev", min(MODES, size))
    if not 1 <= modes <= size:
        raise InputError(
            f"`modes` is {modes:,}, and the Hessian's dimension is {size:,}. Ask for 1 to {size:,}."
        )
    return modes


def expected_products(k: int, solver: str) -> int:
    """Estimate how many single-vector products a solver takes, residuals included."""
    return 3 * k + 40 if solver == "krylov-schur" else 0


def basis_vectors(k: int, solver: str, local_rows: int) -> int:
    """Return the most vectors that a solver holds at once."""
    if solver == "krylov-schur":
        return 2 * k + krylov_basis_size(k)
    return k + block_basis_size(k, lanczos_width(k), local_rows) + 12 * lanczos_width(k)


@contextmanager
def open_search(
    mat: PETSc.Mat,
    k: int,
    B: PETSc.Mat | None,
    options_prefix: str | None,
    min_eigenvalue: float | None,
    watcher: Watcher,
) -> Iterator[Search]:
    """Check the arguments, and yield a search with no pairs yet. Collective."""
    pencil = Pencil(mat, B, options_prefix or "")
    collect_dropped_objects(mat.getComm())
    try:
        with fail_together(pencil.comm), refused_options(pencil.options_prefix, "eps_"):
            if not isinstance(k, numbers.Integral) or not 1 <= k <= pencil.size:
                raise InputError(
                    f"{k} eigenpairs were asked for, and the matrix's dimension is "
                    f"{pencil.size}. Ask for a whole number from 1 to {pencil.size}."
                )
            require_positive("min_eigenvalue", min_eigenvalue)
            yield Search(pencil, int(k), min_eigenvalue, watcher)
    finally:
        pencil.destroy()


def complete(
    search: Search,
    solver: str,
    checkpoint: Checkpoint | None = None,
    start: Spectrum | None = None,
    configure: Configure | None = None,
    any_pairs: bool = False,
    certify: bool = False,
) -> None:
    """Find the pairs that the search still lacks, or raise NotConverged. Collective.

    With `any_pairs`, SLEPc's options may choose others than the leading ones.
    """
    _require_settings(search, solver, configure)
    try:
        with logged("Eigensolve"), ExitStack() as held:
            slepc = KrylovSchur(search, configure) if solver == "krylov-schur" else None
            held.enter_context(slepc or nullcontext())
            continues = start is not None or (checkpoint and checkpoint.stored) or search.threshold
            if not search.wants_leading and (continues or certify or not any_pairs):
                raise InputError(
                    f"{_given_settings(search)} asks for other pairs than the leading ones. That "
                    "cannot go with a start, a resumed file, a minimum eigenvalue, a certificate "
                    "or a posterior."
                )
            match_tolerance = getattr(python_context(search.pencil.mat), "match_tolerance", None)
            if match_tolerance is not None:
                match_tolerance(search.tolerance)
            search.pencil.require_symmetric(search.tolerance)
            if start is not None:
                _take_start(search, start)
            if checkpoint is not None:
                checkpoint.restore(search)
                search.saver = checkpoint
            if certify:
                _find_certified(search, slepc)
            else:
                _find(search, slepc)
            if search.wants_leading:
                find_hidden_pairs(search, lambda: _find(search, None))
    except NotConverged as error:
        cause = str(error).rstrip(".")
        unchecked = ", not yet checked for missed ones" * (not search.missing)
        raise NotConverged(
            f"Stopped with {len(search.leading())} of {search.wanted} eigenpairs{unchecked}: "
            f"{cause}."
        ) from None


def _require_settings(search: Search, solver: str, configure: Configure | None) -> None:
    prefix = search.pencil.options_prefix
    require_choice("solver", solver, CHOICES["solver"])
    if not 0 < search.tolerance < 1:
        raise InputError(f"-{prefix}eps_tol must lie between 0 and 1, not {search.tolerance}.")
    if configure is not None and (solver != "krylov-schur" or not callable(configure)):
        raise InputError("configure must be a function of the EPS, which only krylov-schur has.")
    if solver != "krylov-schur":
        require_block_options(prefix)
    if (asked := search.options.getInt("eps_nev", search.wanted)) != search.wanted:
        warn(f"-{prefix}eps_nev {asked} is not used, since {search.wanted} pairs were asked for.")


def _given_settings(search: Search) -> str:
    """Name the solver options that the user has set, for a message."""
    prefix = search.pencil.options_prefix
    return " ".join(f"-{prefix}{name}" for name in solver_options(prefix)) or "`configure`"


def _take_start(search: Search, start: Spectrum) -> None:
    """Give the search the pairs of `start`, unless they are not eigenpairs of its matrix."""
    if len(vectors := vectors_of(start, search.pencil)):
        search.add(start.eigenvalues, vectors)
        search.pencil.renew_random(len(vectors))
    if not are_eigenpairs(search):
        search.forget()
        warn("start is not used: to this tolerance, its pairs are not eigenpairs of the matrix.")


def _find(search: Search, slepc: KrylovSchur | None) -> None:
    """Find the missing pairs, and run the multiplicity check for any that were missed."""
    given = len(search.values)
    if slepc is not None and search.missing:
        _run_slepc(search, slepc)
        if not search.wants_leading:
            return
        given = given if slepc.is_plain else len(search.values)
    from_nothing, confirmed = not len(search.values), len(search.values)
    # Block Lanczos also finishes for Krylov-Schur, which stops at zeros and at tight clusters.
    width = block_lanczos(search, search.missing) if search.missing else 0
    # Block Lanczos finds as many copies of an eigenvalue as its block has vectors.
    if not (from_nothing and largest_multiplicity(search) < width):
        while has_missed_pair(search, given):
            block_lanczos(search, 1)
    if len(search.values) > confirmed:
        _confirm(search)


def _find_certified(search: Search, slepc: KrylovSchur | None) -> None:
    """Find the missing pairs, and prove by inertia that they are the leading ones."""
    with InertiaCounter(search) as counter:  # First, since the matrix may have no factorisation.
        if slepc is not None and search.missing:
            _run_slepc(search, slepc)
        if search.missing:
            block_lanczos(search, search.missing)
        certify_leading(search, counter)
    _confirm(search)
    search.is_certified = True


def _run_slepc(search: Search, slepc: KrylovSchur) -> None:
    """Add SLEPc's pairs. If plain Lanczos spoils them, leave them to the block solver.

    Repeated breakdowns can do that. Pairs that may be in a file already are not taken back.
    """
    given = len(search.values)
    slepc.solve()
    if not slepc.is_plain or (search.saver and search.saver.saved):
        _confirm(search)
    elif not _are_confirmed(search):
        search.forget(after=given)
    slepc.destroy()


def _are_confirmed(search: Search) -> bool:
    """Check the pairs by fresh products, since a solver's residual estimates can be far off."""
    floor = max(10 * search.tolerance, 1e-8) * max(search.largest, search.pencil.scale)
    return are_eigenpairs(search, floor=floor)


def _confirm(search: Search) -> None:
    """Discard the pairs and raise NotConverged, unless fresh products confirm them."""
    if not _are_confirmed(search):
        search.forget()
        options = solver_options(search.pencil.options_prefix)
        raise NotConverged(
            "fresh products do not confirm the solver's pairs. Check that the matrix is linear "
            "and does not change" + f", and try without {_given_settings(search)}" * bool(options)
        )
