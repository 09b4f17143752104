"""Newton's method on all fields at once, with the exact Jacobian of a mixed form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from firedrake_ks.discretisation.layout import Layout, load
from firedrake_ks.solvers import defaults
from firedrake_ks.solvers.convergence import (
    ROUND_OFF,
    Criterion,
    Reason,
    SolveError,
    audited_error,
    outgrew_scale,
    skips_convergence,
    weakly,
)
from firedrake_ks.solvers.matrices import largest_in_rows, pin
from firedrake_ks.solvers.options import Options
from firedrake_ks.support.parallel import sum_over_ranks

NEWTON_TYPES = ("newtonls", "newtontr", "newtontrdc", "ksponly")


@dataclass(frozen=True)
class Prescribed:
    """Entries of the unknown that take given values."""

    entries: np.ndarray
    values: Callable[[np.ndarray], np.ndarray]  # of the unknown


class CoupledNewton:
    """Solves form = 0 for a mixed `unknown`, which holds the values of `layout` once or more.

    What is not local, the whole-space potential and the subtracted mean, enters the residual only.
    """

    def __init__(
        self,
        form: ufl.Form,
        unknown: fd.Function,
        layout: Layout,
        options: Options,
        name: str,
        rtol: float,
    ) -> None:
        self._unknown, self._layout, self._options = unknown, layout, options
        space = unknown.function_space()
        self._shape = len(space) // len(layout.spaces), layout.size
        self._residual = get_assembler(form)
        self._jacobian = get_assembler(fd.derivative(form, unknown), mat_type="aij")
        self._vector, self._matrix = fd.Cofunction(space.dual()), self._jacobian.allocate()
        self._x, self._f, self._rows, self._columns = (
            space.dof_dset.layout_vec.duplicate() for _ in range(4)
        )

        given = options.under(name)
        own = defaults.newton_options(space[0], len(space), layout.scalars < len(layout.spaces))
        own = defaults.without_overridden(own, given)
        shared = ("snes_rtol", "snes_atol", "snes_max_it", "snes_monitor", "snes_converged_reason")
        own |= {key: options.given[key] for key in shared if key in options.given}
        self._defaults = {name + key: value for key, value in own.items()}

        self.snes = PETSc.SNES().create(unknown.comm)
        self.snes.setOptionsPrefix(options.prefix + name)
        self.snes.setFunction(weakly(self._evaluate), self._f)
        self.snes.setJacobian(weakly(self._update), self._matrix.petscmat)
        self.snes.setConvergenceTest(weakly(self._judge))
        self.snes.setTolerances(rtol=rtol, atol=ROUND_OFF)
        with options.inserted(self._defaults):
            self.snes.setFromOptions()
        self._unchecked = skips_convergence(self.snes, given)
        if self.snes.ksp.pc.getType() == "fieldsplit":
            splits = [(str(i), indices) for i, indices in enumerate(space.dof_dset.field_ises)]
            self.snes.ksp.pc.setFieldSplitIS(*splits)

    @PETSc.Log.EventDecorator("KSNewton")
    def solve(
        self,
        guess: np.ndarray,
        scale: np.ndarray,
        change: float,
        prescribed: Sequence[Prescribed],
        singular: Sequence[int],
    ) -> np.ndarray:
        """The solution. `singular` has the fields with constants as a null space."""
        layout, self._prescribed = self._layout, prescribed
        self._singular = [
            (
                slice(first + layout.places[i].start, first + layout.places[i].stop),
                layout.volumes[i],
            )
            for first in layout.size * np.arange(self._shape[0])
            for i in singular
        ]
        values = self._iterate(guess, scale, change)
        if outgrew_scale(self.snes, self.snes.its, values):
            stages = abs(values).reshape(self._shape)
            sizes = [layout.scale(row, layout.mean_sizes(row)) for row in stages]
            values = self._iterate(guess, scale + np.ravel(sizes), change)
        if self.snes.getConvergedReason() <= 0:
            raise SolveError.of(self.snes)
        return values

    def _iterate(self, guess: np.ndarray, scale: np.ndarray, change: float) -> np.ndarray:
        self._scale = scale
        self._criterion = Criterion(change, patience=8)
        self._x.array_w[:] = guess / scale
        self._columns.array_w[:] = scale
        self._linearise(self._x, equilibrate=True)
        self._iterates = [first := self._x.array_r.copy()]
        with self._options.inserted(self._defaults):
            self.snes.solve(None, self._x)
        if self.snes.getConvergedReason() > 0 and not (self._criterion.is_met or self._unchecked):
            _, moved, effect, after = self._norms(first, self._x.array_r.copy())
            self._criterion.confirm(self.snes, audited_error(after, moved, effect), moved)
        return self._load(self._x.array_r)

    def _judge(self, iteration: int, norms: tuple[float, float, float]) -> int:
        _, step, residual = norms
        if iteration == 0:
            return Reason.CONVERGED_FNORM_ABS if residual == 0 else Reason.ITERATING
        self._iterates = [self._iterates[-1], self._x.array_r.copy()]
        return self._criterion.judge(self.snes, step, self._audit)

    def _audit(self) -> float:
        """The error before the last step."""
        return audited_error(*self._norms(*self._iterates)[:3])

    def _norms(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Those of F(old), new − old, F(new) − F(old) and F(new)."""
        before, after = self._defect(old), self._defect(new)
        squares = [part @ part for part in (before, new - old, after - before, after)]
        return np.sqrt(sum_over_ranks(self._unknown.comm, squares))

    def _load(self, x: np.ndarray) -> np.ndarray:
        values = x * self._scale
        for place, volumes in self._singular:
            values[place] -= volumes.mean(values[place])
        load(self._unknown.subfunctions, values)
        return values

    def _evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._defect(x.array_r)

    def _defect(self, x: np.ndarray) -> np.ndarray:
        values = self._load(x)
        parts = self._residual.assemble(tensor=self._vector).subfunctions
        defect = np.concatenate([part.dat.data_ro for part in parts], axis=None)
        for place, volumes in self._singular:
            volumes.subtract_mean(defect[place])
        defect *= self._rows.array_r
        for given in self._prescribed:
            where = given.entries
            defect[where] = (values[where] - given.values(values).ravel()) / self._scale[where]
        return defect

    def _update(self, x: PETSc.Vec, operator: PETSc.Mat, _: PETSc.Mat) -> None:
        if self.snes.its:  # the first is there already
            self._linearise(x)
        if operator != self._matrix.petscmat:  # matrix-free, and so it learns of x
            operator.assemble()

    def _linearise(self, x: PETSc.Vec, equilibrate: bool = False) -> None:
        """Assemble the Jacobian. `equilibrate` weighs each row anew, by its largest entry."""
        self._load(x.array_r)
        matrix = self._jacobian.assemble(tensor=self._matrix).petscmat
        matrix.diagonalScale(None, self._columns)
        if equilibrate:  # so that line searches see no units
            largest = largest_in_rows(matrix)
            self._rows.array_w[:] = 1 / np.where(largest > 0, largest, 1.0)
        matrix.diagonalScale(self._rows, None)
        if self._singular:
            pin(matrix, self._layout.spaces[0], [place.start for place, _ in self._singular])
        for given in self._prescribed:
            matrix.zeroRows((given.entries + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
