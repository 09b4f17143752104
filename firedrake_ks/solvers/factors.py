"""A field's sparse LU factors in dense pieces, as a preconditioner for PETSc.

They are PETSc's own, in the same order and without pivoting. But a solve waits for the memory, and
these need no index beside each entry, and only half the entries if the matrix is symmetric.
"""

from ctypes import CDLL, c_int64
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_ks.solvers import defaults
from firedrake_ks.support.native import addresses, library
from firedrake_ks.support.parallel import gathered

_SPARE = 8  # the entries of the widest vector, which may reach past the end of an array
_SOLVE_EVENT, _FACTOR_EVENT = PETSc.Log.Event("KSFactorSolve"), PETSc.Log.Event("KSFactorise")
_KNOWN: WeakKeyDictionary[Any, "_Fronts"] = WeakKeyDictionary()  # the fields share a pattern


class Factors:
    """Those of matrices like this one. Each rank holds them all.

    Attributes:
        are_usable: Whether there is a compiler for them, and the pattern is symmetric.
        are_sound: Whether all pivots of the last matrix can be divided by.
    """

    def __init__(self, space: fd.FunctionSpace, matrix: PETSc.Mat) -> None:
        self._comm, self._own = space.comm, slice(*matrix.getOwnershipRange())
        routines = library(Path(__file__).with_suffix(".c"))
        self.are_usable = self.are_sound = False
        if routines is None:
            return
        starts, columns, _ = matrix.getValuesCSR()
        lengths, columns = gathered(self._comm, np.diff(starts)), gathered(self._comm, columns)
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(columns.dtype)
        fronts = _KNOWN.get(key := space.cell_node_map())
        if not (fronts and fronts.has(starts, columns)):
            fronts = _KNOWN[key] = _Fronts(routines, starts, columns)
        self._routines, self._fronts, self.are_usable = routines, fronts, fronts.is_symmetric
        if self.are_usable:
            self._lower, self._upper = (np.zeros(fronts.entries + _SPARE) for _ in range(2))
            self._pivots, self._right, self._solution, *self._work = np.zeros(
                (5, len(lengths) + _SPARE)
            )

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this for each new matrix."""
        if not self.factorise(pc.getOperators()[1]):
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """And this for each solve."""
        solution.array_w[:] = self.solve(right.array_r)

    def factorise(self, matrix: PETSc.Mat) -> bool:
        """Take this matrix, and say whether they `are_sound`."""
        fronts, routines, count = self._fronts, self._routines, len(self._fronts.order)
        entries = gathered(self._comm, matrix.getValuesCSR()[2])
        pattern = addresses(fronts.starts, fronts.columns, fronts.mirrors)
        diagonal = entries[fronts.diagonal]
        is_even = routines.is_symmetric(c_int64(count), *pattern, *addresses(entries, diagonal))
        factors = addresses(self._upper if is_even else self._lower, self._pivots, self._upper)
        work = [np.empty(size) for size in fronts.room] + [np.empty(3 * count, fronts.order.dtype)]
        with _FACTOR_EVENT:
            given = addresses(fronts.below, fronts.rank, fronts.children, entries)
            routines.factorise(*fronts.arguments, *pattern, *given, *factors, *addresses(*work))
        rows, vectors = addresses(fronts.rows), addresses(self._right, self._solution, *self._work)
        self._solve = partial(routines.solve, *fronts.arguments, *rows, *factors, *vectors)
        pivots = abs(self._pivots[:count])
        self.are_sound = bool(((pivots > defaults.LEAST_PIVOT) & (pivots < np.inf)).all())
        return self.are_sound

    def solve(self, right: np.ndarray) -> np.ndarray:
        """This rank's part of the solution, in an array that the next call overwrites."""
        self._right[:-_SPARE] = gathered(self._comm, right)
        with _SOLVE_EVENT:
            self._solve()
        return self._solution[self._own]


class _Fronts:
    """The order of elimination for a pattern of rows, and the shape of its factors.

    Attributes:
        below: The rows under each front. In `rows` they are filled up to whole vectors.
        entries: The number in either triangle.
        room: That which a factorisation needs for one front, and for those that wait.
    """

    def __init__(self, routines: CDLL, starts: np.ndarray, columns: np.ndarray) -> None:
        self.starts, self.columns, self.mirrors = starts, columns, np.empty_like(columns)
        count, kind = len(starts) - 1, columns.dtype
        pattern, work = (c_int64(count), *addresses(starts, columns)), np.empty(4 * count, kind)
        work[:count] = starts[:-1]
        self.is_symmetric = bool(routines.find_mirrors(*pattern, *addresses(work, self.mirrors)))
        if self.is_symmetric:
            self.diagonal = np.flatnonzero(self.mirrors == np.arange(len(columns), dtype=kind))
            self.is_symmetric = len(self.diagonal) == count
        if not self.is_symmetric:
            return
        self.order = _order(starts, columns)
        self.rank, parents, self.children, firsts = np.empty((4, count + 1), kind)
        self.rank[self.order] = np.arange(count)
        tree = addresses(self.order, self.rank, parents)
        routines.postorder(*pattern, *tree, *addresses(work))
        routines.find_fronts.restype = routines.most_waiting.restype = c_int64
        offsets, room, fronts = np.empty(count + 1, np.int64), len(columns) + count, -1
        while fronts < 0:
            below = np.empty(room := 2 * room, kind)
            results = addresses(firsts, offsets, below, self.children, work)
            fronts = routines.find_fronts(*pattern, *tree, c_int64(room), *results)
        self._shape = firsts[: fronts + 1], offsets[: fronts + 1]
        self.arguments = c_int64(count), c_int64(fronts), *addresses(self.order, *self._shape)
        own, rest = np.diff(self._shape[0]).astype(np.int64), np.diff(self._shape[1])
        self.below = below[: offsets[fronts]].copy()
        filling = -rest % routines.vector_width()
        self.rows = np.insert(self.below, np.repeat(self._shape[1][1:], filling), count)
        self.entries, widest = int(own @ rest + own @ (own - 1) // 2), int((own + rest).max())
        waiting = routines.most_waiting(c_int64(fronts), *addresses(offsets, self.children, work))
        self.room = widest * (widest + _SPARE), waiting

    def has(self, starts: np.ndarray, columns: np.ndarray) -> bool:
        """Whether this is its pattern."""
        return np.array_equal(starts, self.starts) and np.array_equal(columns, self.columns)


def _order(starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    arrays, shape = (starts, columns, np.ones(len(columns))), (len(starts) - 1,) * 2
    matrix = PETSc.Mat().createAIJWithArrays(shape, arrays, comm=PETSc.COMM_SELF)
    return matrix.getOrdering(defaults.ordering())[0].indices.copy()
