"""A term that is a UFL form: its vector, and its derivatives by the fields and by parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from firedrake_ks.problem.assembly import Assembled, is_best_cellwise
from firedrake_ks.problem.partials import Differentiable


class Residual:
    """A linear form in the fields: the sum of a `nonlinear` and an `affine` part, if there is one.

    Kept matrices evaluate the affine part, where that is faster than its kernel.

    Args:
        mass: The form of M u_t for a given u_t, if the equation has one.

    Attributes:
        holds_mass: Whether the one kernel adds that too, as it is best applied cell by cell.
    """

    def __init__(
        self,
        fields: Sequence[fd.Function],
        nonlinear: ufl.Form | None = None,
        affine: ufl.Form | None = None,
        mass: Callable[[fd.Function], ufl.Form] | None = None,
    ) -> None:
        first, *other = (form for form in (nonlinear, affine) if form is not None)
        self.form, self._fields = sum(other, first), fields
        self.holds_mass = self._has_rate = False
        if is_best_cellwise(space := first.arguments()[0].function_space()):
            nonlinear, affine = self.form, None
            if mass is not None:
                self.holds_mass, self._rate = True, fd.Function(space)
                nonlinear += mass(self._rate)
        self._vector = None if nonlinear is None else Assembled(nonlinear)
        self._affine = None if affine is None else _Affine(affine, fields)

    @cached_property
    def jacobian(self) -> dict[int, Assembled]:
        """The derivative by each field that the form depends on."""
        if self._affine and not self._vector:
            return self._affine.jacobian
        return _jacobian(self.form, self._fields)

    @cached_property
    def by_parameter(self) -> Differentiable:
        """The derivatives by the Constants and Functions in the coefficients."""
        return Differentiable(self.form)

    def prepare(self) -> None:
        """Take note of changed coefficients."""
        if self._affine:
            self._affine.prepare()

    def __call__(self) -> np.ndarray:
        """The owned entries at the fields' present values, in a new flat array."""
        if self._vector is None:
            return cast(_Affine, self._affine)().copy()
        if self._has_rate:
            self._rate.dat.data_wo[:], self._has_rate = 0, False
        entries = self._vector.assemble().ravel()
        return entries + self._affine() if self._affine else entries.copy()

    def added_to(self, load: np.ndarray) -> np.ndarray:
        """That array, with those entries added, unless it `holds_mass`."""
        if self._vector is not None:
            load += self._vector.assemble().ravel()
        if self._affine is not None:
            load += self._affine()
        return load

    def with_mass(self, rate: np.ndarray) -> np.ndarray:
        """Those entries plus M times the rate, if it `holds_mass`."""
        self._rate.dat.data_wo[:], self._has_rate = rate, True
        return cast(Assembled, self._vector).assemble().copy()


class _Affine:
    def __init__(self, form: ufl.Form, fields: Sequence[fd.Function]) -> None:
        space, held = form.arguments()[0].function_space(), form.coefficients()
        zeros = {x: fd.Function(x.function_space()) for x in fields if x in held}
        self._at_zero, self.jacobian = Assembled(ufl.replace(form, zeros)), _jacobian(form, fields)
        self._total = np.empty(space.dof_dset.size * space.block_size)
        arrays = [field.dat.data.reshape(-1) for field in fields] + [self._total]
        *self._views, self._sum = (PETSc.Vec().createWithArray(a, comm=space.comm) for a in arrays)

    def prepare(self) -> None:
        self._offset = self._at_zero.current().ravel()
        self._terms = [(block.current(), self._views[i]) for i, block in self.jacobian.items()]

    def __call__(self) -> np.ndarray:
        self._total[:] = self._offset
        for matrix, field in self._terms:
            matrix.multAdd(field, self._sum, self._sum)
        return self._total


def _jacobian(form: ufl.Form, fields: Sequence[fd.Function]) -> dict[int, Assembled]:
    # Once expanded, an affine term's derivative holds no field, and is assembled only once.
    held = {i: field for i, field in enumerate(fields) if field in form.coefficients()}
    blocks = {i: expand_derivatives(fd.derivative(form, field)) for i, field in held.items()}
    return {i: Assembled(block, is_plain=True) for i, block in blocks.items() if not block.empty()}
