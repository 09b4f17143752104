"""Work that the ranks share."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TypeVar, cast

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

Result = TypeVar("Result")
_GROUP_SIZES: list[int] = []


@contextmanager
def confined_to(group: MPI.Comm) -> Iterator[None]:
    """A context in which the ranks outside this group are busy with other cases of a sweep."""
    _GROUP_SIZES.append(group.size)
    try:
        yield
    finally:
        _GROUP_SIZES.pop()


def check_reach(comm: MPI.Comm) -> None:
    """Raise if a collective call would wait for ever for ranks outside `confined_to`."""
    if _GROUP_SIZES and comm.size > _GROUP_SIZES[-1]:
        raise RuntimeError(
            f"this case of a sweep has {_GROUP_SIZES[-1]} of the ranks, but asks for {comm.size}, "
            "as COMM_WORLD has; pass the function's comm on, as in UnitSquareMesh(8, 8, comm=comm)"
        )


def on_root(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Run `action` on rank 0, and return its result or raise its error on every rank.

    An error on rank 0 alone would leave the others waiting at the next collective call.
    """
    check_reach(comm)
    result = failure = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    if comm.size > 1:
        result, copy = comm.bcast((result, failure))
        failure = failure or copy  # rank 0 keeps its traceback
    if failure is not None:
        raise failure
    return cast(Result, result)


def on_every_rank(comm: MPI.Comm, action: Callable[[], Result]) -> Result:
    """Run `action`, and raise on every rank the first `OSError` that any of them has met.

    The action must make no collective call after one that can fail.
    """
    result = failure = None
    try:
        result = action()
    except OSError as error:
        failure = error
    for rank, found in enumerate(comm.allgather(failure)):
        if found is not None:
            found = failure if failure and rank == comm.rank else found  # with its traceback
            found.add_note(f"on rank {rank}")
            raise found
    return cast(Result, result)


def sum_over_ranks(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """Several sums in one reduction."""
    totals = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, totals)
    return totals


def summed(comm: MPI.Comm, numbers: list[float]) -> list[float]:
    """The same for a few plain numbers, which on one rank costs nothing."""
    return sum_over_ranks(comm, numbers).tolist() if comm.size > 1 else numbers


def greatest_of_ranks(comm: MPI.Comm, number: float) -> float:
    """The greatest that any rank has."""
    return comm.allreduce(number, MPI.MAX) if comm.size > 1 else number


def own_range(values: np.ndarray) -> tuple[float, float]:
    """This rank's least and greatest entry, or NaN. NumPy's `min` has more overhead."""
    if not values.size:
        return math.inf, -math.inf
    return values.item(values.argmin()), values.item(values.argmax())


def on_any_rank(comm: MPI.Comm, flag: object) -> bool:
    """Whether it is true on some rank."""
    return bool(comm.allreduce(bool(flag), MPI.LOR) if comm.size > 1 else flag)


def greatest_size(comm: MPI.Comm, values: np.ndarray) -> float:
    """The greatest |entry| over all ranks; infinite if any is not finite."""
    low, high = own_range(abs(values) if np.iscomplexobj(values) else np.asarray(values))
    return greatest_of_ranks(comm, math.inf if math.isnan(low) else float(max(-low, high, 0.0)))


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in their order."""
    return np.concatenate(comm.allgather(rows)) if comm.size > 1 else rows


def own_part(comm: MPI.Comm, rows: np.ndarray, count: int) -> np.ndarray:
    """This rank's `count` of the rows that `gathered` would give."""
    first = sum(comm.allgather(count)[: comm.rank])
    return rows[first : first + count]


class Stacking:
    """The numbering of one vector in which each rank holds its part of several, one after another.

    Args:
        counts: This rank's entries of each.

    Attributes:
        firsts: The number of this rank's first entry of each.
        total: The length of the whole.
    """

    def __init__(self, comm: MPI.Comm, counts: Sequence[int]) -> None:
        table = np.array(comm.allgather(list(counts)))
        self._stacked = (np.cumsum(table) - table.ravel()).reshape(table.shape)
        self._own = np.cumsum(table, axis=0) - table
        self.firsts, self.total = self._stacked[comm.rank], int(table.sum())

    def __call__(self, part: int, numbers: np.ndarray) -> np.ndarray:
        """Those in the whole, for these in one part."""
        ranks = np.searchsorted(self._own[:, part], numbers, side="right") - 1
        return numbers + (self._stacked - self._own)[ranks, part]


def free_dropped_objects(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have dropped. In parallel they wait for this call."""
    if comm.size > 1 and comm == PETSc.COMM_WORLD.tompi4py():
        _lasting_object()
    PETSc.garbage_cleanup(comm)


@cache
def _lasting_object() -> PETSc.IS:
    """An object on the world's communicator that lives until Python exits.

    PETSc 3.26 ends with a collective call that a rank skips if it has no such object left. Python
    drops objects at different times on each rank, so the ranks could disagree, and hang at exit.
    """
    return PETSc.IS().create(PETSc.COMM_WORLD)
