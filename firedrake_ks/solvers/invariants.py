"""What the exact solution of a stage obeys, and an iterative one only to its tolerance."""

from functools import cached_property

import firedrake as fd
import numpy as np

from firedrake_ks.parallel import sum_over_ranks
from firedrake_ks.physics.equations import Equations
from firedrake_ks.physics.fluxes import stiffness
from firedrake_ks.solvers.assembly import Assembled


class Invariants:
    """Moves a converged stage, by no more than its error, to the right mass and sign.

    Attributes:
        keeps_sign: Whether the flux and the mesh keep a stage nonnegative when its base is.
    """

    def __init__(
        self,
        equations: Equations,
        fields: tuple[fd.Function, fd.Function],
        volumes: np.ndarray,
        rtol: float,
    ) -> None:
        self._equations, self._fields, self._volumes = equations, fields, volumes
        # Of the mean: a negative value beyond it is real, and is left to be seen.
        self._iteration_error = 100 * rtol
        self._rate = equations.coefficient("growth", *fields)
        self._comm = equations.space.comm
        self.keeps_sign = equations.flux.keeps_sign and not _has_positive_coupling(equations.space)

    def conserved_mass(self, base: np.ndarray) -> float | None:
        """The mass that the stage must have, unless there is growth or there are no cells."""
        return None if self._grows() else self._comm.allreduce(self._volumes @ base[0]) or None

    def restore(self, base: np.ndarray, h: float, stiffness: float) -> None:
        """Correct the fields in place, so that Σ m (n − base) = h Σ m f to round-off."""
        if self.keeps_sign:
            self._clip(base, 2 if self._equations.parabolic else 1, stiffness)
        n, volumes = self._fields[0].dat.data, self._volumes
        change = n - base[0]
        # The mass goes where the stage has moved some, so that a bound such as n ≤ K is kept.
        direction = np.minimum(abs(n), abs(change) + 1e-6 * abs(n))
        grows = self._grows()
        source = h * self._growth.assemble().sum() if grows else 0.0
        sums = [volumes @ change - source, volumes @ direction]
        excess, room = sum_over_ranks(self._comm, sums)
        if not abs(excess) < room:
            return
        self._fields[0].dat.data[:] -= excess / room * direction
        if grows:  # the growth has changed with n: one secant step
            left = self._comm.allreduce(source - h * self._growth.assemble().sum())
            if abs(left) < 0.9 * abs(excess) or left * excess < 0:
                self._fields[0].dat.data[:] -= excess / room * left / (excess - left) * direction

    def _clip(self, base: np.ndarray, count: int, stiffness: float) -> None:
        rows = [field.dat.data for field in self._fields[:count]]
        sums = [np.count_nonzero(base[i] < 0) for i in range(count)]
        totals = sum_over_ranks(self._comm, sums + [self._volumes @ row for row in rows])
        for row, negatives, total in zip(rows, totals[:count], totals[count:], strict=True):
            if not negatives:
                # A very long step magnifies round-off by its stiffness.
                share = self._iteration_error + 1e-13 * stiffness
                row[(row < 0) & (row > -share * total / self._equations.volume)] = 0

    def _grows(self) -> bool:
        return not isinstance(self._rate, fd.Constant) or self._rate.dat.data_ro[0] != 0

    @cached_property
    def _growth(self) -> Assembled:
        w = fd.TestFunction(self._equations.space)
        return Assembled(self._equations.growth_form(*self._fields, w))


def _has_positive_coupling(space: fd.FunctionSpace) -> bool:
    """Whether the stiffness matrix has a positive entry off its diagonal, beyond round-off."""
    matrix = Assembled(stiffness(fd.TrialFunction(space), fd.TestFunction(space))).assemble()
    starts, columns, entries = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    on_diagonal = columns == rows + matrix.getOwnershipRange()[0]
    positive = ~on_diagonal & (entries > 1e-7 * entries[on_diagonal][rows])
    return bool(space.comm.allreduce(int(positive.any())))
