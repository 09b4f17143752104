"""What a model's fields ask of their mesh, and how they move to another."""

import math
from functools import cache
from typing import NamedTuple, cast

import firedrake as fd
import numpy as np

from firedrake_ks.adaptivity.indicator import Indicator, spread
from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.models.system import Term
from firedrake_ks.solvers.assembly import load

_MAX_DRIFT_FACTOR = 3.0


class Coarseness(NamedTuple):
    """h / ℓ in each owned cell: in all, and for the signals alone.

    Attributes:
        drift_factor: By how much the drift has shortened the ℓ of the sharpest species.
    """

    total: np.ndarray
    signals: np.ndarray
    drift_factor: float


class Gauge:
    """Measures the cells against values of the fields, given as an array with a row for each."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._indicator = equations, Indicator(equations.mesh)
        self._fields = [fd.Function(equations.space) for _ in equations.every]
        # Nothing smooths a signal that does not diffuse, so it needs as much care as a species.
        still = [
            i
            for i in equations.signals
            if equations.coefficients.uniform(Term(i, "diffusivity")) == 0
        ]
        self._matter = [*equations.species, *filter(equations.evolves, still)]
        self._smooth = [i for i in equations.signals if i not in self._matter]
        self._mobilities = {
            term: self._indicator.cell_values(equations.mobility(term, self._fields))
            for term in equations.coefficients.templates
            if term.role == "taxis"
        }

    def coarseness(self, values: np.ndarray) -> Coarseness:
        """Each species and tissue has its own ℓ, as in `Indicator.coarseness`.

        Another signal adds ℓ = H^(−1/2), but none shorter than their shortest. Where the drift
        compresses the cells faster than they diffuse, the flux needs cells smaller by a factor:
        by as much as the drift's length, (Σ |χ| |∇²φ| / D)^(−1/2), is shorter than the peak's.
        """
        indicator, comm = self._indicator, self._equations.mesh.comm
        bend = cache(lambda field: indicator.curvature(values[field]))
        load(self._fields, values)
        total, factors = np.zeros_like(indicator.sizes), []
        for i in self._matter:
            inverse_length, greatest = indicator.inverse_length(values[i], bend(i))
            squeeze = np.zeros_like(total)
            for term in self._equations.coefficients.of_field(i, "taxis"):
                squeeze += self._mobilities[term]() * bend(cast(int, term.which))
            compression = global_range(np.nan_to_num(squeeze), comm)[1]
            drift = math.sqrt(compression) / math.sqrt(greatest + 1e-300)
            factors.append((greatest, factor := min(max(drift, 1.0), _MAX_DRIFT_FACTOR)))
            total = np.maximum(total, indicator.sizes * (inverse_length * factor))
            total = np.maximum(total, indicator.jumps(values[i]))
        sharpest, factor = max(factors)
        signals = np.zeros_like(total)
        for i in self._smooth:
            own = np.sqrt(bend(i) / spread(*global_range(values[i], comm)))
            signals = np.maximum(
                signals, indicator.sizes * np.minimum(own, math.sqrt(sharpest) / 2)
            )
        return Coarseness(np.maximum(total, signals), signals, factor)

    def local_coarseness(self, values: np.ndarray) -> np.ndarray:
        """h / ℓ for what a coarser mesh must not lose: low bumps, and each parabolic signal."""
        indicator, comm = self._indicator, self._equations.mesh.comm
        rows = [indicator.local_coarseness(values[i]) for i in self._matter]
        for i in filter(self._equations.evolves, self._smooth):
            bend = indicator.curvature(values[i]) / spread(*global_range(values[i], comm))
            rows.append(2 * indicator.sizes * np.sqrt(bend))
        return np.max(rows, axis=0)

    def moved(self, transfer: Interpolation, values: np.ndarray) -> np.ndarray:
        """The values on another mesh: a species or tissue with its mass, and the rest smoothly."""
        rows = []
        for i, row in enumerate(values):
            if i in self._smooth:
                rows.append(transfer.smooth_values(row, self._indicator.slope(row)))
            elif i in self._equations.species:
                rows.append(transfer.values(row))
            else:  # it may have either sign
                least = min(global_range(row, self._equations.mesh.comm)[0], 0.0)
                rows.append(transfer.values(row - least) + least)
        return np.array(rows)
