"""A lineage as plain arrays, from which a restart makes it again on any number of ranks.

A stored mesh alone would become the coarsest one, and could never be coarsened.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.location import centres_and_sizes
from firedrake_ks.adaptivity.transfer import Transfer
from firedrake_ks.discretisation.geometry import corners

_SAME = 1e-4  # of a cell's size


def marks_of(lineage: Lineage) -> list[np.ndarray]:
    """For each refinement, a row for each cell that it marked: its centre, and its excess."""
    marks = []
    for transfer in lineage.transfers:
        rows = np.column_stack([centres_and_sizes(transfer.coarse)[0], transfer.excess])
        marks.append(_gathered(rows[transfer.excess > 1], lineage.root.comm))
    return marks


def replay(root: fd.MeshGeometry, marks: Sequence[np.ndarray]) -> Lineage:
    """The refinements of `root` by these marks."""
    lineage = Lineage(root)
    for rows in marks:
        centres, sizes = centres_and_sizes(lineage.mesh)
        distances, nearest = KDTree(rows[:, :-1]).query(centres)
        excess = np.where(distances < _SAME * sizes, rows[nearest, -1], 0.0)
        lineage.extend(Transfer(lineage.mesh, excess))
    return lineage


def same_nodes(source: fd.MeshGeometry, target: fd.MeshGeometry) -> np.ndarray | None:
    """For each owned CG1 node of `target`, its global number in `source`, if they are one mesh.

    They may not be, as PETSc chooses among a triangle's equally long edges by their numbers.
    """
    old, new = (fd.FunctionSpace(mesh, "CG", 1) for mesh in (source, target))
    comm, owned = source.comm, source.cell_set.size
    numbers = _gathered(old.dof_dset.lgmap.indices[old.cell_node_list[:owned]], comm)
    theirs, ours = _gathered(corners(source)[:owned], comm), corners(target)
    twins = KDTree(theirs.mean(axis=1)).query(ours.mean(axis=1))[1]
    gaps = abs(ours[:, :, None] - theirs[twins][:, None]).max(axis=3)
    sizes = np.ptp(ours, axis=1).max(axis=1, keepdims=True)
    fits = old.dim() == new.dim() and bool((gaps.min(axis=2) < _SAME * sizes).all())
    if not comm.allreduce(fits, MPI.LAND):
        return None
    result = np.zeros(new.node_set.total_size, dtype=int)
    result[new.cell_node_list] = numbers[twins[:, None], gaps.argmin(axis=2)]
    return result[: new.node_set.size]


def renumbered(field: fd.Function, target: fd.MeshGeometry, nodes: np.ndarray) -> fd.Function:
    """The CG1 field on `target`, given `same_nodes`."""
    result = fd.Function(fd.FunctionSpace(target, "CG", 1), name=field.name())
    result.dat.data_wo[:] = _gathered(field.dat.data_ro, field.comm)[nodes]
    return result


def _gathered(rows: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))
