"""Four fields with every kind of term and wall, against a solution that is made to fit."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import as_matrix, as_vector, cos, div, dot, grad, sin

import firedrake_ks as ks
from switchboard import order

END = 0.1


def problem(mesh, flux):
    """No field has a slope across x = 1, so there u only flows out, and v's wall is closed."""
    (x, y), t = fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    wave, shear = cos(np.pi * x), x * (1 - x)
    shapes = {
        "u": 2 + wave * sin(1 + 2 * y) / 2,
        "v": 1.5 + wave * cos(3 * y) / 2 + y / 3,
        "c": 1 + wave * y / 2 + sin(2 * y),
        "w": 2 + wave * y * y,
    }
    exact = {name: shape * (1 + t) for name, shape in shapes.items()}
    u, v, c, w = exact.values()
    tensor, stream = as_matrix([[1, -shear], [-shear, 0.7]]), as_vector([1 + y, x * y - 0.5])
    laws = {"chi": lambda u, w: 2 / (1 + u + w), "D": lambda u, v: 0.3 + v * v / (1 + u)}
    fluxes = {
        "u": -tensor * grad(u) + u * (laws["chi"](u, w) * grad(c) - 0.1 * grad(v) + stream),
        "v": -laws["D"](u, v) * grad(v) + v * (0.5 * grad(w) - grad(c)),
        "c": -(1 + u / 4) * grad(c) + c * stream,
    }

    def walls(name, first):
        flux = fluxes[name]
        return first | {
            3: ks.Influx(flux[1]),
            4: ks.Robin(1 + x, exact[name] - flux[1] / (1 + x)),
        }

    rest = {name: shapes[name] + div(fluxes[name]) for name in "uv"}
    rest["u"] -= u * (1 - v)
    rest["v"] -= -u * v
    rest |= {"c": div(fluxes["c"]) + (1 + w) * c - u - v, "w": 0.5 * shapes["w"] + w + v * w}
    fields = {
        "u": ks.Species(
            diffusivity=tensor,
            taxis={"c": laws["chi"], "v": -0.1},
            growth=lambda u, v: u * (1 - v) + rest["u"],
            velocity=stream,
            walls=walls("u", {1: ks.Dirichlet(u), 2: ks.Outflow()}),
        ),
        "v": ks.Species(
            diffusivity=laws["D"],
            taxis={"w": 0.5, "c": -1},
            growth=lambda u, v: -u * v + rest["v"],
            walls=walls(
                "v",
                {1: ks.Influx(lambda v, truth=v: dot(fluxes["v"], as_vector([1, 0])) + truth - v)},
            ),
        ),
        "c": ks.Signal(
            alpha=lambda w: 1 + w,
            production=lambda u, v: u + v + rest["c"],
            diffusivity=lambda u: 1 + u / 4,
            velocity=stream,
            walls=walls("c", {1: ks.Dirichlet(c), 2: ks.Outflow()}),
        ),
        "w": ks.Signal(production=lambda v, w: rest["w"] - v * w, diffusivity=0, epsilon=0.5),
    }
    return ks.System(fields, flux=flux), exact, t


def errors(cells, flux):
    model, exact, t = problem(fd.UnitSquareMesh(cells, cells), flux)
    stepper = ks.BDF(model, exact, END / 4, t=t)
    history = stepper.run(END)
    for part in map(history.of, "uv"):
        assert abs(part.crossed[-1]) > 0.01 < abs(part.grown[-1])
        assert part.mass - part.mass[0] == pytest.approx(part.grown + part.crossed, abs=1e-12)
    return [ks.diagnostics.lp_error(stepper.fields[name], exact[name]) for name in exact]


@pytest.mark.parametrize(
    ("flux", "expected"),
    [(ks.ScharfetterGummel(), 2), (ks.Galerkin(), 2), (ks.Upwind(), 1)],
    ids=str,
)
def test_every_field_converges_at_the_order_of_the_flux(flux, expected):
    orders = order(np.array([errors(cells, flux) for cells in (24, 48)]))
    print(flux, orders)
    assert orders == pytest.approx([expected] * 4, abs=0.15)


@pytest.mark.alone
@pytest.mark.parallel(2)
def test_second_order_holds_on_two_ranks():
    found = [errors(cells, ks.ScharfetterGummel()) for cells in (24, 48)]
    assert order(np.array(found)) == pytest.approx([2] * 4, abs=0.15)
