"""The package against the scripts that an expert would write, and the costs that fits repeat."""

import gc
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from time import perf_counter, process_time
from typing import Any

import firedrake as fd
import numpy as np

import contests
import firedrake_ks as ks
from contenders import scipy_lsoda
from harness import Result

_CASES = {1: contests.LINE, 2: contests.CONTESTS["pattern"]}  # by the dimension
Samples = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, y and the last density there


def race(dimension: int, error: float, turns: int, choices: Mapping[str, Sequence]) -> Result:
    """Each solver's cheapest settings that meet the error, and its CPU time with them, in turns.

    A solver's `choices` are its sizes, and the efforts to try with each, from the least.
    """
    runs, found = {}, {}
    for name, (sizes, efforts) in choices.items():
        solve = partial(_SOLVERS[name], dimension)
        enough = filter(None, (_least_effort(solve, x, efforts, dimension, error) for x in sizes))
        settings = min(enough, key=lambda x, solve=solve: min(_seconds(solve, *x) for _ in "123"))
        runs[name] = partial(solve, *settings)
        found[name] = {"settings": settings, "error": _error(dimension, *runs[name]()())}
    times = _in_turns(runs, turns)
    return {name: found[name] | {"time": times[name]} for name in runs}


def overheads(dimension: int, cells: int, steps: int, turns: int) -> Result:
    """The CPU times of the pattern's parts at degree 5, with fixed steps."""
    case, sensitivity = _CASES[dimension], fd.Constant(_CASES[dimension].sensitivity)
    dt, rows = case.t_end / 100, []
    for _ in range(turns + 1):
        problem = contests.stated(case._replace(sensitivity=sensitivity), _mesh(dimension, cells))
        starts, stepper = [], None
        for share in 0.99, 1.0:
            sensitivity.assign(share * case.sensitivity)
            del stepper
            gc.collect()
            start = process_time()
            (stepper := ks.BDF(*problem, dt, order=2, degree=5)).run(dt)
            starts.append(process_time() - start)
        stepper.run(10 * dt)
        start, sweeps = process_time(), stepper.statistics.iterations
        stepper.run((10 + steps) * dt)
        spent, sweeps = process_time() - start, stepper.statistics.iterations - sweeps
        rows.append([*starts, spent / steps, spent / sweeps])
    medians = np.median(rows[1:], axis=0)  # the first turn compiles
    unknowns = sum(x.function_space().dim() for x in stepper.fields.values())
    names = "set_up", "again", "step", "sweep"
    return dict(zip(names, medians, strict=True)) | {"unknowns": unknowns}


def swept(count: int, rtol: float) -> Result:
    """The seconds for so many simulations on the line: in a loop, and in a `sweep` on all cores."""
    case, (sensitivity, problem) = _CASES[1], _with_constant(1, 8)

    def solve(chi: float) -> float:
        sensitivity.assign(chi)
        return ks.simulate(*problem, case.t_end, rtol).error

    solve(case.sensitivity)  # compiles
    values, start = np.linspace(0.9, 1.1, count) * case.sensitivity, perf_counter()
    errors, middle = list(map(solve, values)), perf_counter()
    table = ks.sweep(solve, {"chi": values})
    seconds = {"loop": middle - start, "sweep": perf_counter() - middle}
    return seconds | {"agree": bool(np.allclose(table.result, errors, rtol=1e-3, atol=0))}


def _lsoda(dimension: int, cells: int, tolerance: float) -> Callable[[], Samples]:
    x, density = scipy_lsoda.solve(_CASES[dimension], cells, tolerance)
    return lambda: (x, 0 * x, density)


def _collocation(dimension: int, modes: int, steps: int) -> Callable[[], Samples]:
    case = _CASES[dimension]
    series = contests.last_fields(case._replace(modes=modes, steps=steps))[0]
    x, y = _grid(dimension)
    return lambda: (x, y, contests.series_at(series, case.side, x, y))


def _anew(dimension: int, cells: int) -> tuple:
    return contests.stated(_CASES[dimension], _mesh(dimension, cells))


def _again(dimension: int, cells: int) -> tuple:
    """The same model and mesh each time, with another last digit in its sensitivity."""
    sensitivity, problem = _with_constant(dimension, cells)
    sensitivity.assign(np.nextafter(float(sensitivity), np.inf))
    return problem


@cache
def _with_constant(dimension: int, cells: int) -> tuple[fd.Constant, tuple]:
    case, sensitivity = _CASES[dimension], fd.Constant(_CASES[dimension].sensitivity)
    mesh = _mesh(dimension, cells)
    return sensitivity, contests.stated(case._replace(sensitivity=sensitivity), mesh)


def _stepper(pose: Callable, dimension: int, size: Sequence, steps: int) -> Callable[[], Samples]:
    (degree, cells, order, rtol), case = size, _CASES[dimension]
    problem = pose(dimension, cells)
    options = {"order": order, "degree": degree, "solver_parameters": {"snes_rtol": rtol}}
    stepper = ks.BDF(*problem, case.t_end / steps, **options)
    stepper.run(case.t_end)
    return partial(_sampled, stepper.density)


def _simulate(pose: Callable, dimension: int, cells: int, rtol: float) -> Callable[[], Samples]:
    solution = ks.simulate(*pose(dimension, cells), _CASES[dimension].t_end, rtol)
    return partial(_sampled, solution.fields["n"])


# Each returns what samples the answer off the clock.
_SOLVERS: dict[str, Callable] = {"lsoda": _lsoda, "collocation": _collocation}
for _name, _solve in ("BDF", _stepper), ("simulate", _simulate):
    _SOLVERS |= {_name: partial(_solve, _anew), f"{_name} again": partial(_solve, _again)}


def _mesh(dimension: int, cells: int) -> fd.MeshGeometry:
    side = _CASES[dimension].side
    return fd.IntervalMesh(cells, side) if dimension == 1 else fd.SquareMesh(cells, cells, side)


def _grid(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of equal weight that lie on no solver's nodes, where it may be better than usual."""
    count = 997 if dimension == 1 else 61
    x = (np.arange(count) + 0.5) * _CASES[dimension].side / count
    return (x, 0 * x) if dimension == 1 else (np.repeat(x, count), np.tile(x, count))


def _sampled(density: fd.Function) -> Samples:
    x, y = _grid(dimension := density.function_space().mesh().topological_dimension)
    return x, y, ks.sample(density, np.column_stack([x, y][:dimension]))


@cache
def _truth(dimension: int) -> np.ndarray:
    return contests.last_fields(_CASES[dimension]._replace(steps=500))[0]


def _error(dimension: int, x: np.ndarray, y: np.ndarray, density: np.ndarray) -> float:
    exact = contests.series_at(_truth(dimension), _CASES[dimension].side, x, y)
    return float(np.linalg.norm(density - exact) / np.linalg.norm(exact))


def _least_effort(
    solve: Callable, size: Any, efforts: Sequence, dimension: int, error: float
) -> tuple | None:
    """The size, with the least effort from which on all meet the error: one may do so by luck."""
    found = None
    for effort in reversed(efforts):
        with warnings.catch_warnings(action="ignore"):  # too few steps overflow
            if not _error(dimension, *solve(size, effort)()) <= error:
                break
        found = size, effort
    return found


def _seconds(run: Callable, *arguments: Any) -> float:
    """Those of a second run, which follows its like and not another solver."""
    run(*arguments)
    start = process_time()
    run(*arguments)
    return process_time() - start


def _in_turns(runs: Mapping[str, Callable], turns: int) -> dict[str, float]:
    """The median CPU times."""
    rows = []
    for _ in range(turns):
        gc.collect()
        rows.append([_seconds(run) for run in runs.values()])
    return dict(zip(runs, np.median(rows, axis=0), strict=True))
