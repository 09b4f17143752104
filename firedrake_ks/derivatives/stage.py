"""The derivative of a solve, by the implicit function theorem.

Every solve of every scheme has one shape. At each of s times t_i, for each unknown field,

    m z_i / h + F(u_i, t_i) = 0,   u_i = σ base + Σ_j P_ij z_j,   result = τ base + Σ_j q_j z_j.

A field with a time derivative has σ = τ = 1, and a Butcher tableau for (P, q). An elliptic signal
has σ = τ = m = 0 and P = I. A field that is held fixed has σ = τ = 1 and P = q = 0.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import bsr_array

from firedrake_ks.derivatives.boundary import DirichletSlopes, WholeSpaceSlopes
from firedrake_ks.derivatives.krylov import KeptSolver
from firedrake_ks.derivatives.partials import Parameter, Term
from firedrake_ks.solvers.assembly import new_vector
from firedrake_ks.solvers.blocks import DENSITY, SIGNAL, pin
from firedrake_ks.solvers.stage import BOTH, StageSolver

Directions = Mapping[Parameter, np.ndarray]


@dataclass(frozen=True, eq=False)
class Solve:
    """What was solved; by default one implicit stage.

    Attributes:
        lagged: Whether the density's equation sees the base's signal.
        is_rate: Whether the result is z itself, which is zero where values are prescribed.
    """

    times: Sequence[float]
    h: float = 1.0
    matrix: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    unknowns: tuple[int, ...] = BOTH
    lagged: bool = False
    is_rate: bool = False


class Derivatives:
    """The forms and linear solvers that all of one solver's linearisations share."""

    def __init__(self, solver: StageSolver, set_time: Callable[[float], None]) -> None:
        self.solver, self.set_time = solver, set_time
        equations, fields = solver.equations, solver.fields
        space = equations.space
        self.rates = rates = fd.Function(space), fd.Function(space)
        w = fd.TestFunction(space)
        self.spatial = [Term(equations.density_form(*fields, w))]
        self.spatial.append(Term(equations.signal_form(*fields, w)))
        self.masses = [Term(equations.density_mass(rates[DENSITY], w))]
        if equations.parabolic:
            self.masses.append(Term(equations.signal_mass(rates[SIGNAL], w)))
        self.boundary: DirichletSlopes | WholeSpaceSlopes | None = None
        if solver.signal.constraint:
            self.boundary = (WholeSpaceSlopes if equations.free_space else DirichletSlopes)(solver)
        self.copies: list[PETSc.Mat] = []
        self._solvers: dict[tuple, KeptSolver] = {}
        self._in, self._out = new_vector(space), new_vector(space)

    def linear_solver(self, solve: Solve, transposed: bool) -> KeptSolver:
        """The one for solves of this kind."""
        key = len(solve.times), solve.unknowns, solve.is_rate, transposed
        if key not in self._solvers:
            space, options = self.solver.equations.space, self.solver.options
            fields = len(solve.times) * len(solve.unknowns)
            self._solvers[key] = KeptSolver(space, fields, options, transposed)
        return self._solvers[key]

    def product(self, matrix: PETSc.Mat, values: np.ndarray, transposed: bool) -> np.ndarray:
        """The matrix, or its transpose, times owned entries; until the next call."""
        self._in.array_w[:] = values
        (matrix.multTranspose if transposed else matrix.mult)(self._in, self._out)
        return self._out.array_r


class ImposedLinearisation:
    """The derivative of giving a parabolic signal its Dirichlet values at the time t."""

    def __init__(self, derivatives: Derivatives, t: float) -> None:
        derivatives.set_time(t)
        self._boundary = cast(DirichletSlopes, derivatives.boundary)
        self._nodes = derivatives.solver.signal.constraint.nodes

    def tangent(self, d_base: np.ndarray, directions: Directions) -> np.ndarray:
        result = d_base.copy()
        result[SIGNAL, self._nodes] = sum(
            self._boundary.tangent(*pair) for pair in directions.items()
        )
        return result

    def adjoint(self, seed: np.ndarray, parameters: Sequence[Parameter]) -> tuple[np.ndarray, list]:
        by_base, weights = seed.copy(), seed[SIGNAL, self._nodes]
        by_base[SIGNAL, self._nodes] = 0
        return by_base, [self._boundary.gradient(parameter, weights) for parameter in parameters]


class Linearisation:
    """The derivative of `solve` at `base` and its solution, until the next one is made.

    Args:
        increments: z, with the shape (s, 2, nodes). For s = 1, `result` gives it.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        solve: Solve,
        base: np.ndarray,
        result: np.ndarray,
        increments: np.ndarray | None,
    ) -> None:
        self._shared, self._solve, self._base = derivatives, solve, base
        solver, count = derivatives.solver, len(solve.times)
        self._p, self._q = np.zeros((2, count, count)), np.zeros((2, count))
        self._sigma = np.ones((2, 1))
        for f in solve.unknowns:
            if f < len(derivatives.masses):
                self._p[f], self._q[f] = solve.matrix, solve.weights
            else:
                self._p[f], self._q[f, -1], self._sigma[f] = np.eye(count), 1, 0
        self._tau = 0 * self._sigma if solve.is_rate else self._sigma
        self._z = (result - self._tau * base)[None] if increments is None else increments
        self._u = self._stage_values(self._z, base)

        has_signal = SIGNAL in solve.unknowns
        self._boundary = derivatives.boundary if has_signal else None
        self._nodes = solver.signal.constraint.nodes
        self._unmix = np.linalg.pinv(self._p[SIGNAL])  # from stages' boundary values to z
        self._assemble()
        self._singular = False
        if has_signal and not (self._boundary or solver.equations.parabolic):
            solver.signal.prepare(base[SIGNAL], solve.h)
            self._singular = solver.signal.singular

    def tangent(self, d_base: np.ndarray, directions: Directions) -> np.ndarray:
        """The change in the result, for these changes in the base and in parameters."""
        loads = np.zeros_like(self._z)
        targets = np.zeros((len(loads), len(self._nodes)))
        for i, f in self._equations() if directions else ():
            for pair in directions.items():
                loads[i, f] += sum(term.tangent(*pair) for term in self._terms(f))
                if f == SIGNAL and self._boundary:
                    targets[i] += self._boundary.tangent(*pair)
        defect = self._forward(np.zeros_like(loads), d_base, loads, targets)
        d_z = self._linear_solve(-defect, transposed=False)
        return self._tau * d_base + np.einsum("fj,jfn->fn", self._q, d_z)

    def adjoint(self, seed: np.ndarray, parameters: Sequence[Parameter]) -> tuple[np.ndarray, list]:
        """The derivatives of seed · result, by the base and by each parameter."""
        multipliers = self._linear_solve(-np.einsum("fj,fn->jfn", self._q, seed), transposed=True)
        _, by_base, by_loads, by_targets = self._backward(multipliers)
        gradients = [0.0] * len(parameters)
        for i, f in self._equations() if parameters else ():
            for k, parameter in enumerate(parameters):
                parts = [term.gradient(parameter, by_loads[i, f]) for term in self._terms(f)]
                if f == SIGNAL and self._boundary:
                    parts.append(self._boundary.gradient(parameter, by_targets[i]))
                gradients[k] = gradients[k] + sum(parts)
        return by_base + self._tau * seed, gradients

    def apply(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        """The derivative of the equations by z, or its transpose, times `values`."""
        z = self._padded(values)
        if transposed:
            return self._packed(self._backward(z)[0])
        return self._packed(self._forward(z, np.zeros_like(self._base), np.zeros_like(z), 0.0))

    def local_part(self) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
        """That derivative without the potential and the mean, and the sizes of z and its rows."""
        solver, unknowns, count = self._shared.solver, self._solve.unknowns, len(self._z)
        place = {pair: k for k, pair in enumerate((i, f) for i in range(count) for f in unknowns)}
        some = next(iter(self._slopes.values()))
        starts, columns, _ = some.getValuesCSR()  # all matrices on the space have one pattern
        entries = np.zeros((len(columns), len(place), len(place)))
        for (i, f, g), slope in self._slopes.items():
            if g in unknowns and not self._lags(f, g):
                targets = [place[j, g] for j in range(count)]
                entries[:, place[i, f], targets] += np.outer(slope.getValuesCSR()[2], self._p[g, i])
        for pair, mass in self._masses.items():
            entries[:, place[pair], place[pair]] += mass.getValuesCSR()[2] / self._solve.h
        signals = [k for (_, f), k in place.items() if f == SIGNAL]
        if self._boundary:
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            fixed = np.isin(rows, self._nodes)
            diagonal = fixed & (columns == rows + some.getOwnershipRange()[0])
            for k in signals:
                entries[fixed, k] = 0
                entries[diagonal, k, k] = self._norms[SIGNAL]
        size = tuple(len(place) * length for length in some.getSizes()[0])
        csr = bsr_array((entries, columns, starts), shape=size).tocsr()
        csr.eliminate_zeros()
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        matrix = PETSc.Mat().createAIJ((size, size), csr=arrays, comm=solver.comm)
        if self._singular:
            pin(matrix, signals)
        sizes = solver.comm.allreduce(solver.scale(self._u[-1], self._solve.h).sum(axis=1))
        fields = [f for _, f in place]
        return matrix, sizes[fields], (sizes * self._norms)[fields]

    def _assemble(self) -> None:
        shared, fields = self._shared, self._shared.solver.fields
        self._slopes: dict[tuple[int, int, int], PETSc.Mat] = {}
        self._masses: dict[tuple[int, int], PETSc.Mat] = {}
        self._sources: list[tuple[int, int, PETSc.Mat, tuple[float, float]]] = []

        def kept(matrix: PETSc.Mat, stage: int) -> PETSc.Mat:
            if stage < len(self._z) - 1:  # the next stage would overwrite it
                shared.copies.append(matrix := matrix.copy())
            return matrix

        while shared.copies:  # in parallel, PETSc frees nothing by itself
            shared.copies.pop().destroy()

        for i, f in self._equations():
            for g in BOTH:
                if (slope := shared.spatial[f].matrix(fields[g])) is not None:
                    self._slopes[i, f, g] = kept(slope, i)
                if f == SIGNAL and isinstance(self._boundary, WholeSpaceSlopes):  # noqa: SIM102
                    if (slope := self._boundary.load.matrix(fields[g])) is not None:
                        self._sources.append((i, g, kept(slope, i), self._boundary.coefficients()))
            if f < len(shared.masses):
                self._masses[i, f] = kept(shared.masses[f].matrix(shared.rates[f]), i)
        self._norms = np.zeros(2)  # the size of each field's own block
        for f in self._solve.unknowns:
            parts = [(self._slopes.get((0, f, f)), abs(self._p[f]).max())]
            parts.append((self._masses.get((0, f)), 1 / self._solve.h))
            norm = PETSc.NormType.INFINITY
            self._norms[f] = sum(k * matrix.norm(norm) for matrix, k in parts if matrix is not None)

    def _equations(self) -> Iterator[tuple[int, int]]:
        """Each stage and unknown field, with the clock and the forms' fields set for it."""
        shared, solve = self._shared, self._solve
        for i, t in enumerate(solve.times):
            shared.set_time(t)
            for f in solve.unknowns:
                signal = self._base[SIGNAL] if self._lags(f, SIGNAL) else self._u[i, SIGNAL]
                shared.solver.load((self._u[i, DENSITY], signal))
                shared.rates[f].dat.data_wo[:] = self._z[i, f] / solve.h
                yield i, f

    def _forward(
        self, z: np.ndarray, base: np.ndarray, loads: np.ndarray, targets: np.ndarray | float
    ) -> np.ndarray:
        """The change in the equations, from changes in z, base, loads and boundary values."""
        product, u, rows = self._shared.product, self._stage_values(z, base), loads
        for (i, f, g), slope in self._slopes.items():
            rows[i, f] += product(slope, base[g] if self._lags(f, g) else u[i, g], False)
        for pair, mass in self._masses.items():
            rows[pair] += product(mass, z[pair], False) / self._solve.h
        if self._singular:
            # The source loses its mean, and the mean of c takes the equation that this frees.
            signal = self._shared.solver.signal
            for i, row in enumerate(rows[:, SIGNAL]):
                signal.subtract_mean(row)
                row += self._norms[SIGNAL] * signal.mean(z[i, SIGNAL]) * self._shares()
        if self._boundary:
            values = np.zeros((len(z), len(self._nodes))) + targets
            for i, g, slope, coefficients in self._sources:
                values[i] += cast(WholeSpaceSlopes, self._boundary).from_load(
                    product(slope, u[i, g], False), coefficients
                )
            values -= self._sigma[SIGNAL] * base[SIGNAL, self._nodes]
            gap = z[:, SIGNAL, self._nodes] - self._unmix @ values
            rows[:, SIGNAL, self._nodes] = self._norms[SIGNAL] * gap
        return rows

    def _backward(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The transpose of `_forward`."""
        product, loads, targets = self._shared.product, rows.copy(), np.empty(0)
        z, u, base = np.zeros_like(rows), np.zeros_like(rows), np.zeros_like(self._base)
        if self._boundary:
            gap = self._norms[SIGNAL] * rows[:, SIGNAL, self._nodes]
            loads[:, SIGNAL, self._nodes], z[:, SIGNAL, self._nodes] = 0, gap
            targets = -self._unmix.T @ gap
            base[SIGNAL, self._nodes] -= self._sigma[SIGNAL] * targets.sum(axis=0)
            for i, g, slope, coefficients in self._sources:
                load = cast(WholeSpaceSlopes, self._boundary).to_load(targets[i], coefficients)
                u[i, g] += product(slope, load, True)
        if self._singular:
            for i, row in enumerate(loads[:, SIGNAL]):
                mean = self._shared.solver.signal.mean(row)
                z[i, SIGNAL] += self._norms[SIGNAL] * mean * self._shares()
                row -= mean
        for pair, mass in self._masses.items():
            z[pair] += product(mass, loads[pair], True) / self._solve.h
        for (i, f, g), slope in self._slopes.items():
            (base if self._lags(f, g) else u[i])[g] += product(slope, loads[i, f], True)
        z += np.einsum("fij,ifn->jfn", self._p, u)
        return z, base + self._sigma * u.sum(axis=0), loads, targets

    def _linear_solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        solver = self._shared.linear_solver(self._solve, transposed)
        return self._padded(solver.solve(self, self._packed(right)))

    def _stage_values(self, z: np.ndarray, base: np.ndarray) -> np.ndarray:
        return self._sigma * base + np.einsum("fij,jfn->ifn", self._p, z)

    def _terms(self, f: int) -> list[Term]:
        return [self._shared.spatial[f], *self._shared.masses[f : f + 1]]

    def _lags(self, f: int, g: int) -> bool:
        return self._solve.lagged and (f, g) == (DENSITY, SIGNAL)

    def _shares(self) -> np.ndarray:
        return self._shared.solver.volumes / self._shared.solver.volume

    def _packed(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(values[:, list(self._solve.unknowns)])

    def _padded(self, values: np.ndarray) -> np.ndarray:
        full, unknowns = np.zeros_like(self._z), list(self._solve.unknowns)
        full[:, unknowns] = values.reshape(len(full), len(unknowns), full.shape[2])
        return full
