"""Each species keeps its sign, and its mass changes by what grew and what crossed the walls."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import firedrake_ks as ks
import small
from switchboard import SCHEMES, STABILISED, distance, field, interval

FITTED = ks.ScharfetterGummel()


def chamber(flux=None):
    """u enters, is carried out and turns into v, which a wall holds and another lets leak."""
    fields = {
        "u": ks.Species(
            0.1, {"c": 1}, lambda u, v: -u * v, 1.0, {1: ks.Influx(3), 2: ks.Outflow()}
        ),
        "v": ks.Species(
            0.2, {"u": -0.1}, lambda u, v: u * v, walls={1: ks.Dirichlet(2), 2: ks.Robin(1, 0.5)}
        ),
        "c": ks.Signal(production=lambda u, v: u + v),
    }
    data = {
        "u": field(interval(20), lambda x: 1 + x),
        "v": field(interval(20), lambda x: 2 - x * x),
    }
    return ks.System(fields, flux=flux or FITTED), data


def assert_balance_closes(history):
    u, v = history.of("u"), history.of("v")
    for part in u, v:
        assert part.mass - part.mass[0] == pytest.approx(part.grown + part.crossed, abs=1e-12)
    assert v.grown[-1] > 0.1
    assert u.grown == pytest.approx(-v.grown, abs=1e-13)


@pytest.mark.parallel([1, 2])
def test_balance_closes_for_every_scheme():
    for name, scheme in SCHEMES.items():
        history = scheme(*chamber(), 0.01).run(0.2)
        assert_balance_closes(history)
        assert history.crossed is history.of("u").crossed, name


@pytest.mark.parametrize("scheme", ["bdf3", "trapezoidal", "radau"])
@pytest.mark.parametrize("flux", [ks.Upwind(), ks.Galerkin()], ids=str)
def test_balance_closes_with_loose_solves_and_adaptive_steps(flux, scheme):
    assert_balance_closes(SCHEMES[scheme](*chamber(flux), 1e-3, tolerance=1e-3).run(0.2))


def test_gains_are_the_integrals_of_the_exact_rates():
    """With u = e^(−t) + x: growth −e^(−t), and diffusion carries 1 in at x = 1 and out at 0."""
    t, (x,) = fd.Constant(0.0), fd.SpatialCoordinate(interval(20).mesh())
    walls = {1: ks.Robin(1, fd.exp(-t) - 1), 2: ks.Influx(1)}
    for wall in walls, walls | {1: ks.Dirichlet(fd.exp(-t))}:
        t.assign(0)
        model = ks.System({"u": ks.Species(growth=lambda u: x - u, walls=wall)})
        history = ks.BDF(model, {"u": 1 + x}, 0.01, order=4, t=t).run(0.5)
        assert history.grown == pytest.approx(np.exp(-history.t) - 1, abs=1e-6)
        assert history.crossed == pytest.approx(0, abs=1e-6)


def test_what_comes_in_at_a_given_rate_is_counted_exactly():
    model = ks.System({"u": ks.Species(walls={(1, 3): ks.Influx(2.5)})})
    history = ks.BDF(model, small.bump().assign(0), 1e-3, tolerance=1e-3).run(0.1)
    assert history.crossed == pytest.approx(5 * history.t, abs=1e-13)
    assert history.mass == pytest.approx(5 * history.t, abs=1e-13)


def test_fitted_flux_keeps_the_equilibrium_of_opposed_drifts():
    """At rest u ∝ exp((3c − 2r + vx) / D), whatever the mesh."""
    space, (x,) = interval(10), fd.SpatialCoordinate(interval(10).mesh())
    held = ks.Signal(alpha=0, diffusivity=0, epsilon=1)
    cells = ks.Species(0.25, {"c": 3, "r": -2}, velocity=-0.5)
    data = {"u": field(space, 1.0), "c": x * x, "r": fd.sin(x)}
    stepper = ks.ImplicitEuler(
        ks.System({"u": cells, "c": held, "r": held}, flux=FITTED), data, 50.0
    )
    stepper.run(1000.0)
    shape = field(space, lambda x: np.exp(4 * (3 * x * x - 2 * np.sin(x) - 0.5 * x)))
    assert distance(stepper.density, shape.dat.data_ro / ks.diagnostics.mass(shape)) < 1e-8


@settings(derandomize=True, deadline=None, max_examples=8, database=None)
@given(seed=st.integers(0, 999), exponent=st.integers(-4, -2))
@pytest.mark.parametrize("flux", STABILISED)
@pytest.mark.filterwarnings("error:positivity")
def test_euler_steps_keep_each_mass_and_sign_of_rough_data(flux, seed, exponent):
    random, data = np.random.default_rng(seed), {name: small.bump() for name in "uvw"}
    for function in data.values():
        size = function.dat.data.shape
        function.dat.data[:] = 10 * random.random(size) * (random.random(size) < 0.3)
    fields = {
        "u": ks.Species([[1, -0.2], [-0.2, 0.3]], {"c": 5, "w": -1}, velocity=(30, -10)),
        "v": ks.Species(0.1, {"w": 2, "c": lambda v: 1 - v / 20}),
        "c": ks.Signal(production=lambda u, v: u + v),
        "w": ks.Signal(alpha=0, production=lambda u, w: -u * w, diffusivity=0, epsilon=1),
    }
    dt = 10.0**exponent
    history = ks.ImplicitEuler(ks.System(fields, flux=flux()), data, dt).run(3 * dt)
    assert min(history.of(name).min.min() for name in "uvw") >= 0
    for part in map(history.of, "uv"):
        assert part.mass == pytest.approx(part.mass[0], rel=1e-13)


@pytest.mark.parametrize("flux", STABILISED)
def test_matrix_that_the_mesh_does_not_suit_is_warned_of_and_can_lose_the_sign(flux):
    def least(shear):
        spike = small.bump(variance=1e-4, centre=(0.5, 0.5))
        cells = ks.Species([[1, shear], [shear, 1]], velocity=(0.1, 0))
        return ks.ImplicitEuler(ks.System({"u": cells}, flux=flux()), spike, 1e-3).run(1e-3).min[-1]

    with pytest.warns(ks.AccuracyWarning, match="positivity.*field u.*axes of the diffusivity"):
        assert least(0.9) < -1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert least(-0.9) >= 0


def test_keller_segel_is_the_system_of_n_and_c():
    law = {"chi": lambda n, c: 2 / (1 + c), "flow": lambda c: fd.as_vector([c, 1])}
    first = ks.KellerSegel(2, sensitivity=law["chi"], velocity=lambda _, c: law["flow"](c))
    cells = ks.Species(taxis={"c": law["chi"]}, velocity=law["flow"])
    second = ks.System({"c": ks.Signal(2, lambda n: n), "n": cells})
    one, other = (ks.BDF(model, {"n": small.bump()}, 1e-3) for model in (first, second))
    assert isinstance(first, ks.System)
    assert one.run(5e-3).max == pytest.approx(other.run(5e-3).max, rel=1e-12)
    assert one.history.of("c").max == pytest.approx(other.history["c.max"], rel=1e-12)
    assert (other.density, other.signal) == (other.fields["n"], other.fields["c"])


def test_chain_of_signals_that_start_from_nothing_is_followed_with_a_tolerance():
    """With u = 1, w = t and c = t² / 2, whose first relative error no step makes small."""
    fields = {
        "u": ks.Species(taxis={"c": 1}),
        "w": ks.Signal(0, lambda u: u, 0, 1),
        "c": ks.Signal(0, lambda w: w, 1, 1),
    }
    data = {"u": field(interval(10), 1.0), "w": 0, "c": 0}
    history = ks.BDF(ks.System(fields), data, 0.01, tolerance=1e-5).run(1.0)
    assert history["c.max"][-1] == pytest.approx(0.5, rel=1e-4)


def test_newton_and_picard_solve_a_system_as_the_sweeps_do():
    strategies = {}, {"strategy": "newton"}, {"strategy": "picard", "picard_tolerance": 1e-9}
    peaks = [
        ks.BDF(*chamber(), 0.01, solver_parameters=options).run(0.05)["v.second_moment"]
        for options in strategies
    ]
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-7)
    assert peaks[2] == pytest.approx(peaks[0], rel=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_lone_species_decays_at_its_rate_with_every_scheme(scheme):
    n = field(interval(20), lambda x: 1 + np.cos(np.pi * x))
    stepper = SCHEMES[scheme](ks.System({"n": ks.Species()}), n, 2e-4)
    history = stepper.run(0.01)
    rate = 2 * 20**2 * (1 - np.cos(np.pi / 20))  # that of the lumped elements
    assert history.max[-1] - 1 == pytest.approx(np.exp(-0.01 * rate), rel=2e-4)
    assert stepper.signal is None
