"""No options make an unsolved step count as solved, unless they ask for just that."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest

import firedrake_ks as ks
from switchboard import field, interval

NEWTON = {"strategy": "newton"}
IDLE = [
    {"ksp_type": "gmres", "ksp_max_it": 0},
    {"ksp_type": "gmres", "ksp_atol": 1e30},
    {"ksp_type": "richardson", "ksp_richardson_scale": 1e-13, "ksp_max_it": 1},
    {"ksp_type": "preonly", "pc_type": "jacobi"},
    {"ksp_type": "preonly", "pc_type": "none"},
]


class Nothing:
    def apply(self, pc, x, y):
        y.set(0)


class Jacobi:
    def apply(self, pc, x, y):
        y.pointwiseDivide(x, pc.getOperators()[1].getDiagonal())


def peak(options=None, scheme=ks.BDF, dt=1e-2, flux=None, **more):
    n = field(interval(20), lambda x: 10 + 8 * np.cos(np.pi * x))
    model = ks.KellerSegel(sensitivity=2, flux=flux)
    return scheme(model, n, dt, solver_parameters=options, **more).run(3 * dt).max[-1]


@cache
def truth():
    return peak({"snes_rtol": 1e-11})


def assert_solved_or_refused(options):
    try:
        found = peak(options)
    except fd.ConvergenceError as error:
        assert "DIVERGED" in str(error) or "check the options" in str(error)
    else:
        assert found == pytest.approx(truth(), rel=1e-5)


def everywhere(options):
    return options | {"fallback": options}


@pytest.mark.filterwarnings("ignore:no solver has read")
@pytest.mark.parametrize(
    "options",
    [
        *IDLE,
        *(everywhere(idle) for idle in IDLE),
        *(NEWTON | idle for idle in IDLE),
        *({"signal": idle} for idle in IDLE),
        {"strategy": "picard"} | IDLE[0],
        everywhere({"ksp_type": "preonly", "pc_type": "python", "pc_python_type": Nothing}),
        {"snes_max_it": 0},
        {"snes_max_it": 1, "snes_norm_schedule": "none"},
        {"snes_type": "nrichardson", "snes_linesearch_type": "basic", "snes_max_it": 2,
         "snes_norm_schedule": "initialonly"},
        {"snes_type": "ngmres", "npc_snes_type": "nrichardson", "npc_snes_max_it": 0,
         "snes_npc_side": "left"},
        {"signal_snes_max_it": 0, "signal_snes_norm_schedule": "none"},
        NEWTON | {"snes_linesearch_damping": 1e-15},
        NEWTON | {"snes_linesearch_type": "bt", "snes_stol": 1.0, "snes_linesearch_max_it": 0},
        NEWTON | {"snes_max_it": 1, "snes_norm_schedule": "none"},
        {"snes_type": "newtontr", "snes_tr_delta0": 1e-16, "snes_tr_deltamax": 1e-16},
    ],
    ids=str,
)  # fmt: skip
def test_a_step_is_solved_or_refused(options):
    assert_solved_or_refused(options)


@pytest.mark.parallel([1, 2])
def test_an_idle_linear_solver_is_named_if_nothing_else_solves():
    with pytest.raises(fd.ConvergenceError, match=r"DIVERGED_LINEAR_SOLVE.*ks_ksp_"):
        peak(NEWTON | IDLE[0])
    assert peak(IDLE[0]) == pytest.approx(truth(), rel=1e-6)  # by the fallback


def test_an_idle_solver_of_coupled_stages_or_of_the_mass_is_refused():
    radau = [[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4]
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_LINEAR_SOLVE"):
        peak(IDLE[0], ks.RungeKutta, tableau=radau)
    with pytest.raises(fd.ConvergenceError, match="ks_mass_"):
        peak({"mass_ksp_max_it": 0}, ks.Trapezoidal, flux=ks.Galerkin())


def test_ksponly_takes_one_newton_step():
    assert 1e-5 < abs(peak({"snes_type": "ksponly"}) / truth() - 1) < 1e-1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        NEWTON | {"snes_mf_operator": True, "ksp_type": "gmres"},
        NEWTON | {"snes_lag_jacobian": -2},
        NEWTON | {"snes_lag_jacobian": 3},
        {"pc_type": "python", "pc_python_type": Jacobi},
        NEWTON | {"pc_type": "python", "pc_python_type": Jacobi, "ksp_gmres_restart": 50},
    ],
    ids=str,
)
def test_less_usual_options_find_the_solution(options):
    assert peak(options) == pytest.approx(truth(), rel=1e-6)


def test_python_solvers_that_cannot_work_are_refused_by_name():
    class Local:
        pass

    for kind in "firedrake.AssembledPC", fd.MassInvPC, "firedrake.ASMStarPC":
        with pytest.raises(ValueError, match=r"ks_signal_pc_python_type.*Firedrake's own solvers"):
            peak({"signal_pc_type": "python", "signal_pc_python_type": kind})
    for kind in Local, "no.such.Class":
        with pytest.raises(ValueError, match="top level of a module"):
            peak({"pc_type": "python", "pc_python_type": kind})
