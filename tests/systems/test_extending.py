"""A term, a wall and a scheme are each added in one place, as the architecture page says."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pytest

import firedrake_ks as ks
from firedrake_ks.models.fields import Entry
from firedrake_ks.models.walls import Wall
from firedrake_ks.steppers.scheme import Scheme
from switchboard import field, interval


@dataclass(frozen=True, eq=False)
class Harvested(ks.Species):
    harvest: float = 0.0

    def entries(self, name, names):
        yield from super().entries(name, names)
        loss = Entry(lambda **fields: -self.harvest * fields[name], f"the harvest of {name}")
        yield ("source", "harvest"), loss


@dataclass(frozen=True, eq=False)
class Sticky(Wall):
    rate: float

    def outward_flux(self, u, speed, at):
        return at["rate"] * u**2


class Euler(Scheme):
    def one_step(self, stages, start, t, predict):
        return stages.implicit(stages.add(t, start, [], []), t - start.t, start)


class EulerStepper(ks.Stepper):
    _scheme = Euler()


def test_new_term_wall_and_scheme_equal_their_spelling_in_what_is_there():
    added = Harvested(harvest=2.0, walls={1: Sticky(3.0)})
    spelt = ks.Species(growth=lambda u: -2 * u, walls={1: ks.Influx(lambda u: -3 * u**2)})
    new, old = (
        kind(ks.System({"u": cells}), field(interval(10), np.cos), 0.01).run(0.1)
        for kind, cells in ((EulerStepper, added), (ks.ImplicitEuler, spelt))
    )
    for column in "u.max", "u.grown", "u.crossed":
        assert new[column] == pytest.approx(old[column], rel=1e-7)


def test_residual_is_differentiated_through_a_component_of_the_unknown_in_a_coefficient():
    space = interval(10)
    state = fd.Function(space * space * space).assign(1)
    (n, c, r), (w, v, _) = fd.split(state), fd.TestFunctions(state.function_space())
    form = ks.KellerSegel(growth=lambda n, c: r * n).residual(n, c, w, v)
    along_r = fd.Function(state.function_space())
    along_r.sub(2).assign(1)
    assert fd.assemble(fd.derivative(form, state, along_r)).dat.data_ro[0].sum() == pytest.approx(
        -1
    )
