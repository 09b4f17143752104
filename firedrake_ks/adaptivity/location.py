"""Where the cells of one refinement lie in another refinement of the same mesh.

Refinement never moves a cell to another rank, so each rank searches on its own. Firedrake's point
location would generate its kernel anew for each mesh, which takes ten times as long as this.
"""

import firedrake as fd
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from firedrake_ks.discretisation import geometry

_ROUND_OFF = 1e-7  # in barycentric coordinates, which is large as cells can be 1e-7 wide


def centres_and_sizes(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Those of the owned cells, in the order of a DG0 field. A size is (d! |K|)^(1/d)."""
    order = np.argsort(fd.FunctionSpace(mesh, "DG", 0).cell_node_list[: mesh.cell_set.size, 0])
    corners = geometry.corners(mesh)[order]
    sides = corners[:, 1:] - corners[:, :1]
    gram = np.linalg.det(sides @ sides.transpose(0, 2, 1))
    return corners.mean(axis=1), gram ** (0.5 / mesh.topological_dimension)


def evaluation(source: fd.MeshGeometry, target: fd.MeshGeometry) -> sparse.csr_array:
    """Evaluates CG1 fields of `source`, halo included, at the owned vertices of `target`."""
    points = geometry.vertices(target)[: fd.FunctionSpace(target, "CG", 1).node_set.size]
    cells, weights = _locate(points, geometry.corners(source))
    weights[weights < _ROUND_OFF] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    space = fd.FunctionSpace(source, "CG", 1)
    where = np.arange(weights.size) // weights.shape[1], space.cell_node_list[cells].ravel()
    shape = len(points), space.node_set.total_size
    return sparse.csr_array((weights.ravel(), where), shape=shape)


def _locate(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cell that holds each point, and its barycentric coordinates there."""
    cells, weights = np.zeros(len(points), int), np.zeros((len(points), corners.shape[1]))
    misses = np.full(len(points), np.inf)
    tree, lost, tried = KDTree(corners.mean(axis=1)), np.arange(len(points)), 0
    while len(lost) and tried < len(corners):
        ranks = range(tried + 1, min(2 * tried + 1, len(corners)) + 1)
        for candidates in tree.query(points[lost], list(ranks))[1].T:
            local, miss = _barycentric(points[lost], corners[candidates])
            better = miss < misses[lost]
            rows = lost[better]
            cells[rows], weights[rows] = candidates[better], local[better]
            misses[rows] = miss[better]
        lost, tried = lost[misses[lost] > 100 * _ROUND_OFF], ranks[-1]
    return cells, weights


def _barycentric(points: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's coordinates in its own cell, and how far outside it lies, in cell widths."""
    sides, offsets = corners[:, 1:] - corners[:, :1], (points - corners[:, 0])[:, :, None]
    across = sides.transpose(0, 2, 1)
    local = np.linalg.solve(sides @ across, sides @ offsets)
    above = abs(across @ local - offsets).max(axis=(1, 2)) / abs(sides).max(axis=(1, 2))
    weights = np.column_stack([1 - local.sum(axis=1), local[:, :, 0]])
    return weights, np.maximum(-weights.min(axis=1), above)  # a surface's cell has an outside too
