"""The sign that the exact solution of a stage has, and an iterative one only to its tolerance."""

import numpy as np

from firedrake_ks.models.system import Term
from firedrake_ks.problem.monotonicity import keeps_sign
from firedrake_ks.problem.problem import Problem
from firedrake_ks.support.parallel import on_any_rank, own_range, sum_over_ranks

_NEGLIGIBLE = 1e-7  # of the mean: such a dip is not worth the look at what caused it


class Signs:
    """Removes dips below zero that are no larger than the solver's error.

    Attributes:
        kept: The evolving fields that the flux and the mesh keep nonnegative, if their base is.
    """

    def __init__(self, problem: Problem, rtol: float) -> None:
        self._equations = equations = problem.equations
        self._fields, self._of_field = problem.fields, problem.of_field
        # Of the mean: a negative value beyond it is real, and is left to be seen.
        self._iteration_error = 100 * rtol
        self._comm = problem.comm
        self._mesh_suits = equations.flux.keeps_sign and problem.mesh_keeps_sign
        self.kept: list[int] = []
        self._values = [field.dat.data_ro for field in problem.fields]

    def review(self) -> None:
        """Judge each field by its present diffusivity, which matters if it is a matrix."""
        equations, coefficients, self.kept = self._equations, self._equations.coefficients, []
        for i in filter(equations.evolves, equations.scalars if equations.flux.keeps_sign else ()):
            diffusivity = coefficients.at(term := Term(i, "diffusivity"), self._fields)
            stays = coefficients.is_zero(term) and not coefficients.of_field(i, "taxis", "velocity")
            is_matrix = diffusivity.ufl_shape
            if stays or (keeps_sign(equations, diffusivity) if is_matrix else self._mesh_suits):
                self.kept.append(i)

    def restore(self, base: np.ndarray, stiffness: float) -> None:
        """Correct the fields in place."""
        if not self.kept:
            return
        if not on_any_rank(self._comm, any(own_range(self._values[i])[0] < 0 for i in self.kept)):
            return
        volumes, rows = self._equations.volumes, [self._fields[i].dat.data for i in self.kept]
        below = [np.flatnonzero(row < 0) for row in rows]
        sums = [
            (len(nodes), base[i].min(initial=0.0) < 0, volumes.shares @ row)
            for i, row, nodes in zip(self.kept, rows, below, strict=True)
        ]
        # A very long step magnifies round-off by its stiffness.
        share, dips = self._iteration_error + 1e-13 * stiffness, []
        totals = sum_over_ranks(self._comm, sums).tolist()
        for i, row, nodes, total in zip(self.kept, rows, below, totals, strict=True):
            count, was_below, mass = total
            if count and not was_below:
                mean = mass / volumes.total
                nodes = nodes[row[nodes] > -share * mean]
                deep = nodes[row[nodes] < -_NEGLIGIBLE * mean]
                dips.append((i, deep, row[deep]))
                row[nodes] = 0
        dips = [dip for dip in dips if self._may_drain(dip[0])]
        counts = sum_over_ranks(self._comm, [len(x[1]) for x in dips]) if dips else ()
        for (i, nodes, values), count in zip(dips, counts, strict=True):
            if count:  # where the model takes from an empty vertex, the dip is real
                is_real = self._of_field[i].local_terms.assemble()[nodes] > 0
                self._fields[i].dat.data[nodes[is_real]] = values[is_real]

    def _may_drain(self, field: int) -> bool:
        coefficients = self._equations.coefficients
        terms = coefficients.of_field(field, "source", "wall")
        return not all(term.role == "source" and coefficients.is_zero(term) for term in terms)
