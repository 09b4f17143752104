"""Plain Firedrake on the system of four fields: the package's forms, mixed Newton, one solver."""

from collections.abc import Callable

import firedrake as fd

import problems
from experiment import Trace
from firedrake_ks.discretisation.equations import Equations


def prepare(cells: int, dt: float) -> Callable[[int], Trace]:
    """Set up BDF-2, with an implicit Euler step first, and the default direct solver."""
    mesh = fd.UnitSquareMesh(cells, cells)
    equations = Equations.of(problems.four_fields(), mesh)
    space = fd.MixedFunctionSpace([equations.space] * len(equations.names))
    u, old, older = (fd.Function(space) for _ in range(3))
    fields = dict(zip(equations.names, u.subfunctions, strict=True))
    for name, data in problems.four_fields_data(mesh).items():
        fields[name].interpolate(data)

    weights = [fd.Constant(a / dt) for a in (1.0, -1.0, 0.0)]
    rates = [weights[0] * u[i] + weights[1] * old[i] + weights[2] * older[i] for i in range(4)]
    form = equations.evolution_form(fd.split(u), rates, fd.TestFunctions(space))
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, u))

    def run(steps: int) -> Trace:
        iterations = 0
        for step in range(steps):
            if step == 1:
                for weight, a in zip(weights, (1.5, -2.0, 0.5), strict=True):
                    weight.assign(a / dt)
            older.assign(old)
            old.assign(u)
            solver.solve()
            iterations += solver.snes.getIterationNumber()
        values = {name: field.dat.data_ro.copy() for name, field in fields.items()}
        return {"fields": values, "iterations": iterations}

    return run
