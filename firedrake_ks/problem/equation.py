"""One field's equation."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.pieces import is_connected, reach_everywhere
from firedrake_ks.discretisation.simplex import lumped_dx
from firedrake_ks.models.system import Term
from firedrake_ks.problem.assembly import Assembled, is_best_cellwise
from firedrake_ks.problem.constraints import Constraint
from firedrake_ks.problem.masses import CellwiseMass, ConsistentMass, LumpedMass
from firedrake_ks.problem.partials import Differentiable
from firedrake_ks.problem.residuals import Residual
from firedrake_ks.support.parallel import on_any_rank, sum_over_ranks

_LEVELS = [sign * 10.0**power for power in range(-30, 31, 10) for sign in (1, -1)]  # for any units


class FieldEquation:
    """M u_t + R = 0 for one field u, but where its `constraint` prescribes it.

    Attributes:
        values: A lasting view of the field's owned entries, as asking for one costs time.
        mass: M, or `None` for a field that has no time derivative.
        is_affine: Whether R is affine in all the fields, and u is a signal.
        is_singular: Whether constants solve the homogeneous equation. Then the source's mean is
            subtracted, and u has mean zero.
    """

    def __init__(
        self,
        equations: Equations,
        index: int,
        fields: Sequence[fd.Function],
        constraint: Constraint,
        prefix: str,
    ) -> None:
        self._equations, self._fields, self.index = equations, fields, index
        self.field, self.constraint = fields[index], constraint
        self.volumes = equations.layout.volumes[index]
        self._test = fd.TestFunction(equations.spaces[index])
        self.values = self.field.dat.data_ro.reshape(-1)
        self._dat, self._entries = self.field.dat, self.field.dat.data.reshape(-1)
        self.is_species, self.is_singular = index in equations.species, False
        self.is_affine = index in equations.signals and equations.is_affine(index)
        self.is_carried = bool(equations.coefficients.of_field(index, "velocity"))
        self.residual = self._residual()
        self.mass = self._mass(prefix + "mass_") if equations.evolves(index) else None
        self._judged_version = -1

    def writable(self) -> np.ndarray:
        """`values`, to be changed at once."""
        self._dat.increment_dat_version()  # as `dat.data` does, at a fifth of the cost
        self._dat.halo_valid = False
        return self._entries

    def prepare(self) -> None:
        """Take note of changed coefficients and data."""
        self.residual.prepare()
        if self.is_affine:  # its version tells the solvers of a change
            self.residual.jacobian[self.index].current()
        if self.mass is not None:
            self.mass.prepare()
        self.constraint.prepare()

    def forget(self) -> None:
        """Judge and warn anew, as for another run."""
        self._judged_version = -1

    def find_null_space(self) -> None:
        """Bring `is_singular` up to date, after `prepare`."""
        version = self.residual.jacobian[self.index].version if self.is_affine else -1
        if self.mass is None and (not self.is_affine or version != self._judged_version):
            self.is_singular = self._is_singular()
            self._judged_version = version

    def rate(self) -> np.ndarray:
        """u_t = −M⁻¹ R at the fields' present values, but zero wherever values are given."""
        if self.mass is None:
            return np.zeros_like(self.values)
        self.prepare()
        return -self.mass.solve(self.residual(), self.constraint.nodes)

    def reaction(self, rate: np.ndarray) -> float:
        """What this rank's prescribed nodes must be fed for u_t to be `rate`: Σ (M u_t + R)_i."""
        self.prepare()
        return self.left_side(rate)[self.constraint.nodes].sum()

    def left_side(self, rate: np.ndarray) -> np.ndarray:
        """M u_t + R, with this `rate` for u_t, in a new array."""
        if self.residual.holds_mass:
            return self.residual.with_mass(rate)
        return self.residual.added_to(cast(LumpedMass, self.mass).apply(rate))

    def impose(self) -> None:
        """Give the field its boundary values."""
        if self.constraint:
            values = self.constraint.values()
            self.writable()[self.constraint.nodes] = values

    def project(self) -> None:
        """The same, keeping (M u)_i at each node inside, which is what a scheme has integrated."""
        mass, nodes = self.mass, self.constraint.nodes
        if isinstance(mass, ConsistentMass):
            gap = np.zeros_like(self.values)
            gap[nodes] = self.constraint.values() - self.values[nodes]
            self.writable()[:] -= mass.solve(mass.apply(gap), nodes)
        self.impose()

    def by_parameter(self, rate: np.ndarray, in_space: bool = True) -> list[Differentiable]:
        """M u_t, with this `rate` for u_t, and R unless not `in_space`, to be differentiated."""
        terms = [self.residual.by_parameter] if in_space else []
        if self.mass is not None:
            holder, term = self._mass_term
            holder.dat.data_wo.reshape(-1)[:] = rate
            terms.append(term)
        return terms

    @cached_property
    def mass_matrix(self) -> Assembled:
        """M as a PETSc matrix, lumped or not."""
        if isinstance(self.mass, ConsistentMass):
            return self.mass.assembled
        trial = fd.TrialFunction(self.field.function_space())
        return Assembled(self._equations.mass_form(self.index, trial, self._test))

    @cached_property
    def local_terms(self) -> Assembled:
        """The part of R that is no transport: the decay, less the sources, and the walls."""
        return Assembled(self._equations.local_form(self.index, self._fields, self._test))

    @cached_property
    def sources(self) -> Assembled:
        """(f, w) or (g, w)."""
        return Assembled(self._equations.source_form(self.index, self._fields, self._test))

    @cached_property
    def outflow(self) -> Assembled | None:
        """What leaves through the walls that prescribe a flux, if there are any."""
        form = self._equations.wall_form(self.index, self._fields, self._test)
        return None if form is None else Assembled(form)

    @cached_property
    def own_jacobian(self) -> Assembled:
        """∂R/∂u, in a matrix that a solver may overwrite."""
        return Assembled(fd.derivative(self.residual.form, self.field), is_plain=True)

    @cached_property
    def restoring(self) -> Assembled:
        """How those terms answer when the field rises by 1 everywhere."""
        equations, one = self._equations, fd.Function(self._equations.space)
        one.dat.data_wo[:] = 1
        form = equations.local_form(self.index, self._fields, self._test)
        # So that a term is left.
        form += fd.Constant(0.0) * self.field * self._test * lumped_dx(equations.mesh)
        return Assembled(expand_derivatives(ufl.derivative(form, self.field, one)))

    def _residual(self) -> Residual:
        fields = self._fields
        form = self._equations.spatial_form(self.index, fields, self._test)
        of_rate = partial(self._equations.mass_form, self.index, w=self._test)
        mass = of_rate if self._equations.evolves(self.index) else None
        nonlinear, affine = (None, form) if self.is_affine else (form, None)
        return Residual(fields, nonlinear, affine, mass)

    def _mass(self, prefix: str) -> LumpedMass | ConsistentMass:
        equations = self._equations
        if equations.flux.keeps_sign and self.index in equations.scalars:
            return LumpedMass(equations.mass_form(self.index, 1, self._test))
        trial = fd.TrialFunction(self.field.function_space())
        kind = CellwiseMass if is_best_cellwise(trial.function_space()) else ConsistentMass
        return kind(equations.mass_form(self.index, trial, self._test), prefix)

    @cached_property
    def _mass_term(self) -> tuple[fd.Function, Differentiable]:
        rate = fd.Function(self.field.function_space())
        return rate, Differentiable(self._equations.mass_form(self.index, rate, self._test))

    def _is_singular(self) -> bool:
        """Whether nothing fixes the level of an elliptic field. One mean can, on a whole mesh."""
        equations, title = self._equations, self._equations.title(self.index)
        alpha = equations.coefficients.templates[Term(self.index, "alpha")]
        if isinstance(alpha, fd.Constant) and float(alpha) > 0:
            return False
        if self.constraint and self._is_connected:
            return False
        held = self.restoring.current() != 0
        held[self.constraint.nodes] = True
        if not self._is_connected and not reach_everywhere(equations.space, held):
            raise ValueError(
                f"the mesh is in several pieces, and on one of them nothing fixes the level of "
                f"{title}, as alpha = epsilon = 0 there; give each piece a positive alpha or "
                "Dirichlet data, or run each piece on a mesh of its own"
            )
        is_singular = not on_any_rank(self.field.comm, held.any())
        if is_singular and not self.is_affine and (signs := self._signs_at_other_levels()):
            if signs == {1}:  # a monotone equation has one solution, wherever a solve starts
                return False
            raise ValueError(
                f"the equation of {title} has alpha = epsilon = 0, and its production has no "
                "slope at the present values, so no solve can start from them; give a first guess "
                "nearer the solution, as signal=... or in the dict"
            )
        if is_singular and self.is_carried:
            raise ValueError(
                f"nothing fixes the level of {title}, as alpha = epsilon = 0, and with a velocity "
                "its mean cannot; give it a positive alpha or epsilon, or an open wall"
            )
        return is_singular

    def _signs_at_other_levels(self) -> set[int]:
        """Those of `restoring`, which may vanish just here, as at c = 0 for the source n − c²."""
        coefficients, values, sums = self._equations.coefficients, self.values.copy(), []
        terms = coefficients.of_field(self.index, "source", "alpha", "wall")
        if self.index not in coefficients.fields_in(*terms):
            return set()
        with np.errstate(all="ignore"):
            for level in _LEVELS:
                self.writable()[:] = level
                sums.append(self.restoring.current().sum())
        self.writable()[:] = values
        return set(np.sign(np.nan_to_num(sum_over_ranks(self.field.comm, sums)))) - {0}

    @cached_property
    def _is_connected(self) -> bool:
        return is_connected(self._equations.space)
