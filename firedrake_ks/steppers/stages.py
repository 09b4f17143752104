"""The few operations that schemes are written in."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_ks.physics.nodes import write_values
from firedrake_ks.solvers.blocks import DENSITY, SIGNAL
from firedrake_ks.solvers.coupled_stages import CoupledStages
from firedrake_ks.solvers.stage import BOTH, StageSolver
from firedrake_ks.steppers.predictor import Predictor
from firedrake_ks.steppers.tableau import Tableau


@dataclass(frozen=True, eq=False)
class State:
    """u = (n, c) at the time t, or a change in u. It is never altered.

    Attributes:
        values: This rank's owned entries, one row a field.
        taped: The same fields on `firedrake.adjoint`'s tape, while it records.
    """

    t: float
    values: np.ndarray
    taped: Any = None


class Stages:
    """Operations on states. Each sets the user's `clock` to the time that it works at."""

    def __init__(self, solver: StageSolver, clock: fd.Constant | fd.Function) -> None:
        self.solver, self.clock = solver, clock
        self._predictors: dict[Hashable, Predictor] = defaultdict(lambda: Predictor(solver.comm))
        self._coupled: CoupledStages | None = None

    def begin(self, past: list[State], density: fd.Function, signal: fd.Function) -> list[State]:
        """The states that a step starts from; the last is what the user's fields hold."""
        return past

    def publish(self, state: State, density: fd.Function, signal: fd.Function) -> None:
        """Write an accepted state into the user's fields."""
        for field, row in zip((density, signal), state.values, strict=True):
            write_values(field, row)

    def difference(self, a: State, b: State) -> State:
        """a − b."""
        return State(a.t, a.values - b.values)

    def add(
        self, t: float, start: State, weights: Sequence[float], changes: Sequence[State]
    ) -> State:
        """start + Σ weight · change. Adding only changes keeps round-off out of the mass."""
        terms = [w * change.values for w, change in zip(weights, changes, strict=True) if w]
        return State(t, start.values + sum(terms[1:], terms[0]) if terms else start.values)

    def implicit(
        self, base: State, h: float, start: State, series: Hashable = None, lag_signal: bool = False
    ) -> State:
        """The u with m (u − base) / h + F(u) = 0 at base's time.

        Args:
            start: A solution nearby.
            series: A name shared by solves that follow one smooth curve, which then predicts them.
            lag_signal: Solve for n with start's signal, and then for c.
        """
        self.set_time(base.t)
        guess = start.values
        if series is not None:
            guess = self._predictors[series].predict(base.t, start.values)
        solve = self.solver.solve
        values = solve(base.values, h, start.values, guess, (DENSITY,) if lag_signal else BOTH)
        if lag_signal:
            values = solve(base.values, h, values, guess, (SIGNAL,))
        if series is not None:
            self._predictors[series].record(base.t, values)
        return State(base.t, values)

    def coupled(self, start: State, t: float, tableau: Tableau) -> State:
        """A whole step of a fully implicit scheme, to the time t. The result is not settled."""
        if self._coupled is None:
            self._coupled = CoupledStages(self.solver, tableau.A, tableau.b, tableau.c, self.clock)
        return State(t, self._coupled.step(start.values, start.t, t - start.t))

    def settle(self, state: State, project: bool = True) -> State:
        """The same density, with a signal that obeys its boundary data and, if ε = 0, its PDE."""
        self.set_time(state.t)
        return replace(state, values=self.solver.settle(state.values, project))

    def rate(self, state: State) -> State:
        """u_t at a settled state."""
        self.set_time(state.t)
        return State(state.t, self.solver.rate(state.values))

    def set_time(self, t: float) -> None:
        """Set the clock, off the tape."""
        if self.clock.dat.data_ro[0] != t:
            self.clock.dat.data[:] = t

    def forget(self) -> None:
        """Drop what predicts the next solves, after a jump in the solution."""
        self._predictors.clear()
