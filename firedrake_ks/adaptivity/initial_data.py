"""Refines a mesh until it resolves initial data that are given as expressions."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from firedrake_ks.adaptivity.error_indicator import indicator_of, least_length
from firedrake_ks.adaptivity.indicator import spread
from firedrake_ks.adaptivity.interpolation import is_body
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.moments import even_points, moments
from firedrake_ks.adaptivity.refinement import Jumps, Refinement, jumps_of, refined
from firedrake_ks.adaptivity.spectral import solution_error
from firedrake_ks.discretisation.elements import is_lagrange
from firedrake_ks.discretisation.expressions import global_range, interpolable, with_constants
from firedrake_ks.discretisation.simplex import EqualWeights
from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.problem.assembly import Assembled
from firedrake_ks.problem.masses import mass_matrix

_FEWEST_CELLS = 256  # so that the probes below lie 1/500 of a plane domain apart, or less
_PROBES = 1024, 32  # a cell, on meshes of up to _DENSELY_PROBED cells and on larger ones
_DENSELY_PROBED = 4096
_MARGIN = 0.6  # of the resolution, so that the first steps need no refinement
_COARSEST_HIDDEN = 0.6  # the greatest h / ℓ allowed for what lies between nodes, at any resolution


def is_formula(data: Any, lineage: Lineage) -> bool:
    """Whether these data are neither a number nor a Function of the fields' own kind."""
    return isinstance(data, Expr) and not is_lagrange(data, lineage.degree)


@no_annotations
def resolve_data(lineage: Lineage, values: Sequence[Any], refinement: Refinement) -> list[Any]:
    """Extend `lineage`, and return each field's data on its finest mesh, interpolated."""
    data = [item for item in values if is_formula(item, lineage)]
    while data:
        judge = partial(_excess, lineage, data, refinement)
        excess = lineage.shelf.kept((_excess, refinement), lineage.space, judge, data)
        if excess is None or not (transfer := refined(refinement, lineage, excess)):
            break
        lineage.extend(transfer)
    return [
        _interpolate(lineage, item) if is_formula(item, lineage) else lineage.carry(item)
        for item in values
    ]


@no_annotations
def fit(field: fd.Function, data: Expr, lineage: Lineage, refinement: Refinement) -> None:
    """Give the data's interpolant their mass, and above degree 1 all their moments.

    An uneven mesh changes the mass, and near 8π that decides everything. A projection also leaves
    only the square of the interpolant's error in a blow-up time.
    """
    make = partial(_fitted, field.dat.data_ro.copy(), data, lineage, refinement)
    key = fit, refinement, lineage.symmetry
    field.dat.data_wo[:] = lineage.shelf.kept(key, lineage.space, make, [data])


def _fitted(values: np.ndarray, data: Expr, lineage: Lineage, refinement: Refinement) -> np.ndarray:
    volumes = Volumes(lineage.space, lineage.symmetry)
    rtol = solution_error(refinement.resolution, lineage.degree) ** 2 / 100
    load = moments(with_constants(lineage.lift(data)), volumes, rtol)
    if lineage.degree > 1:
        mass = mass_matrix(volumes)
        change = mass.solve(load - mass.apply(values))
        values = _tidied(values + change, values, volumes, jumps_of(refinement))
    comm = lineage.mesh.comm
    exact, present = comm.allreduce(load.sum()), volumes.integral(values)
    is_positive = present > 0 and exact > 0 and global_range(values, comm)[0] >= 0
    return values * (exact / present) if is_positive else values


def _tidied(projected: np.ndarray, plain: np.ndarray, volumes: Volumes, jumps: Jumps) -> np.ndarray:
    """The projection, without its round-off in a tail, and perhaps its ripples beside a jump."""
    least, greatest = global_range(plain, volumes.space.comm)
    is_empty = ~is_body(plain, volumes)
    dip = least - global_range(projected, volumes.space.comm)[0]
    if jumps.keeps_range and dip > jumps.faintest * (greatest - least):
        projected = np.clip(projected, least, greatest)
    return np.where(is_empty & (abs(projected) < jumps.faintest * greatest), plain, projected)


def _interpolate(lineage: Lineage, expression: Expr) -> fd.Function:
    def values() -> np.ndarray:
        lifted = interpolable(with_constants(lineage.lift(expression)))
        return fd.Function(lineage.space).interpolate(lifted).dat.data_ro

    field = fd.Function(lineage.space)
    field.dat.data_wo[:] = lineage.shelf.kept(_interpolate, lineage.space, values, [expression])
    return field


def _excess(lineage: Lineage, data: list[Expr], refinement: Refinement) -> np.ndarray | None:
    mesh = lineage.mesh
    q = refinement.resolution
    degree = lineage.degree
    cells, indicator = fd.FunctionSpace(mesh, "DG", 0), indicator_of(lineage.space, lineage.root)
    if cells.dim() * degree**mesh.topological_dimension < _FEWEST_CELLS:
        return np.full(len(indicator.sizes), 2.0)
    rule = _probes(mesh.topological_dimension, _PROBES[cells.dim() > _DENSELY_PROBED])
    unseen, coarse = np.zeros((2, len(indicator.sizes)))
    for expression in data:
        field = _interpolate(lineage, expression)
        least, greatest = global_range(values := field.dat.data_ro, mesh.comm)
        gap = abs(lineage.lift(with_constants(expression)) - field) * fd.TestFunction(cells)
        missed = Assembled(gap * ufl.dx(mesh, scheme=rule, degree=1)).assemble() / indicator.volumes
        height = max(spread(least, greatest), global_range(missed, mesh.comm)[1])
        if not np.isfinite(height):
            return None  # the caller's checks name the culprit
        length = least_length(indicator, mesh, values - least, height)
        matters = indicator.sizes > q * jumps_of(refinement).narrowing * length
        unseen = np.maximum(unseen, matters * missed / height)
        coarse = np.maximum(coarse, matters * indicator.coarseness(values))
    # The h / ℓ at which interpolation misses so much. This also finds what no node sees.
    hidden = np.sqrt(3 * unseen) if degree == 1 else 4 / degree * unseen ** (1 / (degree + 1))
    excess = np.maximum(coarse / (_MARGIN * q), hidden / min(q, _COARSEST_HIDDEN))
    return excess if global_range(excess, mesh.comm)[1] > 1 else None


@cache
def _probes(dimension: int, count: int) -> EqualWeights:
    return EqualWeights(even_points(dimension, count)[:, 1:])
