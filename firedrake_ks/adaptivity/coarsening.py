"""Replaces a mesh that the solution has left mostly idle by a new refinement of the user's."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyop2 import INC
from scipy.spatial import KDTree

from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.location import centres_and_sizes, evaluation
from firedrake_ks.adaptivity.transfer import Transfer
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.simplex import lumped_weights
from firedrake_ks.support.parallel import sum_over_ranks

_OVERSHOOT = 2.5  # cells come only in halved sizes, so a mesh has this many times those wanted


class Coarsening(Interpolation):
    """Carries fields from `old` to the last mesh of `lineage`, which need not nest in it."""

    def __init__(self, old: fd.MeshGeometry, lineage: Lineage) -> None:
        self.lineage = lineage
        super().__init__(old, evaluation(old, lineage.mesh))
        self._back = evaluation(lineage.mesh, old)
        self._field = fd.Function(fd.FunctionSpace(lineage.mesh, "CG", 1))
        self._old_volumes = lumped_weights(fd.FunctionSpace(old, "CG", 1))
        self._volumes = lumped_weights(self._field.function_space())

    def values(self, owned: np.ndarray) -> np.ndarray:
        """The density, with its mass and its sign.

        The mass that interpolation misses at an old vertex goes to the new vertices around it.
        """
        data, comm = self._field.dat, self._field.comm
        data.data_wo[:] = linear = self._linear(owned)
        missed = self._old_volumes * (owned - self._back @ data.data_ro_with_halos)
        data.data_wo_with_halos[:] = self._back.T @ missed
        data.local_to_global_begin(INC)
        data.local_to_global_end(INC)
        values = linear + data.data_ro / self._volumes
        values = np.clip(values, np.minimum(linear, linear / 2), global_range(owned, comm)[1])
        mass, present = sum_over_ranks(comm, [self._old_volumes @ owned, self._volumes @ values])
        return values * (mass / present) if present else values


def cells_needed(lineage: Lineage, excess: np.ndarray) -> float:
    """About how many a new mesh would have. `excess` is a cell's size over the size wanted."""
    wanted = np.sum(excess**lineage.mesh.topological_dimension)
    return float(lineage.mesh.comm.allreduce(lineage.root.cell_set.size + _OVERSHOOT * wanted))


def coarsen(lineage: Lineage, excess: np.ndarray, share: float = 0.5) -> Coarsening | None:
    """A new mesh, if it can be expected to keep at most this share of the cells."""
    old, comm = lineage.mesh, lineage.mesh.comm
    if cells_needed(lineage, excess) > share * comm.allreduce(len(excess)):
        return None
    centres, sizes = centres_and_sizes(old)
    wanted = sizes / np.maximum(excess, 1e-30) * (1 + 1e-6)  # a tie keeps the size
    fresh = Lineage(lineage.root)
    while True:
        own_centres, own_sizes = centres_and_sizes(fresh.mesh)
        marks = np.zeros(len(own_sizes))
        if len(wanted):
            nearest = KDTree(own_centres).query(centres)[1]
            np.maximum.at(marks, nearest, own_sizes[nearest] / wanted)
            unmet = own_sizes[nearest] > wanted
            centres, wanted = centres[unmet], wanted[unmet]
        if not comm.allreduce(len(wanted) > 0, MPI.LOR):
            return Coarsening(old, fresh)
        fresh.extend(Transfer(fresh.mesh, marks))
