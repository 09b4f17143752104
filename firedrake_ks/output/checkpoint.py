"""Checkpoints of a stepper, and the restart from one."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations, stop_annotating
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.history import History, Snapshot
from firedrake_ks.output import archive
from firedrake_ks.paths import user_path
from firedrake_ks.physics.equations import NAMES
from firedrake_ks.physics.expressions import inputs
from firedrake_ks.physics.model import KellerSegel
from firedrake_ks.physics.nodes import read_values
from firedrake_ks.steppers.arguments import is_global
from firedrake_ks.steppers.base import Stepper
from firedrake_ks.steppers.bdf import BDF, ImplicitEuler, SemiImplicitEuler
from firedrake_ks.steppers.observer import Observer
from firedrake_ks.steppers.runge_kutta import Midpoint, RungeKutta, Trapezoidal
from firedrake_ks.steppers.stages import State
from firedrake_ks.warn import warn_user

__all__ = ["Checkpoint", "restart"]

_SCHEMES: dict[str, type[Stepper]] = {
    "SemiImplicitEuler": SemiImplicitEuler,
    "ImplicitEuler": ImplicitEuler,
    "BDF": BDF,
    "Midpoint": Midpoint,
    "Trapezoidal": Trapezoidal,
    "RungeKutta": RungeKutta,
}
_FIELDS = ("density", "signal")

Clock: TypeAlias = fd.Constant | fd.Function


class Checkpoint(Observer):
    """A callback that keeps a file from which `restart` continues the run.

        stepper.run(1.0, callback=ks.Checkpoint("run.h5", every=100))

    It also writes when the run ends: at `t_end`, by Ctrl-C, by SIGTERM or by a step that failed.
    The file is replaced at once, so a kill or a full disk leaves the previous one whole.

    Args:
        path: The HDF5 file.
        every: Write after each step whose number is a multiple of this; by default only at the end.
    """

    handles_sigterm = True

    def __init__(self, path: str | os.PathLike, every: int | None = None) -> None:
        if isinstance(every, bool) or not isinstance(every, Integral | None):
            raise TypeError(f"every must be a whole number of steps or None, got {every!r}")
        if every is not None and every < 1:
            raise ValueError(f"every must be at least 1, got {every}")
        self.path, self.every = _checked_path(path), every
        self._written: tuple[State, float] | None = None

    def start(self, stepper: Stepper) -> None:
        """Fail now, and not after hours, if the file cannot be written."""
        _scheme(stepper)
        archive.check_writable(self.path, stepper.density.comm)
        self._written = None

    def __call__(self, stepper: Stepper) -> None:
        """Write, if it is due."""
        if self.every is not None and stepper.steps % self.every == 0:
            self.write(stepper)

    def finish(self, stepper: Stepper) -> None:
        """Write, unless this state has just been written."""
        stepper._work.take_changes()
        if self._written != (stepper._work.past[-1], stepper.dt):
            self.write(stepper)

    @no_annotations
    def write(self, stepper: Stepper) -> None:
        """Write the stepper's present state. Call it on every rank."""
        if not isinstance(stepper, Stepper):
            raise TypeError(f"write takes a stepper, got {stepper!r}")
        stepper._work.take_changes()
        archive.write(self.path, _contents(stepper))
        self._written = stepper._work.past[-1], stepper.dt


def restart(
    path: str | os.PathLike,
    model: KellerSegel | Callable[[fd.MeshGeometry], KellerSegel],
    *,
    t: Clock | Callable[[fd.MeshGeometry], Clock] | None = None,
    bcs: Callable[[fd.FunctionSpace], fd.DirichletBC | Sequence[fd.DirichletBC]] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str = "ks_",
    comm: MPI.Comm = fd.COMM_WORLD,
) -> Stepper:
    """The stepper that a `Checkpoint` wrote, on any number of ranks.

    Its first `run` continues the stored history. A file holds no code, so the model and what
    belongs to it are given again. The mesh comes from the file: whatever needs it is a function.

    Args:
        path: The file.
        model: The model, or a function from the mesh to the model.
        t: The `Constant` that the coefficients use as the time, or a function from the mesh to a
            `Function` in "R", called before the others. It is set to the stored time.
        bcs: A function from the density's space to the signal's `DirichletBC`s.
        solver_parameters: As for a new stepper.
        options_prefix: As for a new stepper.
        comm: The ranks to run on.
    """
    path = _checked_path(path)
    if not (isinstance(model, KellerSegel) or _is_function(model)):
        raise TypeError(f"model must be a KellerSegel or a function mesh -> model, got {model!r}")
    if not (bcs is None or _is_function(bcs)):
        raise TypeError(
            "bcs must be a function of the restored space, such as "
            f"lambda space: DirichletBC(space, 1.0, 2); got {bcs!r}"
        )
    with stop_annotating():
        fields, record, columns = archive.read(path, comm)
    space, times = fields["density"].function_space(), record["times"]
    clock = _clock(t, space.mesh(), record)
    model = _model(model, space.mesh())
    conditions = None if bcs is None else bcs(space)
    with stop_annotating():
        past = [
            State(time, np.array([fields[name].dat.data_ro for name in _names("past", age)]))
            for age, time in enumerate(times)
        ]
        density, signal = (
            fd.Function(space, fields[key].dat, name)
            for key, name in zip(_FIELDS, record["names"], strict=True)
        )
        # A higher-order step may leave a small dip, which new initial data must not have.
        density.dat.data[:] = np.maximum(density.dat.data_ro, 0)
        scheme = dict(record["scheme"])
        stepper = _SCHEMES[scheme.pop("name")](
            model,
            density,
            record["dt"],
            signal=signal,
            t=clock,
            bcs=conditions,
            tolerance=record["tolerance"],
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            **scheme,
        )
        changes = _changes(record, stepper, past[0])
        stepper._work.resume(
            past[::-1], record["origin"], record.get("changed_at", []), bool(changes)
        )
    stepper.refinement = record["refinement"] and Refinement(**record["refinement"])
    stepper.steps = record["steps"]
    vars(stepper.statistics).update(record["statistics"])
    if stored := record["history"]:
        history = History._restored(comm, columns, stored["centre"], stored["undefined"])
        for index, time in enumerate(stored["snapshots"]):
            history.snapshots.append(Snapshot(time, *map(fields.get, _names("snapshot", index))))
        stepper.history, stepper._continue_history = history, True
    if changes:
        warn_user(f"the restart has another model than the checkpoint: {'; '.join(changes)}")
    return stepper


def _contents(stepper: Stepper) -> archive.Contents:
    work, history, refinement = stepper._work, stepper.history, stepper.refinement
    past = work.past[::-1]
    rows: dict[str, np.ndarray] = {}
    for age, state in enumerate(past):
        rows |= zip(_names("past", age), state.values, strict=True)
    for index, snapshot in enumerate([] if history is None else history.snapshots):
        carried = [read_values(work.lineage.carry(field)) for field in snapshot[1:]]
        rows |= zip(_names("snapshot", index), carried, strict=True)
    fields = {name: fd.Function(work.solver.equations.space) for name in rows}
    for name, row in rows.items():
        fields[name].dat.data_wo[:] = row
    data = [value for value, _ in work.solver.signal.constraint.conditions]
    record = {
        "scheme": _scheme(stepper),
        "times": [float(state.t) for state in past],
        "origin": float(work.origin),
        "dt": stepper.dt,
        "tolerance": stepper.tolerance and float(stepper.tolerance),
        "refinement": refinement and _plain(asdict(refinement)),
        "steps": stepper.steps,
        "statistics": _plain(asdict(stepper.statistics)),
        "names": [stepper.density.name(), stepper.signal.name()],
        "model": _outline(stepper),
        "fingerprint": work.solver.fingerprint(past[0].values),
        "changed_at": list(map(float, work.changed_at)),
        "uses_clock": work.stages.clock in {*work.solver.equations.inputs, *inputs(*data)},
        "history": None,
    }
    if history is not None:
        record["history"] = {
            "centre": history.centre and list(map(float, history.centre)),
            "undefined": history.undefined,
            "snapshots": [float(snapshot.t) for snapshot in history.snapshots],
        }
    return archive.Contents(fields, record, {} if history is None else dict(history))


def _names(kind: str, index: int) -> list[str]:
    """Those of a pair of fields in the file. The present ones are plain, for other readers."""
    return [name if (kind, index) == ("past", 0) else f"{kind}_{index}_{name}" for name in _FIELDS]


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """The same with Python's numbers for NumPy's."""
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def _scheme(stepper: Any) -> dict[str, Any]:
    name = type(stepper).__name__
    if _SCHEMES.get(name) is not type(stepper):
        raise TypeError(
            f"a checkpoint can restore only {', '.join(_SCHEMES)}, got {name}; "
            "use one of them, or save the fields with CheckpointFile"
        )
    if type(stepper) is RungeKutta:
        return {"name": name, "tableau": [stepper._tableau.A.tolist(), stepper._tableau.b.tolist()]}
    return {"name": name, "order": stepper.order} if name == "BDF" else {"name": name}


def _outline(stepper: Stepper) -> dict[str, Any]:
    """As much of the model as is plain data, to notice what a restart has forgotten."""
    model, solver = stepper.model, stepper._work.solver
    values = {name: getattr(model, name) for name in NAMES}
    outline = {
        name: float(value) if isinstance(value, Real) or is_global(value) else "an expression"
        for name, value in values.items()
    }
    outline |= {"flux": type(solver.equations.flux).__name__}
    count = len(solver.signal.constraint.conditions)
    return outline | {"boundary": type(model.boundary).__name__, "number of bcs": count}


def _changes(record: Mapping[str, Any], stepper: Stepper, state: State) -> list[str]:
    """How the stepper's equations differ from the stored ones, in words."""
    stored, changes = record["model"], {}
    given = stepper._work.solver.fingerprint(state.values)
    for name, (mean, size) in record.get("fingerprint", {}).items():
        if name in given and not np.allclose(given[name], (mean, size), 0, 1e-11 * size):
            changes[name] = f"{name} differs"
    for name, value in _outline(stepper).items():
        if stored.get(name, value) != value:
            changes[name] = f"{name} was {stored[name]} and is {value}"
    return list(changes.values())


def _clock(given: Any, mesh: fd.MeshGeometry, record: Mapping[str, Any]) -> Clock | float:
    now = record["times"][0]
    if given is None:
        if record["uses_clock"]:
            raise ValueError(
                "the stored run's coefficients or boundary data depend on the time; "
                "pass the Constant that they use as t=..."
            )
        return now
    clock = given(mesh) if _is_function(given) else given
    if not is_global(clock):
        raise TypeError(f"t must be a Constant, which is set to the stored time; got {clock!r}")
    clock.dat.data[:] = now
    return clock


def _model(given: Any, mesh: fd.MeshGeometry) -> KellerSegel:
    if not isinstance(given, KellerSegel):
        return given(mesh)  # the stepper checks it
    for name in NAMES:
        if isinstance(value := getattr(given, name), Expr) and extract_domains(value):
            raise ValueError(
                f"{name} lives on a mesh, and a restart has its own; "
                "pass a function from the mesh to the model"
            )
    return given


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, Expr | type)


def _checked_path(path: Any) -> Path:
    return user_path(path).resolve()  # a link stays a link, and chdir does no harm
