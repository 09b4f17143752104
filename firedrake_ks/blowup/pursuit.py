"""Watches each species' peak during one run, and says when it has all but diverged."""

import math
from dataclasses import replace
from enum import Enum
from typing import cast

import numpy as np

from firedrake_ks.adaptivity.refinement import Refinement
from firedrake_ks.diagnostics import extrema
from firedrake_ks.models.fields import Species
from firedrake_ks.running.stepper import Stepper, engine_of

OVERRUN = 0.3  # of the time span: how far a collapse under way is followed beyond t_end

_LATE_RESOLUTION = {1: 0.1, 2: 0.3, 3: 0.6}  # by the cells' dimension
_LEAST_POWER = 0.005  # of the leading peak: a slower rise is lost in the changes of mesh


class Ending(Enum):
    """Why a run stopped."""

    BLOWUP = "the peak diverged"
    T_END = "it reached t_end"
    VERTICES = "the mesh reached max_vertices"
    STEPS = "it reached max_steps"
    FAILURE = "a step failed"


def step_tolerance(resolution: float) -> float:
    """A tolerance under which BDF-3's error is a small part of the mesh's, at the same order."""
    return min(1e-3 * (resolution / 0.3) ** (8 / 3), 3e-3)


class Pursuit:
    """Looks after each step, and sets the accuracy that the next needs."""

    def __init__(self, stepper: Stepper, t_end: float, goal: float | None, max_steps: int) -> None:
        self._refinement = cast(Refinement, stepper.refinement)
        self.resolution = self._refinement.resolution
        self._start, self._span, self._max_steps = stepper.t, t_end - stepper.t, max_steps
        self._times, self._goal = [stepper.t], goal
        names = stepper.model.names_of(Species)
        self._peaks = {name: [extrema(stepper.fields[name])[1]] for name in names}
        self._dimension = stepper.density.function_space().mesh().topological_dimension
        self.ending: Ending | None = None

    @property
    def leader(self) -> str:
        """The species whose peak would diverge first, or else the highest."""
        return min(self._peaks, key=lambda name: (self._time_left(name), -self._peaks[name][-1]))

    @property
    def growth_time(self) -> float:
        """The time left until the leader's 1 / peak vanishes, at the rate of its latest halving."""
        return min(map(self._time_left, self._peaks))

    @property
    def is_collapsing(self) -> bool:
        """Whether a blow-up may be so near that a finer run would find it before t_end."""
        return self.growth_time < OVERRUN * self._span

    @property
    def has_outrun_floats(self) -> bool:
        """Whether the time left is too short to be told from zero."""
        peaks = self._peaks[self.leader]
        return self.growth_time < 1e-11 * abs(self._times[-1]) and peaks[-1] > 1e6 * peaks[0]

    def diverging(self) -> tuple[str, ...]:
        """The leader, and each species whose peak keeps rising like a power of the leader's.

        The last two quarters of the leader's rise are compared, in logarithms. A peak that has a
        limit gains far less in the second.
        """
        first, *others = sorted(self._peaks, key=lambda name: name != self.leader)
        logs = {name: np.log(np.maximum(peaks, 1e-300)) for name, peaks in self._peaks.items()}
        lead = np.maximum.accumulate(logs[first])
        quarter = (lead[-1] - math.log(self._first_peak(first))) / 4

        def keeps_rising(name: str) -> bool:
            early, late = np.diff(
                np.interp(lead[-1] - quarter * np.array([2, 1, 0]), lead, logs[name])
            )
            return late > max(_LEAST_POWER * quarter, early / 2)

        return first, *filter(keeps_rising, others)

    def is_over(self, stepper: Stepper) -> bool:
        """For `until`."""
        self._times.append(stepper.t)
        for name, peaks in self._peaks.items():
            peaks.append(extrema(stepper.fields[name])[1])
        leader = self.leader
        share = self._time_left(leader) / (stepper.t - self._start)
        # Growth alone can make a peak large, but only blow-up makes it so fast.
        if self._peaks[leader][-1] >= self._goal_of(leader) and share < 1e-3:
            self.ending = Ending.BLOWUP
        elif engine_of(stepper).is_mesh_full:
            self.ending = Ending.VERTICES
        elif stepper.steps >= self._max_steps:
            self.ending = Ending.STEPS
        # An error late in a collapse shifts only the little time that is left.
        relaxed = self.resolution * max(1.0, (100 * share) ** -0.25)
        resolution = min(relaxed, max(self.resolution, _LATE_RESOLUTION[self._dimension]))
        stepper.refinement = replace(self._refinement, resolution=resolution)
        stepper.tolerance = step_tolerance(resolution)
        return self.ending is not None

    def _first_peak(self, name: str) -> float:
        """For a species that starts from nothing, that of the highest one."""
        return self._peaks[name][0] or max(peaks[0] for peaks in self._peaks.values()) or 1.0

    def _goal_of(self, name: str) -> float:
        first = self._first_peak(name)
        # Refinement is far dearer in 3D, where 1 / peak is also closer to a line.
        usual = 1e4 * first if self._dimension == 3 else min(max(1e12, 1e8 * first), 1e12 * first)
        return self._goal or usual

    def _time_left(self, name: str) -> float:
        peaks = np.array(self._peaks[name])
        lower = np.flatnonzero((peaks > 0) & (peaks < peaks[-1] / 2))
        if not len(lower):  # not from the last step alone: a refinement makes the peak dip
            return math.inf
        return (self._times[-1] - self._times[lower[-1]]) / (peaks[-1] / peaks[lower[-1]] - 1)
