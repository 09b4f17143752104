"""The size of each field, which errors are measured against so that they have no units."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.flow import Flow
from firedrake_ks.discretisation.geometry import coordinate_nodes, node_points
from firedrake_ks.models.system import Term
from firedrake_ks.problem.equation import FieldEquation
from firedrake_ks.problem.matrices import Products
from firedrake_ks.support.parallel import sum_over_ranks

_LEAST = 1e-150  # a used-up field goes on to underflow, and nothing can be divided by that
_FORCE_LASTS = 20  # uses, for which one look at a fluid's force serves
_NOTHING = 1e-9  # of a field's usual size: less is round-off
_FAINT = 1e-3  # of what the other fields would make of one: near a branch point, so is this
_NUDGE, _NOTICED = 1e-3, 0.1
_EXPONENTS, _BISECTIONS = 60.0, 30  # between 1e-60 and 1e60, to a millionth


class FieldSizes(NamedTuple):
    """Each field's `usual` size at one state, and the `least` that counts at states like it."""

    usual: np.ndarray
    least: np.ndarray

    def given(self, own: np.ndarray) -> np.ndarray:
        """The sizes at a state like it, whose fields have these of their own."""
        return np.where(own > _NOTHING * self.usual, np.maximum(own, self.least), self.usual)


class Scales:
    """For the fields of these equations."""

    def __init__(self, equations: Equations, of_field: Sequence[FieldEquation]) -> None:
        self._equations, self._of_field, self._layout = equations, of_field, equations.layout
        self._fields = [equation.field for equation in of_field]
        self._least_speed, self._uses = 0.0, 0

    def of_entries(self, values: np.ndarray, h: float) -> np.ndarray:
        """|u| + mean |u|, times √entries to give a mean, in a stage of the length h.

        The fields must hold values like these.
        """
        equations, size = self._equations, abs(values)
        means = self._layout.mean_sizes(size).tolist()
        for i in equations.scalars:
            if self._of_field[i].is_singular or not means[i] > 0:
                means[i] += _NUDGE * self._from_source(i, h)
            means[i] += _NUDGE * self._of_field[i].constraint.size()
        if flow := equations.flow:
            means[flow.velocity] = speed = means[flow.velocity] + self.least_speed() or 1.0
            means[flow.pressure] += speed * flow.resistance(self._fields, h) * flow.volumes.length
        self._layout.make_scale(size, [max(x, _LEAST) if x > 0 else 1.0 for x in means])
        return size

    def least_speed(self) -> float:
        """As `Flow.least_speed`, at some recent values."""
        self._uses += 1
        if not (self._least_speed and self._uses % _FORCE_LASTS):
            self._least_speed = cast(Flow, self._equations.flow).least_speed(self._fields)
        return self._least_speed

    def of_fields(self, values: np.ndarray) -> FieldSizes:
        """Those of a state that may stay as it is for ever.

        A field that is zero has no size of its own. It takes that which the others would give it,
        or else that at which it would begin to matter.
        """
        self._load(values)
        sizes = self.own_sizes(values)
        for _ in range(len(sizes) + 1):  # each round sizes at least one more field
            driven = self._driven(sizes)
            is_driven = sizes < _FAINT * driven
            if is_driven.any():
                sizes[is_driven] = driven[is_driven]
            elif sizes.all():
                break
            else:
                empty = np.flatnonzero(sizes == 0).tolist()
                found = ((i, self._noticeable(i, values, sizes)) for i in empty)
                index, size = next((pair for pair in found if pair[1]), (empty[0], 1.0))
                sizes[index] = size
        least = np.maximum(_FAINT * driven, _LEAST)
        return FieldSizes(np.maximum(sizes, least), least)

    def own_sizes(self, values: np.ndarray) -> np.ndarray:
        """Each field's root mean square. A fluid at rest counts as a slow one."""
        sizes = np.sqrt(self._layout.mean_sizes(values**2))
        if self._equations.flow:
            sizes[list(self._equations.fluid)] += self._of_slow_flow
        return sizes

    def _noticeable(self, field: int, values: np.ndarray, sizes: np.ndarray) -> float:
        """The least rise of a field that acts on others as they do themselves, or not linearly.

        It is 0 if there is none. `sizes` are the other fields'.
        """
        rise, others = self._layout.spread(np.eye(len(sizes))[field]) * self.wave, sizes.copy()
        others[field] = 0

        def answers(change: np.ndarray) -> np.ndarray:
            self._load(values + change)
            return np.concatenate([equation.residual() for equation in self._of_field])

        def is_noticed(size: float) -> bool:
            once, twice = (answers(factor * size * rise) - rest for factor in (1, 2))
            change, bend = self._totals(once), self._totals(twice - 2 * once)
            acts = (usual > 0) & ~(change <= _NOTICED * usual)
            return bool(acts.any() or not (usual[field] or bend[field] <= _NOTICED * change[field]))

        with np.errstate(all="ignore"):
            rest = answers(0 * rise)
            moved = answers(_NUDGE * self._layout.spread(others) * self.wave) - rest
            usual = self._totals(moved) / _NUDGE + self._totals(rest)
            low, high = -_EXPONENTS, _EXPONENTS
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if is_noticed(10**middle) else (middle, high)
            answers(0 * rise)
        return 10**high if low > -_EXPONENTS and high < _EXPONENTS else 0.0

    def _load(self, values: np.ndarray) -> None:
        for equation, row in zip(self._of_field, self._layout.split(values), strict=True):
            equation.writable()[:] = row
            equation.residual.prepare()

    def _totals(self, loads: np.ndarray) -> np.ndarray:
        sums = [abs(row).sum() for row in self._layout.split(loads)]
        return sum_over_ranks(self._equations.mesh.comm, sums)

    def _driven(self, sizes: np.ndarray) -> np.ndarray:
        """The size at which each scalar's own terms would match those of the other fields."""
        equations, products = self._equations, self._products
        waves = self._layout.split(self.wave)
        strengths = np.zeros((len(sizes), len(sizes) + 1))
        for i in equations.scalars:
            equation = self._of_field[i]
            equation.prepare()
            strengths[i, -1] = abs(equation.residual()).sum()
            for j, block in equation.residual.jacobian.items():
                strengths[i, j] = abs(products[i, j](block.current(), waves[j])).sum()
        strengths = np.nan_to_num(sum_over_ranks(equations.mesh.comm, strengths))
        own = np.diag(strengths).copy()
        np.fill_diagonal(strengths, 0)
        driven = np.divide(strengths @ np.append(sizes, 1), own, out=0 * own, where=own > 0)
        for i in equations.integrals:
            driven[i] = self._of_field[i].constraint.size()
        return driven

    def _from_source(self, field: int, h: float) -> float:
        """The size that its source would give a scalar in the time h."""
        coefficients, sizes = self._equations.coefficients, {"alpha": 0.0, "epsilon": 1.0}
        if all(map(coefficients.is_zero, coefficients.of_field(field, "source"))):
            return 0.0
        for term in map(Term, [field] * 4, ("source", "diffusivity", "alpha", "epsilon")):
            if term in coefficients.templates:
                sizes[term.role] = max(map(abs, coefficients.range(term, self._fields)))
        spreading = sizes["diffusivity"] / self._equations.volumes.length**2
        loss = spreading + sizes["alpha"] + sizes["epsilon"] / h
        return sizes["source"] / loss if loss else 0.0

    @cached_property
    def _of_slow_flow(self) -> np.ndarray:
        """The speed at which a flow competes with diffusion, and the pressure that it may meet."""
        equations, fields, length = self._equations, self._fields, self._equations.volumes.length
        flow = cast(Flow, equations.flow)
        terms = [Term(i, "diffusivity") for i in (*equations.species, flow.velocity)]
        spreads = [equations.coefficients.range(term, fields)[1] for term in terms]
        speed = min(filter(None, spreads)) / length + flow.least_speed(fields)
        push = (speed + flow.driven_speed(fields)) * flow.resistance(fields, np.inf)
        return np.array([speed, push * length])

    @cached_property
    def _products(self) -> Products:
        return Products(self._equations.spaces)

    @cached_property
    def wave(self) -> np.ndarray:
        """A smooth change of size 1 in each field, which spans the domain once along each axis."""
        return np.concatenate([1 + np.cos(2 * np.pi * x).mean(axis=1) / 2 for x in self.places])

    @cached_property
    def places(self) -> list[np.ndarray]:
        """That of each entry of each field, from 0 to 1 along each axis."""
        mesh, parts = self._equations.mesh, []
        points = coordinate_nodes(mesh)
        low, high = np.transpose([global_range(x, mesh.comm) for x in np.moveaxis(points, -1, 0)])
        for space in self._equations.spaces:
            places = node_points(space)[: space.dof_dset.size] - low
            places /= np.where(high > low, high - low, np.inf)
            parts.append(np.repeat(places, space.block_size, axis=0))
        return parts
