"""The stage problem m (u − base) / h + F(u) = 0 for all fields u, the core of every scheme."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

import numpy as np

from firedrake_ks.problem.poles import PoleError
from firedrake_ks.problem.problem import Fields, Problem
from firedrake_ks.solvers.balance import CROSSED, Balance, Gains
from firedrake_ks.solvers.blocks import Block, PrescribedBlock
from firedrake_ks.solvers.convergence import Statistics, outgrew_scale
from firedrake_ks.solvers.coupled import CoupledSystem, Solve
from firedrake_ks.solvers.coupling import Coupling
from firedrake_ks.solvers.fluid_blocks import PressureBlock, VelocityBlock
from firedrake_ks.solvers.newton import NEWTON_TYPES, StageNewton
from firedrake_ks.solvers.options import Options
from firedrake_ks.solvers.signs import Signs
from firedrake_ks.solvers.sweep import PicardSweeps, Sweeps
from firedrake_ks.support.errors import SolveError
from firedrake_ks.support.parallel import summed

_TIGHTLY_COUPLED = 300  # beyond this shortfall, sweeps are of no use
_VERY_STIFF = 1e4  # beyond this, round-off in the mass would hold up convergence
_MOST_SOFTENINGS = 3  # after so many new preconditioners in one solve, Newton's method does better
_SIGNAL_RTOL = 1e-10


class Effort(NamedTuple):
    """The default snes_rtol of a solve, and whether Newton's method follows a stall."""

    rtol: float
    falls_back: bool = True


class Solution(NamedTuple):
    """A solve's values and gains, and whether Picard's iteration stopped at its cap."""

    values: np.ndarray
    gains: Gains = 0.0
    is_capped: bool = False


class StageSolver:
    """Solves the stages of a problem, at the time on its clock.

    The fast strategy comes first, then the same with new preconditioners, then Newton's method.

    Args:
        rtol: The loosest snes_rtol that will be asked for, about.
    """

    def __init__(
        self, problem: Problem, options: Options, rtol: float, statistics: Statistics
    ) -> None:
        self.problem, self.options, self.statistics = problem, options, statistics
        self._equations = equations = problem.equations
        strategy = options.get("strategy", "anderson")
        if options.given.get("snes_type") in NEWTON_TYPES:
            strategy = "newton"
        if strategy not in ("anderson", "newton", "picard"):
            raise ValueError(f"strategy must be anderson, newton or picard, got {strategy!r}")
        self._strategy, is_picard = strategy, strategy == "picard"
        self.blocks = [
            (PrescribedBlock if problem.of_field[i].constraint.is_whole else Block)(
                problem, i, options, is_picard and i in equations.species
            )
            for i in equations.scalars
        ]
        self.fluid = VelocityBlock(problem, options, is_picard) if equations.flow else None
        if self.fluid:
            self.blocks += [self.fluid, PressureBlock(problem, equations.fluid[1], options, False)]
        self.signs = Signs(problem, options.get("snes_rtol", rtol))
        self.balance, self._coupling = Balance(problem), Coupling(equations, self.blocks)
        self._species = [self.blocks[i] for i in equations.species]
        self._sweeps: dict[Fields, Sweeps] = {}
        self._newtons: dict[tuple, StageNewton] = {}
        self._fewest_sweeps = np.inf

    @property
    def is_smooth(self) -> bool:
        """Whether solves follow a small change in their base. Picard's stop at an absolute one."""
        return self._strategy != "picard"

    @property
    def stiffness(self) -> float:
        """The greatest of the evolving scalars, in the last solve."""
        evolving = filter(self._equations.evolves, self._equations.scalars)
        return max(self.blocks[i].diffusion_stiffness() for i in evolving)

    def solve(
        self,
        base: np.ndarray,
        h: float,
        start: np.ndarray,
        guess: np.ndarray,
        unknowns: Fields,
        effort: Effort,
    ) -> Solution:
        """The stage, or a `SolveError`. The unknowns hold all species or none.

        `start` is a solution nearby, which is safe to iterate from, and has the other fields.
        `guess` is closer, but less safe.
        """
        layout, is_capped = self.problem.layout, False
        if self._strategy == "picard" or guess is start:
            guess = start
        elif unknowns != self._equations.every:
            moving, close, guess = layout.where(unknowns), guess, start.copy()
            guess[moving] = close[moving]
        moves_cells = self._species[0].index in unknowns
        rtol = effort.rtol if moves_cells else min(effort.rtol, _SIGNAL_RTOL)
        with self._working():
            self._prepare(base, h, guess, unknowns)
            if self._strategy == "newton" and moves_cells:
                self._solve_coupled(base, h, start, unknowns, rtol)
            elif self.is_smooth and self._coupling.shortfall(unknowns) > _TIGHTLY_COUPLED:
                self.statistics.fallbacks += 1
                self._solve_coupled(base, h, start, unknowns, rtol)
            else:
                try:
                    is_capped = self._iterate(base, h, start, guess, unknowns, rtol)
                except SolveError as stalled:
                    if not effort.falls_back:
                        raise
                    self.statistics.fallbacks += 1
                    try:
                        self._solve_coupled(base, h, start, unknowns, rtol)
                    except SolveError as failed:
                        raise SolveError(f"{stalled}, and then {failed}") from None
            gains: Gains = 0.0
            if moves_cells:
                rows = layout.rows(base)
                self.signs.restore(rows, max(block.stiffness for block in self._species))
                gains = self.balance.restore(rows, h)
            return Solution(self.problem.values(), gains, is_capped)

    def solve_together(
        self, start: np.ndarray, solve: Solve, rtol: float
    ) -> tuple[Solution, np.ndarray]:
        """A step of a fully implicit scheme, and its z. Elliptic fields are the last stage's."""
        problem, layout = self.problem, self.problem.layout
        if problem.has_momentum and np.linalg.matrix_rank(solve.matrix) < len(solve.times):
            raise ValueError(
                "a Fluid needs a fully implicit tableau whose A has an inverse, or nothing fixes "
                "its pressure; use Radau IIA or Gauss-Legendre, or a lower triangular one"
            )
        with self._working():
            problem.set_time(float(np.mean(solve.times)))
            problem.load(start)
            system = CoupledSystem(problem, solve, start, problem.singular(solve.unknowns))
            z, gains = self._by_newton(system, start, "", rtol), np.zeros((len(self.blocks), 2))
            stages = zip(
                solve.times, solve.weights, system.stages(z), system.padded(z), strict=True
            )
            for t, weight, values, increment in stages:
                problem.set_time(t)
                problem.load(values)
                gains += solve.h * weight * self.balance.rates(layout.rows(increment / solve.h))
            problem.load(system.result(z))
            self.balance.impose(layout.rows(start), gains)
        return Solution(problem.values(), gains), z

    def impose(self, values: np.ndarray, project: bool) -> Solution:
        """The values with each evolving scalar at its Dirichlet data, and what that lets in."""
        problem, species = self.problem, list(self._equations.species)
        problem.load(values)
        with self.options.inserted():
            for equation in map(problem.of_field.__getitem__, problem.prescribed):
                equation.prepare()
                (equation.project if project else equation.impose)()
        imposed, gains = problem.values(), np.zeros((len(self.blocks), 2))
        change = problem.layout.rows(imposed - values)[species]
        gains[species, CROSSED] = problem.volumes.integral(change)
        return Solution(imposed, gains)

    def project(self, values: np.ndarray) -> np.ndarray:
        """The values with a velocity that has no divergence, and fits the walls."""
        self.problem.load(values)
        with self.options.inserted():
            cast(VelocityBlock, self.fluid).project()
        return self.problem.values()

    def pressure(self, values: np.ndarray) -> np.ndarray:
        """That of settled values."""
        self.problem.load(values)
        with self.options.inserted():
            return cast(VelocityBlock, self.fluid).true_pressure()

    def rate(self, values: np.ndarray) -> Solution:
        """u_t at settled values, with zero for an elliptic signal, and the gains in unit time."""
        self.problem.load(values)
        with self.options.inserted():
            rates = np.concatenate([equation.rate() for equation in self.problem.of_field])
        return Solution(rates, self.balance.rates(self.problem.layout.rows(rates)))

    def lasting(self, error: np.ndarray) -> np.ndarray:
        """What diffusion and drift leave of the scalars' errors in two stages like the last."""
        pairs = zip(self.blocks, self.problem.layout.rows(error), strict=False)
        with self.options.inserted():
            return np.array([block.damped(block.damped(row)) for block, row in pairs])

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with self.options.inserted(), np.errstate(all="ignore"):
                yield
        except SolveError:
            raise
        except BaseException:  # such as Ctrl-C, which leaves a SNES with its vectors locked
            self._sweeps.clear()
            for block in self.blocks:
                block.outdated = True
            raise

    def _prepare(self, base: np.ndarray, h: float, guess: np.ndarray, unknowns: Fields) -> None:
        problem = self.problem
        problem.load(guess)
        self._singular = problem.singular(unknowns)
        for block in map(self.blocks.__getitem__, unknowns):
            block.prepare(base[problem.layout.places[block.index]], h)
            if block.equation.constraint.is_local:
                block.equation.impose()

    def _iterate(
        self,
        base: np.ndarray,
        h: float,
        start: np.ndarray,
        guess: np.ndarray,
        unknowns: Fields,
        rtol: float,
    ) -> bool:
        """Sweep, and say whether that stopped at Picard's cap."""
        sweeps, is_rescaled = self._sweeps_for(unknowns), False
        blocks, is_renewed, softenings = sweeps.blocks, False, 0
        while softenings <= _MOST_SOFTENINGS:
            try:
                self._sweep(sweeps, base, h, start, rtol)
            except SolveError:
                values = self.problem.values()
                if not is_rescaled and outgrew_scale(sweeps.snes, sweeps.sweeps, values):
                    is_rescaled = True  # go on from that correction, which shows the true size
                    continue
                is_hopeless = guess is start and all(block.fresh for block in blocks)
                for block in blocks:
                    block.outdated = True
                if is_hopeless or is_renewed:
                    raise
                is_rescaled, is_renewed = False, True
                self._prepare(base, h, start, unknowns)
                continue
            if not (softened := [block for block in blocks if block.has_softened()]):
                break
            softenings += 1
            for block in softened:
                block.outdated = True
        else:
            raise SolveError("the sweeps kept outdating their preconditioners")
        if isinstance(sweeps, PicardSweeps):
            return sweeps.is_capped
        if blocks[0].is_species:
            self._age_preconditioners(sweeps.sweeps)
            return False
        for block in blocks:
            block.outdated |= not block.equation.is_affine and sweeps.sweeps > 4
        if label := self.problem.poles.crossed(start, self.problem.values()):
            raise PoleError(f"a denominator in {label} passed through zero")
        return False

    def _sweep(
        self, sweeps: Sweeps, base: np.ndarray, h: float, start: np.ndarray, rtol: float
    ) -> None:
        problem, rows, values = self.problem, sweeps.entries, self.problem.values()
        scale = problem.scales.of_entries(values, h)[rows]
        moved = (guess := values[rows]) - start[rows]
        moved /= scale
        change = math.sqrt(summed(problem.comm, [moved.dot(moved)])[0])
        shortfall = self._coupling.shortfall([block.index for block in sweeps.blocks])
        masses = self._stiff_masses(sweeps.blocks, base)
        try:
            sweeps.solve(guess, scale, change, masses, shortfall, rtol)
        finally:
            self.statistics.iterations += sweeps.sweeps

    def _stiff_masses(self, blocks: Sequence[Block], base: np.ndarray) -> dict[int, float]:
        problem = self.problem
        stiff = [x.index for x in blocks if x.stiffness > _VERY_STIFF and x.is_species]
        closed = filter(self.balance.is_closed, stiff)
        masses = {i: float(problem.volumes.integral(problem.layout.rows(base)[i])) for i in closed}
        return {i: mass for i, mass in masses.items() if mass}

    def _age_preconditioners(self, sweeps: int) -> None:
        """Renew them once the sweeps lost to their age have cost as much as new ones would."""
        if all(block.fresh for block in self._species):
            self._fewest_sweeps = sweeps
        self._fewest_sweeps = min(self._fewest_sweeps, sweeps)
        least = max(block.set_up_cost for block in self._species)
        for block in self.blocks:
            block.waste += sweeps - self._fewest_sweeps + 0.02 * sweeps
            cost = block.set_up_cost if block is self.fluid else least
            block.outdated |= not block.equation.is_affine and block.waste >= cost

    def _sweeps_for(self, unknowns: Fields) -> Sweeps:
        if unknowns not in self._sweeps:
            equations = self._equations
            order = *equations.species, *equations.signals, *equations.fluid
            blocks = [self.blocks[i] for i in order if i in unknowns]
            kind = PicardSweeps if self._strategy == "picard" and blocks[0].is_species else Sweeps
            self._sweeps[unknowns] = kind(equations.layout, blocks, self.options)
        return self._sweeps[unknowns]

    def _solve_coupled(
        self, base: np.ndarray, h: float, start: np.ndarray, unknowns: Fields, rtol: float
    ) -> None:
        problem, moving, held = self.problem, self.problem.layout.where(unknowns), start.copy()
        held[moving] = base[moving]
        system = CoupledSystem(problem, Solve([problem.time], unknowns, h), held, self._singular)
        name = "" if self._strategy == "newton" else "fallback_"
        problem.load(system.result(self._by_newton(system, start, name, rtol)))

    def _by_newton(
        self, system: CoupledSystem, start: np.ndarray, name: str, rtol: float
    ) -> np.ndarray:
        if system.shape not in self._newtons:
            self._newtons[system.shape] = StageNewton(system, self.options, name)
        newton = self._newtons[system.shape]
        try:
            return newton.solve(system, start, rtol)
        finally:
            self.statistics.iterations += newton.iterations
