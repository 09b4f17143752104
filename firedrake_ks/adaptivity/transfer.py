"""One round of refinement, and the transfer of fields across it."""

import firedrake as fd
import numpy as np
from firedrake.mg.mesh import HierarchyBase
from firedrake.mg.utils import get_level, set_level
from mpi4py import MPI
from scipy import sparse

from firedrake_ks.adaptivity.bisection import bisected_mesh
from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.adaptivity.location import edge_ends, evaluation, has_plain_plex, node_of_vertex
from firedrake_ks.discretisation.elements import has_point_values, is_lagrange
from firedrake_ks.discretisation.geometry import is_curved, is_periodic
from firedrake_ks.discretisation.nodes import as_plain
from firedrake_ks.models.symmetry import Symmetry
from firedrake_ks.support.internals import source_points
from firedrake_ks.support.parallel import gathered

_UNEVEN = 1.2  # times the mean: if a rank has more cells, they are shared out anew


class Transfer(Interpolation):
    """Refines `coarse` where `excess`, a cell's size over the size wanted, is above 1.

    No cell is made less than half its size. Each new vertex halves an edge, and a curved cell's
    parts follow its curves. So the spaces nest: a field stays the same function, with its mass.
    """

    def __init__(
        self,
        coarse: fd.MeshGeometry,
        excess: np.ndarray,
        degree: int = 1,
        symmetry: Symmetry | None = None,
    ) -> None:
        self.coarse = coarse
        self.excess = excess
        cells = fd.FunctionSpace(coarse, "DG", 0)
        self._bisected = _is_gradual(coarse, degree) or is_periodic(coarse) or is_curved(coarse)
        self._bisected |= not has_plain_plex(coarse)
        if self._bisected:
            rounds = halvings(coarse, excess, degree)[cells.cell_node_list[: len(excess), 0]]
            self.fine, self._of_vertices = bisected_mesh(coarse, rounds)
        else:
            marker = fd.Function(cells)
            marker.dat.data_wo[:] = excess > 1
            self.fine = coarse.refine_marked_elements(marker)
            self._of_vertices = _vertex_weights(coarse, self.fine)
            # Firedrake refines the mesh as it was made, before any change to its coordinates.
            places = self._of_vertices @ gathered(coarse.comm, coarse.coordinates.dat.data_ro)
            self.fine.coordinates.dat.data_wo[:] = places
            shares = coarse.comm.allgather(self.fine.cell_set.size)
            if max(shares) > _UNEVEN * np.mean(shares):
                self.fine, order = bisected_mesh(self.fine, np.zeros(self.fine.cell_set.size))
                self._of_vertices = order @ sparse.vstack(coarse.comm.allgather(self._of_vertices))
                self._bisected = True
        if is_curved(coarse):
            self.fine = fd.Mesh(self.function(coarse.coordinates), name=self.fine.name)
        super().__init__(coarse, self.fine, degree, symmetry)
        if degree == 1:
            self._weights = self._of_vertices

    def values(self, owned: np.ndarray) -> np.ndarray:
        is_exact = self._degree == 1 and not is_curved(self.coarse)
        return self.interpolated(owned) if is_exact else super().values(owned)

    def function(self, field: fd.Function) -> fd.Function:
        """Any Function, on the fine mesh."""
        space = fd.FunctionSpace(self.fine, element := field.ufl_element())
        if element.family() == "Real":
            return fd.Function(space, val=field.dat)
        result, field = fd.Function(space), as_plain(field)
        if is_lagrange(field, 1) or has_point_values(field):
            weights = self._of_vertices
            if not is_lagrange(field, 1):
                weights = evaluation(self.coarse, self.fine, (element.sub_elements or [element])[0])
            values = weights @ gathered(space.comm, field.dat.data_ro.reshape(-1, space.block_size))
            result.dat.data_wo[:] = values.reshape(result.dat.data_ro.shape)
            return result
        if self._bisected:
            return result.interpolate(field)
        # Firedrake's prolongation needs a hierarchy, which must not replace the user's own.
        meshes = [self.coarse, self.fine]
        levels = [get_level(mesh) for mesh in meshes]
        try:
            points = {1: source_points(self.fine)}
            HierarchyBase(meshes, nested=True, fine_to_coarse_points=points)
            fd.prolong(field, result)
        finally:
            for mesh, (hierarchy, level) in zip(meshes, levels, strict=True):
                set_level(mesh, hierarchy, level)
        return result


def halvings(mesh: fd.MeshGeometry, excess: np.ndarray, degree: int) -> np.ndarray:
    """How often a `Transfer` halves each cell's volume."""
    factors = np.clip(excess, 1, 2) if _is_gradual(mesh, degree) else 1 + (excess > 1)
    return np.ceil(mesh.topological_dimension * np.log2(factors))


def _is_gradual(mesh: fd.MeshGeometry, degree: int) -> bool:
    return mesh.topological_dimension == 3 or degree > 1


def require_refinable(mesh: fd.MeshGeometry) -> None:
    """Refuse meshes that a refinement would change the shape of."""
    if is_curved(mesh) and is_periodic(mesh):
        raise ValueError(
            "refinement needs straight cells on a periodic mesh, or any with discontinuous "
            "coordinates; use such cells, or a fixed mesh with a tolerance"
        )
    if is_periodic(mesh) or not has_plain_plex(mesh):
        # Bisection knows an edge by its ends, which two edges share if a period has two cells.
        count = mesh.topological_dimension + 1
        pairs = edge_ends(count)
        ends = np.unique(np.sort(mesh.cell_closure[:, pairs], axis=2).reshape(-1, 2), axis=0)
        edges = np.unique(mesh.cell_closure[:, count : count + len(pairs)])
        if mesh.comm.allreduce(len(ends) < len(edges), MPI.LOR):
            raise ValueError(
                "refinement needs three cells or more along each period of a periodic mesh; "
                "start from a finer one"
            )


def _vertex_weights(coarse: fd.MeshGeometry, fine: fd.MeshGeometry) -> sparse.csr_array:
    """Each owned fine node as the mean of a coarse edge's ends, or of one vertex taken twice."""
    plex = coarse.topology_dm
    first, end = plex.getDepthStratum(0)
    sources = source_points(fine)[slice(*fine.topology_dm.getDepthStratum(0))]
    ends = np.column_stack([sources, sources])
    for vertex in np.flatnonzero((sources < first) | (sources >= end)):
        ends[vertex] = plex.getCone(sources[vertex])
    old, new = (fd.FunctionSpace(mesh, "CG", 1) for mesh in (coarse, fine))
    ends = ends[np.argsort(node_of_vertex(fine))[: new.dof_dset.size]] - first
    where = (
        np.arange(ends.size) // 2,
        old.dof_dset.lgmap.indices[node_of_vertex(coarse)[ends.ravel()]],
    )
    return sparse.csr_array((np.full(ends.size, 0.5), where), shape=(len(ends), old.dim()))
