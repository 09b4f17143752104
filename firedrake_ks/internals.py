"""All that the package needs of the private names of Firedrake, UFL and pyadjoint.

A new release of those may change them. `tests/test_internals.py` has a test for each use.
"""

import firedrake as fd
import ufl
from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable
from ufl.core.expr import Expr


def dirichlet_value(bc: fd.DirichletBC) -> Expr:
    """The expression that the condition holds now, however it came to hold it."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return ufl.as_ufl(bc._function_arg)
    # Firedrake keeps an interpolator, or else projects what it cannot interpolate.
    return update.func.__self__.operand if hasattr(update, "func") else bc._original_arg


def whole_of(item: fd.Function | fd.Constant) -> fd.Function | fd.Constant:
    """The mixed Function of which this is a component, or else itself."""
    return item._ad_outputs[0] if getattr(item, "_ad_floating_active", False) else item


def has_schedule(tape: Tape) -> bool:
    """Whether a checkpoint schedule, such as Revolve, drops values from the tape."""
    return tape._checkpoint_manager is not None


def keep_value(variable: BlockVariable) -> None:
    """Let no schedule drop this variable's value.

    pyadjoint would read the user's object in its place, which a run has overwritten by then.
    """
    variable.__class__ = _KeptVariable  # in place, as a Control may refer to it


def restore_value(variable: BlockVariable, value: object) -> None:
    """Give a variable its value again, even if it is a control's."""
    variable._checkpoint = value


class _KeptVariable(BlockVariable):
    @property
    def checkpoint(self) -> object:
        return self._checkpoint

    @checkpoint.setter
    def checkpoint(self, value: object) -> None:
        if value is not None and not self.is_control:
            self._checkpoint = value
