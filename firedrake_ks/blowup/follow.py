"""One adaptive run, followed until the peak has all but diverged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError

from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.blowup.core import Core, highest_core
from firedrake_ks.history import History
from firedrake_ks.physics.expressions import global_range, value_range
from firedrake_ks.steppers.base import Stepper

_LATE_RESOLUTION = {1: 0.1, 2: 0.3, 3: 0.6}  # by the cells' dimension
_OVERRUN = 0.3  # of the time span: how far a collapse under way is followed beyond t_end


class Ending(Enum):
    """Why a run stopped."""

    BLOWUP = "the peak diverged"
    T_END = "it reached t_end"
    VERTICES = "the mesh reached max_vertices"
    STEPS = "it reached max_steps"
    FAILURE = "a step failed"


@dataclass(frozen=True)
class Trial:
    """What one run found.

    Attributes:
        time: Where 1 / peak, continued as a line, meets zero; infinite if the peak is not growing.
        remaining: How far that is beyond the run's last step.
        lingering: The mean over the run of (T − t) max(χ g / D_c): the time left, in units of the
            time that the drift alone would need. It is large when diffusion all but balances it.
    """

    resolution: float
    ending: Ending
    time: float
    remaining: float
    lingering: float
    core: Core
    history: History
    density: fd.Function
    signal: fd.Function


def step_tolerance(resolution: float) -> float:
    """A tolerance under which BDF-3's error is a small part of the mesh's, at the same order."""
    return min(1e-3 * (resolution / 0.3) ** (8 / 3), 3e-3)


def follow(
    stepper: Stepper,
    t_end: float,
    peak: float | None,
    max_steps: int,
    callback: Callable[[Stepper], object] | None,
    progress: bool | None,
) -> Trial:
    """Run an adaptive stepper until its peak passes `peak`, or it must stop."""
    pursuit = _Pursuit(stepper, t_end, peak, max_steps)
    stepper._alerts.silenced.add("peak")  # a full mesh ends the run instead
    stepper._work.coarsens = True
    stepper.dt = min(0.01 * _time_scale(stepper), 0.01 * (t_end - stepper.t))
    try:
        for end in t_end, t_end + _OVERRUN * (t_end - stepper.t):
            stepper.run(end, callback=callback, until=pursuit.is_over, progress=progress)
            if pursuit.ending or not pursuit.is_collapsing:
                break
            stepper._continue_history = True
    except ConvergenceError:
        pursuit.ending = Ending.FAILURE
    ending = pursuit.ending or Ending.T_END
    if ending is Ending.FAILURE and pursuit.has_outrun_floats:
        ending = Ending.BLOWUP
    remaining = float(pursuit.growth_time)
    time, history = stepper.t + remaining, cast(History, stepper.history)
    lingering = _lingering(stepper, history, time) if ending is Ending.BLOWUP else 0.0
    state = highest_core(stepper.density), history, stepper.density, stepper.signal
    return Trial(pursuit.resolution, ending, time, remaining, lingering, *state)


class _Pursuit:
    """Watches the peak after each step, and sets the accuracy that the next needs."""

    def __init__(self, stepper: Stepper, t_end: float, goal: float | None, max_steps: int) -> None:
        self._refinement = cast(Refinement, stepper.refinement)
        self.resolution = self._refinement.resolution
        self._start, self._span, self._max_steps = stepper.t, t_end - stepper.t, max_steps
        self._times, self._peaks = [stepper.t], [_peak(stepper)]
        first = self._peaks[0] or 1.0
        self._dimension = stepper.density.function_space().mesh().topological_dimension
        # Refinement is far dearer in 3D, where 1 / peak is also closer to a line.
        usual = 1e4 * first if self._dimension == 3 else min(max(1e12, 1e8 * first), 1e12 * first)
        self._goal = goal or usual
        self.ending: Ending | None = None

    @property
    def growth_time(self) -> float:
        """The time left until 1 / peak vanishes, at the rate of its latest halving."""
        peaks = np.array(self._peaks)
        lower = np.flatnonzero(peaks < peaks[-1] / 2)
        if not len(lower):  # not from the last step alone: a refinement makes the peak dip
            return math.inf
        earlier = lower[-1]
        return (self._times[-1] - self._times[earlier]) / (
            peaks[-1] / (peaks[earlier] or 1e-300) - 1
        )

    @property
    def is_collapsing(self) -> bool:
        """Whether a blow-up may be so near that a finer run would find it before t_end."""
        return self.growth_time < _OVERRUN * self._span

    @property
    def has_outrun_floats(self) -> bool:
        """Whether the time left is too short to be told from zero."""
        return (
            self.growth_time < 1e-11 * abs(self._times[-1])
            and self._peaks[-1] > 1e6 * self._peaks[0]
        )

    def is_over(self, stepper: Stepper) -> bool:
        self._times.append(stepper.t)
        self._peaks.append(_peak(stepper))
        share = self.growth_time / (stepper.t - self._start)
        # Growth alone can make a peak large, but only blow-up makes it so fast.
        if self._peaks[-1] >= self._goal and share < 1e-3:
            self.ending = Ending.BLOWUP
        elif stepper._work.full_at:
            self.ending = Ending.VERTICES
        elif stepper.steps >= self._max_steps:
            self.ending = Ending.STEPS
        # An error late in a collapse shifts only the little time that is left.
        relaxed = self.resolution * max(1.0, (100 * share) ** -0.25)
        resolution = min(relaxed, max(self.resolution, _LATE_RESOLUTION[self._dimension]))
        stepper.refinement = replace(self._refinement, resolution=resolution)
        stepper.tolerance = step_tolerance(resolution)
        return self.ending is not None


def _peak(stepper: Stepper) -> float:
    return global_range(stepper.density.dat.data_ro, stepper.density.comm)[1]


def _lingering(stepper: Stepper, history: History, time: float) -> float:
    equations, fields = stepper._work.solver.equations, (stepper.density, stepper.signal)
    pull = equations.law("sensitivity")(*fields) * equations.coefficient("production", *fields)
    diffusivity = equations.range("signal_diffusivity")[1]
    if diffusivity == 0:
        return 0.0
    rates = value_range(abs(pull), equations.mesh)[1] / diffusivity * history.max / history.max[-1]
    return float(np.trapezoid(rates * (time - history.t), history.t) / (time - history.t[0]))


def _time_scale(stepper: Stepper) -> float:
    """max n / max |n_t| at the start."""
    rate = stepper._work.stages.rate(stepper._work.past[-1]).values[0]
    fastest = global_range(abs(rate), stepper.density.comm)[1]
    return _peak(stepper) / fastest if fastest > 0 and _peak(stepper) > 0 else math.inf
