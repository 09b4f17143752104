"""The Keller-Segel model, as users state it."""

import inspect
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import TypeAlias, TypeGuard

import firedrake as fd
import ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.physics.boundary import FreeSpace, NoFlux
from firedrake_ks.physics.equations import LAWS, NAMES, Equations, check_range
from firedrake_ks.physics.expressions import is_plain_number, value_range
from firedrake_ks.physics.fluxes import Flux
from firedrake_ks.physics.simplex import mesh_of
from firedrake_ks.warn import warn_user

__all__ = ["KellerSegel"]

Coefficient: TypeAlias = float | Expr
CoefficientOrLaw: TypeAlias = Coefficient | Callable[[Expr, Expr], Coefficient]


def _density(n: Expr, c: Expr) -> Expr:
    return n


@dataclass(frozen=True, eq=False)
class KellerSegel:
    """The equations n_t = div(D ∇n − χ n ∇c) + f and ε c_t = D_c Δc − αc + g.

    A coefficient is a number, a `Constant`, a `Function` or a UFL expression. D, χ, f and g may
    also be a callable `(n, c) -> UFL`. The model is immutable and holds no solver state; a
    `Constant` or `Function` that changes between steps takes effect at the next step.

    Args:
        alpha: α ≥ 0, the signal's rate of decay.
        diffusivity: D ≥ 0.
        sensitivity: χ; negative for repulsion.
        growth: f.
        production: g, by default n.
        signal_diffusivity: D_c ≥ 0, and positive if α = ε = 0.
        epsilon: ε, either zero everywhere or positive everywhere.
        flux: `Upwind()`, `ScharfetterGummel()` or `Galerkin()`. `None` means upwind in a stepper,
            and Scharfetter-Gummel in `find_blowup`.
        boundary: `NoFlux()` or `FreeSpace()`.
    """

    alpha: Coefficient = 1.0
    _: KW_ONLY
    diffusivity: CoefficientOrLaw = 1.0
    sensitivity: CoefficientOrLaw = 1.0
    growth: CoefficientOrLaw = 0.0
    production: CoefficientOrLaw = _density
    signal_diffusivity: Coefficient = 1.0
    epsilon: Coefficient = 0.0
    flux: Flux | None = None
    boundary: NoFlux | FreeSpace = field(default_factory=NoFlux)

    def __post_init__(self) -> None:
        for name in NAMES:
            _check_coefficient(name, getattr(self, name))
            _warn_of_swapped_names(name, getattr(self, name))
        if not isinstance(self.flux, Flux | None):
            raise TypeError(
                f"flux must be Upwind(), ScharfetterGummel() or Galerkin(), got {self.flux!r}"
            )
        if not isinstance(self.boundary, NoFlux | FreeSpace):
            raise TypeError(f"boundary must be NoFlux() or FreeSpace(), got {self.boundary!r}")

    def residual(self, n: Expr, c: Expr, w: Expr, v: Expr) -> ufl.Form:
        """F(n, c) in the weak form (n_t, w)_h + (ε c_t, v)_h + F = 0, to couple to other equations.

        n and c are CG1 fields, or components of a mixed one, and w and v their test functions. The
        time derivatives are left to you: use `lumped_dx`, or `dx` with the Galerkin flux. So are
        Dirichlet data, and the null space when α = ε = 0.
        """
        if isinstance(self.boundary, FreeSpace):
            raise ValueError(
                "the FreeSpace signal is not local, so it has no UFL residual; "
                "use NoFlux, with a DirichletBC of your own"
            )
        equations = Equations(self, mesh_of(n))
        return equations.density_form(n, c, w) + equations.signal_form(n, c, v)

    def minimal_alpha(self) -> float:
        """α, if this is the minimal model that the theorems cover. Otherwise a `ValueError`."""
        minimal = {"diffusivity": 1, "sensitivity": 1, "growth": 0}
        minimal |= {"signal_diffusivity": 1, "epsilon": 0}
        wrong = [name for name, value in minimal.items() if _number(getattr(self, name)) != value]
        n, c = fd.Constant(0.0), fd.Constant(0.0)
        if not (_is_law(self.production) and self.production(n, c) is n):
            wrong.append("production")
        if math.isnan(alpha := _number(self.alpha)):
            wrong.append("alpha")
        if wrong:
            raise ValueError(
                "the theorems cover only the minimal model (D = χ = D_c = 1, f = ε = 0, g = n, "
                f"α uniform), and this model's {', '.join(wrong)} differs; "
                "rescale it, or use find_blowup"
            )
        return alpha


def _is_law(value: object) -> TypeGuard[Callable[[Expr, Expr], Coefficient]]:
    return callable(value) and not isinstance(value, Expr)


def _warn_of_swapped_names(name: str, value: object) -> None:
    try:
        first, second, *_ = inspect.signature(value).parameters if _is_law(value) else []
    except (TypeError, ValueError):
        return
    signals, densities = ("c", "s", "v", "signal"), ("n", "u", "rho", "density", "cells")
    leanings = [(word in signals) - (word in densities) for word in (first.lower(), second.lower())]
    if leanings[0] > leanings[1]:
        warn_user(
            f"{name} names its arguments ({first}, {second}), but gets the density first and the "
            f"signal second; if {first} is the signal, write them as ({second}, {first})"
        )


def _number(value: CoefficientOrLaw) -> float:
    """The coefficient's one value, or NaN if it has several."""
    if _is_law(value):
        return math.nan
    expression = ufl.as_ufl(value)
    if is_plain_number(expression):
        return float(expression)
    low, high = value_range(expression, extract_domains(expression)[0])
    return low if low == high else math.nan


def _check_coefficient(name: str, value: object) -> None:
    """What can be checked without a mesh."""
    if isinstance(value, Expr) and value.ufl_shape:
        raise ValueError(f"{name} must be a scalar, got the shape {value.ufl_shape}")
    if isinstance(value, Real | fd.Constant):
        check_range(name, float(value))
    elif not (isinstance(value, Expr) or (callable(value) and name in LAWS)):
        law = ", or a callable (n, c) -> UFL" if name in LAWS else ""
        raise TypeError(
            f"{name} must be a number, a Constant, a Function or a UFL expression{law}; "
            f"got {value!r}"
        )
