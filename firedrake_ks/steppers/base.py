"""What every stepper shares: its state, and one step from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from pyadjoint import annotate_tape, stop_annotating

from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.adaptivity.transfer import require_refinable
from firedrake_ks.history import History
from firedrake_ks.internals import whole_of
from firedrake_ks.physics.expressions import global_range
from firedrake_ks.physics.model import KellerSegel
from firedrake_ks.solvers.convergence import SolveError, Statistics
from firedrake_ks.solvers.options import Options
from firedrake_ks.steppers import arguments, control
from firedrake_ks.steppers.alerts import Alerts
from firedrake_ks.steppers.observer import same_time
from firedrake_ks.steppers.run import Callback, Run
from firedrake_ks.steppers.stages import Stages, State
from firedrake_ks.steppers.workspace import Workspace

__all__ = ["Stepper"]


class Attempt(NamedTuple):
    """A step's result, its local error if asked for, and the order of the scheme that took it."""

    state: State
    error: np.ndarray | None = None
    order: int = 1


class Stepper(ABC):
    """Advances a model in time. This is the base of every scheme, and holds their arguments.

    Args:
        model: The equations.
        density: n, a CG1 `Function` that is updated in place. With `refinement` it may be a UFL
            expression, and `stepper.density` is a new `Function` after each change of mesh.
        dt: The step; with a `tolerance`, the first to try. It may be a `Constant`.
        signal: The initial c, needed when ε > 0. A `Function` is updated in place.
        t: The initial time. A `Constant` is set at each stage, so that coefficients can use it.
        bcs: `DirichletBC`s for the signal, on the density's space.
        tolerance: The relative error allowed in one step, which then chooses dt.
        refinement: A `Refinement`, to refine the mesh wherever the solution needs it.
        solver_parameters: PETSc options, flat or nested, merged over the defaults.
        options_prefix: The prefix of the same options on the command line, where they win.

    Attributes:
        tolerance: As given; it may be set between steps.
        order: The scheme's order in time; for a tableau, as far as 4.
        scheme_name: The scheme's name in `theory`.
        steps: The number of steps taken.
        history: The `History` of the latest `run`: while it runs, and after it ends in any way.
        statistics: The counts `iterations` (of all nonlinear solves), `fallbacks` (to Newton's
            method) and `rejected` (steps), and the list `capped_steps` of Picard's iteration.
    """

    scheme_name: str
    order = 1
    _is_explicit = False  # in part, so that no solve would notice an overflow
    _memory = 1  # how many past states the scheme needs

    def __init__(
        self,
        model: KellerSegel,
        density: fd.Function,
        dt: float,
        *,
        signal: Any = None,
        t: float | fd.Constant = 0.0,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        tolerance: float | None = None,
        refinement: Refinement | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = "ks_",
    ) -> None:
        if not isinstance(model, KellerSegel):
            raise TypeError(f"model must be a KellerSegel, got {model!r}")
        _check_refinement(refinement)
        start = arguments.finite("t", t)
        self.dt = dt
        self.tolerance = None if tolerance is None else arguments.fraction("tolerance", tolerance)
        self._refinement = refinement
        self.steps, self.statistics = 0, Statistics()
        self.history: History | None = None
        self._continue_history = False
        self._alerts = Alerts()
        self._work = Workspace(
            model,
            t if arguments.is_global(t) else fd.Constant(start),
            bcs,
            Options(solver_parameters, options_prefix),
            self._solver_rtol(),
            self.statistics,
        )
        self._work.start(density, signal, start, refinement)
        self._alerts.check_mesh(self._work.solver)
        self._alerts.check_edge(self._work.solver, start, self._work.past[-1].values[0])
        self._tape_signal()

    @property
    def model(self) -> KellerSegel:
        """The equations."""
        return self._work.model

    @model.setter
    def model(self, value: KellerSegel) -> None:
        if hasattr(self, "_work") and value is not self.model:
            raise AttributeError(
                "a stepper's model cannot be replaced; change its Constants, or build a new "
                "stepper from stepper.density, with t=stepper.t"
            )

    @property
    def refinement(self) -> Refinement | None:
        """How the mesh follows the solution. It may be set between steps."""
        return self._refinement

    @refinement.setter
    def refinement(self, value: Refinement | None) -> None:
        _check_refinement(value)
        if value is not None and self._refinement is None:
            require_refinable(self._work.lineage.mesh)
        self._refinement = value

    @property
    def t(self) -> float:
        """The time of `density` and `signal`."""
        return self._work.past[-1].t

    @property
    def dt(self) -> float:
        """The next step's size. It may be set between steps."""
        return float(self._dt)

    @dt.setter
    def dt(self, value: float | fd.Constant) -> None:
        number = arguments.positive("dt", value)
        self._dt = value if arguments.is_global(value) else number

    @property
    def density(self) -> fd.Function:
        """The present n."""
        return self._work.density

    @property
    def signal(self) -> fd.Function:
        """The present c."""
        return self._work.signal

    def advance(self) -> None:
        """Take one step. If it fails, raise a `ConvergenceError` and leave the state as it was."""
        self._advance(math.inf)

    def run(
        self,
        t_end: float,
        *,
        callback: Callback | Sequence[Callback] | None = None,
        snapshots: Iterable[float] = (),
        until: Callable[["Stepper"], bool] | None = None,
        centre: Sequence[float] | None = None,
        progress: bool | None = None,
    ) -> History:
        """Step to `t_end`, landing on it, and return the diagnostics of every step.

        Ctrl-C stops at the end of a step, and leaves the history so far in `history`.

        Args:
            t_end: The final time.
            callback: Called with the stepper after each step; or a list of such, among them
                `ParaView` and `Checkpoint`.
            snapshots: Times to land on, and to keep a copy of the fields at.
            until: Stops the run after the step at which it returns true, on any rank.
            centre: The point of the second moment, by default the domain's centroid.
            progress: Whether to show a progress bar; by default on a terminal.
        """
        return Run(self, t_end, callback, snapshots, until, centre, progress).execute()

    @abstractmethod
    def _one_step(self, stages: Stages, start: State, t: float, predict: bool) -> State:
        """The step from `start` to t, with no earlier state."""

    def _check_start(self) -> None:  # noqa: B027
        """Warn if the scheme does not suit new data, or new coefficients."""

    def _attempt(self, stages: Stages, past: list[State], t: float) -> Attempt:
        return self._attempt_alone(stages, past[-1], t, self.order)

    def _attempt_alone(self, stages: Stages, start: State, t: float, order: int) -> Attempt:
        whole = self._one_step(stages, start, t, predict=True)
        if self.tolerance is None:
            return Attempt(whole)
        half = self._one_step(stages, start, (start.t + t) / 2, predict=False)
        halves = self._one_step(stages, half, t, predict=False)
        return Attempt(halves, (halves.values - whole.values) / (2**order - 1), order)

    def _solver_rtol(self) -> float:
        """The default snes_rtol: far below the error of the scheme."""
        if self.tolerance is not None:
            return min(1e-4, max(self.tolerance / 10, 1e-11))
        return 1e-7 if self.order <= 2 else 1e-11

    @property
    def _can_tape(self) -> bool:
        return self.tolerance is None and not (self.refinement or self._work.lineage.is_refined)

    def _tape_signal(self) -> None:
        """Tie the present signal to the controls, for functionals that read it before a step."""
        if annotate_tape() and self._can_tape:
            self._work.taped_stages.begin(self._work.past, self.density, self.signal)

    def _advance(self, limit: float) -> None:
        """One accepted step, which ends on `limit` if that is within reach."""
        work = self._work
        arguments.positive("dt", self._dt)
        if self.tolerance is not None:
            arguments.fraction("tolerance", self.tolerance)
        if annotate_tape() and not self._can_tape:
            raise ValueError(
                "only fixed steps on a fixed mesh can be taped; "
                "drop tolerance and refinement, or pause annotation"
            )
        try:
            work.take_changes()
            if self.refinement is not None:
                work.refine(self.refinement, self._alerts)
            if work.has_jumped:
                with stop_annotating():
                    self._check_start()
            stages = work.taped_stages if annotate_tape() else work.stages
            past = stages.begin(work.past, work.density, work.signal)
            work.solver.capped = False
            state, next_dt = self._accepted_step(stages, past, limit)
        except BaseException:
            work.stages.set_time(self.t)
            raise
        finally:
            work.solver.falls_back = True
        work.commit(stages, [*past, state][-self._memory :])
        work.has_jumped = False
        if stages is work.stages:  # what a tape knows of the fields is now out of date
            for item in work.density, work.signal, work.clock:
                whole_of(item).clear_block_variable()
        self.steps += 1
        if self.tolerance is not None:
            self._set_next_dt(float(next_dt))
        if work.solver.capped:
            self.statistics.capped_steps.append(self.steps)
        with stop_annotating():
            self._alerts.check_edge(work.solver, state.t, state.values[0])
        work.options.warn_of_unused()

    def _accepted_step(
        self, stages: Stages, past: list[State], limit: float
    ) -> tuple[State, float]:
        dt, solver, start = self.dt, self._work.solver, past[-1]
        for rejections in range(control.MAX_REJECTIONS):
            # A shorter step is a cheaper remedy than Newton's method, where it is allowed.
            solver.falls_back = self.tolerance is None or rejections >= 3
            t = self._next_time(dt, limit)
            taken, factor = t - start.t, control.FAILURE_FACTOR
            if taken <= 16 * np.spacing(abs(t)):
                cause = "the step is too small for floating point at this time"
                break
            try:
                state, error, order = self._attempt(stages, past, t)
                if self._is_explicit and math.isnan(global_range(state.values, solver.comm)[0]):
                    raise SolveError("the explicit stages overflowed")
            except SolveError as failure:
                cause = str(failure)
            else:
                if self.tolerance is None or error is None:
                    return state, dt
                ratio = control.relative_error(solver, error, state.values) / self.tolerance
                if not ratio <= 1:
                    cause = "its error stayed above the tolerance"
                    factor = control.step_factor(ratio, order, self.order)
                elif control.turned_negative(solver, start.values, state.values, self.tolerance):
                    cause = "the density turned negative"
                else:
                    proposal = taken * control.step_factor(ratio, order, self.order)
                    # A step that was cut short to land says little about the next.
                    return state, max(proposal, dt) if taken < 0.4 * dt else proposal
            if self.tolerance is None:
                break
            self.statistics.rejected += 1
            dt = taken * factor
        raise ConvergenceError(
            f"step {self.steps + 1}, from t = {start.t:.10g} with dt = {taken:.6g}, did not "
            f"converge: {cause}. The state is unchanged. Set a smaller stepper.dt, or give a "
            "tolerance; if the peak is growing fast, the solution may be blowing up"
        )

    def _set_next_dt(self, dt: float) -> None:
        if isinstance(self._dt, float):
            self._dt = dt
        else:
            self._dt.assign(dt)

    def _next_time(self, dt: float, limit: float) -> float:
        now = self.t
        if limit < math.inf and (now + dt > limit or same_time(now + dt, limit, dt)):
            return limit
        if self.tolerance is not None:
            return now + min(dt, (limit - now) / 2)  # two even steps, not a long and a tiny one
        # Round-off must not pile up over many equal steps.
        count = round((now - self._work.origin) / dt)
        if self._work.origin + count * dt != now:
            self._work.origin, count = now, 0
        return self._work.origin + (count + 1) * dt


def _check_refinement(value: object) -> None:
    if not isinstance(value, Refinement | None):
        raise TypeError(f"refinement must be a Refinement or None, got {value!r}")
