"""What has been built for the latest small mesh and its refinements, kept for the next run.

Fits, sweeps and convergence studies solve on one mesh again and again. On a small one, building
takes longer than solving does.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import firedrake as fd
from ufl.core.expr import Expr

from firedrake_ks.discretisation.expressions import contents, inputs, symbolic_operators

Item = TypeVar("Item")

# A *weight* is the memory that so many nodes' matrices take.
_ROOM, _HEAVIEST = 40_000, 15_000
_OF_A_MESH = 250  # each item may be the last that holds one
_OF_VALUES = 0.05  # for each node, of what has no matrix


class Shelf:
    """Items by their keys. When it is full, those that have been unused for longest are dropped."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._items: dict[Hashable, tuple[Any, float]] = {}

    def has_room_for(self, nodes: int) -> bool:
        """Whether it keeps what belongs to a space of so many."""
        return nodes <= min(self._room, _HEAVIEST)

    def get(self, key: Hashable) -> Any:
        """The item, or `None`."""
        if (entry := self._items.pop(key, None)) is None:
            return None
        self._items[key] = entry
        return entry[0]

    def put(self, key: Hashable, item: object, nodes: int, has_matrices: bool = False) -> None:
        """Keep one that belongs to a space of so many nodes, unless those are too many."""
        self._items.pop(key, None)
        if self.has_room_for(nodes):
            self._items[key] = item, _OF_A_MESH + nodes * (1 if has_matrices else _OF_VALUES)
        while sum(weight for _, weight in self._items.values()) > self._room:
            del self._items[next(iter(self._items))]

    def kept(
        self,
        key: Hashable,
        space: fd.FunctionSpace,
        make: Callable[[], Item],
        formulas: Sequence[Expr] = (),
    ) -> Item:
        """What `make` gives for this key and space, and for the formulas' present values."""
        # An external operator may change with no sign of it in its operands.
        if not self.has_room_for(space.dim()) or any(map(symbolic_operators, formulas)):
            return make()
        key, values = (key, space, *formulas), list(map(contents, inputs(*formulas)))
        if (entry := self.get(key)) is None or entry[1] != values:
            self.put(key, entry := (make(), values), space.dim())
        return entry[0]


class _Shelves:
    """The one shelf hangs on its mesh, and so goes with that, or when another mesh gets one."""

    def __init__(self) -> None:
        self._owner: Callable[[], Any] = lambda: None
        self._places = b""

    def __call__(self, mesh: fd.MeshGeometry) -> Shelf:
        """That of the user's mesh. On several ranks it has no room, as they could disagree."""
        if mesh.comm.size > 1 or mesh.cell_set.size > 2 * _HEAVIEST:
            return Shelf(0)
        owner, places = self._owner(), contents(mesh.coordinates)
        if owner is not mesh or places != self._places:
            if owner is not None:
                owner.firedrake_ks_shelf = None
            mesh.firedrake_ks_shelf = Shelf(_ROOM)
            self._owner, self._places = weakref.ref(mesh), places
        return mesh.firedrake_ks_shelf


shelf_of = _Shelves()
