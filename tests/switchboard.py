"""One model with every term behind a Constant, so that many tests share its compiled forms."""

from functools import cache, partial
from math import sqrt
from types import SimpleNamespace

import numpy as np
from firedrake import Constant, Function, FunctionSpace, UnitIntervalMesh

import firedrake_ks as ks

# The values that make it the minimal model.
OFF = {
    "D": 1, "porous": 0,
    "chi": 1, "crowding": 0, "s0": 1, "s1": 0, "s2": 0,
    "rate": 0, "competition": 0, "influx": 0,
    "secretion": 1, "uptake": 0, "supply": 0,
    "alpha": 1, "D_c": 1,
}  # fmt: skip

_g = 1 - 1 / sqrt(2)
SCHEMES = {
    "semi-implicit": ks.SemiImplicitEuler,
    "euler": ks.ImplicitEuler,
    "bdf2": partial(ks.BDF, order=2),
    "bdf3": partial(ks.BDF, order=3),
    "midpoint": ks.Midpoint,
    "trapezoidal": ks.Trapezoidal,
    "sdirk": partial(ks.RungeKutta, tableau=([[_g, 0], [1 - _g, _g]], [1 - _g, _g])),
    "radau": partial(ks.RungeKutta, tableau=([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4])),
}
STABILISED = [ks.Upwind, ks.ScharfetterGummel]


def switchboard(flux=ks.ScharfetterGummel, epsilon=0.0, t=None, **values):
    """Return the model and its Constants. `influx` is a growth term proportional to t."""
    assert set(values) <= set(OFF)
    k = SimpleNamespace(**{name: Constant(value) for name, value in (OFF | values).items()})
    t = Constant(0.0) if t is None else t
    model = ks.KellerSegel(
        alpha=k.alpha,
        diffusivity=lambda n, c: k.D + k.porous * n,
        sensitivity=lambda n, c: k.chi * (1 - k.crowding * n) / (k.s0 + k.s1 * c + k.s2 * c * c),
        growth=lambda n, c: n * (k.rate - k.competition * n) + k.influx * t,
        production=lambda n, c: k.secretion * n - k.uptake * n * c + k.supply,
        signal_diffusivity=k.D_c,
        epsilon=epsilon,
        flux=flux(),
    )
    return model, k


@cache
def interval(cells):
    return FunctionSpace(UnitIntervalMesh(cells), "CG", 1)


def field(space, values):
    """A Function from a number, an array or a NumPy function of the coordinates."""
    function = Function(space)
    function.dat.data[:] = values(*coordinates(space)) if callable(values) else values
    return function


def coordinates(space):
    points = space.mesh().coordinates.dat.data_ro
    return points.reshape(len(points), -1).T


def distance(function, values):
    """The largest difference from a field or from `field`'s values, over their largest size."""
    if not isinstance(values, Function):
        values = field(function.function_space(), values)
    return abs(function.dat.data_ro - values.dat.data_ro).max() / abs(values.dat.data_ro).max()


def order(errors):
    """The order seen in the last halving."""
    return np.log2(errors[-2] / errors[-1])
