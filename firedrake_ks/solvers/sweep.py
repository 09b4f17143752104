"""The fast strategy: a SNES that accelerates block Gauss-Seidel sweeps."""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_ks.discretisation.layout import Layout, places_of
from firedrake_ks.problem.matrices import viewed_vector
from firedrake_ks.solvers.blocks import Block
from firedrake_ks.solvers.convergence import (
    ROUND_OFF,
    Criterion,
    Reason,
    audited_error,
    skips_convergence,
    weakly,
)
from firedrake_ks.solvers.options import Options
from firedrake_ks.support.errors import SolveError
from firedrake_ks.support.parallel import sum_over_ranks

_TIGHT = 1e-9  # an rtol that asks for all the digits there are, and so gets a sweep to spare
_DOUBT = 1.1  # how fast sweeps converge is trusted less with each solve that does not show it
_LARGE = 500_000  # unknowns, above which twelve kept iterates would take too much of the memory
_SWEEP_EVENT = PETSc.Log.Event("KSSweep")


class Sweeps:
    """Solves Φ(x) = x − sweep(x) = 0, where a sweep corrects each of `blocks` in turn.

    Φ estimates the error in x, and the SNES sees both divided by a scale. The blocks' fields
    hold the first guess before `solve`, and the solution after it.

    Attributes:
        entries: Where x lies among the values of all fields.
    """

    def __init__(self, layout: Layout, blocks: Sequence[Block], options: Options) -> None:
        self.blocks, self._comm = blocks, layout.spaces[0].comm
        name = "" if blocks[0].is_species else "signal_"
        self.entries = layout.where([block.index for block in blocks])
        counts = [len(block.equation.values) for block in blocks]
        self._parts = list(zip(blocks, places_of(counts), strict=True))
        self._unknown, self._entries = viewed_vector(sum(counts), self._comm)
        self._function = self._unknown.duplicate()
        is_scalar = all(block.equation.field.ufl_shape == () for block in blocks)
        self._is_large = is_scalar and self._unknown.size > _LARGE
        self.snes = PETSc.SNES().create(self._comm)
        self.snes.setOptionsPrefix(options.prefix + name)
        self.snes.setFunction(weakly(self._evaluate), self._function)
        self.snes.setConvergenceTest(weakly(self._test))
        self.snes.setTolerances(atol=ROUND_OFF, max_it=60)
        with options.inserted({name + key: value for key, value in self._defaults().items()}):
            self.snes.setFromOptions()
        self._unchecked = skips_convergence(self.snes, options.under(name))
        self._has_own_rtol = "snes_rtol" in options.under(name)
        self.sweeps, self._contraction = 0, 1.0

    def solve(
        self,
        guess: np.ndarray,
        scale: np.ndarray,
        change: float,
        masses: Mapping[int, float],
        shortfall: float,
        rtol: float,
    ) -> None:
        """Iterate to convergence. Each sweep rescales the species in `masses` to theirs.

        The error may be `shortfall` times the correction. Users' options win over `rtol`.
        """
        self._scale, self._masses, self.sweeps = scale, masses, 0
        self._scales = [scale[place] for _, place in self._parts]
        if not self._has_own_rtol:
            self.snes.setTolerances(rtol=rtol)
        contraction = self._contraction if self.snes.rtol > _TIGHT else None
        self._criterion = Criterion(change, 12, shortfall, contraction)
        np.divide(guess, scale, out=self._entries)
        self._unknown.stateIncrease()
        self.snes.solve(None, self._unknown)
        self._contraction = min(_DOUBT * (self._criterion.contraction or 1.0), 1.0)
        if self.snes.getConvergedReason() <= 0:
            raise SolveError.of(self.snes)
        if not self._criterion.is_met:
            self._evaluate(self._unknown, self._function)
            if not self._unchecked:
                moved = self._entries - guess / scale
                distance = np.sqrt(self._comm.allreduce(moved @ moved))
                error = max(self._function.norm(), self._audit())
                self._criterion.confirm(self.snes, error, distance)
        # The last correction is paid for, so it is applied too.
        self._entries -= self._function.array_r
        self._load(self._entries)
        if self._is_large and not self.blocks[0].is_species:  # its next solve may never come
            self.snes.reset()
            self.snes.setFunction(weakly(self._evaluate), self._function)

    def _defaults(self) -> dict[str, object]:
        return {"snes_type": "anderson", "snes_anderson_m": 3 if self._is_large else 12}

    def _judge(self, norm: float) -> int:
        return self._criterion.judge(self.snes, norm, self._audit)

    def _test(self, iteration: int, norms: tuple[float, float, float]) -> int:
        return self._judge(norms[2])

    def _audit(self) -> float:
        """The error before the last sweep, or 0 if its corrections can be taken for that."""
        if not (self.snes.hasNPC() or any(block.linear.is_tuned for block in self.blocks)):
            return 0.0
        squares = [block.audit(self._scale[place]) for block, place in self._parts]
        norms = np.sqrt(sum_over_ranks(self._comm, squares))
        return float(np.linalg.norm([audited_error(*row) for row in norms]))

    def _load(self, scaled: np.ndarray) -> None:
        for (block, place), scale in zip(self._parts, self._scales, strict=True):
            np.multiply(scaled[place], scale, out=block.equation.writable())

    def _evaluate(self, unknown: PETSc.Vec, function: PETSc.Vec) -> None:
        self.sweeps += 1
        with _SWEEP_EVENT, function as entries:
            self._load(scaled := unknown.array_r)
            for (block, place), scale in zip(self._parts, self._scales, strict=True):
                values = block.correct()
                if block.index in self._masses:
                    values *= self._masses[block.index] / block.equation.volumes.integral(values)
                np.divide(values, scale, out=entries[place])
            np.subtract(scaled, entries, out=entries)


class PicardSweeps(Sweeps):
    """The paper's iteration: plain sweeps until max |δn| < ε, or until a cap, converged or not.

    Attributes:
        is_capped: Whether the last solve stopped at the cap.
    """

    def __init__(self, layout: Layout, blocks: Sequence[Block], options: Options) -> None:
        self._tolerance = options.get("picard_tolerance", 1e-4)
        self._cap = options.get("picard_max_it", 10)
        if not (self._tolerance > 0 and self._cap > 0):
            raise ValueError(
                "picard_tolerance and picard_max_it must be positive, "
                f"got {self._tolerance} and {self._cap}"
            )
        super().__init__(layout, blocks, options)
        judged = [
            block.is_species or bool(block.equation.field.ufl_shape) for block in blocks
        ]  # a flow too
        self._judged = np.repeat(judged, [len(block.equation.values) for block in blocks])
        self.is_capped = False

    def _defaults(self) -> dict[str, object]:
        plain = {"snes_type": "nrichardson", "snes_linesearch_type": "basic"}
        return plain | {"snes_max_it": self._cap}

    def _judge(self, norm: float) -> int:
        correction = (self._function.array_r * self._scale)[self._judged]
        largest = self._comm.allreduce(np.max(abs(correction), initial=0.0), MPI.MAX)
        if self._audit() > max(100 * norm, 1e-9):
            return Reason.DIVERGED_LINEAR_SOLVE
        self.is_capped = largest >= self._tolerance and self.sweeps >= self._cap
        self._criterion.is_met = self.is_capped or largest < self._tolerance
        if self.is_capped:
            return Reason.CONVERGED_ITS
        return Reason.CONVERGED_FNORM_ABS if self._criterion.is_met else Reason.ITERATING
