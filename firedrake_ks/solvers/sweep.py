"""The fast strategy: a SNES that accelerates block Gauss-Seidel sweeps."""

import weakref
from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_ks.parallel import sum_over_ranks
from firedrake_ks.solvers.blocks import DENSITY, Block
from firedrake_ks.solvers.convergence import (
    ROUND_OFF,
    Criterion,
    Reason,
    SolveError,
    audited_error,
    skips_convergence,
)
from firedrake_ks.solvers.options import Options


class Sweeps:
    """Solves Φ(x) = x − sweep(x) = 0, where a sweep corrects each of `blocks` in turn.

    Φ estimates the error in x, and the SNES sees both divided by a scale. The blocks' fields
    hold the first guess before `solve`, and the solution after it.
    """

    def __init__(
        self, blocks: Sequence[Block], options: Options, rtol: float, name: str = ""
    ) -> None:
        self._blocks = blocks
        field = blocks[0].field
        self._comm = field.comm
        self._shape = len(blocks), field.dof_dset.size
        self._unknown = PETSc.Vec().createMPI((int(np.prod(self._shape)), None), comm=self._comm)
        self._function = self._unknown.duplicate()
        self.snes = PETSc.SNES().create(self._comm)
        self.snes.setOptionsPrefix(options.prefix + name)
        # Through a weak proxy: a cycle through PETSc would never be collected.
        proxy = weakref.proxy(self)
        self.snes.setFunction(lambda snes, x, f: proxy._evaluate(x, f), self._function)
        self.snes.setConvergenceTest(lambda snes, its, norms: proxy._judge(norms[2]))
        self.snes.setTolerances(rtol=rtol, atol=ROUND_OFF, max_it=60)
        with options.inserted({name + key: value for key, value in self._defaults().items()}):
            self.snes.setFromOptions()
        self._unchecked = skips_convergence(self.snes, options.under(name))
        self.sweeps = 0

    def solve(self, scale: np.ndarray, change: float, mass: float | None = None) -> None:
        """Iterate to convergence. Each sweep rescales the density to `mass`, if that is given."""
        self._scale, self._mass, self.sweeps = scale, mass, 0
        self._criterion = Criterion(change, patience=12)
        with self._unknown as entries:
            for row, block in enumerate(self._blocks):
                np.divide(
                    block.field.dat.data_ro, scale[row], out=entries.reshape(self._shape)[row]
                )
        first = self._unknown.array_r.copy()
        self.snes.solve(None, self._unknown)
        if self.snes.getConvergedReason() <= 0:
            raise SolveError.of(self.snes)
        if not self._criterion.is_met:
            self._evaluate(self._unknown, self._function)
            if not self._unchecked:
                moved = self._unknown.array_r - first
                distance = np.sqrt(self._comm.allreduce(moved @ moved))
                error = max(self._function.norm(), self._audit())
                self._criterion.confirm(self.snes, error, distance)
        # The last correction is paid for, so it is applied too.
        self._load(self._unknown.array_r - self._function.array_r)

    def _defaults(self) -> dict[str, object]:
        return {"snes_type": "anderson", "snes_anderson_m": 12}

    def _judge(self, norm: float) -> int:
        return self._criterion.judge(self.snes, norm, self._audit)

    def _audit(self) -> float:
        """The error before the last sweep, or 0 if its corrections can be taken for that."""
        if not (self.snes.hasNPC() or any(block.linear.is_tuned for block in self._blocks)):
            return 0.0
        squares = [block.audit(row) for block, row in zip(self._blocks, self._scale, strict=True)]
        norms = np.sqrt(sum_over_ranks(self._comm, squares))
        return float(np.linalg.norm([audited_error(*row) for row in norms]))

    def _load(self, scaled: np.ndarray) -> None:
        for row, block in enumerate(self._blocks):
            values = block.field.dat.data_wo
            np.multiply(scaled.reshape(self._shape)[row], self._scale[row], out=values)

    @PETSc.Log.EventDecorator("KSSweep")
    def _evaluate(self, unknown: PETSc.Vec, function: PETSc.Vec) -> None:
        self.sweeps += 1
        scaled = unknown.array_r.reshape(self._shape)
        self._load(scaled)
        with function as entries:
            for row, block in enumerate(self._blocks):
                values = block.correct()
                if block.index == DENSITY and self._mass is not None:
                    values *= self._mass / self._comm.allreduce(block.volumes @ values)
                entries.reshape(self._shape)[row] = scaled[row] - values / self._scale[row]


class PicardSweeps(Sweeps):
    """The paper's iteration: plain sweeps until max |δn| < ε, or until a cap, converged or not.

    Attributes:
        capped: Whether the last solve stopped at the cap.
    """

    def __init__(self, blocks: Sequence[Block], options: Options, rtol: float) -> None:
        self._tolerance = options.get("picard_tolerance", 1e-4)
        self._cap = options.get("picard_max_it", 10)
        if not (self._tolerance > 0 and self._cap > 0):
            raise ValueError(
                "picard_tolerance and picard_max_it must be positive, "
                f"got {self._tolerance} and {self._cap}"
            )
        super().__init__(blocks, options, rtol)
        self.capped = False

    def _defaults(self) -> dict[str, object]:
        plain = {"snes_type": "nrichardson", "snes_linesearch_type": "basic"}
        return plain | {"snes_max_it": self._cap}

    def _judge(self, norm: float) -> int:
        correction = self._function.array_r.reshape(self._shape)[0] * self._scale[0]
        largest = self._comm.allreduce(np.max(abs(correction), initial=0.0), MPI.MAX)
        if self._audit() > max(100 * norm, 1e-9):
            return Reason.DIVERGED_LINEAR_SOLVE
        self.capped = largest >= self._tolerance and self.sweeps >= self._cap
        self._criterion.is_met = self.capped or largest < self._tolerance
        if self.capped:
            return Reason.CONVERGED_ITS
        return Reason.CONVERGED_FNORM_ABS if self._criterion.is_met else Reason.ITERATING
