"""Steady states with their masses, their place and a parameter held."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.problem.assembly import Assembled
from firedrake_ks.problem.conservation import conserved_sums
from firedrake_ks.problem.motions import free_motions, motion_loads
from firedrake_ks.solvers.coupled import CoupledSystem, Solve
from firedrake_ks.solvers.defaults import DIRECT, linear_options
from firedrake_ks.solvers.options import Options
from firedrake_ks.steady.bordered import NOTHING, Border, BorderedSystem
from firedrake_ks.steady.linearised import SOLVED, Linearised
from firedrake_ks.steady.newton import SteadyNewton, pivoting
from firedrake_ks.steady.place import Place
from firedrake_ks.steady.start import Start
from firedrake_ks.steady.time_scales import TimeScales, time_scales
from firedrake_ks.support import arguments
from firedrake_ks.support.errors import SolveError
from firedrake_ks.support.parallel import greatest_size, sum_over_ranks

_PARAMETERS = "parameter", "second"
DIP = 1e-3  # of a density's peak: one that is deeper below zero is no density
_ROUGH_DIP = 0.1  # the same, in a step toward a steady state
ONLY_SIGNALS = ", as only a Signal may"
_ROUND_OFF, _GONE = 1e-11, 1e-6  # of a field's size, and of its guess
_STILL = 1e-4  # of the typical rate: a pattern that moves more slowly is only caught on the mesh
_UNIFORM = 1e-7  # a pattern that is fainter has no place of its own
_ALONG_ITSELF = 1e-3  # of the greatest change by a motion: as that of a stripe along itself
_SHRUNK, _RESCALINGS = 1e-3, 6  # a field that ends so far below its guess is solved for again


class NegativeDensity(SolveError):
    """A solution in which this species is below zero."""

    def __init__(self, message: str, field: int) -> None:
        super().__init__(message)
        self.field = field


class SteadySolver:
    """Solves F(u, p) = 0, where (u, p) stays on a plane through its first guess.

    Args:
        parameter: A Constant of the model; or the name of a species, or "mass" for the first,
            whose conserved mass it is; or `None`.
        second: Another such. With it, the solution stays on two planes.

    Attributes:
        constants: The Constant behind each number of a `Place`, where there is one.
        first: The place that the data are.
        has_rates: Whether the rates of the equations on the mesh mean anything for its states.
        failure: What to say if no state is found.
    """

    has_rates = True
    failure = (
        "no steady state was found: {cause}. Steps in time from the guess led to none either, so "
        "the solution may blow up, travel or keep moving. Give a better guess, or reach it by "
        "continuation from a known state"
    )

    def __init__(
        self, start: Start, options: Options, parameter: Any = None, second: Any = None
    ) -> None:
        self.start, self.problem, self.options = start, start.problem, options
        self.parameters = {"parameter": parameter} | ({} if second is None else {"second": second})
        given = self.parameters.items()
        self.constants = {
            name: start.lineage.lift(x) for name, x in given if arguments.is_global(x)
        }
        self._named = {name: self._field_of(x) for name, x in given if isinstance(x, str)}
        self._weights = self._conserved()
        self._masses = [start.dot(row, start.values) for row in self._mass_rows()]
        self._varied = {self._sum_with(field): name for name, field in self._named.items()}
        if len(self._varied) < len(self._named):
            raise ValueError("both parameters are one conserved mass; let one be a Constant")
        numbers = {name: float(constant) for name, constant in self.constants.items()}
        numbers |= {name: self._masses[row] for row, name in self._varied.items()}
        self.first = Place(start.values, **numbers)
        self.spans = {name: abs(getattr(self.first, name)) or 1.0 for name in self.parameters}
        space, count = self.problem.equations.space, self.problem.comm.allreduce(len(start.values))
        self._newton = SteadyNewton(options, "", pivoting(count))
        self._newtons = [self._newton, SteadyNewton(options, "fallback_", pivoting(count, True))]
        is_tuned = any(name.startswith(("ksp_", "pc_", "mat_")) for name in options.given)
        if space.comm.size == 1 and not (is_tuned or self.problem.equations.flow):
            # PETSc's own factors have no pivots, and solve three times as fast as MUMPS's.
            self._newtons.insert(0, SteadyNewton(options, "", linear_options(DIRECT, space)))

    def like(self, start: Start, second: Any = None) -> Self:
        """One for the same question, on this start's mesh, or with a second parameter."""
        second = self.parameters.get("second") if second is None else second
        twin = self._new(start, self.parameters["parameter"], second)
        twin.spans |= self.spans
        return twin

    def take(self, place: Place) -> None:
        """Give the model's Constants this place's numbers."""
        for name, constant in self.constants.items():
            if float(constant) != (value := getattr(place, name)):
                constant.assign(value)

    @contextmanager
    def varying(self, place: Place, stop: float, name: str = "parameter") -> Iterator[None]:
        """Let a parameter leave this place, and then put the user's values back."""
        before = Place(place.values, **{x: float(y) for x, y in self.constants.items()})
        start = getattr(place, name)
        self.spans[name] = abs(stop - start)
        try:
            self.take(replace(place, **{name: start + 0.01 * (stop - start)}))
            self.start.check()
            weights = self._conserved()
            if weights.shape != self._weights.shape or not np.allclose(
                weights, self._weights, atol=0
            ):
                raise ValueError(
                    f"the conserved masses change as the parameter leaves {start:g}; "
                    "start from a value beside it"
                )
            self.take(place)
            yield
        finally:
            self.take(before)

    def time_scales(self, place: Place) -> TimeScales:
        """Those at this place."""
        self.take(place)
        return time_scales(self.problem, place.values, self.start.field_sizes(place.values))

    def solve(
        self,
        guess: Place,
        normal: Place | None = None,
        rate: float = 0.0,
        other: Place | None = None,
    ) -> Place:
        """The solution on the plane with this `normal`, by default that of a fixed parameter.

        The `other` plane is by default that of a fixed second parameter. With a `rate`, it is an
        implicit Euler step of the length 1 / rate from the guess.
        """
        self.take(guess)
        planes = self._planes(guess, normal, other)
        held = [] if rate else self.motion_borders(guess.values)  # a step may move a pattern
        place, speed = self._solve(guess, planes, rate, held)
        if speed and speed > _STILL * self.problem.volumes.length * self.time_scales(place).typical:
            try:  # a coarse mesh may hold it fast, a little further on
                released, _ = self._solve(place, planes, rate, [])
                if self.start.moves(released.values, place.values).max() < 0.2:
                    return released
            except SolveError:
                pass
            raise SolveError(
                f"the pattern is no steady state: it travels at the speed {speed:.3g}, so "
                "travelling_wave may find it"
            )
        return place

    def tangent(self) -> Place:
        """That of the branch, after a solve, on the side of the plane that its normal points to."""
        system, linear = self._system, self._newton.linear
        right = system.joined(np.zeros(self.problem.layout.size), system.last)
        with self.options.inserted(linear.defaults):
            values, extra = system.split(linear.solve(right, SOLVED))
        return Place(values, **system.numbers(extra))

    def linearised(self, place: Place, shift: float) -> Linearised:
        """J + shift · m, for changes that keep the masses and the place."""
        self.take(place)
        planes = [x._replace(constant=None) for x in self._planes(place, None, None)]
        system = self._bordered(place, planes, shift, self.motion_borders(place.values))
        system.linearise(system.unknown_at(place))
        scale = system.scale(self.start.sizes(place.values) + abs(place.values))
        return Linearised(system, scale, self._newtons)

    def mass_borders(self) -> list[Border]:
        """One for each conserved mass."""
        borders = []
        for k, row in enumerate(self._mass_rows()):
            name = self._varied.get(k)
            first, second = (-float(name == x) for x in _PARAMETERS)
            target = 0.0 if name else self._masses[k]
            borders.append(Border(self._as_source(row), row, target, first, second))
        return borders

    def motion_borders(self, values: np.ndarray) -> list[Border]:
        """One for each way in which this pattern may slide or turn. Its μ is the speed of that."""
        return self._holding(self._motions, values)

    def keep_masses_of(self, other: Self) -> None:
        """In place of those of its own data."""
        self._masses = other._masses

    def check(self, place: Place) -> None:
        """Refuse a solution that is no longer of the kind that a branch began with."""
        self.start.check()

    def doubt(self, place: Place) -> str:
        """Why the rates may not settle this state's stability, or else ""."""
        return ""

    def _new(self, start: Start, parameter: Any, second: Any) -> Self:
        return type(self)(start, self.options, parameter, second)

    def _solve(
        self, guess: Place, planes: list[Border], rate: float, held: list[Border]
    ) -> tuple[Place, float]:
        """The solution, and the speed at which the pattern would move if it were not `held`."""
        start, place = self.start, guess
        self.take(guess)
        self._system = system = self._bordered(guess, planes, rate, held)
        for _ in range(_RESCALINGS):
            sizes = start.field_sizes(place.values)
            system.linearise(z := system.unknown_at(place))
            scale = system.scale(self.problem.layout.spread(sizes) + abs(place.values))
            own, extra = system.split(self._newton.solve(system, z, scale))
            values, before = system.inner.result(own), self._peaks(place.values)
            # What is left of a field that dies out is the solver's error. If not, it grows again.
            is_gone = self._peaks(values) <= np.maximum(_GONE * before, _ROUND_OFF * sizes)
            place = Place(values * self.problem.layout.spread(~is_gone), **system.numbers(extra))
            self.take(place)
            has_vanished = (is_gone & (before > 0)).any()
            if has_vanished or start.has_shrunk(place.values):
                start.resize(place.values)
            if not (has_vanished or (start.field_sizes(place.values) < _SHRUNK * sizes).any()):
                break
        self._require_densities(place.values, sizes, _ROUGH_DIP if rate else DIP)
        return place, float(np.linalg.norm(extra[np.equal(system.names, "slide")]))

    def _planes(self, guess: Place, normal: Place | None, other: Place | None) -> list[Border]:
        """The borders whose μ are the parameters."""
        planes, nothing = [], np.zeros_like(guess.values)
        for name, given in list(zip(self.parameters, (normal, other), strict=False))[::-1]:
            x = given or Place(nothing, **{name: 1.0})
            target = self.start.dot(x.values, guess.values)
            target += x.parameter * guess.parameter + x.second * guess.second
            own = name, self.constants.get(name), self.spans[name]
            planes.append(Border(NOTHING, x.values, target, x.parameter, x.second, *own))
        return planes

    def _bordered(
        self, guess: Place, planes: list[Border], rate: float, held: list[Border]
    ) -> BorderedSystem:
        problem = self.problem
        solve = Solve([problem.time], problem.equations.every, 1 / rate if rate else np.inf)
        others = [*held, *[Border()] * (len(self._motions) - len(held))]
        others += [*self._own_borders(guess), *planes]
        inner = CoupledSystem(problem, solve, guess.values, singular=())
        return BorderedSystem(inner, partial(self._borders, others))

    def _own_borders(self, guess: Place) -> list[Border]:
        """Those of a subclass, which are always as many."""
        return []

    def _borders(self, others: list[Border]) -> list[Border]:
        """One for each conserved mass, then for each field that has the mean zero, then these."""
        borders, layout = self.mass_borders(), self.problem.layout
        for index in self.start.singular:
            row = np.zeros(layout.size)
            row[layout.places[index]] = self.problem.volumes.shares
            borders.append(Border(row, row))
        return borders + others

    def _as_source(self, row: np.ndarray) -> np.ndarray:
        """One that changes this sum, and feeds each field by as much of its size."""
        return np.sign(row) * abs(self._mass_shares()) * self.start.first_sizes

    def _mass_rows(self) -> list[np.ndarray]:
        return [self.problem.layout.spread(mix) * self._mass_shares() for mix in self._weights]

    def _mass_shares(self) -> np.ndarray:
        """m · 1."""
        shares = np.zeros(self.problem.layout.size)
        for equation, row in zip(
            self.problem.of_field, self.problem.layout.split(shares), strict=True
        ):
            if equation.mass is not None:
                equation.mass.prepare()
                row[:] = equation.mass.apply(np.ones_like(row))
        return shares * self.problem.free

    def _holding(self, motions: list[dict[int, Assembled]], values: np.ndarray) -> list[Border]:
        """A border for each mix of these motions that changes the pattern."""
        problem, layout, start = self.problem, self.problem.layout, self.start
        if not motions:
            return []
        loads, sizes = np.zeros((len(motions), layout.size)), start.sizes(values)
        problem.load(values)
        for load, forms in zip(loads, motions, strict=True):
            for i, form in forms.items():
                load[layout.places[i]] = form.assemble().ravel()
        loads *= problem.free
        shares = layout.mean_sizes(abs(self._mass_shares()))
        is_seen = (np.arange(len(shares)) < layout.scalars) & (shares > 0)
        rows = loads / sizes * layout.spread(np.divide(1, shares, out=0 * shares, where=is_seen))
        strengths, mixes = np.linalg.eigh(sum_over_ranks(problem.comm, rows @ rows.T))
        least = (_UNIFORM / problem.volumes.length) ** 2 * problem.equations.space.dim()
        least = max(least, _ALONG_ITSELF**2 * strengths.max())
        pairs = [(mix @ loads, mix @ rows / sizes) for mix in mixes.T[strengths > least]]
        return [Border(column, row, start.dot(row, values), name="slide") for column, row in pairs]

    @cached_property
    def _motions(self) -> list[dict[int, Assembled]]:
        self.problem.load(self.start.values)
        return motion_loads(self.problem, free_motions(self.problem))

    def _conserved(self) -> np.ndarray:
        """The sums' weights. One that is the parameter counts in the units of the field named."""
        values = self.start.values
        weights = conserved_sums(self.problem, values, self.start.field_sizes(values))
        for field in self._named.values():
            weights /= np.where(own := weights[:, [field]], own, 1.0)
        return weights

    def _field_of(self, name: str) -> int:
        names = self.problem.equations.names
        if name != "mass" and name not in names:
            raise ValueError(f'parameter must be a Constant, "mass" or one of {", ".join(names)}')
        return names.index(name) if name in names else self.problem.equations.species[0]

    def _sum_with(self, field: int) -> int:
        for row in np.flatnonzero(self._weights[:, field]).tolist():
            return row
        raise ValueError(
            f"the mass of {self.problem.equations.names[field]} is not conserved, so it cannot be "
            "the parameter; vary a Constant of the model"
        )

    def _peaks(self, values: np.ndarray) -> np.ndarray:
        return np.array(
            [greatest_size(self.problem.comm, x) for x in self.problem.layout.split(values)]
        )

    def _require_densities(self, values: np.ndarray, sizes: np.ndarray, dip: float) -> None:
        """Take out round-off below zero, so that they can start a stepper."""
        equations, rows = self.problem.equations, self.problem.layout.split(values)
        for i in equations.species:
            least, greatest = global_range(rows[i], self.problem.comm)
            noise = _ROUND_OFF * max(sizes[i], greatest)
            if least < -max(noise, dip * greatest * (not equations.flux.keeps_sign)):
                raise NegativeDensity(f"{equations.title(i)} turned negative{ONLY_SIGNALS}", i)
            if least >= -noise:
                rows[i][:] = np.maximum(rows[i], 0)
