"""Linear solves with the derivative of the steady equations."""

import numpy as np

from firedrake_ks.solvers.coupled_linear import CoupledSolver
from firedrake_ks.steady.bordered import BorderedSystem
from firedrake_ks.steady.newton import SteadyNewton
from firedrake_ks.support.errors import SolveError

SOLVED = 1e-11  # the backward error that a linear solve may leave


class Linearised:
    """Solves with a system's derivative, by the first of these solvers' KSPs that passes the audit.

    One that fails is taken off the list, unless it is the last. Use it within `options.inserted`.
    """

    def __init__(
        self, system: BorderedSystem, scale: np.ndarray, newtons: list[SteadyNewton]
    ) -> None:
        self.system, self._scale, self._newtons = system, scale, newtons
        self._factorise()

    @property
    def linear(self) -> CoupledSolver:
        """The one in use."""
        return self._newtons[0].linear

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The values for this load, which changes no border's equation."""
        try:
            right = self.system.joined(load, 0 * self.system.last)
            return self.linear.solve(right, SOLVED)[: len(load)]
        except SolveError:
            if len(self._newtons) == 1:
                raise
        del self._newtons[0]
        self._factorise()
        return self.solve(load)

    def _factorise(self) -> None:
        self._newtons[0].set_up(self.system, self._scale)
        self.linear.factorise()
