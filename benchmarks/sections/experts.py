"""The scripts that an expert would write, each with its best settings, at the same error."""

import experiment
from harness import Result, Target, measure, say, table, targets

ERROR, AGAIN = 1e-4, " again"
# For each solver: the sizes to try, and the efforts to try with each, from the least.
ON_A_LINE = {
    "lsoda": ([220, 240, 260, 300, 400], [1e-4, 3e-5, 1e-5, 3e-6, 1e-6]),
    "BDF": ([(5, 8, 3, 1e-2), (5, 8, 3, 3e-3), (5, 8, 4, 1e-4)], [25, 28, 30, 32, 36, 45]),
    "simulate": ([8], [ERROR]),
}
IN_A_SQUARE = {
    "collocation": ([30, 31, 32, 34, 36, 40], [40, 45, 50, 55, 60, 80]),
    "BDF": ([(5, 14, 3, 1e-2), (6, 11, 3, 1e-2), (5, 14, 4, 1e-4)], [42, 56, 60, 65, 72]),
    "simulate": ([8], [ERROR]),
}
QUICK = (
    {"lsoda": ([20, 80], [1e-2, 1e-4]), "BDF": ([(5, 4, 2, 1e-4)], [40])},
    {"collocation": ([20], [20]), "BDF": ([(5, 4, 2, 1e-4)], [40])},
)
QUICK_ERROR = 2e-2
SETTINGS = {
    "lsoda": "cells, tolerance",
    "collocation": "modes, steps",
    "BDF": "[degree, cells, order, snes_rtol], steps",
    "simulate": "cells, rtol",
}


def report(quick: bool) -> None:
    """Print the three races, and the costs that fits and sweeps repeat."""
    say(
        "CPU times, in turns. The errors are root mean squares, against a spectral solution. Each "
        "solver has the cheapest of its settings that meet the error, and builds its own mesh. One "
        "that solves *again* has just solved on that mesh, for another value of a `Constant`."
    )
    line, square = QUICK if quick else (ON_A_LINE, IN_A_SQUARE)
    goals = []
    for dimension, first, turns, most in (1, line, 9, 3), (2, square, 5, 6):
        choices = first | {f"{x}{AGAIN}": first[x] for x in ("BDF", "simulate") if x in first}
        size = {"error": QUICK_ERROR if quick else ERROR, "turns": 1 if quick else turns}
        found = measure("experts.race", dimension=dimension, choices=choices, **size)
        peer = next(iter(found))
        table(["solver", "settings", "", "error", "CPU s", "ratio"], _rows(found, peer))
        for name in "BDF", f"BDF{AGAIN}":
            ratio = found[name]["time"] / found[peer]["time"]
            goals.append(Target(f"{name}, over {peer}", ratio, at_most=most))
    targets([*goals, _against_tuned_firedrake(quick)])
    overheads(quick)


def overheads(quick: bool) -> None:
    """Print the pattern's costs at degree 5. Alone, it is `experts.overheads`."""
    rows = []
    for size in [(1, 4, 2, 1)] if quick else [(1, 24, 80, 15), (2, 16, 40, 5)]:
        names = "dimension", "cells", "steps", "turns"
        found = measure("experts.overheads", **dict(zip(names, size, strict=True)))
        rows.append(
            [found["unknowns"], *(1e3 * found[x] for x in ("set_up", "again", "step", "sweep"))]
        )
    say("CPU ms. A set-up ends with the first step. So does one again, for other `Constant`s.")
    table(["unknowns", "set-up", "again", "a step", "a step over its sweeps"], rows)
    count, rtol = (2, QUICK_ERROR) if quick else (12, ERROR)
    found = measure("experts.swept", count=count, rtol=rtol)
    header = ["simulations on the line", "in a loop (s)", "in a sweep (s)", "the same errors"]
    table(header, [[count, found["loop"], found["sweep"], found["agree"]]])


def _rows(found: Result, peer: str) -> list[list[object]]:
    return [
        [name, SETTINGS[name.removesuffix(AGAIN)], run["settings"], run["error"], run["time"],
         run["time"] / found[peer]["time"]]
        for name, run in found.items()
    ]  # fmt: skip


def _against_tuned_firedrake(quick: bool) -> Target:
    cells, steps, turns = (12, 10, 2) if quick else (experiment.CELLS, experiment.STEPS, 10)
    size, rows = {"cells": cells, "dt": experiment.DT, "steps": steps, "turns": turns}, []
    for data in list(experiment.DATA)[: 1 if quick else None]:
        ours, plain = measure("race.in_turns", tuned=True, data=data, **size).values()
        ratio, gap = plain["time"] / ours["time"], experiment.difference(plain, ours)
        rows.append([data, ours["time"], plain["time"], gap, ratio])
    table(["data", "CPU s", "tuned Firedrake's", "difference", "ratio"], rows)
    return Target("least speed over tuned Firedrake", min(row[-1] for row in rows), at_least=8)
