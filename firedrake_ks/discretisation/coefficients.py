"""A model's coefficients on one mesh, each as an expression in stand-ins for the fields."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.classes import (
    Condition,
    Derivative,
    GeometricFacetQuantity,
    Grad,
    IntValue,
    Ln,
    Power,
    RealValue,
    Sqrt,
    Terminal,
)
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.discretisation.elements import degree_of, shaped_space, velocity_space
from firedrake_ks.discretisation.expressions import (
    TINY,
    derivative_by,
    global_range,
    inputs,
    refuse_symbolic_operators,
    terminals,
    with_components,
    with_constants,
)
from firedrake_ks.discretisation.intervals import components
from firedrake_ks.discretisation.kernels import Kernel, kernel_of
from firedrake_ks.discretisation.provenance import with_coordinates_of
from firedrake_ks.discretisation.ranges import formula_range
from firedrake_ks.discretisation.simplex import lumped_ds
from firedrake_ks.discretisation.timetable import with_own_tables
from firedrake_ks.models.fields import Entry, Species
from firedrake_ks.models.fluid import Fluid
from firedrake_ks.models.system import System, Term
from firedrake_ks.models.values import VECTOR, StandIn, as_expression, call_law, is_law
from firedrake_ks.support.internals import with_operands
from firedrake_ks.support.warn import warn_user

_TRANSPORT = ("diffusivity", "taxis", "velocity")


class DimensionError(ValueError):
    """A vector or a matrix among the coefficients does not fit the mesh's dimension."""


class OtherMeshError(ValueError):
    """The coefficient with this `label` lives on another mesh than the fields."""

    label = ""


class Coefficients:
    """Those of `model` on the fields' `space`. A field is known by its number in the model.

    Args:
        source: Coefficients to take over, and how to rewrite each; then no callable is run again.

    Attributes:
        entries: Each as it was given.
        templates: Each as UFL in `stand_ins`, with a Constant for every number and table.
        numbers: Those Constants, which nothing else holds.
    """

    def __init__(
        self,
        model: System,
        space: fd.FunctionSpace,
        source: tuple["Coefficients", Callable[[Expr], Expr]] | None = None,
    ) -> None:
        self.model, self.mesh, self.entries = model, space.mesh(), model.entries()
        self.space = space
        self.stand_ins = [
            StandIn(name, velocity_space(space) if isinstance(item, Fluid) else space)
            for name, item in model.fields.items()
        ]
        self._is_species = [isinstance(item, Species) for item in model.fields.values()]
        self.numbers: set[Expr] = set() if source is None else source[0].numbers
        if source is None:
            self.templates = {term: self.template(entry) for term, entry in self.entries.items()}
        else:
            other, rewrite = source
            stand_ins = dict(zip(other.stand_ins, self.stand_ins, strict=True))
            self.templates = {
                term: ufl.replace(rewrite(template), stand_ins)
                for term, template in other.templates.items()
            }
        for term, template in self.templates.items():
            is_flux = term.role == "wall" and self.entries[term].may_hold_fields
            if extract_type(template, GeometricFacetQuantity) and not is_flux:
                raise ValueError(
                    f"{self.entries[term].label} holds a FacetNormal or its like, which only the "
                    "flux through a wall may; write it in x and t"
                )
        self._held = {term: self._fields_in(item) for term, item in self.templates.items()}
        self._affine: dict[Term, bool] = {}
        self._of_field: dict[tuple, list[Term]] = {}
        self._parts: dict[Term, list[Expr]] = {}
        terms = self.templates if degree_of(space) > 1 else ()
        self._rooted = {term for term in terms if self._has_root(self.templates[term])}

    @cached_property
    def inputs(self) -> list[fd.Constant | fd.Function]:
        """The Constants and Functions in all of them."""
        return inputs(*self.templates.values())

    def of_field(self, field: int, *roles: str) -> list[Term]:
        """The terms of this field that have one of the roles."""
        if (key := (field, roles)) not in self._of_field:
            own = (term for term in self.templates if term.field == field)
            self._of_field[key] = [term for term in own if term.role in roles]
        return self._of_field[key].copy()

    def at(self, term: Term, fields: Sequence[Expr] = ()) -> Expr:
        """The coefficient at these fields.

        Those of transport never see a density n ≤ 0, where a power of n has no value or no slope.
        Above degree 1, where densities dip below zero, nor does any that holds such a power.
        """
        mapping, is_guarded = {}, term.role in _TRANSPORT or term in self._rooted
        for index in self._held[term]:
            clamped = self._is_species[index] and is_guarded
            value = ufl.max_value(fields[index], TINY) if clamped else fields[index]
            mapping[self.stand_ins[index]] = value
        return ufl.replace(self.templates[term], mapping) if mapping else self.templates[term]

    @no_annotations
    def where_it_acts(self, term: Term, fields: Sequence[Expr]) -> Expr:
        """The same, but for a wall's: its values at that wall's vertices, and 0 elsewhere."""
        value = self.at(term, fields)
        if term.role != "wall" or isinstance(value, fd.Constant):
            return value
        result = fd.Function(space := shaped_space(self.mesh, "CG", 1, value.ufl_shape))
        weight, wall = (
            fd.TestFunction(space),
            lumped_ds(self.mesh, cast(tuple, term.which)[0]),
        )
        parts = value, fd.Constant(np.ones(value.ufl_shape)) if value.ufl_shape else 1
        sums, areas = (fd.assemble(ufl.inner(part, weight) * wall).dat.data_ro for part in parts)
        nodes = areas > 1e-9 * global_range(areas, self.mesh.comm)[1]
        result.dat.data_wo[nodes] = sums[nodes] / areas[nodes]
        return result

    def total(self, field: int, role: str, fields: Sequence[Expr]) -> Expr:
        """The sum of the field's coefficients in this role."""
        first, *others = (self.at(term, fields) for term in self.of_field(field, role))
        return sum(others, first)

    def kernel(
        self, field: int, diameter: float, dimension: int, instead: Mapping[Expr, float]
    ) -> Kernel:
        """That of a `Convolution`. The arguments are as for `kernel_of`."""
        parts = (self.templates.get(Term(field, x)) for x in ("kernel", "distance", "radius"))
        formula, distance, radius = parts
        label = self.entries[Term(field, "kernel")].label
        return kernel_of(formula, distance, radius, diameter, dimension, label, instead)

    def fields_in(self, *terms: Term) -> set[int]:
        """The fields that any of these coefficients holds."""
        return {index for term in terms for index in self._held[term]}

    def parts(self, term: Term) -> list[Expr]:
        """The `components` of a coefficient's template."""
        if term not in self._parts:
            self._parts[term] = components(self.templates[term])
        return self._parts[term]

    def slope(self, term: Term, field: int) -> Expr:
        """The coefficient's derivative by a field, in the stand-ins."""
        if field not in self._held[term]:
            return ufl.zero()
        return expand_derivatives(ufl.diff(self.templates[term], self.stand_ins[field]))

    def dormant(self, parameters: Sequence[Expr]) -> list[tuple[Term, Expr]]:
        """The derivatives by those parameters that are 0, and so may hide a shape or a pulse."""
        pairs = [(x, p) for x in self.templates for p in parameters if float(p) == 0]
        held = [(x, p) for x, p in pairs if p in terminals(self.templates[x])]
        return [(x, derivative_by(self.templates[x], p)) for x, p in held]

    def is_affine(self, term: Term) -> bool:
        """Whether it is a multiple of each field, summed, plus a part that holds none."""
        if term not in self._affine:
            # Neither a switch such as conditional(n > 1, 1, 0) nor |∇c|² has a slope by n or c.
            parts = [*extract_type(self.templates[term], (Condition, Derivative))]
            parts += [self.slope(term, field) for field in self._held[term]]
            self._affine[term] = not any(map(self._fields_in, parts))
        return self._affine[term]

    def range(self, term: Term, fields: Sequence[Expr] = ()) -> tuple[float, float]:
        """The least and greatest value: of a vector's entries, or of a matrix's eigenvalues."""
        return self.range_of(self.at(term, fields))

    def range_of(self, expression: Expr) -> tuple[float, float]:
        """The same for any expression, at as many points as the fields have."""
        return formula_range(expression, self.space)

    def uniform(self, term: Term) -> float:
        """The coefficient's one value, or NaN if it has several."""
        if self._held[term] or self.templates[term].ufl_shape:
            return math.nan
        low, high = self.range(term)
        return low if low == high else math.nan

    def is_zero(self, term: Term) -> bool:
        """Whether it is a Constant that is 0 now. This costs next to nothing."""
        return term in self._plain and not any(self._plain[term].tolist())

    @cached_property
    def _plain(self) -> dict[Term, np.ndarray]:
        """A lasting view of each that is a Constant."""
        items = self.templates.items()
        return {term: x.dat.data_ro.reshape(-1) for term, x in items if isinstance(x, fd.Constant)}

    def template(self, entry: Entry) -> Expr:
        """The entry as UFL, or an error that names it."""
        label, value, dimension = entry.label, entry.value, self.mesh.geometric_dimension
        if is_law(value):
            fields: Mapping = dict(zip(self.model.fields, self.stand_ins, strict=True))
            value = call_law(label, value, fields)
        if entry.ranks == VECTOR and isinstance(value, Real) and value == 0:
            value = ufl.zero(dimension)
        is_number, value = isinstance(value, Real), as_expression(label, value, entry.ranks)
        given = set() if is_number else terminals(value)
        refuse_symbolic_operators(label, value)
        value = with_coordinates_of(self.mesh, value)
        self._check_slopes(label, value)
        if extract_arguments(value):
            raise ValueError(f"{label} must not hold a test or trial function")
        if entry.ranks == VECTOR and not value.ufl_shape:
            value = ufl.as_vector([value])
        if set(value.ufl_shape) - {dimension}:
            raise DimensionError(
                f"{label} must have {dimension} entries along each axis, as the mesh has "
                f"coordinates; got the shape {value.ufl_shape}"
            )
        if isinstance(value, ufl.constantvalue.Zero):
            value = fd.Constant(np.zeros(value.ufl_shape))
        if any(domain is not self.mesh for domain in extract_domains(with_components(value))):
            error = OtherMeshError(
                f"{label} lives on another mesh than the density; "
                "build it on the density's mesh, or interpolate it there"
            )
            error.label = label
            raise error
        if self._fields_in(value) and not entry.may_hold_fields:
            raise ValueError(f"{label} must not depend on the fields; give it in x and t alone")
        value = with_own_tables(with_constants(self._with_finite_slopes(value)))
        self.numbers.update(x for x in terminals(value) - given if isinstance(x, fd.Constant))
        return value

    def _check_slopes(self, label: str, value: Expr) -> None:
        """The elements have kinks, so a second derivative would be taken inside each cell alone."""
        bends = extract_type(expand_derivatives(value), Grad) if _has_slope(value) else ()
        bends = [x for x in bends if isinstance(x.ufl_operands[0], Grad)]
        if any(map(self._fields_in, bends)):
            raise ValueError(
                f"{label} holds a second derivative of a field, which the elements do not have; "
                "write div(a ∇u) as a diffusivity, and div(n χ ∇c) as taxis. Terms of fourth order "
                "need equations of your own, coupled to these"
            )
        if any(isinstance(x, fd.Function) for bend in bends for x in inputs(bend)):
            warn_user(
                f"{label} holds a second derivative of a Function, which misses the kinks between "
                "cells, and is 0 at degree 1; write it as a formula in x"
            )

    def _with_finite_slopes(self, value: Expr) -> Expr:
        """A root of |∇u|² has no derivative where u is flat, though a power of it may have one."""
        if isinstance(value, Terminal) or not _has_slope(value):
            return value
        base, *others = map(self._with_finite_slopes, value.ufl_operands)
        is_root = isinstance(value, Sqrt | Power) and not isinstance([None, *others][-1], IntValue)
        is_flat = is_root and _has_slope(base) and self._fields_in(base)
        return with_operands(value, [base + TINY if is_flat else base, *others])

    def _has_root(self, expression: Expr) -> bool:
        """Whether it takes a root, a logarithm or a power that may not be whole, of a field."""
        parts = [item.ufl_operands for item in extract_type(expression, (Ln, Power, Sqrt))]
        return any(
            self._fields_in(base) and not (power and isinstance(power[0], RealValue))
            for base, *power in parts
        )

    def _fields_in(self, expression: Expr) -> set[int]:
        leaves: Iterable = terminals(expression)
        return {index for index, stand_in in enumerate(self.stand_ins) if stand_in in leaves}


def _has_slope(expression: Expr) -> bool:
    return bool(extract_type(expression, Derivative))
