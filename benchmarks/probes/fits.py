"""Fits to the tests' noisy data, beside SciPy's fits with independent solvers."""

import sys
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any

from scipy import stats

import firedrake_ks as ks
from harness import Result

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
cases = import_module("fit_cases")


def timed(
    case: str, table: str | None = None, profiles: bool = False, quick: bool = False
) -> Result:
    """A fit from each of a case's guesses. A `table` has real measurements."""
    kind = getattr(cases, case)
    chosen = kind.measured(table) if table else kind()
    observations, fits = chosen.observations, []
    if not quick:
        _fit(chosen.problem(), observations, chosen.truth)  # compiles the kernels
    for guess in chosen.guesses[: 1 if quick else None]:
        problem, start = chosen.problem(), perf_counter()  # on a new mesh, with nothing built
        fit = _fit(problem, observations, guess)
        found = {"seconds": perf_counter() - start, "solver_error": fit.solver_error}
        found |= {"guess": guess, "values": dict(fit.values), "errors": dict(fit.errors)}
        if profiles:
            found["intervals"] = {name: list(fit.interval(name, 0.95)) for name in guess}
            found["with_intervals"] = perf_counter() - start
        fits.append(found)
    scipy = chosen.scipy_fit()
    return {"truth": chosen.truth, "values": scipy.values, "errors": scipy.errors, "fits": fits}


def covered(seeds: list[int]) -> Result:
    """For each parameter and seed, whether the 95% interval holds the truth.

    SciPy's interval is Student's multiple of the standard error.
    """
    first = cases.Modes()
    problem = first.problem()
    ours, scipys = ({name: [] for name in first.truth} for _ in range(2))
    width = stats.t.ppf(0.975, first.seen.size - len(first.truth))
    for seed in seeds:
        case = cases.Modes(seed)
        fit, scipy = _fit(problem, case.observations, case.guesses[0]), case.scipy_fit()
        for name, true in case.truth.items():
            low, high = fit.interval(name, 0.95)
            ours[name].append(bool(low <= true <= high))
            scipys[name].append(bool(abs(scipy.values[name] - true) <= width * scipy.errors[name]))
    return {"ours": ours, "scipy": scipys}


def _fit(problem: tuple, observations: dict, guess: dict[str, float]) -> Any:
    model, data, parameters = problem
    for name, value in guess.items():  # a fit leaves its estimates in them
        parameters[name].assign(value)
    return ks.fit(model, data, observations, parameters)
