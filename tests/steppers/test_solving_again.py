"""A stepper takes over what an earlier one has built, and finds what it would find alone."""

import gc
import weakref
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import continue_annotation, pause_annotation, set_working_tape

import firedrake_ks as ks
import random_models
from firedrake_ks.discretisation import shelf
from firedrake_ks.models.walls import Wall


def line():
    return fd.IntervalMesh(8, 4.0)


def data_on(mesh):
    return {"n": 1 + 0.1 * fd.cos(np.pi * fd.SpatialCoordinate(mesh)[0] / 2), "c": 1}


def pattern(chi=3.5, rate=1.5, **others):
    given = {"diffusivity": 0.25, "sensitivity": chi, "epsilon": 1.0} | others
    return ks.KellerSegel(growth=lambda n, c: rate * n * (1 - n), **given)


def solved(model, data, **options):
    stepper = ks.BDF(model, data, 0.1, **{"degree": 5} | options)
    history = stepper.run(1.0)
    return np.concatenate([stepper.density.dat.data_ro, history.mass, history.second_moment])


def alone(model, **options):
    return solved(model, data_on(line()), **options)


def same(values):
    return pytest.approx(values, rel=1e-11, abs=0)  # forms may add their terms in another order


@contextmanager
def counting_forms():
    gc.collect()  # compiling leaves cycles of frames, which hold the stepper that asked for it
    made, original = [], ufl.Form.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ufl.Form, "__init__", lambda *given: made.append(original(*given)))
        yield made


@pytest.mark.parametrize(
    "options", [{}, {"degree": 1}, {"tolerance": 1e-3, "refinement": ks.Refinement()}], ids=str
)
def test_other_constants_and_other_numbers_build_no_form_and_get_their_own_answer(options):
    data, chi = data_on(line()), fd.Constant(3.5)
    wanted = alone(pattern(3.6), **options)  # this one compiles
    with counting_forms() as forms:
        first = solved(pattern(chi), data, **options)
    assert forms
    with counting_forms() as forms:
        chi.assign(3.6)
        second = solved(pattern(chi), data, **options)
        third = solved(pattern(chi, rate=1.6), data, **options)
    assert not forms
    assert abs(second[:9] - first[:9]).max() > 1e-4 < abs(third[:9] - second[:9]).max()
    assert second == same(wanted)
    assert third == same(alone(pattern(3.6, rate=1.6), **options))


def test_a_timetable_and_a_kernel_that_are_made_anew_build_no_form_and_spoil_no_earlier_one():
    def model(feed, reach):
        cells = ks.Species(0.25, {"near": 0.5}, lambda n: feed * n)
        return ks.System({"n": cells, "near": ks.Convolution("n", lambda r: fd.exp(-r / reach))})

    def grown(model, mesh):
        return solved(model, {"n": data_on(mesh)["n"]}, t=t.assign(0), degree=1)

    t, mesh = fd.Constant(0.0), line()
    first = model(ks.timetable(t, [0.2, 0.5], [0.3, 0.7]), 0.4)
    second = model(ks.timetable(t, [0.3, 0.7], [0.9, 0.2]), 0.6)
    wanted, before = grown(second, line()), grown(first, mesh)
    with counting_forms() as forms:
        found, after = grown(second, mesh), grown(first, mesh)
    assert not forms
    assert after == same(before) and found == same(wanted)
    assert abs(found[:9] - before[:9]).min() > 1e-3


def test_other_numbers_in_data_and_in_a_new_timetable_need_no_other_kernel(monkeypatch):
    def noted(field, formula):
        kernels.append((formula * fd.dx).signature())
        return interpolate(field, formula)

    kernels, interpolate, t = [], fd.Function.interpolate, fd.Constant(0.0)
    monkeypatch.setattr(fd.Function, "interpolate", noted)
    for a in 0.6, 0.7:
        (x,) = fd.SpatialCoordinate(mesh := line())
        ks.BDF(pattern(), {"n": 1 + a * fd.exp(-x * x), "c": 1}, 0.1)
        kernels.append((ks.timetable(t, [0.2, a], [0.3, a]) * fd.dx(mesh)).signature())
    assert len(kernels) == 4 and kernels[:2] == kernels[2:]


def test_a_simulation_is_repeated_with_no_new_form_or_mesh():
    data, chi = data_on(line()), fd.Constant(3.5)
    fresh = ks.simulate(pattern(3.501), data_on(line()), 1.0, 1e-3)  # this one compiles
    first = ks.simulate(pattern(chi), data, 1.0, 1e-3)
    with counting_forms() as forms:
        second = ks.simulate(pattern(chi.assign(3.501)), data, 1.0, 1e-3)
    assert not forms
    assert second.fields["n"].function_space().mesh() is first.fields["n"].function_space().mesh()
    assert second.fields["n"].dat.data_ro == same(fresh.fields["n"].dat.data_ro)
    assert abs(first.fields["n"].dat.data_ro - fresh.fields["n"].dat.data_ro).max() > 1e-5


def test_a_stepper_that_is_still_there_keeps_its_own_numbers_and_its_model():
    data, models = data_on(line()), [pattern(3.5), pattern(2.5), pattern(1.5)]
    solved(models[2], data)
    steppers = [ks.BDF(model, data, 0.1, degree=5) for model in models[:2]]
    for _ in range(10):
        for stepper in steppers:
            stepper.advance()
    for stepper, model in zip(steppers, models, strict=False):
        assert stepper.model is model
        assert stepper.density.dat.data_ro == same(alone(model)[:41])


@pytest.mark.parametrize(
    "other",
    [
        pattern(epsilon=0.0),
        pattern(0.1, signal_diffusivity=0.0),
        pattern(lambda n, c: 3.5 / (1 + c)),
        pattern(production=lambda n, c: c),
        pattern(symmetry=ks.Radial(2)),
    ],
    ids=["elliptic", "tissue", "saturating", "other field", "radial"],
)
@pytest.mark.filterwarnings("ignore:the initial data of signal are not used")
def test_a_model_that_differs_in_more_than_a_number_gets_its_own_answer(other):
    data, options = data_on(line()), {"refinement": ks.Refinement()}
    solved(pattern(), data, **options)
    assert solved(other, data, **options) == same(alone(other, **options))


def test_a_callable_and_a_wall_that_read_a_changed_variable_see_it():
    @dataclass(frozen=True, eq=False)
    class Leak(Wall):
        def outward_flux(self, u, speed, at):
            return leak * u

    def growth(n):
        return rate * n * (1 - n)

    def mass(model, mesh):
        return ks.BDF(model, {"n": 0.5}, 0.1, mesh=mesh).run(1.0).mass[-1]

    for walls in {}, {2: Leak()}:
        model, mesh, found = ks.System({"n": ks.Species(growth=growth, walls=walls)}), line(), []
        for rate, leak in (0.5, 0.2), (0.5, 0.4), (1.5, 0.4):  # noqa: B007
            found.append(mass(model, mesh))
        assert found[2] == same(mass(model, line())) and found[2] > found[1] + 0.1
        assert (found[1] < found[0] - 0.05) == bool(walls)


@pytest.mark.parametrize("refinement", [None, ks.Refinement()])
def test_functions_and_a_mesh_that_change_without_a_trace_are_seen(refinement):
    def problem():
        x = fd.SpatialCoordinate(mesh := line())[0]
        decay = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x / 4)
        height = fd.Function(decay.function_space()).assign(0.1)
        arrays = [item.dat.data for item in (decay, height, mesh.coordinates)]
        return pattern(alpha=decay), {"n": 1 + height * fd.cos(x), "c": 1}, arrays

    for changed in range(3):
        found = []
        for is_first in True, False:
            model, data, arrays = problem()
            if not is_first:
                solved(model, data, refinement=refinement)
            arrays[changed] *= 1.5
            found.append(solved(model, data, refinement=refinement))
        assert found[1] == same(found[0])


def test_a_function_that_changes_during_the_second_run_reaches_its_refined_mesh():
    def masses(runs):
        decay = fd.Function(fd.FunctionSpace(mesh := line(), "CG", 1)).assign(1)
        model, data = pattern(alpha=decay), data_on(mesh)
        for _ in range(runs - 1):
            solved(model, data, refinement=ks.Refinement())
        stepper = ks.BDF(model, data, 0.1, degree=5, refinement=ks.Refinement())
        decay.assign(3)
        return stepper.run(1.0).of("c").mass

    assert masses(2) == same(alone := masses(1)) and alone[-1] < alone[0] / 2


def test_a_result_whose_mesh_the_user_has_stretched_spoils_no_later_run():
    data, options = data_on(line()), {"degree": 5, "refinement": ks.Refinement()}
    refined = ks.BDF(pattern(), data, 0.1, **options).density.function_space().mesh()
    refined.coordinates.dat.data[:] *= 2
    assert solved(pattern(), data, **options) == same(alone(pattern(), **options))


def test_a_later_stepper_leaves_a_tape_alone():
    space = fd.FunctionSpace(mesh := line(), "CG", 1)

    def taped(rate):
        start = fd.Function(space).interpolate(data_on(mesh)["n"])
        stepper = ks.BDF(pattern(rate=rate), {"n": start, "c": 1}, 0.1)
        with set_working_tape() as tape:
            continue_annotation()
            try:
                control = Control(start)
                stepper.run(0.3)
                size = fd.assemble(stepper.density**2 * fd.dx)
            finally:
                pause_annotation()
        return size, ReducedFunctional(size, control, tape=tape)

    records = [taped(rate) for rate in (0.5, 2.5)]
    for size, functional in records:
        again = functional(fd.Function(space).interpolate(data_on(mesh)["n"]))
        assert again == pytest.approx(size, rel=1e-8)
    assert abs(records[0][0] - records[1][0]) > 1e-3


def test_what_is_kept_is_bounded_and_goes_with_its_mesh_or_for_the_next(monkeypatch):
    def problem_of(data, degree):
        return weakref.ref(ks.BDF(pattern(), data, 0.1, degree=degree)._work.problem)

    monkeypatch.setattr(shelf, "_ROOM", 1000)  # for what one stepper builds
    data = data_on(line())
    first = problem_of(data, 1)
    assert first() is not None
    second = problem_of(data, 5)
    gc.collect()
    assert first() is None and second() is not None
    third = problem_of(other := data_on(line()), 5)
    gc.collect()
    assert second() is None and third() is not None
    del other
    for _ in range(2):  # Firedrake's caches remember the last mesh
        fd.assemble(1 * fd.dx(line()))
        gc.collect()
    assert third() is None


@pytest.mark.parametrize("seed", [1, 3])
def test_a_random_model_that_is_solved_again_takes_the_same_steps(seed):
    draw = random_models.Draw(seed)
    problem = draw.problem()
    draw.problem, histories = lambda: problem, []
    for _ in range(2):
        if isinstance(problem.clock, fd.Constant):
            problem.clock.assign(0)
        histories.append(draw.stepper().run(draw.end * draw.second / 10))
    assert len(histories[0].t) > 5
    assert histories[1].t == same(histories[0].t) and histories[1].max == same(histories[0].max)


@pytest.mark.parallel(2)
def test_two_ranks_build_anew_and_agree():
    data = data_on(line())
    solved(pattern(), data)
    with counting_forms() as forms:
        again = solved(pattern(3.6), data)
    assert forms and again == same(alone(pattern(3.6)))
