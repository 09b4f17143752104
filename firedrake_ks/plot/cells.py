"""A distributed field as plain arrays on every rank: its cells' corners and its values there."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, VectorFunctionSpace
from pyadjoint import no_annotations

Plane = tuple[str, float]
AXES = ("x", "y", "z")
_PIECES = 4  # of a curved edge

# With a tetrahedron's corners sorted by height, the edges that a plane cuts, as triangles,
# by the number of corners below it.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Cells:
    """Intervals or triangles. They share no corners, so a periodic seam needs no special care."""

    points: np.ndarray  # (cell, corner, coordinate)
    values: np.ndarray  # (cell, corner)
    labels: tuple[str, ...]  # of the coordinates
    plane: Plane | None = None  # where a 3D mesh was cut

    @property
    def is_graph(self) -> bool:
        """Whether the field depends on one coordinate, and so is drawn as a curve."""
        return len(self.labels) == 1

    @property
    def is_spatial(self) -> bool:
        """Whether the cells need 3D axes."""
        return len(self.labels) == 3

    def within(self, window: np.ndarray) -> "Cells":
        """Return the cells whose bounding boxes meet a window of (low, high) rows."""
        meets = (self.points.max(axis=1) > window[:, 0]) & (self.points.min(axis=1) < window[:, 1])
        keep = meets.all(axis=1)
        if not keep.any():
            raise ValueError(f"window {window.tolist()} holds no cell; move it onto the mesh")
        return replace(self, points=self.points[keep], values=self.values[keep])

    def split(self, marked: np.ndarray) -> "Cells":
        """Return the same piecewise linear field, with each marked triangle cut into four."""
        corners = np.dstack([self.points, self.values])
        middles = (corners[marked] + np.roll(corners[marked], -1, axis=1)) / 2
        tips = np.stack([corners[marked], middles, np.roll(middles, 1, axis=1)], axis=2)
        corners = np.concatenate([corners[~marked], middles, *tips.swapaxes(0, 1)])
        return replace(self, points=corners[..., :-1], values=corners[..., -1])


@no_annotations
def gather(
    field: Function | MeshGeometry, plane: Plane | None = None, *, outlines: bool = False
) -> Cells:
    """Collect a scalar Function, or a bare mesh, on every rank. A 3D mesh is cut by a plane.

    A curved triangle comes as several straight ones or, with `outlines`, as one polygon.
    """
    is_mesh = isinstance(field, MeshGeometry)
    mesh = field if is_mesh else field.function_space().mesh()
    if not mesh.ufl_cell().is_simplex:
        raise ValueError(
            f"plots need intervals, triangles or tetrahedra, got {mesh.ufl_cell()} cells; "
            "use firedrake.pyplot for this mesh"
        )
    is_curved = mesh.topological_dimension == 2 and mesh.coordinates.ufl_element().degree() > 1
    sample = partial(_on_pieces, outlines=outlines) if is_curved else _at_corners
    points = sample(mesh.coordinates)
    values = np.zeros(points.shape[:2]) if is_mesh else sample(field)[..., 0]
    labels = AXES[: points.shape[2]]
    if mesh.topological_dimension == 3:
        plane = _checked_plane(plane, points, values, mesh)
        points, values = _cut(points, values, plane, mesh)
        labels = tuple(axis for axis in AXES if axis != plane[0])
    elif plane is not None:
        raise ValueError(
            f"plane cuts a mesh of tetrahedra, got {mesh.ufl_cell()} cells; leave it out"
        )
    points, values = (np.concatenate(mesh.comm.allgather(part)) for part in (points, values))
    if len(points) == 0:
        raise ValueError(f"plane {plane} misses the mesh; choose a position inside it")
    return Cells(points, values, labels, plane)


def check_scalar(function: object) -> None:
    """Raise unless given a scalar Function."""
    if not isinstance(function, Function):
        raise TypeError(
            f"expected a Function, got {type(function).__name__}; "
            'interpolate an expression into FunctionSpace(mesh, "CG", 1) first'
        )
    if function.ufl_shape != ():
        raise ValueError(
            f"expected a scalar Function, got shape {function.ufl_shape}; plot one component"
        )


def _at_corners(function: Function) -> np.ndarray:
    """Values at the corners of this rank's own cells, as (cell, corner, component)."""
    space = function.function_space()
    mesh, element = space.mesh(), space.ufl_element()
    if (element.family(), element.degree()) != ("Lagrange", 1):
        # The default variant of DG1 has its nodes inside the cell.
        make = VectorFunctionSpace if function.ufl_shape else FunctionSpace
        space = make(mesh, "DG", 1, variant="equispaced")
        function = Function(space).interpolate(function)
    data = function.dat.data_ro_with_halos.real.reshape(-1, space.value_size)
    return data[space.cell_node_map().values]


def _on_pieces(function: Function, outlines: bool) -> np.ndarray:
    """As `_at_corners`, for the small triangles of each triangle, or the polygon around them."""
    make, k = VectorFunctionSpace if function.ufl_shape else FunctionSpace, _PIECES
    space = make(function.function_space().mesh(), "DG", k, variant="equispaced")
    duals = space.finat_element.fiat_equivalent.dual_basis()
    places = np.rint([k * np.array(next(iter(dual.get_point_dict()))) for dual in duals])
    node = {(int(i), int(j)): number for number, (i, j) in enumerate(places)}
    if outlines:
        sides = [[(i, 0), (k - i, i), (0, k - i)] for i in range(k)]
        shapes = [[place for side in zip(*sides, strict=True) for place in side]]
    else:
        shapes = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in node if i + j < k]
        shapes += [[(i + 1, j + 1), (i, j + 1), (i + 1, j)] for i, j in node if i + j < k - 1]
    nodes = space.cell_node_map().values[:, [[node[place] for place in shape] for shape in shapes]]
    data = Function(space).interpolate(function).dat.data_ro_with_halos.real
    return data.reshape(-1, space.value_size)[nodes.reshape(-1, len(shapes[0]))]


def _checked_plane(
    plane: Plane | None, points: np.ndarray, values: np.ndarray, mesh: MeshGeometry
) -> Plane:
    """The given plane; else the level of the peak nearest to the middle of the mesh."""
    if plane is None:
        heights = points[..., 2]
        low = min(mesh.comm.allgather(heights.min(initial=np.inf)))
        high = max(mesh.comm.allgather(heights.max(initial=-np.inf)))
        values = np.nan_to_num(values, nan=-np.inf)
        peak = max(mesh.comm.allgather(values.max(initial=-np.inf)))
        levels = np.unique(np.concatenate(mesh.comm.allgather(np.unique(heights[values == peak]))))
        return "z", float(levels[np.abs(levels - (low + high) / 2).argmin()])
    try:
        axis, position = plane
        return AXES[AXES.index(axis)], float(position)
    except (TypeError, ValueError):
        raise ValueError(
            f'plane must be an axis and a position, such as ("z", 0.5), got {plane!r}'
        ) from None


def _cut(
    points: np.ndarray, values: np.ndarray, plane: Plane, mesh: MeshGeometry
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles in which a plane meets tetrahedra, and the linear interpolant on them."""
    axis = AXES.index(plane[0])
    heights = points[..., axis] - plane[1]
    # A face in the plane belongs to the cell above it, so at the top of the mesh look downwards.
    if max(mesh.comm.allgather(heights.max(initial=-np.inf))) <= 0:
        heights = -heights
    met = (heights.min(axis=1) <= 0) & (heights.max(axis=1) > 0)
    corners = np.dstack([heights[met], np.delete(points[met], axis, axis=2), values[met]])
    corners = np.take_along_axis(corners, corners[..., :1].argsort(axis=1), axis=1)
    below = (corners[..., 0] <= 0).sum(axis=1)

    pieces = []
    for count, triangles in _CUT_EDGES.items():
        cells = corners[below == count]
        for edges in np.array(triangles):
            lower, upper = cells[:, edges[:, 0]], cells[:, edges[:, 1]]
            fraction = lower[..., :1] / (lower[..., :1] - upper[..., :1])
            pieces.append(lower + fraction * (upper - lower))
    cut = np.concatenate(pieces)
    sides = cut[:, 1:, 1:3] - cut[:, :1, 1:3]
    # A cell that only touches the plane leaves a triangle of no area.
    cut = cut[sides[:, 0, 0] * sides[:, 1, 1] != sides[:, 0, 1] * sides[:, 1, 0]]
    return cut[..., 1:3], cut[..., 3]
