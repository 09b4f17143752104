"""Coefficients that follow a table in the time.

A table is one Constant with a row for each *piece*, the span between two of its times. Its formula
is a sum over a free index, so neither that nor its compiled kernel grows with the table.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from numbers import Real
from typing import Any, Literal

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Index, IndexSum, MultiIndex, Product
from ufl.core.expr import Expr

from firedrake_ks.discretisation.expressions import inputs
from firedrake_ks.support.arguments import is_global
from firedrake_ks.support.internals import IndexedLess

__all__ = ["timetable"]

# The columns. From START until END, the table gives VALUE + SLOPE (t − ANCHOR).
_START, _END, _ANCHOR, _VALUE, _SLOPE, _ONE, _ZERO = range(7)
_NEVER = 1e300  # kernels are compiled on the promise that no number is infinite
_MOST_SYMBOLS = 200  # each is a loop and two arguments of every kernel that holds the table


def timetable(
    t: fd.Constant | fd.Function,
    times: Iterable[float],
    values: Iterable[Any],
    between: Literal["line", "hold"] = "line",
) -> Expr:
    """A coefficient that has these values at these times. Steps land on each of the times.

        feed = ks.timetable(t, [0, 2, 5], [0.0, 1.0, 0.0], between="hold")

    Before the first time it has the first value, and after the last time the last.

    Args:
        t: The `Constant` that the stepper is given as `t=`.
        times: Increasing numbers, as a list, an array or a column of a DataFrame.
        values: One for each time: a number, a `Constant`, or a formula in x.
        between: "line" joins the values by straight lines, and "hold" keeps each until the next.
    """
    if not is_global(t):
        raise TypeError(
            f"t must be the clock itself, got {t!r}; write t = Constant(0.0), and pass it both "
            "here and as the stepper's t=. To shift or scale the table, change its times"
        )
    if between not in ("line", "hold"):
        raise ValueError(f'between must be "line" or "hold", got {between!r}')
    moments, entries = _checked_times(times), _listed("values", values)
    if len(entries) != len(moments):
        raise ValueError(
            f"a timetable needs one value for each time, got {len(moments)} times and "
            f"{len(entries)} values"
        )
    numbers, symbols = np.zeros(len(moments)), defaultdict(list)
    for row, entry in enumerate(entries):
        if isinstance(entry, Expr) and not (entry.ufl_shape or entry.ufl_free_indices):
            symbols[entry].append(row)
        else:
            numbers[row] = _number("values", row, entry, "a number, a Constant or a scalar formula")
    if len(symbols) > _MOST_SYMBOLS:
        raise ValueError(
            f"a timetable takes at most {_MOST_SYMBOLS} different Constants or formulas, got "
            f"{len(symbols)}; give as numbers the values that need not change"
        )
    terms = [_formula(t, moments, numbers, between)] if numbers.any() or not symbols else []
    for symbol, rows in symbols.items():
        weights = np.zeros(len(moments))
        weights[rows] = 1
        near = slice(max(rows[0] - 1, 0), rows[-1] + 2)
        terms.append(symbol * _formula(t, moments[near], weights[near], between))
    return _balanced_sum(terms)


class Table:
    """What a formula from `tables_in` holds, for evaluation without a kernel.

    Attributes:
        clock: Its t.
        breaks: Its times.
    """

    def __init__(self, formula: Expr) -> None:
        self.clock, pieces = sorted(inputs(formula), key=lambda item: len(item.ufl_shape))
        self._pieces = pieces.dat.data_ro
        self.breaks = self._pieces[1:, _START]

    def at(self, times: Any) -> Any:
        """The values at these times."""
        return self._in_piece(np.searchsorted(self.breaks, times, side="right"), times)

    def extremes(self, starts: Any, ends: Any) -> tuple[Any, Any]:
        """The least and greatest value between each start and its end."""
        starts, ends = np.broadcast_arrays(starts, ends)
        outer = self.at(starts), self.at(ends)
        low, high = np.array(np.minimum(*outer)), np.array(np.maximum(*outer))
        first, last = (np.searchsorted(self.breaks, x, side="right") for x in (starts, ends))
        for span in map(tuple, np.argwhere(first < last)):
            passed = np.arange(first[span], last[span])
            inner = self._in_piece(passed + 1, self.breaks[passed])
            low[span], high[span] = min(low[span], inner.min()), max(high[span], inner.max())
        return low, high

    def _in_piece(self, rows: Any, times: Any) -> Any:
        anchor, value, slope = (self._pieces[rows, x] for x in (_ANCHOR, _VALUE, _SLOPE))
        return value + slope * (np.clip(times, self.breaks[0], self.breaks[-1]) - anchor)


@lru_cache(maxsize=2 * _MOST_SYMBOLS)
def table_of(formula: Expr) -> Table:
    """That of a formula from `tables_in`. Each step asks many times."""
    return Table(formula)


def tables_in(expression: Expr) -> list[Expr]:
    """The parts of an expression that each read one table, in the same order on every rank."""
    found = [x for x in extract_type(expression, IndexSum) if _reads_table(x)]
    return sorted(found, key=lambda formula: [item.count() for item in inputs(formula)])


def with_own_tables(expression: Expr) -> Expr:
    """The same expression, with a copy of each table's Constant."""
    tables = [x for formula in tables_in(expression) for x in inputs(formula) if x.ufl_shape]
    copies = {table: fd.Constant(table.dat.data_ro) for table in tables}
    return ufl.replace(expression, copies) if copies else expression


def _reads_table(total: IndexSum) -> bool:
    summand = total.ufl_operands[0]
    return isinstance(summand, ufl.classes.Conditional) and isinstance(
        summand.ufl_operands[0], IndexedLess
    )


def _formula(t: Expr, times: np.ndarray, values: np.ndarray, between: str) -> Expr:
    pieces = np.zeros((len(times) + 1, 7))
    pieces[:, _ONE] = 1
    pieces[:, _START], pieces[:, _END] = [-_NEVER, *times], [*times, _NEVER]
    anchors = np.array([0, *range(len(times))])
    if between == "line":
        pieces[1:-1, _SLOPE] = np.diff(values) / np.diff(times)
        # From the end that is nearer to zero, so that round-off cannot change the sign there.
        anchors[1:-1] += abs(values[1:]) < abs(values[:-1])
    pieces[:, _ANCHOR], pieces[:, _VALUE] = times[anchors], values[anchors]
    table, i = fd.Constant(pieces), Index()
    # UFL adds only terms with the same free index, and its `*` would sum over a repeated one.
    line = table[i, _VALUE] + Product(table[i, _SLOPE], t * table[i, _ONE] - table[i, _ANCHOR])
    # Naming the last row tells tables of two lengths apart in Firedrake's cache of kernels, which
    # does not look at a Constant's shape.
    now = t * table[len(times), _ONE]
    zero = table[i, _ZERO]  # UFL's own would put the index's serial number into that cache's key
    until_end = ufl.conditional(IndexedLess(now, table[i, _END]), line, zero)
    within = ufl.conditional(IndexedLess(now, table[i, _START]), zero, until_end)
    return IndexSum(within, MultiIndex((i,)))


def _balanced_sum(terms: list[Expr]) -> Expr:
    """UFL walks a formula by recursion, so a long sum must not be deep."""
    half = len(terms) // 2
    return _balanced_sum(terms[:half]) + _balanced_sum(terms[half:]) if half else terms[0]


def _checked_times(times: Iterable[float]) -> np.ndarray:
    wanted = "a number, such as the hours since the start"
    given = enumerate(_listed("times", times))
    numbers = np.array([_number("times", row, time, wanted) for row, time in given])
    if not len(numbers):
        raise ValueError("a timetable needs at least one time, got none")
    for row in np.flatnonzero(np.diff(numbers) <= 0)[:1]:
        raise ValueError(
            f"times must increase, but times[{row + 1}] = {numbers[row + 1]:g} follows "
            f'{numbers[row]:g}; sort the rows, drop repeats, and use between="hold" for jumps'
        )
    return numbers


def _listed(name: str, column: Any) -> list[Any]:
    is_column = isinstance(column, Iterable) and not isinstance(column, str | bytes | dict | set)
    if not is_column or getattr(column, "ndim", 1) != 1 or getattr(column, "ufl_shape", 1) == ():
        raise TypeError(f"{name} must be a list, a flat array or one column, got {column!r}")
    return list(column)


def _number(name: str, row: int, entry: Any, wanted: str) -> float:
    # NumPy counts a duration among the integers, in a unit that the user never chose.
    if not isinstance(entry, Real | np.bool_) or isinstance(entry, np.timedelta64):
        raise TypeError(f"{name}[{row}] must be {wanted}, got {entry!r}")
    if not np.isfinite(number := float(entry)):
        raise ValueError(f"{name}[{row}] must be finite, got {number}; drop that row, or fill it")
    return number
