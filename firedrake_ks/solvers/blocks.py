"""One field's equation, corrected for that field alone."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.pieces import is_connected, reach_everywhere
from firedrake_ks.discretisation.simplex import lumped_dx
from firedrake_ks.models.system import Term
from firedrake_ks.solvers import defaults
from firedrake_ks.solvers.assembly import (
    AffineResidual,
    Assembled,
    ConsistentMass,
    LumpedMass,
    Residual,
)
from firedrake_ks.solvers.constraints import Constraint
from firedrake_ks.solvers.linear import LinearSolver
from firedrake_ks.solvers.matrices import Product, diagonal_of, fix_rows, pin
from firedrake_ks.solvers.options import Options

_STEP_DRIFT = 1.7  # a kept preconditioner serves steps within this factor of its own


class Block:
    """M (u − base) / h + R = 0 for one field u, with a kept matrix P ≈ M / h + ∂R/∂u.

    Attributes:
        values: A lasting view of the field's owned entries, as asking for one costs time.
        stiffness: The largest h (∂R/∂u)_ii / m_i when P was made.
        waste: The sweeps that have been lost to the age of preconditioners since then.
        fresh: Whether P was made for this solve.
        exact: Whether P is remade and solved in full at each correction.
        singular: Whether constants solve the homogeneous equation. Then the source's mean is
            subtracted, and u has mean zero.
    """

    def __init__(
        self,
        equations: Equations,
        index: int,
        fields: Sequence[fd.Function],
        constraint: Constraint,
        options: Options,
    ) -> None:
        self._equations, self._fields, self.index = equations, fields, index
        self.field, self.constraint = fields[index], constraint
        space, self.volumes = equations.spaces[index], equations.layout.volumes[index]
        self.values, w = self.field.dat.data_ro.reshape(-1), fd.TestFunction(space)
        self._dat, self._entries = self.field.dat, self.field.dat.data.reshape(-1)
        self.is_species = index in equations.species
        self.affine = index in equations.signals and equations.is_affine(index)
        self._is_carried = bool(equations.coefficients.of_field(index, "velocity"))
        self.residual = self._residual(w)
        self.mass = self._mass(w, options) if equations.evolves(index) else None
        self.linear = LinearSolver(space, options, "" if self.is_species else "signal_")
        self.stiffness, self.waste, self.outdated = 0.0, 0.0, True
        self.fresh = self.exact = self.singular = False
        self._matrix: PETSc.Mat | None = None
        self._product = Product(space)
        self._matrix_step = self._last_step = np.nan

    @property
    def set_up_cost(self) -> float:
        """That of a new P, in sweeps."""
        return defaults.SETUP_COST.get(self.linear.method, 0)

    def writable(self) -> np.ndarray:
        """`values`, to be changed at once."""
        self._dat.increment_dat_version()  # as `dat.data` does, at a fifth of the cost
        self._dat.halo_valid = False
        return self._entries

    def prepare(self, base: np.ndarray, h: float) -> None:
        """Begin a solve."""
        self._base, self._step, self.fresh = base, h, False
        self.update()
        if self.mass is not None:
            drift = abs(math.log(h / self._matrix_step))
            settled = abs(h / self._last_step - 1) < 1e-6
            self.outdated |= drift > (1e-6 if settled else math.log(_STEP_DRIFT))
            self._last_step = h
        self.constraint.prepare()

    def update(self) -> None:
        """Take note of changed coefficients."""
        changed = self.affine and self.residual.slope(self.index).is_stale()
        self.outdated |= changed
        self.residual.prepare()
        if self.mass is not None:
            self.outdated |= self.mass.assembled.is_stale()
            self.mass.prepare()
        elif changed or not self.affine:
            singular, self.singular = self.singular, self._is_singular()
            self.outdated |= singular != self.singular

    def correct(self) -> np.ndarray:
        """Subtract P⁻¹ (residual) from the field, and return its values."""
        self.impose()
        if self.outdated or self.exact:
            self._refresh()
        self._last_defect = self._defect()
        self._correction = self.linear.solve(self._last_defect)
        values = self.writable()
        values -= self._correction
        if self.singular:
            values -= self.volumes.mean(values)
        return values

    def damped(self, values: np.ndarray) -> np.ndarray:
        """P⁻¹ M values / h, if the field evolves and has a P; or else the values."""
        if self.mass is None or self._matrix is None:
            return values
        load = self.mass.apply(values) / self._matrix_step
        load[self.constraint.nodes] = 0
        return self.linear.solve(load).copy()

    def audit(self, scale: np.ndarray) -> list[float]:
        """This rank's squared norms of the last defect, its correction, and P times that."""
        matrix = cast(PETSc.Mat, self._matrix)
        sizes = abs(diagonal_of(matrix)) * scale
        effect = self._product(matrix, self._correction)
        vectors = self._last_defect / sizes, self._correction / scale, effect / sizes
        return [vector @ vector for vector in vectors]

    def rate(self) -> np.ndarray:
        """u_t = −M⁻¹ R at the fields' present values, but zero wherever values are given."""
        if self.mass is None:
            return np.zeros_like(self.values)
        self.update()
        return -self.mass.solve(self.residual(), self.constraint.nodes)

    def reaction(self, rate: np.ndarray) -> float:
        """What this rank's prescribed nodes must be fed for u_t to be `rate`: Σ (M u_t + R)_i."""
        self.update()
        load = self.residual() + cast(LumpedMass, self.mass).apply(rate)
        return load[self.constraint.nodes].sum()

    def diffusion_stiffness(self) -> float:
        """`stiffness`, for the step of this solve."""
        if self._matrix is None:
            self._refresh()
        return self.stiffness * self._step / self._matrix_step

    def reaction_stiffness(self) -> float:
        """The largest h |∂(αu − source)/∂u| / ε, in a solve; infinite for an elliptic field."""
        if self.mass is None:
            return np.inf
        local = np.nan_to_num(np.max(abs(self._hold.current()) / self.mass.lumped(), initial=0.0))
        return self._step * self.field.comm.allreduce(local, MPI.MAX)

    def impose(self) -> None:
        """Give the field its boundary values."""
        if self.constraint:
            values = self.constraint.values()
            self.writable()[self.constraint.nodes] = values

    def project(self) -> None:
        """The same, keeping (M u)_i at each node inside, which is what a scheme has integrated."""
        mass, nodes = self.mass, self.constraint.nodes
        if isinstance(mass, ConsistentMass):
            self.update()
            gap = np.zeros_like(self.volumes.shares)
            gap[nodes] = self.constraint.values() - self.field.dat.data_ro[nodes]
            self.field.dat.data[:] -= mass.solve(mass.apply(gap), nodes)
        self.impose()

    def _residual(self, w: Expr) -> Residual:
        form = self._equations.spatial_form(self.index, self._fields, w)
        return (AffineResidual if self.affine else Residual)(form, self._fields)

    def _mass(self, w: Expr, options: Options) -> LumpedMass | ConsistentMass:
        equations = self._equations
        if equations.flux.keeps_sign:
            return LumpedMass(equations.mass_form(self.index, 1, w))
        form = equations.mass_form(self.index, fd.TrialFunction(equations.space), w)
        return ConsistentMass(form, options.prefix + "mass_")

    def _defect(self) -> np.ndarray:
        defect = self.residual()
        if self.mass is not None:
            change = self.values - self._base
            change *= 1 / self._step
            defect += self.mass.apply(change)
        if self.constraint:
            defect[self.constraint.nodes] = 0
        if self.singular:
            self.volumes.subtract_mean(defect)
        return defect

    @PETSc.Log.EventDecorator("KSPreconditioner")
    def _refresh(self) -> None:
        if not self.affine:
            self._matrix = slope = self._own_slope.assemble()
        elif self.mass is None and not (self.constraint or self.singular):
            self._matrix = slope = self.residual.slope(self.index).current()
        else:  # the residual needs its own, unchanged
            slope = self.residual.slope(self.index).current()
            own = None if self._matrix is slope else self._matrix
            self._matrix = slope.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self.mass is not None:
            local = np.nan_to_num(np.max(diagonal_of(slope) / self.mass.lumped(), initial=0.0))
            self.stiffness = self._step * self.field.comm.allreduce(local, MPI.MAX)
            self.mass.add_to(self._matrix, 1 / self._step)
        if self.constraint:
            fix_rows(self._matrix, self.constraint.nodes)
        if self.singular:
            pin(self._matrix, self._equations.space)
        self.linear.set_up(self._matrix, self._method(), self.affine and not self._is_carried)
        self._note_refresh()

    def _note_refresh(self) -> None:
        self._matrix_step, self.outdated, self.fresh, self.waste = self._step, False, True, 0.0

    def _method(self) -> str:
        if self.exact:
            return defaults.DIRECT
        stiffness = np.inf if self.mass is None else self.stiffness
        return defaults.suitable_method(self._equations.space, stiffness, self.linear.method)

    def _is_singular(self) -> bool:
        """Whether nothing fixes the level of an elliptic field. One mean can, on a whole mesh."""
        equations, title = self._equations, self._equations.title(self.index)
        alpha = equations.coefficients.templates[Term(self.index, "alpha")]
        if isinstance(alpha, fd.Constant) and float(alpha) > 0:
            return False
        if self.constraint and self._is_connected:
            return False
        held = self._hold.current() != 0
        held[self.constraint.nodes] = True
        if not self._is_connected and not reach_everywhere(equations.space, held):
            raise ValueError(
                f"the mesh is in several pieces, and on one of them nothing fixes the level of "
                f"{title}, as alpha = epsilon = 0 there; give each piece a positive alpha or "
                "Dirichlet data, or run each piece on a mesh of its own"
            )
        singular = not self.field.comm.allreduce(bool(held.any()), MPI.LOR)
        if singular and not self.affine and self._is_held_higher_up():
            raise ValueError(
                f"the equation of {title} has alpha = epsilon = 0, and its production has no "
                "slope at the present values, so no solve can start from them; give a first guess "
                "nearer the solution, as signal=... or in the dict"
            )
        if singular and self._is_carried:
            raise ValueError(
                f"nothing fixes the level of {title}, as alpha = epsilon = 0, and with a velocity "
                "its mean cannot; give it a positive alpha or epsilon, or an open wall"
            )
        return singular

    def _is_held_higher_up(self) -> bool:
        """Whether only the present level has no hold, as c = 0 under the production n − c²."""
        values = self.field.dat.data_ro.copy()
        self.field.dat.data_wo[:] = values + 1 + self.volumes.mean_size(abs(values))
        is_held = bool(np.nan_to_num(self._hold.current()).any())
        self.field.dat.data_wo[:] = values
        return self.field.comm.allreduce(is_held, MPI.LOR)

    @cached_property
    def _own_slope(self) -> Assembled:
        """∂R/∂u, in a matrix that becomes P."""
        return Assembled(fd.derivative(self.residual.form, self.field), is_plain=True)

    @cached_property
    def _hold(self) -> Assembled:
        """How the terms without derivatives answer when the field rises by 1 everywhere."""
        equations = self._equations
        one, w = fd.Function(equations.space), fd.TestFunction(equations.space)
        one.dat.data_wo[:] = 1
        form = equations.local_form(self.index, self._fields, w)
        form += fd.Constant(0.0) * self.field * w * lumped_dx(equations.mesh)  # so that one is left
        return Assembled(expand_derivatives(ufl.derivative(form, self.field, one)))

    @cached_property
    def _is_connected(self) -> bool:
        return is_connected(self._equations.space)
