"""A model on one mesh: its coefficients checked, and its weak forms."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.classes import Condition, Derivative
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.physics.boundary import FreeSpace
from firedrake_ks.physics.expressions import (
    inputs,
    refuse_symbolic_operators,
    terminals,
    value_range,
    with_components,
    with_constants,
)
from firedrake_ks.physics.fluxes import TINY, Law, Upwind
from firedrake_ks.physics.simplex import lumped_weights

if TYPE_CHECKING:
    from firedrake_ks.physics.model import KellerSegel

LAWS = ("diffusivity", "sensitivity", "growth", "production")  # these may depend on n and c
NAMES = ("alpha", *LAWS, "signal_diffusivity", "epsilon")
_NONNEGATIVE = ("alpha", "diffusivity", "signal_diffusivity", "epsilon")


def check_range(name: str, least: float) -> None:
    """Refuse a coefficient by its least value, where NaN stands for any that is not finite."""
    if not math.isfinite(least):
        raise ValueError(f"{name} must be finite, got {least}; check it, also at the initial data")
    if name in _NONNEGATIVE and least < 0:
        raise ValueError(f"{name} must not be negative, got {least:.6g}")


class _StandIn(ufl.Coefficient):
    """A field, as a callable sees it."""

    def evaluate(self, *_: object, **__: object) -> float:
        # UFL's own attempt to make a number of a field never ends.
        raise TypeError("a field is not a number")

    __float__ = __complex__ = evaluate


class Equations:
    """The weak forms of `model` on `mesh`."""

    def __init__(self, model: "KellerSegel", mesh: fd.MeshGeometry) -> None:
        self.flux = model.flux or Upwind()
        self.free_space = isinstance(model.boundary, FreeSpace)
        self._place(mesh)
        self._templates = {name: self._template(name, getattr(model, name)) for name in NAMES}

    def rewritten(self, mesh: fd.MeshGeometry, rewrite: Callable[[Expr], Expr]) -> "Equations":
        """The same equations on a refinement, or in other Constants. No callable is run again."""
        other = copy.copy(self)
        for name in "inputs", "_bounded_inputs", "volumes", "volume", "parabolic":
            vars(other).pop(name, None)
        other._place(mesh)
        stand_ins = {self._n: other._n, self._c: other._c}
        other._templates = {
            name: ufl.replace(rewrite(template), stand_ins)
            for name, template in self._templates.items()
        }
        return other

    def _place(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.space = mesh, fd.FunctionSpace(mesh, "CG", 1)
        # Each coefficient is kept as an expression in these two stand-ins.
        self._n, self._c = _StandIn(self.space), _StandIn(self.space)

    @cached_property
    def inputs(self) -> list[fd.Constant | fd.Function]:
        """The Constants and Functions in the coefficients."""
        return inputs(*self._templates.values())

    @cached_property
    def _bounded_inputs(self) -> list[fd.Constant | fd.Function]:
        return inputs(*(self._templates[name] for name in _NONNEGATIVE))

    @cached_property
    def volumes(self) -> np.ndarray:
        """The owned vertices' shares m_i of the volume."""
        return lumped_weights(self.space)

    @cached_property
    def volume(self) -> float:
        """That of the domain. The first use is collective."""
        return self.mesh.comm.allreduce(self.volumes.sum())

    @cached_property
    def parabolic(self) -> bool:
        """Whether ε > 0."""
        return self.range("epsilon")[1] > 0

    @property
    def density_dx(self) -> ufl.Measure:
        """The rule for n_t and f."""
        return self.flux._density_dx(self.mesh)

    @property
    def signal_dx(self) -> ufl.Measure:
        """The rule for ε c_t, αc and g."""
        return self.flux._signal_dx(self.mesh, self.parabolic)

    def stage_form(
        self, fields: Sequence[Expr], base: Sequence[Expr], h: Expr, tests: Sequence[Expr]
    ) -> ufl.Form:
        """The weak form of m (u − base) / h + F(u), for u = (n, c)."""
        rates = [(field - old) / h for field, old in zip(fields, base, strict=True)]
        return self.evolution_form(fields, rates, tests)

    def evolution_form(
        self, fields: Sequence[Expr], rates: Sequence[Expr], tests: Sequence[Expr]
    ) -> ufl.Form:
        """Both equations, with `rates` for (n_t, c_t)."""
        (n, c), (w, v) = fields, tests
        form = self.density_mass(rates[0], w) + self.density_form(n, c, w)
        form += self.signal_form(n, c, v)
        return form + self.signal_mass(rates[1], v) if self.parabolic else form

    def density_form(self, n: Expr, c: Expr, w: Expr) -> ufl.Form:
        """(D ∇n − χ n ∇c, ∇w) − (f, w)."""
        diffusivity, sensitivity = self.law("diffusivity"), self.law("sensitivity")
        return self.flux._transport(c, n, w, diffusivity, sensitivity) - self.growth_form(n, c, w)

    def growth_form(self, n: Expr, c: Expr, w: Expr) -> ufl.Form:
        """(f, w)."""
        return self.coefficient("growth", n, c) * w * self.density_dx

    def signal_form(self, n: Expr, c: Expr, v: Expr) -> ufl.Form:
        """(D_c ∇c, ∇v) + (αc, v) − (g, v)."""
        return self.signal_operator(c, v) - self.production_form(n, c, v)

    def signal_operator(self, c: Expr, v: Expr) -> ufl.Form:
        """(D_c ∇c, ∇v) + (αc, v)."""
        diffusion = self.flux._diffusion(c, v, self.coefficient("signal_diffusivity"))
        return diffusion + self.coefficient("alpha") * c * v * self.signal_dx

    def production_form(self, n: Expr, c: Expr, v: Expr) -> ufl.Form:
        """(g, v)."""
        return self.coefficient("production", n, c) * v * self.signal_dx

    def density_mass(self, u: Expr, w: Expr) -> ufl.Form:
        """(u, w), for u = n_t."""
        return u * w * self.density_dx

    def signal_mass(self, u: Expr, v: Expr) -> ufl.Form:
        """(εu, v), for u = c_t."""
        return self.coefficient("epsilon") * u * v * self.signal_dx

    def coefficient(self, name: str, n: Expr | None = None, c: Expr | None = None) -> Expr:
        """The named coefficient at these fields."""
        fields = {self._n: n, self._c: c}
        held = {key: fields[key] for key in terminals(self._templates[name]) & fields.keys()}
        return ufl.replace(self._templates[name], held) if held else self._templates[name]

    def law(self, name: str) -> Law:
        """D or χ. They never see n ≤ 0, where a power of n has no value or no slope."""
        return lambda n, c: self.coefficient(name, ufl.max_value(n, TINY), c)

    def mobility(self, n: Expr, c: Expr) -> Expr:
        """|χ| / D."""
        return abs(self.law("sensitivity")(n, c)) / (self.law("diffusivity")(n, c) + TINY)

    def slope(self, name: str, field: str, n: Expr | None = None, c: Expr | None = None) -> Expr:
        """The coefficient's derivative by "n" or "c", at the fields that are given."""
        if not self.depends_on(name, field):
            return ufl.zero()
        stand_in = self._n if field == "n" else self._c
        slope = expand_derivatives(ufl.diff(self._templates[name], stand_in))
        given = {key: value for key, value in ((self._n, n), (self._c, c)) if value is not None}
        return ufl.replace(slope, given)

    def depends_on(self, name: str, fields: str = "nc") -> bool:
        """Whether the coefficient holds one of the fields "n" and "c"."""
        stand_ins = {self._n if field == "n" else self._c for field in fields}
        return bool(terminals(self._templates[name]) & stand_ins)

    def range(self, name: str, n: Expr | None = None, c: Expr | None = None) -> tuple[float, float]:
        """The coefficient's least and greatest value."""
        return value_range(self.at(name, n, c), self.mesh)

    def at(self, name: str, n: Expr | None, c: Expr | None) -> Expr:
        """The coefficient as the forms see it."""
        clamped = name in ("diffusivity", "sensitivity") and n is not None
        return self.law(name)(n, c) if clamped else self.coefficient(name, n, c)

    def uniform(self, name: str) -> float:
        """The coefficient's one value, or NaN if it has several."""
        if self.depends_on(name):
            return math.nan
        low, high = self.range(name)
        return low if low == high else math.nan

    def production_is_affine(self) -> bool:
        """Whether g = a n + b c + g₀."""
        # Neither a switch such as conditional(n > 1, 1, 0) nor |∇c|² has a slope by n or c.
        parts = [*extract_type(self._templates["production"], (Condition, Derivative))]
        parts += [self.slope("production", field) for field in "nc"]
        return not any(terminals(part) & {self._n, self._c} for part in parts)

    def production_rate(self) -> float:
        """The number a if g = a n, or else NaN."""
        if self._templates["production"] is self._n:
            return 1.0
        if self.depends_on("production", "c") or not self.production_is_affine():
            return math.nan
        low, high = value_range(self.slope("production", "n"), self.mesh)
        zero = fd.Constant(0.0)
        return low if low == high and self.range("production", zero) == (0, 0) else math.nan

    def range_depends_on(self, clock: fd.Constant | fd.Function) -> bool:
        """Whether a coefficient that must not be negative changes with this time."""
        return any(item is clock for item in self._bounded_inputs)

    def check(self) -> None:
        """Refuse coefficients that are out of range, among those that do not hold n or c."""
        ranges = {name: self.range(name) for name in NAMES if not self.depends_on(name)}
        for name, (least, _) in ranges.items():
            check_range(name, least)
        parabolic = ranges["epsilon"][1] > 0
        if parabolic and ranges["epsilon"][0] == 0:
            raise ValueError("epsilon must be zero everywhere or positive everywhere, got both")
        if not parabolic and ranges["signal_diffusivity"][1] == 0 and ranges["alpha"][0] == 0:
            raise ValueError("signal_diffusivity must be positive when epsilon and alpha are 0")
        if self.free_space:
            self._check_free_space(ranges)

    def refuse_frozen_clock(self, model: "KellerSegel", clock: fd.Constant | fd.Function) -> None:
        """Refuse a callable that turns the time into a number, as math.sin(t) does."""
        now = float(clock)
        for name in LAWS:
            if callable(law := getattr(model, name)) and not isinstance(law, Expr):
                first = self._template(name, law)
                clock.dat.data[:] = now + 0.37 * (abs(now) or 1)
                try:
                    second = self._template(name, law)
                finally:
                    clock.dat.data[:] = now
                if _numbers(first, second) != _numbers(second, first):
                    raise TypeError(
                        f"{name} turns the time into a plain number, which would never change; "
                        "build it from UFL's functions of t, not from math's or float(t)"
                    )

    def check_laws(self, n: fd.Function, c: fd.Function) -> None:
        """Refuse coefficients that are out of range at these fields."""
        for name in LAWS:
            if self.depends_on(name) and self._templates[name] is not self._n:
                least, greatest = self.range(name, n, c)
                check_range(name, 0 if -1e-12 * greatest < least < 0 else least)

    def _check_free_space(self, ranges: dict[str, tuple[float, float]]) -> None:
        if ranges["epsilon"][1] > 0:
            raise ValueError("FreeSpace needs epsilon = 0; otherwise use NoFlux on a wide mesh")
        for name in ("alpha", "signal_diffusivity"):
            if ranges[name][0] != ranges[name][1]:
                raise ValueError(f"FreeSpace needs a uniform {name}; use a number, or NoFlux")
        if ranges["signal_diffusivity"][0] == 0:
            raise ValueError("FreeSpace needs signal_diffusivity > 0, got 0")

    def _template(self, name: str, value: object) -> Expr:
        if callable(value) and not isinstance(value, Expr):
            try:
                value = value(self._n, self._c)
            except Exception as error:
                raise TypeError(
                    f"{name} must be a callable (n, c) -> UFL, but calling it raised {error!r}; "
                    "build it from UFL's functions, not from math's or NumPy's"
                ) from error
        if isinstance(value, Real):
            return fd.Constant(float(value))
        if not isinstance(value, Expr):
            raise TypeError(f"{name} must give a number or a UFL expression, got {value!r}")
        refuse_symbolic_operators(name, value)
        if value.ufl_shape or value.ufl_free_indices:
            raise ValueError(f"{name} must be a scalar, got the shape {value.ufl_shape}")
        if extract_arguments(value):
            raise ValueError(f"{name} must not hold a test or trial function")
        if isinstance(value, ufl.constantvalue.Zero):
            return fd.Constant(0.0)
        value = with_components(value)
        if any(domain is not self.mesh for domain in extract_domains(value)):
            raise ValueError(
                f"{name} lives on another mesh than the density; "
                "build it on the density's mesh, or interpolate it there"
            )
        return with_constants(value)


def _numbers(expression: Expr, other: Expr) -> list[bytes]:
    """The values of the Constants that `other` does not hold."""
    own = terminals(expression) - terminals(other)
    return sorted(item.dat.data_ro.tobytes() for item in own if isinstance(item, fd.Constant))
