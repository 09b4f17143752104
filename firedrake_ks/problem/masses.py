"""Mass matrices, lumped and consistent."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.problem.assembly import NO_NODES, Assembled
from firedrake_ks.problem.matrices import Product, diagonal_of, edited_diagonal, new_vector
from firedrake_ks.support.errors import SolveError
from firedrake_ks.support.parallel import sum_over_ranks


class LumpedMass:
    """A diagonal mass matrix, given as the form of its diagonal."""

    def __init__(self, diagonal: ufl.Form) -> None:
        self.assembled = Assembled(diagonal)

    def prepare(self) -> None:
        self._diagonal = self.assembled.current()

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._diagonal * values

    def lumped(self) -> np.ndarray:
        """A positive diagonal of the matrix's size."""
        return self._diagonal

    def solve(self, load: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The solution that is zero at the nodes `fixed`, whose equations are dropped."""
        values = load / self._diagonal
        values[fixed] = 0
        return values

    def add_to(self, matrix: PETSc.Mat, factor: float) -> None:
        with edited_diagonal(matrix) as entries:
            entries += factor * self._diagonal


class ConsistentMass:
    """A full mass matrix, with the same methods."""

    def __init__(self, form: ufl.Form, prefix: str) -> None:
        self.assembled = Assembled(form, is_plain=True)
        self._space = form.arguments()[0].function_space()
        self._product = Product(self._space)
        self._prefix = prefix

    def prepare(self) -> None:
        self._matrix = self.assembled.current()

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._product(self._matrix, values)

    def lumped(self) -> np.ndarray:
        # Not the rows' sums, which may vanish above degree 1. At degree 1 it is the same.
        return diagonal_of(self._matrix) * (self._space.mesh().topological_dimension / 2 + 1)

    def solve(self, load: np.ndarray, fixed: np.ndarray = NO_NODES) -> np.ndarray:
        matrix = self._matrix.copy()
        matrix.zeroRowsColumns(fixed + matrix.getOwnershipRange()[0])
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-15, atol=0.0)
        ksp.setFromOptions()
        right, solution = new_vector(self._space), new_vector(self._space)
        right.array_w[:] = load
        right.array_w[fixed] = 0
        ksp.solve(right, solution)
        values, diagonal = solution.array_r.copy(), matrix.getDiagonal()
        left, size = right.array_r - self._product(matrix, values), right.array_r
        left, size = sum_over_ranks(
            self._space.comm, [np.sum((part / diagonal.array_r) ** 2) for part in (left, size)]
        )
        is_unsolved = left > max(100 * ksp.rtol, 1e-10) ** 2 * size
        for finished in ksp, right, solution, diagonal, matrix:
            finished.destroy()
        if is_unsolved:
            raise SolveError(f"the mass matrix was not solved (check the options {self._prefix}*)")
        return values

    def add_to(self, matrix: PETSc.Mat, factor: float) -> None:
        matrix.axpy(factor, self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


class CellwiseMass(ConsistentMass):
    """The same, applied by a kernel."""

    def __init__(self, form: ufl.Form, prefix: str) -> None:
        super().__init__(form, prefix)
        self._given = fd.Function(self._space)
        action = ufl.replace(form, {form.arguments()[1]: self._given})
        self._action = Assembled(action, is_plain=True)

    def apply(self, values: np.ndarray) -> np.ndarray:
        if values.ndim > 1:
            return np.array([self.apply(row) for row in values]).reshape(values.shape)
        self._given.dat.data_wo[:] = values
        with stop_annotating():
            return self._action.assemble().copy()


def mass_matrix(volumes: Volumes) -> ConsistentMass:
    """(φ_i, φ_j), ready for projections."""
    form = volumes.form(fd.TrialFunction(volumes.space) * fd.TestFunction(volumes.space))
    (mass := ConsistentMass(form, "ks_projection_")).prepare()
    return mass
