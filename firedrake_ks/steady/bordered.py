"""The matrix of all fields at once, with a few more rows and columns, and its KSP."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ks.solvers.defaults import PIVOTING
from firedrake_ks.solvers.matrices import rows_of
from firedrake_ks.solvers.options import Options
from firedrake_ks.steady.problem import Blocks, Border, Problem
from firedrake_ks.support.parallel import Stacking, sum_over_ranks

_DIRECT = PIVOTING | {"mat_mumps_icntl_7": 6}  # an ordering that expects dense rows


class Bordered:
    """[[J + shift · m, columns], [rows, corner]], for `count` borders.

    Each rank holds its entries of one field after another, and the last rank the borders' too.
    """

    def __init__(self, problem: Problem, count: int, options: Options) -> None:
        self._problem, self._count, comm = problem, count, problem.comm
        stacking, at = Stacking(comm, problem.layout.counts), problem.layout.places
        self._is_last, self._size = comm.rank == comm.size - 1, problem.layout.size
        own, extra = stacking.firsts[0] + np.arange(self._size), stacking.total
        rows, columns, self._kept = [own], [own], []
        for blocks in problem.jacobian(problem.start), problem.mass():
            for (i, j), matrix in blocks.items():
                pattern = rows_of(matrix)
                self._kept.append(problem.free[at[i]][pattern.row])
                rows.append(own[at[i]][pattern.row])
                columns.append(stacking(j, pattern.col))
        for border in extra + np.arange(count):
            rows += [own, np.full_like(own, border)]
            columns += [np.full_like(own, border), own]
        corner = extra + np.indices((count, count * self._is_last)).reshape(2, -1)
        sizes = self._size + count * self._is_last, extra + count
        self.matrix = PETSc.Mat().create(comm)
        self.matrix.setSizes((sizes, sizes))
        self.matrix.setType("aij")
        places = (np.concatenate([*x, y]) for x, y in zip((rows, columns), corner, strict=True))
        self.matrix.setPreallocationCOO(*(x.astype(PETSc.IntType) for x in places))
        self.snes = PETSc.SNES().create(comm)
        self.snes.setOptionsPrefix(options.prefix)
        self.ksp = self.snes.ksp
        self.defaults = _DIRECT
        if options.given.get("pc_type", "lu") != "lu":
            self.defaults = {"ksp_rtol": 1e-11}
        self._right, self._solution = self.matrix.createVecs()

    def fill(
        self, jacobian: Blocks, shift: float, borders: Sequence[Border | None], corner: np.ndarray
    ) -> None:
        """Take new entries. A border that is `None` keeps its μ at zero."""
        problem, zeros = self._problem, np.zeros(self._size)
        factors = [1.0] * len(jacobian) + [shift] * len(masses := problem.mass())
        matrices = zip([*jacobian.values(), *masses.values()], factors, self._kept, strict=True)
        entries = [1.0 - problem.free]
        entries += [factor * kept * matrix.getValuesCSR()[2] for matrix, factor, kept in matrices]
        for border in borders:
            entries += [border.column, border.row] if border else [zeros, zeros]
        corner = corner + np.diag([border is None for border in borders])
        self.matrix.setValuesCOO(
            np.concatenate([*entries, corner.ravel()[: corner.size * self._is_last]])
        )

    def solve(self, load: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the μ for this right-hand side. Call it within `options.inserted`."""
        self.write(self._right, load, extra)
        self.ksp.setOperators(self.matrix)
        self.ksp.solve(self._right, self._solution)
        if self.ksp.getConvergedReason() < 0:
            self._solution.set(np.nan)
        return self.read(self._solution)

    def write(self, vector: PETSc.Vec, values: np.ndarray, extra: np.ndarray) -> None:
        """Put values and μ into a vector."""
        vector.array_w[:] = np.concatenate([values, extra[: self._count * self._is_last]])

    def read(self, vector: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Take them out, with μ on every rank."""
        entries = vector.array_r
        extra = entries[self._size :] if self._is_last else np.zeros(self._count)
        values = entries[: self._size].copy()
        return values, sum_over_ranks(self._problem.comm, extra)
