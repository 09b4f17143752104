"""Checks of what users pass to steppers. Each raises on every rank."""

import math
from numbers import Real
from typing import Any

import firedrake as fd
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.physics.expressions import global_range, with_components
from firedrake_ks.physics.nodes import plain_space
from firedrake_ks.physics.simplex import require_p1


def is_global(value: Any) -> bool:
    """Whether this is a scalar Constant, or a Function in the space "R" as Irksome's are."""
    if isinstance(value, fd.Function):
        return value.ufl_element().family() == "Real" and not value.ufl_shape
    return isinstance(value, fd.Constant) and not value.ufl_shape


def finite(name: str, value: Any) -> float:
    """A number or Constant as a float."""
    if isinstance(value, bool) or not (isinstance(value, Real) or is_global(value)):
        raise TypeError(f"{name} must be a number or a Constant, got {value!r}")
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{name} must be finite, got {number}")
    return number


def positive(name: str, value: Any) -> float:
    """The same, above zero."""
    if (number := finite(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    return number


def fraction(name: str, value: Any) -> float:
    """The same, between 0 and 1."""
    if (number := positive(name, value)) >= 1:
        raise ValueError(f"{name} is relative and must be below 1, got {number}")
    return number


def check_density(density: fd.Function, floor: float = 0.0) -> None:
    """Refuse values that are not finite, or below `floor` by more than round-off."""
    least, greatest = global_range(density.dat.data_ro, density.comm)
    if math.isnan(least):
        raise ValueError("density must be finite, got NaN or infinity; check the initial data")
    if least < floor - 1e-14 * greatest:
        raise ValueError(
            f"density must not be negative, got {least:.6g}; "
            "interpolate the data instead of projecting them, or take max_value(data, 0)"
        )


def check_signal(signal: fd.Function) -> None:
    """Refuse values that are not finite."""
    if math.isnan(global_range(signal.dat.data_ro, signal.comm)[0]):
        raise ValueError("signal must be finite, got NaN or infinity; check the initial data")


def signal_field(signal: Any, density: fd.Function) -> fd.Function:
    """The Function that will hold the signal: the user's own, if one was given."""
    space = density.function_space()
    if not isinstance(signal, Real | Expr | None):
        raise TypeError(f"signal must be a Function, a UFL expression or a number, got {signal!r}")
    expression = ufl.as_ufl(0 if signal is None else signal)
    if expression.ufl_shape:
        raise ValueError(f"signal must be a scalar, got the shape {expression.ufl_shape}")
    expression = with_components(expression)
    if any(domain is not space.mesh() for domain in extract_domains(expression)):
        raise ValueError("signal lives on another mesh than the density; interpolate it there")
    if signal is density or getattr(signal, "dat", None) is density.dat:
        raise ValueError(
            "signal and density must be two Functions; pass density.copy(deepcopy=True)"
        )
    if isinstance(signal, fd.Function) and not is_global(signal):
        require_p1("signal", signal)
        return signal
    field = fd.Function(plain_space(space), name="signal")
    return field if signal is None else field.interpolate(expression)
