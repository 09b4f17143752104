"""The initial data, in each of the ways that users may give them."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice, zip_longest
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape
from ufl.classes import BaseFormOperator, Operator
from ufl.core.expr import Expr
from ufl.corealg.traversal import pre_traversal
from ufl.domain import extract_domains

from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.transfer import require_refinable
from firedrake_ks.discretisation.elements import (
    checked_degree,
    degree_of,
    is_lagrange,
    lagrange_space,
    require_lagrange,
)
from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.expressions import (
    global_range,
    inputs,
    interpolable,
    magnitude,
    with_components,
    with_constants,
)
from firedrake_ks.discretisation.provenance import descends, with_coordinates_of
from firedrake_ks.discretisation.shelf import Shelf
from firedrake_ks.discretisation.simplex import require_simplices
from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.models.fields import Signal, Species
from firedrake_ks.models.fluid import Fluid
from firedrake_ks.models.system import System
from firedrake_ks.models.values import VECTOR, as_expression
from firedrake_ks.support.arguments import is_global

_DIP = 0.25  # of the peak: a jump leaves ripples of up to a fifth of it
_LONGEST = 500  # parts of a formula whose numbers become Constants, each an argument of its kernel


class InitialData(NamedTuple):
    """A Function, an expression, a number or None for each field, and the mesh that they are on."""

    values: Sequence[Any]
    lineage: Lineage


def initial_data(
    model: System,
    density: Any,
    signal: Any,
    refined: bool,
    degree: int | None = None,
    mesh: fd.MeshGeometry | None = None,
) -> InitialData:
    """Read a stepper's `density`, `signal` and `degree`. `InitialData` pass as they are."""
    if isinstance(density, InitialData):
        return density
    density = getattr(density, "fields", density) if not isinstance(density, Expr) else density
    given, fluids = _by_name(model, density, signal, refined), model.names_of(Fluid)
    for name, value in list(given.items()):
        title = model.title(name)
        if name in fluids:
            is_rest = isinstance(value, Real) and value == 0
            given[name] = None if is_rest else as_expression(title, value, VECTOR)
            continue
        if not isinstance(value, Real | Expr):
            raise TypeError(
                f"{title} must be a Function, a UFL expression or a number, got {value!r:.80}; "
                "write a formula in SpatialCoordinate(mesh), or use from_table or from_image"
            )
        if isinstance(value, Expr) and value.ufl_shape:
            raise ValueError(f"{title} must be a scalar, got the shape {value.ufl_shape}")
    data = [with_components(value) for value in given.values() if isinstance(value, Expr)]
    meshes = {mesh for item in data for mesh in extract_domains(item)}
    if not isinstance(mesh, fd.MeshGeometry | None):
        raise TypeError(f"mesh must be a Firedrake mesh or None, got {mesh!r}")
    meshes |= {mesh} - {None}
    finest = [x for x in meshes if not any(descends(other, x) for other in meshes)]
    if len(finest) == 1:  # a result may be added to a formula on the mesh that it came from
        mesh, formulas = finest[0], {x: y for x, y in given.items() if isinstance(y, Expr)}
        given |= {name: with_coordinates_of(mesh, x) for name, x in formulas.items()}
        meshes = {mesh}.union(*(extract_domains(with_components(given[x])) for x in formulas))
    if len(meshes) != 1:
        remedy = "build them from its SpatialCoordinate, or as Functions on it"
        raise ValueError(
            f"{' and '.join(map(model.title, given))} must live on one mesh, got {len(meshes)}; "
            f"{remedy if meshes else f'name it with mesh=..., or {remedy}'}"
        )
    require_simplices(mesh := meshes.pop())
    for name in (x for x in fluids if given.get(x) is not None):
        if (shape := given[name].ufl_shape) != (mesh.geometric_dimension,):
            raise ValueError(
                f"{model.title(name)} must be a vector of {mesh.geometric_dimension} entries, as "
                f"the mesh has coordinates; got the shape {shape}"
            )
    if refined:
        require_refinable(mesh)
    lineage = Lineage(mesh, _degree(model, given, refined, checked_degree(degree)), model.symmetry)
    return InitialData([given.get(name) for name in model.fields], lineage)


def _degree(model: System, given: dict[str, Any], refined: bool, wanted: int | None) -> int:
    """That which is wanted, or else that of the first Function.

    With refinement any Function can stand as an expression, so a flux of degree 1 decides.
    """
    names = [*model.names_of(Species), *(() if refined else model.names_of(Signal))]
    degrees = [degree_of(given[name]) for name in names if is_lagrange(given.get(name))]
    if refined and getattr(model.flux, "keeps_sign", False):
        degrees = []
    return wanted or [*degrees, 1][0]


def _by_name(model: System, density: Any, signal: Any, refined: bool) -> dict[str, Any]:
    species, signals = (model.names_of(kind) for kind in (Species, Signal))
    if isinstance(density, Mapping):
        given = {name: value for name, value in density.items() if value is not None}
    else:
        given = {species[0]: density}
        if not (refined or len(species) > 1 or isinstance(density, Real) or _is_image(density)):
            if isinstance(density, Operator) and not isinstance(density, BaseFormOperator):
                raise TypeError(
                    f"{model.title(species[0])} must be a Function where it stands alone, as it is "
                    f"updated in place; give a formula in a dict, as {{{species[0]!r}: ...}}"
                )
            require_lagrange(model.title(species[0]), density)
    if signal is not None:
        if not signals or signals[0] in given:
            cause = f"the dict holds {signals[0]} already" if signals else "the model has none"
            raise ValueError(f"signal= is the first signal, but {cause}; leave it out")
        given[signals[0]] = signal
    for name in given.keys() - model.fields.keys():
        raise ValueError(
            f"the initial data name {name!r}, which is no field; "
            f"choose from {', '.join(model.fields)}"
        )
    if missing := [name for name in species if name not in given]:
        raise ValueError(
            f"the initial data lack {', '.join(missing)}; give a dict with each species "
            f"({', '.join(species)}) and each signal with epsilon > 0"
        )
    return given


def require_parabolic_data(equations: Equations, values: Sequence[Any]) -> None:
    """Refuse data that lack a signal with ε > 0."""
    for i in (evolving := list(filter(equations.evolves, equations.scalars))):
        if values[i] is None:
            needed = ", ".join(equations.names[j] for j in evolving)
            remedy = "pass signal=..., or give" if i == equations.signals[0] else "give"
            raise ValueError(
                f"epsilon > 0 needs an initial signal, and {equations.names[i]} has none; "
                f"{remedy} a dict with each of {needed}"
            )


def as_fields(equations: Equations, values: Sequence[Any], shelf: Shelf) -> list[fd.Function]:
    """The Functions that will hold the fields: the user's own, where one was given."""
    fields: list[fd.Function] = []
    for i, (field, value) in enumerate(zip_longest(equations.new_fields(), values)):
        is_function = isinstance(value, fd.Function) and not (is_global(value) or _is_image(value))
        if is_function and i in equations.scalars:
            require_lagrange(equations.title(i), field := value, equations.degree)
        elif is_function and value.ufl_element() == field.ufl_element():
            field = value
        elif isinstance(value, Real):  # interpolation would compile a kernel for each number
            field.dat.data_wo[...] = value
        elif value is not None:
            formula = with_components(ufl.as_ufl(value))
            fill = partial(_filled, field, formula, equations.volumes, i in equations.scalars)
            if annotate_tape():
                fill()
            else:
                key, space = (_filled, equations.model.symmetry), field.function_space()
                field.dat.data_wo[...] = shelf.kept(key, space, fill, [formula])
        for j in (j for j, other in enumerate(fields) if other.dat is field.dat):
            raise ValueError(
                f"{equations.title(i)} and {equations.title(j)} must be two Functions; "
                "pass a .copy(deepcopy=True) of one"
            )
        fields.append(field)
    return fields


def _filled(field: fd.Function, formula: Expr, volumes: Volumes, is_scalar: bool) -> np.ndarray:
    """Give the field the formula's values, and return a copy of those."""
    if next(islice(pre_traversal(formula), _LONGEST, None), None) is None:
        formula = with_constants(formula)
    field.interpolate(interpolable(formula))
    if is_scalar and any(map(_jumps_between_cells, inputs(formula))):
        _keep_amount(field, formula, volumes)
    return field.dat.data_ro.copy()


def _jumps_between_cells(item: object) -> bool:
    return isinstance(item, fd.Function) and item.ufl_element().family() == "Discontinuous Lagrange"


def _is_image(item: Any) -> bool:
    """Whether it is a Function with one number in each cell."""
    return _jumps_between_cells(item) and not item.ufl_shape and degree_of(item) == 0


def _keep_amount(field: fd.Function, data: Expr, volumes: Volumes) -> None:
    """A node on a jump takes one side's value. If that shows, each gets the mean around it."""
    linear = lagrange_space(mesh := volumes.space.mesh(), 1)
    test, dx = fd.TestFunction(linear), ufl.dx(mesh, degree=2 * degree_of(field) + 2)
    gap, size = (fd.assemble(volumes.adapted(x * dx)) for x in (field - data, magnitude(data)))
    if abs(gap) > 1e-10 * size:
        means, shares = fd.Function(linear), Volumes(linear, volumes.symmetry)
        problem = shares.form(fd.TrialFunction(linear) * test) == shares.adapted(data * test * dx)
        fd.solve(problem, means, solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"})
        field.interpolate(means)


def check_values(equations: Equations, index: int, field: fd.Function, floor: float = 0.0) -> None:
    """Refuse values that are not finite, or a density below `floor` by more than round-off.

    Above degree 1 no scheme keeps the sign, so the dips of an earlier result pass.
    """
    title, (least, greatest) = equations.title(index), global_range(field.dat.data_ro, field.comm)
    if math.isnan(least):
        raise ValueError(f"{title} must be finite, got NaN or infinity; check the initial data")
    if (
        index in equations.species
        and least < floor - (1e-14 if equations.degree == 1 else _DIP) * greatest
    ):
        raise ValueError(
            f"{title} must not be negative, got {least:.6g}; "
            "interpolate the data instead of projecting them, or take max_value(data, 0)"
        )
