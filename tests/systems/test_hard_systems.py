"""Systems in which a shortcut that serves one species and one signal would go wrong."""

import importlib

import firedrake as fd
import numpy as np
import pytest

import firedrake_ks as ks
import small
from switchboard import field, interval


@pytest.mark.parametrize("tolerance", [None, 1e-4])
@pytest.mark.parametrize("rate", [1e4, 1e7, 1e10])
def test_species_in_fast_exchange_diffuse_at_their_mean_rate(rate, tolerance):
    fields = {
        "u": ks.Species(1.5, growth=lambda u, v: rate * (v - u)),
        "v": ks.Species(0.5, growth=lambda u, v: rate * (u - v)),
    }
    data = {name: field(interval(20), lambda x: 1 + np.cos(np.pi * x) / 2) for name in "uv"}
    history = ks.BDF(ks.System(fields), data, 2e-3, tolerance=tolerance).run(0.3)
    decay = 2 * 20**2 * (1 - np.cos(np.pi / 20))  # that of the lumped elements
    assert history.max[-1] - 1 == pytest.approx(np.exp(-0.3 * decay) / 2, rel=0.01)


def test_species_that_push_each_other_are_solved_as_by_newton():
    cells = ks.Species(1e-3, {"u": -1, "v": -1})
    ends = []
    for options in {}, {"strategy": "newton"}:
        data = {"u": field(interval(20), lambda x: 1 + x * x), "v": field(interval(20), np.cos)}
        model = ks.System({"u": cells, "v": cells}, flux=ks.ScharfetterGummel())
        stepper = ks.BDF(model, data, 1e-3, tolerance=1e-4, solver_parameters=options)
        ends.append(stepper.run(20.0)["u.second_moment"][-1])
    assert ends[0] == pytest.approx(ends[1], rel=1e-4)


@pytest.mark.parametrize("diffusivity", [0, 1e-6])
def test_tissue_keeps_its_shape_while_the_mesh_coarsens_around_it(diffusivity):
    mesh = fd.UnitIntervalMesh(10)
    data = {"u": ks.gaussian(mesh, 0.2, 1, 1e-4), "w": ks.gaussian(mesh, 0.75, 1, 2e-4)}
    model = ks.System({"u": ks.Species(), "w": ks.Signal(0, 0, diffusivity, 1)})
    history = ks.BDF(model, data, 1e-6, tolerance=1e-3, refinement=ks.Refinement()).run(0.5)
    assert history.vertices[-1] < history.vertices[0] / 2
    assert history["w.mass"] == pytest.approx(1, rel=1e-2)
    assert history["w.max"][-1] == pytest.approx(
        (2 * np.pi * (2e-4 + diffusivity)) ** -0.5, rel=0.02
    )


def test_refinement_keeps_a_tissue_between_its_bounds():
    tissue = field(interval(10), lambda x: x > 0.45)
    cells = ks.Species(lambda w: 1 - w, {"w": 0.1})
    data = {"u": field(interval(10), lambda x: np.exp(-40 * x * x)), "w": tissue}
    model = ks.System({"u": cells, "w": ks.Signal(0, 0, 0, 1)})
    history = ks.BDF(model, data, 1e-3, refinement=ks.Refinement(0.1)).run(0.01)
    assert history.vertices[-1] > 30
    assert (history["w.min"].min(), history["w.max"].max()) == pytest.approx((0, 1), abs=1e-12)


def test_signal_whose_hold_vanishes_only_at_the_guess_is_not_taken_for_singular():
    model, n = ks.KellerSegel(0, production=lambda n, c: n - c * c), field(interval(10), 9.0)
    with pytest.raises(ValueError, match="give a first guess"):
        ks.BDF(model, n, 0.1)
    assert ks.diagnostics.extrema(ks.BDF(model, n, 0.1, signal=1.0).signal) == pytest.approx((3, 3))


def test_refused_change_that_is_undone_leaves_no_trace_on_a_refined_mesh():
    alpha, data = field(interval(10), 1.0), ks.gaussian(interval(10).mesh(), 0.5, 1, 0.005)
    stepper = ks.BDF(ks.KellerSegel(alpha), data, 1e-3, refinement=ks.Refinement())
    alpha.assign(-3)
    with pytest.raises(ValueError, match="alpha must not be negative"):
        stepper.advance()
    alpha.assign(1)
    stepper.advance()
    assert ks.diagnostics.mass(stepper.signal) == pytest.approx(
        ks.diagnostics.mass(stepper.density)
    )


def test_signal_that_the_model_drives_below_zero_goes_there():
    model = ks.System({"u": ks.Species(), "c": ks.Signal(0, -0.1, 0, 1)})
    data = {"u": field(interval(10), 1.0), "c": field(interval(10), lambda x: 20 * x)}
    history = ks.BDF(model, data, 1e-2, tolerance=1e-3).run(1.0)
    assert history["c.min"] == pytest.approx(-0.1 * history.t, abs=1e-9)


def test_wall_that_opens_later_fills_an_empty_domain():
    t = fd.Constant(0.0)
    model = ks.System({"u": ks.Species(walls={1: ks.Influx(fd.conditional(t > 0.1, 1, 0))})})
    history = ks.BDF(model, field(interval(10), 0.0), 0.03, t=t, tolerance=1e-4).run(0.5)
    assert history.mass[-1] == pytest.approx(0.4, rel=1e-3)


def test_inflow_may_be_written_with_the_normal(tmp_path):
    flow, mesh = fd.Constant((3, 0)), small.square(10)

    def model(mesh):
        inlet = ks.Influx(-2 * fd.dot(flow, fd.FacetNormal(mesh)))
        return ks.System({"u": ks.Species(velocity=flow, walls={1: inlet, 2: ks.Outflow()})})

    ks.BDF(model(mesh), small.bump().assign(2), 0.01).run(
        0.02, callback=ks.Checkpoint(tmp_path / "a")
    )
    history = ks.restart(tmp_path / "a", model).run(0.04)
    assert [history.min, history.max] == pytest.approx(np.full((2, 5), 2.0))
    with pytest.raises(ValueError, match="growth holds a FacetNormal"):
        ks.BDF(ks.KellerSegel(growth=fd.FacetNormal(mesh)[0]), small.bump(), 0.1)


def test_wall_value_that_turns_negative_is_refused_then():
    t = fd.Constant(0.0)
    model = ks.System({"u": ks.Species(walls={1: ks.Dirichlet(1 - 10 * t)})})
    stepper = ks.BDF(model, field(interval(10), 1.0), 0.01, t=t)
    with pytest.raises(ValueError, match="Dirichlet value of u at 1 must not be negative"):
        stepper.run(0.3)
    assert stepper.t == pytest.approx(0.11)


def test_base_classes_keep_the_paths_of_the_first_release():
    observer = importlib.import_module("firedrake_ks.steppers.observer")
    assert issubclass(ks.Checkpoint, observer.Observer)
    assert issubclass(ks.Upwind, importlib.import_module("firedrake_ks.physics.fluxes").Flux)
