"""What a solve was, and the forms and solvers that its derivatives share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_ks.adjoint.boundary import DirichletSlopes, WholeSpaceSlopes
from firedrake_ks.adjoint.krylov import KeptSolver
from firedrake_ks.adjoint.partials import Differentiable
from firedrake_ks.solvers.matrices import Products
from firedrake_ks.solvers.stage import StageSolver, Unknowns


@dataclass(frozen=True, eq=False)
class Solve:
    """What was solved; by default one implicit stage.

    Attributes:
        lagged: Whether the species' equations see the base's other fields.
        is_rate: Whether the result is z itself, which is zero where values are prescribed.
    """

    times: Sequence[float]
    unknowns: Unknowns
    h: float = 1.0
    matrix: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    lagged: bool = False
    is_rate: bool = False


class Derivatives:
    """The forms and linear solvers that all of one solver's linearisations share."""

    def __init__(self, solver: StageSolver, set_time: Callable[[float], None]) -> None:
        self.solver, self.set_time = solver, set_time
        equations = solver.equations
        self.rates, w = equations.new_fields(), list(map(fd.TestFunction, equations.spaces))
        self.spatial = [
            Differentiable(equations.spatial_form(f, solver.fields, w[f])) for f in equations.every
        ]
        self.masses = {
            f: Differentiable(equations.mass_form(f, self.rates[f], w[f]))
            for f in equations.structure.evolving
        }
        unbounded = equations.structure.unbounded
        self.boundaries = {
            f: WholeSpaceSlopes(solver, f) if f in unbounded else DirichletSlopes(solver, f)
            for f in equations.every
            if solver.blocks[f].constraint
        }
        self.nodes = [block.constraint.nodes for block in solver.blocks]
        self.entries = [
            at.start + x for at, x in zip(solver.layout.places, self.nodes, strict=True)
        ]
        self.copies: list[PETSc.Mat] = []
        self._solvers: dict[tuple, KeptSolver] = {}
        self.products = Products(equations.spaces)

    def linear_solver(self, solve: Solve, transposed: bool) -> KeptSolver:
        """The one for solves of this kind."""
        key = len(solve.times), solve.unknowns, solve.is_rate, solve.h < 1e-50, transposed
        if key not in self._solvers:
            fields = len(solve.times) * solve.unknowns
            self._solvers[key] = KeptSolver(
                self.solver.layout, fields, self.solver.options, transposed
            )
        return self._solvers[key]
