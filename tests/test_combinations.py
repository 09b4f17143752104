"""Features drawn at random, and run together against an exact solution.

The solution is linear in time, but for a kink where a coefficient jumps. Without its wave it is
linear in space too, and then every combination must find it to the solver's tolerance. With the
wave, the error must be small, and fall with the cells and the step.
"""

import gc
import tempfile
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import firedrake_ks as ks
import small
import switchboard
from firedrake_ks.problem import assembly

HEUN = partial(ks.RungeKutta, tableau=([[0, 0], [1, 0]], [0.5, 0.5]))
SCHEMES = switchboard.SCHEMES | {"heun": HEUN}
FLUXES = {"upwind": ks.Upwind(), "fitted": ks.ScharfetterGummel(), "galerkin": ks.Galerkin()}
SPACES = {
    "plain": lambda space: fd.Function(space),
    "restricted": lambda space: fd.Function(fd.RestrictedFunctionSpace(space, boundary_set=[1, 2])),
    "mixed": lambda space: fd.Function(space * space).subfunctions[1],
    "vector": lambda space: fd.Function(
        fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=2)
    ).sub(1),
}
COUPLED = {"strategy": "newton", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
COUPLED |= {"mat_type": "matfree", "assembled_pc_type": "lu"}
KINK, END, D, CELLS, TOLERANCE = 0.06, 0.12, 0.02, 24, 1e-5


@dataclass(frozen=True)
class Draw:
    scheme: str = "bdf2"
    flux: str = "fitted"
    parabolic: bool = False
    walls: str = "closed"
    clock: str = "constant"
    space: str = "plain"
    wave: bool = False
    adaptive: bool = False
    refined: bool = False
    restarted: bool = False
    system: bool = False
    degree: int = 1  # above 1, the flux is Galerkin's
    radial: bool = False  # in a shell of three dimensions, from r = 1 to 2
    batched: bool = False  # with the kernels of a large mesh
    switched: bool = False  # the kink is a formula of t, and no run ends on it
    limited: bool = False  # with a max_dt, and a least size
    sensing: bool = False  # a system has a convolution and a total
    coupled: bool = False  # by Newton's method, with one of Firedrake's preconditioners
    reused: bool = False  # with what a stepper has built for other values of the Constants


def posed(draw):
    """The lumped rule is not exact under a symmetry, so there it takes the wave to see an order."""
    is_lumped = draw.degree == 1 and draw.flux != "galerkin"
    is_refused = draw.scheme == "heun" and draw.degree > 1
    wave = draw.wave or (draw.radial and is_lumped)
    switched = draw.switched and draw.walls != "set_value"
    return replace(draw, wave=wave, switched=switched, refined=draw.refined and not is_refused)


DRAWS = st.builds(
    Draw,
    scheme=st.sampled_from(list(SCHEMES)),
    flux=st.sampled_from(list(FLUXES)),
    walls=st.sampled_from(["closed", "dirichlet", "set_value"]),
    clock=st.sampled_from(["constant", "real"]),
    space=st.sampled_from(list(SPACES)),
    **dict.fromkeys(["parabolic", "wave", "adaptive", "refined", "restarted"], st.booleans()),
    system=st.booleans(),
    degree=st.sampled_from([1, 1, 3]),
    radial=st.sampled_from([False, False, True]),
    batched=st.sampled_from([False, False, True]),
    switched=st.sampled_from([False, False, True]),
    limited=st.booleans(),
    sensing=st.sampled_from([False, False, True]),
).map(posed)


@cache
def interval(cells, start):
    return fd.IntervalMesh(cells, start, start + 1)


class Problem:
    def __init__(self, draw, fineness):
        self.fineness, self.mesh = (
            fineness,
            interval(CELLS * fineness // draw.degree, 1 * draw.radial),
        )
        self.draw, self.jump, self.t = draw, fd.Constant(0.0), None
        self.wave, self.slope = fd.Constant(draw.wave / 2), fd.Constant(draw.walls != "closed")

    def position(self, mesh):
        return fd.SpatialCoordinate(mesh)[0] - 1 * self.draw.radial

    def div(self, mesh, flux):
        return flux.dx(0) + (2 * flux / fd.SpatialCoordinate(mesh)[0] if self.draw.radial else 0)

    @property
    def choices(self):
        flux = FLUXES[self.draw.flux] if self.draw.degree == 1 else None
        return {"flux": flux, "symmetry": ks.Radial(3) if self.draw.radial else None}

    def clock(self, mesh):
        is_real = self.draw.clock == "real"
        self.t = fd.Function(fd.FunctionSpace(mesh, "R", 0)) if is_real else fd.Constant(0.0)
        if self.draw.switched:
            self.jump = fd.conditional(self.t > KINK, fd.Constant(2.0), fd.Constant(0.0))
        return self.t

    def exact(self, mesh, t, jump=None):
        x = self.position(mesh)
        age = t + (self.jump if jump is None else jump) * (t - KINK)
        ripple, ramp = self.wave * fd.cos(np.pi * x), 1 + self.slope * x
        return 2 + age + ripple, ramp * (1 + age) + ripple

    def model(self, mesh):
        x = self.position(mesh)
        (n, c), rate, epsilon = self.exact(mesh, self.t), 1 + self.jump, 0.5 * self.draw.parabolic
        chi = self.wave * x * (1 - x)
        growth = rate - self.div(mesh, D * n.dx(0) - chi * n * c.dx(0))
        supply = epsilon * rate * (1 + self.slope * x) - self.div(mesh, D * c.dx(0)) + c
        if self.draw.system:
            return self.system(mesh, chi, growth, supply, epsilon)
        return ks.KellerSegel(
            diffusivity=D,
            sensitivity=chi,
            growth=lambda cells, _: growth + n - cells,
            production=lambda cells, _: supply + cells - n,
            signal_diffusivity=D,
            epsilon=epsilon,
            **self.choices,
        )

    def others(self, mesh, t, jump=None):
        """A second species m, which is carried in and out, and a tissue w."""
        x, n = self.position(mesh), self.exact(mesh, t, jump)[0]
        return {"m": n, "w": n + x}

    def system(self, mesh, chi, growth, supply, epsilon):
        """The same n and c, listed among other fields. n climbs m too, and w, by as much."""
        n0, rate = self.exact(mesh, self.t)[0], 1 + self.jump
        m0, w0 = self.others(mesh, self.t).values()
        speed, climb = fd.Constant(0.01), D * chi
        inlet = {
            "closed": ks.Influx(speed * m0),
            "dirichlet": ks.Dirichlet(m0),
            "set_value": ks.Robin(2.0, m0 + speed * m0 / 2),
        }[self.draw.walls]
        passing = rate - self.div(mesh, D * m0.dx(0) - speed * m0)
        pulled = self.div(mesh, climb * n0 * (m0 - w0).dx(0))
        fields = {
            "c": ks.Signal(1, lambda n: supply + n - n0, D, epsilon),
            "n": ks.Species(
                D, {"c": chi, "m": climb, "w": -climb}, lambda m: growth + pulled + m0 - m
            ),
            "w": ks.Signal(0, lambda w, m: rate + w0 * m0 - w * m, 0, 1),
            "m": ks.Species(
                [[D]], {}, lambda n: passing + n - n0, speed, {1: inlet, 2: ks.Outflow()}
            ),
        }
        if self.draw.sensing:
            whole = (2 + self.t) * (28 * np.pi / 3 if self.draw.radial else 1)
            fields |= {
                "near": ks.Convolution(lambda n: n - n0, lambda r: 0.3 - r, 0.3),
                "total": ks.Integral(lambda m: 2 + self.t + (m - m0) / 100),
                "m": replace(
                    fields["m"],
                    taxis={"near": D},
                    growth=lambda n, total: passing + n - n0 + total / whole - 1,
                ),
            }
        return ks.System(fields, **self.choices)

    def bcs(self, space):
        if self.draw.walls == "closed":
            return []
        jump = fd.Constant(self.jump) if self.draw.walls == "set_value" else None
        self.bc = fd.DirichletBC(space, self.exact(space.mesh(), self.t, jump)[1], (1, 2))
        return [self.bc]

    def stepper(self):
        model = self.clock(self.mesh), self.model(self.mesh)
        if not self.draw.reused:
            return self.stepper_of(*model)
        self.wave.assign(self.draw.wave / 2 + 0.01)
        for _ in range(2):  # the first may compile, and the compiler's frames then hold it
            (decoy := self.stepper_of(self.t.assign(0), model[1])).run(KINK / 2)
            built = decoy._work._kit
            del decoy
            gc.collect()
        self.wave.assign(self.draw.wave / 2)
        stepper = self.stepper_of(self.t.assign(0), model[1])
        assert stepper._work._kit is built
        return stepper

    def stepper_of(self, t, model):
        draw, mesh, is_explicit = self.draw, self.mesh, self.draw.scheme == "heun"
        space = fd.FunctionSpace(mesh, "CG", draw.degree)
        n, c = (SPACES[draw.space](space) for _ in range(2))
        for field, data in zip((n, c), self.exact(mesh, t), strict=True):
            # Firedrake cannot interpolate into a vector's component.
            field.assign(fd.Function(field.function_space().collapse()).interpolate(data))
        # A signal that lags by a step adds an error of first order, so that scheme takes more.
        steps = {"heun": 40 * draw.degree, "semi-implicit": 16}.get(draw.scheme, 4)
        tolerance = TOLERANCE / self.fineness**2  # so that a first-order scheme's steps shrink too
        return SCHEMES[draw.scheme](
            model,
            {"n": n, **self.others(mesh, t)} if draw.system else n,
            KINK / steps / self.fineness,
            signal=c,
            t=t,
            bcs=self.bcs(c.function_space()),
            tolerance=tolerance if draw.adaptive or (is_explicit and draw.refined) else None,
            refinement=ks.Refinement(0.06 / self.fineness / draw.degree**0.5)
            if draw.refined
            else None,
            solver_parameters={"snes_rtol": 1e-11} | (COUPLED if draw.coupled else {}),
            **{"max_dt": KINK / 5, "least": {"n": 1e-3}} if draw.limited else {},
        )

    def pass_the_kink(self):
        if self.draw.switched:
            return
        self.jump.assign(2.0)
        if self.draw.walls == "set_value":
            self.bc.set_value(self.exact(self.mesh, self.t, fd.Constant(2.0))[1])


def check(draw):
    with pytest.MonkeyPatch.context() as patch:
        if draw.batched:
            patch.setattr(assembly, "_WORTH_BATCHES", 0)
        check_error(draw)


def check_error(draw):
    coarse = error(draw, 1)
    if draw.wave:  # a quartering, as errors of first and second order can cancel in part
        assert 2 * error(draw, 4) < coarse < 0.01
    elif draw.scheme == "heun" and (draw.adaptive or draw.refined):
        assert coarse < TOLERANCE  # the steps grow until round-off is amplified that far
    else:
        assert coarse < 1e-9


def error(draw, fineness):
    problem = Problem(draw, fineness)
    stepper, comm = problem.stepper(), fd.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        path = Path(comm.bcast(folder), "run.h5")
        pause = KINK * (0.9 if draw.switched else 1)
        history = stepper.run(pause, callback=ks.Checkpoint(path) if draw.restarted else None)
        is_bent = draw.wave or draw.system
        # A system's data are formulas, which start on a fine mesh that may coarsen again.
        assert (history.vertices.max() > CELLS * fineness + 1) == (draw.refined and is_bent)
        problem.pass_the_kink()
        if draw.restarted:
            changed = pytest.warns(UserWarning, match="another model")
            with nullcontext() if draw.switched else changed:
                options = {"t": problem.clock, "solver_parameters": {"snes_rtol": 1e-11}}
                stepper = ks.restart(path, problem.model, bcs=problem.bcs, **options)
        comm.Barrier()
    history, end = stepper.run(END), fd.Constant(END)
    assert history.dt.max() <= (KINK / 5 * (1 + 1e-6) if draw.limited else END)
    mesh = stepper.density.function_space().mesh()
    exact = dict(zip("nc", problem.exact(mesh, end, 2), strict=True)) | problem.others(mesh, end, 2)
    for part in map(history.of, "nm" if draw.system else "n"):
        assert part.mass - part.mass[0] == pytest.approx(part.grown + part.crossed, abs=1e-12)
    pairs = [pair for pair in stepper.fields.items() if pair[0] in exact]
    return max(ks.diagnostics.lp_error(field, exact[name], np.inf) for name, field in pairs)


def seeded(count):
    unhurried = {"phases": [Phase.explicit, Phase.generate]}  # each smaller draw would compile anew
    unhurried |= {"deadline": None, "suppress_health_check": list(HealthCheck)}
    return settings(derandomize=True, database=None, max_examples=count, **unhurried)


def pairs_in(draw):
    return set(combinations((x for x in vars(draw).items() if x[0] != "reused"), 2))


def drawn(count, known):
    """So many, each with the most new pairs of features. Hypothesis's own are often alike."""
    pool, draws, seen = [], [], set().union(*map(pairs_in, known))

    @seeded(300)
    @given(DRAWS)
    def keep(draw):
        pool.append((draw, pairs_in(draw)))

    keep()
    for _ in range(count):
        draw, pairs = max(pool, key=lambda item: len(item[1] - seen))
        draws.append(draw)
        seen |= pairs
    return draws


def name_of(draw):
    chosen = (item for item in vars(draw).items() if item[1] != getattr(Draw, item[0]))
    return "-".join(key if value is True else str(value) for key, value in chosen)


CHOSEN = [
    Draw("heun", "galerkin", parabolic=True, walls="dirichlet"),
    Draw("radau", clock="real", wave=True, refined=True),
    Draw("radau", wave=True, refined=True, adaptive=True, switched=True, reused=True),
    Draw("bdf3", walls="set_value", space="restricted", wave=True, refined=True),
    Draw("bdf3", parabolic=True, walls="set_value", space="mixed", restarted=True),
    Draw("radau", walls="dirichlet", system=True, restarted=True),
    Draw("heun", "galerkin", walls="dirichlet", space="vector", system=True),
    Draw("radau", walls="dirichlet", system=True, degree=3, radial=True),
    Draw("bdf3", parabolic=True, wave=True, refined=True, restarted=True, degree=3),
    Draw(refined=True, system=True, degree=3, radial=True, reused=True),
    Draw("bdf3", walls="dirichlet", restarted=True, switched=True, limited=True),
    Draw("radau", parabolic=True, clock="real", adaptive=True, switched=True),
    Draw("radau", walls="dirichlet", coupled=True),
    Draw(refined=True, adaptive=True, degree=3, coupled=True),
    Draw("radau", system=True, sensing=True, restarted=True, reused=True),
    Draw("heun", "galerkin", walls="dirichlet", system=True, sensing=True),
    Draw(refined=True, system=True, sensing=True, degree=3, radial=True),
    Draw(system=True, sensing=True, coupled=True, reused=True),
]


@pytest.mark.parametrize("draw", CHOSEN + drawn(12, CHOSEN), ids=name_of)
def test_any_combination_finds_the_exact_solution(draw):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ks.AccuracyWarning)
        check(draw)


def test_an_explicit_scheme_is_refused_with_refinement_above_degree_1():
    with pytest.raises(ValueError, match="refinement above degree 1 needs an implicit scheme"):
        Problem(Draw("heun", refined=True, degree=3), 1).stepper()


@seeded(6)
@given(DRAWS)
def test_any_combination_has_a_steady_state_that_its_stepper_keeps(draw):
    """With a jump of −1 in the rate, the exact solution stands still."""
    problem = Problem(replace(draw, walls="closed", wave=True, system=False, switched=False), 1)
    mesh, t = problem.mesh, problem.clock(problem.mesh)
    problem.jump.assign(-1.0)
    problem.wave.assign(0.02)  # so weak a sensitivity that it forms no pattern
    model, guess = problem.model(mesh), dict(zip("nc", problem.exact(mesh, t), strict=True))
    state = ks.steady_state(model, guess, degree=draw.degree)
    assert ks.diagnostics.lp_error(state.density, guess["n"], np.inf) < 2e-3
    modes = ks.stability(model, state, count=2)
    found = ks.lyapunov(model, state, -20 / modes.rates[0].real, tolerance=1e-3)
    assert modes.stable and found.exponents[0] == pytest.approx(modes.rates[0].real, rel=0.1)
    before = state.density.copy(deepcopy=True)
    SCHEMES[draw.scheme](model, state, KINK / 40).run(KINK / 10)
    assert fd.errornorm(before, state.density) < 1e-9


@seeded(1)
@given(DRAWS)
@example(Draw(walls="dirichlet", clock="real", space="mixed", system=True, radial=True))
def test_any_combination_is_simulated_within_its_error_bar(draw):
    """Two doses cancel, and the run ends on the moment at which n is 2.2 in the middle."""
    walls = draw.walls.replace("set_value", "dirichlet")
    problem = Problem(replace(draw, walls=walls, wave=True, switched=True, degree=3), 1)
    mesh, t = problem.mesh, problem.clock(problem.mesh)
    data = dict(zip("nc", problem.exact(mesh, 0, 0), strict=True))
    data |= {"m": data["n"], "w": data["n"] + problem.position(mesh)} if draw.system else {}
    options = {"t": t, "degree": 3, "bcs": problem.bcs(fd.FunctionSpace(mesh, "CG", 3))}
    options |= {"max_dt": KINK / 5, "least": {"n": 1e-3}} if draw.limited else {}
    options["doses"] = [ks.Dose(KINK / 2, "n", 1.0), ks.Dose(KINK / 2, "n", -1.0)]
    options["derivatives"] = [problem.wave]  # which the data, the sources and the walls all hold
    until = ks.Crossing(lambda stepper: ks.sample(stepper.density, 0.5 + draw.radial), 2.2)
    solution = ks.simulate(problem.model(mesh), data, [KINK, END], 1e-4, until=until, **options)
    assert solution.converged
    assert abs(solution.crossing - (0.2 + 2 * KINK) / 3) <= solution.crossing_error
    points = np.linspace(0, 1, 9)
    for name in "nc":
        found = solution.derivatives[0].sample(name, points + draw.radial)
        assert abs(found - np.cos(np.pi * points)).max() < 3 * solution.derivatives[0].error < 3e-3
    own = solution.fields["n"].function_space().mesh()
    exact = problem.exact(own, fd.Constant(solution.crossing), 2)[0]
    l2_error = partial(ks.diagnostics.l2_error, symmetry=problem.choices["symmetry"])
    assert l2_error(solution.fields["n"], exact) <= solution.error * l2_error(solution.fields["n"])


@seeded(10)
@given(DRAWS)
def test_any_combination_finds_the_exact_flow_of_a_fluid(draw):
    """A channel's flow speeds up under the weight of an even density, which grows as it passes."""
    t, epsilon = fd.Constant(0.0), float(draw.parabolic)

    def exact(mesh):
        x, y = fd.SpatialCoordinate(mesh)
        return 2 + t, fd.as_vector([(2 + t) * y * (1 - y), 0]), 1 - x

    def model(mesh):
        n0, u0, _ = exact(mesh)
        push = epsilon * u0 / n0 - fd.as_vector([1, 0])
        walls = {1: ks.Dirichlet(u0), 2: ks.Outflow()}
        fluid = ks.Fluid(D, lambda n: push + fd.as_vector([2 * D * n, 0]), epsilon, walls=walls)
        cells = ks.Species(
            D, growth=1.0, velocity="u", walls={1: ks.Dirichlet(n0), 2: ks.Outflow()}
        )
        return ks.System({"n": cells, "u": fluid}, flux=ks.Galerkin())

    mesh, options = small.square(3), {"t": t, "solver_parameters": {"snes_rtol": 1e-11}}
    space = fd.FunctionSpace(mesh, "CG", 1)
    data = {"n": SPACES[draw.space](space).assign(2), "u": exact(mesh)[1]}
    adaptive = {"tolerance": TOLERANCE if draw.adaptive and draw.scheme != "heun" else None}
    adaptive["refinement"] = ks.Refinement(0.25) if draw.refined else None
    scheme = SCHEMES["euler" if draw.scheme == "semi-implicit" else draw.scheme]
    stepper = scheme(model(mesh), data, KINK / 20, **adaptive, **options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        history = stepper.run(KINK / 4, callback=ks.Checkpoint(path) if draw.restarted else None)
        stepper = ks.restart(path, model, **options) if draw.restarted else stepper
    assert (history.vertices[-1] > 16) == draw.refined
    history = stepper.run(KINK / 2)
    assert history.mass - history.mass[0] == pytest.approx(
        history.grown + history.crossed, abs=1e-12
    )
    found = *stepper.fields.values(), stepper.pressure
    for field, value in zip(found, exact(stepper.density.function_space().mesh()), strict=True):
        assert fd.norm(field - value) < 1e-8


@pytest.mark.alone
@pytest.mark.parallel(2)
def test_combinations_find_it_on_two_ranks():
    check(Draw("heun", "galerkin", parabolic=True, walls="dirichlet", space="restricted"))
    check(Draw("bdf3", walls="set_value", clock="real", wave=True, refined=True, restarted=True))
    check(Draw("midpoint", parabolic=True, walls="set_value", space="mixed", adaptive=True))
    check(Draw("sdirk", walls="dirichlet", wave=True, refined=True, restarted=True, system=True))
    check(Draw("bdf3", wave=True, refined=True, restarted=True, degree=3, radial=True))
    check(Draw(walls="dirichlet", clock="real", refined=True, system=True, batched=True))
    check(Draw("bdf3", walls="dirichlet", adaptive=True, switched=True, limited=True))
    check(Draw(refined=True, restarted=True, system=True, sensing=True))
