"""One adaptive run, followed until a peak has all but diverged."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from firedrake_ks.blowup.core import Core, highest_core
from firedrake_ks.blowup.pursuit import OVERRUN, Ending, Pursuit
from firedrake_ks.diagnostics import extrema
from firedrake_ks.discretisation.expressions import global_range, value_range
from firedrake_ks.history.table import History, Snapshot, snapshot_of
from firedrake_ks.models.system import Term
from firedrake_ks.running.stepper import Stepper, engine_of


@dataclass(frozen=True)
class Trial:
    """What one run found.

    Attributes:
        time: Where 1 / peak, continued as a line, meets zero; infinite if the peak is not growing.
        remaining: How far that is beyond the run's last step.
        lingering: The mean over the run of (T − t) max |Σ χ g / D_c|: the time left, in units of
            the time that the drift alone would need. It is large if diffusion all but balances it.
        species: Those that blow up, the fastest first.
        peaks: Those of the fastest, at each step. `core` is its last.
    """

    resolution: float
    ending: Ending
    time: float
    remaining: float
    lingering: float
    species: tuple[str, ...]
    peaks: np.ndarray
    core: Core
    history: History
    last: Snapshot


def follow(
    stepper: Stepper,
    t_end: float,
    peak: float | None,
    max_steps: int,
    callback: Callable[[Stepper], object] | None,
    progress: bool | None,
) -> Trial:
    """Run an adaptive stepper until a peak passes `peak`, or it must stop."""
    pursuit, engine = Pursuit(stepper, t_end, peak, max_steps), engine_of(stepper)
    engine.silenced.add("peak")  # a full mesh ends the run instead
    engine.coarsen_at(0.5)  # a collapse leaves cells idle all the time, and new meshes are dear
    stepper.dt = min(0.01 * _time_scale(stepper), 0.01 * (t_end - stepper.t))
    try:
        for end in t_end, t_end + OVERRUN * (t_end - stepper.t):
            stepper.run(end, callback=callback, until=pursuit.is_over, progress=progress)
            if pursuit.ending or not pursuit.is_collapsing:
                break
            engine.continue_history()
    except ConvergenceError:
        pursuit.ending = Ending.FAILURE
    ending = pursuit.ending or Ending.T_END
    if ending is Ending.FAILURE and pursuit.has_outrun_floats:
        ending = Ending.BLOWUP
    remaining, leader = float(pursuit.growth_time), pursuit.leader
    time, history = stepper.t + remaining, cast(History, stepper.history)
    lingering, species = 0.0, cast(tuple[str, ...], ())
    if ending is Ending.BLOWUP:
        lingering, species = _lingering(stepper, leader, time), pursuit.diverging()
    peaks, core = history.of(leader).max, highest_core(stepper.fields[leader])
    state = peaks, core, history, snapshot_of(stepper.model, stepper.t, stepper.fields)
    return Trial(pursuit.resolution, ending, time, remaining, lingering, species, *state)


def _lingering(stepper: Stepper, name: str, time: float) -> float:
    equations, fields = engine_of(stepper).equations, list(stepper.fields.values())
    coefficients, pulls = equations.coefficients, []
    for term in coefficients.of_field(equations.names.index(name), "taxis"):
        target = cast(int, term.which)
        diffusivity = coefficients.range(Term(target, "diffusivity"), fields)[1]
        if target in equations.signals and diffusivity:
            source = coefficients.at(Term(target, "source"), fields)
            pulls.append(coefficients.at(term, fields) * source * fd.Constant(1 / diffusivity))
    if not pulls:
        return 0.0
    history = cast(History, stepper.history).of(name)
    rates = value_range(abs(sum(pulls)), equations.mesh)[1] * history.max / history.max[-1]
    return float(np.trapezoid(rates * (time - history.t), history.t) / (time - history.t[0]))


def _time_scale(stepper: Stepper) -> float:
    """The least max n / max |n_t| of any species at the start."""
    engine, fields, scales = engine_of(stepper), list(stepper.fields.values()), [math.inf]
    rates = engine.rates()
    for i in engine.equations.species:
        peak, fastest = extrema(fields[i])[1], global_range(abs(rates[i]), fields[i].comm)[1]
        if peak > 0 and fastest > 0:
            scales.append(peak / fastest)
    return min(scales)
