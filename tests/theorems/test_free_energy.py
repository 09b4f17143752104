"""The free energy against closed forms, and against what it must dissipate along a run."""

from functools import cache
from math import e, log

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, conditional, cos, exp, grad, max_value, pi, sqrt
from scipy.integrate import quad

import firedrake_ks as ks
from firedrake_ks import Convolution, Signal, Species, System
from firedrake_ks.diagnostics import free_energy


@cache
def line(length=1.0):
    return fd.IntervalMesh(12, length)


X = fd.SpatialCoordinate(line())[0]


def uniform(value):
    return fd.Function(fd.FunctionSpace(line(), "CG", 1)).assign(value)


def at(model, **values):
    return free_energy(model, {name: uniform(value) for name, value in values.items()})


def entropy(n):
    return n * (log(n) - 1)


def filling(n, room):
    return n * log(n) + (room - n) * np.log1p(-n / room)


def rest(law, n, points=None):
    return quad(lambda s: (n - s) * law(s) / s, 0, n, points=points, epsabs=0, epsrel=1e-12)[0]


ENTROPIES = {  # D, χ and f(2)
    "linear": (3, 5, 3 * entropy(2)),
    "no diffusion": (0, 5, 0),
    "porous": (lambda n, c: 3 * n**2, 5, 3 * 2**3 / 6),
    "Constant exponent": (lambda n, c: 3 * n ** Constant(0.5), 5, 3 * 2**1.5 / 0.75),
    "fast": (lambda n, c: 3 / sqrt(n), 5, -12 * 2**0.5),
    "logarithmic": (3, lambda n, c: 5 * n, -3 * log(2)),
    "sum": (lambda n, c: 3 + n, 5, 3 * entropy(2) + 2),
    "filling": (3, lambda n, c: 5 * (1 - n / 2.5), 3 * filling(2, 2.5)),
    "full": (3, lambda n, c: 5 * max_value(1 - n / 2, 0), 6 * log(2)),
    "saturating": (3, lambda n, c: 10 / (2 + n), 3 * entropy(2) + 3),
    "threshold": (lambda n, c: conditional(n > 0.7, 3, 0), 5, 3 * (2 * log(2 / 0.7) - 1.3)),
    "exponential": (lambda n, c: exp(n), 5, entropy(2) + rest(np.expm1, 2)),
    "local sensing": (lambda n, c: 3 * exp(-2 * c), lambda n, c: 5 * exp(-2 * c), 3 * entropy(2)),
    "common factor in x": (3 + 3 * X, 5 + 5 * X, 3 * entropy(2)),
}


@pytest.mark.parametrize("name", ENTROPIES)
def test_entropy_has_its_closed_form(name):
    diffusivity, sensitivity, expected = ENTROPIES[name]
    model = ks.KellerSegel(diffusivity=diffusivity, sensitivity=sensitivity)
    found = free_energy(model, uniform(2), uniform(7))
    assert found + 5 * 2 * 7 / 2 == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("room", [1e-12, 1, 1e12])
def test_volume_filling_is_right_in_any_units(room):
    model = ks.KellerSegel(diffusivity=1e5, sensitivity=lambda n, c: 1 - n / room)
    for n in room * np.array([1e-9, 0.3, 1 - 1e-6]):
        assert at(model, n=n, c=0) == pytest.approx(1e5 * filling(n, room), rel=1e-10, abs=0)


def test_a_singular_entropy_is_measured_from_the_mean_density():
    model = ks.KellerSegel(sensitivity=lambda n, c: n / (1 + n))  # f″ = 1 / n² + 1 / n
    density = uniform(0).interpolate(1 + 4 * X)
    f = fd.Function(density.function_space()).interpolate((density - 1) * fd.ln(density))
    expected = ks.diagnostics.mass(f) - 2 * log(3)
    assert free_energy(model, density, uniform(0)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("law", [lambda n, c: 1 - n, lambda n, c: (1 - n) ** 2])
def test_there_is_none_beyond_a_zero_of_the_sensitivity(law):
    with pytest.raises(ValueError, match=r"n exceeds (1|0\.9999)"):
        at(ks.KellerSegel(sensitivity=law), n=1.3, c=0)


@pytest.mark.parametrize(
    ("velocity", "mean"), [(3, 1.5), (grad(3 * X), 1.5), (-2 * X, -(1 / 3 + 1 / 864))]
)
def test_a_velocity_that_is_a_gradient_adds_its_potential(velocity, mean):
    model = System({"n": Species(velocity=velocity)})
    assert at(model, n=2) == pytest.approx(entropy(2) - 2 * mean)


def test_a_field_that_never_changes_counts_in_full():
    cells, tissue = Species(taxis={"c": 3}), Signal(alpha=0, diffusivity=0, epsilon=1)
    for fixed in tissue, Species(diffusivity=0), Signal(production=1 + X):
        assert at(System({"n": cells, "c": fixed}), n=2, c=5) == pytest.approx(entropy(2) - 30)


def test_cross_diffusion_has_the_square_of_the_total():
    cells = Species(0, {"u": -1, "v": -1})
    assert at(System({"u": cells, "v": cells}), u=2, v=3) == pytest.approx(12.5)


def crossed(first, second):
    return System({"u": Species(1, {"b": 1}), "v": Species(1, {"a": 1}), "a": first, "b": second})


def test_operators_that_agree_up_to_a_factor_are_one():
    kernels = Convolution("u", lambda r: 4 * exp(-r)), Convolution("v", lambda r: e / exp(r + 1))
    signals = Signal(1, lambda u: u, 2), Signal(4, lambda v: v, 8)
    for pair in kernels, signals:  # θ_v = 1/4
        found = at(crossed(*pair), u=2, v=3, a=5, b=7)
        assert found == pytest.approx(entropy(2) - 7 + (entropy(3) - 7.5) / 4)


def climbing(signal, chi=1):
    return System({"n": Species(taxis={"c": chi}), "c": signal})


def trio(last):
    taxis = {"u": {"v": 1, "w": 1}, "v": {"u": 2, "w": 1}, "w": {"u": 3, "v": last}}
    return System({name: Species(taxis=x) for name, x in taxis.items()})


REFUSED = [
    (ks.KellerSegel(growth=lambda n, c: n * (1 - n)), "growth of n"),
    (ks.KellerSegel(sensitivity=lambda n, c: 1 / c), "common factor"),
    (ks.KellerSegel(diffusivity=1 + X), "common factor"),
    (ks.KellerSegel(diffusivity=0, sensitivity=lambda n, c: 1 - c), "common factor"),
    (ks.KellerSegel(production=lambda n, c: n**2), "not linear"),
    (ks.KellerSegel(production=lambda n, c: -n * c, epsilon=1), "not linear"),
    (ks.KellerSegel(production=0, epsilon=1), "no species that moves"),
    (ks.KellerSegel(velocity=lambda n, c: c), "velocity"),
    (ks.KellerSegel(velocity=1, sensitivity=lambda n, c: 1 - n), "different ways"),
    (climbing(Signal(production=lambda n: n, velocity=1)), "velocity"),
    (climbing(Signal(lambda n: n, lambda n: n)), "decay"),
    (climbing(Convolution(lambda n: n**2, lambda r: exp(-r))), "not linear"),
    (climbing(Convolution(lambda n: n + X, lambda r: exp(-r))), "multiples"),
    (System({"n": Species(walls={1: ks.Dirichlet(1)})}), "walls"),
    (System({"u": Species(taxis={"v": 1}), "v": Species(taxis={"u": -1})}), "symmetric"),
    (System({"u": Species(taxis={"v": 1}), "v": Species()}), "symmetric"),
    (trio(1), "symmetric"),
    (crossed(Signal(1, lambda u: u), Signal(2, lambda v: v)), "symmetric"),
    (crossed(*(Signal(1, x, epsilon=1) for x in (lambda u: u, lambda v: v))), "symmetric"),
    (crossed(Convolution("u", lambda r: 1), Convolution("v", lambda r: 1, 0.5)), "symmetric"),
]


@pytest.mark.parametrize(("model", "reason"), REFUSED, ids=[x[1] for x in REFUSED])
def test_other_models_are_refused_with_the_reason(model, reason):
    with pytest.raises(ValueError, match=f"no free energy: .*{reason}"):
        at(model, **dict.fromkeys(model.fields, 0.5))


def test_weights_must_agree_around_a_cycle():
    expected = -(1 + 1 / 2 + 1 / 3) - (1 + 1 + 1 / 2)
    assert at(trio(1.5), u=1, v=1, w=1) == pytest.approx(expected)


def test_a_velocity_with_no_potential_is_refused():
    x, y = fd.SpatialCoordinate(square := fd.UnitSquareMesh(2, 2))
    for mesh, velocity in (square, fd.as_vector([-y, x])), (fd.PeriodicUnitIntervalMesh(4), 1):
        density = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
        with pytest.raises(ValueError, match="a velocity does work"):
            free_energy(System({"n": Species(velocity=velocity)}), density)


def test_fields_that_follow_from_the_others_are_computed():
    model = ks.KellerSegel(4.0)
    assert at(model, n=2) == pytest.approx(entropy(2) - 0.5)
    assert free_energy(model, ks.steady_state(model, uniform(2))) == pytest.approx(entropy(2) - 0.5)
    with pytest.raises(ValueError, match="c has none"):
        at(ks.KellerSegel(epsilon=1), n=2)


def test_the_history_follows_changes_between_steps_but_not_the_clock():
    diffusivity, growth, t = Constant(1.0), Constant(0.0), Constant(0.0)
    model = ks.KellerSegel(4.0, diffusivity=diffusivity, growth=growth)

    def change(stepper):
        diffusivity.assign(3.0)
        growth.assign(1e-12 * (stepper.steps == 2))

    history = ks.ImplicitEuler(model, uniform(2), 0.1).run(0.4, callback=change)
    expected = np.array([1, 1, 3, np.nan, 3]) * entropy(2) - 0.5
    assert history.free_energy == pytest.approx(expected, nan_ok=True)
    history = ks.ImplicitEuler(ks.KellerSegel(diffusivity=t), uniform(2), 0.1, t=t).run(0.1)
    assert np.isnan(history.free_energy).all()
    assert history.undefined["free_energy"] == "diffusivity depends on the time"


def rates(model, data, dt):
    """dE/dt from the history, and the fields and their rates at the same moment."""
    stepper = ks.BDF(model, data, dt, degree=4)
    # The data do not fit the walls. By then the layer that this starts is wide enough for the mesh.
    history = stepper.run(100 * dt, snapshots=dt * np.arange(98, 101))
    before, now, after = (x.fields for x in history.snapshots)
    # Not to the last digit: a run tabulates the entropy over the densities that it began with.
    recorded = pytest.approx(history.free_energy[-2], rel=1e-14, abs=0)
    assert free_energy(model, history.snapshots[1]) == recorded
    slope = (history.free_energy[-1] - history.free_energy[-3]) / (2 * dt)
    return slope, now, {name: (after[name] - before[name]) / (2 * dt) for name in now}


def integral(formula):
    return fd.assemble(formula * fd.dx(degree=12))


@pytest.mark.parallel([1, 2])
def test_volume_filling_with_a_parabolic_signal_dissipates_as_it_must():
    d, chi, room, b, s, epsilon, wall = (Constant(1.0) for _ in range(7))
    for length, time, unit, level in (1.0, 1.0, 1.0, 1.0), (1e3, 10.0, 1e-3, 1e6):
        x = fd.SpatialCoordinate(line(length))[0] / length
        d.assign(0.1 * length**2 / time)
        chi.assign(length**2 / time / level)
        room.assign(unit), b.assign(2 * level / unit), s.assign(level), epsilon.assign(time / 2)
        wall.assign(length)
        cells = Species(lambda n: d * (1 + n / room), {"c": lambda n: chi * (1 - n / room)})
        walls = {2: ks.Robin(wall, s)}
        signal = Signal(1, lambda n: b * n + s, length**2, epsilon, walls=walls)
        data = {"n": unit * (0.5 + 0.3 * cos(pi * x)), "c": level * (2 + cos(pi * x))}
        slope, now, change = rates(System({"n": cells, "c": signal}), data, 1e-4 * time)
        n, c = now.values()
        mobility = n * (1 - n / room)
        flux = d * (1 + n / room) * n.dx(0) - chi * mobility * c.dx(0)
        lost = integral(flux**2 / mobility + chi / b * epsilon * change["c"] ** 2)
        assert slope == pytest.approx(-lost, rel=1e-4)


def test_two_species_with_kernels_and_a_potential_dissipate_as_they_must():
    model = System(
        {
            "u": Species(lambda u: 3 * u ** Constant(1.5), {"v": -1, "b": 2, "c": 1}, velocity=-X),
            "v": Species(0, {"u": -4, "v": -5, "a": 4, "c": 8}),
            "a": Convolution("u", lambda r: 2 * exp(-4 * r**2)),
            "b": Convolution("v", lambda r: exp(-4 * r**2)),
            "c": Signal(production=lambda u, v: u + 2 * v),
        }
    )
    slope, now, _ = rates(model, {"u": 1 + cos(pi * X) / 2, "v": 1 - cos(2 * pi * X) / 4}, 2e-5)
    u, v, a, b, c = now.values()
    first = (2 * u**1.5 + v - 2 * b - c + X**2 / 2).dx(0)
    second = (4 * u + 5 * v - 4 * a - 8 * c).dx(0)
    assert slope == pytest.approx(-integral(u * first**2 + v * second**2 / 4), rel=1e-4)
