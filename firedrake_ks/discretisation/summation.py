"""Fast sums Σ_j kernel(|x_i − y_j|) q_j over sources y at targets x, leaving out y_j = x_i.

Both sums are fixed linear maps of the charges q, in plain NumPy on one rank.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

__all__ = ["BoxSum", "TreeSum", "box_lattice", "lie_on_lattice"]

Kernel = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-10
# Below these sizes a dense block is quicker to build and to apply than its factors.
_DENSE_ENTRIES = 50_000
_DENSE_SIDE = {1: 8, 2: 64, 3: 400}
_PROBES = 8


class TreeSum:
    """The sum for any points: a tree of source clusters, each of low rank to its far targets."""

    def __init__(self, kernel: Kernel, targets: np.ndarray, sources: np.ndarray) -> None:
        self._target_count = len(targets)
        # Each block is its rows, its columns, and the factors to apply to the charges in turn.
        self._blocks: list[tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]] = []
        dense_side = _DENSE_SIDE[targets.shape[1]]

        pending = [(np.arange(len(targets)), np.arange(len(sources)))]
        while pending:
            rows, columns = pending.pop()
            if not len(rows) or not len(columns):
                continue
            cluster = sources[columns]
            low, high = cluster.min(axis=0), cluster.max(axis=0)
            diameter = np.linalg.norm(high - low)
            small = len(columns) <= dense_side or len(rows) * len(columns) <= _DENSE_ENTRIES
            if small or diameter == 0:
                self._blocks.append((rows, columns, (_dense(kernel, targets[rows], cluster),)))
                continue
            gap = np.linalg.norm(targets[rows] - targets[rows].clip(low, high), axis=1)
            far = gap >= diameter / 2
            # A few far targets are better left to the children than given a block of full rank.
            if far.all() or far.sum() > dense_side:
                nearest_first = rows[far][np.argsort(gap[far])]
                factors = _cross_approximation(kernel, targets[nearest_first], cluster)
                self._blocks.append((nearest_first, columns, factors))
                rows = rows[~far]
            part = _split(cluster, low, high)
            pending += [(rows, columns[part]), (rows, columns[~part])]

    @property
    def entries(self) -> int:
        """How many numbers are stored, which is also the work in one sum."""
        return sum(factor.size for *_, factors in self._blocks for factor in factors)

    def __call__(self, charges: np.ndarray) -> np.ndarray:
        values = np.zeros(self._target_count)
        for rows, columns, factors in self._blocks:
            product = charges[columns]
            for factor in factors:
                product = factor @ product
            values[rows] += product
        return values


def _dense(kernel: Kernel, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
    distance = cdist(targets, sources)
    coincident = distance == 0
    distance[coincident] = 1
    block = kernel(distance)
    block[coincident] = 0
    return block


def _split(cluster: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Marks one of a cluster's two children: its crowded core if it has one, or else a half."""
    # A refined core seen from the boundary has a very low rank, so it is kept in one piece.
    from_median = np.linalg.norm(cluster - np.median(cluster, axis=0), axis=1)
    core = from_median < np.linalg.norm(high - low) / 32
    if core.mean() > 0.5:
        return core
    axis = np.argmax(high - low)
    return cluster[:, axis] - low[axis] < (high[axis] - low[axis]) / 2


def _cross_approximation(
    kernel: Kernel, targets: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Factors (V, U) with block ≈ U V, by Gaussian elimination on a few rows and columns.

    A small pivot row alone can end the elimination too early. So it goes on until whole probe
    columns, of sources spread over the cluster, are matched as well.
    """
    max_rank = len(targets) * len(sources) // (len(targets) + len(sources))
    probes = _spread(sources, _PROBES)
    probe_error = kernel(cdist(sources[probes], targets))
    threshold = _TOLERANCE * np.abs(probe_error).max()
    left, right = np.empty((0, len(targets))), np.empty((0, len(sources)))
    unused = np.ones(len(targets), dtype=bool)
    rank, i, small_rows = 0, 0, 0
    while rank < max_rank and unused.any():
        unused[i] = False
        row = kernel(cdist(targets[i : i + 1], sources)[0]) - left[:rank, i] @ right[:rank]
        j = np.abs(row).argmax()
        if abs(row[j]) <= threshold:
            small_rows += 1
            if small_rows == 3:
                return right[:rank].copy(), left[:rank].T.copy()
            i = int(np.where(unused, np.abs(probe_error).max(axis=0), -1).argmax())
            continue
        if rank == len(left):
            left, right = (np.pad(factor, ((0, rank + 32), (0, 0))) for factor in (left, right))
        column = kernel(cdist(sources[j : j + 1], targets)[0]) - right[:rank, j] @ left[:rank]
        left[rank], right[rank] = column, row / row[j]
        probe_error -= np.outer(right[rank, probes], column)
        rank, small_rows = rank + 1, 0
        i = int(np.where(unused, np.abs(column), -1).argmax())
    return (_dense(kernel, targets, sources),)


def _spread(points: np.ndarray, count: int) -> list[int]:
    """Indices of `count` points, each as far as can be from those before it."""
    chosen, distance = [], np.full(len(points), np.inf)
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(points[chosen[-1:]], points)[0])
    return chosen


def box_lattice(targets: np.ndarray, max_points: int) -> list[np.ndarray] | None:
    """The axes of a small 3D lattice on whose six faces all targets lie, if there is one."""
    if targets.shape[1] != 3:
        return None
    axes = [np.unique(coordinate) for coordinate in targets.T]
    on_a_face = ((targets == targets.min(axis=0)) | (targets == targets.max(axis=0))).any(axis=1)
    small = np.prod([float(len(axis)) for axis in axes]) <= max_points
    return axes if small and on_a_face.all() else None


def lie_on_lattice(points: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """Marks the points that have each coordinate on the matching axis."""
    return np.all([np.isin(*pair) for pair in zip(points.T, axes, strict=True)], axis=0)


class BoxSum:
    """The sum from points of a 3D lattice to its faces, for the kernel Σ_k w_k exp(−a_k r²).

    In 3D the ranks in a `TreeSum` run to hundreds. A Gaussian factors along the axes instead, so
    on a lattice each term costs three small matrix products, and next to nothing is stored.
    """

    def __init__(
        self,
        axes: list[np.ndarray],
        targets: np.ndarray,
        sources: np.ndarray,
        weights: np.ndarray,
        exponents: np.ndarray,
    ) -> None:
        # The sources span their own part of the lattice, which shrinks as ranks are added.
        source_axes = [np.unique(coordinate) for coordinate in sources.T]
        self._shape = tuple(len(axis) for axis in source_axes)
        self._source_index = tuple(map(np.searchsorted, source_axes, sources.T))
        self._weights = weights
        # The cap on the exponent avoids slow subnormal products.
        self._gaussians = [
            np.exp(-np.minimum(exponents[:, None, None] * np.subtract.outer(x, y) ** 2, 200))
            for x, y in zip(axes, source_axes, strict=True)
        ]

        index = np.array(list(map(np.searchsorted, axes, targets.T)))
        at_end = index == np.array([[len(axis) - 1] for axis in axes])
        normal = ((index == 0) | at_end).argmax(axis=0)
        self._faces = []
        for axis in range(3):
            rows = np.flatnonzero(normal == axis)
            in_face = np.delete(index, axis, axis=0)[:, rows]
            self._faces.append((rows, (at_end[axis, rows].astype(int), *in_face)))

        self._target_count = len(targets)
        shared = lie_on_lattice(targets, source_axes)
        self._shared_rows = np.flatnonzero(shared)
        self._shared_index = tuple(map(np.searchsorted, source_axes, targets[shared].T))

    def __call__(self, charges: np.ndarray) -> np.ndarray:
        lattice = np.zeros(self._shape)
        np.add.at(lattice, self._source_index, charges)
        values = np.empty(self._target_count)
        for axis, (rows, index) in enumerate(self._faces):
            first, second = (self._gaussians[other] for other in range(3) if other != axis)
            to_faces = self._weights[:, None, None] * self._gaussians[axis][:, [0, -1]]
            planes = np.tensordot(to_faces, lattice, axes=(2, axis))  # term, face, first, second
            faces = np.tensordot(first[:, None] @ planes, second, axes=((0, 3), (0, 2)))
            values[rows] = faces[index]
        values[self._shared_rows] -= self._weights.sum() * lattice[self._shared_index]
        return values
