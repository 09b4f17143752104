"""Resident memory as work goes on, summed over the ranks. Nothing here collects garbage."""

from collections.abc import Callable
from time import perf_counter

import firedrake as fd

import experiment
import firedrake_ks as ks
import problems
import resident
from harness import Result

_READINGS = 20


def long_run(cells: int, count: int) -> Result:
    """Experiment 1 in `count` steps. Each `run` replaces the history of the one before."""
    stepper = problems.stepper(cells)
    stepper.dt = dt = experiment.DT * min(experiment.STEPS / count, 1)
    return _watch(count, lambda first, last: stepper.run(last * dt))


def sweep(cells: int, count: int, new_meshes: bool) -> Result:
    """`count` steppers, each with its own α, run for three steps and dropped."""
    shared = fd.UnitSquareMesh(cells, cells)

    def work(first: int, last: int) -> None:
        for index in range(first, last):
            mesh = fd.UnitSquareMesh(cells, cells) if new_meshes else shared
            model = ks.KellerSegel(alpha=1 + index / count)
            ks.BDF(model, problems.bumps(mesh), experiment.DT).run(3 * experiment.DT)

    return _watch(count, work)


def _watch(count: int, work: Callable[[int, int], object]) -> Result:
    """Read the memory after each of some equal shares of the work."""
    readings = min(count, _READINGS)
    done, memory, start = [0], [], perf_counter()
    for reading in range(1, readings + 1):
        done.append(count * reading // readings)
        work(*done[-2:])
        memory.append(fd.COMM_WORLD.allreduce(resident.current()))
    return {"done": done[1:], "memory": memory, "time": perf_counter() - start}
