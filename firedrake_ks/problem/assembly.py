"""Forms that are assembled again and again, each into a tensor of its own."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from firedrake_ks.discretisation.expressions import Stamp, inputs
from firedrake_ks.problem.pattern import pattern_of

NO_NODES = np.empty(0, dtype=fd.utils.IntType)
_KERNEL_EVENT = PETSc.Log.Event("KSKernel")
_WORTH_BATCHES = 2000  # nodes, below which they would hardly repay their compiling
_FULL_ROWS = 10  # nodes of a cell, from which a kernel takes less time than reading its matrix


def is_best_cellwise(space: fd.FunctionSpace) -> bool:
    """Whether a linear operator into this space is applied faster by a kernel than by a matrix."""
    is_large = len(space) == 1 == space.block_size and space.dim() > _WORTH_BATCHES
    return is_large and space.finat_element.space_dimension() >= _FULL_ROWS


class Assembled:
    """A form with a kept assembler: `firedrake.assemble` costs more than a small mesh's kernel.

    If it `is_plain`, and sure not to vanish, Firedrake need not expand it to find that out.

    Attributes:
        version: How often `current` has found the form's inputs changed.
    """

    def __init__(self, form: ufl.Form, is_plain: bool = False) -> None:
        options = {"mat_type": "aij"} if len(form.arguments()) == 2 else {}
        self._assembler_with = partial(
            get_assembler, form, is_base_form_preprocessed=is_plain, **options
        )
        spaces = [argument.function_space() for argument in form.arguments()]
        self._has_pattern = len(spaces) == 2 and all(
            space.comm.size == 1 and is_best_cellwise(space) for space in spaces
        )
        self._form = form
        self._stamp: list | None = None
        self._loops: _Loops | _IntoPattern | None = None
        self.version = 0

    def assemble(self) -> Any:
        """The vector's owned entries or the PETSc matrix, overwritten by the next call."""
        if self._loops:
            return self._loops.run()
        if self._has_pattern:
            with suppress(ImportError, AttributeError, TypeError, _Unsuited):
                # With no kinds of integral, Firedrake allocates only the diagonal.
                self._loops = _IntoPattern(self._assembler_with(allocation_integral_types=()))
                return self._loops.run()
        self._loops = _Loops(self._assembler, self._assembler.assemble())
        return self._loops.result

    def total(self) -> float:
        """The sum of the vector's owned entries."""
        return float(np.add.reduce(self.assemble()))

    def is_stale(self) -> bool:
        """Whether a Constant or Function in the form has changed since the last `current`."""
        return self._stamp != self._now()

    def forget(self) -> None:
        """Let it be stale."""
        self._stamp = None

    def current(self) -> Any:
        """As `assemble`, but only if the form's inputs have changed."""
        if self.is_stale():
            self.assemble()
            self._stamp = self._now()
            self.version += 1
        return cast(_Loops, self._loops).result

    @cached_property
    def _now(self) -> Stamp:
        return Stamp(inputs(self._form))

    @cached_property
    def _assembler(self) -> Any:
        return self._assembler_with()


class _Unsuited(Exception):
    """A matrix needs Firedrake's own assembler."""


class _IntoPattern:
    """A matrix on one rank, whose kernels add to its entries at known places, in batches of cells.

    At a high degree, PETSc's search for those places takes several times as long as the kernels.
    """

    def __init__(self, assembler: Any) -> None:
        from firedrake_ks.problem.batches import batched_for_matrix

        self._loops = loops = assembler.parloops(assembler.allocate())  # they own the kernels' data
        maps = {map_ for loop in loops for map_ in loop.arguments[0].maps}
        kernels = [batched_for_matrix(loop) for loop in loops if len(maps) == 1]
        if not (kernels and all(kernels) and (pattern := pattern_of(*maps))):
            raise _Unsuited
        self.result, self._entries = pattern.new_matrix()
        first, self._places = self._entries.ctypes.data, pattern.places
        self._kernels = [
            partial(kernel, 0, x.iterset.size, first, *x.arglist[1:], self._places.ctypes.data)
            for kernel, x in zip(filter(None, kernels), loops, strict=True)
        ]

    def run(self) -> PETSc.Mat:
        """Assemble anew."""
        self.result.zeroEntries()
        with _KERNEL_EVENT:
            for call in self._kernels:
                call()
        self.result.assemble()
        return self.result


class _Loops:
    """A tensor's compiled loops, bound to their data: an assembler's bookkeeping is twice that.

    They need PyOP2's inner names. If any is missing, as under pyop3, the assembler does the work.

    Attributes:
        result: A vector's owned entries, or the PETSc matrix.
    """

    def __init__(self, assembler: Any, tensor: Any) -> None:
        self._assembler, self._tensor = assembler, tensor
        self._is_vector = isinstance(tensor, fd.Cofunction)
        self.result = tensor.dat.data if self._is_vector else tensor.petscmat

    def run(self) -> Any:
        """Assemble anew."""
        if self._calls is None:
            with stop_annotating():  # a kept assembler refuses to run while a tape records
                found = self._assembler.assemble(tensor=self._tensor)
            if self._is_vector:
                self.result[...] = found.dat.data_ro
            return self.result
        before, kernels, after = self._calls
        for call in before:
            call()
        with _KERNEL_EVENT:
            for call in kernels:
                call()
        for call in after:
            call()
        return self.result

    @cached_property
    def _calls(self) -> tuple[list[Callable[[], None]], ...] | None:
        """Those before the kernels, the kernels, and those after. Each name is looked up here."""
        try:
            from pyop2.global_kernel import compile_global_kernel

            from firedrake_ks.problem.batches import batched

            tensor, kernels = self._tensor, []
            loops, is_shared = self._assembler.parloops(tensor), tensor.comm.size > 1
            is_large = self._is_vector and tensor.function_space().dim() > _WORTH_BATCHES
            before: list = [self.result.zeroEntries] if not self._is_vector else []
            after: list = [self.result.assemble] if not self._is_vector else []
            if self._is_vector:
                before += [partial(tensor.dat.data_wo_with_halos.fill, 0)]
            if self._is_vector and is_shared:
                after += [partial(tensor.dat.local_to_global_begin, fd.INC)]
                after += [partial(tensor.dat.local_to_global_end, fd.INC)]
            for x in loops:
                kernel = batched(x) if is_large else compile_global_kernel(x.global_kernel, x.comm)
                kernels.append(partial(kernel, 0, x.iterset.size, *x.arglist))
                before += [x.global_to_local_begin, x.global_to_local_end] * is_shared
        except (ImportError, AttributeError):
            return None
        return before, list(kernels), after
