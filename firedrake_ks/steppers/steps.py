"""How far a step goes, and whether it is accepted."""

import math
from functools import partial
from typing import cast

import numpy as np

from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.problem.poles import PoleError
from firedrake_ks.stages.operations import Stages, State
from firedrake_ks.steppers import control
from firedrake_ks.steppers.growth import GrowthLimit
from firedrake_ks.steppers.scheme import Attempt, Scheme
from firedrake_ks.steppers.sensitivity import one_delay, through_event
from firedrake_ks.steppers.tangent_control import error_of_tangents
from firedrake_ks.steppers.workspace import Workspace
from firedrake_ks.support.errors import SolveError, StepError
from firedrake_ks.support.parallel import greatest_size

_UNSEEN = 0.03  # of a coefficient: what a fixed step may pass over
_MOST_HALVINGS = 200  # of a fixed step's parts, in all, to stay on one side of a pole
_HASTY_TRIES = 3
_AT_REST = 1e-3  # of a field's size: a fixed step that moves none by more may be holding it back


def same_time(a: float, b: float, dt: float) -> bool:
    """Whether two times differ only by round-off, for steps of size dt."""
    return abs(a - b) <= 1e-6 * dt + _least_step(a)


class Steps:
    """Those of a scheme, from the present state of `work`, which they leave as it is.

    Attributes:
        count: The number that have been accepted.
        error: That of the last, as the tolerance measures it.
        max_dt: The user's.
    """

    def __init__(self, scheme: Scheme, work: Workspace) -> None:
        self.scheme, self.work, self.count, self.error = scheme, work, 0, 0.0
        self.max_dt: float | None = None
        self.measure = control.ErrorMeasure(len(work.equations.every), scheme.has_step_limit)
        self.growth = GrowthLimit()

    @property
    def t(self) -> float:
        """The time of the fields."""
        return self.work.past[-1].t

    def fixed(self, stages: Stages, past: list[State], dt: float, limit: float) -> list[State]:
        """The states after a step of dt, which is taken in parts if it holds a switch or a pole."""
        work, start, t = self.work, past[-1], self._next_fixed_time(dt, limit)
        goal, halvings = t, 0
        while past[-1] is start or past[-1].t < t:
            end = work.forcing.landing(past[-1].t, goal)
            if label := work.forcing.passed_over(past[-1].t, end, _UNSEEN):
                work.doubts["passed over"] = (
                    f"{label} changes so fast between t = {start.t:.6g} and {t:.6g} that this step "
                    "misses part of it; give a tolerance, or a shorter dt"
                )
            try:
                past = self._after_any_switch(stages, past, end)
                past, goal = [*past, self._attempt(stages, past, end, False).state], t
            except SolveError as failure:
                if not (isinstance(failure, PoleError) or halvings) or halvings == _MOST_HALVINGS:
                    raise self._failure(t - start.t, str(failure)) from None
                past, goal, halvings = past[-1:], (past[-1].t + end) / 2, halvings + 1
                work.stages.forget()
        if not self.scheme.has_step_limit and self.growth.is_due_for_fixed_steps(self.count):
            self._check_for_damped_growth(past[-1])
        return past

    def adaptive(
        self, past: list[State], dt: float, limit: float, tolerance: float
    ) -> tuple[list[State], float]:
        """The states after a step that meets the tolerance, and the step to try next."""
        work, scheme, now = self.work, self.scheme, self.t
        for rejections in range(control.MAX_REJECTIONS):
            # A shorter step is a cheaper remedy than Newton's method, where it is allowed.
            is_hasty = rejections < _HASTY_TRIES
            stages = work.stages.without_fallback() if is_hasty else work.stages
            t, dt = self._safe_time(dt, limit, tolerance)
            taken, factor = t - now, control.FAILURE_FACTOR
            try:
                states = self._after_any_switch(stages, past, t)
                state, error, order, _ = found = self._attempt(stages, states, t, True, is_hasty)
            except SolveError as failure:
                cause = str(failure)
                if taken <= _least_step(t):
                    break
            else:
                if error is None:
                    return [*states, state], dt
                ratio = self.relative_error(found, tolerance, limit)
                unseen = scheme.error_constant * (taken * self.growth.rate) ** (order + 1)
                ratio = float(np.maximum(ratio, unseen)) / tolerance
                if not ratio <= 1:
                    cause = "its error stayed above the tolerance"
                    factor = control.step_factor(ratio, order, scheme.order)
                elif control.turned_negative(work, state.values, tolerance):
                    cause = "the density turned negative"
                else:
                    self.error = ratio * tolerance
                    proposal = taken * control.step_factor(ratio, order, scheme.order)
                    # A step that was cut short to land says little about the next.
                    proposal = max(proposal, dt) if taken < 0.4 * dt else proposal
                    return [*states, state], min(proposal, self._longest_with_lag(tolerance))
            work.statistics.rejected += 1
            dt = taken * factor
        raise self._failure(taken, cause)

    def shortened(self, t: float, is_fixed: bool) -> list[State]:
        """The states after a step to t, which lies within one that was good enough."""
        work, stages = self.work, self.work.stages
        stages.forget()  # the tries lie too close together to predict each other
        try:
            if is_fixed:
                return self.fixed(stages, work.past, t - self.t, t)
            return self.unjudged(t)[0]
        except SolveError as failure:
            raise self._failure(t - self.t, str(failure)) from None
        finally:
            stages.forget()

    def unjudged(self, t: float) -> tuple[list[State], Attempt]:
        """The states after a step to t, taken as with a tolerance, and the scheme's attempt."""
        states = self._after_any_switch(stages := self.work.stages, self.work.past, t)
        found = self._attempt(stages, states, t, True)
        return [*states, found.state], found

    def relative_error(self, found: Attempt, tolerance: float, limit: float) -> float:
        """That of an attempt with an estimate, as the tolerance measures it."""
        error, state = cast(np.ndarray, found.error), found.state
        own = self.measure.relative(self.work, error, state, tolerance, limit)
        return float(
            np.max([own, error_of_tangents(self.work, found.tangent_error, state.tangents)])
        )

    def _safe_time(self, dt: float, limit: float, tolerance: float) -> tuple[float, float]:
        """The end of a step that passes over nothing and damps no growth, and `dt` cut to suit."""
        now, work, forcing = self.t, self.work, self.work.forcing
        while True:
            # Two even steps to the limit, and not a long and a tiny one.
            t = limit if _reaches(now, dt, limit) else now + min(dt, (limit - now) / 2)
            t = forcing.landing(now, t)
            if forcing.passed_over(now, t, tolerance / 10):
                dt = (t - now) / 2
                continue
            if self.scheme.has_step_limit or t - now <= _least_step(t):
                return t, dt
            reach, known = self.scheme.reach(tolerance), self.growth.rate
            longest = self.growth.longest(work, self.count, forcing.sides(t, t - now)[0], reach)
            if t - now <= 1.01 * longest:
                return t, dt
            dt, last = longest, now - (work.before or work.past[-1]).t
            # The mode may have come while no look was due. One that the time brings is on time.
            is_late = not (work.has_jumped or forcing.in_jacobian)
            if is_late and last * self.growth.rate > 2 > last * known:
                self._warn_of_damping(last, "give a max_dt far below")

    def _after_any_switch(self, stages: Stages, past: list[State], t: float) -> list[State]:
        """The states that a step to t starts from. Those before a switch know nothing of it."""
        work, now, delays = self.work, past[-1].t, np.zeros(0)
        if (sides := work.forcing.sides(now, t - now))[1] == now:
            return past
        work.stages.forget()
        if past[-1].tangents is not None:
            delays = one_delay(work.forcing.delays(*sides, work.lifted_parameters), now)

        def switch(state: State) -> State:
            return stages.settle(stages.add(sides[1], state, [], []), work.keeps_moments)

        return [through_event(work, past[-1], switch, delays, sides)]

    def _attempt(
        self, stages: Stages, past: list[State], t: float, estimate: bool, is_wary: bool = False
    ) -> Attempt:
        """The scheme's. At a switch it ends with the coefficients that held until then.

        `is_wary` is for `Poles.crossed`, where a shorter step can be tried.
        """
        if t - past[-1].t <= _least_step(t):
            raise SolveError("the step is too small for floating point at this time")
        before = self.work.forcing.sides(t, t - past[-1].t)[0]
        found = self.scheme.attempt(stages, past, before, estimate)
        comm = self.work.problem.comm
        if self.scheme.is_explicit and math.isnan(global_range(found.state.values, comm)[0]):
            raise SolveError("the explicit stages overflowed")
        if label := self.work.problem.poles.crossed(past[-1].values, found.state.values, is_wary):
            raise PoleError(f"a denominator in {label} passed through zero")
        return found if before == t else found._replace(state=stages.add(t, found.state, [], []))

    def _longest_with_lag(self, tolerance: float) -> float:
        """A coefficient that is changed by hand stands still in a step, and no estimate sees it."""
        work = self.work
        if not (work.trend.share and work.trend.times[-1] == self.t):
            return math.inf
        if self.max_dt is None:
            work.doubts["lag"] = (
                "a coefficient is changed before every step, so it lags behind by an error of "
                "first order that the tolerance cannot measure; write it as a formula of t and the "
                "fields, or give a max_dt, and halve that to check the result"
            )
        # Not without end: a change by the same amount at every step never gets smaller.
        trend = work.trend
        return max(trend.first_step, (self.t - trend.times[-2]) * tolerance**0.5 / trend.share)

    def _check_for_damped_growth(self, state: State) -> None:
        """After a fixed step that has left the fields all but at rest."""
        work, dt = self.work, state.t - self.t
        rows, before = (work.problem.layout.rows(x.values) for x in (state, work.past[-1]))
        size = partial(greatest_size, work.problem.comm)
        if all(size(x - y) <= _AT_REST * size(x) for x, y in zip(rows, before, strict=True)):
            work.note_sizes()
            self.growth.look(work, self.count + 1, self.t, dt, True)
            if dt * self.growth.rate > 1:
                self._warn_of_damping(dt, "give a tolerance, or a dt far below")

    def _warn_of_damping(self, dt: float, remedy: str) -> None:
        rate = self.growth.rate
        self.work.doubts["damped"] = (
            f"the state at t = {self.t:.6g} is unstable: a small change would grow, or swing ever "
            f"wider, on a time scale of {1 / rate:.2g}, and steps of {dt:.3g} have damped it "
            f"instead; {remedy} that time"
        )

    def _failure(self, taken: float, cause: str) -> StepError:
        error = StepError(
            f"step {self.count + 1}, from t = {self.t:.10g} with dt = {taken:.6g}, did not "
            f"converge: {cause}. The state is unchanged. Set a smaller stepper.dt, or give a "
            "tolerance; if the peak is growing fast, the solution may be blowing up"
        )
        error.cause = cause
        return error

    def _next_fixed_time(self, dt: float, limit: float) -> float:
        now, work = self.t, self.work
        if _reaches(now, dt, limit):
            return limit
        # Round-off must not pile up over many equal steps.
        count = round((now - work.origin) / dt)
        if work.origin + count * dt != now:
            work.origin, count = now, 0
        return work.origin + (count + 1) * dt


def _least_step(t: float) -> float:
    return 16 * math.ulp(t) if math.isfinite(t) else math.nan


def _reaches(now: float, dt: float, limit: float) -> bool:
    return limit < math.inf and (now + dt > limit or same_time(now + dt, limit, dt))
