"""Whatever the forms depend on is followed between steps, or refused."""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest

import firedrake_ks as ks

FITTED = ks.ScharfetterGummel()


def wave(mesh=None):
    mesh = mesh or fd.UnitIntervalMesh(20)
    data = 10 + 8 * fd.cos(np.pi * fd.SpatialCoordinate(mesh)[0])
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(data)


def narrow(mesh):
    return ks.gaussian(mesh, 0.5, 1, 0.005)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("refined", [False, True])
def test_moved_coordinates_are_refused_until_they_are_moved_back(refined):
    mesh = fd.UnitIntervalMesh(20)
    options = {"refinement": ks.Refinement()} if refined else {}
    stepper = ks.ImplicitEuler(
        ks.KellerSegel(), narrow(mesh) if refined else wave(mesh), 1e-3, **options
    )
    stepper.advance()
    for moved in mesh, stepper.density.function_space().mesh():
        points = moved.coordinates.dat.data
        points[: moved.comm.rank == 0] -= 0.25
        with pytest.raises(ValueError, match="coordinates have changed"):
            stepper.advance()
        points[: moved.comm.rank == 0] += 0.25
    stepper.advance()
    assert stepper.steps == 2


@pytest.mark.parametrize("refined", [False, True])
def test_every_way_to_change_a_condition_acts_at_the_next_step(refined):
    mesh = fd.UnitIntervalMesh(20)
    (x,), level = fd.SpatialCoordinate(mesh), fd.Constant(2.0)
    bc = fd.DirichletBC(fd.FunctionSpace(mesh, "CG", 1), 1.0, "on_boundary")
    options = {"refinement": ks.Refinement()} if refined else {}
    data = narrow(mesh) if refined else wave(mesh)
    stepper = ks.ImplicitEuler(ks.KellerSegel(), data, 1e-4, bcs=bc, **options)
    for change, mean in [
        (lambda: bc.set_value(5.0), 5),
        (lambda: bc.set_value(level * x), 1),
        (lambda: level.assign(6), 3),
        (bc.homogenize, 0),
        (bc.restore, 3),
        (lambda: setattr(bc, "function_arg", 8 * x), 4),
    ]:
        change()
        stepper.advance()
        assert fd.assemble(stepper.signal * fd.ds) / 2 == pytest.approx(mean, abs=1e-13)


def test_set_value_is_the_same_jump_as_assign():
    peaks = []
    for assign in True, False:
        n, value = wave().assign(1), fd.Constant(0.0)
        bcs = [fd.DirichletBC(n.function_space(), *pair) for pair in ((value, 1), (0, 2))]
        stepper = ks.BDF(ks.KellerSegel(flux=FITTED), n, 4e-3, bcs=bcs)
        stepper.run(0.1)
        value.assign(2.0) if assign else bcs[0].set_value(fd.Constant(2.0))
        peaks.append(stepper.run(0.2).max[-1])
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-10)


@pytest.mark.filterwarnings("ignore:the restart has another model")
@pytest.mark.parametrize("pace", ["never", "once", "at every step"])
@pytest.mark.parametrize("where", ["constant", "expression", "law", "wall"])
def test_restart_treats_a_change_as_the_unbroken_run_does(where, pace, tmp_path):
    def run(broken):
        k, n = fd.Constant(0.5), wave()

        def model(mesh):
            (x,) = fd.SpatialCoordinate(mesh)
            chi = {"constant": k, "expression": k * x, "law": lambda n, c: k / (1 + c), "wall": 1}
            return ks.KellerSegel(sensitivity=chi[where], flux=FITTED)

        def bcs(space):
            return fd.DirichletBC(space, k if where == "wall" else 1.0, 1)

        def drift(_):
            k.assign(float(k) + 0.01 * (pace == "at every step"))

        space, path = n.function_space(), tmp_path / "run.h5"
        stepper = ks.BDF(model(space.mesh()), n, 4e-3, order=3, bcs=bcs(space))
        stepper.run(0.04, callback=[drift, ks.Checkpoint(path)])
        k.assign(2.0 if pace == "once" else float(k))
        stepper = ks.restart(path, model, bcs=bcs) if broken else stepper
        return stepper.run(0.08, callback=drift).max[-1]

    assert run(broken=True) == pytest.approx(run(broken=False), rel=1e-9)


def test_restart_names_an_expression_or_boundary_value_that_differs(tmp_path):
    def model(mesh, k=1):
        return ks.KellerSegel(sensitivity=k * fd.SpatialCoordinate(mesh)[0])

    n, path = wave(), tmp_path / "run.h5"
    space = n.function_space()
    ks.Checkpoint(path).write(ks.BDF(model(space.mesh()), n, 0.1, bcs=fd.DirichletBC(space, 1, 1)))
    with pytest.warns(UserWarning, match="sensitivity differs; the boundary data differs"):
        ks.restart(path, lambda mesh: model(mesh, 2), bcs=lambda V: fd.DirichletBC(V, 2, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ks.restart(path, model, bcs=lambda V: fd.DirichletBC(V, 1, 1))


def test_a_callable_is_read_once_whatever_the_mesh_does():
    mesh, rates = fd.UnitIntervalMesh(20), [0.0]
    model = ks.KellerSegel(growth=lambda n, c: rates[0] * n)
    stepper = ks.BDF(model, wave(mesh), 1e-3)
    rates[0], stepper.refinement = 5.0, ks.Refinement(0.02)
    history = stepper.run(3e-3)
    assert history.vertices[-1] > history.vertices[0]
    assert history.mass == pytest.approx(history.mass[0], rel=1e-13)


@pytest.mark.parametrize("restricted", [False, True])
def test_component_or_restricted_coefficient_is_followed_onto_a_refinement(restricted):
    def peak(indirect):
        mesh = fd.UnitIntervalMesh(20)
        space = fd.FunctionSpace(mesh, "CG", 1)
        chi = holder = fd.Function(space)
        if indirect and restricted:
            chi = holder = fd.Function(fd.RestrictedFunctionSpace(space, boundary_set=[1]))
        elif indirect:
            pair = fd.Function(space * space)
            chi, holder = fd.split(pair)[1], pair.sub(1)
        stepper = ks.BDF(
            ks.KellerSegel(sensitivity=chi), narrow(mesh), 1e-3, refinement=ks.Refinement()
        )
        stepper.advance()
        holder.interpolate(300 * fd.SpatialCoordinate(mesh)[0])
        return stepper.run(4e-3).max[-1]

    assert peak(indirect=True) == pytest.approx(peak(indirect=False), rel=1e-9)


def test_what_a_stepper_cannot_follow_is_refused_or_warned_of():
    stepper, t = ks.BDF(ks.KellerSegel(), wave(), 1e-3), fd.Constant(0.0)
    with pytest.raises(AttributeError, match="model cannot be replaced"):
        stepper.model = ks.KellerSegel(2.0)
    with pytest.raises(TypeError, match="refinement must be"):
        stepper.refinement = True
    with pytest.raises(TypeError, match="growth turns the time into a plain number"):
        ks.BDF(ks.KellerSegel(growth=lambda n, c: math.cos(t) * n), wave(), 1e-3, t=t)
    assert float(t) == 0
    with pytest.warns(UserWarning, match="holds the stepper's own Function"):
        ks.BDF(ks.KellerSegel(sensitivity=1 - stepper.density), stepper.density, 1e-3)


def test_refinement_that_is_set_later_is_checked_as_at_the_start():
    ring = ks.BDF(ks.KellerSegel(), wave(fd.PeriodicUnitSquareMesh(2, 3)), 1e-3)
    with pytest.raises(ValueError, match="three cells or more"):
        ring.refinement = ks.Refinement()
