"""A few numbers that tell one coefficient from another, however the mesh is numbered or shared."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from firedrake_ks.discretisation.expressions import corner_values, global_range
from firedrake_ks.support.parallel import sum_over_ranks


def fingerprints(expressions: Mapping[str, Expr], mesh: fd.MeshGeometry) -> dict[str, list[float]]:
    """An unevenly weighted mean of each expression, and of its size."""
    dimension = mesh.geometric_dimension
    points = corner_values(fd.SpatialCoordinate(mesh), mesh).reshape(-1, dimension)
    extent = global_range(abs(points), mesh.comm)[1]
    weights = 2 + np.sin(points @ [37.1, 23.3, 51.7][:dimension] / extent)
    means = {}
    for name, expression in expressions.items():
        entries = int(np.prod(expression.ufl_shape))
        if isinstance(expression, fd.Constant):
            values = np.ones((len(points), 1)) * expression.dat.data_ro.ravel()
        else:
            values = corner_values(expression, mesh).reshape(-1, entries)
        values = np.nan_to_num(values, posinf=0, neginf=0) * np.sqrt(1 + np.arange(entries))
        sums = [np.sum(weights @ values), np.sum(weights @ abs(values)), weights.sum()]
        *sums, total = sum_over_ranks(mesh.comm, sums)
        means[name] = [float(part / total) for part in sums]
    return means


def differ(first: list[float], second: list[float]) -> bool:
    """Whether two fingerprints differ by more than round-off."""
    return not np.allclose(first, second, rtol=0, atol=1e-11 * second[1])
