"""The equations of a fluid's two fields."""

from collections.abc import Sequence
from typing import cast

import firedrake as fd

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.flow import Flow
from firedrake_ks.models.system import Term
from firedrake_ks.problem.assembly import Assembled
from firedrake_ks.problem.constraints import Constraint
from firedrake_ks.problem.equation import FieldEquation
from firedrake_ks.problem.residuals import Residual
from firedrake_ks.support.parallel import sum_over_ranks
from firedrake_ks.support.warn import warn_user

_LEAK = 0.01  # of the flow through the walls: a greater net one is no error of the mesh
_DRIP = 1e-4  # of the same: a smaller one is not worth a warning


class Continuity(FieldEquation):
    """div u = 0, the pressure's equation. Between closed walls nothing fixes its level."""

    def find_null_space(self) -> None:
        self.is_singular = cast(Flow, self._equations.flow).is_closed

    def _residual(self) -> Residual:
        form = self._equations.spatial_form(self.index, self._fields, self._test)
        return Residual(self._fields, affine=form)


class Momentum(FieldEquation):
    """The velocity's equation."""

    def __init__(
        self,
        equations: Equations,
        fields: Sequence[fd.Function],
        constraint: Constraint,
        prefix: str,
    ) -> None:
        self._flow = flow = cast(Flow, equations.flow)
        super().__init__(equations, flow.velocity, fields, constraint, prefix)
        self.continuity = Continuity(equations, flow.pressure, fields, Constraint(), prefix)
        self.continuity.find_null_space()
        self._passing = list(map(Assembled, flow.passage_forms() if flow.is_closed else []))
        self._has_warned = False

    def forget(self) -> None:
        self._has_warned = False
        for part in self._passing:
            part.forget()

    def find_null_space(self) -> None:
        """There is none. But the pressure's has a solution only if the walls let in no net flow."""
        if any([part.is_stale() for part in self._passing]):  # noqa: C419
            sums = [part.current().sum() for part in self._passing]
            net, through, along = sum_over_ranks(self.field.comm, sums)
            if abs(net) > _LEAK * (through + along / 10):
                self.forget()  # to ask again
                raise ValueError(
                    f"the Dirichlet walls of {self._equations.title(self.index)} let in a net flow "
                    f"of {-net:.6g}, and a fluid cannot be compressed; balance them, or add an "
                    "Outflow() wall"
                )
            self._warn_of_leak(through + along)

    def _residual(self) -> Residual:
        flow, fields, w = self._flow, self._fields, self._test
        if self._equations.coefficients.fields_in(Term(self.index, "diffusivity")):
            return Residual(fields, flow.momentum_form(fields, w))
        return Residual(fields, flow.driving_form(fields, w), flow.stress_form(fields, w))

    def _warn_of_leak(self, flow: float) -> None:
        """The nodes may not balance as the formulas do, since sticky corners are at rest."""
        values = self.values.copy()
        self.impose()
        self.continuity.prepare()
        net = self.field.comm.allreduce(self.continuity.residual().sum())
        self.writable()[:] = values
        if abs(net) > _DRIP * flow and not self._has_warned:
            self._has_warned = True
            warn_user(
                f"on this mesh the Dirichlet walls of {self._equations.title(self.index)} let in "
                f"a net flow of {net:.3g}, which vanishes evenly inside; let their velocities fall "
                "to zero where they meet a sticky wall, or add an Outflow() wall"
            )
