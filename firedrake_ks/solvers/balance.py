"""Each species' mass: what it gains, and that a stage changes it by just that.

Values here are the layout's `rows`. Gains are an array with a row for each field:
what has grown, and what has come in through walls. The few numbers of a species are kept in plain
lists, as on a small mesh each operation on an array costs as much as a kernel.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from firedrake_ks.problem.problem import Problem
from firedrake_ks.support.parallel import summed

Gains: TypeAlias = np.ndarray | float  # 0.0 where nothing is gained
Numbers: TypeAlias = list[float]  # one for each species
GROWN, CROSSED = 0, 1

_ROUND_OFF = 1e-14  # of the mass that a stage moves


class _Trial(NamedTuple):
    """The multiples of the directions that are taken away, and what comes of that."""

    amounts: Numbers
    excess: Numbers  # of each mass over its gains
    grown: Numbers
    crossed: Numbers


class Balance:
    """Moves a converged stage, by no more than its error, to the right masses."""

    def __init__(self, problem: Problem) -> None:
        equations, self._comm = problem.equations, problem.comm
        self._coefficients, self._shares = equations.coefficients, equations.volumes.shares
        self._rows, self._count = equations.species, len(equations.every)
        self._species = [problem.of_field[i] for i in self._rows]
        self._sources = {i: self._coefficients.of_field(i, "source") for i in self._rows}
        self._open = {x.index for x in self._species if x.outflow or x.constraint}

    def is_closed(self, field: int) -> bool:
        """Whether the species neither grows nor has an open wall."""
        return not (field in self._open or self._grows(field))

    def rates(self, u_t: np.ndarray) -> Gains:
        """The gains in unit time at the fields' present values, given their time derivatives."""
        if all(map(self.is_closed, self._rows)):
            return 0.0
        return self._as_array(*self._gains(1.0, {i: u_t[i] for i in self._rows}))

    def impose(self, base: np.ndarray, gains: np.ndarray) -> None:
        """Correct the fields in place, so that Σ m (n − base) is the sum of these gains."""
        directions, changes, rooms = self._room(base)
        excess = [x - gains[i].sum() for i, x in zip(self._rows, changes, strict=True)]
        self._shift(directions, _amounts(excess, rooms))

    def restore(self, base: np.ndarray, h: float) -> Gains:
        """The same for the gains of an implicit stage, which change with the correction."""
        directions, changes, rooms = self._room(base)
        if all(map(self.is_closed, self._rows)):
            self._shift(directions, _amounts(changes, rooms))
            return 0.0

        def trial(amounts: Numbers) -> _Trial:
            fed = (x for x in self._species if x.constraint)
            gains = self._gains(h, {x.index: (x.values - base[x.index]) / h for x in fed})
            parts = zip(changes, amounts, rooms, *gains, strict=True)
            return _Trial(amounts, [x - y * room - (a + b) for x, y, room, a, b in parts], *gains)

        trials = [best := trial([0.0] * len(rooms))]
        while True:  # the excess is all but affine in the amounts, so one trial each finds its zero
            more = _amounts(best.excess, rooms)
            amounts = [x + y for x, y in zip(best.amounts, more, strict=True)]
            self._shift(directions, _less(amounts, trials[-1].amounts))
            pairs = zip(best.excess, rooms, strict=True)
            if len(trials) > len(rooms) or all(abs(x) <= _ROUND_OFF * room for x, room in pairs):
                return self._as_array(best.grown, best.crossed)
            trials.append(trial(amounts))
            best = _secant(trials, rooms)

    def _room(self, base: np.ndarray) -> tuple[list[np.ndarray], Numbers, Numbers]:
        """Of each species: where mass may be added, its change of mass, and the mass of that."""
        directions, sums = [], []
        for equation in self._species:
            direction, size = equation.values - base[equation.index], abs(equation.values)
            sums.append(float(self._shares.dot(direction)))
            # The mass goes where the stage has moved some, so that a bound such as n ≤ K is kept.
            np.abs(direction, out=direction)
            direction += 1e-6 * size
            np.minimum(size, direction, out=direction)
            if equation.constraint:
                direction[equation.constraint.nodes] = 0
            directions.append(direction)
            sums.append(float(self._shares.dot(direction)))
        sums = summed(self._comm, sums)
        return directions, sums[::2], sums[1::2]

    def _shift(self, directions: list[np.ndarray], amounts: Numbers) -> None:
        for equation, direction, amount in zip(self._species, directions, amounts, strict=True):
            values = equation.writable()
            values -= amount * direction

    def _gains(self, h: float, u_t: dict[int, np.ndarray]) -> tuple[Numbers, Numbers]:
        """What would grow and cross in the time h. Only a species with given values needs u_t."""
        sums = []
        for equation in self._species:
            grown = equation.sources.total() if self._grows(equation.index) else 0.0
            crossed = -equation.outflow.total() if equation.outflow else 0.0
            if equation.constraint:
                crossed += float(equation.reaction(u_t[equation.index]))
            sums += [h * grown, h * crossed]
        sums = summed(self._comm, sums)
        return sums[GROWN::2], sums[CROSSED::2]

    def _as_array(self, grown: Numbers, crossed: Numbers) -> np.ndarray:
        gains = np.zeros((self._count, 2))
        for i, own, through in zip(self._rows, grown, crossed, strict=True):
            gains[i, GROWN], gains[i, CROSSED] = own, through
        return gains

    def _grows(self, field: int) -> bool:
        return not all(map(self._coefficients.is_zero, self._sources[field]))


def _less(these: Numbers, those: Numbers) -> Numbers:
    return [x - y for x, y in zip(these, those, strict=True)]


def _amounts(excess: Numbers, rooms: Numbers) -> Numbers:
    """The multiple of each direction that takes the excess away, unless that is all of it."""
    return [x / room if abs(x) < room else 0.0 for x, room in zip(excess, rooms, strict=True)]


def _secant(trials: list[_Trial], rooms: Numbers) -> _Trial:
    """The affine combination of the trials that has the least excess."""
    first, *others = (_amounts(trial.excess, rooms) for trial in trials)
    weights = _least_squares([_less(first, other) for other in others], first)
    if not sum(map(abs, weights)) < 100:  # so long a step that the gains answer as much as the mass
        return trials[0]

    def combined(own: float, *theirs: float) -> float:
        return own + sum(w * (x - own) for w, x in zip(weights, theirs, strict=True))

    return _Trial(*(list(map(combined, *parts)) for parts in zip(*trials, strict=True)))


def _least_squares(columns: list[Numbers], right: Numbers) -> Numbers:
    if len(columns) > 1:
        return np.linalg.lstsq(np.transpose(columns), right, rcond=1e-8)[0].tolist()
    square = sum(x * x for x in columns[0])
    return [sum(x * y for x, y in zip(columns[0], right, strict=True)) / square if square else 0.0]
