"""The density's and the signal's equations, each corrected for its own field."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_ks.physics.equations import Equations
from firedrake_ks.physics.expressions import value_range
from firedrake_ks.physics.pieces import is_connected, reach_everywhere
from firedrake_ks.physics.simplex import lumped_weights
from firedrake_ks.solvers import defaults
from firedrake_ks.solvers.assembly import (
    AffineResidual,
    ConsistentMass,
    LumpedMass,
    Product,
    Residual,
)
from firedrake_ks.solvers.constraints import Constraint
from firedrake_ks.solvers.linear import LinearSolver
from firedrake_ks.solvers.options import Options

DENSITY, SIGNAL = 0, 1
Fields = tuple[fd.Function, fd.Function]

_STEP_DRIFT = 1.7  # a kept preconditioner serves steps within this factor of its own


class Block:
    """M (u − base) / h + R(n, c) = 0 for one field u, with a kept matrix P ≈ M / h + ∂R/∂u.

    Attributes:
        stiffness: The largest h (∂R/∂u)_ii / m_i when P was made.
        fresh: Whether P was made for this solve.
    """

    index: int
    residual: Residual
    mass: LumpedMass | ConsistentMass | None
    symmetric = False

    def __init__(self, fields: Fields, volumes: np.ndarray, options: Options, name: str) -> None:
        self.field = fields[self.index]
        self.volumes = volumes
        self.linear = LinearSolver(self.field.function_space(), options, name)
        self.stiffness, self.fresh = 0.0, False
        self.outdated = True
        self._matrix: PETSc.Mat | None = None
        self._product = Product(self.field.function_space())
        self.constraint = Constraint()
        self._matrix_step = self._last_step = np.nan

    def prepare(self, base: np.ndarray, h: float) -> None:
        """Begin a solve."""
        self._base, self._step, self.fresh = base, h, False
        self.residual.prepare()
        if self.mass is not None:
            self.outdated |= self.mass.assembled.is_stale()
            self.mass.prepare()
            drift = abs(np.log(h / self._matrix_step))
            settled = abs(h / self._last_step - 1) < 1e-6
            self.outdated |= bool(drift > (1e-6 if settled else np.log(_STEP_DRIFT)))
            self._last_step = h

    def correct(self) -> np.ndarray:
        """Subtract P⁻¹ (residual) from the field, and return its values."""
        if self.outdated:
            self._refresh()
        self._last_defect = self._defect()
        self._correction = self.linear.solve(self._last_defect)
        values = self.field.dat.data
        values -= self._correction
        return values

    def audit(self, scale: np.ndarray) -> list[float]:
        """This rank's squared norms of the last defect, its correction, and P times that."""
        matrix = cast(PETSc.Mat, self._matrix)
        diagonal = matrix.getDiagonal()
        sizes = abs(diagonal.array_r) * scale
        diagonal.destroy()
        effect = self._product(matrix, self._correction)
        vectors = self._last_defect / sizes, self._correction / scale, effect / sizes
        return [vector @ vector for vector in vectors]

    def rate(self) -> np.ndarray:
        """u_t = −M⁻¹ R at the fields' present values, but zero wherever values are given."""
        if self.mass is None:
            return np.zeros_like(self.volumes)
        self.residual.prepare()
        self.outdated |= self.mass.assembled.is_stale()
        self.mass.prepare()
        return -self.mass.solve(self.residual(), self.constraint.nodes)

    def _defect(self) -> np.ndarray:
        defect = self.residual()
        if self.mass is not None:
            defect += self.mass.apply(self.field.dat.data_ro - self._base) / self._step
        return defect

    @PETSc.Log.EventDecorator("KSPreconditioner")
    def _refresh(self) -> None:
        slope = self._slope()
        if self._matrix is None:
            self._matrix = slope.copy()
        else:
            slope.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self.mass is not None:
            diagonal = slope.getDiagonal()
            lumped = self.mass.apply(np.ones_like(self.volumes))
            local = np.nan_to_num(np.max(diagonal.array_r / lumped, initial=0.0))
            self.stiffness = self._step * self.field.comm.allreduce(local, MPI.MAX)
            diagonal.destroy()
            self.mass.add_to(self._matrix, 1 / self._step)
        self._constrain(self._matrix)
        self.linear.set_up(self._matrix, self._method(), self.symmetric)
        self._matrix_step, self.outdated, self.fresh = self._step, False, True

    def _slope(self) -> PETSc.Mat:
        return self.residual.slope(self.index).assemble()

    def _constrain(self, matrix: PETSc.Mat) -> None:
        pass

    def _method(self) -> str:
        stiffness = np.inf if self.mass is None else self.stiffness
        return defaults.suitable_method(self.field.function_space(), stiffness, self.linear.method)


class DensityBlock(Block):
    """The equation of n. With `exact`, P is remade and solved in full at each correction."""

    index = DENSITY

    def __init__(
        self, equations: Equations, fields: Fields, volumes: np.ndarray, options: Options
    ) -> None:
        super().__init__(fields, volumes, options, "")
        w = fd.TestFunction(equations.space)
        self.residual = Residual(equations.density_form(*fields, w), fields)
        self.mass = _mass(equations, equations.density_mass, options)
        self.exact = False

    def correct(self) -> np.ndarray:
        self.outdated |= self.exact
        return super().correct()

    def _method(self) -> str:
        return defaults.DIRECT if self.exact else super()._method()


class SignalBlock(Block):
    """The equation of c, with its boundary values or its null space.

    Attributes:
        singular: Whether constants solve the homogeneous equation. Then the source's mean is
            subtracted, and c has mean zero.
    """

    index = SIGNAL

    def __init__(
        self,
        equations: Equations,
        fields: Fields,
        volumes: np.ndarray,
        options: Options,
        constraint: Constraint,
    ) -> None:
        super().__init__(fields, volumes, options, "signal_")
        self.affine = self.symmetric = equations.production_is_affine()
        form = equations.signal_form(*fields, fd.TestFunction(equations.space))
        self.residual = (AffineResidual if self.affine else Residual)(form, fields)
        self.mass = (
            _mass(equations, equations.signal_mass, options) if equations.parabolic else None
        )
        self.constraint, self.singular = constraint, False
        self._equations, self._fields = equations, fields
        self._shares = volumes / equations.volume

    def prepare(self, base: np.ndarray, h: float) -> None:
        changed = self.affine and self.residual.slope(SIGNAL).is_stale()
        super().prepare(base, h)
        self.outdated |= changed
        if changed or not self.affine:
            singular, self.singular = self.singular, self._is_singular()
            self.outdated |= singular != self.singular
            self._refuse_loose_pieces()
        if self.constraint:
            self.constraint.prepare()

    def correct(self) -> np.ndarray:
        self.impose()
        values = super().correct()
        if self.singular:
            values -= self.mean(values)
        return values

    def rate(self) -> np.ndarray:
        self.outdated |= self.affine and self.residual.slope(SIGNAL).is_stale()
        return super().rate()

    def impose(self) -> None:
        """Give the field its boundary values."""
        if self.constraint:
            values = self.constraint.values()
            self.field.dat.data[self.constraint.nodes] = values

    def project(self) -> None:
        """The same, keeping (εc, v) for each v inside, which is what a scheme has integrated."""
        mass, nodes = self.mass, self.constraint.nodes
        if isinstance(mass, ConsistentMass):
            self.outdated |= mass.assembled.is_stale()
            mass.prepare()
            gap = np.zeros_like(self.volumes)
            gap[nodes] = self.constraint.values() - self.field.dat.data_ro[nodes]
            self.field.dat.data[:] -= mass.solve(mass.apply(gap), nodes)
        self.impose()

    def mean(self, values: np.ndarray) -> float:
        """The mean of a field over the domain."""
        return self.field.comm.allreduce(self._shares @ values)

    def subtract_mean(self, load: np.ndarray) -> None:
        """Make a load vector solvable in the singular case."""
        load -= self.field.comm.allreduce(load.sum()) * self._shares

    def _defect(self) -> np.ndarray:
        defect = super()._defect()
        if self.constraint:
            defect[self.constraint.nodes] = 0
        if self.singular:
            self.subtract_mean(defect)
        return defect

    def _slope(self) -> PETSc.Mat:
        return self.residual.slope(SIGNAL).current() if self.affine else super()._slope()

    def _constrain(self, matrix: PETSc.Mat) -> None:
        if self.constraint:
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            diagonal = matrix.getDiagonal()
            matrix.zeroRowsColumns(self.constraint.nodes + matrix.getOwnershipRange()[0])
            matrix.setDiagonal(diagonal)  # rows of the same size as their neighbours, in any units
            diagonal.destroy()
        if self.singular:
            pin(matrix, [0])

    def _refuse_loose_pieces(self) -> None:
        """One mean can be fixed, but not one on each of several pieces of the mesh."""
        equations = self._equations
        if equations.parabolic or equations.range("alpha")[0] > 0 or self._is_connected:
            return
        uptake = equations.slope("production", "c", *self._fields)
        held = lumped_weights(equations.space, equations.coefficient("alpha") + abs(uptake)) != 0
        held[self.constraint.nodes] = True
        if not reach_everywhere(equations.space, held):
            raise ValueError(
                "the mesh is in several pieces, and on one of them nothing fixes the signal's "
                "level, as alpha = epsilon = 0 there; give each piece a positive alpha or "
                "Dirichlet data, or run each piece on a mesh of its own"
            )

    @cached_property
    def _is_connected(self) -> bool:
        return is_connected(self._equations.space)

    def _is_singular(self) -> bool:
        equations = self._equations
        if equations.parabolic or self.constraint or equations.range("alpha") != (0, 0):
            return False
        if not equations.depends_on("production", "c"):
            return True
        uptake = equations.slope("production", "c", *self._fields)
        return value_range(uptake, equations.mesh) == (0, 0)


def pin(matrix: PETSc.Mat, local_rows: list[int]) -> None:
    """Double these diagonal entries on one rank, to remove a null space of constants.

    A solvable system keeps its solution that is zero there, and any preconditioner can be used.
    """
    diagonal = matrix.getDiagonal()
    first_owner = np.flatnonzero(np.diff(matrix.getOwnershipRanges()))[0]
    with diagonal as entries:
        if matrix.comm.rank == first_owner:
            entries[local_rows] *= 2
    matrix.setDiagonal(diagonal)
    diagonal.destroy()


def _mass(
    equations: Equations, form: Callable[[Expr, Expr], ufl.Form], options: Options
) -> LumpedMass | ConsistentMass:
    w = fd.TestFunction(equations.space)
    if equations.flux.keeps_sign:
        return LumpedMass(form(1, w))
    return ConsistentMass(form(fd.TrialFunction(equations.space), w), options.prefix + "mass_")
