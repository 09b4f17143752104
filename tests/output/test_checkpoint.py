"""A restarted run is the unbroken one."""

import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest

import firedrake_ks as ks
from restarts import DT, MODEL, assert_same_history, by_position, new_stepper

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_ks.AccuracyWarning")

GAMMA = 1 - 2**-0.5
SCHEMES = {
    "semi-implicit": (ks.SemiImplicitEuler, {}),
    "implicit": (ks.ImplicitEuler, {}),
    "bdf4": (ks.BDF, {"order": 4}),
    "midpoint": (ks.Midpoint, {}),
    "trapezoidal": (ks.Trapezoidal, {}),
    "sdirk": (ks.RungeKutta, {"tableau": ([[GAMMA, 0], [1 - GAMMA, GAMMA]], [1 - GAMMA, GAMMA])}),
    # The error estimate magnifies the solver's error, which is tolerance / 10 by default.
    "adaptive": (
        ks.BDF,
        {"order": 3, "tolerance": 1e-4, "solver_parameters": {"snes_rtol": 1e-12}},
    ),
}


def stop_at(steps):
    return lambda stepper: stepper.steps == steps


@pytest.mark.parametrize("scheme", SCHEMES)
def test_restarted_run_equals_the_unbroken_one(scheme, tmp_path):
    kind, options = SCHEMES[scheme]
    path, times = tmp_path / "new folder" / "é.h5", [2 * DT, 11 * DT]
    unbroken = new_stepper(kind, **options).run(12 * DT, snapshots=times, centre=(0.1,))
    first = new_stepper(kind, **options)
    first.run(
        12 * DT, snapshots=times, centre=(0.1,), until=stop_at(7), callback=ks.Checkpoint(path)
    )

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        second = ks.restart(path, MODEL, solver_parameters=options.get("solver_parameters"))
    assert type(second) is kind and second.density.name() == "cells"
    for name in "t", "dt", "steps", "order", "tolerance", "statistics":
        assert getattr(second, name) == getattr(first, name)
    history = second.run(12 * DT, snapshots=times)
    assert_same_history(history, unbroken)
    assert [snapshot.t for snapshot in history.snapshots] == times
    for mine, theirs in zip(history.snapshots, unbroken.snapshots, strict=True):
        assert by_position(mine.signal) == pytest.approx(by_position(theirs.signal), rel=1e-7)
    assert len(second.run(13 * DT).t) < 4  # only the first run continues the history
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_restart_keeps_a_parabolic_signal_its_boundary_data_and_the_clock(tmp_path):
    t, path = fd.Constant(0.0), tmp_path / "run.h5"

    def model(mesh):
        return ks.KellerSegel(epsilon=0.5, sensitivity=1 + fd.SpatialCoordinate(mesh)[0] * t)

    def bcs(space):
        return fd.DirichletBC(space, 1 + 9 * t, 2)

    n = new_stepper().density
    space = n.function_space()
    first = ks.BDF(model(space.mesh()), n, DT, signal=1.0, t=t, bcs=bcs(space))
    first.run(3 * DT, callback=ks.Checkpoint(path))
    first.run(6 * DT)
    second = ks.restart(path, model, t=t, bcs=bcs)
    assert float(t) == second.t == 3 * DT
    second.run(6 * DT)
    assert by_position(second.signal) == pytest.approx(by_position(first.signal), rel=1e-8)

    with pytest.raises(ValueError, match="depend on the time"):
        ks.restart(path, model, bcs=bcs)
    with pytest.raises(ValueError, match="sensitivity lives on a mesh"):
        ks.restart(path, first.model, t=t, bcs=bcs)
    with pytest.raises(TypeError, match="bcs must be a function"):
        ks.restart(path, model, t=t, bcs=bcs(space))
    with pytest.warns(UserWarning, match="number of bcs was 1 and is 0"):
        ks.restart(path, model, t=t)


def collapse(comm=fd.COMM_WORLD):
    mesh = fd.UnitSquareMesh(6, 6, comm=comm)
    n = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    n.interpolate(ks.gaussian(mesh, centre=(0.43, 0.52), mass=100, variance=1 / 40))
    return ks.BDF(MODEL, n, 5e-4, refinement=ks.Refinement(0.8, max_vertices=5000))


@pytest.mark.alone
@pytest.mark.parallel([1, 2])
def test_adapted_mesh_is_refined_further_after_a_restart_on_any_number_of_ranks(tmp_path):
    world = fd.COMM_WORLD
    one, two = (world.bcast(tmp_path) / name for name in ("one.h5", "two.h5"))
    first = collapse()
    first.run(3e-3, callback=ks.Checkpoint(one), snapshots=[0])
    stored = first.history
    unbroken = first.run(6e-3)
    assert stored.vertices[0] < stored.vertices[-1] < unbroken.vertices[-1]

    alone = ks.restart(one, MODEL, comm=fd.COMM_SELF)  # from all ranks to one
    assert alone.refinement == first.refinement
    start = alone.history.snapshots[0].density
    assert ks.diagnostics.extrema(start) == pytest.approx((stored.min[0], stored.max[0]), rel=1e-14)
    if world.rank == 0:
        ks.Checkpoint(two).write(alone)
    world.Barrier()
    for stepper in ks.restart(one, MODEL), ks.restart(two, MODEL):  # and back again
        history = stepper.run(6e-3)
        for name in "vertices", "max", "second_moment":
            assert history[name][-len(unbroken.t) :] == pytest.approx(unbroken[name], rel=1e-7)


def test_periodic_mesh_stays_periodic(tmp_path):
    first = new_stepper(mesh=fd.PeriodicUnitIntervalMesh(16))
    first.run(2 * DT, callback=ks.Checkpoint(tmp_path / "run.h5"))
    history = ks.restart(tmp_path / "run.h5", MODEL).run(5 * DT)
    assert history.max[2:] == pytest.approx(first.run(5 * DT).max, rel=1e-8)
    assert history.undefined == first.history.undefined


def test_negative_dip_of_a_long_step_survives_a_restart(tmp_path):
    first = new_stepper(ks.Trapezoidal)
    first.density.dat.data[:] = np.arange(17) == 8
    first.advance()
    assert first.density.dat.data_ro.min() < -0.1
    ks.Checkpoint(tmp_path / "run.h5").write(first)
    second = ks.restart(tmp_path / "run.h5", MODEL)
    assert np.array_equal(by_position(second.density), by_position(first.density))
    assert second.history is None


def test_writes_fall_on_multiples_of_every_and_on_the_end(tmp_path, monkeypatch):
    written = []
    monkeypatch.setattr(
        "firedrake_ks.output.archive.write",
        lambda _, contents: written.append(contents.record["steps"]),
    )
    stepper, checkpoint = new_stepper(), ks.Checkpoint(tmp_path / "run.h5", every=3)
    stepper.run(7 * DT, callback=checkpoint)
    stepper.run(9 * DT, callback=checkpoint)
    assert written == [3, 6, 7, 9]


def test_write_by_hand_takes_in_edits_and_steps_after_the_run(tmp_path):
    first = new_stepper()
    first.run(2 * DT)
    first.advance()
    first.density.assign(2 * first.density)
    ks.Checkpoint(tmp_path / "run.h5").write(first)
    second = ks.restart(tmp_path / "run.h5", MODEL)
    with pytest.raises(ValueError, match="centre must stay"):
        second.run(5 * DT, centre=(0.1,))
    history = second.run(5 * DT)
    assert history.t == pytest.approx(DT * np.arange(6))
    assert history.max[3:] == pytest.approx(first.run(5 * DT).max, rel=1e-8)


def test_file_of_the_first_format_still_restarts():
    """Written by new_stepper(order=3).run(5 * DT, snapshots=[2 * DT], callback=Checkpoint(...))."""
    stepper = ks.restart(Path(__file__).with_name("format_1.h5"), MODEL)
    assert (stepper.scheme_name, stepper.steps) == ("bdf3", 5)
    assert [snapshot.t for snapshot in stepper.history.snapshots] == [2 * DT]
    assert_same_history(stepper.run(9 * DT), new_stepper(order=3).run(9 * DT))


def test_plain_firedrake_reads_the_fields(tmp_path):
    stepper = new_stepper()
    stepper.run(DT, callback=ks.Checkpoint(tmp_path / "run.h5"))
    with fd.CheckpointFile(str(tmp_path / "run.h5"), "r") as file:
        density = file.load_function(file.load_mesh(), "density")
    assert np.array_equal(by_position(density), by_position(stepper.density))


def test_bad_arguments_are_refused_before_the_first_step(tmp_path):
    for every, error in (0, ValueError), (0.1, TypeError), (True, TypeError):
        with pytest.raises(error, match="every must"):
            ks.Checkpoint(tmp_path / "run.h5", every)
    with pytest.raises(TypeError, match="path must"):
        ks.Checkpoint(None)
    with pytest.raises(TypeError, match="model must"):
        ks.restart(tmp_path / "run.h5", ks.KellerSegel)
    (tmp_path / "file").touch()
    stepper = new_stepper()
    for path in tmp_path, tmp_path / "file" / "run.h5":
        with pytest.raises(OSError, match="cannot write the checkpoint"):
            stepper.run(DT, callback=ks.Checkpoint(path))
    assert stepper.steps == 0
    with pytest.raises(TypeError, match="can restore only"):
        new_stepper(type("Mine", (ks.BDF,), {})).run(
            DT, callback=ks.Checkpoint(tmp_path / "run.h5")
        )
