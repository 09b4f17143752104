"""The compressed sums against the plain double sum."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from firedrake_ks.discretisation.potential import fundamental_solution, heat_kernel_quadrature
from firedrake_ks.discretisation.summation import BoxSum, TreeSum, box_lattice


def lattice_and_faces(*axes):
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    return points, points[((points == points.min(0)) | (points == points.max(0))).any(axis=1)]


def with_collapsed_core(points, count):
    """Adds points at distances from 1e-6 to 0.5 about an off-centre core."""
    random = np.random.default_rng(0)
    directions = random.normal(size=(count, points.shape[1]))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.vstack([points, 0.2 + directions * 10 ** random.uniform(-6, -0.3, (count, 1))])


def assert_sums_match(fast_sum, kernel, targets, sources):
    distance = cdist(targets, sources)
    matrix = np.where(distance > 0, kernel(distance + (distance == 0)), 0)
    random = np.random.default_rng(1)
    charges = random.normal(size=len(sources))
    exact = matrix @ charges
    assert np.abs(fast_sum(charges) - exact).max() < 1e-9 * np.abs(exact).max()
    # A collapse puts all the mass on a few vertices, so single columns must be right too.
    for j in random.choice(len(sources), 40):
        column = fast_sum(1.0 * (np.arange(len(sources)) == j))
        assert np.abs(column - matrix[:, j]).max() < 1e-9 * np.abs(matrix[:, j]).max()


@pytest.mark.parametrize("decay", [0, 4])
@pytest.mark.parametrize("dimension, cells", [(2, 64), (3, 10)])
def test_tree_sum_is_accurate_and_compressed_across_six_decades(dimension, cells, decay):
    points, targets = lattice_and_faces(*[np.linspace(-1, 1, cells + 1)] * dimension)
    sources = with_collapsed_core(points, 12_000)
    kernel = partial(fundamental_solution, dimension=dimension, decay=decay)
    tree = TreeSum(kernel, targets, sources)
    assert tree.entries < 0.5 * len(targets) * len(sources)
    assert_sums_match(tree, kernel, targets, sources)


def test_tree_sum_stores_far_less_than_the_dense_growth():
    kernel = partial(fundamental_solution, dimension=2, decay=0)
    entries = []
    for cells in 80, 320:
        sources, targets = lattice_and_faces(*[np.linspace(-1, 1, cells + 1)] * 2)
        entries.append(TreeSum(kernel, targets, sources).entries)
    assert entries[1] < 24 * entries[0]  # 16 times the points, and 64 times the dense entries


@pytest.mark.parametrize("decay", [0, 1e-6, 4, 100])
def test_box_sum_is_accurate_on_part_of_an_uneven_lattice(decay):
    axes = 0.01 * np.sinh(np.linspace(-5, 5, 13)), np.linspace(0, 1, 8), np.geomspace(1, 1.3, 10)
    points, targets = lattice_and_faces(*axes)
    sources = points[points[:, 0] + points[:, 1] < 0.3]
    gaussians = heat_kernel_quadrature(decay, np.diff(axes[0]).min(), longest=2)
    box = BoxSum(box_lattice(targets, len(points)), targets, sources, *gaussians)
    kernel = partial(fundamental_solution, dimension=3, decay=decay)
    assert_sums_match(box, kernel, targets, sources)


def test_only_the_faces_of_a_small_lattice_count_as_a_box():
    points, faces = lattice_and_faces(*[np.arange(5.0)] * 3)
    assert box_lattice(faces, max_points=125) is not None
    assert box_lattice(faces, max_points=124) is None
    assert box_lattice(points, max_points=125) is None
