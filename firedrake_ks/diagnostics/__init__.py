"""Numbers that describe a solution. Every rank gets the result.

Integrals use the lumped rule at degree 1, except in `l2_error`. Pass the model's `symmetry`, if it
has one, to integrate over the whole domain that the mesh stands for.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.discretisation.elements import degree_of, may_be_updated, require_lagrange
from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.expressions import global_range, value_range, with_components
from firedrake_ks.discretisation.geometry import is_periodic
from firedrake_ks.discretisation.nodes import as_plain, plain_space, read_values
from firedrake_ks.discretisation.volumes import Volumes, require_fit
from firedrake_ks.energy.free_energy import FreeEnergy
from firedrake_ks.history.meter import NO_DISTANCE, checked_centre, moment_weights
from firedrake_ks.models.symmetry import Symmetry, checked_symmetry
from firedrake_ks.models.system import System
from firedrake_ks.results.piecewise import Piecewise, distance
from firedrake_ks.solvers.options import Options
from firedrake_ks.steppers.initial import InitialData, as_fields, initial_data
from firedrake_ks.steppers.workspace import Workspace

__all__ = ["extrema", "free_energy", "l2_error", "lp_error", "mass", "second_moment"]

_FORMULA_DEGREE = 8  # of the rule for a formula, beyond what the field's own square needs


def mass(density: fd.Function, *, symmetry: Symmetry | None = None) -> float:
    """M = ∫ n."""
    return float(_volumes(density, symmetry).integral(read_values(density)))


def extrema(density: fd.Function) -> tuple[float, float]:
    """The least and the greatest n at the nodes."""
    require_lagrange("density", density)
    return global_range(density.dat.data_ro, density.comm)


def second_moment(
    density: fd.Function, centre: Sequence[float] | None = None, *, symmetry: Symmetry | None = None
) -> float:
    """I = ∫ n |x − centre|², by default about the domain's centroid."""
    volumes = _volumes(density, symmetry)
    if is_periodic(volumes.space.mesh()):
        raise ValueError(f"there is no second moment: {NO_DISTANCE}")
    weights = moment_weights(volumes, checked_centre(volumes, centre))
    return float(density.comm.allreduce(weights @ read_values(density)))


@no_annotations
def free_energy(model: System, density: Any, signal: fd.Function | None = None) -> float:
    """The energy E that the model descends, if it is a gradient flow.

    For the minimal model E = ∫ n (log n − 1) − ½ c n. In general a species with the diffusivity
    D(n) and the sensitivities a_k χ̂(n) adds ∫ f(n) − ½ Σ_k a_k n φ_k, where f″ = D / (n χ̂). See
    docs/free-energy.md for weights, potentials and parabolic signals. Other models get a
    `ValueError` that says why.

    Args:
        model: The equations, at the present values of their Constants.
        density: All fields, as a dict, a snapshot or a steady state; or the only species. Elliptic
            signals and integrals that are left out are computed.
        signal: The first signal, if `density` is the species.
    """
    if not isinstance(model, System):
        raise TypeError(f"model must be a KellerSegel or a System, got {model!r:.80}")
    given = density if isinstance(density, Expr) else getattr(density, "fields", density)
    if not isinstance(given, Mapping):
        require_lagrange("density", density)
        if signal is not None:
            require_lagrange("signal", signal, degree_of(density))
    data = initial_data(model, given, signal, False)
    # Copies, as a solve writes into them.
    data = data._replace(values=[as_plain(x) if may_be_updated(x) else x for x in data.values])
    equations = Equations.of(model, data.lineage.mesh, data.lineage.degree)
    energy, share = FreeEnergy(equations), math.nan
    if flow := energy.flow():
        share = energy.local(_rows(equations, data, flow.fields))
    if energy.obstacle:
        raise ValueError(f"this model has no free energy: {energy.obstacle}")
    return float(equations.mesh.comm.allreduce(share))


@no_annotations
def l2_error(
    field: fd.Function, reference: Expr | float = 0, *, symmetry: Symmetry | None = None
) -> float:
    """(∫ |field − reference|²)^½, the true integral at every degree. By default, the field's norm.

    The field may be a vector. The reference is a number, a formula on the field's mesh, or a
    `Function` of any degree on any mesh of the same domain.
    """
    if not isinstance(field, fd.Function):
        raise TypeError(f"field must be a Function, got {type(field).__name__}")
    mesh, symmetry = field.function_space().mesh(), checked_symmetry(symmetry)
    if _is_on_another_mesh(reference, mesh):
        return distance(Piecewise.of(field), Piecewise.of(reference), symmetry)
    if isinstance(reference, Real):
        reference = fd.Constant(np.full(field.ufl_shape, float(reference)))
    formula = _formula_on(mesh, reference)
    if formula.ufl_shape != field.ufl_shape:
        raise ValueError(
            f"reference must have the field's shape {field.ufl_shape}, got {formula.ufl_shape}"
        )
    gap = as_plain(field) - formula
    square, degree = ufl.inner(gap, gap), 2 * degree_of(field) + _FORMULA_DEGREE
    if symmetry:
        require_fit(symmetry, mesh)
        square *= symmetry.weight(ufl.SpatialCoordinate(mesh)[0])
        degree += symmetry.turned - 1
    return math.sqrt(abs(fd.assemble(square * ufl.dx(mesh, degree=degree))))


@no_annotations
def lp_error(
    density: fd.Function, reference: Expr | float, p: float = 2, *, symmetry: Symmetry | None = None
) -> float:
    """‖n − reference‖ in Lᵖ; p may be `math.inf`.

    At degree 1 it is taken from the values at the vertices alone, as in the paper; `l2_error` is
    the true integral. Above degree 1, or if the reference is a `Function` on another mesh of the
    same domain, the values between them count too.
    """
    volumes = _volumes(density, symmetry)
    if not (isinstance(p, Real) and p >= 1):
        raise ValueError(f"p must be a number from 1 to math.inf, got {p!r}")
    space = volumes.space
    if _is_on_another_mesh(reference, space.mesh()):
        return distance(Piecewise.of(density), Piecewise.of(reference), symmetry, float(p))
    reference = _formula_on(space.mesh(), reference)
    if (degree := degree_of(density)) > 1:
        gap = abs(as_plain(density) - reference)
        largest = value_range(gap, space.mesh(), degree + 2)[1]
        if p == math.inf or not largest > 0:
            return largest
        power = (gap / fd.Constant(largest)) ** fd.Constant(p) * ufl.dx(space.mesh(), degree=6)
        return largest * fd.assemble(volumes.adapted(power)) ** (1 / p)
    error = abs(read_values(density) - fd.Function(space).interpolate(reference).dat.data_ro)
    largest = global_range(error, space.comm)[1]
    if p == math.inf or not largest > 0:
        return largest
    return largest * float(volumes.integral((error / largest) ** p)) ** (1 / p)


def _is_on_another_mesh(reference: object, mesh: fd.MeshGeometry) -> bool:
    return isinstance(reference, fd.Function) and reference.function_space().mesh() is not mesh


def _formula_on(mesh: fd.MeshGeometry, reference: Expr | float) -> Expr:
    formula = with_components(ufl.as_ufl(reference))
    if any(domain is not mesh for domain in extract_domains(formula)):
        raise ValueError(
            "reference is a formula on another mesh than the field's; interpolate it into a "
            "Function there, or write it in the coordinates of the field's mesh"
        )
    return formula


def _volumes(density: fd.Function, symmetry: object) -> Volumes:
    require_lagrange("density", density)
    return Volumes(plain_space(density.function_space()), checked_symmetry(symmetry))


def _rows(equations: Equations, data: InitialData, needed: set[int]) -> np.ndarray:
    """The values of the scalar fields, after a solve if one that is `needed` is not given."""
    if all(data.values[i] is not None for i in needed):
        fields = as_fields(equations, data.values, data.lineage.shelf)
        return np.array([read_values(fields[i]) for i in equations.scalars])
    work = Workspace(equations.model, data, fd.Constant(0.0), None, Options(None, "ks_"), 1e-10)
    work.load(0.0, data.values)
    return work.equations.layout.rows(work.past[-1].values)
