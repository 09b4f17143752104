"""The one place where the volume is summed, at any degree and under any symmetry."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from firedrake_ks.discretisation.elements import degree_of
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.geometry import coordinate_nodes, is_periodic, periods
from firedrake_ks.discretisation.simplex import cell_mean, consistent_dx, lumped_dx
from firedrake_ks.models.symmetry import Symmetry, full_dimension
from firedrake_ks.support.parallel import sum_over_ranks


class Volumes:
    """Integrals of the fields in a CG space. Values are arrays of owned entries, or rows of them.

    Attributes:
        dimension: That of the domain which the mesh stands for.
    """

    def __init__(self, space: fd.FunctionSpace, symmetry: Symmetry | None = None) -> None:
        self.space, self.symmetry, self._mesh = space, symmetry, space.mesh()
        self.dimension = full_dimension(symmetry, self._mesh.topological_dimension)
        self._comm, self._degree = space.comm, degree_of(space)
        if symmetry:
            require_fit(symmetry, self._mesh)

    @cached_property
    def shares(self) -> np.ndarray:
        """The owned nodes' shares m_i = ∫ φ_i of the volume. Above degree 1, some may be ≤ 0."""
        return self.moments(1)

    @cached_property
    def total(self) -> float:
        """The volume of the domain. The first use is collective."""
        return float(sum_over_ranks(self._comm, self.shares.sum()))

    @cached_property
    def centroid(self) -> tuple[float, ...]:
        """That of the domain. The first use is collective."""
        x = fd.SpatialCoordinate(self._mesh)
        axes = np.diag([not self.symmetry, *[1.0] * (len(x) - 1)]).astype(float)
        sums = [self.moments(ufl.dot(x, fd.Constant(axis))).sum() for axis in axes]
        return tuple((sum_over_ranks(self._comm, sums) / self.total).tolist())

    @property
    def length(self) -> float:
        """The domain's size."""
        return self.total ** (1 / self.dimension)

    @cached_property
    def at_walls(self) -> np.ndarray:
        """Marks the owned nodes on the boundary, but not those on a symmetry's axis alone."""
        return self.off_walls(()) if self.symmetry else self._on_boundary

    @no_annotations
    def off_walls(self, ids: tuple[int, ...]) -> np.ndarray:
        """Marks the owned nodes of the walls that have none of these ids. An axis is no wall."""
        square = fd.TrialFunction(self.space) * fd.TestFunction(self.space)
        ds, r = ufl.ds(self._mesh, degree=2 * self._degree), ufl.SpatialCoordinate(self._mesh)[0]
        is_wall = ufl.conditional(ufl.gt(r, self._axis), 1, 0) if self.symmetry else 1
        # One by one: Firedrake takes a wall whose integrals cancel for one that is not marked.
        forms = [square * ds, is_wall * square * ds, *(is_wall * square * ds(i) for i in ids)]
        everywhere, walls, *named = (fd.assemble(x, diagonal=True).dat.data_ro for x in forms)
        return self._on_boundary & (walls - sum(named) > 1e-12 * everywhere)

    def form(self, integrand: Expr) -> ufl.Form:
        """Its integral over the domain; at degree 1 by the lumped rule."""
        dx = lumped_dx(self._mesh) if self._degree == 1 else consistent_dx(self._mesh)
        return self.adapted(integrand * dx)

    @no_annotations
    def moments(self, factor: Expr | float) -> np.ndarray:
        """(factor, φ_i) at the owned nodes, by that rule."""
        form = self.form(factor * fd.TestFunction(self.space))
        return get_assembler(form).assemble().dat.data_ro.copy()  # `assemble` has more overhead

    def cell_mean(self, vector: Expr) -> Expr:
        """Its mean over each cell, or over the ring that the cell stands for."""
        if not self.symmetry:
            return cell_mean(vector)
        weight = self.symmetry.weight(ufl.SpatialCoordinate(self._mesh)[0])
        return cell_mean(weight * vector) / cell_mean(weight)

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Σ m_i u_i over all ranks, for each row."""
        return self._over_ranks(values.dot(self.shares))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The same, over the volume."""
        return self.integral(values) / self.total

    def mean_size(self, sizes: np.ndarray) -> np.ndarray:
        """About the mean of values that are not negative, and never negative itself."""
        return self._over_ranks(sizes @ self._unsigned_shares) / self.total

    def subtract_mean(self, load: np.ndarray) -> None:
        """Take a uniform source out of a load vector, or of each row, so that it sums to zero."""
        load -= self._over_ranks(np.add.reduce(load, -1, keepdims=True)) / self.total * self.shares

    def adapted(self, form: ufl.Form) -> ufl.Form:
        """A form written for degree 1 and no symmetry, with this space's rules and weights."""
        if self._degree == 1 and not self.symmetry:
            return form
        return ufl.Form([self._adapted(integral) for integral in form.integrals()])

    def _over_ranks(self, sums: np.ndarray) -> np.ndarray:
        return sum_over_ranks(self._comm, sums) if self._comm.size > 1 else sums

    @cached_property
    def _on_boundary(self) -> np.ndarray:
        marks = np.zeros(self.space.node_set.total_size, dtype=bool)
        marks[self.space.boundary_nodes("on_boundary")] = True
        return marks[: self.space.dof_dset.size]

    @cached_property
    def _unsigned_shares(self) -> np.ndarray:
        return abs(self.shares)

    def _adapted(self, integral: ufl.Integral) -> ufl.Integral:
        metadata, integrand = dict(integral.metadata()), integral.integrand()
        if (rule := metadata.get("quadrature_rule")) is None:
            metadata["quadrature_degree"] += 2 * (self._degree - 1) + self._weight_degree
        if self.symmetry:
            r = ufl.SpatialCoordinate(self._mesh)[0]
            if integral.integral_type() != "cell":
                integrand *= ufl.conditional(ufl.gt(r, self._axis), self.symmetry.weight(r), 0)
            elif rule is None:
                integrand *= self.symmetry.weight(r)
            else:  # at the corners or an edge's midpoint, where the weight itself may vanish
                integrand *= self._lumped_weights[len(rule.weights) > 1]
        return integral.reconstruct(integrand=integrand, metadata=metadata)

    @property
    def _weight_degree(self) -> int:
        return self.dimension - self._mesh.topological_dimension

    @cached_property
    def _axis(self) -> fd.Constant:
        """The r below which a point is on the axis."""
        return fd.Constant(1e-13 * _radii(self._mesh)[1])

    @cached_property
    @no_annotations
    def _lumped_weights(self) -> list[fd.Function]:
        """The weight's mean in each cell, and its mean against each corner's hat function."""
        means = []
        for degree in 0, 1:
            space = fd.FunctionSpace(self._mesh, "DG", degree, variant="equispaced")
            test, mean = fd.TestFunction(space), fd.Function(space)
            weighted = fd.assemble(self.adapted(test * consistent_dx(self._mesh)))
            plain = fd.assemble(test * lumped_dx(self._mesh))
            mean.dat.data_wo[:] = weighted.dat.data_ro / plain.dat.data_ro
            means.append(mean)
        return means


def require_fit(symmetry: Symmetry, mesh: fd.MeshGeometry) -> None:
    """Refuse a mesh that is not one of the symmetry's coordinates."""
    count, names = len(symmetry.coordinates), ", ".join(symmetry.coordinates)
    if (mesh.topological_dimension, mesh.geometric_dimension) != (count, count):
        example = (
            "IntervalMesh(16, radius)" if count == 1 else "RectangleMesh(8, 16, radius, height)"
        )
        raise ValueError(
            f"{symmetry} needs a flat {count}D mesh of ({names}), got {mesh.ufl_cell()} cells in "
            f"{mesh.geometric_dimension}D; use one such as {example}"
        )
    least, greatest = _radii(mesh)
    if least < -1e-13 * abs(greatest):
        raise ValueError(
            f"{symmetry} takes the first coordinate for the distance r, but the mesh reaches "
            f"r = {least:.6g}; mesh only the part with r ≥ 0"
        )
    if is_periodic(mesh) and periods(mesh)[0]:
        raise ValueError(f"{symmetry} needs a mesh that is not periodic in r, its first coordinate")


def _radii(mesh: fd.MeshGeometry) -> tuple[float, float]:
    return global_range(coordinate_nodes(mesh)[..., 0], mesh.comm)
