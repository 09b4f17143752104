"""Notices every change, between steps, to what the forms depend on."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from firedrake_ks.discretisation.equations import Condition
from firedrake_ks.discretisation.expressions import Stamp, contents, inputs
from firedrake_ks.problem.dirichlet import conditions_of
from firedrake_ks.support.parallel import summed


class ChangeDetector:
    """Sees the coefficients' Constants and Functions, the boundary data, and the coordinates.

    Attributes:
        conditions: What the user's `DirichletBC`s held at the last look.
    """

    def __init__(
        self,
        coefficients: Sequence[Expr],
        bcs: Sequence[fd.DirichletBC],
        clock: fd.Constant | fd.Function,
        mesh: fd.MeshGeometry,
    ) -> None:
        self._coefficients, self._bcs, self._clock = coefficients, bcs, clock
        self._root = mesh.coordinates, contents(mesh.coordinates)
        self._meshes, self._comm = [self._root], mesh.comm
        self.conditions: tuple[Condition, ...] = ()
        self._accepted: Sequence[Condition] = ()
        self._stamp: list = []
        self._take(conditions_of(bcs))
        self.accept()

    def add_mesh(self, mesh: fd.MeshGeometry) -> None:
        """Watch this refinement of the first mesh, in place of any earlier one."""
        if mesh.coordinates is not self._meshes[-1][0]:
            self._meshes = [self._root, (mesh.coordinates, contents(mesh.coordinates))]

    def look(self, also: bool) -> tuple[bool, bool]:
        """Whether anything has changed since `accept`, and whether `also` holds on any rank."""
        if self._bcs and not _are_same(now := conditions_of(self._bcs), self.conditions):
            self._take(now)
        values = zip(self._watched, self._arrays, strict=True)
        changed = [array.tobytes() != self._seen.get(id(item)) for item, array in values]
        pairs = zip(changed, self._now(), self._stamp, strict=True)
        touched = [differs or now != seen for differs, now, seen in pairs]
        differs = any(changed) or not _are_same(self.conditions, self._accepted)
        moved = any(contents(coordinates) != seen for coordinates, seen in self._meshes)
        *everywhere, any_changed, any_moved, anywhere = summed(
            self._comm, [*touched, differs, moved, also]
        )
        if any_moved:
            raise ValueError(
                "the mesh's coordinates have changed since the stepper was built, and the model "
                "has no term for a moving mesh; move them back, or build a new stepper from "
                "stepper.fields, with t=stepper.t"
            )
        for item, flag in zip(self._watched, everywhere, strict=True):
            if flag:  # write access, so that all ranks' caches and halos go stale together
                item.dat.data  # noqa: B018
        self._stamp = self._now()
        return bool(any_changed), bool(anywhere)

    def increments(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By its id, the change since `accept` and the values of each item that was known then."""
        return {
            id(item): (array.ravel() - np.frombuffer(self._seen[id(item)]), array)
            for item, array in zip(self._watched, self._arrays, strict=True)
            if id(item) in self._known
        }

    def accept(self) -> None:
        """Take the present values as known."""
        self._seen = {id(item): contents(item) for item in self._watched}
        self._known = {id(item): item for item in self._watched}  # kept, or an id could be reused
        self._stamp, self._accepted = self._now(), self.conditions

    def _take(self, conditions: tuple[Condition, ...]) -> None:
        self.conditions = conditions
        found = inputs(*self._coefficients, *(condition.value for condition in conditions))
        self._watched = [item for item in found if item is not self._clock]
        self._now = Stamp(self._watched)
        self._arrays = [item.dat.data_ro for item in self._watched]
        self._stamp = self._now()


def _are_same(these: Sequence[Condition], those: Sequence[Condition]) -> bool:
    return these is those or all(
        this.value == that.value for this, that in zip(these, those, strict=True)
    )
