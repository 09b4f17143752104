"""What a stepper builds from its equations, and may take over from one that is gone.

To that stepper's forms, the new one's numbers and Constants are a change like any between steps.
Nothing is kept of what a run has learnt, so a result does not depend on the runs before it.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakSet

import firedrake as fd
import numpy as np

from firedrake_ks.adaptivity.error_indicator import ErrorIndicator, indicator_of
from firedrake_ks.adaptivity.invasion import Invasion
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.discretisation.checks import timed_terms
from firedrake_ks.discretisation.equations import Condition, Equations
from firedrake_ks.discretisation.expressions import contents
from firedrake_ks.discretisation.likeness import outline_of, paired_numbers
from firedrake_ks.discretisation.nodal import AtNodes
from firedrake_ks.discretisation.shelf import shelf_of
from firedrake_ks.models.walls import Outflow
from firedrake_ks.problem.problem import Problem
from firedrake_ks.support.garbage import make_room

Item = TypeVar("Item")

_ALIKE = 4  # kits of one outline: a loop builds each stepper while the last one is still there


class OnMesh:
    """The problem on one mesh, and all that follows from it.

    Attributes:
        timed: The coefficients that the time may take out of their range.
    """

    def __init__(self, problem: Problem, lineage: Lineage) -> None:
        self.problem, equations = problem, problem.equations
        self.timed = timed_terms(equations, problem.clock)
        self.at_nodes = AtNodes(equations.coefficients, ())
        self.invasion = Invasion(equations, self.at_nodes)
        self._root, self._kept = lineage.root, dict[Hashable, Any]()

    @cached_property
    def error_indicator(self) -> ErrorIndicator:
        """What the fields ask of the mesh."""
        equations = self.problem.equations
        return ErrorIndicator.of(equations, indicator_of(equations.space, self._root))

    @cached_property
    def at_open_walls(self) -> np.ndarray:
        """Marks the owned cells at a wall that can feed or drain an evolving scalar."""
        equations, space = self.problem.equations, self.problem.equations.space
        marks = np.zeros(space.node_set.total_size)
        for i in filter(equations.evolves, equations.scalars):
            marks[self.problem.of_field[i].constraint.nodes] = 1
            for where, wall in equations.model.fields[equations.names[i]].walls.items():
                marks[space.boundary_nodes(where)] += not isinstance(wall, Outflow)
        return abs(self.error_indicator.indicator.at_centres(marks[: space.dof_dset.size])) > 1e-9

    def kept(self, name: str, key: Hashable, make: Callable[[], Item]) -> Item:
        """What `make` gives, which is called again only if this name last had another key."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        return self._kept[name][1]

    def forget(self) -> None:
        """Drop what a run has learnt."""
        self.problem.forget()
        if "error_indicator" in self.__dict__:
            self.error_indicator.forget()


class Kit:
    """A model's equations on the user's mesh, and its clock.

    Attributes:
        users: Those who work with it. While there is any, no other stepper gets it.
        is_reusable: Whether one may get it after that.
    """

    def __init__(self, equations: Equations, clock: Any, prefix: str, is_reusable: bool) -> None:
        self.equations, self.clock, self._prefix = equations, clock, prefix
        self.users: WeakSet = WeakSet()
        self.is_reusable = is_reusable
        held = [*equations.coefficients.inputs, clock]
        self._functions = [x for x in held if isinstance(x, fd.Function)]
        self._known = self._of_functions() if is_reusable else []

    @classmethod
    def of(cls, equations: Equations, clock: Any, prefix: str, is_reusable: bool) -> "Kit":
        """One for these equations, with the user's clock or else one of its own."""
        shelf, outline = shelf_of(equations.mesh), outline_of(equations)
        is_reusable &= outline is not None and shelf.has_room_for(equations.space.dim())
        key = "kits", outline, prefix, clock
        kits = (shelf.get(key) or []) if is_reusable else []
        for kit in kits:
            if kit.takes_over(equations):
                return kit
        kit = cls(equations, fd.Constant(0.0) if clock is None else clock, prefix, is_reusable)
        if is_reusable:
            shelf.put(key, [kit, *kits[: _ALIKE - 1]], equations.space.dim())
        return kit

    def takes_over(self, equations: Equations) -> bool:
        """If it is idle and they are alike, take their numbers and say so."""
        if self.users or not self.is_reusable:
            return False
        pairs = paired_numbers(self.equations.coefficients, equations.coefficients)
        if pairs is None:
            return False
        for own, given in pairs:
            own.dat.data[...] = given.dat.data_ro
        for item, now, then in zip(self._functions, self._of_functions(), self._known, strict=True):
            if now != then:  # write access, so that what was assembled from it goes stale
                item.dat.data  # noqa: B018
        self._known = self._of_functions()
        return True

    def on_mesh(self, lineage: Lineage, conditions: Sequence[Condition]) -> OnMesh:
        """What belongs to the last mesh of `lineage`, for the coefficients as they are now."""
        # A refinement's problem holds that lineage's own copies of the Functions.
        is_kept = self.is_reusable and not (lineage.is_refined and self._functions)
        found = lineage.shelf.get(key := (self, lineage.mesh)) if is_kept else None
        if found is not None and _is_current(found.problem.equations):
            found.forget()
            return found
        make_room(lineage.mesh.comm, lineage.space.dim())
        equations = self.equations
        if lineage.is_refined or not _is_current(equations):
            equations = equations.rewritten(lineage.mesh, lineage.lift)
        problem = Problem(equations, conditions, lineage.lift(self.clock), self._prefix)
        built = OnMesh(problem, lineage)
        if is_kept:
            lineage.shelf.put(key, built, lineage.space.dim(), has_matrices=True)
        return built

    def _of_functions(self) -> list:
        """Their state. A kept `dat.data` array changes one without a trace in its version."""
        return [(x.dat.dat_version, contents(x)) for x in self._functions]


def _is_current(equations: Equations) -> bool:
    return equations.present_structure() == equations.structure
