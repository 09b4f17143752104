"""Warnings that a result can no longer be trusted. Each is given once."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_ks.solvers.stage import StageSolver
from firedrake_ks.warn import warn_user

__all__ = ["AccuracyWarning"]

_EDGE_SHARE = 1e-3  # of the mean density; the walls then change the virial identity about as much
_STEEP = 0.3  # a neighbour below this share of the peak: the core's half-width is about one cell


class AccuracyWarning(UserWarning):
    """The mesh does not suit the solution: it keeps no sign, is too coarse, or is too small."""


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
