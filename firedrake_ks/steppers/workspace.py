"""A stepper's fields and solvers, kept true to the mesh and to what users change."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from firedrake_ks.adaptivity.error_indicator import ErrorIndicator
from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.profiles import Profiles
from firedrake_ks.adaptivity.refined_field import RefinedField
from firedrake_ks.adjoint.tangents import TangentStages
from firedrake_ks.adjoint.taping import TapedStages
from firedrake_ks.data.tangles import require_untangled
from firedrake_ks.discretisation import checks
from firedrake_ks.discretisation.equations import Condition, Equations
from firedrake_ks.discretisation.expressions import global_range, inputs, is_mixed, with_components
from firedrake_ks.discretisation.nodes import read_values, write_values
from firedrake_ks.discretisation.provenance import is_result, note_result
from firedrake_ks.discretisation.renewal import Renewal
from firedrake_ks.models.system import System, Term
from firedrake_ks.problem.dirichlet import checked_bcs
from firedrake_ks.problem.partials import Parameter
from firedrake_ks.solvers.convergence import Statistics
from firedrake_ks.solvers.options import Options
from firedrake_ks.solvers.stage import Effort, StageSolver
from firedrake_ks.stages.operations import Stages, State
from firedrake_ks.steppers import initial
from firedrake_ks.steppers.changes import ChangeDetector
from firedrake_ks.steppers.forcing import Forcing
from firedrake_ks.steppers.kit import Kit
from firedrake_ks.steppers.sizes import Sizes
from firedrake_ks.steppers.trend import Trend
from firedrake_ks.support.arguments import is_global
from firedrake_ks.support.errors import SolveError
from firedrake_ks.support.internals import whole_of
from firedrake_ks.support.warn import warn_user


class Workspace:
    """Everything that belongs to the present mesh. It holds no fields until `load`.

    Args:
        clock: The user's, if there is one.
        is_reusable: Whether it may share a `Kit` with those before and after it.

    Attributes:
        on_mesh: The `problem`, and what follows from that.
        fields: The user's Functions, in the model's order, and then a fluid's pressure.
        past: The latest accepted states, oldest first.
        origin: The time from which equal steps are counted.
        trend: What the user's latest changes are like.
        before: The state that the last step began from, on the present mesh, if that is known.
        guesses: The user's data for the elliptic signals, by their numbers.
        doubts: Warnings that are yet to be given, by their topics.
        has_jumped: Whether no step has been taken since the start, or since a lone change.
        keeps_moments: Whether a field meets a jump in a wall's value by a projection.
        scalars: The number of species and signals.
        lineage: The user's mesh and its refinements.
        parameters: Those that states with tangents have them for.
        tangent_floors: For each of those and each field, the least size that errors are measured
            against. Without them, the tangents have no say in the mesh or the steps.
    """

    def __init__(
        self,
        model: System,
        data: initial.InitialData,
        clock: fd.Constant | fd.Function | None,
        bcs: Any,
        options: Options,
        rtol: float,
        least: Mapping[str, float] | None = None,
        is_reusable: bool = False,
    ) -> None:
        self.model, self.options, self.lineage = model, options, data.lineage
        self._rtol, self.statistics = rtol, Statistics()
        self.parameters: Sequence[Parameter] = ()
        self.tangent_floors: np.ndarray | None = None
        self._least, self._is_unsure, self.keeps_moments = least, False, False
        is_reusable &= not annotate_tape()
        with stop_annotating():
            equations = Equations.of(model, self.lineage.root, self.lineage.degree)
            if any(map(is_mixed, equations.coefficients.inputs)):
                equations = equations.rewritten(equations.mesh, with_components)
            if clock is not None:
                checks.refuse_frozen_clock(equations, clock)
            require_untangled(equations.mesh)
            checks.check_coefficients(equations)
            checks.check_walls(equations)
            initial.require_parabolic_data(equations, data.values)
            bcs = checked_bcs(bcs, equations)
            self._kit = kit = Kit.of(equations, clock, options.prefix, is_reusable and not bcs)
        kit.users.add(self)
        self.clock, self.scalars, equations = kit.clock, len(equations.scalars), kit.equations
        coefficients, self._on_root = equations.coefficients, equations
        self._changes = ChangeDetector(coefficients.inputs, bcs, self.clock, equations.mesh)
        self.forget()
        own = [x for x in data.values if isinstance(x, fd.Function) and not is_global(x)]
        if any(item is value for item in coefficients.inputs for value in own):
            warn_user(
                "a coefficient holds the stepper's own Function, so it lags behind by a step, and "
                "is left behind by a refinement; write it as a callable of the fields"
            )

    @property
    def equations(self) -> Equations:
        """Those on the present mesh."""
        return self.problem.equations

    @cached_property
    def taped_stages(self) -> TapedStages:
        """The operations of `stages`, recorded for `firedrake.adjoint`."""
        self._kit.is_reusable = False  # the tape holds its Constants
        return TapedStages(self.stages)

    @property
    def error_indicator(self) -> ErrorIndicator:
        """What the fields ask of the present mesh."""
        return self.on_mesh.error_indicator

    @cached_property
    def forcing(self) -> Forcing:
        """What depends on the time."""
        problem, own = self.problem, (self.on_mesh.at_nodes, self._lifted_but_clock)
        return Forcing(self.equations, problem.conditions, problem.clock, *own)

    @cached_property
    def renewal(self) -> Renewal:
        """What multiplies."""
        return Renewal(self.equations, self.problem.clock)

    @cached_property
    def profiles(self) -> Profiles:
        """What the coefficients ask of the present mesh."""
        equations, own = self.equations, (self.problem.clock, self._lifted_but_clock)
        return Profiles(equations.coefficients, equations.volumes, *own)

    @property
    def inputs(self) -> list[Parameter]:
        """The user's Constants and Functions in the coefficients and on the walls."""
        data = (value for value, _ in self._changes.conditions)
        return [*self._on_root.coefficients.inputs, *inputs(*data)]

    def holds_clock(self) -> bool:
        """Whether a coefficient or a wall depends on the time."""
        return any(x is self.clock for x in self.inputs)

    def forget(self) -> None:
        """Drop what a run has learnt, but for its mesh. A `load` must follow."""
        self.trend, self.doubts = Trend(self.lineage.root.comm), dict[str, str]()
        self.sizes, self.has_jumped = Sizes(self._on_root, self._least), True
        self.before: State | None = None
        self._changes.accept()

    def differentiate(self, parameters: Sequence[Parameter]) -> None:
        """Carry tangents by these parameters along, once a state has them."""
        self.parameters = parameters
        self.stages = self._new_stages()
        self._drop("forcing", "profiles")

    def note_sizes(self) -> None:
        """Bring `sizes` up to the present state."""
        self.sizes.note(self.equations, self.past[-1].values, self.renewal)

    def load(
        self,
        t: float,
        values: Sequence[Any],
        adjust: Callable[[], None] | None = None,
        results: Sequence[bool] | None = None,
    ) -> None:
        """Start from these data on `lineage.mesh`, and compute the elliptic signals.

        `adjust` may change `fields` once they have been checked. `results` says which of the data
        the package has computed, if these are only their copies.
        """
        if not self._is_built():
            self._build()
        self._drop("forcing", "renewal", "taped_stages")  # of the old fields
        equations, results = self.equations, results or list(map(is_result, values))
        self.fields = initial.as_fields(equations, values, self.lineage.shelf)
        if self.lineage.is_refined:
            self.fields = [RefinedField(x.function_space(), x, x.name()) for x in self.fields]
        self.on_mesh.at_nodes.follow(self.fields)
        for index, (field, is_ours) in enumerate(zip_longest(self.fields, results)):
            initial.check_values(equations, index, field, -math.inf if is_ours else 0.0)
        if adjust:
            adjust()
        self.problem.set_time(t)
        self.origin, self.past = t, [State(t, given := self._field_values())]
        own = [i for i in equations.signals if not (results[i] or equations.evolves(i))]
        self.guesses = {i: given[equations.layout.places[i]].copy() for i in own}
        self._restart()

    @no_annotations
    def pressure(self) -> fd.Function | None:
        """A fluid's at the present state, in a new Function."""
        if not self.equations.flow:
            return None
        self.take_changes()
        field = self.equations.new_fields()[-1]
        write_values(field, self.solver.pressure(self.past[-1].values))
        return field

    def set_rtol(self, rtol: float) -> None:
        """Take another default for snes_rtol."""
        self._rtol = rtol
        self.stages.effort = Effort(rtol)

    def commit(self, stages: Stages, past: list[State]) -> None:
        """Make the last of these states the present one."""
        stages.publish(past[-1], self.fields)
        for field, name in zip(self.fields, self.equations.names, strict=False):
            note_result(field, name)
        self.problem.set_time(past[-1].t)
        self.past = past

    def accept(self, stages: Stages, past: list[State]) -> None:
        """The same for the states that a step has led to."""
        self.before, self.has_jumped = replace(self.past[-1], taped=None), False
        self.commit(stages, [replace(x, is_capped=False) if x.is_capped else x for x in past])
        if stages is self.stages:  # what a tape knows of the fields is now out of date
            for item in *self.fields, self.clock:
                whole_of(item).clear_block_variable()

    def add_at_once(self, rows: np.ndarray, gains: np.ndarray, tangents: np.ndarray | None) -> None:
        """Add to the species and the signals, and start the scheme afresh; or fail and add none."""
        past, values = self.past, self.past[-1].values.copy()
        self.equations.layout.rows(values)[:] += rows
        state = State(past[-1].t, values, past[-1].gains + gains, tangents=tangents)
        self.commit(self.stages, [state])
        try:
            self._restart()
        except BaseException:
            self.commit(self.stages, past)
            raise
        self.before, self.has_jumped = None, True
        for field in self.fields:
            whole_of(field).clear_block_variable()

    @contextmanager
    def at_time(self, t: float) -> Iterator[None]:
        """Set the clock for the length of a `with` block."""
        self.problem.set_time(t)
        try:
            yield
        finally:
            self.problem.set_time(self.past[-1].t)

    def resume(self, past: list[State], has_changed: bool) -> None:
        """Go on from the states of a checkpoint, whose coefficients may have been others."""
        self.commit(self.stages, past)
        self.before = past[-2] if len(past) > 1 else None
        if has_changed:
            self._follow_change(edited=False)
        else:
            self._restart(keep_past=True)

    @no_annotations
    def take_changes(self) -> None:
        """Follow what the user has changed: coefficients, boundary data and fields."""
        latest, equations = self.past[-1], self.equations
        self.problem.set_time(latest.t)
        pairs = zip(self.fields, parts := equations.layout.split(latest.values), strict=True)
        edited = not all(np.array_equal(read_values(field), row) for field, row in pairs)
        retuned, edited = self._changes.look(edited)
        for index, field in enumerate(self.fields if edited else ()):
            # A higher-order step may have left a small dip that the user is not to blame for.
            dip = min(global_range(parts[index], self.problem.comm)[0], 0.0)
            initial.check_values(equations, index, field, floor=10 * dip)
        # A change that was refused has reached our copies, and so must its undoing.
        self._is_unsure, must_copy = True, retuned or self._is_unsure
        if must_copy:
            self.lineage.update()
            if self._lifted_from is not self._changes.conditions:
                self.problem.set_conditions(self._conditions())
                self._drop("forcing")
            self._drop("renewal")
        if timed := self.on_mesh.timed:
            checks.check_terms(equations, timed, self.fields)
        if must_copy or any(term.role == "epsilon" for term in timed):
            checks.check_coefficients(equations)
            if equations.present_structure() != equations.structure:
                self._build()
                self.on_mesh.at_nodes.follow(self.fields)
        if edited or retuned:
            self._follow_change(edited)
            self._changes.accept()
        self._is_unsure = False

    @PETSc.Log.EventDecorator("KSRefine")
    def move(self, transfer: Interpolation, lineage: Lineage) -> None:
        """Go on to the last mesh of `lineage`, in new Functions."""

        def moved(state: State) -> State:
            indicator, tangents = self.error_indicator, state.tangents
            if tangents is not None:
                tangents = np.array([indicator.moved_tangent(transfer, row) for row in tangents])
            return replace(state, values=indicator.moved(transfer, state.values), tangents=tangents)

        past = list(map(moved, self.past))
        self.before = past[-2] if len(past) > 1 else self.before and moved(self.before)
        self.lineage = lineage
        self._build()
        self.fields = [
            RefinedField(space, name=old.name())
            for space, old in zip(self.equations.spaces, self.fields, strict=True)
        ]
        self.on_mesh.at_nodes.follow(self.fields)
        self.commit(self.stages, past)
        if len(past) > 2:
            self.stages.recall(past)
        self.commit(self.stages, [*past[:-1], self.stages.settle(past[-1], project=False)])
        self.problem.load(self.past[-1].values)
        self.solver.signs.review()

    def _follow_change(self, edited: bool) -> None:
        began = None if self.before is None else self.before.t
        is_curve = self.trend.is_curve(began, self.past[-1].t, self._changes.increments())
        self._restart(keep_past=is_curve and not edited)
        self.has_jumped |= len(self.trend.times) == 1

    def _conditions(self) -> list[Condition]:
        """The user's `bcs` on the present mesh."""
        self._lifted_from = self._changes.conditions
        return [Condition(self.lineage.lift(value), where) for value, where in self._lifted_from]

    @property
    def lifted_parameters(self) -> list[Parameter]:
        """The `parameters`, as the present mesh's forms hold them."""
        return list(map(self.lineage.lift, self.parameters))

    @property
    def _lifted_but_clock(self) -> list[Parameter]:
        return [x for x in self.lifted_parameters if x is not self.problem.clock]

    def _new_stages(self) -> Stages:
        if not self.parameters:
            return Stages(self.solver, Effort(self._rtol))
        return TangentStages(self.solver, Effort(self._rtol), self.lifted_parameters)

    def _is_built(self) -> bool:
        """Whether the problem is that of the present mesh and coefficients."""
        if not hasattr(self, "solver") or self.equations.mesh is not self.lineage.mesh:
            return False
        checks.check_coefficients(self.equations)
        return self.equations.present_structure() == self.equations.structure

    @no_annotations
    def _build(self) -> None:
        self.on_mesh = self._kit.on_mesh(self.lineage, self._conditions())
        self.problem = self.on_mesh.problem
        self.solver = StageSolver(self.problem, self.options, self._rtol, self.statistics)
        self._kit.users.add(self.solver)
        self.stages = self._new_stages()
        self._changes.add_mesh(self.lineage.mesh)
        self._drop(*(x for x, item in vars(Workspace).items() if isinstance(item, cached_property)))

    def _drop(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    @no_annotations
    def _restart(self, keep_past: bool = False) -> None:
        """Go on from the user's fields, with signals and boundary values that fit them."""
        equations, problem = self.equations, self.problem
        latest = self.past[-1]
        state = State(latest.t, self._field_values(), latest.gains, tangents=latest.tangents)
        try:
            state = self.stages.settle(state, self.keeps_moments)
        except SolveError as failure:
            for term in (Term(i, "source") for i in problem.elliptic if i < len(equations.names)):
                if math.isnan(equations.coefficients.range(term, self.fields)[0]):
                    raise ValueError(
                        f"{equations.coefficients.entries[term].label} must be finite at the "
                        "initial data; if it is singular where the signal is 0, give the signal "
                        "a first guess, as signal=... or in the dict"
                    ) from None
            walls = [term for term in equations.coefficients.templates if term.role == "wall"]
            checks.check_terms(equations, walls, self.fields)
            raise SolveError(
                f"the signal at t = {state.t:.6g} did not converge: {failure}. Give it a first "
                "guess nearer its solution, or check that its equation has one"
            ) from None
        problem.load(state.values)
        checks.check_at_fields(equations, problem.fields)
        self.solver.signs.review()
        if not keep_past:
            self.stages.forget()
        if "taped_stages" in self.__dict__:
            self.taped_stages.note_settling(state, self.fields)
        self.commit(self.stages, [*self.past[:-1], state] if keep_past else [state])

    def _field_values(self) -> np.ndarray:
        return np.concatenate([read_values(field) for field in self.fields])
