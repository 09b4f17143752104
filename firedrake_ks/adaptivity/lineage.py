"""The user's mesh and its refinements, and expressions carried from the one to the others."""

import firedrake as fd
import ufl
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.adaptivity.transfer import Transfer
from firedrake_ks.discretisation.expressions import (
    refuse_symbolic_operators,
    terminals,
    with_components,
)


class Lineage:
    """A chain of refinements from `root` to `mesh`."""

    def __init__(self, root: fd.MeshGeometry) -> None:
        self.root = self.mesh = root
        self.transfers: list[Transfer] = []
        self._lifted: dict[fd.Function, fd.Function] = {}

    @property
    def is_refined(self) -> bool:
        """Whether `mesh` is another than the user's."""
        return bool(self.transfers)

    def extend(self, transfer: Transfer) -> None:
        """Go on to a refinement of `mesh`."""
        self._lifted = {key: transfer.function(field) for key, field in self._lifted.items()}
        self.transfers.append(transfer)
        self.mesh = transfer.fine

    def lift(self, expression: Expr) -> Expr:
        """The expression with its coordinates and Functions taken from `root` to `mesh`."""
        if not self.is_refined:
            return expression
        refuse_symbolic_operators("with refinement, an expression", expression)
        expression, mapping = with_components(expression), {}
        leaves = [leaf for leaf in terminals(expression) if self.root in extract_domains(leaf)]
        for leaf in leaves:
            if isinstance(leaf, GeometricQuantity):
                mapping[leaf] = type(leaf)(self.mesh)
        # In the same order on every rank, as a transfer is collective.
        functions = [leaf for leaf in leaves if isinstance(leaf, fd.Function)]
        for field in sorted(functions, key=lambda field: field.count()):
            if field not in self._lifted:
                self._lifted[field] = self.carry(field)
            mapping[field] = self._lifted[field]
        return ufl.replace(expression, mapping)

    def update(self) -> None:
        """Carry the user's Functions over again, after they have changed."""
        for field, lifted in self._lifted.items():
            lifted.dat.data_wo[:] = self.carry(field).dat.data_ro

    def carry(self, field: fd.Function) -> fd.Function:
        """A Function on any mesh of the chain, on `mesh`. Any other is returned as it is."""
        for transfer in self.transfers:
            if transfer.coarse is field.function_space().mesh():
                field = transfer.function(field)
        return field
