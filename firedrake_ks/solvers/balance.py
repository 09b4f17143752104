"""Each species' mass: what it gains, and that a stage changes it by just that.

Gains are an array with a row for each field: what has grown, and what has come in through walls.
"""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.solvers.assembly import Assembled
from firedrake_ks.solvers.blocks import Block
from firedrake_ks.support.parallel import sum_over_ranks

Gains: TypeAlias = np.ndarray | float  # 0.0 where nothing is gained
GROWN, CROSSED = 0, 1

_ROUND_OFF = 2e-16  # of the mass


class Balance:
    """Moves a converged stage, by no more than its error, to the right masses."""

    def __init__(self, equations: Equations, blocks: Sequence[Block]) -> None:
        self._equations, self._comm = equations, equations.space.comm
        self._fields, self._shares = [block.field for block in blocks], equations.volumes.shares
        self._values = [block.values for block in blocks]
        self._blocks = [blocks[i] for i in equations.species]
        self._rows, self._test = list(equations.species), fd.TestFunction(equations.space)
        forms = {i: equations.wall_form(i, self._fields, self._test) for i in self._rows}
        self._walls = {i: Assembled(form) for i, form in forms.items() if form is not None}
        self._sources = {i: equations.coefficients.of_field(i, "source") for i in self._rows}
        self._growths: dict[int, Assembled] = {}

    def is_closed(self, block: Block) -> bool:
        """Whether the species neither grows nor has an open wall."""
        return not (self._grows(block.index) or block.index in self._walls or block.constraint)

    def rates(self, slopes: np.ndarray) -> Gains:
        """The gains in unit time at the fields' present values, where u_t is `slopes`."""
        if all(map(self.is_closed, self._blocks)):
            return 0.0
        return sum_over_ranks(self._comm, self._local_rates(slopes))

    def impose(self, base: np.ndarray, gains: np.ndarray) -> None:
        """Correct the fields in place, so that Σ m (n − base) is the sum of these gains."""
        directions, changes, rooms = self._room(base)
        self._shift(directions, _amounts(changes - gains[self._rows].sum(axis=1), rooms))

    def restore(self, base: np.ndarray, h: float) -> Gains:
        """The same for the gains of an implicit stage, which change with the correction."""
        directions, changes, rooms = self._room(base)
        if all(map(self.is_closed, self._blocks)):
            self._shift(directions, _amounts(changes, rooms))
            return 0.0

        def trial(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            slopes = (np.array(self._values) - base) / h
            gains = h * sum_over_ranks(self._comm, self._local_rates(slopes))
            return amounts, changes - amounts * rooms - gains[self._rows].sum(axis=1), gains

        noise = _ROUND_OFF * self._equations.volumes.integral(abs(base[self._rows]))
        trials = [best := trial(np.zeros(len(rooms)))]
        while True:  # the excess is all but affine in the amounts, so one trial each finds its zero
            amounts = best[0] + _amounts(best[1], rooms)
            self._shift(directions, amounts - trials[-1][0])
            if len(trials) > len(rooms) or (abs(best[1]) <= noise).all():
                return best[2]
            trials.append(trial(amounts))
            best = _secant(trials, rooms)

    def _room(self, base: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Of each species: where mass may be added, its change of mass, and the mass of that."""
        directions, sums = [], []
        for block in self._blocks:
            n = block.values
            change, size = n - base[block.index], abs(n)
            # The mass goes where the stage has moved some, so that a bound such as n ≤ K is kept.
            direction = np.minimum(size, abs(change) + 1e-6 * size)
            direction[block.constraint.nodes] = 0
            directions.append(direction)
            sums.append((self._shares @ change, self._shares @ direction))
        changes, rooms = sum_over_ranks(self._comm, sums).T
        return directions, changes, rooms

    def _shift(self, directions: list[np.ndarray], amounts: np.ndarray) -> None:
        for block, direction, amount in zip(self._blocks, directions, amounts, strict=True):
            block.field.dat.data[:] -= amount * direction

    def _local_rates(self, slopes: np.ndarray) -> np.ndarray:
        rates = np.zeros((len(self._fields), 2))
        for i, block in zip(self._rows, self._blocks, strict=True):
            if self._grows(i):
                if i not in self._growths:
                    form = self._equations.source_form(i, self._fields, self._test)
                    self._growths[i] = Assembled(form)
                rates[i, GROWN] = self._growths[i].assemble().sum()
            if i in self._walls:
                rates[i, CROSSED] = -self._walls[i].assemble().sum()
            if block.constraint:
                rates[i, CROSSED] += block.reaction(slopes[i])
        return rates

    def _grows(self, field: int) -> bool:
        return not all(map(self._equations.coefficients.is_zero, self._sources[field]))


def _amounts(excess: np.ndarray, rooms: np.ndarray) -> np.ndarray:
    """The multiple of each direction that takes the excess away, unless that is all of it."""
    return np.divide(excess, rooms, out=np.zeros(len(rooms)), where=abs(excess) < rooms)


def _secant(trials: list, rooms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The affine combination of the trials that has the least excess."""
    excesses = np.nan_to_num([_amounts(excess, rooms) for _, excess, _ in trials])
    weights = np.linalg.lstsq((excesses[1:] - excesses[0]).T, -excesses[0], rcond=1e-8)[0]
    if not abs(weights).sum() < 100:  # a step so long that the gains answer as much as the mass
        return trials[0]
    amounts, excess, gains = (
        parts[0] + np.tensordot(weights, np.subtract(parts[1:], parts[0]), 1)
        for parts in zip(*trials, strict=True)
    )
    return amounts, excess, gains
