"""The steady equations with one more unknown and equation for each freedom that they leave."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from firedrake_ks.problem.partials import Parameter
from firedrake_ks.solvers.coupled import CoupledSystem
from firedrake_ks.steady.place import Place
from firedrake_ks.support.parallel import Stacking, greatest_size, sum_over_ranks

NOTHING = np.empty(0)


class Border(NamedTuple):
    """One more unknown μ, which adds μ · `column` to F, and one more equation.

    That is row · u + `by_parameter` · p + `by_second` · q = `target`, for the two parameters p and
    q. In a border with no `row`, μ stands for row · u.

    Attributes:
        column: It may be `NOTHING`, and so may `row`.
        name: That of the number in a `Place` which μ is, if any. `span` is about its size.
        constant: That which μ stands for in the model, if any does. Then the column is ∂F/∂μ.
    """

    column: np.ndarray = NOTHING
    row: np.ndarray = NOTHING
    target: float = 0.0
    by_parameter: float = 0.0
    by_second: float = 0.0
    name: str = ""
    constant: Parameter | None = None
    span: float = 0.0


class BorderedSystem:
    """`inner` with its borders. The last one's μ is the parameter p.

    Each rank holds its entries of one field after another, and the last rank the μ too.

    Args:
        borders: Gives them, for the Constants' present values.
    """

    def __init__(self, inner: CoupledSystem, borders: Callable[[], list[Border]]) -> None:
        self.inner, self.problem, self.parts = inner, inner.problem, inner.parts
        self.is_local = inner.is_local
        self._current, self._borders = borders, borders()
        self.names = [border.name for border in self._borders]
        self._comm, self._size = inner.problem.comm, sum(inner.counts)
        self._own = len(self._borders) * (self._comm.rank == self._comm.size - 1)
        self.counts = [*inner.counts, self._own]

    def joined(self, own: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """The vector of the fields' entries and the μ."""
        return np.concatenate([own, extra[: self._own]])

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse, with the μ on every rank."""
        extra = z[self._size :] if self._own else np.zeros(len(self._borders))
        return z[: self._size], sum_over_ranks(self._comm, extra)

    def unknown_at(self, place: Place) -> np.ndarray:
        """The one that has its values and its numbers, and no other μ."""
        extra = [getattr(place, name) if name in place.numbers else 0.0 for name in self.names]
        return self.joined(self.inner.unknown_at(place.values), np.array(extra))

    def numbers(self, extra: np.ndarray) -> dict[str, float]:
        """Those of a `Place` among the μ."""
        return {x: float(y) for x, y in zip(self.names, extra, strict=True) if x in Place.numbers}

    @property
    def last(self) -> np.ndarray:
        """The μ in which only p is 1."""
        return np.eye(len(self._borders))[-1]

    def scale(self, sizes: np.ndarray) -> np.ndarray:
        """That of each unknown, after `linearise`. A μ's makes it weigh as other terms do."""
        layout, terms = self.problem.layout, self.inner.term_sizes(sizes)
        extra = np.array([border.span or 1.0 for border in self._borders])
        for k, border in enumerate(self._borders):
            if border.column is not NOTHING:
                peaks = np.array(
                    [greatest_size(self._comm, x) for x in layout.split(border.column)]
                )
                is_felt = (peaks > 0) & (terms > 0)
                extra[k] = (terms[is_felt] / peaks[is_felt]).min() if is_felt.any() else 1.0
        return self.joined(sizes, extra)

    def pole_between(self, old: np.ndarray, new: np.ndarray) -> bool:
        return self.inner.pole_between(old[: self._size], new[: self._size])

    def residual(self, z: np.ndarray) -> np.ndarray:
        own, extra = self._taken(z)
        rows, values = self.inner.residual(own), self.inner.stages(own)[0]
        for border, factor in zip(self._borders, extra, strict=True):
            rows += 0.0 if border.column is NOTHING else factor * border.column
        sums = [0.0 if border.row is NOTHING else border.row @ values for border in self._borders]
        gaps = sum_over_ranks(self._comm, sums) + self._corner() @ extra
        return self.joined(rows, gaps - [border.target for border in self._borders])

    def linearise(self, z: np.ndarray) -> None:
        own, _ = self._taken(z)
        self.inner.linearise(own)
        self._columns = {
            k: np.nan_to_num(  # as the derivative of a power by its exponent is, at 0
                self.inner.tangent(np.zeros(self._size), {border.constant: np.ones(1)})
            )
            for k, border in enumerate(self._borders)
            if border.constant is not None
        }

    def apply(self, z: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The derivative, or its transpose, times a vector."""
        (own, extra), borders = self.split(z), self._with_columns()
        rows, sums = self.inner.apply(own, transposed), []
        for border, factor in zip(borders, extra, strict=True):
            column, row = border[:2][:: -1 if transposed else 1]
            rows += 0.0 if column is NOTHING else factor * column
            sums.append(0.0 if row is NOTHING else row @ own)
        corner = self._corner().T if transposed else self._corner()
        return self.joined(rows, sum_over_ranks(self._comm, sums) + corner @ extra)

    def pattern(self, stacking: Stacking) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield from self.inner.pattern(stacking)
        own = stacking.firsts[0] + np.arange(self._size)
        extra = np.arange(stacking.total - len(self._borders), stacking.total)
        for number in extra:
            yield own, np.full_like(own, number)
            yield np.full_like(own, number), own
        yield np.repeat(extra, self._own), np.tile(extra[: self._own], len(extra))

    def entries(self) -> Iterator[np.ndarray]:
        yield from self.inner.entries()
        for border in self._with_columns():
            yield from (np.zeros(self._size) if x is NOTHING else x for x in border[:2])
        yield self._corner()[:, : self._own].ravel()

    def _with_columns(self) -> list[Border]:
        borders = enumerate(self._borders)
        return [x._replace(column=self._columns.get(k, x.column)) for k, x in borders]

    def _taken(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, extra = self.split(z)
        pairs = zip((border.constant for border in self._borders), extra, strict=True)
        if changed := [(x, value) for x, value in pairs if x is not None and float(x) != value]:
            for constant, value in changed:
                constant.assign(value)
            self._borders = self._current()
        return own, extra

    def _corner(self) -> np.ndarray:
        corner = np.diag([float(border.row is NOTHING) for border in self._borders])
        corner[:, -1] = [border.by_parameter for border in self._borders]
        if "second" in self.names:
            corner[:, self.names.index("second")] = [border.by_second for border in self._borders]
        return corner
