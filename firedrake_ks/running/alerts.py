"""Warnings that a result can no longer be trusted. Each is given once."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.models.system import Term
from firedrake_ks.problem.problem import Problem
from firedrake_ks.solvers.stage import StageSolver
from firedrake_ks.stages.operations import Stages, State
from firedrake_ks.support.errors import SolveError
from firedrake_ks.support.parallel import on_any_rank, own_range
from firedrake_ks.support.warn import AccuracyWarning, warn_user

__all__ = ["AccuracyWarning"]

_EDGE_SHARE = 1e-3  # of the mean density; the walls then change the virial identity about as much
_UNDAMPED = 0.02  # of the signal's size
_DIP = 0.02  # of the peak
_STEEP = 0.3  # a neighbour below this share of the peak: the core's half-width is about one node


class Alerts:
    """One stepper's checks. They are collective, and warn on every rank.

    Attributes:
        found: The first doubt on each topic, whether it was silenced or not.
    """

    def __init__(self) -> None:
        self.silenced: set[str] = set()
        self.found: dict[str, str] = {}
        self._neighbours: dict[int, tuple[fd.Function, int, np.ndarray]] = {}

    def warn(self, topic: str, message: str) -> None:
        """Warn, unless this topic has had its warning."""
        self.found.setdefault(topic, message)
        if topic not in self.silenced:
            self.silenced.add(topic)
            warn_user(message, AccuracyWarning)

    def voice(self, doubts: dict[str, str]) -> None:
        """Give these warnings, by their topics, and take them out."""
        while doubts:
            self.warn(*doubts.popitem())

    def check_signs(self, solver: StageSolver) -> None:
        """Does the mesh guarantee each species' sign?"""
        equations = solver.problem.equations
        for i in equations.species if equations.flux.keeps_sign else ():
            if i not in solver.signs.kept:
                remedy = "a Delaunay mesh with no obtuse angle facing the boundary"
                if equations.coefficients.templates[Term(i, "diffusivity")].ufl_shape:
                    remedy = "a mesh whose edges follow the main axes of the diffusivity"
                self.warn(
                    "sign",
                    "positivity is not guaranteed on this mesh: its stiffness matrix has positive "
                    f"entries off the diagonal, so {_the(equations, i)} may turn negative; "
                    f"use {remedy}",
                )

    def check_edge(self, problem: Problem, state: State) -> None:
        """Have cells reached the edge of a window on the whole space?"""
        unbounded = problem.equations.structure.unbounded
        for i in problem.equations.species if unbounded and "edge" not in self.found else ():
            density = problem.layout.rows(state.values)[i]
            at_edge = density[problem.of_field[unbounded[0]].constraint.nodes]
            highest = global_range(at_edge, problem.comm)[1]
            if highest > _EDGE_SHARE * problem.volumes.mean(density):
                self.warn(
                    "edge",
                    f"mass has reached the edge of the FreeSpace mesh at t = {state.t:.6g}, and "
                    "the boundary holds it back; use a wider mesh, such as graded_mesh with a "
                    "larger half_width",
                )

    def warn_of_full_mesh(self, max_vertices: int, t: float) -> None:
        """Refinement has stopped."""
        self.warn(
            "peak",
            f"the mesh has reached max_vertices = {max_vertices} at t = {t:.6g}, so the peak is "
            "no longer resolved; raise it",
        )

    @no_annotations
    def check_fast_signals(self, stages: Stages, state: State, dt: float) -> None:
        """Is a signal or a fluid far from a balance that it would reach well within one step?

        Two short Euler steps move a slow mode alike, and a fast mode only the first time.
        """
        problem, steps = stages.problem, [state.values]
        equations, solve = problem.equations, stages.solver.solve
        parabolic = [i for i in equations.surroundings if equations.evolves(i)]
        if not parabolic or "fast" in self.silenced:
            return
        try:
            for _ in range(2):
                last = steps[-1]
                solution = solve(last, dt / 8, last, last, equations.surroundings, stages.effort)
                steps.append(solution.values)
        except SolveError:
            return  # the step itself will say what is wrong
        for i in parabolic:
            values = np.array([step[problem.layout.places[i]] for step in steps])
            parts = np.diff(values, 2, axis=0), values, values[2] - values[1]
            fast, size, second = (global_range(abs(part), problem.comm)[1] for part in parts)
            if i in equations.fluid:
                size += 100 * problem.scales.least_speed()
            # A signal that starts from nothing is all change, so the second move counts too.
            if fast > _UNDAMPED * (size + 8 * second) and fast > second / 2:
                self.warn(
                    "fast",
                    f"{_the(equations, i)} at t = {state.t:.6g} would settle far within one step "
                    f"of {dt:.3g}, and this scheme does not damp what is so fast, so it stays "
                    "wrong; use BDF, ImplicitEuler or an L-stable tableau such as Radau IIA, or a "
                    "shorter step",
                )

    def check_dip(
        self, equations: Equations, index: int, t: float, least: float, peak: float
    ) -> None:
        """Is a density far below zero, where `peak` is the highest that it has been?"""
        if least < -_DIP * peak:
            self.warn(
                "dip",
                f"{_the(equations, index)} is {least:.3g} somewhere at t = {t:.6g}, against a peak "
                f"of {peak:.3g}; unless the model takes cells from where there are none, that is "
                "an error of the mesh or the step; refine them, or use degree 1 with the "
                "ScharfetterGummel flux and a tolerance",
            )

    def check_peak(
        self, equations: Equations, index: int, density: fd.Function, t: float, peak: float
    ) -> None:
        """Does a peak that taxis has raised to this height still span several cells?"""
        if "peak" in self.silenced or not equations.coefficients.of_field(index, "taxis"):
            return
        values, steep = density.dat.data_ro_with_halos, False
        owned, space = values[: equations.layout.counts[index]], density.function_space()
        is_open = bool(equations.model.fields[equations.names[index]].walls)
        walls = space.boundary_nodes("on_boundary") if is_open else ()
        # At an open wall, a steep edge is only what has just come in.
        if len(owned) and owned[top := int(owned.argmax())] == peak and top not in walls:
            known = self._neighbours.get(index)
            if known is None or known[0] is not density or known[1] != top:
                cells = space.cell_node_list
                around = cells[np.flatnonzero(cells == top) // cells.shape[1]]
                self._neighbours[index] = known = density, top, around
            steep = own_range(values[known[2]])[0] < _STEEP**equations.degree * peak
        if on_any_rank(space.comm, steep):
            whose = f" of {equations.names[index]}" if len(equations.species) > 1 else ""
            self.warn(
                "peak",
                f"the peak{whose}, {peak:.4g} at t = {t:.6g}, is no longer resolved, so what "
                "follows is an artefact of the mesh; pass refinement=Refinement(), or use "
                "find_blowup",
            )


def _the(equations: Equations, field: int) -> str:
    return "the " + equations.title(field).removeprefix("the ")
