"""`lyapunov`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from scipy import linalg, special

from firedrake_ks.models.system import System
from firedrake_ks.running.engine import TANGENT_SLACK
from firedrake_ks.running.interrupts import Interrupts
from firedrake_ks.running.kinds import BDF
from firedrake_ks.running.progress import ProgressBar
from firedrake_ks.running.stepper import Stepper, engine_of
from firedrake_ks.solvers.options import Options
from firedrake_ks.steady.solver import SteadySolver
from firedrake_ks.steady.start import Start
from firedrake_ks.support import arguments
from firedrake_ks.support.parallel import sum_over_ranks
from firedrake_ks.support.warn import AccuracyWarning, warn_user

__all__ = ["Lyapunov", "lyapunov"]

_TRANSIENT = 0.2  # of the run, in which the state and the changes settle
_BLOCKS, _CONFIDENCE = 8, 0.99
_FEWEST_STEPS = 400
_DRIFT = 3.0  # a change grows or shrinks by this factor before all are made orthonormal again
_UNSETTLED = 1e-3  # the chance that settled halves of a run differ so much
_SMOOTH_MODES = 12
_SLOWEST_CREEP = 0.95  # of the move of a block's rate, that the next block repeats
_CREEP_SAFETY = 3.0  # over a geometric series, as many close rates together fade like a power


@dataclass(frozen=True, eq=False)
class Lyapunov:
    """What `lyapunov` found. Two runs that start close together part like exp(exponent · t).

    Attributes:
        exponents: The largest first. There is none for a change of a conserved mass.
        errors: For each, half the width of its 99% interval on this mesh: the scatter between
            parts of the run, or what is left of their drift, plus the steps' error.
        chaotic: Whether it was checked that the largest is above its error.
        converged: Whether the two halves of the run agree. If not, there is a warning.
        reason: Why not, in words; or else "".
        t: The times of the steps, and `growth` has a row for each: the logarithm of how much each
            change has grown by then. The exponents are its slopes.
        fields: The last state, by name.
    """

    exponents: np.ndarray
    errors: np.ndarray
    chaotic: bool
    converged: bool
    reason: str
    t: np.ndarray = field(repr=False)
    growth: np.ndarray = field(repr=False)
    fields: dict[str, fd.Function] = field(repr=False)


@no_annotations
def lyapunov(
    model: System,
    data: Any,
    t_end: float,
    count: int = 1,
    *,
    t: float | fd.Constant = 0.0,
    tolerance: float = 1e-5,
    progress: bool | None = None,
    degree: int | None = None,
    mesh: fd.MeshGeometry | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str = "ks_",
) -> Lyapunov:
    """Find the mean rates at which small changes grow along a run. A positive one means chaos.

    The first fifth of the run is left out. Ctrl-C returns what was found so far, with a warning.

    Args:
        model: The equations.
        data: The initial data, as for `steady_state`, which are left as they are.
        t_end: The final time. The errors fall with the root of the run's length.
        count: The number of exponents wanted.
        progress: Whether to show a progress bar; by default on a terminal. The other arguments are
            as for a `Stepper`.
    """
    count, began = arguments.count("count", count), arguments.finite("t", t)
    if not (span := arguments.finite("t_end", t_end) - began) > 0:
        raise ValueError(f"t_end must be after the start, {began:g}; got {t_end}")
    start = Start(model, data, degree, mesh)
    order = 3 if start.problem.equations.flux.keeps_sign else 5
    stepper = BDF(
        model,
        start.fields(start.values),
        1e-8 * span,
        order,
        t=t,
        tolerance=arguments.fraction("tolerance", tolerance),
        max_dt=span / _FEWEST_STEPS,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    changes, comm = _Changes(start, stepper, count), start.problem.comm
    rows, is_cut = [(began, 0.0, *changes.growth())], False
    bar = ProgressBar(comm, began, t_end, progress)
    try:
        with Interrupts(False) as interrupts, bar:
            while stepper.t < t_end and not is_cut:
                stepper.advance()
                rows.append((stepper.t, engine_of(stepper).accuracy[1], *changes.growth()))
                bar.show(stepper.t, stepper.steps, stepper.density.dat.data_ro.max(initial=0.0))
                is_cut = bool(sum_over_ranks(comm, [interrupts.received[0]])[0])
    finally:
        if arguments.is_global(t):
            t.assign(began)  # type: ignore[union-attr]
    table = np.array(rows)
    exponents, errors, reason = _slopes(table[:, 0], np.cumsum(table[:, 1]), table[:, 2:])
    # The steps are chosen for the changes that last. This is BDF's error in one that does not.
    steps = np.diff(table[:, 0])
    errors += abs(exponents) * (np.outer(abs(exponents), steps) ** order @ steps) / steps.sum()
    if reason := (f"it was interrupted at t = {stepper.t:.6g}" if is_cut else reason):
        warn_user(f"the exponents were not settled: {reason}", AccuracyWarning)
    order_found = np.argsort(-exponents, kind="stable")
    exponents, errors = exponents[order_found], errors[order_found]
    is_chaotic = bool(not reason and exponents[0] > errors[0])
    history = table[:, 0], table[:, 2:][:, order_found], stepper.fields
    return Lyapunov(exponents, errors, is_chaotic, not reason, reason, *history)


class _Changes:
    """The stepper's tangents, which are kept orthonormal, and free of any conserved mass."""

    def __init__(self, start: Start, stepper: Stepper, count: int) -> None:
        self._start, self._engine, problem = start, engine_of(stepper), start.problem
        equations, layout = problem.equations, problem.layout
        self._is_moving = (
            layout.spread(list(map(equations.evolves, equations.every))) & problem.free
        )
        masses = SteadySolver(start, Options(None, None)).mass_borders()
        self._masses = np.reshape([x.row for x in masses], (len(masses), layout.size))
        if count > (most := problem.comm.allreduce(int(self._is_moving.sum())) - len(masses)):
            raise ValueError(
                f"count must be at most {most}, the unknowns on this mesh; got {count}"
            )
        self._sizes = start.sizes(start.values)
        self._metric = layout.weights * self._is_moving / self._sizes**2
        self._logs = np.zeros(count)
        rows = self._without_mass(self._first(count))
        rows = linalg.solve_triangular(self._factor(rows), rows, lower=True)
        self._engine.follow_changes(rows, 1e-3 * start.field_sizes(start.values))

    def growth(self) -> np.ndarray:
        """The logarithm of each one's so far, at right angles to those before it."""
        factor = self._factor(self._engine.tangents())
        logs, lengths = self._logs + np.log(np.diag(factor)), np.linalg.norm(factor, axis=1)
        if max(lengths.max(), 1 / np.diag(factor).min()) > _DRIFT:
            mix, self._logs = np.linalg.inv(factor), logs
            self._engine.map_tangents(lambda rows: self._without_mass(mix @ rows))
        return logs

    def _factor(self, rows: np.ndarray) -> np.ndarray:
        gram = sum_over_ranks(self._start.problem.comm, rows * self._metric @ rows.T)
        return np.linalg.cholesky(gram)

    def _without_mass(self, rows: np.ndarray) -> np.ndarray:
        if not len(self._masses):
            return rows
        comm, additions = self._start.problem.comm, np.sign(self._masses) * self._sizes
        own, gains = (sum_over_ranks(comm, self._masses @ x.T) for x in (additions, rows))
        return rows - np.linalg.solve(own, gains).T @ additions

    def _first(self, count: int) -> np.ndarray:
        """Smooth and random, the same on any number of ranks."""
        problem, random = self._start.problem, np.random.default_rng(0)
        rows = np.zeros((count, problem.layout.size))
        for place, points in zip(problem.layout.places, problem.scales.places, strict=True):
            for row in rows:
                waves = random.normal(size=(points.shape[1], _SMOOTH_MODES)) * (3 + count)
                row[place] = np.cos(points @ waves + random.uniform(0, 7, _SMOOTH_MODES)).sum(
                    axis=1
                )
        return rows * self._sizes * self._is_moving


def _creep(rates: np.ndarray) -> float:
    """How far their mean may be from their limit, if the blocks' rates all move one way.

    They do while a change sheds modes that fade almost as slowly as its own, which is no scatter.
    """
    moves = np.diff(rates)
    if not ((moves > 0).all() or (moves < 0).all()):
        return 0.0
    ratio = min(moves[-1] / moves[-2], _SLOWEST_CREEP)
    return abs(rates[-1] - rates.mean()) + _CREEP_SAFETY * abs(moves[-1]) * ratio / (1 - ratio)


def _slopes(
    times: np.ndarray, of_steps: np.ndarray, growth: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """The growth's, their errors, and any doubt. `of_steps` is the sum of the steps' errors."""
    ends = np.linspace(times[0] + _TRANSIENT * (times[-1] - times[0]), times[-1], _BLOCKS + 1)
    rates = np.diff([np.interp(ends, times, x) for x in growth.T]) / np.diff(ends)
    factor = special.stdtrit(_BLOCKS - 1, (1 + _CONFIDENCE) / 2) / np.sqrt(_BLOCKS)
    span, exponents = ends[-1] - ends[0], rates.mean(axis=1)
    # On an orbit the growth swings about its line, and the blocks may all meet it at one phase.
    late = times >= ends[0]
    swings = np.ptp(growth[late] - np.outer(times[late], exponents), axis=0) / span
    in_steps = TANGENT_SLACK * (of_steps[-1] - np.interp(ends[0], times, of_steps)) / span
    creeps = [
        _creep(x) if swing < np.ptp(x) / 3 else 0.0 for x, swing in zip(rates, swings, strict=True)
    ]
    errors = np.max([factor * rates.std(axis=1, ddof=1), swings, creeps], axis=0) + in_steps
    early, later = np.split(rates, 2, axis=1)
    scatter = np.sqrt((early.var(axis=1, ddof=1) + later.var(axis=1, ddof=1)) / (_BLOCKS // 2))
    allowed = special.stdtrit(_BLOCKS - 2, 1 - _UNSETTLED / 2) * scatter + in_steps
    has_drifted = abs(early.mean(axis=1) - later.mean(axis=1)) > allowed
    reason = "the run's two halves disagree, so it has not settled; go on from its fields"
    return exponents, errors, reason if has_drifted.any() else ""
