"""One field's equation, corrected for that field alone."""

import math
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from firedrake_ks.problem.masses import LumpedMass
from firedrake_ks.problem.matrices import Product, diagonal_of, fix_rows, pin
from firedrake_ks.problem.problem import Problem
from firedrake_ks.solvers import defaults
from firedrake_ks.solvers.linear import LinearSolver
from firedrake_ks.solvers.options import Options
from firedrake_ks.support.parallel import greatest_of_ranks, on_any_rank, own_range

_STEP_DRIFT = 1.7  # a kept preconditioner serves steps within this factor of its own
_OVERSTIFF = 10.0  # a P that is so many times too stiff somewhere would hide an error there


class Block:
    """Corrects M (u − base) / h + R = 0 for one field u, with a kept matrix P ≈ M / h + ∂R/∂u.

    Attributes:
        stiffness: The largest h (∂R/∂u)_ii / m_i when P was made.
        waste: The sweeps that have been lost to the age of preconditioners since then.
        fresh: Whether P was made for this solve.
        exact: Whether P is remade and solved in full at each correction.
    """

    def __init__(self, problem: Problem, index: int, options: Options, exact: bool) -> None:
        self.equation, self.index, self.exact = problem.of_field[index], index, exact
        self._space, self._comm = problem.equations.spaces[index], problem.comm
        self.linear = LinearSolver(self._space, options, "" if self.is_species else "signal_")
        self.stiffness = self.waste = 0.0
        self.outdated, self.fresh = True, False
        self._matrix: PETSc.Mat | None = None
        self._product = Product(self._space)
        self._matrix_step = self._last_step = np.nan
        self._versions: tuple[int, ...] = ()
        self._restoring: tuple[np.ndarray, np.ndarray] | None = None
        coefficients = problem.equations.coefficients
        reacts = index in coefficients.fields_in(*coefficients.of_field(index, "source", "wall"))
        is_direct = defaults.is_always_direct(self._space)
        self._is_always_direct = is_direct and not options.tunes_linear_solvers()
        self._may_soften = reacts and not self.equation.is_affine

    @property
    def is_species(self) -> bool:
        """Whether its field is one."""
        return self.equation.is_species

    @property
    def set_up_cost(self) -> float:
        """That of a new P, in sweeps."""
        return defaults.SETUP_COST.get(self.linear.method, 0)

    def prepare(self, base: np.ndarray, h: float) -> None:
        """Begin a solve, once the equation is prepared."""
        equation = self.equation
        self._base, self._step, self.fresh = base, h, False
        versions = (
            equation.residual.jacobian[self.index].version if equation.is_affine else 0,
            equation.mass.assembled.version if equation.mass else 0,
            equation.is_singular,
        )
        self.outdated |= versions != self._versions
        self._versions = versions
        if equation.mass is not None:
            drift = abs(math.log(h / self._matrix_step))
            settled = abs(h / self._last_step - 1) < 1e-6
            self.outdated |= drift > (1e-6 if settled else math.log(_STEP_DRIFT))
            self._last_step = h

    def correct(self) -> np.ndarray:
        """Subtract P⁻¹ (residual) from the field, and return its values."""
        equation = self.equation
        equation.impose()
        if self.outdated or self.exact or not self.linear.is_ready:
            self._refresh()
        self._last_defect = self._defect()
        self._correction = self.linear.solve(self._last_defect)
        values = equation.writable()
        values -= self._correction
        if equation.is_singular:
            values -= equation.volumes.mean(values)
        return values

    def has_softened(self) -> bool:
        """Whether P is now far stiffer than the equation, so that its corrections prove nothing."""
        if self._restoring is None:
            return False
        then, rest = self._restoring
        now = abs(self.equation.restoring.current())
        return on_any_rank(self._comm, (then > _OVERSTIFF * (now + rest)).any())

    def damped(self, values: np.ndarray) -> np.ndarray:
        """P⁻¹ M values / h, if the field evolves and has a P; or else the values."""
        if self.equation.mass is None or not self.linear.is_ready:
            return values
        load = self.equation.mass.apply(values) / self._matrix_step
        load[self.equation.constraint.nodes] = 0
        return self.linear.solve(load).copy()

    def audit(self, scale: np.ndarray) -> list[float]:
        """This rank's squared norms of the last defect, its correction, and P times that."""
        matrix = cast(PETSc.Mat, self._matrix)
        sizes = abs(diagonal_of(matrix)) * scale
        effect = self._product(matrix, self._correction)
        vectors = self._last_defect / sizes, self._correction / scale, effect / sizes
        return [vector @ vector for vector in vectors]

    def diffusion_stiffness(self) -> float:
        """`stiffness`, for the step of this solve."""
        if self._matrix is not None:
            return self.stiffness * self._step / self._matrix_step
        return self._per_step(diagonal_of(self.equation.residual.jacobian[self.index].current()))

    def reaction_stiffness(self) -> float:
        """The largest h |∂(αu − source)/∂u| / ε, in a solve; infinite for an elliptic field."""
        if self.equation.mass is None:
            return np.inf
        return self._per_step(abs(self.equation.restoring.current()))

    def _per_step(self, diagonal: np.ndarray) -> float:
        rates = diagonal / cast(LumpedMass, self.equation.mass).lumped()
        if not math.isfinite(fastest := max(own_range(rates)[1], 0.0)):
            fastest = float(np.nan_to_num(fastest))
        return self._step * greatest_of_ranks(self._comm, fastest)

    def _defect(self) -> np.ndarray:
        equation = self.equation
        if equation.mass is None:
            defect = equation.residual()
        else:
            rate = equation.values - self._base
            rate *= 1 / self._step
            defect = equation.left_side(rate)
        if equation.constraint:
            defect[equation.constraint.nodes] = 0
        if equation.is_singular:
            equation.volumes.subtract_mean(defect)
        return defect

    @PETSc.Log.EventDecorator("KSPreconditioner")
    def _refresh(self) -> None:
        equation, mass = self.equation, self.equation.mass
        if not equation.is_affine:
            self._matrix = jacobian = equation.own_jacobian.assemble()
        elif mass is None and not (equation.constraint or equation.is_singular):
            self._matrix = jacobian = equation.residual.jacobian[self.index].current()
        else:  # the residual needs its own, unchanged
            jacobian = equation.residual.jacobian[self.index].current()
            own = None if self._matrix is jacobian else self._matrix
            self._matrix = jacobian.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self._may_soften:
            self._note_restoring(jacobian)
        if mass is not None:
            self.stiffness = self._per_step(diagonal_of(jacobian))
            mass.add_to(self._matrix, 1 / self._step)
        if equation.constraint:
            fix_rows(self._matrix, equation.constraint.nodes)
        if equation.is_singular:
            pin(self._matrix)
        is_symmetric = equation.is_affine and not equation.is_carried
        self.linear.set_up(self._matrix, self._method(), is_symmetric)
        self._note_refresh()

    def _note_restoring(self, jacobian: PETSc.Mat) -> None:
        """Keep the reactions' part of P, if it outweighs the rest for a smooth change."""
        equation, space = self.equation, self._space
        sums = abs(self._product(jacobian, np.ones_like(equation.values)))
        if equation.mass is not None:
            rest = equation.mass.lumped() / self._step
        else:  # diffusion, across the domain; a level that no wall holds has none
            cells = space.dim() ** (2 / space.mesh().topological_dimension)
            rest = abs(abs(diagonal_of(jacobian)) - sums) / cells * bool(equation.constraint)
        outweighs = on_any_rank(self._comm, (sums > _OVERSTIFF * rest).any())
        self._restoring = (abs(equation.restoring.current()), rest) if outweighs else None

    def _note_refresh(self) -> None:
        self._matrix_step, self.waste = self._step, 0.0
        self.outdated, self.fresh = False, True

    def _method(self) -> str:
        if self.exact or self._is_always_direct:
            return defaults.DIRECT
        stiffness = np.inf if self.equation.mass is None else self.stiffness
        return defaults.suitable_method(self._space, stiffness, self.linear.method)


class PrescribedBlock(Block):
    """That of a field whose every value is prescribed, so that there is nothing to solve."""

    def correct(self) -> np.ndarray:
        self.equation.impose()
        self._note_refresh()
        return self.equation.writable()

    def audit(self, scale: np.ndarray) -> list[float]:
        return [0.0, 0.0, 0.0]
