"""The derivative of a solve, by the implicit function theorem.

Every solve of every scheme has one shape. At each of s times t_i, for each unknown field,

    m z_i / h + F(u_i, t_i) = 0,   u_i = σ base + Σ_j P_ij z_j,   result = τ base + Σ_j q_j z_j.

A field with a time derivative has σ = τ = 1, and a Butcher tableau for (P, q). An elliptic signal
has σ = τ = m = 0 and P = I. A field that is held fixed has σ = τ = 1 and P = q = 0.

A pressure is like an elliptic signal, but with q = 0: no later velocity depends on it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from firedrake_ks.adjoint.boundary import WholeSpaceSlopes
from firedrake_ks.adjoint.derivatives import Derivatives, Solve
from firedrake_ks.adjoint.partials import Differentiable, Parameter
from firedrake_ks.discretisation.nodes import write_values
from firedrake_ks.solvers.matrices import rows_of
from firedrake_ks.support.parallel import Stacking

Directions = Mapping[Parameter, np.ndarray]
Targets = dict[int, np.ndarray]  # for each field with boundary values: a row of them a stage


class ImposedLinearisation:
    """The derivative of giving the evolving fields their Dirichlet values at the time t."""

    def __init__(self, derivatives: Derivatives, t: float) -> None:
        derivatives.set_time(t)
        self._parts = [
            (derivatives.entries[f], derivatives.boundaries[f])
            for f in derivatives.solver.prescribed
        ]

    def tangent(self, d_base: np.ndarray, directions: Directions) -> np.ndarray:
        result = d_base.copy()
        for entries, boundary in self._parts:
            result[entries] = sum(boundary.tangent(*pair) for pair in directions.items())
        return result

    def adjoint(self, seed: np.ndarray, parameters: Sequence[Parameter]) -> tuple[np.ndarray, list]:
        by_base = seed.copy()
        for entries, _ in self._parts:
            by_base[entries] = 0
        return by_base, [
            sum(boundary.gradient(parameter, seed[entries]) for entries, boundary in self._parts)
            for parameter in parameters
        ]


class Linearisation:
    """The derivative of `solve` at `base` and its solution, until the next one is made.

    Args:
        increments: z, with a row for each stage. For s = 1, `result` gives it.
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
        self._solver = solver = derivatives.solver
        self._layout, self._at = solver.layout, solver.layout.places
        count, size, fluid = len(solve.times), len(self._at), solver.equations.fluid
        self._p, self._q, sigma = (
            np.zeros((size, count, count)),
            np.zeros((size, count)),
            np.ones(size),
        )
        for f in solve.unknowns:
            if f in derivatives.masses:
                self._p[f], self._q[f] = solve.matrix, solve.weights
            else:
                self._p[f], self._q[f, -1], sigma[f] = np.eye(count), f not in fluid[1:], 0
        self._sigma, self._weights = self._layout.spread(sigma), self._layout.spread(self._q.T)
        self._tau = 0 * self._sigma if solve.is_rate else self._sigma
        self._z = (result - self._tau * base)[None] if increments is None else increments
        self._u = self._stage_values(self._z, base)
        self._unknowns = self._layout.where(solve.unknowns)
        self._fluid = fluid if set(fluid) <= set(solve.unknowns) else ()
        self._boundaries = {f: x for f, x in derivatives.boundaries.items() if f in solve.unknowns}
        # From the stages' boundary values to z.
        self._unmix = {f: np.linalg.pinv(self._p[f]) for f in self._boundaries}
        self._assemble()
        elliptic = [solver.blocks[f] for f in solve.unknowns if f not in derivatives.masses]
        for block in elliptic:
            block.update()
        self._singular = [block.index for block in elliptic if block.singular]

    def tangent(self, d_base: np.ndarray, directions: Directions) -> np.ndarray:
        """The change in the result, for these changes in the base and in parameters."""
        loads, targets = np.zeros_like(self._z), self._no_targets()
        for i, f in self._equations() if directions else ():
            for pair in directions.items():
                loads[i, self._at[f]] += sum(term.tangent(*pair) for term in self._terms(f))
                if f in self._boundaries:
                    targets[f][i] += self._boundaries[f].tangent(*pair)
        defect = self._forward(np.zeros_like(loads), d_base, loads, targets)
        d_z = self._linear_solve(-defect, transposed=False)
        return self._tau * d_base + (self._weights * d_z).sum(axis=0)

    def adjoint(self, seed: np.ndarray, parameters: Sequence[Parameter]) -> tuple[np.ndarray, list]:
        """The derivatives of seed · result, by the base and by each parameter."""
        multipliers = self._linear_solve(-self._weights * seed, transposed=True)
        _, by_base, by_loads, by_targets = self._backward(multipliers)
        gradients = [0.0] * len(parameters)
        for i, f in self._equations() if parameters else ():
            for k, parameter in enumerate(parameters):
                parts = [x.gradient(parameter, by_loads[i, self._at[f]]) for x in self._terms(f)]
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
        fields = [f for _, f in place]
        stacking = Stacking(solver.comm, counts := [self._layout.counts[f] for f in fields])
        firsts, pieces = stacking.firsts, []  # the rows, columns and entries of each block

        def add(matrix: PETSc.Mat, row: tuple, column: tuple, factor: float) -> None:
            own = rows_of(matrix)
            free = np.isin(own.row, self._shared.nodes[row[1]], invert=True) & (own.data != 0)
            where = firsts[place[row]] + own.row[free], stacking(place[column], own.col[free])
            pieces.append((*where, factor * own.data[free]))

        for (i, f, g), slope in self._slopes.items():
            for j in np.flatnonzero(self._p[g, i]) if not self._lags(f, g) else ():
                add(slope, (i, f), (j, g), self._p[g, i, j])
        for pair, mass in self._masses.items():
            add(mass, pair, pair, 1 / self._solve.h)
        for (_, f), k in place.items():
            rows, diagonal = firsts[k] + np.arange(counts[k]), np.zeros(counts[k])
            diagonal[self._shared.nodes[f]] = self._norms[f]
            if f in self._singular:  # as `pin` does, but of a size that suits a pressure too
                diagonal[rows == stacking(k, np.zeros(1, int))] = self._norms[f]
            pieces.append((rows, rows, diagonal))
        rows, columns, entries = map(np.concatenate, zip(*pieces, strict=True))
        size = sum(counts), stacking.total
        csr = sparse.csr_array((entries, (rows - firsts[0], columns)), shape=size)
        arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
        matrix = PETSc.Mat().createAIJ((size, size), csr=arrays, comm=solver.comm)
        sizes = self._layout.mean_sizes(solver.scale(self._u[-1], self._solve.h))
        if self._fluid:
            sizes[self._fluid[1]] = sizes[self._fluid[0]] * self._push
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
                self._masses[i, f] = kept(shared.masses[f].matrix(shared.rates[f]), i)
        self._norms, norm = np.zeros(len(fields)), PETSc.NormType.INFINITY  # of their own blocks
        for f in self._solve.unknowns:
            parts = [(self._slopes.get((0, f, f)), abs(self._p[f]).max())]
            parts.append((self._masses.get((0, f)), 1 / self._solve.h))
            self._norms[f] = sum(k * matrix.norm(norm) for matrix, k in parts if matrix is not None)
        if self._fluid:  # the pressure has none, and takes that of its Schur complement
            u, p = self._fluid
            self._push = self._norms[u] / self._slopes[0, u, p].norm(norm)  # for a unit of speed
            self._norms[p] = self._slopes[0, p, u].norm(norm) / self._push

    def _equations(self) -> Iterator[tuple[int, int]]:
        """Each stage and unknown field, with the clock and the forms' fields set for it."""
        shared, solve = self._shared, self._solve
        for i, t in enumerate(solve.times):
            shared.set_time(t)
            for f in solve.unknowns:
                lagged = self._layout.spread([self._lags(f, g) for g in range(len(self._at))])
                self._solver.load(np.where(lagged, self._base, self._u[i]))
                write_values(shared.rates[f], self._z[i, self._at[f]] / solve.h)
                yield i, f

    def _forward(
        self, z: np.ndarray, base: np.ndarray, loads: np.ndarray, targets: Targets
    ) -> np.ndarray:
        """The change in the equations, from changes in z, base, loads and boundary values."""
        products, u, rows, at = self._shared.products, self._stage_values(z, base), loads, self._at
        volumes = self._solver.volumes
        for (i, f, g), slope in self._slopes.items():
            rows[i, at[f]] += products[f, g](slope, (base if self._lags(f, g) else u[i])[at[g]])
        for (i, f), mass in self._masses.items():
            rows[i, at[f]] += products[f, f](mass, z[i, at[f]]) / self._solve.h
        for f in self._singular:
            # The source loses its mean, and the field's mean takes the equation that this frees.
            for i, row in enumerate(rows[:, at[f]]):
                volumes.subtract_mean(row)
                row += self._norms[f] * volumes.mean(z[i, at[f]]) * self._shares()
        for i, f, g, slope, coefficients in self._sources:
            edge = cast(WholeSpaceSlopes, self._boundaries[f])
            targets[f][i] += edge.from_load(products[f, g](slope, u[i, at[g]]), coefficients)
        for f, values in targets.items():
            own = self._shared.entries[f]
            gap = z[:, own] - self._unmix[f] @ (values - self._sigma[own] * base[own])
            rows[:, own] = self._norms[f] * gap
        return rows

    def _backward(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Targets]:
        """The transpose of `_forward`."""
        products, loads, targets, at = self._shared.products, rows.copy(), {}, self._at
        z, u, base = np.zeros_like(rows), np.zeros_like(rows), np.zeros_like(self._base)
        for f in self._boundaries:
            own = self._shared.entries[f]
            gap = self._norms[f] * rows[:, own]
            loads[:, own], z[:, own] = 0, gap
            targets[f] = -self._unmix[f].T @ gap
            base[own] -= self._sigma[own] * targets[f].sum(axis=0)
        for i, f, g, slope, coefficients in self._sources:
            load = cast(WholeSpaceSlopes, self._boundaries[f]).to_load(targets[f][i], coefficients)
            u[i, at[g]] += products[f, g].transposed(slope, load)
        for f in self._singular:
            for i, row in enumerate(loads[:, at[f]]):
                mean = self._solver.volumes.mean(row)
                z[i, at[f]] += self._norms[f] * mean * self._shares()
                row -= mean
        for (i, f), mass in self._masses.items():
            z[i, at[f]] += products[f, f].transposed(mass, loads[i, at[f]]) / self._solve.h
        for (i, f, g), slope in self._slopes.items():
            seen = base if self._lags(f, g) else u[i]
            seen[at[g]] += products[f, g].transposed(slope, loads[i, at[f]])
        z += self._mixed(self._p.swapaxes(1, 2), u)
        return z, base + self._sigma * u.sum(axis=0), loads, targets

    def _linear_solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        solver = self._shared.linear_solver(self._solve, transposed)
        return self._padded(solver.solve(self, self._packed(right)))

    def _stage_values(self, z: np.ndarray, base: np.ndarray) -> np.ndarray:
        return self._sigma * base + self._mixed(self._p, z)

    def _mixed(self, matrices: np.ndarray, stages: np.ndarray) -> np.ndarray:
        """Each field's stages, combined by its own matrix."""
        return np.hstack(list(map(np.matmul, matrices, self._layout.split(stages))))

    def _terms(self, f: int) -> list[Differentiable]:
        shared = self._shared
        return [shared.spatial[f], *([shared.masses[f]] if f in shared.masses else [])]

    def _no_targets(self) -> Targets:
        return {f: np.zeros((len(self._z), len(self._shared.nodes[f]))) for f in self._boundaries}

    def _lags(self, f: int, g: int) -> bool:
        species = self._solver.equations.species
        return self._solve.lagged and f in species and g not in species

    def _shares(self) -> np.ndarray:
        return self._solver.volumes.shares / self._solver.volumes.total

    def _packed(self, values: np.ndarray) -> np.ndarray:
        return values[:, self._unknowns].ravel()

    def _padded(self, values: np.ndarray) -> np.ndarray:
        full = np.zeros_like(self._z)
        full[:, self._unknowns] = values.reshape(len(full), len(values) // len(full))
        return full
