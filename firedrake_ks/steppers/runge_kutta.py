"""Runge-Kutta schemes."""

from typing import Any

import firedrake as fd

from firedrake_ks.physics.model import KellerSegel
from firedrake_ks.solvers.coupled_stages import import_irksome
from firedrake_ks.steppers.base import Stepper
from firedrake_ks.steppers.stages import Stages, State
from firedrake_ks.steppers.tableau import Tableau

__all__ = ["Midpoint", "RungeKutta", "Trapezoidal"]


class RungeKutta(Stepper):
    """The scheme u_k = u_{k−1} + τ Σ b_i K_i, with m K_i = −F(u_{k−1} + τ Σ A_ij K_j).

    Args:
        tableau: `(A, b)`, `(A, b, c)` or an Irksome tableau. If A is lower triangular the stages
            are solved one by one; any other needs Irksome. For the other arguments see `Stepper`.
    """

    scheme_name = "runge_kutta"

    def __init__(
        self, model: KellerSegel, density: fd.Function, dt: float, *, tableau: Any, **options: Any
    ) -> None:
        self._tableau = Tableau.of(tableau)
        self.order = self._tableau.order
        self._is_explicit = not self._tableau.A.diagonal().all()
        if not self._tableau.is_triangular:
            import_irksome()
        super().__init__(model, density, dt, **options)

    @property
    def weights(self) -> tuple[float, ...]:
        """The tableau's b."""
        return tuple(map(float, self._tableau.b))

    def _check_start(self) -> None:
        if self._tableau.A.diagonal().any() and not self._tableau.damps_stiff_modes:
            self._alerts.check_fast_signal(self._work.solver, self._work.past[-1], self.dt)

    def _one_step(self, stages: Stages, start: State, t: float, predict: bool) -> State:
        tableau, dt = self._tableau, t - start.t
        if not tableau.is_triangular:
            return stages.settle(stages.coupled(start, t, tableau))
        changes: list[State] = []
        units: list[float] = []  # τ K_i = units[i] · changes[i]
        value = start
        for i, (row, node) in enumerate(zip(tableau.A, tableau.c, strict=True)):
            time = t if abs(node - 1) < 1e-14 else start.t + node * dt
            base = stages.add(time, start, row[:i] * units, changes)
            if row[i]:
                value = stages.implicit(base, row[i] * dt, value, i if predict else None)
                changes.append(stages.difference(value, base))
            else:
                value = stages.settle(base) if row.any() else start
                changes.append(stages.rate(value))
            units.append(1 / row[i] if row[i] else dt)
        if tableau.is_stiffly_accurate:
            return value
        return stages.settle(stages.add(t, start, tableau.b * units, changes))


class Midpoint(RungeKutta):
    """m (u_k − u_{k−1}) / τ + F(ū) = 0, with ū = (u_k + u_{k−1}) / 2. Arguments as `Stepper`."""

    scheme_name = "midpoint"

    def __init__(self, model: KellerSegel, density: fd.Function, dt: float, **options: Any) -> None:
        super().__init__(model, density, dt, tableau=([[1 / 2]], [1]), **options)


class Trapezoidal(RungeKutta):
    """m (u_k − u_{k−1}) / τ + (F(u_k) + F(u_{k−1})) / 2 = 0. Arguments as `Stepper`."""

    scheme_name = "trapezoidal"

    def __init__(self, model: KellerSegel, density: fd.Function, dt: float, **options: Any) -> None:
        tableau = [[0, 0], [1 / 2, 1 / 2]], [1 / 2, 1 / 2]
        super().__init__(model, density, dt, tableau=tableau, **options)
