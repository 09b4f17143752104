"""Fills a history, a row a step."""

from collections.abc import Mapping

import numpy as np

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.history.table import COLUMNS, FIELD_COLUMNS, FLUID_COLUMNS, GAIN_COLUMNS, History

_SHARED = ("t", "dt", "free_energy")


class Recorder:
    """Owns the arrays behind a `History`. A field's column has a key such as "v.mass".

    Args:
        offset: What had grown and crossed the walls before the history starts, a row a field.
        stored: The `columns` of an earlier recorder, to go on from.

    Attributes:
        continues: Whether the next run adds to this history, and starts no new one.
    """

    def __init__(
        self,
        equations: Equations,
        offset: np.ndarray,
        stored: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.history, self.offset, self.continues = History(equations.mesh.comm), offset, False
        self.history.symmetry = equations.model.symmetry
        self._species = list(equations.species)
        by_field, names = self.history.by_field, equations.names
        own = [(names[i], column) for i in equations.fluid[:1] for column in FLUID_COLUMNS]
        own += [(names[i], column) for column in FIELD_COLUMNS for i in equations.scalars]
        own += [(names[i], column) for i in equations.species for column in GAIN_COLUMNS]
        self._keys = [*_SHARED, *(f"{name}.{column}" for name, column in own)]
        # Each place that shows a column: a dict, its key there, and the column's row in the store.
        self._places = [(self.history, key, row) for row, key in enumerate(_SHARED)]
        for i in *equations.species, *equations.signals, *equations.fluid[:1]:
            by_field[names[i]] = {}
            for row, (name, column) in enumerate(own, len(_SHARED)):
                if name == names[i]:
                    self._places.append((by_field[name], column, row))  # type: ignore[arg-type]
                    if i == equations.species[0] and column in COLUMNS:
                        self._places.append((self.history, column, row))
                    if not equations.model.titles:  # a KellerSegel's table keeps its few columns
                        self._places.append((self.history, f"{name}.{column}", row))
        stored = stored or dict.fromkeys([*self._keys, "vertices"], np.empty(0))
        self._store = np.array([stored[key] for key in self._keys], dtype=float)
        self._vertices = np.array(stored["vertices"], dtype=int)
        self._count = len(self._vertices)
        self._show()

    def append(
        self,
        shared: list[float],
        vertices: int,
        measures: list[list[float]],
        gains: np.ndarray | float,
    ) -> None:
        """Add a row. `shared` has t, dt, the free energy and any `FLUID_COLUMNS`.

        `measures` has a row for each of `FIELD_COLUMNS`.
        """
        if self._count == len(self._vertices):
            more = self._count + 64
            self._store = np.pad(self._store, ((0, 0), (0, more)))
            self._vertices = np.pad(self._vertices, (0, more))
        own = (gains - self.offset).tolist()
        rows = shared, *measures, *(own[i] for i in self._species)
        self._store[:, self._count] = [x for row in rows for x in row]
        self._vertices[self._count] = vertices
        self._count += 1
        self._show()

    def columns(self) -> dict[str, np.ndarray]:
        """All that has been recorded."""
        rows = dict(zip(self._keys, self._store[:, : self._count], strict=True))
        return rows | {"vertices": self._vertices[: self._count]}

    def _show(self) -> None:
        rows = list(self._store[:, : self._count])
        for place, key, row in self._places:
            place[key] = rows[row]
        self.history["vertices"] = self._vertices[: self._count]
