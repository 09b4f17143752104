"""What every stepper offers its user."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd

from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.adaptivity.transfer import require_refinable
from firedrake_ks.history.table import History
from firedrake_ks.models.system import System
from firedrake_ks.running.alerts import Alerts
from firedrake_ks.running.crossing import Crossing, CrossingSearch
from firedrake_ks.running.engine import Engine
from firedrake_ks.running.run import Run
from firedrake_ks.running.stepping import Stepping
from firedrake_ks.solvers.convergence import Statistics
from firedrake_ks.solvers.options import Options
from firedrake_ks.stages.operations import Stages, State
from firedrake_ks.steppers.doses import Dose
from firedrake_ks.steppers.initial import InitialData, initial_data
from firedrake_ks.steppers.remeshing import Remesher
from firedrake_ks.steppers.scheme import Scheme
from firedrake_ks.steppers.steps import Steps
from firedrake_ks.steppers.unused import warn_of_copied_fluid, warn_of_unused_input
from firedrake_ks.steppers.workspace import Workspace
from firedrake_ks.support import arguments
from firedrake_ks.support.citations import cite

__all__ = ["Stepper"]

Callback = Callable[["Stepper"], object]


class Stepper:
    """Advances a model in time. This is the base of every scheme, and holds their arguments.

    Args:
        model: The equations: a `System`, or a `KellerSegel`.
        density: The initial data. For a `System` it is a dict by name, with each species and each
            signal with ε > 0; a CG `Function` in it is updated in place, and a UFL expression or
            a number is interpolated. With one species it may be that species' `Function` alone, or
            with `refinement` its expression. A `Fluid` that is left out starts at rest.
        dt: The step; with a `tolerance`, the first to try. It may be a `Constant`.
        signal: The initial data of the first signal, if they are not in the dict.
        t: The initial time. A `Constant` is set at each stage, so that coefficients can use it.
        bcs: `DirichletBC`s for the first signal, on the density's space.
        tolerance: The relative error allowed in one step, which then chooses dt.
        refinement: A `Refinement`, to adapt the mesh to the solution. Each new mesh has new
            `fields`.
        solver_parameters: PETSc options, flat or nested, merged over the defaults.
        options_prefix: The prefix of the same options on the command line, where they win.
        degree: That of the fields' polynomials, from 1 to 6. By default it is that of the
            `Function`s in the data, and 1 if they are all expressions.
        mesh: The mesh, if the data are all numbers and so name none.
        max_dt: The longest step allowed.
        least: For any species or signal, by name, its least size of interest. Below that size, the
            `tolerance` bounds its error relative to that size, and not to the field.

    Attributes:
        order: The scheme's order in time; for a tableau, as far as 4.
        scheme_name: The scheme's name in `theory`.
        tolerance: As given. It may be set between steps.
        history: The `History` of the latest `run`: while it runs, and after it ends in any way.
    """

    scheme_name: str
    order = 1
    _scheme: Scheme | None = None
    _dt: Any  # a number, or the user's Constant

    def __init__(
        self,
        model: System,
        density: Any,
        dt: float,
        *,
        signal: Any = None,
        t: float | fd.Constant = 0.0,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        tolerance: float | None = None,
        refinement: Refinement | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = "ks_",
        degree: int | None = None,
        mesh: fd.MeshGeometry | None = None,
        max_dt: float | None = None,
        least: Mapping[str, float] | None = None,
    ) -> None:
        if self._scheme is None and not hasattr(self, "_one_step"):
            raise TypeError("Stepper has no scheme of its own; use BDF, or another of its kinds")
        scheme = self._scheme or _OwnScheme(self._one_step, self.order)  # type: ignore[attr-defined]
        self.order = scheme.order
        self.history: History | None = None
        if not isinstance(model, System):
            raise TypeError(f"model must be a KellerSegel or a System, got {model!r}")
        start, self._refinement = arguments.finite("t", t), _checked(refinement)
        self.dt = dt
        self.tolerance = None if tolerance is None else arguments.fraction("tolerance", tolerance)
        options = Options(solver_parameters, options_prefix)
        data = initial_data(model, density, signal, refinement is not None, degree, mesh)
        _require_calm(scheme, refinement, data.lineage.degree)
        clock = t if arguments.is_global(t) else None
        rtol = scheme.solver_rtol(self.tolerance)
        self._work = work = Workspace(model, data, clock, bcs, options, rtol, least, True)
        self._start(scheme, start, data.values, max_dt, Alerts())
        if not isinstance(density, InitialData):  # a restart has been told all this before
            warn_of_unused_input(work, has_clock=clock is not None)
        for paper in ("JuengelLeingang", "Anderson", *work.equations.flux.papers):
            cite(paper)

    def _start(
        self, scheme: Scheme, t: float, data: Sequence[Any], max_dt: float | None, alerts: Alerts
    ) -> None:
        """Load the data on the workspace's present mesh, with no step taken."""
        work, remesher = self._work, Remesher(self._work)
        if self._refinement is None:
            work.load(t, data)
            warn_of_copied_fluid(work, data)
        else:
            remesher.load(t, data, self._refinement)
        self._steps, self.max_dt = Steps(scheme, work), max_dt
        self._stepping = Stepping(weakref.proxy(self), self._steps, remesher, alerts)
        self._stepping.join_tape()
        alerts.check_signs(work.solver)
        alerts.check_edge(work.problem, work.past[-1])
        alerts.voice(work.doubts)
        parts = self._steps, remesher, alerts, self._stepping
        self._engine = Engine(weakref.proxy(self), *parts, data)

    def __repr__(self) -> str:
        if not hasattr(self, "_engine"):
            return f"<{type(self).__name__}, not yet built>"
        equations = self._work.equations
        steps = f"steps of {self.dt:.6g}"
        if self.tolerance is not None:
            steps = (
                f"steps that adapt to a tolerance of {float(self.tolerance):g}, next {self.dt:.6g}"
            )
        lines = [
            f"{type(self).__name__} of order {self.order}, "
            f"at t = {self.t:.6g} after step {self.steps}",
            steps,
            f"{equations.space.dim():,} nodes of degree {equations.degree} on "
            f"{'an adaptive' if self.refinement else 'a fixed'} {equations.mesh.ufl_cell()} mesh, "
            f"with the {type(equations.flux).__name__} flux",
            *repr(self.model).splitlines(),
        ]
        return "\n  ".join(lines)

    @property
    def model(self) -> System:
        """The equations."""
        return self._work.model

    @model.setter
    def model(self, value: System) -> None:
        if hasattr(self, "_engine") and value is not self.model:
            raise AttributeError(
                "a stepper's model cannot be replaced; change its Constants, or build a new "
                "stepper from stepper.fields, with t=stepper.t"
            )

    @property
    def fields(self) -> dict[str, fd.Function]:
        """The present fields, by name."""
        return dict(zip(self._work.equations.names, self._work.fields, strict=False))

    @property
    def density(self) -> fd.Function:
        """The first species."""
        return self._work.fields[self._work.equations.species[0]]

    @property
    def signal(self) -> fd.Function | None:
        """The first signal, or `None` if the model has none."""
        signals = self._work.equations.signals
        return self._work.fields[signals[0]] if signals else None

    @property
    def pressure(self) -> fd.Function | None:
        """A `Fluid`'s, or `None`. Between closed walls its mean is zero.

        Each use computes a new `Function`, so ask on every rank. No gradient passes through it.
        """
        return self._work.pressure()

    @property
    def t(self) -> float:
        """The time of the fields."""
        return self._work.past[-1].t

    @property
    def dt(self) -> float:
        """The next step's size. It may be set between steps."""
        return min(float(self._dt), self.max_dt or math.inf)

    @dt.setter
    def dt(self, value: float | fd.Constant) -> None:
        number = arguments.positive("dt", value)
        self._dt = value if arguments.is_global(value) else number

    @property
    def max_dt(self) -> float | None:
        """As given. It may be set between steps."""
        return self._steps.max_dt

    @max_dt.setter
    def max_dt(self, value: float | None) -> None:
        self._steps.max_dt = None if value is None else arguments.positive("max_dt", value)

    @property
    def least(self) -> dict[str, float]:
        """As given."""
        return dict(self._work.sizes.given)

    @property
    def refinement(self) -> Refinement | None:
        """As given. It may be set between steps."""
        return self._refinement

    @refinement.setter
    def refinement(self, value: Refinement | None) -> None:
        if _checked(value) is not None and self._refinement is None:
            require_refinable(self._work.lineage.mesh)
            _require_calm(self._steps.scheme, value, self._work.lineage.degree)
        self._refinement = value

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._steps.count

    @steps.setter
    def steps(self, value: int) -> None:
        self._steps.count = value

    @property
    def statistics(self) -> Statistics:
        """What the solves have cost so far."""
        return self._work.statistics

    def advance(self) -> None:
        """Take one step. If it fails, raise a `ConvergenceError` and leave the state as it was."""
        self._step_toward(math.inf)

    def run(
        self,
        t_end: float,
        *,
        callback: Callback | Sequence[Callback] | None = None,
        snapshots: Iterable[float] = (),
        doses: Iterable[Dose] = (),
        until: Callable[["Stepper"], bool] | Crossing | None = None,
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
            doses: Each `Dose` from now to `t_end` is given, unless it has been already.
            until: A function stops the run after the step at which it returns true, on any rank.
                A `Crossing` stops it on the very moment.
            centre: The point of the second moment, by default the domain's centroid.
            progress: Whether to show a progress bar; by default on a terminal.
        """
        run = Run(self, self._engine, t_end, callback, snapshots, doses, until, progress)
        self._work.take_changes()
        self._stepping.join_tape()
        return run.execute(self._step_toward, centre)

    def _step_toward(self, limit: float, search: CrossingSearch | None = None) -> None:
        arguments.positive("dt", self._dt)
        if (next_dt := self._stepping.step(limit, search)) is not None:
            is_number = isinstance(self._dt, float)
            self._dt = float(next_dt) if is_number else self._dt.assign(float(next_dt))
        self._stepping.give_warnings()


def engine_of(stepper: Stepper) -> Engine:
    """What checkpoints and searches need of a stepper, beyond its public attributes."""
    return stepper._engine  # noqa: SLF001  (this file's own)


def start_again(stepper: Stepper, t: float, density: Any, signal: Any) -> None:
    """Go back to these data, on the mesh that it has reached. That builds no forms."""
    engine, steps = engine_of(stepper), stepper._steps  # noqa: SLF001
    lineage, alerts = engine.lineage, Alerts()
    data = initial_data(stepper.model, density, signal, True, lineage.degree, lineage.root)
    alerts.silenced |= engine.silenced
    engine.work.forget()
    stepper._start(steps.scheme, t, data.values, steps.max_dt, alerts)  # noqa: SLF001


def _checked(refinement: object) -> Refinement | None:
    if not isinstance(refinement, Refinement | None):
        raise TypeError(f"refinement must be a Refinement or None, got {refinement!r}")
    return refinement


def _require_calm(scheme: Scheme, refinement: Refinement | None, degree: int) -> None:
    if refinement is not None and degree > 1 and scheme.has_step_limit:
        raise ValueError(
            "refinement above degree 1 needs an implicit scheme, as it would chase the ripples "
            "that an explicit one makes at its longest step; use BDF, or degree 1"
        )


class _OwnScheme(Scheme):
    """The scheme of a subclass that writes `_one_step` itself."""

    def __init__(self, one_step: Callable[..., State], order: int) -> None:
        self._step, self.order = one_step, order

    def one_step(self, stages: Stages, start: State, t: float, predict: bool) -> State:
        return self._step(stages, start, t, predict)
