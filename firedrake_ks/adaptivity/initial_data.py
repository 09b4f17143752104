"""Refines a mesh until it resolves initial data that are given as expressions."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from firedrake_ks.adaptivity.indicator import Indicator, spread
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.refinement import Refinement, refined
from firedrake_ks.discretisation.expressions import global_range, interpolable, with_constants
from firedrake_ks.discretisation.simplex import EqualWeights, is_p1
from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.solvers.assembly import Assembled

_FEWEST_CELLS = 256  # so that the probes below lie 1/500 of a plane domain apart, or less
_PROBES = 1024, 32  # a cell, on meshes of up to _DENSELY_PROBED cells and on larger ones
_DENSELY_PROBED = 4096
_MARGIN = 0.6  # of the resolution, so that the first steps need no refinement


@no_annotations
def resolve_data(
    lineage: Lineage, values: Sequence[Any], species: Sequence[int], refinement: Refinement
) -> list[Any]:
    """Extend `lineage`, and return each field's data on its finest mesh."""
    data = [with_constants(item) for item in values if isinstance(item, Expr) and not is_p1(item)]
    while data:
        excess = _excess(lineage, data, refinement)
        if excess is None or not (transfer := refined(refinement, lineage.mesh, excess)):
            break
        lineage.extend(transfer)
    return [_resolved(lineage, item, index in species) for index, item in enumerate(values)]


def _resolved(lineage: Lineage, data: Any, keep_mass: bool) -> Any:
    if not isinstance(data, Expr):
        return data
    if is_p1(data):
        return lineage.carry(data)
    field = _interpolate(lineage, data)
    if keep_mass:  # an uneven mesh changes it, and near 8π the mass decides everything
        exact = fd.assemble(with_constants(lineage.lift(data)) * ufl.dx(lineage.mesh, degree=6))
        mass = Volumes(field.function_space()).integral(field.dat.data_ro)
        if mass > 0 and exact > 0:
            field.dat.data[:] *= exact / mass
    return field


def _interpolate(lineage: Lineage, expression: Expr) -> fd.Function:
    space = fd.FunctionSpace(lineage.mesh, "CG", 1)
    return fd.Function(space).interpolate(interpolable(with_constants(lineage.lift(expression))))


def _excess(lineage: Lineage, data: list[Expr], refinement: Refinement) -> np.ndarray | None:
    mesh, q = lineage.mesh, refinement.resolution
    cells, indicator = fd.FunctionSpace(mesh, "DG", 0), Indicator(mesh)
    if cells.dim() < _FEWEST_CELLS:
        return np.full(len(indicator.sizes), 2.0)
    rule = _probes(mesh.topological_dimension, _PROBES[cells.dim() > _DENSELY_PROBED])
    unseen, coarse = np.zeros((2, len(indicator.sizes)))
    for expression in data:
        field = _interpolate(lineage, expression)
        least, greatest = global_range(field.dat.data_ro, mesh.comm)
        gap = abs(lineage.lift(expression) - field) * fd.TestFunction(cells)
        missed = Assembled(gap * ufl.dx(mesh, scheme=rule, degree=1)).assemble() / indicator.volumes
        height = max(spread(least, greatest), global_range(missed, mesh.comm)[1])
        if not np.isfinite(height):
            return None  # the caller's checks name the culprit
        # No mesh resolves a jump, so cells that hold a negligible share of the data are left alone.
        total = Volumes(field.function_space()).integral(field.dat.data_ro - least)
        matters = indicator.volumes * height > 0.003 * q**mesh.topological_dimension * total
        unseen = np.maximum(unseen, matters * missed / height)
        coarse = np.maximum(coarse, matters * indicator.coarseness(field.dat.data_ro))
    # Interpolation misses about (h / ℓ)² / 3 of the height. This also finds what no vertex sees.
    excess = np.maximum(coarse / (_MARGIN * q), np.sqrt(3 * unseen) / min(q, 0.6))
    return excess if global_range(excess, mesh.comm)[1] > 1 else None


@cache
def _probes(dimension: int, count: int) -> EqualWeights:
    """Equal weights at points that fill the reference simplex evenly."""
    cube = np.outer(np.arange(count) + 0.5, [1 / count, (5**0.5 - 1) / 2, 2**0.5][:dimension]) % 1
    return EqualWeights(np.diff(np.sort(cube, axis=1), axis=1, prepend=0))
