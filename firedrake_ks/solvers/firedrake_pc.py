"""One of Firedrake's own solvers, for options that name one of its preconditioners.

Those need forms and function spaces, where the package's other solvers have only matrices.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import ConvergenceError
from pyadjoint import no_annotations

from firedrake_ks.discretisation.equations import OtherWalls
from firedrake_ks.discretisation.layout import load
from firedrake_ks.solvers.coupled import CoupledSystem
from firedrake_ks.solvers.options import Options

_GIVE = 0.3  # of a block's smoothest mode: it takes out a null space, for the iteration to mend
_MOST_ITERATIONS = 1000  # a step in time is a cheaper remedy than PETSc's 10,000


class FiredrakeSolver:
    """Solves with the sparse part of a system's derivative, taken at the system's last stage."""

    def __init__(self, options: Options, name: str) -> None:
        self._options, self._prefix = options, f"{options.prefix}{name}firedrake_"
        self._parameters = {"ksp_max_it": _MOST_ITERATIONS} | options.handed_over(name)
        self._solver: fd.LinearVariationalSolver | None = None

    @no_annotations
    def set_up(self, system: CoupledSystem, may_be_singular: bool) -> None:
        """Take the system's present derivative."""
        self._system, problem = system, system.problem
        if self._solver is None:
            self._solver = self._built()
        self._rate.assign(1 / system.solve.h)
        nodes, dimension = (
            problem.equations.space.dim(),
            problem.equations.mesh.topological_dimension,
        )
        share = may_be_singular * _GIVE * nodes ** (1 - 2 / dimension) / problem.volumes.total
        for f, give in self._gives.items():
            give.assign(share * system.norms[f])
        for field, row in zip(self._state, problem.layout.split(system.values[-1]), strict=True):
            load([field], row)
        self._solver.invalidate_jacobian()

    @no_annotations
    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution; NaN if the solver gave up."""
        if self._solver is None:
            return np.full_like(right, np.nan)
        system = self._system
        is_free = system.packed(np.tile(system.problem.free, (len(system.solve.times), 1)))
        load(self._load.subfunctions, right * is_free)
        self._solution.zero()
        try:
            with self._options.left_as_they_are():
                self._solver.solve()
        except ConvergenceError:
            self._solver = None  # its factors would not recover
            return np.full_like(right, np.nan)
        parts = [part.dat.data_ro for part in self._solution.subfunctions]
        return np.where(is_free, np.concatenate(parts, axis=None), right)

    def _built(self) -> fd.LinearVariationalSolver:
        system, equations = self._system, self._system.problem.equations
        spaces = [equations.spaces[f] for _, f in system.parts]
        space = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
        self._solution, self._load = fd.Function(space), fd.Cofunction(space.dual())
        self._state, self._rate = equations.new_fields(), fd.Constant(1.0)
        self._gives = {f: fd.Constant(1.0) for f in system.solve.unknowns}
        trials, tests = (
            dict(zip(system.parts, kind(space) if len(spaces) > 1 else [one(space)], strict=True))
            for kind, one in (
                (fd.TrialFunctions, fd.TrialFunction),
                (fd.TestFunctions, fd.TestFunction),
            )
        )
        forms = []
        for (i, f), test in tests.items():
            own, spatial = trials[i, f], equations.spatial_form(f, self._state, test)
            forms.append(equations.layout.volumes[f].form(self._gives[f] * ufl.inner(own, test)))
            if equations.evolves(f):
                forms.append(equations.mass_form(f, self._rate * own, test))
            for (j, g), trial in trials.items():
                if weight := float(system.mixing[g, i, j]):
                    forms.append(weight * ufl.derivative(spatial, self._state[g], trial))
        form = ufl.algorithms.expand_derivatives(sum(forms))
        problem = fd.LinearVariationalProblem(
            form, self._load, self._solution, bcs=list(self._walls(space)), constant_jacobian=True
        )
        return fd.LinearVariationalSolver(
            problem, solver_parameters=self._parameters, options_prefix=self._prefix
        )

    def _walls(self, space: fd.FunctionSpace) -> Iterator[fd.DirichletBC]:
        problem, parts = self._system.problem, self._system.parts
        for k, (_, f) in enumerate(parts):
            constraint = problem.of_field[f].constraint
            walls = [where for _, where in constraint.conditions]
            for where in walls if constraint.is_local else ["on_boundary"]:
                if isinstance(where, OtherWalls):
                    marked = problem.equations.mesh.exterior_facets.unique_markers
                    where = sorted({*marked} - {*where.ids}) if where.ids else "on_boundary"
                if where != []:
                    yield fd.DirichletBC(space.sub(k) if len(parts) > 1 else space, 0, where)
