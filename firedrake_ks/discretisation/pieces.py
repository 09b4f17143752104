"""The pieces of a mesh that do not touch each other."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def reach_everywhere(space: fd.FunctionSpace, marked: np.ndarray) -> bool:
    """Whether each piece of the mesh holds one of the owned nodes that are `marked`."""
    cells, count = space.cell_node_list, space.node_set.total_size
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    graph = sparse.coo_array((np.ones(cells.size), links), shape=(count, count))
    pieces = connected_components(graph, directed=False)[1]
    reached, flags = marked, fd.Function(space)
    while True:  # each round crosses from one rank to the next
        flags.dat.data_wo[:] = reached
        before, reached = reached, np.isin(pieces, pieces[flags.dat.data_ro_with_halos > 0])
        reached = reached[: len(marked)]
        if space.comm.allreduce(np.array_equal(before, reached), MPI.LAND):
            return space.comm.allreduce(bool(reached.all()), MPI.LAND)


def is_connected(space: fd.FunctionSpace) -> bool:
    """Whether the mesh is in one piece."""
    first = space.dof_dset.layout_vec.getOwnershipRange()[0]
    return reach_everywhere(space, first + np.arange(space.dof_dset.size) == 0)
