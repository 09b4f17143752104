"""First guesses, by polynomial extrapolation of earlier solutions."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import cast

import numpy as np
from mpi4py import MPI

from firedrake_ks.support.parallel import sum_over_ranks

_POINTS = 8
_PATIENCE = 4  # guesses, for which one choice of the degree serves
_ROUND_OFF = 2.0**-36  # of a step
_SAMPLES = 600  # vertices enough to judge which degree is best


def lagrange_weights(times: np.ndarray, t: float) -> np.ndarray:
    """Row k holds the weights that evaluate, at t, the polynomial through the first k + 1 times."""
    is_own, is_used = _marks(len(times))
    factors = np.where(is_own, 1.0, (t - times) / (times[:, None] - times + is_own))
    return np.where(is_used, factors.cumprod(axis=1).T, 0.0)


@cache
def _marks(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of a matrix's diagonal, and of its lower triangle."""
    return np.eye(count, dtype=bool), np.tri(count, dtype=bool)


@lru_cache(maxsize=4 * _POINTS)
def _kept_weights(times: tuple[float, ...], slots: tuple[int, ...]) -> np.ndarray:
    """Those at 0, in a column for each slot. Equal steps ask for the same ones again and again."""
    weights = np.zeros((len(times), _POINTS))
    weights[:, slots] = lagrange_weights(np.array(times), 0.0)
    return weights


class Predictor:
    """Extrapolates at the degree whose last term is smallest: beyond it, kinks and noise win."""

    def __init__(self, comm: MPI.Comm, places: Sequence[slice]) -> None:
        self._comm, self._places = comm, places  # the fields that judge the degree
        self._times: list[float] = []  # newest first
        self._slots: list[int] = []
        self._store: np.ndarray | None = None
        self._degree, self._age = 1, _PATIENCE

    def record(self, t: float, values: np.ndarray) -> None:
        """Remember a solution."""
        if self._store is None:
            self._store = np.zeros((_POINTS, *values.shape))
        del self._times[_POINTS - 1 :], self._slots[_POINTS - 1 :]
        slot = min(set(range(_POINTS)) - set(self._slots))
        self._store[slot] = values
        self._times.insert(0, t)
        self._slots.insert(0, slot)

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply this to each solution that it remembers."""
        for slot in self._slots:
            cast(np.ndarray, self._store)[slot] = change(cast(np.ndarray, self._store)[slot])

    def predict(self, t: float, start: np.ndarray) -> np.ndarray:
        """The guess at t, or `start` itself while too little is known."""
        while self._times and self._times[0] >= t:  # from a step that was given up
            del self._times[0], self._slots[0]
        if self._store is None or len(self._times) < 2:
            return start
        step = t - self._times[0]
        times = [(time - t) / step for time in self._times]
        rounded = [time - math.remainder(time, _ROUND_OFF) for time in times]
        are_apart = len(set(rounded)) == len(times)
        weights = _kept_weights(tuple(rounded if are_apart else times), tuple(self._slots))
        if len(self._times) < _POINTS or self._age == _PATIENCE:
            self._degree, self._age = self._best_degree(weights, start), 0
        self._age += 1
        return weights[self._degree].dot(self._store)

    def _best_degree(self, weights: np.ndarray, start: np.ndarray) -> int:
        changes, squares = weights[1:] - weights[:-1], 0.0
        for place in self._places:
            sample = slice(place.start, place.stop, 1 + (place.stop - place.start) // _SAMPLES)
            size = abs(start[sample])
            size += size.sum() / max(len(size), 1) + 1e-150
            terms = changes @ (cast(np.ndarray, self._store)[:, sample] / size)
            squares = squares + np.einsum("ij,ij->i", terms, terms)
        return 1 + int(np.argmin(sum_over_ranks(self._comm, squares)))
