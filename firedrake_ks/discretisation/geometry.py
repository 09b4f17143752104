"""Where cells and vertices lie, also on a periodic mesh, where a vertex may lie in two places."""

import firedrake as fd
import numpy as np
from mpi4py import MPI


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Whether each cell has coordinates of its own."""
    return mesh.coordinates.function_space().finat_element.is_dg()


def corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Of each straight cell, the halo's too, in the order of a CG1 space's `cell_node_list`."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[mesh.coordinates.function_space().cell_node_list]


def vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    """One place for each CG1 node, with the owned ones first."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    points = np.zeros((space.node_set.total_size, mesh.geometric_dimension))
    points[space.cell_node_list] = corners(mesh)
    return points


def periods(mesh: fd.MeshGeometry) -> np.ndarray:
    """The period along each axis, or 0."""
    result = np.zeros(mesh.geometric_dimension)
    if is_periodic(mesh):
        gaps = corners(mesh) - vertices(mesh)[fd.FunctionSpace(mesh, "CG", 1).cell_node_list]
        result = abs(gaps).max(axis=(0, 1), initial=0.0)
        mesh.comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return np.where(result > 1e-9 * result.max(), result, 0.0)


def shortest(offsets: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The same offsets between points, by the shortest way round."""
    return offsets - periods * np.round(offsets / np.where(periods > 0, periods, np.inf))
