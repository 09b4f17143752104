"""Runs whose checkpoints the release bdf24fd wrote into this folder, by `python runs.py`.

It wrote their histories to the end too, as runs.json. No later release may write them again.
"""

import json
from pathlib import Path

import firedrake as fd

import firedrake_ks as ks

FOLDER = Path(__file__).parent
DT, STORED, END = 0.004, 0.02, 0.04


def arguments(name):
    """What `restart` needs of the run, beside the file."""
    t = fd.Constant(0.0)
    if name == "growing":
        model = ks.KellerSegel(epsilon=0.5, growth=lambda n, c: n * (30 - n), sensitivity=1 + t)
        return {"model": model, "t": t, "bcs": lambda space: fd.DirichletBC(space, 1 + 9 * t, 2)}
    return {"model": ks.KellerSegel(flux=ks.ScharfetterGummel())}


def new_stepper(name):
    given = arguments(name)
    mesh = {"refined": fd.UnitSquareMesh(5, 5), "ring": fd.PeriodicUnitIntervalMesh(12)}.get(name)
    space = fd.FunctionSpace(mesh or fd.UnitIntervalMesh(12), "CG", 1)
    x = fd.SpatialCoordinate(space.mesh())[0]
    n = fd.Function(space, name="cells").interpolate(15 + 4 * fd.cos(2 * fd.pi * x))
    if name == "growing":
        return ks.BDF(given["model"], n, DT, 3, signal=1.0, t=given["t"], bcs=given["bcs"](space))
    if name == "ring":
        return ks.RungeKutta(given["model"], n, DT, tableau=([[0.5, 0], [0, 0.5]], [0.5, 0.5]))
    return ks.BDF(given["model"], n, DT, refinement=ks.Refinement(0.5))


if __name__ == "__main__":
    results = {}
    for run in "growing", "refined", "ring":
        path = FOLDER / f"{run}.h5"
        new_stepper(run).run(STORED, snapshots=[DT], callback=ks.Checkpoint(path))
        history = ks.restart(path, **arguments(run)).run(END)
        results[run] = {key: column.tolist() for key, column in history.items()}
    (FOLDER / "runs.json").write_text(json.dumps(results))
