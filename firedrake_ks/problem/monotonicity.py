"""Whether a mesh lets a flux keep the sign of a field."""

import firedrake as fd
from ufl.core.expr import Expr

from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.problem.assembly import Assembled
from firedrake_ks.problem.matrices import rows_of


def keeps_sign(equations: Equations, diffusivity: Expr | float) -> bool:
    """Whether the diffusion's matrix has no positive entry off its diagonal, but round-off."""
    space = equations.space
    arguments = fd.TrialFunction(space), fd.TestFunction(space), fd.as_ufl(diffusivity)
    matrix = Assembled(equations.volumes.adapted(equations.flux.coupling(*arguments))).assemble()
    own, first = rows_of(matrix), matrix.getOwnershipRange()[0]
    matrix.destroy()  # now, as Firedrake's cycles would keep it
    on_diagonal = own.col == own.row + first
    positive = ~on_diagonal & (own.data > 1e-7 * abs(own.data[on_diagonal][own.row]))
    return not space.comm.allreduce(int(positive.any()))
