"""One search for a blow-up time."""

import warnings
from math import inf, pi
from time import perf_counter
from typing import Any

import firedrake as fd

import firedrake_ks as ks
from harness import Result
from probes.random_collapse import Problem, draw, radial


def search(case: str | int, **options: Any) -> Result:
    """What `find_blowup` finds for a named case or a seed, and in what time."""
    name, model, density, t_end, signal, truth = _problem(case)
    with warnings.catch_warnings(action="ignore", category=ks.AccuracyWarning):
        ks.find_blowup(model, density, t_end, signal=signal, max_steps=3)  # compiles the kernels
        name, model, density, t_end, signal, truth = _problem(case)
        start = perf_counter()
        found = ks.find_blowup(model, density, t_end, signal=signal, **options)
    mass = found.history.mass
    return {
        "name": name,
        "seconds": perf_counter() - start,
        "time": found.time,
        "error": found.error,
        "converged": found.converged,
        "truth": truth,
        "location": found.location.tolist(),
        "core": found.mass / pi,
        "peak": found.peak,
        "runs": found.runs,
        "drift": float(abs(mass / mass[0] - 1).max()),
    }


def _problem(case: str | int) -> Problem:
    return draw(case) if isinstance(case, int) else Problem(case, *_named(case))


def _named(case: str) -> tuple[ks.KellerSegel, Any, float, Any, float | None]:
    """A `Problem` but for its name, on 16 × 16 squares or 8³ cubes."""
    minimal, plane = ks.KellerSegel(alpha=1), ks.KellerSegel(alpha=0, boundary=ks.FreeSpace())
    unit, large = fd.UnitSquareMesh(16, 16), fd.SquareMesh(16, 16, 2.0)

    def bumps(*bumps: tuple[float, float, float]) -> Any:
        return sum(ks.gaussian(unit, (x, y), mass * pi, 1 / 500) for x, y, mass in bumps)

    match case:
        case "experiment 1":
            four = bumps(*((x, y, 6) for x in (0.33, 0.66) for y in (0.33, 0.66)))
            return minimal, four, 0.02, None, None
        case "experiment 2":
            return (
                minimal,
                bumps((0.33, 0.66, 2), (0.33, 0.33, 3), (0.66, 0.66, 6)),
                0.2,
                None,
                None,
            )
        case "experiment 4":
            return minimal, ks.gaussian(large, (1, 1), 30 * pi, 1 / 500), 1e-3, None, 2.1809e-4
        case "whole plane":
            return plane, ks.gaussian(large, (1, 1), 16 * pi, 1 / 100), 1e-2, None, 3.2402e-3
        case "parabolic signal":
            x = fd.SpatialCoordinate(unit) - fd.Constant((0.5, 0.5))
            n, c = 1000 * fd.exp(-100 * fd.dot(x, x)), 500 * fd.exp(-50 * fd.dot(x, x))
            return ks.KellerSegel(alpha=1, epsilon=1), n, 1e-3, c, 1.0957e-4
        case "three dimensions":
            data = ks.gaussian(fd.CubeMesh(8, 8, 8, 1.612), (0.806,) * 3, 30, 1 / 100)
            return minimal, data, 1e-2, None, 7.653e-4
        case "off-centre, 10π":
            return (
                plane,
                ks.gaussian(large, (0.93, 1.11), 10 * pi, 0.004),
                1,
                None,
                _radial(10, 0.004, 0),
            )
        case "on a wall, 12π, α = 20":
            model = ks.KellerSegel(alpha=20, boundary=ks.NoFlux())
            data = ks.gaussian(large, (1.03, 0), 12 * pi, 0.003)
            return model, data, 1, None, _radial(12, 0.003, 20)
        case "in a corner, 100π":
            data = ks.gaussian(unit, (1, 1), 100 * pi, 0.005)
            return minimal, data, 1, None, _radial(100, 0.005, 1, radius=1.128)
        case "two cores, 20π each":
            data = sum(ks.gaussian(large, (x, 1), 20 * pi, 0.001) for x in (0.5, 1.5))
            return ks.KellerSegel(alpha=50), data, 1, None, _radial(20, 0.001, 50)
        case "whole plane, 7.5π":
            wide = ks.graded_mesh(16, half_width=8, core_width=0.5)
            return plane, ks.gaussian(wide, (0, 0), 7.5 * pi, 1 / 100), 0.2, None, None
        case "volume filling, 16π":
            model = ks.KellerSegel(alpha=1, sensitivity=lambda n, c: 1 - n / 5000)
            return model, ks.gaussian(unit, (0.5, 0.5), 16 * pi, 1 / 100), 0.02, None, None
    raise ValueError(f"no case {case!r}")


def _radial(mass: float, variance: float, alpha: float, radius: float = inf) -> float:
    """The time by the tests' radial solver, for a Gaussian of mass `mass` · π."""
    return radial.solve(radial.gaussian(mass * pi, variance), alpha=alpha, radius=radius).time
