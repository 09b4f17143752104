"""What a model cannot mean is refused by name, or reported as undefined."""

import math
import warnings
from math import inf, nan, pi

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    FunctionSpace,
    Mesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    as_vector,
    conditional,
    grad,
    interpolate,
)
from firedrake.mesh import plex_from_cell_list

import firedrake_ks as ks
from switchboard import field, interval, switchboard

NAMES = ["alpha", "diffusivity", "sensitivity", "growth", "production", "signal_diffusivity"]


def step(signal=None, bcs=None, **coefficients):
    model = ks.KellerSegel(**coefficients, flux=ks.ScharfetterGummel())
    ks.ImplicitEuler(model, field(interval(10), 1.0), 0.1, signal=signal, bcs=bcs).advance()


@pytest.mark.parametrize("name", [*NAMES, "epsilon"])
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: Constant([1.0, 2.0]), id="vector"),
        pytest.param(lambda: np.ones(11), id="array"),
        pytest.param(lambda: "1", id="text"),
        pytest.param(lambda: 1j, id="complex"),
        pytest.param(lambda: nan, id="nan"),
        pytest.param(lambda: inf, id="inf"),
        pytest.param(lambda: Constant(nan), id="nan-constant"),
        pytest.param(lambda: field(interval(10), [*np.ones(10), nan]), id="nan-field"),
        pytest.param(lambda: field(interval(20), 1.0), id="field-on-another-mesh"),
        pytest.param(lambda: 1 + SpatialCoordinate(interval(20).mesh())[0], id="x-of-another-mesh"),
    ],
)
def test_malformed_coefficient_is_refused_by_name(name, make):
    with pytest.raises((TypeError, ValueError), match=name):
        step(signal=field(interval(10), 1.0), **{name: make()})


@pytest.mark.parametrize("name", ["diffusivity", "sensitivity", "growth", "production"])
@pytest.mark.parametrize(
    "law",
    [
        pytest.param(lambda n, c: as_vector([n, c]), id="vector"),
        pytest.param(lambda n, c: None, id="no-result"),
        pytest.param(lambda n: n, id="one-argument"),
        pytest.param(lambda n, c: n * field(interval(20), 1.0), id="another-mesh"),
        pytest.param(lambda n, c: np.exp(c), id="numpy"),
    ],
)
def test_malformed_callable_is_refused_by_name(name, law):
    with pytest.raises((TypeError, ValueError), match=name):
        step(**{name: law})


@pytest.mark.parametrize("name", ["alpha", "signal_diffusivity", "epsilon"])
def test_signals_operator_may_not_depend_on_the_solution(name):
    with pytest.raises((TypeError, ValueError), match=name):
        step(signal=field(interval(10), 1.0), **{name: lambda n, c: n})


@pytest.mark.parametrize("name", ["alpha", "diffusivity", "signal_diffusivity", "epsilon"])
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: -1.0, id="number"),
        pytest.param(lambda: Constant(-1.0), id="constant"),
        pytest.param(lambda: field(interval(10), lambda x: x - 0.3), id="field"),
        pytest.param(lambda: SpatialCoordinate(interval(10).mesh())[0] - 0.3, id="expression"),
    ],
)
def test_negative_coefficient_is_refused_by_name(name, make):
    with pytest.raises((TypeError, ValueError), match=name):
        step(signal=field(interval(10), 1.0), **{name: make()})


def test_diffusivity_that_is_negative_on_the_initial_data_is_refused():
    with pytest.raises(ValueError, match="diffusivity"):
        step(diffusivity=lambda n, c: n - 2)


def test_logarithmic_sensitivity_on_a_signal_of_zero_is_refused():
    model, _ = switchboard(epsilon=1.0, s0=0, s1=1, secretion=0)
    with pytest.raises(ValueError, match="sensitivity"):
        ks.ImplicitEuler(
            model, field(interval(10), 1.0), 0.1, signal=field(interval(10), 0.0)
        ).advance()


@pytest.mark.parametrize("name", ["alpha", "diffusivity", "signal_diffusivity"])
def test_constant_made_negative_between_steps_is_refused_and_the_state_kept(name):
    constant, n = Constant(1.0), field(interval(10), lambda x: 1 + x)
    model = ks.KellerSegel(**{name: constant}, flux=ks.ScharfetterGummel())
    stepper = ks.ImplicitEuler(model, n, 0.1)
    stepper.advance()
    before = n.dat.data_ro.copy()
    constant.assign(-1.0)
    with pytest.raises(ValueError, match=name):
        stepper.advance()
    assert stepper.steps == 1
    assert (n.dat.data_ro == before).all()


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: None, id="missing"),
        pytest.param(lambda: field(interval(20), 1.0), id="another-mesh"),
        pytest.param(lambda: field(interval(10), nan), id="nan"),
        pytest.param(lambda: grad(field(interval(10), 1.0)), id="vector"),
    ],
)
def test_parabolic_model_without_a_usable_initial_signal_is_refused(make):
    with pytest.raises((TypeError, ValueError), match="signal"):
        step(signal=make(), epsilon=1.0)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: DirichletBC(interval(20), 1.0, 1), id="another-mesh"),
        pytest.param(lambda: DirichletBC(interval(10), 1.0, 7), id="unknown-marker"),
        pytest.param(lambda: {1: 0.0}, id="dict"),
    ],
)
def test_unusable_dirichlet_data_are_refused(make):
    with pytest.raises((TypeError, ValueError), match="bcs"):
        step(bcs=make())


@pytest.mark.parametrize(
    "change",
    [
        {"diffusivity": 2.0},
        {"sensitivity": lambda n, c: 1 - n},
        {"sensitivity": Constant(-1.0)},
        {"growth": lambda n, c: n},
        {"production": lambda n, c: -n * c},
        {"signal_diffusivity": 0.5},
        {"epsilon": 1.0},
        {"alpha": lambda: field(interval(10), lambda x: x)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_theory_refuses_a_model_that_is_not_the_minimal_one_and_names_the_term(change):
    ((name, value),) = change.items()
    model = ks.KellerSegel(**{name: value() if name == "alpha" else value})
    with pytest.raises(ValueError, match=name):
        ks.theory.blowup_time_bound(30 * pi, 0.1, model)


def test_theory_takes_the_minimal_model_spelt_with_constants():
    model = ks.KellerSegel(Constant(2.0), sensitivity=Constant(1.0), production=lambda n, c: n)
    bound = ks.theory.blowup_time_bound
    assert bound(30 * pi, 0.1, model) == bound(30 * pi, 0.1, 2.0) < inf


def test_free_energy_of_a_model_that_has_none_is_nan_with_the_reason():
    model, _ = switchboard(rate=1, competition=1)
    stepper = ks.ImplicitEuler(model, field(interval(10), lambda x: 1 + x), 0.1)
    history = stepper.run(0.2)
    assert np.isnan(history.free_energy).all()
    assert set(history.undefined) == {"free_energy"}
    assert np.isfinite(history.second_moment).all()
    with pytest.raises(ValueError, match="free energy"):
        ks.diagnostics.free_energy(model, stepper.density, stepper.signal)


def test_second_moment_on_a_periodic_mesh_is_nan_with_the_reason():
    space = FunctionSpace(PeriodicUnitSquareMesh(4, 4), "CG", 1)
    model = ks.KellerSegel(flux=ks.ScharfetterGummel())
    history = ks.ImplicitEuler(model, field(space, 1.0), 0.1).run(0.1)
    assert np.isnan(history.second_moment).all()
    assert "periodic" in history.undefined["second_moment"]


def uniform_run(chi, epsilon):
    model = ks.KellerSegel(
        2.0,
        diffusivity=0.3,
        sensitivity=chi,
        signal_diffusivity=0.8,
        epsilon=epsilon,
        flux=ks.ScharfetterGummel(),
    )
    n, c = field(interval(20), lambda x: 1 + x), field(interval(20), lambda x: 1 - x * x)
    return ks.ImplicitEuler(model, n, 0.01, signal=c if epsilon else None).run(0.3)


@pytest.mark.parametrize(("chi", "epsilon"), [(12, 0), (-12, 0), (12, 0.5)])
def test_free_energy_with_uniform_coefficients_falls(chi, epsilon):
    assert (np.diff(uniform_run(chi, epsilon).free_energy) < 0).all()


def test_repulsion_by_a_parabolic_signal_has_no_such_free_energy():
    history = uniform_run(-12, 0.5)
    assert np.isnan(history.free_energy).all()
    assert "free_energy" in history.undefined


@pytest.mark.parametrize(
    "law", [lambda n, c: math.exp(-c), lambda n, c: float(n), lambda n, c: max(n, 0)]
)
def test_pythons_own_mathematics_in_a_callable_is_refused_at_once(law):
    with pytest.raises(TypeError, match=r"sensitivity.*not from math's"):
        step(sensitivity=law)


def test_swapped_argument_names_are_warned_of_at_the_users_line():
    for law in (lambda c, n: n, lambda v, u: u, lambda c, cells: cells, lambda w, rho: rho):
        with pytest.warns(UserWarning, match="growth names its arguments") as caught:
            ks.KellerSegel(growth=law)
        assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for law in (lambda n, c: n, lambda u, v: u, lambda v, c: v, lambda a, b: a):
            ks.KellerSegel(growth=law)


def test_symbolic_interpolation_is_refused_by_name_where_no_kernel_can_hold_it():
    space = interval(10)
    symbolic = interpolate(1 + SpatialCoordinate(space.mesh())[0], space)
    for chi in symbolic, 2 * symbolic, lambda n, c: n * symbolic:
        with pytest.raises(ValueError, match="sensitivity holds a symbolic Interpolate"):
            step(sensitivity=chi)
    with pytest.raises(TypeError, match=r"density.*symbolic Interpolate.*assemble"):
        ks.BDF(ks.KellerSegel(), symbolic, 0.1)
    with pytest.raises(ValueError, match=r"symbolic Interpolate.*assemble"):
        ks.BDF(ks.KellerSegel(), symbolic, 0.1, refinement=ks.Refinement())
    bcs = DirichletBC(space, symbolic, 2)
    stepper = ks.BDF(ks.KellerSegel(epsilon=1), field(space, 1.0), 0.1, signal=symbolic, bcs=bcs)
    assert ks.diagnostics.extrema(stepper.signal) == pytest.approx((1, 2))


def test_macro_element_of_degree_one_is_refused():
    space = FunctionSpace(interval(10).mesh(), "CG", 1, variant="iso")
    with pytest.raises(ValueError, match="CG1 of the variant 'iso'"):
        ks.BDF(ks.KellerSegel(), field(space, 1.0), 0.1)


@pytest.mark.parallel([1, 2])
def test_each_piece_of_a_mesh_needs_something_that_fixes_the_signal():
    cells = [[i, i + 1] for i in range(13) if i != 6]
    plex = plex_from_cell_list(1, cells, np.linspace(0, 1, 14)[:, None], COMM_WORLD)
    space = FunctionSpace(Mesh(plex), "CG", 1)
    (x,) = SpatialCoordinate(space.mesh())
    for alpha in 0, conditional(x < 0.5, 1, 0):
        with pytest.raises(ValueError, match="several pieces"):
            ks.BDF(ks.KellerSegel(alpha), field(space, lambda x: 1 + x), 0.1)
    walls = DirichletBC(space, 0, "on_boundary")
    for alpha, bcs in (0, walls), (conditional(abs(x - 0.5) > 0.3, 1, 0), None):
        history = ks.BDF(ks.KellerSegel(alpha), field(space, 1.0), 0.1, bcs=bcs).run(0.2)
        assert history.mass == pytest.approx(12 / 13)
