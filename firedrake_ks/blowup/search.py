"""`find_blowup`: runs at finer and finer resolution, until their blow-up times agree."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from numbers import Integral
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.blowup.estimate import extrapolate, irregularity, next_resolution
from firedrake_ks.blowup.follow import Ending, Trial, follow, step_tolerance
from firedrake_ks.history import History
from firedrake_ks.physics.fluxes import ScharfetterGummel
from firedrake_ks.physics.model import KellerSegel
from firedrake_ks.steppers import arguments
from firedrake_ks.steppers.alerts import AccuracyWarning
from firedrake_ks.steppers.base import Stepper
from firedrake_ks.steppers.bdf import BDF
from firedrake_ks.warn import warn_user

__all__ = ["Blowup", "find_blowup"]

# By the cells' dimension.
_FIRST_RESOLUTION = {1: 0.1, 2: 0.3, 3: 0.4}
_MAX_VERTICES = {1: 400_000, 2: 400_000, 3: 120_000}
_PEAKS_AGREE = 0.25  # in log(peak), for two runs that reach t_end
_FINEST_RESOLUTION = 1e-3


class Resolution(NamedTuple):
    """One run of a search, with its largest mesh. `time` is `None` if the peak did not diverge."""

    resolution: float
    time: float | None
    vertices: int
    steps: int


@dataclass(frozen=True, eq=False)
class Blowup:
    """What `find_blowup` found. The fields and the history are those of its finest whole run.

    That run goes a little beyond `t_end` if a collapse is under way there.

    Attributes:
        time: The blow-up time, or `None` if there is none before `t_end`.
        error: The absolute error of `time`; infinite if nothing bounds it, NaN if there is no time.
        converged: Whether `rtol` was met, or two resolutions agreed that there is no blow-up.
        message: The outcome in words, with the cause if it did not converge.
        location: The coordinates of the highest peak.
        mass: The mass within 15 half-widths of that peak, a half-width being the distance to the
            nearest vertex where n is below half the peak.
        peak: max n at the last step.
        density: n at the last step, on the refined mesh.
        signal: c at the last step.
        history: The diagnostics of every step.
        runs: For each run, a named tuple of its `resolution`, `time`, `vertices` and `steps`.
    """

    time: float | None
    error: float
    converged: bool
    message: str
    location: np.ndarray
    mass: float
    peak: float
    density: fd.Function = field(repr=False)
    signal: fd.Function = field(repr=False)
    history: History = field(repr=False)
    runs: tuple[Resolution, ...]

    def __str__(self) -> str:
        return self.message


@no_annotations
def find_blowup(
    model: KellerSegel,
    density: Expr,
    t_end: float,
    *,
    signal: Expr | float | None = None,
    rtol: float = 1e-2,
    peak: float | None = None,
    max_vertices: int | None = None,
    max_steps: int = 10_000,
    t: float | fd.Constant = 0.0,
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
    callback: Callable[[Stepper], object] | None = None,
    progress: bool | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str = "ks_",
) -> Blowup:
    """Find when and where the solution blows up before `t_end`, with an error bar.

    If `rtol` cannot be met within the limits, it warns, and returns what it has found so far.

    Args:
        model: The equations. Without a flux of its own, it gets Scharfetter-Gummel.
        density: The initial n, a UFL expression or a `Function` on a coarse mesh; left as it is.
        t_end: How far to look.
        signal: The initial c, likewise, needed when ε > 0.
        rtol: The error wanted, relative to the time from the start to the blow-up.
        peak: Blow-up is a max n above this that would diverge within a thousandth of the time so
            far. By default 1e12, but from 1e8 to 1e12 times the initial peak; in 3D, 1e4 times.
        max_vertices: The limit on each mesh; by default 400,000, and 120,000 in 3D.
        max_steps: The limit on each run.
        callback: Called with the stepper after each step of each run.
        progress: As in `Stepper.run`. The others are as in `Stepper`.
    """
    if not isinstance(model, KellerSegel):
        raise TypeError(f"model must be a KellerSegel, got {model!r}")
    start, rtol = arguments.finite("t", t), arguments.fraction("rtol", rtol)
    if (t_end := arguments.finite("t_end", t_end)) <= start:
        raise ValueError(f"t_end must be after the start, t = {start}, got {t_end}")
    if not isinstance(max_steps, Integral) or max_steps < 1:
        raise ValueError(f"max_steps must be a positive integer, got {max_steps!r}")
    peak = None if peak is None else arguments.positive("peak", peak)
    dimension = Lineage.of(density, signal, refined=True).mesh.topological_dimension
    limit = _MAX_VERTICES[dimension] if max_vertices is None else max_vertices
    refinement = Refinement(_FIRST_RESOLUTION[dimension], limit)
    model = replace(model, flux=model.flux or ScharfetterGummel())

    trials: list[Trial] = []
    silenced: set[str] = set()
    while True:
        try:
            stepper = BDF(
                model,
                _copy(density),
                t_end - start,
                order=3,
                signal=_copy(signal),
                t=t,
                bcs=bcs,
                tolerance=step_tolerance(refinement.resolution),
                refinement=refinement,
                solver_parameters=solver_parameters,
                options_prefix=options_prefix,
            )
            stepper._alerts.silenced |= silenced
            trials.append(follow(stepper, t_end, peak, max_steps, callback, progress))
        finally:
            if arguments.is_global(t):
                t.assign(start)
        silenced = stepper._alerts.silenced
        result = _conclude(trials, start, t_end, rtol)
        obstacle = None if result.converged else _obstacle(trials[-1], limit, dimension)
        if obstacle:
            result = replace(result, message=f"{result.message} The search stopped as {obstacle}.")
            warn_user(result.message, AccuracyWarning)
        if result.converged or obstacle:
            return result
        room = (0.9 * limit / trials[-1].history.vertices.max()) ** (1 / dimension)
        refinement = replace(refinement, resolution=_finer(trials, start, rtol, room))


def _copy(data: Any) -> Any:
    return data.copy(deepcopy=True) if isinstance(data, fd.Function) else data


def _finer(trials: list[Trial], start: float, rtol: float, room: float) -> float:
    last = trials[-1]
    if last.ending is not Ending.BLOWUP:
        return last.resolution / 2
    return next_resolution(*_evidence(trials, start), rtol * (last.time - start), room)


def _evidence(whole: list[Trial], start: float) -> tuple[list[float], list[float], float]:
    """The times, resolutions and irregularity of the runs since the last that did not blow up."""
    runs = list(takewhile(lambda trial: trial.ending is Ending.BLOWUP, reversed(whole)))[::-1]
    noise = irregularity(runs[-1].time - start, runs[-1].lingering, runs[-1].core.cornered)
    return [run.time for run in runs], [run.resolution for run in runs], noise


def _obstacle(trial: Trial, max_vertices: int, dimension: int) -> str | None:
    """Why no finer run can be made, with the remedy."""
    if trial.ending is Ending.STEPS:
        return "a run reached max_steps; raise it"
    if trial.ending is Ending.FAILURE:
        return f"a step failed at t = {trial.history.t[-1]:.6g}; check the model's coefficients"
    if trial.ending is Ending.VERTICES:
        return f"the mesh reached max_vertices = {max_vertices}; raise it"
    if 0.5 * 2**dimension * trial.history.vertices.max() > max_vertices:
        return f"a finer run would need more than max_vertices = {max_vertices}; raise it"
    return "its resolution is the finest" if trial.resolution < _FINEST_RESOLUTION else None


def _conclude(trials: list[Trial], start: float, t_end: float, rtol: float) -> Blowup:
    whole = [trial for trial in trials if trial.ending in (Ending.BLOWUP, Ending.T_END)]
    best = whole[-1] if whole else trials[-1]
    time, error, converged, message = _verdict(whole, best, start, t_end, rtol)
    runs = tuple(
        Resolution(
            trial.resolution,
            trial.time if trial.ending is Ending.BLOWUP else None,
            int(trial.history.vertices.max()),
            len(trial.history.t) - 1,
        )
        for trial in trials
    )
    core = best.core.location, best.core.mass, float(best.history.max[-1])
    fields = best.density, best.signal, best.history
    return Blowup(time, error, converged, message, *core, *fields, runs)


def _verdict(
    whole: list[Trial], best: Trial, start: float, t_end: float, rtol: float
) -> tuple[float | None, float, bool, str]:
    if not whole:
        reached, peak = best.history.t[-1], best.history.max[-1]
        message = f"Undecided: the peak had reached {peak:.3g} at t = {reached:.6g}."
        # Only a peak that is growing fast hints at a time.
        if best.time <= t_end and best.remaining < reached - start:
            return best.time, math.inf, False, f"{message} It points to about {best.time:.3g}."
        return None, math.nan, False, message
    if best.ending is Ending.T_END:
        pair = [trial for trial in whole[-2:] if trial.ending is Ending.T_END]
        peaks = [np.interp(t_end, trial.history.t, trial.history.max) + 1e-300 for trial in pair]
        if len(pair) == 2 and abs(math.log(peaks[1] / peaks[0])) < _PEAKS_AGREE:
            return None, math.nan, True, f"No blow-up before t = {t_end:.6g}."
        return None, math.nan, False, f"No blow-up seen before t = {t_end:.6g}, but not confirmed."

    time, error = extrapolate(*_evidence(whole, start))
    error += best.remaining
    found = f"t = {time:.6g} ± {error:.2g}"
    met = error <= rtol * (time - start)
    if time > t_end and (met or time - error > t_end):
        return None, math.nan, True, f"No blow-up before t = {t_end:.6g}; it comes at {found}."
    return (
        time,
        error,
        met,
        f"Blow-up at {found}" + ("." if met else f": rtol = {rtol} is not met."),
    )
