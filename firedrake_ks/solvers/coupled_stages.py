"""All stages of a fully implicit Runge-Kutta step at once, in a form that Irksome writes."""

from contextlib import suppress
from functools import partial
from types import ModuleType, SimpleNamespace

import firedrake as fd
import numpy as np

from firedrake_ks.solvers.assembly import load
from firedrake_ks.solvers.balance import Gains
from firedrake_ks.solvers.blocks import Block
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
        count, size = len(weights), len(equations.every)
        mixed = fd.MixedFunctionSpace([equations.space] * size)
        self._start, self._dt = fd.Function(mixed), fd.Constant(1.0)
        unknown = fd.Function(fd.MixedFunctionSpace([equations.space] * (size * count)))
        fields = fd.split(self._start)
        rates = [irksome.Dt(field) for field in fields]
        form, _ = irksome.getForm(
            equations.evolution_form(fields, rates, fd.TestFunctions(mixed)),
            SimpleNamespace(A=matrix, b=weights, c=nodes, num_stages=count),
            clock,
            self._dt,
            self._start,
            unknown,
            bc_type="ODE",  # the other kind inverts A, although there are no conditions
            aux_indices=self._elliptic or None,
        )
        self._newton = CoupledNewton(form, unknown, solver.options, "", solver.rtol)

    def step(self, start: np.ndarray, t: float, dt: float) -> tuple[np.ndarray, Gains, np.ndarray]:
        """The values at t + dt, the gains, and τ K. An elliptic signal is the last stage's."""
        solver, count, size = self._solver, len(self._weights), len(start)
        load(self._start.subfunctions, start)
        self._dt.assign(dt)
        guess = np.zeros((count, *start.shape))
        guess[:, self._elliptic] = start[self._elliptic] / dt
        self._clock.dat.data[:] = t + dt / 2
        solver.load(start)
        for i in self._elliptic:
            solver.blocks[i].prepare(start[i], dt)
        scale = np.tile(solver.scale(start, dt), (count, 1)) / dt
        self._clock.dat.data[:] = t
        prescribed, singular = [], dict[int, Block]()
        for block in solver.blocks:
            rows = range(block.index, size * count, size)
            if block.constraint:
                values = partial(self._boundary_values, block.index, start, t, dt)
                prescribed.append(Prescribed(rows, block.constraint.nodes, values))
            if block.singular:
                singular |= dict.fromkeys(rows, block)
        try:
            with np.errstate(all="ignore"):
                rates = self._newton.solve(np.concatenate(guess), scale, 0.0, prescribed, singular)
        finally:
            solver.statistics.iterations += self._newton.snes.its
        rates, gains = rates.reshape(guess.shape), np.zeros((size, 2))
        for stage, weight in enumerate(self._weights):
            self._load_stage(stage, start, t, dt, rates)
            gains += dt * weight * solver.balance.rates(rates[stage])
        solver.load(self._combine(start, dt, rates, self._weights, count - 1))
        solver.balance.impose(start, gains)
        return solver.values(), gains, dt * rates

    def _combine(
        self, start: np.ndarray, dt: float, rates: np.ndarray, weights: np.ndarray, stage: int
    ) -> np.ndarray:
        values = start + dt * np.tensordot(weights, rates, 1)
        values[self._elliptic] = dt * rates[stage, self._elliptic]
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
        return np.linalg.pinv(self._matrix) @ (targets - start[field, constraint.nodes]) / dt
