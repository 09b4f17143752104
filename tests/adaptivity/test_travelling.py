"""A mesh follows an aggregate that moves, also round a periodic domain, and leaves no trail."""

import warnings

import firedrake as fd
import numpy as np
import pytest

import firedrake_ks as ks
import radial
from firedrake_ks.adaptivity.location import centres_and_sizes
from firedrake_ks.adaptivity.transfer import Transfer

PERIODIC = {
    "ring": lambda: fd.PeriodicUnitIntervalMesh(5),
    "torus": lambda: fd.PeriodicUnitSquareMesh(3, 4),
    "channel": lambda: fd.PeriodicRectangleMesh(4, 3, 1, 1, direction="x"),
    "box": lambda: fd.PeriodicUnitCubeMesh(3, 3, 3),
}
VARIANCE, D = 1e-3, 0.01


def carried(mesh, start, **options):
    """A bump that a uniform flow carries along x, while it spreads a little."""
    flow = [10.0] + [0.0] * (mesh.geometric_dimension - 1)
    model = ks.System({"u": ks.Species(D, velocity=flow)}, flux=ks.Galerkin())
    data = ks.gaussian(mesh, start, 1.0, VARIANCE)
    return ks.BDF(model, data, 4e-4, order=3, refinement=ks.Refinement(0.2), **options)


def sizes_near(mesh, x):
    centres, sizes = centres_and_sizes(mesh)
    return np.concatenate(mesh.comm.allgather(sizes[abs(centres[:, 0] - x) < 0.03]))


def check_arrival(stepper, history, start, end):
    mesh, variance = stepper.density.function_space().mesh(), VARIANCE + 2 * D * stepper.t
    exact = ks.gaussian(mesh, end, 1.0, variance)
    assert ks.diagnostics.lp_error(stepper.density, exact, p=1) < 0.05
    assert history.mass == pytest.approx(history.mass[0], rel=1e-13)
    assert sizes_near(mesh, start[0]).min() > 3 * sizes_near(mesh, end[0]).min()
    assert history.vertices.max() < 3 * history.vertices[0]


def test_moving_bump_leaves_no_fine_cells_behind():
    stepper = carried(fd.RectangleMesh(16, 8, 2, 1), (0.3, 0.5))
    check_arrival(stepper, stepper.run(0.12), (0.3, 0.5), (1.5, 0.5))


@pytest.mark.alone
@pytest.mark.parallel([1, 2])
def test_bump_is_followed_across_the_seam_and_a_restart_goes_on_alike(tmp_path):
    path = fd.COMM_WORLD.bcast(tmp_path) / "run.h5"
    first = carried(fd.PeriodicRectangleMesh(12, 6, 1.2, 0.6), (0.95, 0.3))
    stored = first.run(0.04, snapshots=[0, 0.04], callback=ks.Checkpoint(path))
    assert np.diff(stored.vertices).min() < 0
    unbroken = first.run(0.07)
    check_arrival(first, unbroken, (0.95, 0.3), (0.45, 0.3))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        second = ks.restart(path, first.model)
    for mine, theirs in zip(second.history.snapshots, stored.snapshots, strict=True):
        assert ks.diagnostics.extrema(mine.density) == ks.diagnostics.extrema(theirs.density)
    history = second.run(0.07)
    assert np.array_equal(history.vertices[-len(unbroken.t) :], unbroken.vertices)
    assert history.max[-1] == pytest.approx(unbroken.max[-1], rel=1e-6)
    # Each rank coarsens its own part, so other ranks may choose a few other cells.
    alone = ks.restart(path, first.model, comm=fd.COMM_SELF)
    check_arrival(alone, alone.run(0.07), (0.95, 0.3), (0.45, 0.3))


def test_mesh_returns_to_the_users_own_as_a_bump_dissolves():
    mesh = fd.UnitSquareMesh(12, 12)
    data = ks.gaussian(mesh, (0.4, 0.5), 1.0, 1e-3)
    stepper = ks.BDF(ks.KellerSegel(), data, 1e-5, tolerance=1e-3, refinement=ks.Refinement())
    history = stepper.run(1.0)
    assert history.vertices[0] > 2 * history.vertices[-1] == 2 * 13**2
    assert history.mass == pytest.approx(history.mass[0], rel=1e-13)


@pytest.mark.parallel([1, 2])
def test_refined_periodic_mesh_keeps_its_seams_its_walls_and_its_fields():
    random = np.random.default_rng(0)
    for name, build in PERIODIC.items():
        mesh = build()
        fields = [fd.Function(fd.FunctionSpace(mesh, *kind)) for kind in (("CG", 1), ("DG", 0))]
        for field in fields:
            field.dat.data[:] = random.random(field.dat.data.shape)
        squares = [fd.assemble(field**2 * fd.dx) for field in fields]
        for _ in range(2):
            transfer = Transfer(mesh, 2 * random.random(mesh.cell_set.size) + 0.3)
            fields, mesh = list(map(transfer.function, fields)), transfer.fine
        assert [fd.assemble(field**2 * fd.dx) for field in fields] == pytest.approx(squares), name
        assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(1)
        assert fd.assemble(1 * fd.ds(mesh)) == pytest.approx(2 * (name == "channel"))
        if name == "channel":
            assert fd.assemble(fd.SpatialCoordinate(mesh)[1] * fd.ds(4)) == pytest.approx(1)


def test_collapse_on_the_seam_comes_at_the_time_of_one_in_the_middle():
    """With a fast decay the signal does not reach round the torus."""
    model, torus = ks.KellerSegel(alpha=200), fd.PeriodicUnitSquareMesh(8, 8)
    on_the_seam = sum(ks.gaussian(torus, (x, 0.5), 20 * np.pi, 0.001) for x in (0, 1))
    inside = ks.gaussian(fd.UnitSquareMesh(8, 8), (0.5, 0.5), 20 * np.pi, 0.001)
    found, twin = (
        ks.find_blowup(model, x, 1.0, rtol=0.05, peak=1e7) for x in (on_the_seam, inside)
    )
    truth = radial.solve(radial.gaussian(20 * np.pi, 0.001), alpha=200).time
    assert abs(found.time - truth) <= found.error <= 0.05 * truth
    assert found.location % 1 == pytest.approx([0, 0.5], abs=1e-3)
    assert found.mass == pytest.approx(twin.mass, rel=0.01)
