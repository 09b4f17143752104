"""This package on the system of four fields, with default options, recording its whole history."""

from collections.abc import Callable

import firedrake as fd

import firedrake_ks as ks
import problems
from experiment import Trace


def prepare(cells: int, dt: float) -> Callable[[int], Trace]:
    """Set up BDF-2."""
    data = problems.four_fields_data(fd.UnitSquareMesh(cells, cells))
    stepper = ks.BDF(problems.four_fields(), data, dt, order=2)

    def run(steps: int) -> Trace:
        history = stepper.run(steps * dt)
        return {
            "fields": {name: field.dat.data_ro.copy() for name, field in stepper.fields.items()},
            "peaks": {name: history.of(name).max for name in stepper.fields},
            "iterations": stepper.statistics.iterations,
        }

    return run
