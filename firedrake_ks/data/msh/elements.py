"""Gmsh's types of element, and the order of their nodes."""

from math import comb
from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """A kind of cell, with Gmsh's numbers for its types."""

    plural: str
    dimension: int
    corners: int
    complete: tuple[int, ...]  # of order 1, 2, ...
    incomplete: tuple[int, ...] = ()  # with nodes on edges only, up to the same highest order
    edges: int = 0

    @property
    def is_simplex(self) -> bool:
        """Whether it is a point, line, triangle or tetrahedron."""
        return self.corners == self.dimension + 1

    def nodes(self, order: int) -> int:
        """How many the complete element has."""
        if self.is_simplex:
            return comb(order + self.dimension, order)
        if self.plural == "prisms":
            return (order + 1) * comb(order + 2, 2)
        if self.plural == "pyramids":
            return sum(k * k for k in range(order + 2))
        return (order + 1) ** self.dimension


class Kind(NamedTuple):
    """One of Gmsh's types of element."""

    shape: Shape
    order: int
    nodes: int


_SHAPES = (
    Shape("points", 0, 1, (15,)),
    Shape("lines", 1, 2, (1, 8, 26, 27, 28, *range(62, 67))),
    Shape("triangles", 2, 3, (2, 9, 21, 23, 25, *range(42, 47)), (20, 22, 24, *range(52, 57)), 3),
    Shape(
        "quadrilaterals",
        2,
        4,
        (3, 10, 36, 37, 38, *range(47, 52)),
        (16, 39, 40, 41, *range(57, 62)),
        4,
    ),
    Shape(
        "tetrahedra", 3, 4, (4, 11, 29, 30, 31, *range(71, 76)), (137, 32, 33, *range(79, 84)), 6
    ),
    Shape("hexahedra", 3, 8, (5, 12, *range(92, 99)), (17, *range(99, 106)), 12),
    Shape("prisms", 3, 6, (6, 13, 90, 91, *range(106, 111)), (18, *range(111, 118)), 9),
    Shape("pyramids", 3, 5, (7, 14, *range(118, 125)), (19, *range(125, 132)), 8),
)
KINDS = {
    number: Kind(shape, order, shape.nodes(order))
    for shape in _SHAPES
    for order, number in enumerate(shape.complete, 1)
} | {
    number: Kind(shape, order, shape.corners + shape.edges * (order - 1))
    for shape in _SHAPES
    for order, number in enumerate(
        shape.incomplete, 1 + len(shape.complete) - len(shape.incomplete)
    )
}

# By the number of corners: the parts of a simplex that hold nodes, in Gmsh's order and direction.
_EDGES = {
    2: [(0, 1)],
    3: [(0, 1), (1, 2), (2, 0)],
    4: [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)],
}
_INTERIORS: dict[int, list[tuple[int, ...]]] = {
    2: [],
    3: [(0, 1, 2)],
    4: [(0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2), (0, 1, 2, 3)],
}


def lattice(corners: int, order: int) -> np.ndarray:
    """The barycentric coordinates of a simplex's nodes, times the order, one row a node."""
    if order <= 0:
        return np.zeros((int(order == 0), corners), dtype=int)
    unit = np.eye(corners, dtype=int)
    rows = list(order * unit)
    for start, end in _EDGES[corners]:
        rows += [(order - k) * unit[start] + k * unit[end] for k in range(1, order)]
    for part in _INTERIORS[corners]:  # each is filled with a smaller simplex of the same kind
        rows += list((lattice(len(part), order - len(part)) + 1) @ unit[list(part)])
    return np.array(rows)


def shape_functions(order: int, points: np.ndarray) -> np.ndarray:
    """Each node's Lagrange polynomial at points in barycentric coordinates, as (point, node)."""
    factors = [np.ones_like(points)]
    for k in range(order):
        factors.append(factors[-1] * (order * points - k) / (k + 1))
    corners = points.shape[1]
    return np.array(factors)[lattice(corners, order), :, np.arange(corners)].prod(axis=1).T
