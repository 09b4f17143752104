"""A stepper's fields and solvers, kept true to the mesh and to what users change."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations, stop_annotating
from ufl.core.expr import Expr

from firedrake_ks.adaptivity.coarsening import Coarsening, coarsen
from firedrake_ks.adaptivity.indicator import Coarseness, Indicator
from firedrake_ks.adaptivity.initial_data import resolve_data
from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.citations import cite
from firedrake_ks.parallel import free_dropped_objects
from firedrake_ks.physics.equations import Equations
from firedrake_ks.physics.expressions import global_range
from firedrake_ks.physics.model import KellerSegel
from firedrake_ks.physics.nodes import read_values
from firedrake_ks.physics.simplex import is_p1, require_p1
from firedrake_ks.solvers.constraints import Condition, Dirichlet, checked_bcs
from firedrake_ks.solvers.convergence import SolveError, Statistics
from firedrake_ks.solvers.options import Options
from firedrake_ks.solvers.stage import StageSolver
from firedrake_ks.steppers import arguments
from firedrake_ks.steppers.alerts import Alerts
from firedrake_ks.steppers.stages import Stages, State
from firedrake_ks.steppers.taping import TapedStages
from firedrake_ks.steppers.watch import Watch
from firedrake_ks.warn import warn_user

_PILOT_RESOLUTION = 0.3  # enough to judge the drift
_SIGNAL_ROUNDS = 3  # no number would resolve a jump


class Workspace:
    """Everything that belongs to the present mesh.

    Attributes:
        past: The latest accepted states, oldest first.
        origin: The time from which equal steps are counted.
        changed_at: The last two times at which the user changed something.
        has_jumped: Whether no step has been taken since the start, or since a lone change.
        lineage: The user's mesh and its refinements.
        full_at: The limit on vertices at which refinement has stopped, or 0.
        coarsens: Whether a mesh that has become wasteful is replaced. Fields from before that,
            such as snapshots, cannot be carried onto the new one.
    """

    def __init__(
        self,
        model: KellerSegel,
        clock: fd.Constant | fd.Function,
        bcs: Any,
        options: Options,
        rtol: float,
        statistics: Statistics,
    ) -> None:
        self.model, self.clock, self.options = model, clock, options
        self._bcs, self._rtol, self._statistics = bcs, rtol, statistics
        self.changed_at: list[float] = []
        self.has_jumped = True
        self.full_at, self.coarsens = 0, False

    def start(self, density: Any, signal: Any, t: float, refinement: Refinement | None) -> None:
        """Check the initial data, and compute an elliptic signal."""
        self.lineage = Lineage.of(density, signal, refinement is not None)
        with stop_annotating():
            equations = self._equations = Equations(self.model, self.lineage.mesh)
            equations.refuse_frozen_clock(self.model, self.clock)
            equations.check()
        if equations.parabolic and signal is None:
            raise ValueError("epsilon > 0 needs an initial signal; pass signal=...")
        self._bcs = checked_bcs(self._bcs, equations)
        self._watch = Watch(equations.inputs, self._bcs, self.clock, equations.mesh)
        if any(item is field for item in equations.inputs for field in (density, signal)):
            warn_user(
                "a coefficient holds the stepper's own Function, so it lags behind by a step, and "
                "is left behind by a refinement; write it as a callable (n, c) -> UFL"
            )
        if refinement is None:
            self._load(t, density, signal, equations)
        else:
            self._load_resolved(t, density, signal, refinement)
        for paper in ("JuengelLeingang", "Anderson", *equations.flux.papers):
            cite(paper)

    def _load_resolved(self, t: float, density: Expr, signal: Any, refinement: Refinement) -> None:
        """Refine for the data, and then for what only the signal shows: its bends and the drift."""
        pilot = replace(refinement, resolution=max(refinement.resolution, _PILOT_RESOLUTION))
        self._load(t, *resolve_data(self.lineage, density, signal, pilot))
        resolution = refinement.resolution / self._coarseness().drift_factor
        if resolution < pilot.resolution / 1.1:
            # Anew: the pilot's transition cells would be left as seams, which scatter the drift.
            self.lineage = Lineage(self.lineage.root)
            finer = replace(refinement, resolution=resolution)
            self._load(t, *resolve_data(self.lineage, density, signal, finer))
        for _ in range(0 if is_p1(density) else _SIGNAL_ROUNDS):
            excess = refinement._excess(self._coarseness().signal, self.lineage.mesh)
            if excess is None or not (transfer := refinement._refine(self.lineage.mesh, excess)):
                return
            self.lineage.extend(transfer)
            self._load(t, *resolve_data(self.lineage, density, signal, refinement))

    def _load(
        self, t: float, density: fd.Function, signal: Any, equations: Equations | None = None
    ) -> None:
        require_p1("density", density)
        arguments.check_density(density)
        self.density, self.signal = density, arguments.signal_field(signal, density)
        arguments.check_signal(self.signal)
        self.origin, self.past = t, [State(t, self._field_values())]
        self._build(equations)
        self._restart()

    @cached_property
    def taped_stages(self) -> TapedStages:
        """The operations of `stages`, recorded for `firedrake.adjoint`."""
        return TapedStages(self.stages)

    def commit(self, stages: Stages, past: list[State]) -> None:
        """Make the last of these states the present one."""
        stages.publish(past[-1], self.density, self.signal)
        self.stages.set_time(past[-1].t)
        self.past = past

    def resume(
        self, past: list[State], origin: float, changed_at: list[float], differs: bool
    ) -> None:
        """Go on from the states of a checkpoint, whose coefficients `differs` from ours or not."""
        self.commit(self.stages, past)
        self.origin, self.changed_at = origin, changed_at
        if differs:
            self._follow_change(edited=False)
        else:
            self._restart(keep_past=True)

    @no_annotations
    def take_changes(self) -> None:
        """Follow what the user has changed: coefficients, boundary data and fields."""
        latest = self.past[-1]
        self.stages.set_time(latest.t)
        pairs = zip((self.density, self.signal), latest.values, strict=True)
        edited = not all(np.array_equal(read_values(field), row) for field, row in pairs)
        retuned, edited = self._watch.changes(edited)
        if edited:
            # A higher-order step may have left a small dip that the user is not to blame for.
            dip = min(global_range(latest.values[0], self.solver.comm)[0], 0.0)
            arguments.check_density(self.density, floor=10 * dip)
            arguments.check_signal(self.signal)
        equations = self.solver.equations
        if retuned:
            self.lineage.update()
            if self._lifted_from is not self._watch.conditions:
                cast(Dirichlet, self.solver.signal.constraint).update(self._conditions())
        if retuned or equations.range_depends_on(self.stages.clock):
            equations.check()
            if equations.parabolic != (equations.range("epsilon")[1] > 0):
                self._build()
        if edited or retuned:
            self._follow_change(edited)
            self._watch.accept()

    def _follow_change(self, edited: bool) -> None:
        # A lone change is a jump, which earlier states know nothing of. One at every step
        # follows a smooth curve, and must not cost the scheme its order.
        now = self.past[-1].t
        is_smooth = any(state.t in self.changed_at for state in self.past[-2:-1])
        self._restart(keep_past=is_smooth and not edited)
        self.has_jumped |= not is_smooth
        self.changed_at = [*(t for t in self.changed_at if t < now), now][-2:]

    def _conditions(self) -> list[Condition]:
        """The boundary data on the present mesh."""
        self._lifted_from = self._watch.conditions
        return [Condition(self.lineage.lift(value), where) for value, where in self._lifted_from]

    @no_annotations
    def refine(self, refinement: Refinement, alerts: Alerts) -> None:
        """Refine the mesh until it resolves the present solution."""
        may_coarsen = self.coarsens
        while refinement.max_vertices > self.full_at:
            mesh = self.lineage.mesh
            excess = refinement._excess(self._coarseness().total, mesh)
            if excess is None:
                return
            if may_coarsen and (smaller := self._coarsening(excess, refinement)):
                may_coarsen = False
                self._move(smaller, smaller.lineage)
                alerts.check_mesh(self.solver)
            elif transfer := refinement._refine(mesh, excess):
                self.lineage.extend(transfer)
                self._move(transfer, self.lineage)
                alerts.check_mesh(self.solver)
            else:
                self.full_at = refinement.max_vertices
                alerts.warn(
                    "peak",
                    f"the mesh has reached max_vertices = {refinement.max_vertices} at "
                    f"t = {self.past[-1].t:.6g}, so the peak is no longer resolved; raise it",
                )

    def _coarsening(self, excess: np.ndarray, refinement: Refinement) -> Coarsening | None:
        """A far smaller mesh, on which a second core or a low bump is still resolved."""
        local = self._indicator[0].local_coarseness(self.past[-1].values[0])
        kept = np.minimum(local / refinement.resolution, 1)
        return coarsen(self.lineage, np.clip(excess, kept, 2))

    @PETSc.Log.EventDecorator("KSRefine")
    def _move(self, transfer: Interpolation, lineage: Lineage) -> None:
        past = []
        for state in self.past:
            density, signal = state.values
            slope = self._indicator[0].slope(signal)
            values = transfer.values(density), transfer.smooth_values(signal, slope)
            past.append(State(state.t, np.array(values)))
        self.lineage = lineage
        space = fd.FunctionSpace(self.lineage.mesh, "CG", 1)
        self.density = fd.Function(space, name=self.density.name())
        self.signal = fd.Function(space, name=self.signal.name())
        self._build()
        self.commit(self.stages, past)
        self.commit(self.stages, [*past[:-1], self.stages.settle(past[-1], project=False)])

    @no_annotations
    def _build(self, equations: Equations | None = None) -> None:
        lineage = self.lineage
        free_dropped_objects(lineage.mesh.comm)
        equations = equations or self._equations.rewritten(lineage.mesh, lineage.lift)
        conditions = self._conditions()
        self.solver = StageSolver(equations, conditions, self.options, self._rtol, self._statistics)
        self.stages = Stages(self.solver, lineage.lift(self.clock))
        self._watch.add_mesh(lineage.mesh)
        for cached in "taped_stages", "_indicator":
            self.__dict__.pop(cached, None)

    @cached_property
    def _indicator(self) -> tuple[Indicator, Callable[[], np.ndarray]]:
        indicator = Indicator(self.lineage.mesh)
        mobility = self.solver.equations.mobility(self.density, self.signal)
        return indicator, indicator.cell_values(mobility)

    @no_annotations
    def _coarseness(self) -> Coarseness:
        indicator, mobility = self._indicator
        density, signal = self.past[-1].values
        return indicator.solution_coarseness(density, signal, mobility())

    @no_annotations
    def _restart(self, keep_past: bool = False) -> None:
        """Go on from the user's fields, with a signal that fits them."""
        equations = self.solver.equations
        state = State(self.past[-1].t, self._field_values())
        try:
            state = self.stages.settle(state, project=False)
        except SolveError as failure:
            if math.isnan(equations.range("production", self.density, self.signal)[0]):
                raise ValueError(
                    "production must be finite at the initial data; if it is singular at c = 0, "
                    "pass a first guess as signal=..."
                ) from None
            raise SolveError(
                f"the signal at t = {state.t:.6g} did not converge: {failure}"
            ) from None
        self.solver.load(state.values)
        equations.check_laws(*self.solver.fields)
        if "taped_stages" in self.__dict__:
            self.taped_stages.note_settling(self.signal, state)
        if not keep_past:
            self.stages.forget()
        self.commit(self.stages, [*self.past[:-1], state] if keep_past else [state])

    def _field_values(self) -> np.ndarray:
        return np.array([read_values(self.density), read_values(self.signal)])
