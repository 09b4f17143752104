"""Gradients before any replay, against finite differences of runs that were never taped."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import (
    Tape,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
)

import firedrake_ks as ks
from switchboard import field, interval

STEPS = 6
SCHEDULES = {
    "none": lambda: None,
    "revolve": lambda: Revolve(STEPS, 2),
    "mixed": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.RAM),
    "memory": SingleMemoryStorageSchedule,
}
TIGHT = {"snes_rtol": 1e-12}


@pytest.fixture(autouse=True)
def own_tape():
    with set_working_tape(Tape()):
        yield
        pause_annotation()


def real(value):
    return fd.Function(fd.FunctionSpace(interval(12).mesh(), "R", 0), val=value)


def wave(shift=0.0):
    return field(interval(12), lambda x: 10 + 8 * np.cos(np.pi * x) + shift * x)


class Study:
    """The sum over the steps of t ∫ n², with χ and the density moved by `shift`."""

    def __init__(self, shift=0.0, twist="", scheme=ks.BDF, **options):
        self.twist, self.scheme, self.options = (
            twist,
            scheme,
            {"solver_parameters": TIGHT} | options,
        )
        self.chi, self.n, self.rate, self.t = real(1 + shift), wave(shift), real(0.5), real(0.0)
        self.controls, self.sensitivity = [self.chi, self.n], self.chi
        if twist == "component":
            pair = fd.Function(interval(12) * interval(12))
            pair.sub(0).assign(self.n), pair.sub(1).assign(self.chi)
            self.controls, self.n, self.sensitivity = [pair], pair.sub(0), self.chi * 0 + 1
        if twist == "split":
            pair = fd.Function(interval(12) * interval(12)).assign(1 + shift)
            self.controls, self.sensitivity = [pair, self.n], fd.split(pair)[1]
        if twist == "restricted":
            space = fd.RestrictedFunctionSpace(interval(12), boundary_set=[1])
            self.controls[1] = self.n = fd.Function(space).interpolate(self.n)

    def run(self):
        model = ks.KellerSegel(sensitivity=self.sensitivity, growth=lambda n, c: self.rate * n)
        stepper, total = self.scheme(model, self.n, 0.01, t=self.t, **self.options), 0.0
        for step in get_working_tape().timestepper(iter(range(STEPS))):
            if step == 3 and self.twist == "edited coefficient":
                self.rate.dat.data[:] = 4.0
            if step == 3 and self.twist == "assigned and edited":
                self.rate.assign(2.0)
                self.rate.dat.data[:] = 4.0
            if step == 4 and self.twist == "edited coefficient":
                self.rate.dat.data[:] = -1.0
            if step == 3 and self.twist == "edited density":
                self.n.dat.data[:] = wave().dat.data_ro
            if step == 3 and self.twist == "longer step":
                stepper.dt = 0.06
            stepper.advance()
            total = total + fd.assemble(self.t * self.n**2 * fd.dx)
        return total

    def taped(self, schedule=None):
        set_working_tape(tape := Tape())
        if schedule is not None:
            tape.enable_checkpointing(schedule)
        continue_annotation()
        controls = [Control(control) for control in self.controls]
        functional = ReducedFunctional(self.run(), controls)
        pause_annotation()
        set_working_tape(Tape())
        return functional


def check(schedule, **case):
    def untaped(shift):
        return Study(shift, **case).run()

    def quotient(shift):
        return (untaped(shift + 1e-4) - untaped(shift - 1e-4)) / 2e-4

    def slope(functional):
        pairs = zip(functional.derivative(), directions, strict=True)
        return sum(fd.assemble(fd.action(*pair)) for pair in pairs)

    pairs = zip(Study(1.0, **case).controls, Study(**case).controls, strict=True)
    directions = [fd.Function(a.function_space()).assign(a - b) for a, b in pairs]
    at_start, moved = quotient(0.0), quotient(0.2)
    assert Study(**case).taped(schedule()).tlm(directions) == pytest.approx(at_start, rel=1e-6)
    functional = Study(**case).taped(schedule())
    assert slope(functional) == pytest.approx(at_start, rel=1e-6)
    assert functional(Study(0.2, **case).controls) == pytest.approx(untaped(0.2), rel=1e-9)
    assert functional.tlm(directions) == pytest.approx(moved, rel=1e-6)
    assert slope(functional) == pytest.approx(moved, rel=1e-6)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    "twist",
    ["", "edited coefficient", "assigned and edited", "edited density", "component", "split"],
)
def test_gradient_tangent_and_replay_are_those_of_untaped_runs(twist, schedule):
    check(SCHEDULES[schedule], twist=twist)


@pytest.mark.parametrize("schedule", ["revolve", "mixed"])
def test_schedule_keeps_a_past_state_that_one_step_passes_over(schedule):
    check(SCHEDULES[schedule], twist="longer step", order=3)


@pytest.mark.parallel(2)
def test_schedule_gives_the_gradient_on_two_ranks():
    check(SCHEDULES["revolve"], twist="edited coefficient")


def test_density_in_a_restricted_space_has_its_gradient():
    check(SCHEDULES["none"], twist="restricted")


@pytest.mark.parametrize("kind", ["lu", "ilu"])
def test_adjoint_by_one_application_of_a_preconditioner_is_still_exact(kind):
    options = TIGHT | {"adjoint_ksp_type": "preonly", "adjoint_pc_type": kind}
    check(SCHEDULES["none"], solver_parameters=options)


def test_idle_adjoint_solver_is_refused():
    functional = Study(solver_parameters={"adjoint_ksp_atol": 1e30}).taped()
    with pytest.raises(fd.ConvergenceError, match="adjoint solve left a large residual"):
        functional.derivative()


@pytest.mark.parametrize("schedule", ["none", "revolve"])
@pytest.mark.parametrize("same_stepper", [True, False])
def test_second_tape_knows_nothing_of_a_replay_of_the_first(same_stepper, schedule):
    def gradient(replay):
        chi, n, stepper = real(1.0), wave(), None
        for is_first in True, False:
            set_working_tape(tape := Tape())
            if (plan := SCHEDULES[schedule]()) is not None:
                tape.enable_checkpointing(plan)
            continue_annotation()
            control, penalty = Control(chi), fd.assemble(chi**2 * fd.dx)
            if is_first or not same_stepper:
                # A replay renews the preconditioners, which moves results by the solver's error.
                model = ks.KellerSegel(sensitivity=chi)
                stepper = ks.ImplicitEuler(model, n, 0.01, solver_parameters=TIGHT)
            for _ in tape.timestepper(iter(range(STEPS))):
                stepper.advance()
            functional = ReducedFunctional(fd.assemble(n**2 * fd.dx) + penalty, control)
            pause_annotation()
            if replay and is_first:
                functional(real(1.5))
        return float(functional.derivative().dat.data_ro[0])

    assert gradient(replay=True) == pytest.approx(gradient(replay=False), rel=1e-11)


def test_gradient_is_that_on_the_taped_mesh_if_it_has_moved_since():
    expected, functional = float(Study().taped().derivative()[0].dat.data_ro[0]), Study().taped()
    coordinates = interval(12).mesh().coordinates
    points = coordinates.dat.data_ro.copy()
    coordinates.dat.data[:] *= 2
    try:
        assert float(functional.derivative()[0].dat.data_ro[0]) == pytest.approx(expected)
    finally:
        coordinates.dat.data[:] = points
