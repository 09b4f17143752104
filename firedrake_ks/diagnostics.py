"""Numbers that describe a solution. Integrals use the lumped rule; every rank gets the result."""

import math
from collections.abc import Sequence
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_ks.parallel import sum_over_ranks
from firedrake_ks.physics.equations import Equations
from firedrake_ks.physics.expressions import global_range, stamp
from firedrake_ks.physics.model import KellerSegel
from firedrake_ks.physics.nodes import read_values
from firedrake_ks.physics.simplex import lumped_weights, require_p1
from firedrake_ks.solvers.assembly import Assembled

__all__ = ["extrema", "free_energy", "lp_error", "mass", "second_moment"]

_NO_DISTANCE = "on a periodic mesh it would depend on where the seam lies"


def mass(density: fd.Function) -> float:
    """M = ∫ n."""
    require_p1("density", density)
    return _integral(lumped_weights(density.function_space()), density)


def extrema(density: fd.Function) -> tuple[float, float]:
    """The least and the greatest n."""
    require_p1("density", density)
    return global_range(density.dat.data_ro, density.comm)


def second_moment(density: fd.Function, centre: Sequence[float] | None = None) -> float:
    """I = ∫ n |x − centre|², by default about the domain's centroid."""
    require_p1("density", density)
    space = density.function_space()
    if _is_periodic(space.mesh()):
        raise ValueError(f"there is no second moment: {_NO_DISTANCE}")
    return _integral(_moment_weights(space, _checked_centre(space, centre)), density)


@no_annotations
def free_energy(model: KellerSegel, density: fd.Function, signal: fd.Function) -> float:
    """E = ∫ n (log n − 1) − ½ c n, for the minimal model.

    For uniform D and χ and g = a n it is ∫ D n (log n − 1) − ½ χ c n. For a parabolic signal the
    last term becomes −χ c n + χ (D_c |∇c|² + αc²) / 2a. Other models have no such energy, and get a
    `ValueError` that says why.
    """
    require_p1("density", density)
    require_p1("signal", signal)
    meter = Meter(Equations(model, density.function_space().mesh()), density, signal)
    energy = meter.measure()["free_energy"]
    if "free_energy" in meter.undefined:
        raise ValueError(f"this model has no free energy: {meter.undefined['free_energy']}")
    return energy


@no_annotations
def lp_error(density: fd.Function, reference: Expr | float, p: float = 2) -> float:
    """‖n − reference‖ in Lᵖ, from the values at the vertices; p may be `math.inf`."""
    require_p1("density", density)
    if not (isinstance(p, Real) and p >= 1):
        raise ValueError(f"p must be a number from 1 to math.inf, got {p!r}")
    space = density.function_space()
    if any(domain is not space.mesh() for domain in extract_domains(ufl.as_ufl(reference))):
        raise ValueError("reference lives on another mesh than the density; interpolate it there")
    error = abs(density.dat.data_ro - fd.Function(space).interpolate(reference).dat.data_ro)
    largest = global_range(error, space.comm)[1]
    if p == math.inf or not largest > 0:
        return largest
    return largest * space.comm.allreduce(lumped_weights(space) @ (error / largest) ** p) ** (1 / p)


class Meter:
    """Measures the columns of a history again and again, in two reductions.

    Attributes:
        undefined: Why a column is NaN, for each that is.
    """

    def __init__(
        self,
        equations: Equations,
        density: fd.Function,
        signal: fd.Function,
        centre: Sequence[float] | None = None,
        has_bcs: bool = False,
    ) -> None:
        self.equations, self._density, self._signal = equations, density, signal
        self.centre = _checked_centre(equations.space, centre)
        self._volumes = equations.volumes
        self._moments = _moment_weights(equations.space, self.centre)
        self._stamp: list | None = None
        self.undefined: dict[str, str] = {}
        if _is_periodic(equations.mesh):
            self.undefined["second_moment"] = _NO_DISTANCE
            self._moments[:] = math.nan
        self._operator = None
        if equations.parabolic or has_bcs:  # otherwise (A c, c) = (g, c) shortens the formula
            self._operator = Assembled(
                equations.signal_operator(signal, fd.TestFunction(equations.space))
            )

    def measure(self) -> dict[str, float]:
        """Mass, extrema, second moment and free energy of the fields as they are now."""
        n, comm = read_values(self._density), self._density.comm
        sums = sum_over_ranks(comm, [self._volumes @ n, self._moments @ n, self._energy(n)])
        peaks = np.array([-n.min(initial=np.inf), n.max(initial=-np.inf)])
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        row = dict(zip(("mass", "second_moment", "free_energy"), sums.tolist(), strict=True))
        return row | {"min": 0.0 - float(peaks[0]), "max": float(peaks[1])}

    def _energy(self, n: np.ndarray) -> float:
        self._read_coefficients()
        if "free_energy" in self.undefined:
            return math.nan
        c = read_values(self._signal)
        entropy = self._volumes @ (n * (np.log(np.maximum(abs(n), 1e-300)) - 1))
        attraction = -self._volumes @ (c * n)
        if self._operator is None:
            attraction /= 2
        else:
            attraction += self._operator.assemble() @ c / (2 * self._rate)
        return self._diffusivity * entropy + self._sensitivity * attraction

    def _read_coefficients(self) -> None:
        equations = self.equations
        if "free_energy" in self.undefined or stamp(equations.inputs) == self._stamp:
            return
        self._stamp = stamp(equations.inputs)
        self._diffusivity = equations.uniform("diffusivity")
        self._sensitivity = equations.uniform("sensitivity")
        self._rate = equations.production_rate()
        failed = {
            "its growth is not zero": equations.uniform("growth") != 0,
            "its diffusivity is not uniform": math.isnan(self._diffusivity),
            "its sensitivity is not uniform": math.isnan(self._sensitivity),
            "its production is not a multiple of n": math.isnan(self._rate) or self._rate == 0,
        }
        if equations.parabolic and self._sensitivity * self._rate < 0:
            failed["under repulsion by a parabolic signal it can rise"] = True
        if reasons := "; ".join(reason for reason, holds in failed.items() if holds):
            self.undefined["free_energy"] = reasons


def _is_periodic(mesh: fd.MeshGeometry) -> bool:
    return mesh.coordinates.function_space().finat_element.is_dg()


def _integral(weights: np.ndarray, field: fd.Function) -> float:
    return float(field.comm.allreduce(weights @ field.dat.data_ro))


def _moment_weights(space: fd.FunctionSpace, centre: tuple[float, ...]) -> np.ndarray:
    offset = fd.SpatialCoordinate(space.mesh()) - fd.Constant(centre)
    return lumped_weights(space, ufl.dot(offset, offset))


@no_annotations
def _checked_centre(space: fd.FunctionSpace, centre: Sequence[float] | None) -> tuple[float, ...]:
    mesh = space.mesh()
    dimension = mesh.geometric_dimension
    if centre is None:
        x = fd.SpatialCoordinate(mesh)
        factors = [1, *(ufl.dot(x, fd.Constant(axis)) for axis in np.eye(dimension))]
        sums = sum_over_ranks(space.comm, [lumped_weights(space, f).sum() for f in factors])
        return tuple((sums[1:] / sums[0]).tolist())
    try:
        point = np.atleast_1d(np.array(centre, dtype=float))
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (dimension,) or not np.isfinite(point).all():
        raise ValueError(
            f"centre must be a finite point with {dimension} coordinates, got {centre!r}"
        )
    return tuple(point.tolist())
