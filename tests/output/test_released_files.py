"""What an earlier release stored opens whole, and goes on as it did there."""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

import firedrake_ks as ks

FOLDER = Path(__file__).parent / "released"
RUNS = runpy.run_path(str(FOLDER / "runs.py"))
RESULTS = json.loads((FOLDER / "runs.json").read_text())


@pytest.mark.parallel([1, 2])
def test_format_1_goes_on_as_it_did_and_then_as_format_2(tmp_path):
    for name, expected in RESULTS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            stepper = ks.restart(FOLDER / f"{name}.h5", **RUNS["arguments"](name))
            path = stepper.density.comm.bcast(tmp_path) / "again.h5"
            stepper.run(RUNS["STORED"] + RUNS["DT"], callback=ks.Checkpoint(path))
            stepper = ks.restart(path, **RUNS["arguments"](name))
        history = stepper.run(RUNS["END"])
        assert list(history) == list(expected)
        for key, column in expected.items():
            assert history[key] == pytest.approx(column, rel=1e-7, nan_ok=True), (name, key)
        ((t, density, _),) = history.snapshots
        assert (t, stepper.density.name()) == (RUNS["DT"], "cells")
        assert ks.diagnostics.mass(density) == pytest.approx(expected["mass"][1], rel=1e-13)
        assert history.grown == pytest.approx(history.mass - history.mass[0], abs=1e-12)
        assert np.isnan(history.of("c").max[0]) and np.isfinite(history.of("c").max[-1])


def test_subclass_with_its_own_one_step_is_still_a_scheme():
    class Euler(ks.Stepper):
        scheme_name = "implicit_euler"

        def _one_step(self, stages, start, t, predict):
            return stages.implicit(stages.add(t, start, [], []), t - start.t, start)

    model, first = ks.KellerSegel(), RUNS["new_stepper"]("ring").density
    own = Euler(model, first.copy(deepcopy=True), 0.01).run(0.03)
    assert own.max == pytest.approx(ks.ImplicitEuler(model, first, 0.01).run(0.03).max, rel=1e-7)
    with pytest.raises(TypeError, match="no scheme"):
        ks.Stepper(model, first, 0.01)
