"""A system that means nothing is refused by name, with the valid choices."""

import firedrake as fd
import pytest

import firedrake_ks as ks
import small
from switchboard import field, interval

CELLS = ks.Species(taxis={"c": 1})


def start(data=None, boundary=None, **fields):
    fields = {"u": CELLS, "v": ks.Species(), "c": ks.Signal(production=lambda u: u)} | fields
    model = ks.System(fields, boundary=boundary or ks.NoFlux())
    return ks.BDF(model, data or {"u": small.bump(), "v": 1.0}, 1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: start(u=ks.Species(taxis={"d": 1})), "taxis of u names 'd'.*u, v, c"),
        (lambda: start(v=ks.Species(growth=lambda n: n)), "growth of v.*'n'.*u, v, c"),
        (lambda: start(v=ks.Species(growth=lambda *u: 0)), r"growth of v.*'\*u'"),
        (lambda: start({"u": small.bump()}), r"lack v.*\(u, v\)"),
        (lambda: start({"u": small.bump(), "v": 1, "w": 1}), "name 'w'.*u, v, c"),
        (lambda: start(small.bump()), "lack v"),
        (lambda: start({"u": 1.0, "v": 1.0}), "must live on one mesh, got 0"),
        (lambda: start({"u": small.bump(), "v": small.bump(4)}), "must live on one mesh, got 2"),
        (lambda: start(dict.fromkeys("uv", small.bump())), "field v and the field u must be two"),
        (lambda: start({"u": small.bump(), "v": -1}), "field v must not be negative"),
        (lambda: start(c=ks.Signal(epsilon=1)), "c has none.*u, v, c"),
        (lambda: start(c=ks.Signal(epsilon=lambda u: u)), "epsilon of c must not depend"),
        (lambda: start(c=ks.Signal(alpha=0, velocity=(1, 0))), "level of the field c.*velocity"),
        (lambda: start(c=ks.Signal(walls={1: ks.Dirichlet(lambda u: u)})), "must not depend"),
        (lambda: start(v=ks.Species(walls={1: ks.Dirichlet(-1)})), "value of v at 1 must not be"),
        (lambda: start(v=ks.Species(walls={(1, 2): ks.Robin(-1, 0)})), "rate of v at 1, 2 must"),
        (lambda: start(v=ks.Species(walls={7: ks.Influx(1)})), "walls of v.*7.*1, 2, 3, 4"),
        (lambda: start(v=ks.Species(velocity=(1, 2, 3))), "velocity of v must have 2 entries"),
        (lambda: start(v=ks.Species(velocity=1.0)), "velocity of v must have 2 entries"),
        (lambda: start(v=ks.Species([[1, 0], [0.5, 1]])), "diffusivity of v must be a symmetric"),
        (lambda: start(v=ks.Species([[1, 2], [2, 1]])), "diffusivity of v must not be negative"),
        (lambda: start(v=ks.Species(lambda u: 1 - u)), "diffusivity of v must not be negative"),
        (lambda: start(None, ks.FreeSpace(), c=ks.Signal(velocity=(1, 0))), "drop its walls"),
        (lambda: start(None, ks.FreeSpace(), c=ks.Signal(lambda u: u)), "uniform alpha of c"),
        (lambda: start().run(1e-3).of("n"), "'n' is no field.*u, v, c"),
        (lambda: ks.Species(walls={1: ks.Outflow()}), "needs a velocity"),
        (lambda: ks.Species(walls={1: ks.Influx(1), (2, 1): ks.Influx(1)}), "wall 1 twice"),
        (lambda: ks.Species(walls={1: ks.Influx(1), "on_boundary": ks.Influx(1)}), "overlaps"),
        (lambda: ks.Species(walls={"left": ks.Influx(1)}), "'left'.*boundary id"),
        (lambda: ks.Species(walls={1: 0.0}), "must be Dirichlet"),
        (lambda: ks.Species(taxis=1.0), "taxis must be a dict"),
        (lambda: ks.System({"c": ks.Signal()}), "at least one Species"),
        (lambda: ks.System({"u": ks.Species}), r"must be a Species\(...\)"),
        (lambda: ks.System({"<u>": ks.Species()}), "name must be"),
        (lambda: ks.theory.blowup_time_bound(90, 0.1, start().model), "only the minimal model"),
    ],
)
def test_bad_system_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parallel([1, 2])
def test_wall_that_a_periodic_mesh_has_closed_up_is_refused_on_every_rank():
    mesh = fd.PeriodicRectangleMesh(4, 4, 1, 1, direction="x")
    model = ks.System({"u": ks.Species(walls={1: ks.Influx(1)})})
    with pytest.raises(ValueError, match="marked 1; choose from 3, 4, 'on_boundary'"):
        ks.BDF(model, small.bump(mesh=mesh), 0.1)


def test_signal_and_bcs_need_a_signal():
    model, n = ks.System({"u": ks.Species()}), field(interval(10), 1.0)
    for option in {"signal": 1.0}, {"bcs": fd.DirichletBC(interval(10), 1, 1)}:
        with pytest.raises(ValueError, match="first signal"):
            ks.BDF(model, n, 0.1, **option)


def test_parameter_with_a_default_is_left_alone_and_keywords_get_every_field():
    def growth(u, /, v=2.0, *, k=3.0, **others):
        assert set(others) == {"c"}
        return v * k + 0 * u

    history = start(v=ks.Species(growth=growth)).run(2e-3)
    assert history["v.grown"][-1] == pytest.approx(6 * 2e-3)


def test_wall_coefficient_matters_only_on_its_wall():
    x, _ = fd.SpatialCoordinate(small.square(10))
    walls = {2: ks.Robin(1 / x, 0), 4: ks.Dirichlet(1)}
    assert start(v=ks.Species(walls=walls)).run(2e-3)["v.crossed"][-1] < 0
