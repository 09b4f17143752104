"""The loop behind `Stepper.run`."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any, cast

import numpy as np
from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from firedrake_ks.discretisation.nodes import copy_of
from firedrake_ks.history.meter import Meter, checked_centre
from firedrake_ks.history.recorder import Recorder
from firedrake_ks.history.table import FIELD_COLUMNS, History, snapshot_of
from firedrake_ks.running import quantities
from firedrake_ks.running.crossing import Crossing, CrossingSearch
from firedrake_ks.running.engine import Engine
from firedrake_ks.running.interrupts import Interrupts
from firedrake_ks.running.observer import Observer
from firedrake_ks.running.progress import ProgressBar
from firedrake_ks.steppers.doses import Dose
from firedrake_ks.support import arguments
from firedrake_ks.support.errors import SolveError, SolverRefusal
from firedrake_ks.support.parallel import summed
from firedrake_ks.support.warn import warn_user

Callback = Callable[[Any], object]  # of the stepper
StepToward = Callable[[float, CrossingSearch | None], None]

_MIN, _MAX = map(FIELD_COLUMNS.index, ("min", "max"))


class Run:
    """One call of `Stepper.run`, which documents the arguments."""

    def __init__(
        self,
        stepper: Any,
        engine: Engine,
        t_end: float,
        callback: Callback | Sequence[Callback] | None,
        snapshots: Iterable[float],
        doses: Iterable[Dose],
        until: Callable[[Any], bool] | Crossing | None,
        progress: bool | None,
    ) -> None:
        self._stepper, self._engine = stepper, engine
        self._crossing = until if isinstance(until, Crossing) else None
        self._until = None if isinstance(until, Crossing) else until
        self._work, earlier = engine.work, engine.recorder
        is_continued = earlier and earlier.continues and earlier.history is stepper.history
        self._earlier = earlier if is_continued else None
        self._start, self._t_end = stepper.t, arguments.finite("t_end", t_end)
        if self._is_past(self._t_end):
            raise ValueError(f"t_end must not be before the stepper's t = {stepper.t}, got {t_end}")
        self._callbacks = _callables("callback", callback)
        _callables("until", None if self._until is None else [self._until])
        self._observers = [item for item in self._callbacks if isinstance(item, Observer)]
        self._snapshot_times = self._checked_snapshots(snapshots)
        self._doses = self._checked_doses(doses)
        if annotate_tape() and (self._doses or self._crossing):
            raise ValueError(
                "a run with a Dose or a Crossing cannot be taped; pause annotation, or run to a "
                "fixed time, and add a dose between two runs with field.interpolate(field + amount)"
            )
        wanted = [time for observer in self._observers for time in observer.times]
        wanted += [float(dose.time) for dose in self._doses]
        self._stops = sorted({*self._snapshot_times, *wanted}, reverse=True)
        self._bar = ProgressBar(stepper.density.comm, stepper.t, self._t_end, progress)
        self._meter: Meter | None = None
        self._search: CrossingSearch | None = None
        self._highest = [0.0] * self._work.scalars

    def execute(self, step_toward: StepToward, centre: Sequence[float] | None) -> History:
        """Take the steps."""
        stepper, engine, work = self._stepper, self._engine, self._work
        offset = np.zeros((len(work.fields), 2)) + work.past[-1].gains
        self._recorder = self._earlier or Recorder(work.equations, offset)
        self._history = history = self._recorder.history
        self._centre = history.centre if centre is None else centre
        if self._earlier and centre is not None and tuple(centre) != history.centre:
            raise ValueError(
                f"centre must stay {history.centre} to continue the checkpoint's history, "
                f"got {centre}; leave it out, or set stepper.history = None"
            )
        if self._crossing:
            self._search = CrossingSearch(self._crossing, self._quantity, stepper.t)
        is_dosed = self._give_doses()
        if not self._earlier:  # the history starts after the doses
            offset[:] = work.past[-1].gains
        self._record(0.0, new_row=not self._earlier or is_dosed or history.t[-1] != stepper.t)
        stepper.history, engine.recorder, self._recorder.continues = history, self._recorder, False
        on_sigterm = any(observer.handles_sigterm for observer in self._observers)
        with Interrupts(on_sigterm) as interrupts, self._bar, PETSc.Log.Stage("firedrake_ks run"):
            for observer in self._observers:
                observer.start(stepper)
            try:
                self._loop(step_toward, interrupts)
            except (ConvergenceError, KeyboardInterrupt):
                if not interrupts.forced:  # ranks may be anywhere by then
                    self._finish()
                    interrupts.deliver()
                raise
            except (PETSc.Error, SolverRefusal) as error:
                if stepper.density.comm.size > 1 or not interrupts.explains(error):
                    raise
            self._finish()
            interrupts.deliver()
        return self._history

    def _loop(self, step_toward: StepToward, interrupts: Interrupts) -> None:
        stepper, comm = self._stepper, self._stepper.density.comm
        while not (self._has_reached(self._t_end) or self._has_crossed):
            while self._stops and self._has_reached(self._stops[-1]):
                self._stops.pop()
            stop = min(self._stops[-1], self._t_end) if self._stops else self._t_end
            before = stepper.t
            is_last = stop == self._t_end or self._is_same(stop, self._t_end)
            step_toward(self._t_end if is_last else stop, self._search)
            try:
                self._give_doses()
            except (ValueError, TypeError, SolveError):  # the step stands, and so must its record
                self._record(stepper.t - before, takes_snapshots=False)
                self._finish()
                raise
            self._record(stepper.t - before)
            for callback in self._callbacks:
                interrupts.call(callback, stepper)
            done = self._until is not None and bool(interrupts.call(self._until, stepper))
            done, interrupts.interrupted, interrupts.terminated = map(
                bool, summed(comm, [done, *interrupts.received])
            )
            if done or interrupts.interrupted or interrupts.terminated:
                return

    @property
    def _has_crossed(self) -> bool:
        return self._search is not None and self._search.found

    def _quantity(self) -> float:
        quantity = cast(Crossing, self._crossing).quantity
        if isinstance(quantity, str):
            meter, offset = self._present_meter(), self._recorder.offset
            return quantities.of_column(quantity, self._work, meter, offset)
        return quantities.of_function(quantity, self._stepper)

    def _give_doses(self) -> bool:
        """Give those that are due, and say whether there were any."""
        if not self._doses:
            return False
        due = list(takewhile(lambda dose: self._has_reached(float(dose.time)), self._doses))
        if due:
            self._engine.dosing.give(due, self._stepper.refinement)
            del self._doses[: len(due)]
            self._engine.alerts.voice(self._work.doubts)
            if self._search:
                self._search.after_jump()
        return bool(due)

    def _present_meter(self) -> Meter:
        work = self._work
        if self._meter is None or self._meter.equations is not work.equations:
            problem = work.problem
            centre = checked_centre(work.equations.volumes, self._centre)
            new = partial(Meter, work.equations, centre, problem.conditions, problem.clock)
            self._meter = work.on_mesh.kept("meter", (centre, id(problem.conditions)), new)
            self._centre = self._history.centre = self._meter.centre
            self._vertices = work.equations.space.dim()
        return self._meter

    def _finish(self) -> None:
        for observer in self._observers:
            observer.finish(self._stepper)

    @PETSc.Log.EventDecorator("KSHistory")
    def _record(self, dt: float, new_row: bool = True, takes_snapshots: bool = True) -> None:
        stepper, history, work = self._stepper, self._history, self._work
        equations, state = work.equations, work.past[-1]
        with stop_annotating():
            meter = self._present_meter()
            measures, energy = meter.measure(equations.layout.rows(state.values))
            flow = meter.measure_flow(state.values)
            history.undefined.update(meter.undefined)
            history.crossing = float(state.t) if self._has_crossed else None
            if new_row:
                shared = [state.t, dt, energy, *flow]
                self._recorder.append(shared, self._vertices, measures, state.gains)
            peaks = measures[_MAX]
            for i in equations.species if dt and stepper.refinement is None else ():
                if peaks[i] > self._highest[i]:
                    self._engine.alerts.check_peak(equations, i, work.fields[i], state.t, peaks[i])
        self._highest = list(map(max, peaks, self._highest)) if dt else peaks
        # A jump in the data has ripples until it has diffused. They matter if someone looks.
        rough, looks = self._engine.remesher.rough, [*self._snapshot_times[:1], self._t_end]
        for i in equations.species:
            if i not in rough or any(map(self._has_reached, looks)):
                least, highest = measures[_MIN][i], self._highest[i]
                self._engine.alerts.check_dip(equations, i, state.t, least, highest)
        times = self._snapshot_times if takes_snapshots else []
        while times and self._has_reached(times[0]):
            del times[0]
            copies = {name: copy_of(field) for name, field in stepper.fields.items()}
            history.snapshots.append(snapshot_of(work.model, state.t, copies))
        self._bar.show(state.t, stepper.steps, max(peaks[i] for i in equations.species))

    def _has_reached(self, time: float) -> bool:
        return (now := self._work.past[-1].t) > time or self._is_same(now, time)

    def _is_past(self, time: float) -> bool:
        return time < self._stepper.t and not self._is_same(time, self._stepper.t)

    def _is_same(self, a: float, b: float) -> bool:
        return self._engine.is_same_time(a, b, self._start)

    def _checked_doses(self, given: Iterable[Dose]) -> list[Dose]:
        """Those that this run is to give, in their order."""
        doses = list(given) if isinstance(given, Iterable) else [given]
        for dose in doses:
            if not isinstance(dose, Dose):
                raise TypeError(f"doses must be a list of Dose(time, field, amount), got {dose!r}")
        dosing = self._engine.dosing
        doses.sort(key=lambda dose: float(dose.time))
        doses = dosing.still_to_give(
            doses, [self._is_same(float(x.time), self._start) for x in doses]
        )
        missed = [dose for dose in doses if self._is_past(float(dose.time))]
        doses = doses[len(missed) :]
        for dose in doses:
            dosing.check(dose)
        if missed:
            warn_user(
                f"the dose of {missed[0].field} at t = {float(missed[0].time):g} is not given, as "
                f"the run starts later, at t = {self._start:g}; start earlier, or leave it out"
            )
        end = self._t_end
        return [x for x in doses if float(x.time) < end or self._is_same(float(x.time), end)]

    def _checked_snapshots(self, snapshots: Iterable[float]) -> list[float]:
        if isinstance(snapshots, str) or not isinstance(snapshots, Iterable):
            raise TypeError(f"snapshots must be a list of times, got {snapshots!r}")
        times = sorted({arguments.finite("each of snapshots", time) for time in snapshots})
        stepper = self._stepper
        if self._earlier:
            # A restarted script asks again for the snapshots that the checkpoint holds.
            taken = [snapshot.t for snapshot in stepper.history.snapshots]
            times = [t for t in times if not any(self._is_same(t, old) for old in taken)]
        for time in times:
            late = time > self._t_end and not self._is_same(time, self._t_end)
            if late or self._is_past(time):
                raise ValueError(
                    f"snapshots must lie between t = {self._stepper.t} and t_end = {self._t_end}, "
                    f"got {time}"
                )
        return times


def _callables(name: str, given: Any) -> list[Callback]:
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for item in items:
        if not callable(item):
            raise TypeError(f"{name} must be a function of the stepper, got {item!r}")
    return items
