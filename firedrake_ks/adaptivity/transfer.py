"""One round of refinement, and the transfer of fields across it."""

import firedrake as fd
import numpy as np
from firedrake.mg.mesh import HierarchyBase
from firedrake.mg.utils import get_level, set_level
from scipy import sparse

from firedrake_ks.adaptivity.bisection import bisected_mesh
from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.physics.nodes import as_plain
from firedrake_ks.physics.simplex import is_p1


class Transfer(Interpolation):
    """Refines `coarse` where `excess`, a cell's size over the size wanted, is above 1.

    No cell is made less than half its size. Each new vertex halves an edge, so the spaces nest: a
    CG1 field stays the same function, and keeps its mass and its sign.
    """

    def __init__(self, coarse: fd.MeshGeometry, excess: np.ndarray) -> None:
        self.coarse = coarse
        cells, nodes = fd.FunctionSpace(coarse, "DG", 0), _node_of_vertex(coarse)
        self._bisected = coarse.topological_dimension == 3 and coarse.comm.size == 1
        if self._bisected:
            rounds = np.ceil(3 * np.log2(np.clip(excess, 1, 2)))[cells.cell_node_list[:, 0]]
            self.fine, weights = bisected_mesh(
                coarse, coarse.coordinates.dat.data_ro[nodes], rounds
            )
        else:
            marker = fd.Function(cells)
            marker.dat.data_wo[:] = excess > 1
            self.fine = coarse.refine_marked_elements(marker)
            weights = _vertex_weights(coarse, self.fine)
        owned = fd.FunctionSpace(self.fine, "CG", 1).dof_dset.size
        rows = np.argsort(_node_of_vertex(self.fine))[:owned]
        super().__init__(coarse, weights[rows][:, np.argsort(nodes)])
        # Firedrake refines the mesh as it was made, before any change to its coordinates.
        self.fine.coordinates.dat.data_wo[:] = self._average(coarse.coordinates)

    def function(self, field: fd.Function) -> fd.Function:
        """Any Function, on the fine mesh."""
        space = fd.FunctionSpace(self.fine, field.ufl_element())
        if field.ufl_element().family() == "Real":
            return fd.Function(space, val=field.dat)
        result, field = fd.Function(space), as_plain(field)
        if is_p1(field) and len(field.ufl_shape) < 2:
            result.dat.data_wo[:] = self._average(field)
            return result
        if self._bisected:
            return result.interpolate(field)
        # Firedrake's prolongation needs a hierarchy, which must not replace the user's own.
        meshes = [self.coarse, self.fine]
        levels = [get_level(mesh) for mesh in meshes]
        try:
            points = {1: self.fine._adaptive_fine_to_coarse_points}
            HierarchyBase(meshes, nested=True, fine_to_coarse_points=points)
            fd.prolong(field, result)
        finally:
            for mesh, (hierarchy, level) in zip(meshes, levels, strict=True):
                set_level(mesh, hierarchy, level)
        return result


def require_refinable(mesh: fd.MeshGeometry) -> None:
    """Refuse meshes that Firedrake's refinement would change the shape of."""
    if not is_p1(mesh.coordinates):
        raise ValueError(
            "refinement needs a mesh with straight cells that is not periodic; "
            "use such a mesh, or a fixed one with a tolerance"
        )


def _node_of_vertex(mesh: fd.MeshGeometry) -> np.ndarray:
    """The CG1 node of each of the DMPlex's vertices, in their order."""
    nodes = fd.FunctionSpace(mesh, "CG", 1).cell_node_list
    first, end = mesh.topology_dm.getDepthStratum(0)
    result = np.zeros(end - first, dtype=nodes.dtype)
    result[mesh.cell_closure[:, : nodes.shape[1]] - first] = nodes
    return result


def _vertex_weights(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> sparse.csr_array:
    """Each fine vertex as the mean of a coarse edge's ends, or of a coarse vertex taken twice."""
    plex = coarse.topology_dm
    first, end = plex.getDepthStratum(0)
    sources = fine._adaptive_fine_to_coarse_points[slice(*fine.topology_dm.getDepthStratum(0))]
    ends = np.column_stack([sources, sources])
    for vertex in np.flatnonzero((sources < first) | (sources >= end)):
        ends[vertex] = plex.getCone(sources[vertex])
    where = np.arange(ends.size) // 2, ends.ravel() - first
    return sparse.csr_array((np.full(ends.size, 0.5), where), shape=(len(ends), end - first))
