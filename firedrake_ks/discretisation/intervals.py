"""Interval arithmetic on UFL formulas, in NumPy.

Samples can miss a narrow pulse, however many there are. Bounds that hold over a whole interval
cannot. An interval of no width gives plain values, with nothing to compile.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from scipy import special
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_ks.discretisation.timetable import table_of, tables_in
from firedrake_ks.support.arguments import is_global


class Interval(NamedTuple):
    """Numbers or arrays. For plain values they are one object, which halves the work."""

    low: Any
    high: Any

    @classmethod
    def at(cls, values: Any) -> "Interval":
        return cls(values, values)


def components(expression: Expr) -> list[Expr]:
    """Each entry of a scalar, a vector or a matrix, written in operations on scalars."""
    expression = ufl.as_ufl(expression)
    if _is_scalar_throughout(expression):  # UFL takes milliseconds to find nothing to do
        return [expression]
    expression = strip_variables(expand_derivatives(expression))
    # A timetable stays whole. Written out, it would be a sum with a term for each of its rows.
    tables = {x: fd.Constant(0.0) for x in tables_in(expression)}
    expression, shape = (
        ufl.replace(expression, tables) if tables else expression,
        expression.ufl_shape,
    )
    parts = [expand_indices(expression[at] if shape else expression) for at in np.ndindex(shape)]
    return (
        [ufl.replace(x, dict(zip(tables.values(), tables, strict=True))) for x in parts]
        if tables
        else parts
    )


def _is_scalar_throughout(expression: Expr) -> bool:
    plain = nodes.ScalarValue, nodes.Coefficient, fd.Constant
    return all(
        type(x) in _OPERATIONS or (isinstance(x, plain) and not x.ufl_shape)
        for x in unique_pre_traversal(expression)
    )


def is_leaf(node: Expr) -> bool:
    """Whether this part of one of the `components` is a datum, and not an operation."""
    return type(node) not in _OPERATIONS and not is_table(node)


def is_table(node: Expr) -> bool:
    """Whether this part of one of the `components` reads a timetable, an operation on its clock."""
    return type(node) is nodes.IndexSum


def parts_of(formula: Expr) -> Iterator[Expr]:
    """Each distinct part of one of the `components`, down to its leaves."""
    seen, waiting = {formula}, [formula]
    while waiting:
        yield (node := waiting.pop())
        operands = [table_of(node).clock] if is_table(node) else node.ufl_operands
        new = [x for x in (() if is_leaf(node) else operands) if x not in seen]
        seen.update(new)
        waiting += dict.fromkeys(new)


def number_in(leaf: Expr) -> float | None:
    """The present value of a leaf that is the same everywhere."""
    if isinstance(leaf, nodes.ScalarValue | nodes.Zero):
        return float(leaf)
    whole, at = leaf.ufl_operands if isinstance(leaf, nodes.Indexed) else (leaf, ())
    if isinstance(whole, fd.Constant) or is_global(whole):
        return float(whole.dat.data_ro[tuple(map(int, at)) or 0])
    return None


def is_uniform(formula: Expr) -> bool:
    """Whether each of its leaves is the same everywhere."""
    return all(number_in(x) is not None for x in parts_of(formula) if is_leaf(x))


def axis_of(leaf: Expr) -> int | None:
    """i, if the leaf is the coordinate x_i."""
    if isinstance(leaf, nodes.Indexed) and isinstance(
        leaf.ufl_operands[0], nodes.SpatialCoordinate
    ):
        return int(leaf.ufl_operands[1][0])
    return None


class Bounds:
    """Those of any of the `components`, or of their parts. A condition is 0 or 1.

    `of_leaf` gives those of a leaf, or `None` for one that has a `number_in` it.
    """

    def __init__(self, of_leaf: Callable[[Expr], Interval | None]) -> None:
        self._of_leaf, self._known = of_leaf, dict[Expr, Interval]()

    def __call__(self, formula: Expr) -> Interval:
        with np.errstate(all="ignore"):
            return self._bounds(formula)

    def _bounds(self, node: Expr) -> Interval:
        if (found := self._known.get(node)) is not None:
            return found
        if is_leaf(node):
            found = self._of_leaf(node) or Interval.at(np.float64(number_in(node)))
        elif is_table(node):
            low, high = self._bounds((table := table_of(node)).clock)
            is_plain = low is high
            found = Interval.at(table.at(low)) if is_plain else Interval(*table.extremes(low, high))
        else:
            function, enclose = _OPERATIONS[type(node)]
            operands = list(map(self._bounds, node.ufl_operands))
            if all(x.low is x.high for x in operands):
                found = Interval.at(function(*(x.low for x in operands)))
            else:
                found = enclose(function, *operands)
        self._known[node] = found
        return found


def _monotone(function: Callable, *operands: Interval) -> Interval:
    """For a function that never falls as an operand rises."""
    return Interval(function(*(x.low for x in operands)), function(*(x.high for x in operands)))


def _at_corners(function: Callable, *operands: Interval) -> Interval:
    """For one that is monotone in each operand, either way."""
    ends = [x[:1] if x.low is x.high else x for x in operands]
    values = np.broadcast_arrays(*(function(*corner) for corner in product(*ends)))
    return Interval(np.fmin.reduce(values), np.fmax.reduce(values))


def _even(function: Callable, x: Interval) -> Interval:
    nearest = np.maximum(np.maximum(x.low, -x.high), 0)
    return Interval(function(nearest), function(np.maximum(-x.low, x.high)))


def _of_positive(function: Callable, x: Interval) -> Interval:
    return _monotone(function, Interval(np.maximum(x.low, 0), x.high))


def _product(function: Callable, x: Interval, y: Interval) -> Interval:
    if x is y:
        return _even(np.square, x)
    return _at_corners(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), x, y)


def _quotient(function: Callable, x: Interval, y: Interval) -> Interval:
    has_pole = (y.low < 0) & (y.high > 0)
    low = np.where(has_pole | (y.high == 0), -np.inf, 1 / y.high)
    return _product(
        function, x, Interval(low, np.where(has_pole | (y.low == 0), np.inf, 1 / y.low))
    )


def _power(function: Callable, x: Interval, p: Interval) -> Interval:
    if p.low is not p.high or np.ndim(p.low) or p.low % 1:
        return _at_corners(function, Interval(np.maximum(x.low, 0), x.high), p)
    raised = (_monotone if p.low % 2 else _even)(lambda base: base ** abs(p.low), x)
    return raised if p.low >= 0 else _quotient(function, Interval.at(1.0), raised)


def _wave(crest: float, function: Callable, x: Interval) -> Interval:
    def holds(phase: float) -> np.ndarray:
        return np.floor((x.high - phase) / (2 * np.pi)) * 2 * np.pi + phase >= x.low

    low, high = _at_corners(function, x)
    return Interval(np.where(holds(crest + np.pi), -1.0, low), np.where(holds(crest), 1.0, high))


def _comparison(function: Callable, x: Interval, y: Interval) -> Interval:
    gap = x.low - y.high, x.high - y.low
    outcomes = [function(z, 0) for z in (*gap, np.clip(0, *gap))]
    return Interval(np.min(outcomes, axis=0), np.max(outcomes, axis=0))


def _choice(function: Callable, test: Interval, yes: Interval, no: Interval) -> Interval:
    low, high = (
        np.where(test.low, x, np.where(test.high, either(x, y), y))
        for x, y, either in zip(yes, no, (np.fmin, np.fmax), strict=True)
    )
    return Interval(low, high)


def _as_number(test: Callable) -> Callable:
    return lambda x, y: 1.0 * test(x, y)


def _in_doubles(function: Callable) -> Callable:
    return lambda *operands: function(*(np.asarray(x, dtype=float) for x in operands))


# For each operator: its function, and how to bound that.
_OPERATIONS: dict[type, tuple[Callable, Callable[..., Interval]]] = {
    nodes.Sum: (np.add, _monotone),
    nodes.Product: (np.multiply, _product),
    nodes.Division: (np.divide, _quotient),
    nodes.Power: (np.power, _power),
    nodes.Abs: (np.abs, _even),
    nodes.Cosh: (np.cosh, _even),
    nodes.Sqrt: (np.sqrt, _of_positive),
    nodes.Ln: (np.log, _of_positive),
    nodes.Sin: (np.sin, partial(_wave, np.pi / 2)),
    nodes.Cos: (np.cos, partial(_wave, 0.0)),
    nodes.Exp: (np.exp, _monotone),
    nodes.Sinh: (np.sinh, _monotone),
    nodes.Tanh: (np.tanh, _monotone),
    nodes.Atan: (np.arctan, _monotone),
    nodes.Erf: (_in_doubles(special.erf), _monotone),
    nodes.Real: (np.real, _monotone),
    nodes.Conj: (np.real, _monotone),
    nodes.MaxValue: (np.maximum, _monotone),
    nodes.MinValue: (np.minimum, _monotone),
    nodes.AndCondition: (np.minimum, _monotone),
    nodes.OrCondition: (np.maximum, _monotone),
    nodes.NotCondition: (lambda x: 1 - x, _at_corners),
    nodes.Asin: (lambda x: np.arcsin(np.clip(x, -1, 1)), _monotone),
    nodes.Acos: (lambda x: np.arccos(np.clip(x, -1, 1)), _at_corners),
    nodes.LT: (_as_number(np.less), _comparison),
    nodes.LE: (_as_number(np.less_equal), _comparison),
    nodes.GT: (_as_number(np.greater), _comparison),
    nodes.GE: (_as_number(np.greater_equal), _comparison),
    nodes.EQ: (_as_number(np.equal), _comparison),
    nodes.NE: (_as_number(np.not_equal), _comparison),
    nodes.Conditional: (np.where, _choice),
    # These bounds hold only where the intervals are narrow enough for the function to be monotone.
    nodes.Tan: (np.tan, _at_corners),
    nodes.Atan2: (np.arctan2, _at_corners),
    nodes.BesselJ: (_in_doubles(special.jv), _at_corners),
    nodes.BesselY: (_in_doubles(special.yv), _at_corners),
    nodes.BesselI: (_in_doubles(special.iv), _at_corners),
    nodes.BesselK: (_in_doubles(special.kv), _at_corners),
}
