"""Measures the columns of a history again and again, in two reductions."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.geometry import is_periodic
from firedrake_ks.discretisation.simplex import lumped_weights
from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.history.energy import FreeEnergy
from firedrake_ks.support.parallel import sum_over_ranks

NO_DISTANCE = "on a periodic mesh it would depend on where the seam lies"


class Meter:
    """For values on the mesh of `equations`. `has_bcs` says whether the signal has `bcs`."""

    def __init__(
        self, equations: Equations, centre: Sequence[float] | None = None, has_bcs: bool = False
    ) -> None:
        self.equations, self.centre = equations, checked_centre(equations.space, centre)
        self._energy = FreeEnergy(equations, has_bcs)
        self._weights = np.array(
            [equations.volumes.shares, moment_weights(equations.space, self.centre)]
        )
        self._undefined = {"second_moment": NO_DISTANCE} if is_periodic(equations.mesh) else {}
        if self._undefined:
            self._weights[1] = math.nan

    @property
    def undefined(self) -> dict[str, str]:
        """Why a column is NaN, for each that is."""
        reason = self._energy.obstacle
        return self._undefined | {"free_energy": reason} if reason else self._undefined

    def measure(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Rows of each field's mass, minimum, maximum and second moment, and the free energy."""
        comm, count = self.equations.mesh.comm, len(values)
        local = [weights @ row for weights in self._weights for row in values]
        sums = sum_over_ranks(comm, [*local, self._energy.local(values)])
        peaks = np.array([-values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)])
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        return np.array([sums[:count], 0.0 - peaks[0], peaks[1], sums[count:-1]]), float(sums[-1])


def moment_weights(space: fd.FunctionSpace, centre: tuple[float, ...]) -> np.ndarray:
    """m_i |x_i − centre|²."""
    offset = fd.SpatialCoordinate(space.mesh()) - fd.Constant(centre)
    return lumped_weights(space, ufl.dot(offset, offset))


@no_annotations
def checked_centre(space: fd.FunctionSpace, centre: Sequence[float] | None) -> tuple[float, ...]:
    """The point as a tuple; by default the domain's centroid."""
    mesh = space.mesh()
    dimension = mesh.geometric_dimension
    if centre is None:
        x = fd.SpatialCoordinate(mesh)
        sums = [lumped_weights(space, ufl.dot(x, fd.Constant(e))).sum() for e in np.eye(dimension)]
        return tuple((sum_over_ranks(space.comm, sums) / Volumes(space).total).tolist())
    try:
        point = np.atleast_1d(np.array(centre, dtype=float))
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (dimension,) or not np.isfinite(point).all():
        raise ValueError(
            f"centre must be a finite point with {dimension} coordinates, got {centre!r}"
        )
    return tuple(point.tolist())
