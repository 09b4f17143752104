"""The record of a run."""

import csv
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from firedrake_ks.parallel import on_root
from firedrake_ks.paths import user_path

__all__ = ["History", "Snapshot"]

COLUMNS = ("t", "mass", "min", "max", "second_moment", "free_energy", "dt", "vertices")


class Snapshot(NamedTuple):
    """Copies of the fields at the time t."""

    t: float
    density: fd.Function
    signal: fd.Function


class History(dict[str, np.ndarray]):
    """One entry a step, the start included, in each of the columns below. Every rank has all of it.

    A column is an attribute and a key: `history.max`, `history["max"]`, and
    `pandas.DataFrame(history)`. Integrals use the lumped rule.

    Attributes:
        t: The time.
        mass: ∫ n.
        min: The least n.
        max: The greatest n.
        second_moment: ∫ n |x − centre|².
        free_energy: As `diagnostics.free_energy`.
        dt: The step that led here, and 0 at the start.
        vertices: The size of the mesh.
        centre: The point of the second moment.
        snapshots: A `Snapshot` for each time that `run` was given.
        undefined: For each column that is NaN because it means nothing for the model, the reason.
    """

    def __init__(self, comm: MPI.Comm = fd.COMM_WORLD) -> None:
        self._comm = comm
        self._fill(dict.fromkeys(COLUMNS, ()))
        self.centre: tuple[float, ...] | None = None
        self.snapshots: list[Snapshot] = []
        self.undefined: dict[str, str] = {}

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in COLUMNS:
            raise AttributeError(f"History has no {name!r}; its columns are {', '.join(COLUMNS)}")
        return self[name]

    def __repr__(self) -> str:
        return f"<History of {len(self.t)} entries: {', '.join(COLUMNS)}>"

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write a header and one row an entry, to full precision. Call it on every rank."""

        def write() -> None:
            target = user_path(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("w", newline="", encoding="utf-8") as file:
                rows = zip(*(self[name].tolist() for name in COLUMNS), strict=True)
                csv.writer(file).writerows([COLUMNS, *rows])

        on_root(self._comm, write)

    @classmethod
    def _restored(
        cls,
        comm: MPI.Comm,
        columns: Mapping[str, np.ndarray],
        centre: Sequence[float] | None,
        undefined: Mapping[str, str],
    ) -> "History":
        history = cls(comm)
        history._fill(columns)
        history.centre = None if centre is None else tuple(centre)
        history.undefined.update(undefined)
        return history

    def _append(self, **row: float) -> None:
        count = len(self["t"])
        for name in COLUMNS:
            if count == len(self._stores[name]):
                self._stores[name] = np.resize(self._stores[name], 2 * count + 64)
            self._stores[name][count] = row[name]
            self[name] = self._stores[name][: count + 1]

    def _fill(self, columns: Mapping[str, ArrayLike]) -> None:
        self._stores = {
            name: np.array(columns[name], dtype=int if name == "vertices" else float)
            for name in COLUMNS
        }
        self.update(self._stores)
