"""The choice of step sizes by a tolerance."""

import numpy as np
from mpi4py import MPI

from firedrake_ks.adaptivity.indicator import spread
from firedrake_ks.parallel import sum_over_ranks
from firedrake_ks.solvers.stage import StageSolver

FAILURE_FACTOR = 0.25  # after a solve that failed, or a density that turned negative
MAX_REJECTIONS = 40


def relative_error(solver: StageSolver, error: np.ndarray, values: np.ndarray) -> float:
    """The larger of ‖e‖₁ / ‖u‖₁ and max |e| / (the range of u), for n and a parabolic c.

    The first sees every core that holds mass. The second sees a peak that holds next to none, and
    a small perturbation of a uniform state.
    """
    count = 2 if solver.equations.parabolic else 1
    error, values = abs(error[:count]), values[:count]
    sums = sum_over_ranks(solver.comm, [error @ solver.volumes, abs(values) @ solver.volumes])
    peaks = np.max([error, values, -values], axis=2, initial=-np.inf)
    solver.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    ranges = list(map(spread, -peaks[2], peaks[1]))
    return float(np.max([sums[0] / (sums[1] + 1e-300), peaks[0] / ranges]))


def turned_negative(
    solver: StageSolver, old: np.ndarray, new: np.ndarray, tolerance: float
) -> bool:
    """Whether the density fell below −tolerance · mean, where a smaller step would prevent it."""
    if not solver.invariants.keeps_sign:
        return False
    peaks = np.max([-old[0], -new[0], new[0]], axis=1, initial=-np.inf)
    solver.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    if peaks[1] <= 0:
        return False
    mean = solver.comm.allreduce(solver.volumes @ new[0]) / solver.volume
    # A dip that an earlier step left can deepen with the drift, however small this step is.
    inherited = min(1.2 * peaks[0], tolerance * peaks[2])
    return bool(peaks[1] > max(tolerance * mean, inherited))


def step_factor(error_ratio: float, order: int, scheme_order: int) -> float:
    """By how much to change a step whose error was this multiple of the tolerance."""
    most = 2.0 if scheme_order <= 2 else 1.3  # higher BDF formulas are unstable on fast growth
    if not np.isfinite(error_ratio):
        return FAILURE_FACTOR
    return float(np.clip(0.75 * max(error_ratio, 1e-12) ** (-1 / (order + 1)), 0.1, most))
