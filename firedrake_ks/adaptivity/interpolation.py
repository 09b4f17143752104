"""CG1 fields of one mesh, evaluated at the vertices of another."""

import firedrake as fd
import numpy as np
from scipy import sparse


class Interpolation:
    """From `source`, by `weights`: a row for each owned new vertex, a column for each old one."""

    def __init__(self, source: fd.MeshGeometry, weights: sparse.csr_array) -> None:
        self._source, self._weights = source, weights

    def values(self, owned: np.ndarray) -> np.ndarray:
        """A CG1 field's owned entries on the new mesh, from those on the old one."""
        return self._linear(owned)

    def smooth_values(self, owned: np.ndarray, slope: fd.Function) -> np.ndarray:
        """The same for the signal, given its gradient at the vertices, and exact for quadratics.

        The cells would gather along the kinks of a piecewise linear signal. The sign is kept.
        """
        linear = self._linear(owned)
        old = self._source.coordinates.dat.data_ro_with_halos
        old = old.reshape(-1, self._source.geometric_dimension)
        new, slopes = self._weights @ old, slope.dat.data_ro_with_halos.reshape(old.shape)
        links = self._weights.tocoo()
        rises = (slopes[links.col] * (new[links.row] - old[links.col])).sum(axis=1)
        bend = np.bincount(links.row, links.data * rises / 2, minlength=len(linear))
        return np.where(linear >= 0, np.maximum(linear + bend, 0), linear + bend)

    def _linear(self, owned: np.ndarray) -> np.ndarray:
        field = fd.Function(fd.FunctionSpace(self._source, "CG", 1))
        field.dat.data_wo[:] = owned
        return self._average(field)

    def _average(self, field: fd.Function) -> np.ndarray:
        return self._weights @ field.dat.data_ro_with_halos
