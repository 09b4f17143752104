"""The boundary potential against the plain sum and against exact integrals."""

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from firedrake_ks.data import graded_mesh
from firedrake_ks.discretisation.potential import BoundaryPotential, fundamental_solution


def vertices(mesh):
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def cube_with_moved_interior():
    """Some vertices lie on the boundary's lattice and some do not, as after a refinement."""
    mesh = fd.UnitCubeMesh(8, 7, 6)
    x = mesh.coordinates.dat.data
    x[np.linalg.norm(x - 0.5, axis=1) < 0.3] += 0.01
    return mesh


MESHES = {
    "interval": lambda: fd.IntervalMesh(20, 3.0),
    "graded square": lambda: graded_mesh(70, 1.0, 1e-4, centre=(3, -1)),
    "disc": lambda: fd.UnitDiskMesh(3),
    "cube": cube_with_moved_interior,
    "ball": lambda: fd.UnitBallMesh(2),
}


def assert_matches_plain_sum(mesh):
    space = fd.FunctionSpace(mesh, "CG", 1)
    potential = BoundaryPotential(space)
    x = vertices(mesh)
    load = np.cos(7 * x.sum(axis=1)) + 0.5
    load[potential.nodes] = 0
    all_x, all_load = (np.concatenate(mesh.comm.allgather(array)) for array in (x, load))
    distance = cdist(x[potential.nodes], all_x[all_load != 0])
    for decay in 0, 2.5, 0.1, 0:  # more than the cache holds
        exact = fundamental_solution(distance, x.shape[1], decay) @ all_load[all_load != 0]
        error = np.abs(potential(load, decay) - exact).max(initial=0)
        assert error <= 1e-9 * np.abs(exact).max(initial=0)


@pytest.mark.parametrize("name", MESHES)
def test_potential_equals_the_plain_sum(name):
    assert_matches_plain_sum(MESHES[name]())


def test_faces_at_zero_are_handled_after_a_kernel_has_turned_subnormals_off():
    mesh = fd.UnitCubeMesh(8, 7, 6)
    fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh)[0])
    assert_matches_plain_sum(mesh)


@pytest.mark.parallel(2)
def test_potential_equals_the_plain_sum_on_two_ranks():
    for build in MESHES.values():
        assert_matches_plain_sum(build())
    mesh = fd.UnitSquareMesh(6, 6)
    potential = BoundaryPotential(fd.FunctionSpace(mesh, "CG", 1))
    assert mesh.comm.allreduce(len(potential.nodes)) == 24
    serial_mesh = fd.UnitSquareMesh(6, 6, comm=fd.COMM_SELF)
    serial = BoundaryPotential(fd.FunctionSpace(serial_mesh, "CG", 1))
    total = mesh.comm.allreduce(potential(1 + vertices(mesh)[:, 0], 1.0).sum())
    assert total == pytest.approx(serial(1 + vertices(serial_mesh)[:, 0], 1.0).sum(), rel=1e-12)


@pytest.mark.parametrize("decay", [0, 3])
@pytest.mark.parametrize("dimension, sphere_area", [(1, 2), (2, 2 * np.pi), (3, 4 * np.pi)])
def test_fundamental_solution_solves_its_equation_with_unit_flux(dimension, sphere_area, decay):
    def derivatives(r, h):
        before, value, after = fundamental_solution(r + h * np.arange(-1, 2), dimension, decay)
        return value, (after - before) / (2 * h), (after - 2 * value + before) / h**2

    value, slope, curvature = derivatives(0.7, 1e-4)
    assert curvature + (dimension - 1) * slope / 0.7 == pytest.approx(decay * value, abs=1e-6)
    _, slope, _ = derivatives(1e-5, 1e-8)
    assert -sphere_area * 1e-5 ** (dimension - 1) * slope == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "build, coarse, exact",
    [
        # ∫ B over the unit square from the middle of a side, and over the unit cube from the
        # middle of a face, by adaptive quadrature.
        (lambda cells: fd.UnitSquareMesh(cells, cells), 16, 0.10313136),
        (lambda cells: fd.UnitCubeMesh(cells, cells, cells), 8, 0.14266733),
    ],
)
def test_potential_of_a_source_up_to_the_boundary_converges_at_order_two(build, coarse, exact):
    errors = []
    for cells in coarse, 2 * coarse:
        mesh = build(cells)
        x = vertices(mesh)
        potential = BoundaryPotential(fd.FunctionSpace(mesh, "CG", 1))
        load = np.where((x == 0) | (x == 1), 0.5, 1).prod(axis=1) / cells ** x.shape[1]
        middle = (x[potential.nodes, 1:] == 0.5).all(axis=1)
        errors.append(np.abs(potential(load, 0)[middle] - exact).max())
    assert np.log2(errors[0] / errors[1]) > 1.8
    assert errors[1] < 2e-3 * exact


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: fd.PeriodicUnitSquareMesh(4, 4), "periodic"),
        (lambda: fd.PeriodicUnitSquareMesh(4, 4, direction="x"), "periodic"),
        (lambda: fd.UnitIcosahedralSphereMesh(1), "immersed"),
    ],
)
def test_meshes_that_are_not_part_of_flat_space_are_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        BoundaryPotential(fd.FunctionSpace(build(), "CG", 1))


@pytest.mark.parametrize("decay", [-1, np.nan, np.inf])
def test_negative_or_non_finite_decay_is_refused(decay):
    potential = BoundaryPotential(fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1))
    with pytest.raises(ValueError, match="decay"):
        potential(np.ones(3), decay)
