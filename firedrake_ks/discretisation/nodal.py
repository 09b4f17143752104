"""A model's formulas at the nodes of its mesh, in NumPy."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricFacetQuantity
from ufl.core.expr import Expr

from firedrake_ks.discretisation.coefficients import Coefficients
from firedrake_ks.discretisation.elements import degree_of, is_lagrange
from firedrake_ks.discretisation.expressions import Stamp, inputs
from firedrake_ks.discretisation.geometry import node_points
from firedrake_ks.discretisation.intervals import Bounds, Interval, axis_of, number_in
from firedrake_ks.discretisation.nodes import read_values


class AtNodes:
    """Evaluates `components` of the coefficients' templates at the owned nodes. It is collective.

    Only a leaf that is a slope, or a Function of another space, needs a kernel.
    """

    def __init__(self, coefficients: Coefficients, fields: Sequence[fd.Function]) -> None:
        self._space, self._stand_ins = coefficients.space, coefficients.stand_ins
        self.follow(fields)

    def follow(self, fields: Sequence[fd.Function]) -> None:
        """Read these fields from now on."""
        self._fields = dict(zip(self._stand_ins, fields, strict=False))
        self._interpolated: dict[Expr, tuple[list, np.ndarray]] = {}

    def bounds(self, instead: Mapping[Expr, Interval]) -> Bounds:
        """At the fields' present values, but for the leaves in `instead`."""
        return Bounds(lambda leaf: instead.get(leaf) or self._of_leaf(leaf))

    @cached_property
    def points(self) -> np.ndarray:
        """Those of the owned nodes."""
        return node_points(self._space)[: self._space.dof_dset.size]

    def _of_leaf(self, leaf: Expr) -> Interval | None:
        if number_in(leaf) is not None:
            return None
        if (axis := axis_of(leaf)) is not None:
            return Interval.at(self.points[:, axis])
        if is_lagrange(item := self._fields.get(leaf, leaf), degree_of(self._space)):
            return Interval.at(read_values(item))
        if extract_type(leaf, GeometricFacetQuantity):  # it has no value at a node, only a size
            return Interval.at(np.float64(1))
        return Interval.at(self._by_kernel(ufl.replace(leaf, self._fields)))

    @no_annotations
    def _by_kernel(self, expression: Expr) -> np.ndarray:
        stamp = Stamp(inputs(expression))()
        if self._interpolated.get(expression, [None])[0] != stamp:
            values = fd.Function(self._space).interpolate(expression).dat.data_ro
            self._interpolated[expression] = stamp, values
        return self._interpolated[expression][1]
