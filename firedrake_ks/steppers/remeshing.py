"""When a workspace moves to a finer or a coarser mesh."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from firedrake_ks.adaptivity.coarsening import Coarsening, cells_needed, coarsen
from firedrake_ks.adaptivity.gauge import Coarseness
from firedrake_ks.adaptivity.initial_data import resolve_data
from firedrake_ks.adaptivity.lineage import Lineage
from firedrake_ks.adaptivity.refinement import Refinement, excess_of, is_too_coarse, refined
from firedrake_ks.discretisation.simplex import is_p1
from firedrake_ks.steppers.workspace import Workspace

_PILOT_RESOLUTION = 0.3  # enough to judge the drift
_SIGNAL_ROUNDS = 3  # no number would resolve a jump
_EASED = 0.8  # a solution that needs this share of its cells is worth a look


class Remesher:
    """Keeps the mesh of `work` fine enough for its solution, and not far finer.

    Attributes:
        full_at: The limit on vertices at which refinement has stopped, or 0.
        need: The most cells that the solution has needed since coarsening was last tried.
        share: The mesh is coarsened when this share of its cells would do.
    """

    def __init__(self, work: Workspace) -> None:
        self._work, self.full_at, self.need, self.share = work, 0, 0.0, 0.75

    def load(
        self, t: float, data: Sequence[Any], species: Sequence[int], wanted: Refinement
    ) -> None:
        """Refine for the data, and then for what only the signals show: bends and the drift."""
        work = self._work

        def resolve(refinement: Refinement) -> None:
            work.load(t, resolve_data(work.lineage, data, species, refinement))
            for name, given, field in zip(work.equations.names, data, work.fields, strict=True):
                title = work.equations.model.titles.get(name, name)
                field.rename(given.name() if is_p1(given) else title)

        resolve(pilot := replace(wanted, resolution=max(wanted.resolution, _PILOT_RESOLUTION)))
        resolution = wanted.resolution / self._coarseness().drift_factor
        if resolution < pilot.resolution / 1.1:
            # Anew: the pilot's transition cells would be left as seams, which scatter the drift.
            work.lineage = Lineage(work.lineage.root)
            resolve(replace(wanted, resolution=resolution))
        has_formula = any(isinstance(data[i], Expr) and not is_p1(data[i]) for i in species)
        for _ in range(_SIGNAL_ROUNDS if has_formula else 0):
            sizes, mesh = self._coarseness().signals, work.lineage.mesh
            if not is_too_coarse(wanted, sizes, mesh):
                return
            if not (transfer := refined(wanted, mesh, excess_of(wanted, sizes))):
                return
            work.lineage.extend(transfer)
            resolve(wanted)

    @no_annotations
    def adapt(self, refinement: Refinement) -> None:
        """Change the mesh until it resolves the present solution, or is full."""
        work, may_coarsen = self._work, True
        while True:
            mesh, sizes = work.lineage.mesh, self._coarseness().total
            excess, is_full = excess_of(refinement, sizes), refinement.max_vertices <= self.full_at
            must_refine = not is_full and is_too_coarse(refinement, sizes, mesh)
            if may_coarsen and (smaller := self._coarsening(excess, refinement, must_refine)):
                work.move(smaller, smaller.lineage)
                self.full_at = 0
            elif not must_refine:
                return
            elif transfer := refined(refinement, mesh, excess):
                work.lineage.extend(transfer)
                work.move(transfer, work.lineage)
            else:
                self.full_at = refinement.max_vertices
                return
            may_coarsen = may_coarsen and not smaller

    @no_annotations
    def _coarseness(self) -> Coarseness:
        return self._work.gauge.coarseness(self._work.past[-1].values)

    def _coarsening(
        self, excess: np.ndarray, refinement: Refinement, must_change: bool
    ) -> Coarsening | None:
        """A far smaller mesh, on which a second core or a low bump is still resolved."""
        work = self._work
        need = cells_needed(work.lineage, np.minimum(excess, 2))
        self.need = max(self.need, need)
        if not work.lineage.is_refined or not (must_change or need < _EASED * self.need):
            return None
        self.need = need
        local = work.gauge.local_coarseness(work.past[-1].values)
        kept = np.minimum(local / refinement.resolution, 1)
        return coarsen(work.lineage, np.clip(excess, kept, 2), self.share)
