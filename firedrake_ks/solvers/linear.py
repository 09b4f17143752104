"""The KSP of one field's correction."""

from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from firedrake_ks.problem.matrices import viewed_vector
from firedrake_ks.solvers import defaults
from firedrake_ks.solvers.factors import Factors
from firedrake_ks.solvers.options import Options


class LinearSolver:
    """A KSP under the prefix `name`, rebuilt when another method suits its matrix.

    Unless users have options for it, `Factors` are its preconditioner in place of PETSc's LU.

    Attributes:
        is_tuned: Whether users' options may have changed it, so that it must be audited.
        is_ready: Whether it is set up, and has not failed since.
    """

    def __init__(self, space: fd.FunctionSpace, options: Options, name: str) -> None:
        self._space, self._options, self._name = space, options, name
        count = space.dof_dset.layout_vec.getLocalSize()
        self._right, self._load = viewed_vector(count, space.comm)
        self._solution, self._values = viewed_vector(count, space.comm)
        self.ksp = PETSc.KSP()  # created with the first matrix
        self.method, self._factors = "", cast(Factors | None, None)
        self.is_tuned = self.is_ready = False

    def set_up(self, matrix: PETSc.Mat, method: str, symmetric: bool) -> None:
        """Factorise `matrix`, or build its preconditioner."""
        # PETSc's factorisations never recover from a zero pivot.
        if method != self.method or not self.is_ready:
            self._create(matrix, method, symmetric)
        self.ksp.setOperators(matrix)
        self.is_ready = False
        with self._options.inserted(self._defaults):
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self.is_ready = True

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution, in an array that the next call overwrites. A failure gives infinities."""
        if self._factors and self._factors.are_sound:  # all that the KSP would do
            return self._factors.solve(right)
        self._load[:] = right
        self._right.stateIncrease()
        self.ksp.solve(self._right, self._solution)
        reason = self.ksp.getConvergedReason()
        # An inexact correction is still of use: the nonlinear iteration judges it.
        if reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            self._solution.set(np.inf)
            self.is_ready = False
        return self._values

    def _create(self, matrix: PETSc.Mat, method: str, symmetric: bool) -> None:
        name = self._name
        self._options.refuse_firedrake(name)
        given, self.is_tuned = self._options.under(name), self._options.tunes_linear_solvers()
        options = defaults.without_overridden(self._default_options(method, symmetric), given)
        if given.get("pc_type") == "mg":
            options["pc_mg_galerkin"] = "both"
        self._defaults = {name + key: value for key, value in options.items()}
        self.ksp, self.method = PETSc.KSP().create(matrix.comm), method
        self.ksp.setOptionsPrefix(self._options.prefix + name)
        self.ksp.setOperators(matrix)
        self.ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=200)
        self._describe(self.ksp.pc, (options | given)["pc_type"])
        with self._options.inserted(self._defaults):
            self.ksp.setFromOptions()
        is_ours = not self.is_tuned and defaults.suits_dense_pieces(self._space, options)
        self._factors = None
        if is_ours and (factors := Factors(self._space, matrix)).are_usable:
            self._factors = factors
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(factors)

    def _default_options(self, method: str, symmetric: bool) -> dict[str, Any]:
        has_levels, given = len(self._meshes) > 1, self._options.under(self._name)
        return defaults.field_options(method, self._space, symmetric, has_levels, given)

    @cached_property
    def _meshes(self) -> list[fd.MeshGeometry]:
        """Those of a hierarchy, up to the space's own."""
        hierarchy, level = get_level(mesh := self._space.mesh())
        return [*(hierarchy[i] for i in range(0 if hierarchy is None else int(level))), mesh]

    def _describe(self, pc: PETSc.PC, kind: str) -> None:
        """Tell a preconditioner of this kind what it needs to know of the space."""
        if kind != "mg":
            return
        if len(meshes := self._meshes) == 1:
            raise ValueError("pc_type mg needs a mesh from a MeshHierarchy; use one, or gamg")
        spaces = [fd.FunctionSpace(mesh, self._space.ufl_element()) for mesh in meshes]
        pc.setType("mg")
        pc.setMGLevels(len(spaces))
        for level in range(1, len(spaces)):
            prolongation = assemble_prolongation_aij(spaces[level - 1], spaces[level])
            pc.setMGInterpolation(level, getattr(prolongation, "petscmat", prolongation))
