"""The derivative of a solve, by the implicit function theorem.

Every solve of every scheme has one shape. At each of s times t_i, for each unknown field,

    m z_i / h + F(u_i, t_i) = 0,   u_i = σ base + Σ_j P_ij z_j,   result = τ base + Σ_j q_j z_j.

A field with a time derivative has σ = τ = 1, and a Butcher tableau for (P, q). An elliptic signal
has σ = τ = m = 0 and P = I. A field that is held fixed has σ = τ = 1 and P = q = 0.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firedrake_ks.adjoint.boundary import WholeSpaceSlopes
from firedrake_ks.adjoint.derivatives import Derivatives, Solve
from firedrake_ks.adjoint.partials import Differentiable, Parameter
from firedrake_ks.solvers.blocks import pin

Directions = Mapping[Parameter, np.ndarray]
Targets = dict[int, np.ndarray]  # for each field with boundary values: a row of them a stage


class ImposedLinearisation:
    """The derivative of giving the evolving fields their Dirichlet values at the time t."""

    def __init__(self, derivatives: Derivatives, t: float) -> None:
        derivatives.set_time(t)
        self._parts = [
            (f, derivatives.nodes[f], derivatives.boundaries[f])
            for f in derivatives.solver.prescribed
        ]

    def tangent(self, d_base: np.ndarray, directions: Directions) -> np.ndarray:
        result = d_base.copy()
        for f, nodes, boundary in self._parts:
            result[f, nodes] = sum(boundary.tangent(*pair) for pair in directions.items())
        return result

    def adjoint(self, seed: np.ndarray, parameters: Sequence[Parameter]) -> tuple[np.ndarray, list]:
        by_base = seed.copy()
        for f, nodes, _ in self._parts:
            by_base[f, nodes] = 0
        return by_base, [
            sum(boundary.gradient(parameter, seed[f, nodes]) for f, nodes, boundary in self._parts)
            for parameter in parameters
        ]


class Linearisation:
    """The derivative of `solve` at `base` and its solution, until the next one is made.

    Args:
        increments: z, with the shape (s, fields, nodes). For s = 1, `result` gives it.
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
        self._solver, count, size = derivatives.solver, len(solve.times), len(base)
        self._p, self._q = np.zeros((size, count, count)), np.zeros((size, count))
        self._sigma = np.ones((size, 1))
        for f in solve.unknowns:
            if f in derivatives.masses:
                self._p[f], self._q[f] = solve.matrix, solve.weights
            else:
                self._p[f], self._q[f, -1], self._sigma[f] = np.eye(count), 1, 0
        self._tau = 0 * self._sigma if solve.is_rate else self._sigma
        self._z = (result - self._tau * base)[None] if increments is None else increments
        self._u = self._stage_values(self._z, base)
        self._boundaries = {f: x for f, x in derivatives.boundaries.items() if f in solve.unknowns}
        # From the stages' boundary values to z.
        self._unmix = {f: np.linalg.pinv(self._p[f]) for f in self._boundaries}
        self._assemble()
        elliptic = [self._solver.blocks[f] for f in self._solver.elliptic if f in solve.unknowns]
        for block in elliptic:
            block.update()
        self._singular = [block for block in elliptic if block.singular]

    def tangent(self, d_base: np.ndarray, directions: Directions) -> np.ndarray:
        """The change in the result, for these changes in the base and in parameters."""
        loads, targets = np.zeros_like(self._z), self._no_targets()
        for i, f in self._equations() if directions else ():
            for pair in directions.items():
                loads[i, f] += sum(term.tangent(*pair) for term in self._terms(f))
                if f in self._boundaries:
                    targets[f][i] += self._boundaries[f].tangent(*pair)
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
                if f in self._boundaries:
                    parts.append(self._boundaries[f].gradient(parameter, by_targets[f][i]))
                gradients[k] = gradients[k] + sum(parts)
        return by_base + self._tau * seed, gradients

    def apply(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        """The derivative of the equations by z, or its transpose, times `values`."""
        z = self._padded(values)
        if transposed:
            return self._packed(self._backward(z)[0])
        nothing = np.zeros_like(self._base), np.zeros_like(z), self._no_targets()
        return self._packed(self._forward(z, *nothing))

    def local_part(self) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
        """That derivative without the potential and the mean, and the sizes of z and its rows."""
        solver, unknowns, count = self._solver, self._solve.unknowns, len(self._z)
        place = {pair: k for k, pair in enumerate((i, f) for i in range(count) for f in unknowns)}
        some, width = next(iter(self._slopes.values())), len(place)
        pieces = []  # the rows, columns and entries of each block, with the fields interleaved

        def add(matrix: PETSc.Mat, row: tuple, column: tuple, factor: float) -> None:
            starts, columns, entries = matrix.getValuesCSR()
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            free = np.isin(rows, self._shared.nodes[row[1]], invert=True)
            where = width * rows[free] + place[row], width * columns[free] + place[column]
            pieces.append((*where, factor * entries[free]))

        for (i, f, g), slope in self._slopes.items():
            for j in np.flatnonzero(self._p[g, i]) if not self._lags(f, g) else ():
                add(slope, (i, f), (j, g), self._p[g, i, j])
        for pair, mass in self._masses.items():
            add(mass, pair, pair, 1 / self._solve.h)
        for (_, f), k in place.items():
            rows = width * self._shared.nodes[f] + k
            columns = rows + width * some.getOwnershipRange()[0]
            pieces.append((rows, columns, np.full(len(rows), self._norms[f])))
        rows, columns, entries = map(np.concatenate, zip(*pieces, strict=True))
        size = tuple(width * length for length in some.getSizes()[0])
        csr = sparse.csr_array((entries, (rows, columns)), shape=size)
        csr.eliminate_zeros()
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        matrix = PETSc.Mat().createAIJ((size, size), csr=arrays, comm=solver.comm)
        if self._singular:
            pin(matrix, [place[i, block.index] for block in self._singular for i in range(count)])
        sizes = solver.comm.allreduce(solver.scale(self._u[-1], self._solve.h).sum(axis=1))
        fields = [f for _, f in place]
        return matrix, sizes[fields], (sizes * self._norms)[fields]

    def _assemble(self) -> None:
        shared, fields = self._shared, self._solver.fields
        self._slopes: dict[tuple[int, int, int], PETSc.Mat] = {}
        self._masses: dict[tuple[int, int], PETSc.Mat] = {}
        self._sources: list[tuple[int, int, int, PETSc.Mat, tuple[float, float]]] = []

        def kept(matrix: PETSc.Mat, stage: int) -> PETSc.Mat:
            if stage < len(self._z) - 1:  # the next stage would overwrite it
                shared.copies.append(matrix := matrix.copy())
            return matrix

        while shared.copies:  # in parallel, PETSc frees nothing by itself
            shared.copies.pop().destroy()
        for i, f in self._equations():
            edge = self._boundaries.get(f)
            for g, other in enumerate(fields):
                if (slope := shared.spatial[f].matrix(other)) is not None:
                    self._slopes[i, f, g] = kept(slope, i)
                slope = edge.load.matrix(other) if isinstance(edge, WholeSpaceSlopes) else None
                if slope is not None:
                    coefficients = cast(WholeSpaceSlopes, edge).coefficients()
                    self._sources.append((i, f, g, kept(slope, i), coefficients))
            if f in shared.masses:
                self._masses[i, f] = kept(shared.masses[f].matrix(shared.rate), i)
        self._norms = np.zeros(len(fields))  # the size of each field's own block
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
                lagged = np.array([self._lags(f, g) for g in range(len(self._base))])
                self._solver.load(np.where(lagged[:, None], self._base, self._u[i]))
                shared.rate.dat.data_wo[:] = self._z[i, f] / solve.h
                yield i, f

    def _forward(
        self, z: np.ndarray, base: np.ndarray, loads: np.ndarray, targets: Targets
    ) -> np.ndarray:
        """The change in the equations, from changes in z, base, loads and boundary values."""
        product, u, rows = self._shared.product, self._stage_values(z, base), loads
        for (i, f, g), slope in self._slopes.items():
            rows[i, f] += product(slope, base[g] if self._lags(f, g) else u[i, g], False)
        for pair, mass in self._masses.items():
            rows[pair] += product(mass, z[pair], False) / self._solve.h
        for block in self._singular:
            # The source loses its mean, and the field's mean takes the equation that this frees.
            for i, row in enumerate(rows[:, f := block.index]):
                block.subtract_mean(row)
                row += self._norms[f] * block.volumes.mean(z[i, f]) * self._shares()
        for i, f, g, slope, coefficients in self._sources:
            edge = cast(WholeSpaceSlopes, self._boundaries[f])
            targets[f][i] += edge.from_load(product(slope, u[i, g], False), coefficients)
        for f, values in targets.items():
            nodes = self._shared.nodes[f]
            gap = z[:, f, nodes] - self._unmix[f] @ (values - self._sigma[f] * base[f, nodes])
            rows[:, f, nodes] = self._norms[f] * gap
        return rows

    def _backward(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Targets]:
        """The transpose of `_forward`."""
        product, loads, targets = self._shared.product, rows.copy(), {}
        z, u, base = np.zeros_like(rows), np.zeros_like(rows), np.zeros_like(self._base)
        for f in self._boundaries:
            nodes = self._shared.nodes[f]
            gap = self._norms[f] * rows[:, f, nodes]
            loads[:, f, nodes], z[:, f, nodes] = 0, gap
            targets[f] = -self._unmix[f].T @ gap
            base[f, nodes] -= self._sigma[f] * targets[f].sum(axis=0)
        for i, f, g, slope, coefficients in self._sources:
            load = cast(WholeSpaceSlopes, self._boundaries[f]).to_load(targets[f][i], coefficients)
            u[i, g] += product(slope, load, True)
        for block in self._singular:
            for i, row in enumerate(loads[:, f := block.index]):
                mean = block.volumes.mean(row)
                z[i, f] += self._norms[f] * mean * self._shares()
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

    def _terms(self, f: int) -> list[Differentiable]:
        shared = self._shared
        return [shared.spatial[f], *([shared.masses[f]] if f in shared.masses else [])]

    def _no_targets(self) -> Targets:
        return {f: np.zeros((len(self._z), len(self._shared.nodes[f]))) for f in self._boundaries}

    def _lags(self, f: int, g: int) -> bool:
        equations = self._solver.equations
        return self._solve.lagged and f in equations.species and g in equations.signals

    def _shares(self) -> np.ndarray:
        return self._solver.volumes.shares / self._solver.volumes.total

    def _packed(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(values[:, list(self._solve.unknowns)])

    def _padded(self, values: np.ndarray) -> np.ndarray:
        full, unknowns = np.zeros_like(self._z), list(self._solve.unknowns)
        full[:, unknowns] = values.reshape(len(full), len(unknowns), full.shape[2])
        return full
