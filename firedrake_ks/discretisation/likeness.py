"""Whether two models have the same equations, but for the numbers that are written in them."""

from collections.abc import Collection

import firedrake as fd
from ufl.classes import FixedIndex, MultiIndex, Product, Sum, Terminal
from ufl.core.expr import Expr

from firedrake_ks.discretisation.coefficients import Coefficients
from firedrake_ks.discretisation.equations import Equations

Pairs = list[tuple[fd.Constant, fd.Constant]]


def outline_of(equations: Equations) -> tuple | None:
    """All that decides the forms but the templates; `None` if a user's own class writes any."""
    model, entries = equations.model, equations.coefficients.entries
    items = model.fields.items()
    walls = [(name, where, type(x)) for name, item in items for where, x in item.walls.items()]
    writers = [type(equations.flux), type(model.symmetry), *(kind for *_, kind in walls)]
    if not all(x.__module__.startswith(("firedrake_ks.", "builtins")) for x in writers):
        return None  # its methods may read anything
    kinds = [(name, type(item), model.title(name)) for name, item in items]
    terms = [(term, *entry[1:]) for term, entry in entries.items()]
    choices = type(model), equations.flux, model.boundary, model.symmetry, equations.structure
    return equations.space, *choices, *kinds, *walls, *terms


def paired_numbers(these: Coefficients, those: Coefficients) -> Pairs | None:
    """Their `numbers` side by side, if those are all that their templates differ in.

    They must have the same `outline_of`.
    """
    pairs: Pairs = []
    there: dict[object, object] = dict(zip(these.stand_ins, those.stand_ins, strict=True))
    # The variable of a convolution's kernel has no value of its own.
    for term in (x for x in these.templates if x.role == "distance"):
        there[these.templates[term]] = those.templates[term]
    back: dict[object, object] = {}

    def is_same_index(this: object, that: object) -> bool:
        if isinstance(this, FixedIndex) or isinstance(that, FixedIndex):
            return this == that
        return there.setdefault(this, that) == that and back.setdefault(that, this) == this

    def is_alike(this: Expr, that: Expr) -> bool:
        if type(this) is not type(that):
            return False
        if isinstance(this, MultiIndex):
            return len(this) == len(that) and all(map(is_same_index, this, that))
        if isinstance(this, Sum | Product):  # UFL orders these by values and serial numbers
            return any(are_alike(this.ufl_operands, that.ufl_operands[::way]) for way in (1, -1))
        if not isinstance(this, Terminal):
            return are_alike(this.ufl_operands, that.ufl_operands)
        if this in these.numbers and that in those.numbers:
            pairs.append((this, that))
            return this.ufl_shape == that.ufl_shape
        return bool(there.get(this, this) == that)

    def are_alike(ours: Collection[Expr], theirs: Collection[Expr]) -> bool:
        """If they are not, forget what was paired on the way."""
        counts = len(pairs), len(there), len(back)
        if len(ours) == len(theirs) and all(map(is_alike, ours, theirs)):
            return True
        del pairs[counts[0] :]
        for known, count in zip((there, back), counts[1:], strict=True):
            while len(known) > count:
                known.popitem()
        return False

    return pairs if are_alike(these.templates.values(), those.templates.values()) else None
