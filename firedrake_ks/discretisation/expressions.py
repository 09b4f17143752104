"""Questions about UFL expressions, and rewrites of them."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.analysis import extract_type
from ufl.classes import (
    BaseFormOperator,
    BesselFunction,
    Coefficient,
    GeometricQuantity,
    ListTensor,
    Power,
    RealValue,
    Terminal,
    Zero,
)
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_ks.discretisation.elements import is_lagrange, shaped_space
from firedrake_ks.support.internals import with_operands
from firedrake_ks.support.parallel import own_range

TINY = 1e-100  # stands for zero in any units, and its square is still a normal number


def terminals(expression: Expr | ufl.Form) -> set[Terminal]:
    """The leaves of an expression or a form."""
    return extract_type(expression, Terminal)


def inputs(*expressions: Expr | ufl.Form) -> list[fd.Constant | fd.Function]:
    """The Constants and Functions in the expressions, in the same order on every rank."""
    found = {leaf for expression in expressions for leaf in terminals(expression)}
    return [
        leaf
        for kind in (fd.Constant, fd.Function)
        for leaf in sorted((f for f in found if isinstance(f, kind)), key=lambda f: f.count())
    ]


def contents(item: fd.Constant | fd.Function) -> bytes:
    """This rank's values, to compare: a kept `dat.data` array changes them without a trace."""
    values = item.dat.data_ro
    return b"".join(x.tobytes() for x in values) if isinstance(values, tuple) else values.tobytes()


class Stamp:
    """Gives a value that differs once any of the items has been assigned to."""

    def __init__(self, items: Sequence[fd.Constant | fd.Function]) -> None:
        # A Constant is assigned to in place, and asking for its array costs more than reading it.
        self._sources = [x.dat.data_ro if isinstance(x, fd.Constant) else x.dat for x in items]

    def __call__(self) -> list:
        return [x.tobytes() if type(x) is np.ndarray else x.dat_version for x in self._sources]


def magnitude(expression: Expr) -> Expr:
    """|expression|. UFL's own abs would make one that is an abs already its own operand."""
    return expression if isinstance(expression, ufl.classes.Abs) else abs(expression)


def is_plain_number(expression: Expr) -> bool:
    """Whether the expression holds only numbers and Constants."""
    return not any(isinstance(t, Coefficient | GeometricQuantity) for t in terminals(expression))


def with_constants(expression: Expr) -> Expr:
    """The same expression with a Constant for each number, so other values reuse its kernels."""
    if isinstance(expression, RealValue):
        return expression if expression == -1 else fd.Constant(float(expression))  # −1 is a sign
    if isinstance(expression, Terminal | BaseFormOperator):
        return expression
    operands = expression.ufl_operands
    rewritten = [with_constants(operand) for operand in operands]
    if isinstance(expression, BesselFunction):
        rewritten[0] = operands[0]
    if isinstance(expression, Power) and isinstance(exponent := operands[1], RealValue):
        rewritten[1] = exponent if float(exponent).is_integer() else rewritten[1]
    return with_operands(expression, rewritten)


def is_mixed(item: fd.Constant | fd.Function) -> bool:
    """Whether it is a Function of several spaces."""
    return isinstance(item, fd.Function) and len(item.function_space()) > 1


def with_components(expression: Expr) -> Expr:
    """The same expression with each mixed Function written in its components."""
    mapping = {}
    for item in inputs(expression):
        if is_mixed(item):
            parts = item.subfunctions
            entries = [part[index] for part in parts for index in np.ndindex(part.ufl_shape)]
            mapping[item] = ufl.as_vector(entries)
    return ufl.replace(expression, mapping) if mapping else expression


def derivative_by(expression: Expr, leaf: Expr) -> Expr:
    """The expression's derivative by a scalar in it: the clock, a parameter or a field."""
    variable = ufl.variable(leaf)
    slope = expand_derivatives(ufl.diff(ufl.replace(expression, {leaf: variable}), variable))
    return slope if isinstance(slope, Zero) else strip_variables(slope)


def symbolic_operators(expression: Expr) -> list[Expr]:
    """Such as `interpolate(...)`, which no kernel can hold."""
    return [node for node in unique_pre_traversal(expression) if isinstance(node, BaseFormOperator)]


def refuse_symbolic_operators(name: str, expression: Expr) -> None:
    """Refuse an expression that holds one."""
    if found := symbolic_operators(expression):
        raise ValueError(
            f"{name} holds a symbolic {type(found[0]).__name__}; write its operand in its place, "
            "or make it a Function first, with assemble(...)"
        )


def interpolable(expression: Expr) -> Expr:
    """The same value, in a form that needs each of its Constants.

    Firedrake's interpolation fails if one drops out, as a does from (b * as_vector([a, 1]))[1].
    """
    constants = [item for item in inputs(expression) if isinstance(item, fd.Constant)]
    if not constants or not extract_type(expression, ListTensor):
        return expression
    total = sum(item[(0,) * len(item.ufl_shape)] for item in constants)
    zero = ufl.conditional(ufl.lt(abs(total), 0), total, 0)
    shape = expression.ufl_shape
    return expression + (zero * ufl.as_tensor(np.ones(shape).tolist()) if shape else zero)


@no_annotations
def corner_values(expression: Expr, mesh: fd.MeshGeometry, parts: int = 1) -> np.ndarray:
    """The values at each owned cell's vertices, and at those that cut each edge into `parts`."""
    # Equispaced nodes lie on the vertices, and each cell's own keep the jumps of a DG coefficient.
    space = shaped_space(mesh, "DG", parts, expression.ufl_shape, variant="equispaced")
    return fd.Function(space).interpolate(interpolable(expression)).dat.data_ro


def value_range(expression: Expr, mesh: fd.MeshGeometry, parts: int = 1) -> tuple[float, float]:
    """The least and greatest of the `corner_values`; NaN if any is not finite.

    For a vector they are those of its entries, and for a matrix those of its eigenvalues.
    """
    if isinstance(expression, fd.Constant) and not expression.ufl_shape:
        value = float(expression.dat.data_ro[0])  # far faster than UFL's float
        return (value, value) if np.isfinite(value) else (np.nan, np.nan)
    is_known = parts == 1 and is_lagrange(expression, 1)
    values = expression.dat.data_ro if is_known else corner_values(expression, mesh, parts)
    return range_among(values.reshape(-1, *expression.ufl_shape), mesh.comm)


def range_among(values: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The `global_range` of a row of numbers, of vectors' entries, or of matrices' eigenvalues."""
    if values.ndim == 3 and np.isfinite(values).all():
        values = np.linalg.eigvalsh(values)
    return global_range(values, comm)


def global_range(values: np.ndarray, comm: MPI.Comm) -> tuple[float, float]:
    """The least and greatest entry over all ranks; NaN if any is not finite."""
    low, high = map(float, own_range(values := np.asarray(values)))
    if comm.size > 1:
        if values.size and not (math.isfinite(low) and math.isfinite(high)):
            low, high = -math.inf, math.inf  # MPI's maximum may drop a NaN
        comm.Allreduce(MPI.IN_PLACE, bounds := np.array([-low, high]), op=MPI.MAX)
        low, high = -float(bounds[0]), float(bounds[1])
    return (low, high) if math.isfinite(low) and math.isfinite(high) else (math.nan, math.nan)
