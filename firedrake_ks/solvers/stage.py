"""The stage problem m (u − base) / h + F(u) = 0, for u = (n, c), the core of every scheme."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_ks.parallel import sum_over_ranks
from firedrake_ks.physics.equations import NAMES, Equations
from firedrake_ks.physics.expressions import corner_values, global_range
from firedrake_ks.solvers.blocks import DENSITY, SIGNAL, DensityBlock, SignalBlock
from firedrake_ks.solvers.constraints import Condition, Constraint, Dirichlet, WholeSpace
from firedrake_ks.solvers.convergence import SolveError, Statistics, outgrew_scale
from firedrake_ks.solvers.defaults import SETUP_COST
from firedrake_ks.solvers.invariants import Invariants
from firedrake_ks.solvers.newton import NEWTON_TYPES, CoupledNewton, Prescribed
from firedrake_ks.solvers.options import Options
from firedrake_ks.solvers.sweep import PicardSweeps, Sweeps

BOTH = (DENSITY, SIGNAL)
_VERY_STIFF = 1e4  # beyond this, round-off in the mass would hold up convergence


class StageSolver:
    """Solves stages on one mesh. Values go in and out as arrays with one row a field.

    The fast strategy comes first, then the same with new preconditioners, then Newton's method.

    Attributes:
        capped: Whether Picard's iteration has stopped at its cap since this was last cleared.
        falls_back: Whether Newton's method is tried when the fast strategy stalls.
    """

    def __init__(
        self,
        equations: Equations,
        conditions: Sequence[Condition],
        options: Options,
        rtol: float,
        statistics: Statistics,
    ) -> None:
        self.equations, self.options, self.rtol = equations, options, rtol
        self.statistics, self.capped, self.falls_back = statistics, False, True
        space = equations.space
        self.comm = space.comm
        self.fields = fields = fd.Function(space), fd.Function(space)
        self.volumes = volumes = equations.volumes
        self.volume = equations.volume
        if not global_range(volumes, self.comm)[0] > 0:
            raise ValueError(
                "the mesh has cells of zero size or vertices in no cell; read a Gmsh file with "
                "read_gmsh, or give Mesh its dim"
            )
        constraint = Dirichlet(space, conditions) if conditions else Constraint()
        if equations.free_space:
            constraint = WholeSpace(equations, fields)
        self.density = DensityBlock(equations, fields, volumes, options)
        self.signal = SignalBlock(equations, fields, volumes, options, constraint)
        self.invariants = Invariants(equations, fields, volumes, options.get("snes_rtol", rtol))

        strategy = options.get("strategy", "anderson")
        if options.given.get("snes_type") in NEWTON_TYPES:
            strategy = "newton"
        if strategy not in ("anderson", "newton", "picard"):
            raise ValueError(f"strategy must be anderson, newton or picard, got {strategy!r}")
        self._strategy, self.density.exact = strategy, strategy == "picard"
        self._sweeps: dict[tuple[int, ...], Sweeps] = {}
        self._fewest_sweeps, self._wasted_sweeps = np.inf, 0.0

    def solve(
        self,
        base: np.ndarray,
        h: float,
        start: np.ndarray,
        guess: np.ndarray,
        unknowns: tuple[int, ...] = BOTH,
    ) -> np.ndarray:
        """The stage's values, or a `SolveError`. Fields not in `unknowns` keep those in `start`.

        `start` is a solution nearby, which is safe to iterate from; `guess` is closer, but less so.
        """
        if self._strategy == "picard" or guess is start:
            guess = start
        elif unknowns != BOTH:
            guess = np.array([guess[i] if i in unknowns else start[i] for i in BOTH])
        with self.options.inserted(), np.errstate(all="ignore"), self._unwrapped_errors():
            self._prepare(base, h, guess, unknowns)
            if self._strategy == "newton" and DENSITY in unknowns:
                self._solve_coupled(base, h, start, unknowns)
            else:
                try:
                    self._iterate(base, h, start, guess, unknowns)
                except SolveError as stalled:
                    if not self.falls_back:
                        raise
                    self.statistics.fallbacks += 1
                    try:
                        self._solve_coupled(base, h, start, unknowns)
                    except SolveError as failed:
                        raise SolveError(f"{stalled}, and then {failed}") from None
            if DENSITY in unknowns:
                self.invariants.restore(base, h, self.density.stiffness)
            return self._values()

    def settle(self, values: np.ndarray, project: bool = True) -> np.ndarray:
        """The same density, with a signal that obeys its boundary data and, if ε = 0, its PDE.

        A scheme's combination of states is projected onto the data; users' values are overwritten.
        """
        if not self.equations.parabolic:
            return self.solve(values, 1.0, values, values, (SIGNAL,))
        if not self.signal.constraint:
            return values
        self.load(values)
        self.signal.constraint.prepare()
        with self.options.inserted():
            (self.signal.project if project else self.signal.impose)()
        return self._values()

    def rate(self, values: np.ndarray) -> np.ndarray:
        """(n_t, c_t) at settled values, with zero for an elliptic signal."""
        self.load(values)
        with self.options.inserted():
            return np.array([self.density.rate(), self.signal.rate()])

    def fingerprint(self, values: np.ndarray) -> dict[str, list[float]]:
        """Two means of each coefficient at these values, and of the boundary data.

        They do not depend on how the mesh is numbered or shared, so a restart can compare them.
        """
        self.load(values)
        equations, constraint = self.equations, self.signal.constraint
        mesh, samples = equations.mesh, {}
        points = corner_values(fd.SpatialCoordinate(mesh), mesh).reshape(
            -1, mesh.geometric_dimension
        )
        extent = global_range(abs(points), self.comm)[1]
        weights = 2 + np.sin(points @ [37.1, 23.3, 51.7][: points.shape[1]] / extent)
        expressions = {name: equations.at(name, *self.fields) for name in NAMES}
        if constraint.conditions:
            constraint.prepare()
            walls = fd.Function(equations.space)
            walls.dat.data_wo[constraint.nodes] = constraint.values()
            expressions["the boundary data"] = walls
        for name, expression in expressions.items():
            is_number = isinstance(expression, fd.Constant)
            at = np.nan_to_num(float(expression) if is_number else corner_values(expression, mesh))
            sums = [np.sum(weights * at), np.sum(weights * abs(at)), weights.sum()]
            *sums, total = sum_over_ranks(self.comm, sums)
            samples[name] = [float(part / total) for part in sums]
        return samples

    def load(self, values: Iterable[np.ndarray]) -> None:
        """Put values into `fields`."""
        for field, row in zip(self.fields, values, strict=True):
            field.dat.data_wo[:] = row

    def scale(self, values: np.ndarray, h: float) -> np.ndarray:
        """What errors are measured against: |u| + mean |u|, times √vertices to give a mean."""
        size = abs(values)
        means = sum_over_ranks(self.comm, size @ self.volumes) / self.volume
        if self.signal.singular or not means[SIGNAL] > 0:
            means[SIGNAL] += self._signal_size(h)
        size += np.where(means > 0, means, 1.0)[:, None]
        size *= np.sqrt(self.equations.space.dim())
        return size

    @contextmanager
    def _unwrapped_errors(self) -> Iterator[None]:
        """Raise an exception from within a SNES, such as Ctrl-C, as itself."""
        try:
            yield
        except PETSc.Error as error:
            # The SNES was left in mid-solve, with its vectors locked.
            self._sweeps.clear()
            self.__dict__.pop("_coupled", None)
            self.density.outdated = self.signal.outdated = True
            if error.__cause__ is None:
                raise
            raise error.__cause__ from None

    def _signal_size(self, h: float) -> float:
        """A size for a signal that starts at zero, or that may be round-off around its mean."""
        n, c = self.fields
        source = max(map(abs, self.equations.range("production", n, c)))
        area = self.volume ** (2 / self.equations.mesh.topological_dimension)
        loss = self.equations.range("signal_diffusivity")[1] / area
        loss += self.equations.range("alpha")[1] + self.equations.range("epsilon")[1] / h
        return 1e-3 * source / loss

    def _prepare(
        self, base: np.ndarray, h: float, guess: np.ndarray, unknowns: tuple[int, ...]
    ) -> None:
        self.load(guess)
        for block in self._blocks(unknowns):
            block.prepare(base[block.index], h)
        if SIGNAL in unknowns and self.signal.constraint and not self.equations.free_space:
            self.signal.impose()

    def _values(self) -> np.ndarray:
        return np.array([field.dat.data_ro for field in self.fields])

    def _blocks(self, unknowns: tuple[int, ...]) -> list[DensityBlock | SignalBlock]:
        return [(self.density, self.signal)[index] for index in unknowns]

    def _iterate(
        self,
        base: np.ndarray,
        h: float,
        start: np.ndarray,
        guess: np.ndarray,
        unknowns: tuple[int, ...],
    ) -> None:
        sweeps, rows = self._sweeps_for(unknowns), slice(unknowns[0], unknowns[-1] + 1)
        blocks = self._blocks(unknowns)
        rescaled = renewed = False
        while True:
            values = self._values()
            scale = self.scale(values, h)[rows]
            moved = ((values[rows] - start[rows]) / scale).ravel()
            change = np.sqrt(sum_over_ranks(self.comm, [moved @ moved])[0])
            mass = None
            if self.density.stiffness > _VERY_STIFF and DENSITY in unknowns:
                mass = self.invariants.conserved_mass(base)
            try:
                sweeps.solve(scale, change, mass)
                break
            except SolveError:
                if not rescaled and outgrew_scale(sweeps.snes, sweeps.sweeps, self._values()):
                    rescaled = True  # go on from that correction, which shows the true size
                    continue
                hopeless = guess is start and all(block.fresh for block in blocks)
                for block in blocks:
                    block.outdated = True
                if hopeless or renewed:
                    raise
                rescaled, renewed = False, True
                self._prepare(base, h, start, unknowns)
            finally:
                self.statistics.iterations += sweeps.sweeps
        if isinstance(sweeps, PicardSweeps):
            self.capped |= sweeps.capped
        elif DENSITY in unknowns:
            self._age_preconditioners(sweeps.sweeps)
        elif not self.signal.affine:
            self.signal.outdated |= sweeps.sweeps > 4

    def _age_preconditioners(self, sweeps: int) -> None:
        """Renew them once the sweeps lost to their age have cost as much as new ones would."""
        if self.density.fresh:
            self._fewest_sweeps, self._wasted_sweeps = sweeps, 0.0
        self._fewest_sweeps = min(self._fewest_sweeps, sweeps)
        self._wasted_sweeps += sweeps - self._fewest_sweeps + 0.02 * sweeps
        if self._wasted_sweeps >= SETUP_COST[self.density.linear.method]:
            self.density.outdated = True
            self.signal.outdated |= not self.signal.affine

    def _sweeps_for(self, unknowns: tuple[int, ...]) -> Sweeps:
        if unknowns not in self._sweeps:
            blocks, options = self._blocks(unknowns), self.options
            if DENSITY not in unknowns:
                sweeps = Sweeps(blocks, options, min(self.rtol, 1e-10), "signal_")
            else:
                kind = PicardSweeps if self._strategy == "picard" else Sweeps
                sweeps = kind(blocks, options, self.rtol)
            self._sweeps[unknowns] = sweeps
        return self._sweeps[unknowns]

    @cached_property
    def _coupled(self) -> tuple[CoupledNewton, fd.Function, fd.Constant]:
        equations = self.equations
        mixed = equations.space * equations.space
        unknown, base, h = fd.Function(mixed), fd.Function(mixed), fd.Constant(1.0)
        form = equations.stage_form(fd.split(unknown), fd.split(base), h, fd.TestFunctions(mixed))
        name = "" if self._strategy == "newton" else "fallback_"
        return CoupledNewton(form, unknown, self.options, name, self.rtol), base, h

    def _solve_coupled(
        self, base: np.ndarray, h: float, start: np.ndarray, unknowns: tuple[int, ...]
    ) -> None:
        newton, base_function, step = self._coupled
        step.assign(h)
        for part, row in zip(base_function.subfunctions, base, strict=True):
            part.dat.data_wo[:] = row
        everywhere, constraint = np.arange(base.shape[1]), self.signal.constraint
        fixed = [i for i in BOTH if i not in unknowns]
        prescribed = [Prescribed(fixed, everywhere, lambda _: start[fixed])] if fixed else []
        if constraint and SIGNAL in unknowns:

            def boundary_values(values: np.ndarray) -> np.ndarray:
                self.load(values)
                return constraint.values()

            prescribed.append(Prescribed([SIGNAL], constraint.nodes, boundary_values))
        singular = (self.signal, [SIGNAL]) if self.signal.singular and SIGNAL in unknowns else None
        self.load(start)
        try:
            self.load(newton.solve(start, self.scale(start, h), 0.0, prescribed, singular))
        finally:
            self.statistics.iterations += newton.snes.its
