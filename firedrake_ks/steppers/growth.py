"""When to look for a mode that grows, which a long implicit step would damp unseen.

An error estimate sees a mode only once it is large enough. Until then, its rate limits the step.
"""

import math
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from firedrake_ks.solvers.modes import growth_rate
from firedrake_ks.steppers.workspace import Workspace

_LONGER = 5.0  # a step so many times that of the last look calls for another
_PATIENCE = 15  # steps between looks, or half of all steps if that is more
_MOVED = 0.25  # the share by which a coefficient may leave the range that has been looked at


class GrowthLimit:
    """Keeps hλ small for the fastest growing mode. A look costs about as much as ten steps.

    Attributes:
        rate: Its |λ| at the last look, or the rate at the edge of a front if that is more; or 0.
    """

    def __init__(self) -> None:
        self.rate, self._step, self._dt = 0.0, 0, 0.0
        self._calm: np.ndarray | None = None  # ranges of timed coefficients at which none grew

    @property
    def notes(self) -> list[Any]:
        """What a restart needs, as plain data."""
        return [
            self.rate,
            self._step,
            self._dt,
            None if self._calm is None else self._calm.tolist(),
        ]

    @notes.setter
    def notes(self, notes: list[Any]) -> None:
        self.rate, self._step, self._dt, calm = notes
        self._calm = None if calm is None else np.reshape(calm, (-1, 2))

    def forget(self) -> None:
        """The user has changed the problem."""
        self._dt, self._calm = 0.0, None

    @no_annotations
    def longest(self, work: Workspace, step: int, end: float, reach: float) -> float:
        """The longest step with hλ ≤ `reach`, where step number `step` is about to go to `end`."""
        dt = min(end - work.past[-1].t, reach / (self.rate or 1e-300))
        ranges = work.forcing.ranges(work.forcing.in_jacobian, end)
        is_new = not self._dt or self._has_left(ranges)
        # Steps that keep shrinking follow something faster than any mode that was left behind.
        is_due = step - self._step >= max(_PATIENCE, step / 2) and dt > self._dt / 2
        if is_new or is_due or dt > _LONGER * self._dt:
            is_drifting = (
                ranges != work.forcing.ranges(work.forcing.in_jacobian, end - dt / 2)
            ).any()
            is_thorough = is_new or dt > _LONGER**2 * self._dt
            self.look(work, step, end, dt / (2 * reach), is_thorough, is_drifting=bool(is_drifting))
            self.rate = max(self.rate, _rate_of_edges(work))
            self._dt = min(dt, reach / (self.rate or 1e-300))
            if self._dt == dt and self._calm is not None and len(self._calm) == len(ranges):
                both = np.hstack([ranges, self._calm])
                ranges = np.column_stack([both.min(axis=1), both.max(axis=1)])
            self._calm = ranges
        return reach / self.rate if self.rate else math.inf

    @no_annotations
    def look(
        self,
        work: Workspace,
        step: int,
        t: float,
        h: float,
        is_thorough: bool,
        is_drifting: bool = False,
    ) -> None:
        """Find `rate`, for the present fields and the coefficients of the time t."""
        self.rate, self._step, fields = 0.0, step, work.sizes.followed(work.equations)
        if fields and work.solver.is_smooth:
            work.problem.set_time(t)
            self.rate = growth_rate(
                work.solver, work.past[-1].values, fields, h, is_thorough, is_drifting
            )

    def is_due_for_fixed_steps(self, step: int) -> bool:
        """Only a warning can come of those looks, so they are few."""
        return step >= 4 * self._step

    def _has_left(self, ranges: np.ndarray) -> bool:
        if self._calm is None or len(self._calm) != len(ranges):
            return True
        low, high = (self._calm + _MOVED * abs(self._calm) * [-1, 1]).T
        return bool(((ranges[:, 0] < low) | (ranges[:, 1] > high)).any())


def _rate_of_edges(work: Workspace) -> float:
    before, now = work.before, work.past[-1]
    if before is None:
        return 0.0
    new, old = (work.equations.layout.rows(state.values) for state in (now, before))
    return work.on_mesh.invasion.rate(work.renewal, new, old, now.t - before.t)
