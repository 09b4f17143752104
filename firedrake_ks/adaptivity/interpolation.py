"""CG1 fields of one mesh, evaluated at the vertices of another."""

from functools import cached_property

import firedrake as fd
import numpy as np
from scipy import sparse

from firedrake_ks.discretisation.geometry import periods, shortest, vertices


class Interpolation:
    """From `source`, by `weights`: a row for each owned new vertex, a column for each old one."""

    def __init__(self, source: fd.MeshGeometry, weights: sparse.csr_array) -> None:
        self._source, self._weights = source, weights

    def values(self, owned: np.ndarray) -> np.ndarray:
        """A CG1 field's owned entries on the new mesh, from those on the old one."""
        return self._linear(owned)

    def smooth_values(self, owned: np.ndarray, slope: fd.Function) -> np.ndarray:
        """The same for a signal, given its gradient at the vertices, and exact for quadratics.

        The cells would gather along the kinks of a piecewise linear signal. The sign is kept.
        """
        linear, (links, offsets) = self._linear(owned), self._links
        slopes = slope.dat.data_ro_with_halos.reshape(-1, offsets.shape[1])
        rises = (slopes[links.col] * offsets).sum(axis=1)
        bend = np.bincount(links.row, links.data * rises / 2, minlength=len(linear))
        return np.where(linear >= 0, np.maximum(linear + bend, 0), linear + bend)

    @cached_property
    def _links(self) -> tuple[sparse.coo_array, np.ndarray]:
        """The weights one by one, and for each the way from its old vertex to its new one."""
        links, old = self._weights.tocoo(), vertices(self._source)
        anchors = np.zeros((links.shape[0], old.shape[1]))
        anchors[links.row] = old[links.col]
        near = shortest(old[links.col] - anchors[links.row], periods(self._source))
        new = np.zeros_like(anchors)
        np.add.at(new, links.row, links.data[:, None] * near)
        return links, new[links.row] - near

    def _linear(self, owned: np.ndarray) -> np.ndarray:
        field = fd.Function(fd.FunctionSpace(self._source, "CG", 1))
        field.dat.data_wo[:] = owned
        return self._average(field)

    def _average(self, field: fd.Function) -> np.ndarray:
        return self._weights @ field.dat.data_ro_with_halos
