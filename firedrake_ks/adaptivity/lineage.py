"""The user's mesh and its refinements, and expressions carried from the one to the others."""

from copy import copy
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import GeometricQuantity
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.adaptivity.transfer import Transfer, halvings
from firedrake_ks.discretisation.elements import lagrange_space
from firedrake_ks.discretisation.expressions import (
    contents,
    refuse_symbolic_operators,
    terminals,
    with_components,
)
from firedrake_ks.discretisation.provenance import note_refinement
from firedrake_ks.discretisation.shelf import Shelf, shelf_of
from firedrake_ks.models.symmetry import Symmetry


class Lineage:
    """A chain of refinements from `root` to `mesh`, for fields of this degree and symmetry."""

    def __init__(
        self, root: fd.MeshGeometry, degree: int = 1, symmetry: Symmetry | None = None
    ) -> None:
        self.root = self.mesh = root
        self.degree, self.symmetry = degree, symmetry
        self.transfers: list[Transfer] = []
        self._lifted: dict[fd.Function, fd.Function] = {}

    @property
    def is_refined(self) -> bool:
        """Whether `mesh` is another than the user's."""
        return bool(self.transfers)

    @cached_property
    def space(self) -> fd.FunctionSpace:
        """That of the fields on `mesh`."""
        return lagrange_space(self.mesh, self.degree)

    @property
    def shelf(self) -> Shelf:
        """What earlier runs on `root` have built."""
        return shelf_of(self.root)

    def anew(self) -> "Lineage":
        """One like this, that is back at `root`."""
        return Lineage(self.root, self.degree, self.symmetry)

    def copy(self) -> "Lineage":
        """One like this, that can be extended while this stays as it is."""
        twin = copy(self)
        twin.transfers = list(self.transfers)
        return twin

    def refinement(self, excess: np.ndarray) -> Transfer:
        """One of `mesh`, which `extend` may take."""
        shelf, settings = self.shelf, (self.degree, self.symmetry)
        key = self.mesh, *settings, halvings(self.mesh, excess, self.degree).tobytes()
        transfer, places = shelf.get(key) or (None, b"")
        # A user who has got the mesh in a result may have moved it.
        if transfer is None or contents(transfer.fine.coordinates) != places:
            transfer = Transfer(self.mesh, excess, *settings)
            if shelf.has_room_for(nodes := lagrange_space(transfer.fine, self.degree).dim()):
                shelf.put(key, (transfer, contents(transfer.fine.coordinates)), nodes)
        return transfer

    def extend(self, transfer: Transfer) -> None:
        """Go on to a refinement of `mesh`."""
        self._lifted = {key: transfer.function(field) for key, field in self._lifted.items()}
        self.transfers.append(transfer)
        note_refinement(transfer.fine, self.mesh)
        self.mesh = transfer.fine
        self.__dict__.pop("space", None)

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

    def carry(self, field: Any) -> Any:
        """A Function on any mesh of the chain, on `mesh`. Anything else is returned as it is."""
        if not isinstance(field, fd.Function):
            return field
        for transfer in self.transfers:
            if transfer.coarse is field.function_space().mesh():
                field = transfer.function(field)
        return field
