"""Keeping the ranks in step: they share one answer, and all of them raise or the job aborts."""

from __future__ import annotations

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from hesspetsc._engine.runtime.libraries import MPI, python_errors

Value = TypeVar("Value")

PATIENCE_SECONDS = 4.0
# PETSc hands out its tags from the top of the range.
_FAILURE_TAG = 11


def all_ranks_failed(comm: MPI.Comm) -> bool:
    """On a rank that has failed, return whether all others report a failure within a few seconds.

    This uses point-to-point messages, since the other ranks may be waiting in a collective call.
    """
    deadline = time.monotonic() + PATIENCE_SECONDS

    def heard_from(source: int) -> bool:
        while not comm.Iprobe(source, _FAILURE_TAG):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        comm.Recv(bytearray(1), source, _FAILURE_TAG)
        return True

    if comm.rank != 0:
        comm.Isend(b"!", 0, _FAILURE_TAG).Free()
        return heard_from(0)
    if not all(heard_from(rank) for rank in range(1, comm.size)):
        return False
    for rank in range(1, comm.size):
        comm.Send(b"!", rank, _FAILURE_TAG)
    return True


def abort(code: int) -> None:
    """End every rank of the program, from any one of them."""
    if MPI.COMM_WORLD.size > 1:
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        MPI.COMM_WORLD.Abort(code)
    os._exit(code)


@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Let an exception propagate if every rank has one; otherwise print it and abort the job."""
    try:
        with python_errors():
            yield
    except Exception:
        if comm.size > 1 and not all_ranks_failed(comm):
            print(
                f"{traceback.format_exc()}hesspetsc: this error arose on rank "
                f"{MPI.COMM_WORLD.rank} but not on every rank, so the job is aborted.",
                file=sys.stderr,
                flush=True,
            )
            abort(1)
        raise


def rest_until_all_arrive(comm: MPI.Comm) -> None:
    """Wait at a barrier by sleeping, where MPI_Barrier would keep the core busy. Collective."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.005)


def on_root(comm: MPI.Comm, work: Callable[[], Value]) -> Value:
    """Run `work` on rank 0, and give every rank its value or its exception. Collective.

    Every small dense decomposition that steers the ranks goes through this, with the decisions that
    follow from it. On unlike processors BLAS rounds differently, so each rank's own eigenvectors
    could differ in sign or within a cluster, and its own tests could take another branch.
    """
    value, failure = None, None
    if comm.rank == 0:
        try:
            value = work()
        except Exception as error:
            failure = error
    if comm.size > 1:
        shared = comm.bcast((value, failure))
        if comm.rank != 0:
            value, failure = shared
    if failure is not None:
        try:
            raise failure
        finally:
            failure = shared = None  # As in `on_every_rank`.
    return value  # type: ignore[return-value]


def shared_out(comm: MPI.Comm, work: Callable[[], Sequence[Value]]) -> Value:
    """Run `work` on rank 0, and give each rank its own item, or the exception. Collective."""
    items: list[Value] = []
    on_root(comm, lambda: items.extend(work()))
    return comm.scatter(items)


def on_every_rank(comm: MPI.Comm, work: Callable[[], Value]) -> Value:
    """Run `work`, which must not use `comm`, and raise on all ranks if any fails. Collective."""
    value, failure = None, None
    try:
        value = work()
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        try:
            raise failure if comm.rank == first else shared  # type: ignore[misc]
        finally:  # A cycle through this frame would keep PETSc objects alive on only some ranks.
            failure = shared = None
    return value  # type: ignore[return-value]
