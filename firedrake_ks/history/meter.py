"""Measures the columns of a history again and again, in two reductions."""

import math
from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_ks.discretisation.equations import Condition, Equations
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.geometry import is_periodic
from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.energy.free_energy import FreeEnergy
from firedrake_ks.problem.masses import ConsistentMass, mass_matrix
from firedrake_ks.support.parallel import own_range, summed

NO_DISTANCE = "on a periodic mesh it would depend on where the seam lies"
_OUTWARD = np.array([[-1.0], [1.0]])  # so that one maximum gives both extrema


class Meter:
    """For values on the mesh of `equations`. `conditions` and `clock` are as for a `FreeEnergy`."""

    def __init__(
        self,
        equations: Equations,
        centre: Sequence[float] | None = None,
        conditions: Sequence[Condition] = (),
        clock: Expr | None = None,
    ) -> None:
        self.equations, self.centre = equations, checked_centre(equations.volumes, centre)
        self._energy = FreeEnergy(equations, conditions, clock)
        self._weights = [equations.volumes.shares, moment_weights(equations.volumes, self.centre)]
        self._undefined = {"second_moment": NO_DISTANCE} if is_periodic(equations.mesh) else {}
        if self._undefined:
            self._weights[1][:] = math.nan

    @property
    def undefined(self) -> dict[str, str]:
        """Why a column is NaN, for each that is."""
        reason = self._energy.obstacle
        return self._undefined | {"free_energy": reason} if reason else self._undefined

    def measure(self, values: np.ndarray) -> tuple[list[list[float]], float]:
        """Rows of each field's mass, minimum, maximum and second moment, and the free energy."""
        comm, count = self.equations.mesh.comm, len(values)
        rows = list(values)
        local = [float(weights.dot(row)) for weights in self._weights for row in rows]
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable run's energy is infinite
            sums = summed(comm, [*local, float(self._energy.local(values))])
        least, greatest = map(list, zip(*map(own_range, rows), strict=True))
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, peaks := np.array([least, greatest]) * _OUTWARD, MPI.MAX)
            least, greatest = (peaks * _OUTWARD).tolist()
        return [sums[:count], [x + 0.0 for x in least], greatest, sums[count:-1]], sums[-1]

    def measure_flow(self, values: np.ndarray) -> list[float]:
        """The `FLUID_COLUMNS`, if there is a fluid, from the values of all fields."""
        if not (flow := self.equations.flow):
            return []
        velocity, comm = values[self.equations.layout.places[flow.velocity]], flow.space.comm
        squares = np.square(velocity).reshape(-1, flow.space.block_size).sum(axis=1)
        energy = sum(
            x @ self._flow_mass.apply(x) for x in velocity.reshape(-1, flow.space.block_size).T
        )
        return [math.sqrt(global_range(squares, comm)[1]), comm.allreduce(energy) / 2]

    @cached_property
    def _flow_mass(self) -> ConsistentMass:
        return mass_matrix(self.equations.layout.volumes[self.equations.fluid[0]])


def moment_weights(volumes: Volumes, centre: tuple[float, ...]) -> np.ndarray:
    """∫ φ_i |x − centre|²."""
    offset = fd.SpatialCoordinate(volumes.space.mesh()) - fd.Constant(centre)
    return volumes.moments(ufl.dot(offset, offset))


def checked_centre(volumes: Volumes, centre: Sequence[float] | None) -> tuple[float, ...]:
    """The point as a tuple; by default the domain's centroid."""
    dimension = volumes.space.mesh().geometric_dimension
    if centre is None:
        return volumes.centroid
    try:
        point = np.atleast_1d(np.array(centre, dtype=float))
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (dimension,) or not np.isfinite(point).all():
        raise ValueError(
            f"centre must be a finite point with {dimension} coordinates, got {centre!r}"
        )
    if volumes.symmetry and point[0]:
        raise ValueError(f"under {volumes.symmetry}, centre must lie at r = 0, got {centre!r}")
    return tuple(point.tolist())
