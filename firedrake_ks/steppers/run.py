"""The loop behind `Stepper.run`."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from firedrake.exceptions import ConvergenceError
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_ks.diagnostics import Meter
from firedrake_ks.history import History, Snapshot
from firedrake_ks.parallel import sum_over_ranks
from firedrake_ks.steppers import arguments
from firedrake_ks.steppers.interrupts import Interrupts
from firedrake_ks.steppers.observer import Observer, same_time
from firedrake_ks.steppers.progress import ProgressBar

if TYPE_CHECKING:
    from firedrake_ks.steppers.base import Stepper

Callback = Callable[["Stepper"], object]


class Run:
    """One call of `Stepper.run`, which documents the arguments."""

    def __init__(
        self,
        stepper: "Stepper",
        t_end: float,
        callback: Callback | Sequence[Callback] | None,
        snapshots: Iterable[float],
        until: Callable[["Stepper"], bool] | None,
        centre: Sequence[float] | None,
        progress: bool | None,
    ) -> None:
        self._stepper, self._until, self._centre = stepper, until, centre
        self._t_end = arguments.finite("t_end", t_end)
        if self._is_past(self._t_end):
            raise ValueError(f"t_end must not be before the stepper's t = {stepper.t}, got {t_end}")
        self._callbacks = _callables("callback", callback)
        _callables("until", None if until is None else [until])
        self._observers = [item for item in self._callbacks if isinstance(item, Observer)]
        self._snapshot_times = self._checked_snapshots(snapshots)
        wanted = [time for observer in self._observers for time in observer.times]
        self._stops = sorted({*self._snapshot_times, *wanted}, reverse=True)
        self._bar = ProgressBar(stepper.density.comm, stepper.t, self._t_end, progress)
        self._meter: Meter | None = None
        self._history, self._highest = History(stepper.density.comm), 0.0

    def execute(self) -> History:
        """Take the steps."""
        stepper = self._stepper
        stepper._work.take_changes()
        stepper._tape_signal()
        continued = stepper._continue_history and stepper.history is not None
        if stepper.history is not None and continued:
            self._history = stepper.history
        if self._centre is None:
            self._centre = self._history.centre
        elif continued and tuple(self._centre) != self._history.centre:
            raise ValueError(
                f"centre must stay {self._history.centre} to continue the checkpoint's history, "
                f"got {self._centre}; leave it out, or set stepper.history = None"
            )
        self._record(0.0, new_row=not continued or self._history.t[-1] != stepper.t)
        stepper.history, stepper._continue_history = self._history, False
        on_sigterm = any(observer.handles_sigterm for observer in self._observers)
        with Interrupts(on_sigterm) as interrupts, self._bar, PETSc.Log.Stage("firedrake_ks run"):
            for observer in self._observers:
                observer.start(stepper)
            try:
                self._loop(interrupts)
            except (ConvergenceError, KeyboardInterrupt):
                if not interrupts.forced:  # ranks may be anywhere by then
                    self._finish()
                    interrupts.deliver()
                raise
            except PETSc.Error as error:
                if stepper.density.comm.size > 1 or not interrupts.explains(error):
                    raise
            self._finish()
            interrupts.deliver()
        return self._history

    def _loop(self, interrupts: Interrupts) -> None:
        stepper, comm = self._stepper, self._stepper.density.comm
        while not self._has_reached(self._t_end):
            while self._stops and self._has_reached(self._stops[-1]):
                self._stops.pop()
            stop = min(self._stops[-1], self._t_end) if self._stops else self._t_end
            before = stepper.t
            stepper._advance(self._t_end if same_time(stop, self._t_end, stepper.dt) else stop)
            self._record(stepper.t - before)
            for callback in self._callbacks:
                interrupts.call(callback, stepper)
            done = self._until is not None and bool(interrupts.call(self._until, stepper))
            done, interrupts.interrupted, interrupts.terminated = map(
                bool, sum_over_ranks(comm, [done, *interrupts.received])
            )
            if done or interrupts.interrupted or interrupts.terminated:
                return

    def _finish(self) -> None:
        for observer in self._observers:
            observer.finish(self._stepper)

    @PETSc.Log.EventDecorator("KSHistory")
    def _record(self, dt: float, new_row: bool = True) -> None:
        stepper, history, work = self._stepper, self._history, self._stepper._work
        with stop_annotating():
            if self._meter is None or self._meter.equations is not work.solver.equations:
                self._meter = Meter(
                    work.solver.equations,
                    work.density,
                    work.signal,
                    self._centre,
                    bool(work.solver.signal.constraint.conditions),
                )
                self._centre = history.centre = self._meter.centre
            row = self._meter.measure()
            history.undefined.update(self._meter.undefined)
            if new_row:
                history._append(
                    t=stepper.t, dt=dt, vertices=work.solver.equations.space.dim(), **row
                )
            if dt and stepper.refinement is None and row["max"] > self._highest:
                stepper._alerts.check_peak(stepper.t, work.density, row["max"])
        self._highest = max(row["max"], self._highest) if dt else row["max"]
        while self._snapshot_times and self._has_reached(self._snapshot_times[0]):
            del self._snapshot_times[0]
            copies = [field.copy(deepcopy=True) for field in (work.density, work.signal)]
            history.snapshots.append(Snapshot(stepper.t, *copies))
        self._bar.show(stepper.t, stepper.steps, row["max"])

    def _has_reached(self, time: float) -> bool:
        stepper = self._stepper
        # A step far longer than the run must not make its end look like its start.
        return stepper.t > time or same_time(stepper.t, time, min(stepper.dt, abs(time)))

    def _is_past(self, time: float) -> bool:
        return time < self._stepper.t and not same_time(time, self._stepper.t, self._stepper.dt)

    def _checked_snapshots(self, snapshots: Iterable[float]) -> list[float]:
        if isinstance(snapshots, str) or not isinstance(snapshots, Iterable):
            raise TypeError(f"snapshots must be a list of times, got {snapshots!r}")
        times = sorted({arguments.finite("each of snapshots", time) for time in snapshots})
        stepper = self._stepper
        if stepper._continue_history and stepper.history is not None:
            # A restarted script asks again for the snapshots that the checkpoint holds.
            taken = [snapshot.t for snapshot in stepper.history.snapshots]
            times = [t for t in times if not any(same_time(t, old, stepper.dt) for old in taken)]
        for time in times:
            late = time > self._t_end and not same_time(time, self._t_end, self._stepper.dt)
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
