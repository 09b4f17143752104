"""Warnings that a result can no longer be trusted. Each is given once."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_ks.physics.expressions import global_range
from firedrake_ks.solvers.blocks import SIGNAL
from firedrake_ks.solvers.convergence import SolveError
from firedrake_ks.solvers.stage import StageSolver
from firedrake_ks.steppers.stages import State
from firedrake_ks.warn import warn_user

__all__ = ["AccuracyWarning"]

_EDGE_SHARE = 1e-3  # of the mean density; the walls then change the virial identity about as much
_UNDAMPED = 0.02  # of the signal's size
_STEEP = 0.3  # a neighbour below this share of the peak: the core's half-width is about one cell


class AccuracyWarning(UserWarning):
    """The mesh or the scheme does not suit the solution, so the result cannot be trusted."""


class Alerts:
    """One stepper's checks. They are collective, and warn on every rank."""

    def __init__(self) -> None:
        self.silenced: set[str] = set()
        self._neighbours: tuple[fd.Function | None, int, np.ndarray] = None, -1, np.empty(0)

    def warn(self, topic: str, message: str) -> None:
        """Warn, unless this topic has had its warning."""
        if topic not in self.silenced:
            self.silenced.add(topic)
            warn_user(message, AccuracyWarning)

    def check_mesh(self, solver: StageSolver) -> None:
        """Does the mesh guarantee the sign?"""
        if solver.equations.flux.keeps_sign and not solver.invariants.keeps_sign:
            self.warn(
                "sign",
                "positivity is not guaranteed on this mesh: its stiffness matrix has positive "
                "entries off the diagonal, so the density may turn negative; use a Delaunay mesh "
                "with no obtuse angle facing the boundary",
            )

    def check_edge(self, solver: StageSolver, t: float, density: np.ndarray) -> None:
        """Have cells reached the edge of a window on the whole space?"""
        if not solver.equations.free_space or "edge" in self.silenced:
            return
        at_edge = np.max(density[solver.signal.constraint.nodes], initial=0.0)
        shares = solver.comm.allgather((at_edge, solver.volumes @ density))
        edges, masses = np.transpose(shares)
        if edges.max() * solver.volume > _EDGE_SHARE * masses.sum():
            self.warn(
                "edge",
                f"mass has reached the edge of the FreeSpace mesh at t = {t:.6g}, and the boundary "
                "holds it back; use a wider mesh, such as graded_mesh with a larger half_width",
            )

    def check_fast_signal(self, solver: StageSolver, state: State, dt: float) -> None:
        """Is the signal far from a balance that it would reach well within one step?

        Two short Euler steps move a slow mode alike, and a fast mode only the first time.
        """
        if not solver.equations.parabolic or "fast" in self.silenced:
            return
        signals, values = [state.values[SIGNAL]], state.values
        try:
            for _ in range(2):
                values = solver.solve(values, dt / 8, values, values, (SIGNAL,))
                signals.append(values[SIGNAL])
        except SolveError:
            return  # the step itself will say what is wrong
        fast = global_range(abs(np.diff(signals, 2, axis=0)), solver.comm)[1]
        size = global_range(np.abs(signals), solver.comm)[1]
        # A signal that starts from nothing is all change, so the second move sets the scale too.
        second = global_range(abs(signals[2] - signals[1]), solver.comm)[1]
        if fast > _UNDAMPED * (size + 8 * second):
            self.warn(
                "fast",
                f"the signal at t = {state.t:.6g} would settle far within one step of {dt:.3g}, "
                "and this scheme does not damp what is so fast, so the signal stays wrong; use "
                "BDF, ImplicitEuler or an L-stable tableau such as Radau IIA, or a shorter step",
            )

    def check_peak(self, t: float, density: fd.Function, peak: float) -> None:
        """Does a peak that has grown to this height still span several cells?"""
        if "peak" in self.silenced:
            return
        values, steep = density.dat.data_ro_with_halos, False
        owned = values[: density.dof_dset.size]
        if len(owned) and owned[top := int(owned.argmax())] == peak:
            if self._neighbours[0] is not density or self._neighbours[1] != top:
                cells = density.function_space().cell_node_list
                self._neighbours = (
                    density,
                    top,
                    cells[np.flatnonzero(cells == top) // cells.shape[1]],
                )
            steep = bool(values[self._neighbours[2]].min() < _STEEP * peak)
        if density.comm.allreduce(steep, MPI.LOR):
            self.warn(
                "peak",
                f"the peak, {peak:.4g} at t = {t:.6g}, is no longer resolved, so what follows is "
                "an artefact of the mesh; pass refinement=Refinement(), or use find_blowup",
            )
