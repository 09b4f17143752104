"""Do four bumps, each too light to collapse alone, collapse together?

The first experiment of Jüngel and Leingang. Each bump has mass 6π, below the critical 8π, and
together they have 24π. They spread, merge, and collapse at the centre of the square.
The report says from when the mesh is too coarse for the peak.

Add -ks_strategy picard to solve each step with the paper's capped Picard iteration.
"""

import re
import warnings
from math import pi

import common
from firedrake import Function, FunctionSpace, UnitSquareMesh

import firedrake_ks as ks

args = common.start(__doc__)
cells, dt = (24, 2e-4) if args.quick else (64, 5e-5)
times = [0, 0.005, 0.007, 0.02]

mesh = UnitSquareMesh(cells, cells)
centres = [(x, y) for x in (0.33, 0.66) for y in (0.33, 0.66)]
n = Function(FunctionSpace(mesh, "CG", 1))
n.interpolate(sum(ks.gaussian(mesh, centre, mass=6 * pi, variance=1 / 500) for centre in centres))

stepper = ks.BDF(ks.KellerSegel(alpha=1.0), n, dt, order=2)
# A collapse outgrows any fixed mesh. The run warns when it does, and the report below explains it.
with warnings.catch_warnings(record=True) as warned:
    warnings.filterwarnings("always", ".*no longer resolved", ks.AccuracyWarning)
    history = stepper.run(times[-1], snapshots=times)

common.report_snapshots(history)
if capped := stepper.statistics.capped_steps:
    common.report(f"Picard iteration stopped at its cap in {len(capped)} of {stepper.steps} steps")
for warning in warned:
    if unresolved := re.search(r"t = (\S+), is no longer resolved", str(warning.message)):
        grid = ("this" if args.quick else "the paper's") + f" {cells} x {cells} mesh"
        common.report(
            f"\nFrom t = {unresolved[1]} the peak is too narrow for {grid}.\n"
            "The collapse is real, but from then on the height of the peak is set by the mesh.\n"
            "To follow it further, give the stepper refinement=ks.Refinement().\n"
            "For the time of the blow-up, use ks.find_blowup: see docs/blowup.md.\n"
        )
    else:
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)

common.save(ks.plot.snapshots(history.snapshots, surface=True), args.output / "four_bumps")
common.save(ks.plot.snapshots(history.snapshots), args.output / "four_bumps_maps")
common.save(ks.plot.history(history), args.output / "four_bumps_history")
