"""The model on one mesh: m u_t + F(u, p, t) = 0, for the fields u and the parameters p."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from firedrake_ks.convolution.convolver import Convolver
from firedrake_ks.discretisation.equations import Condition, Equations
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.nodal import AtNodes
from firedrake_ks.models.system import Term
from firedrake_ks.problem.constraints import Constraint, Operator
from firedrake_ks.problem.dirichlet import GivenValues
from firedrake_ks.problem.equation import FieldEquation
from firedrake_ks.problem.fluid import Momentum
from firedrake_ks.problem.integral_values import IntegralValues
from firedrake_ks.problem.kernel_methods import KernelMethods
from firedrake_ks.problem.matrices import Copies, Products
from firedrake_ks.problem.monotonicity import keeps_sign
from firedrake_ks.problem.poles import Poles
from firedrake_ks.problem.scales import Scales
from firedrake_ks.problem.whole_space import WholeSpace
from firedrake_ks.support.parallel import on_any_rank

Fields = tuple[int, ...]  # their numbers
Blocks = dict[tuple[int, int], PETSc.Mat]  # by the equation's field, and the unknown one


class Jacobian(NamedTuple):
    """The derivatives by the fields, at one state and time. They last until the next is made.

    Attributes:
        spatial: F′, with no regard to the prescribed entries.
        masses: m, for each field that evolves.
        prescribed: Those of the prescribed values that depend on the fields.
    """

    spatial: Blocks
    masses: Blocks
    prescribed: dict[tuple[int, int], Operator]


class Problem:
    """Evaluates all that a solver may ask, at the values in `fields` and the time on the `clock`.

    Values go in and out as flat arrays of the equations' `layout`.

    Args:
        conditions: Dirichlet data of the first signal, beside those of the model's walls.
        prefix: That of the options of its solves with a mass matrix.

    Attributes:
        of_field: The equation of each field.
        has_momentum: Whether there is a fluid with a time derivative.
        elliptic: The fields that follow from the others at each moment.
        prescribed: The evolving scalars that have Dirichlet data.
        entries: Where each field's prescribed values lie among the values of all.
    """

    def __init__(
        self,
        equations: Equations,
        conditions: Sequence[Condition],
        clock: fd.Constant | fd.Function,
        prefix: str,
    ) -> None:
        self.equations, self.conditions, self.clock = equations, conditions, clock
        self._now = clock.dat.data_ro  # a lasting view, as asking for one costs time
        self.layout, self.volumes = equations.layout, equations.volumes
        self.comm = equations.space.comm
        self.fields = fields = [fd.Function(space) for space in equations.spaces]
        self._require_volume()
        self.of_field = [
            FieldEquation(equations, i, fields, self._constraint(i), prefix)
            for i in equations.scalars
        ]
        if flow := equations.flow:
            momentum = Momentum(equations, fields, self._constraint(flow.velocity), prefix)
            self.of_field += [momentum, momentum.continuity]
        self.has_momentum = bool(flow and equations.evolves(flow.velocity))
        candidates = equations.scalars if self.has_momentum else equations.every
        self.elliptic = tuple(i for i in candidates if not equations.evolves(i))
        evolving = filter(equations.evolves, equations.scalars)
        self.prescribed = tuple(i for i in evolving if self.of_field[i].constraint)
        pairs = zip(self.layout.places, self.of_field, strict=True)
        self.entries = [place.start + equation.constraint.nodes for place, equation in pairs]
        self.scales, self.products = Scales(equations, self.of_field), Products(equations.spaces)
        self._copies: dict[Hashable, Copies] = defaultdict(Copies)

    @property
    def time(self) -> float:
        """That on the clock."""
        return float(self._now[0])

    def set_time(self, t: float) -> None:
        """Set the clock, off any tape."""
        if self._now[0] != t:
            self.clock.dat.data[:] = t

    def forget(self) -> None:
        """Drop what it has learnt of a run's sizes, and which warnings it has given."""
        self.scales = Scales(self.equations, self.of_field)
        for equation in self.of_field:
            equation.forget()

    def set_conditions(self, conditions: Sequence[Condition]) -> None:
        """Take other values for `conditions`, on the same walls."""
        self.conditions, first = conditions, self.equations.signals[0]
        if isinstance(constraint := self.of_field[first].constraint, GivenValues):
            constraint.update(self._conditions(first))

    def load(self, values: np.ndarray) -> None:
        """Put values into `fields`."""
        for equation, place in zip(self.of_field, self.layout.places, strict=True):
            equation.writable()[:] = values[place]

    def load_if_new(self, values: np.ndarray) -> None:
        """The same, but matrices that were assembled at these very values stay current."""
        if on_any_rank(self.comm, not np.array_equal(values, self.values())):
            self.load(values)

    def values(self) -> np.ndarray:
        """Those in `fields`, in a new array."""
        return np.concatenate([equation.values for equation in self.of_field])

    def singular(self, fields: Fields) -> Fields:
        """Those among these whose level nothing fixes, so that their mean is held at zero."""
        for equation in map(self.of_field.__getitem__, fields):
            equation.prepare()
            equation.find_null_space()
        return tuple(i for i in fields if self.of_field[i].is_singular)

    def jacobian(self, fields: Fields, copy: Hashable = None) -> Jacobian:
        """That of these fields' equations. With a name for a `copy`, it outlasts the others."""
        result = Jacobian({}, {}, {})
        for i in fields:
            equation = self.of_field[i]
            keep = _same if copy is None else self._copies[copy].keeper(i)
            equation.prepare()
            for j, block in equation.residual.jacobian.items():
                result.spatial[i, j] = keep(block.current())
            if equation.mass is not None:
                result.masses[i, i] = keep(equation.mass_matrix.current())
            for j, operator in equation.constraint.jacobian(keep).items():
                result.prescribed[i, j] = operator
        return result

    def times(self, blocks: Blocks, values: np.ndarray) -> np.ndarray:
        """The product of a matrix with values, at the free entries."""
        result, at = np.zeros_like(values), self.layout.places
        for (i, j), matrix in blocks.items():
            result[at[i]] += self.products[i, j](matrix, values[at[j]])
        return result * self.free

    @cached_property
    def free(self) -> np.ndarray:
        """Marks the entries that are not prescribed."""
        marks = np.ones(self.layout.size, dtype=bool)
        marks[np.concatenate(self.entries)] = False
        return marks

    @cached_property
    def mesh_keeps_sign(self) -> bool:
        """Whether it suits a diffusivity that is a scalar. The first use is collective."""
        return keeps_sign(self.equations, 1)

    @cached_property
    def poles(self) -> Poles:
        """What no solve may pass."""
        return Poles(self.equations, AtNodes(self.equations.coefficients, self.fields))

    @cached_property
    def _convolver(self) -> Convolver:
        return Convolver(self.volumes)

    def _require_volume(self) -> None:
        volumes = self.volumes
        shares = volumes.shares if self.equations.degree == 1 else np.array([volumes.total])
        if not global_range(shares, self.comm)[0] > 0:
            raise ValueError(
                "the mesh has cells of zero size or vertices in no cell; read a Gmsh file with "
                "read_gmsh, or give Mesh its dim"
            )

    def _conditions(self, field: int) -> list[Condition]:
        is_first_signal = (field,) == self.equations.signals[:1]
        return [*self.equations.conditions(field), *(self.conditions if is_first_signal else ())]

    def _constraint(self, field: int) -> Constraint:
        if field in (equations := self.equations).integrals:
            has_kernel = Term(field, "kernel") in equations.coefficients.templates
            kernels = KernelMethods(equations, field, self._convolver) if has_kernel else None
            return IntegralValues(equations, field, self.fields, kernels)
        if field in self.equations.structure.unbounded:
            return WholeSpace(self.equations, field, self.fields)
        conditions = self._conditions(field)
        return GivenValues(self.equations, field, conditions) if conditions else Constraint()


def _same(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix
