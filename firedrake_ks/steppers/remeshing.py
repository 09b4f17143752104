"""When a workspace moves to a finer or a coarser mesh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from firedrake_ks.adaptivity.coarsening import Coarsening, cells_needed, coarsen
from firedrake_ks.adaptivity.error_indicator import Coarseness
from firedrake_ks.adaptivity.initial_data import fit, is_formula, resolve_data
from firedrake_ks.adaptivity.invasion import Edge
from firedrake_ks.adaptivity.moments import is_rough
from firedrake_ks.adaptivity.profiles import MISSED
from firedrake_ks.adaptivity.refinement import (
    Refinement,
    excess_of,
    is_too_coarse,
    jumps_of,
    refined,
    with_room_to_travel,
)
from firedrake_ks.discretisation.elements import is_lagrange
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.provenance import is_result
from firedrake_ks.stages.operations import State
from firedrake_ks.steppers.tangent_control import coarseness_of_tangents
from firedrake_ks.steppers.workspace import Workspace

_PILOT_RESOLUTION = 0.3  # enough to judge the drift
_SIGNAL_ROUNDS = 3  # no number would resolve a jump
_MOST_PARTS = 10  # of a step, between switches, that the mesh is made ready for
_TRACE = 1e-12  # of the peak
# Of the time so far. Finer cells for the layer that a wall's switch starts would call for shorter
# steps, and those for finer cells, until floats could not tell the times apart.
_FLEETING = 1e-7
_EASED = 0.8  # a solution that needs this share of its cells is worth a look


class Remesher:
    """Keeps the mesh of `work` fine enough for its solution, and not far finer.

    Attributes:
        full_at: The limit on vertices at which refinement has stopped, or 0.
        need: The most cells that the solution has needed since coarsening was last tried.
        share: The mesh is coarsened when this share of its cells would do,
        fewest: if it has more than so many nodes,
        may_coarsen: and if this allows it.
        looks_ahead: Whether refinement leaves fronts room to travel, and waits out the moment
            after a switch.
        rough: The fields whose data may have had a jump at the time `start`, until it has diffused.
        coarseness: The greatest h / ℓ of the fields that the last step began with.
        greatest_coarseness: The most that this, or that of the model, has been.
    """

    def __init__(self, work: Workspace) -> None:
        self._work, self.full_at, self.need, self.share = work, 0, 0.0, 0.75
        self.fewest, self.looks_ahead, self.may_coarsen = 0, False, True
        self.rough: list[int] = []
        self.start = self.coarseness = self.greatest_coarseness = 0.0
        self._edges: list[Edge] = []
        self._next_inspection, self._narrowing, self._loaded_at = 0, 1.0, 0.0

    def load(self, t: float, data: Sequence[Any], wanted: Refinement) -> None:
        """Refine for the data, and then for the drift, the model and the bends of the signals."""
        work, degree = self._work, self._work.lineage.degree
        scalars, flow = data[: (count := work.scalars)], data[count:]
        formulas = [i for i, item in enumerate(scalars) if is_formula(item, work.lineage)]
        work.keeps_moments = not (jumps := jumps_of(wanted)).keeps_range
        self._narrowing, self._loaded_at = jumps.narrowing, t
        self.start, results, is_new = t, list(map(is_result, data)), not work.lineage.is_refined

        def resolve(refinement: Refinement) -> None:
            def adjust() -> None:
                equations = work.equations
                for i in equations.species if degree == 1 else equations.structure.evolving:
                    if i in formulas:
                        fit(work.fields[i], data[i], work.lineage, refinement)

            values = resolve_data(work.lineage, scalars, refinement)
            # Not a Function that is lifted, which would be reset with each change of a coefficient.
            for item in flow:
                is_plain = item is None or isinstance(item, fd.Function)
                values.append(work.lineage.carry(item) if is_plain else work.lineage.lift(item))
            work.load(t, values, adjust, results)
            self.rough = [i for i in formulas if is_rough(data[i])]
            for name, given, field in zip(work.equations.names, data, work.fields, strict=False):
                title = work.equations.model.titles.get(name, name)
                field.rename(given.name() if is_lagrange(given) else title)

        first = max(wanted.resolution, _PILOT_RESOLUTION) if degree == 1 else wanted.resolution
        resolve(pilot := replace(wanted, resolution=first))
        resolution = wanted.resolution / self._coarseness().drift_factor
        if resolution < pilot.resolution / 1.1:
            # Anew: the pilot's transition cells would be left as seams, which scatter the drift.
            work.lineage = work.lineage.anew() if is_new else work.lineage
            resolve(replace(wanted, resolution=resolution))
        rounds = _SIGNAL_ROUNDS if set(formulas) & set(work.equations.species) else 0
        while True:
            sizes = self._for_the_model(wanted, 0.0)
            if not is_too_coarse(wanted, sizes, work.lineage.mesh):
                sizes, rounds = self._coarseness().signals, rounds - 1
            if rounds < 0 or not is_too_coarse(wanted, sizes, work.lineage.mesh):
                return
            if not (transfer := refined(wanted, work.lineage, excess_of(wanted, sizes))):
                return
            work.lineage.extend(transfer)
            resolve(wanted)

    @no_annotations
    def adapt(self, refinement: Refinement, dt: float) -> None:
        """Change the mesh until it resolves the solution and a step's coefficients, or is full."""
        work, may_coarsen = self._work, self.may_coarsen
        is_fleeting = self.looks_ahead and dt < _FLEETING * (work.past[-1].t - self._loaded_at)
        while True:
            mesh, own = work.lineage.mesh, self._coarseness().total
            sizes = self._in_all(own, refinement, dt)
            excess, is_full = excess_of(refinement, sizes), refinement.max_vertices <= self.full_at
            worst = global_range(sizes, mesh.comm)[1]
            must_refine = not (is_full or is_fleeting) and worst > refinement.resolution
            if must_refine and self.looks_ahead:
                excess = with_room_to_travel(excess, mesh)
            if may_coarsen and (smaller := self._coarsening(excess, refinement, must_refine)):
                work.move(smaller, smaller.lineage)
                self.full_at = 0
            elif not must_refine:
                self.coarseness = global_range(own, mesh.comm)[1]
                self.greatest_coarseness = max(self.greatest_coarseness, worst)
                return
            elif transfer := refined(refinement, work.lineage, excess):
                work.lineage.extend(transfer)
                work.move(transfer, work.lineage)
            else:
                self.full_at = refinement.max_vertices
                return
            may_coarsen = may_coarsen and not smaller

    @no_annotations
    def worst(self, refinement: Refinement, dt: float) -> float:
        """The greatest h / ℓ that `adapt` would find."""
        sizes = self._in_all(self._coarseness().total, refinement, dt)
        return global_range(sizes, self._work.lineage.mesh.comm)[1]

    def expect_jumps(self, fields: Sequence[int]) -> None:
        """These fields may have been given a jump just now, which no mesh would resolve."""
        if fields:
            self.rough, self.start = sorted({*self.rough, *fields}), self._work.past[-1].t

    def trimmed(self, state: State) -> State:
        """The result of a step, without the traces that it has spread onto coarse cells ahead."""
        equations = self._work.equations
        if not self._edges:
            return state
        whole = np.array([state.values, *(() if state.tangents is None else state.tangents)])
        for edge in self._edges:
            for row in (equations.layout.rows(x)[i] for x in whole for i in edge.fields):
                # More than a trace has come from a source, and will be refined for.
                most = max(edge.level**0.5, _TRACE) * global_range(abs(row), equations.mesh.comm)[1]
                traces = row * (edge.empty & (abs(row) < most))
                row -= traces
                lost, kept = equations.volumes.integral(np.array([traces, abs(row)]))
                row += abs(row) * (lost / kept if kept > 0 else 0.0)
        return replace(state, values=whole[0], tangents=whole[1:] if len(whole) > 1 else None)

    @no_annotations
    def inspect(self, steps: int) -> None:
        """Now and then, doubt a fixed mesh that cannot show a coefficient or a front."""
        work = self._work
        is_switch = len(set(work.forcing.sides(t := work.past[-1].t, abs(t) + 1e-290))) > 1
        if steps < self._next_inspection and not (is_switch or work.has_jumped):
            return
        self._next_inspection, remedy = (
            4 * steps + 1,
            "pass refinement=Refinement(), or a finer mesh",
        )
        with work.at_time(work.forcing.sides(t, abs(t) + 1e-290)[1]):
            misfits = [(x.net, label) for label, _, x in work.profiles.misfits()]
        if (worst := max(misfits, default=(0.0, "")))[0] > MISSED:
            work.doubts["coefficient"] = (
                f"{worst[1]} has a part that is too narrow for the mesh, whose nodes get its "
                f"integral wrong by {min(worst[0], 1):.0%} or more; {remedy}"
            )
        rows = work.equations.layout.rows(work.past[-1].values)
        spacing, field = work.on_mesh.invasion.worst_spacing(work.renewal, rows)
        if spacing > 1:
            work.doubts["front"] = (
                f"{work.equations.title(field)} grows into empty space at t = {t:.6g}, on nodes "
                f"that are {spacing:.2g} times as far apart as its edge is thin, √(D / growth "
                f"rate), so the front's speed is wrong; {remedy}"
            )

    def _in_all(self, own: np.ndarray, refinement: Refinement, dt: float) -> np.ndarray:
        """h / ℓ for the model and any tangents, or the fields' `own` where that is more."""
        of_tangents = coarseness_of_tangents(self._work, self._narrowing)
        return np.maximum(np.maximum(own, of_tangents), self._for_the_model(refinement, dt))

    @no_annotations
    def _for_the_model(self, refinement: Refinement, dt: float) -> np.ndarray:
        """h / ℓ for what no field shows: the coefficients, and the edges of fronts."""
        work, resolution = self._work, refinement.resolution
        total, rows = (
            0 * work.error_indicator.indicator.sizes,
            work.equations.layout.rows(work.past[-1].values),
        )
        now = work.past[-1].t
        # A step starts with the coefficients of one time, and mostly solves with those of another.
        times, end = [work.forcing.sides(now, dt)[1]], now
        while work.forcing and end < now + dt and len(times) < _MOST_PARTS:
            end = work.forcing.landing(end, now + dt)
            times.append(work.forcing.sides(end, dt)[0])
        for t in times:
            with work.at_time(t):
                total = np.maximum(total, work.profiles.coarseness(resolution))
                if t == times[0] or work.forcing.in_jacobian:  # a plain source moves no edge
                    edges = work.on_mesh.invasion.edges(work.renewal, rows, resolution)
            total = np.max([total, *(edge.coarseness for edge in edges)], axis=0)
            self._edges = edges if t in times[:2] else self._edges
        return np.maximum(total, resolution * self._at_walls(jumps_of(refinement).at_walls))

    def _at_walls(self, share: float) -> np.ndarray | float:
        """For the cells at an open wall: their size over that allowed."""
        work, problem = self._work, self._work.problem
        if share == math.inf:
            return 0.0
        sizes = work.error_indicator.indicator.sizes * problem.equations.degree
        return work.on_mesh.at_open_walls * sizes / (share * problem.volumes.length)

    @no_annotations
    def _coarseness(self) -> Coarseness:
        """The indicator's, but with no ℓ below that of a jump which has yet to diffuse."""
        indicator, state = self._work.error_indicator, self._work.past[-1]
        lengths = {}
        if self.rough:
            lengths = indicator.young_lengths(
                state.values, self.rough, state.t - self.start, self._narrowing
            )
        self.rough = list(lengths)
        # What is left of a used-up field may be mere error, which no mesh resolves.
        return indicator.coarseness(self._without_remnants(), lengths)

    def _without_remnants(self) -> np.ndarray:
        """The values, with each sum raised by its size, beside which what cancels is round-off."""
        work, values = self._work, self._work.past[-1].values.copy()
        rows = work.equations.layout.rows(values)
        rows[work.sizes.is_gone & (work.sizes.present > 0)] = 0
        for i in work.equations.integrals:
            rows[i] += work.problem.of_field[i].constraint.size()
        return values

    def _coarsening(
        self, excess: np.ndarray, refinement: Refinement, must_change: bool
    ) -> Coarsening | None:
        """A far smaller mesh, on which a second core or a low bump is still resolved."""
        work = self._work
        if work.equations.space.dim() <= self.fewest:
            return None
        need = cells_needed(work.lineage, np.minimum(excess, 2))
        self.need = max(self.need, need)
        if not work.lineage.is_refined or not (must_change or need < _EASED * self.need):
            return None
        self.need = need
        local = work.error_indicator.local_coarseness(
            work.equations.layout.rows(self._without_remnants())
        )
        kept = np.minimum(local / refinement.resolution, 1)
        return coarsen(work.lineage, np.clip(excess, kept, 2), self.share)
