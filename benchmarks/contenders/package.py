"""This package, with default options, recording its whole history."""

from collections.abc import Callable

import firedrake as fd

import firedrake_ks as ks
import problems
from experiment import Trace


def prepare(
    cells: int, dt: float, variant: str = "minimal", data: str = "four bumps"
) -> Callable[[int], Trace]:
    """Set up BDF-2."""
    mesh = fd.UnitSquareMesh(cells, cells)
    density, signal = problems.bumps(mesh, data), problems.initial_signal(mesh, variant)
    stepper = ks.BDF(problems.model(variant), density, dt, order=2, signal=signal)

    def run(steps: int) -> Trace:
        history = stepper.run(steps * dt)
        return {name: history[name] for name in ("mass", "max", "second_moment")} | {
            "density": density.dat.data_ro.copy(),
            "iterations": stepper.statistics.iterations,
            "fallbacks": stepper.statistics.fallbacks,
        }

    return run
