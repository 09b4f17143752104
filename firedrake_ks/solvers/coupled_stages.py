"""All stages of a fully implicit Runge-Kutta step at once, in a form that Irksome writes."""

from contextlib import suppress
from functools import partial
from types import ModuleType, SimpleNamespace

import firedrake as fd
import numpy as np

from firedrake_ks.discretisation.layout import load
from firedrake_ks.solvers.balance import Gains
from firedrake_ks.solvers.newton import CoupledNewton, Prescribed
from firedrake_ks.solvers.stage import StageSolver
from firedrake_ks.support.internals import forget_ufl_types


def import_irksome() -> ModuleType:
    """Irksome, or an error that says how to get it."""
    # Irksome adds a UFL type, and refuses to load once UFL has cached its tables of types.
    forget_ufl_types()
    try:
        import irksome
    except ImportError as error:
        raise ImportError(
            "a fully implicit tableau needs Irksome: pip install 'firedrake-ks[irksome]', "
            "or use a lower triangular one"
        ) from error
    return irksome


# Now if at all, so that users may import it after their first form too.
with suppress(ImportError):
    import_irksome()


class CoupledStages:
    """Steps of the tableau (A, b, c).

    The unknowns are the stages' time derivatives K_i; for an elliptic signal, its stage values / τ.
    """

    def __init__(
        self,
        solver: StageSolver,
        matrix: np.ndarray,
        weights: np.ndarray,
        nodes: np.ndarray,
        clock: fd.Constant | fd.Function,
    ) -> None:
        irksome, equations = import_irksome(), solver.equations
        self._solver, self._clock = solver, clock
        self._matrix, self._weights, self._nodes = matrix, weights, nodes
        self._elliptic = [i for i in equations.every if not equations.evolves(i)]
        self._layout, self._still = equations.layout, equations.layout.where(self._elliptic)
        if solver.has_momentum and np.linalg.matrix_rank(matrix) < len(weights):
            raise ValueError(
                "a Fluid needs a fully implicit tableau whose A has an inverse, or nothing fixes "
                "its pressure; use Radau IIA or Gauss-Legendre, or a lower triangular one"
            )
        mixed = fd.MixedFunctionSpace(equations.spaces)
        self._start, self._dt = fd.Function(mixed), fd.Constant(1.0)
        unknown = fd.Function(fd.MixedFunctionSpace(equations.spaces * len(weights)))
        fields = fd.split(self._start)
        rates = [irksome.Dt(field) for field in fields]
        form, _ = irksome.getForm(
            equations.evolution_form(fields, rates, fd.TestFunctions(mixed)),
            SimpleNamespace(A=matrix, b=weights, c=nodes, num_stages=len(weights)),
            clock,
            self._dt,
            self._start,
            unknown,
            bc_type="ODE",  # the other kind inverts A, although there are no conditions
            aux_indices=self._elliptic or None,
        )
        self._newton = CoupledNewton(form, unknown, self._layout, solver.options, "", solver.rtol)

    def step(self, start: np.ndarray, t: float, dt: float) -> tuple[np.ndarray, Gains, np.ndarray]:
        """The values at t + dt, the gains, and τ K. An elliptic signal is the last stage's."""
        solver, count, size = self._solver, len(self._weights), len(self._solver.blocks)
        load(self._start.subfunctions, start)
        self._dt.assign(dt)
        guess = np.zeros((count, *start.shape))
        guess[:, self._still] = start[self._still] / dt
        self._clock.dat.data[:] = t + dt / 2
        solver.load(start)
        for i in self._elliptic:
            solver.blocks[i].prepare(start[self._layout.places[i]], dt)
        scale = np.tile(solver.scale(start, dt), count) / dt
        self._clock.dat.data[:] = t
        prescribed, singular = [], [block.index for block in solver.blocks if block.singular]
        for block in (block for block in solver.blocks if block.constraint):
            firsts = len(start) * np.arange(count) + self._layout.places[block.index].start
            values = partial(self._boundary_values, block.index, start, t, dt)
            prescribed.append(
                Prescribed(np.add.outer(firsts, block.constraint.nodes).ravel(), values)
            )
        try:
            with np.errstate(all="ignore"):
                rates = self._newton.solve(guess.ravel(), scale, 0.0, prescribed, singular)
        finally:
            solver.statistics.iterations += self._newton.snes.its
        rates, gains = rates.reshape(guess.shape), np.zeros((size, 2))
        for stage, weight in enumerate(self._weights):
            self._load_stage(stage, start, t, dt, rates)
            gains += dt * weight * solver.balance.rates(self._layout.rows(rates[stage]))
        solver.load(self._combine(start, dt, rates, self._weights, count - 1))
        solver.balance.impose(self._layout.rows(start), gains)
        return solver.values(), gains, dt * rates

    def _combine(
        self, start: np.ndarray, dt: float, rates: np.ndarray, weights: np.ndarray, stage: int
    ) -> np.ndarray:
        values = start + dt * np.tensordot(weights, rates, 1)
        values[self._still] = dt * rates[stage, self._still]
        return values

    def _load_stage(
        self, stage: int, start: np.ndarray, t: float, dt: float, rates: np.ndarray
    ) -> None:
        self._clock.dat.data[:] = t + self._nodes[stage] * dt
        self._solver.load(self._combine(start, dt, rates, self._matrix[stage], stage))

    def _boundary_values(
        self, field: int, start: np.ndarray, t: float, dt: float, unknown: np.ndarray
    ) -> np.ndarray:
        constraint, targets = self._solver.blocks[field].constraint, []
        for stage in range(len(self._weights)):
            self._load_stage(stage, start, t, dt, unknown.reshape(len(self._weights), *start.shape))
            constraint.prepare()
            targets.append(constraint.values())
        self._clock.dat.data[:] = t
        if field in self._elliptic:
            return np.array(targets) / dt
        # The pseudo-inverse serves Lobatto IIIA too, whose first stage is the start.
        before = start[self._layout.places[field]][constraint.nodes]
        return np.linalg.pinv(self._matrix) @ (targets - before) / dt
