"""What a model's fields ask of their mesh, and how they move to another."""

import math
from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np

from firedrake_ks.adaptivity.indicator import CurvatureIndicator, spread
from firedrake_ks.adaptivity.interpolation import Interpolation
from firedrake_ks.adaptivity.spectral import SpectralIndicator
from firedrake_ks.discretisation.elements import degree_of
from firedrake_ks.discretisation.equations import Equations
from firedrake_ks.discretisation.expressions import global_range
from firedrake_ks.discretisation.flow import Flow
from firedrake_ks.discretisation.layout import load
from firedrake_ks.discretisation.shelf import shelf_of
from firedrake_ks.models.system import Term

_MAX_DRIFT_FACTOR = 3.0
_FINEST_FLOW = 0.02  # of the domain's size
_NEGLIGIBLE = 0.003  # of a field's mass

Lengths = dict[int, float]  # by the field's number
Indicator = CurvatureIndicator | SpectralIndicator


class Coarseness(NamedTuple):
    """h / ℓ in each owned cell: in all, and for the signals and a fluid alone.

    Attributes:
        drift_factor: By how much the drift has shortened the ℓ of the sharpest species.
    """

    total: np.ndarray
    signals: np.ndarray
    drift_factor: float = 1.0


def indicator_of(space: fd.FunctionSpace, root: fd.MeshGeometry) -> Indicator:
    """The one for the space's degree, on the user's mesh `root` or a refinement."""

    def new() -> Indicator:
        is_linear = degree_of(space) == 1
        return CurvatureIndicator(space.mesh()) if is_linear else SpectralIndicator(space)

    return shelf_of(root).kept(indicator_of, space, new)


def least_length(
    indicator: Indicator,
    mesh: fd.MeshGeometry,
    values: np.ndarray,
    height: float,
) -> float:
    """The size of a cell that, filled to `height`, holds a negligible share of the values' mass.

    No mesh resolves a jump, so refinement toward one stops at this ℓ.
    """
    mass = max(mesh.comm.allreduce(indicator.volumes @ indicator.at_centres(values)), 0.0)
    dimension = mesh.topological_dimension
    return (math.factorial(dimension) * _NEGLIGIBLE * mass / height) ** (1 / dimension)


class ErrorIndicator(ABC):
    """Measures the cells against values of the fields, given as an array of their layout.

    Attributes:
        indicator: That of a single field, which this combines over all of them.
    """

    def __init__(self, equations: Equations, indicator: Indicator) -> None:
        self._equations, self.indicator = equations, indicator
        self._fields = equations.new_fields()
        self.forget()

    def forget(self) -> None:
        """Go by the coefficients as they are now, as for another run."""
        equations = self._equations
        # Nothing smooths a signal that does not diffuse, so it needs as much care as a species.
        still = [
            i
            for i in equations.signals
            if equations.coefficients.uniform(Term(i, "diffusivity")) == 0
        ]
        self._matter = [*equations.species, *filter(equations.evolves, still)]
        self._smooth = [i for i in equations.signals if i not in self._matter]
        self._least_speed = 0.0

    @staticmethod
    def of(equations: Equations, indicator: Any) -> "ErrorIndicator":
        """The one for their degree."""
        return (_AtDegreeOne if equations.degree == 1 else _AboveDegreeOne)(equations, indicator)

    def coarseness(self, values: np.ndarray, lengths: Lengths) -> Coarseness:
        """What refinement goes by. No field's ℓ is taken below its entry in `lengths`."""
        load(self._fields, values)
        found = self._of_scalars(self._equations.layout.rows(values), lengths)
        if not self._equations.flow:
            return found
        own = self._of_flow(self._equations.flow)
        return found._replace(
            total=np.maximum(found.total, own), signals=np.maximum(found.signals, own)
        )

    @abstractmethod
    def local_coarseness(self, values: np.ndarray) -> np.ndarray:
        """h / ℓ for what a coarser mesh must not lose: low bumps, and each parabolic signal.

        These `values` are the layout's `rows`.
        """

    @abstractmethod
    def _of_scalars(self, values: np.ndarray, lengths: Lengths) -> Coarseness:
        """Their `coarseness`, from a row for each."""

    def _of_flow(self, flow: Flow) -> np.ndarray:
        """h / ℓ against the greatest speed. No mesh would resolve the corners of a moving wall."""
        velocity, indicator = self._fields[flow.velocity].dat.data_ro, self._flow_indicator
        self._least_speed = self._least_speed or flow.least_speed(self._fields)
        speed = global_range(abs(velocity), flow.space.comm)[1] + self._least_speed + 1e-300
        own = np.max([indicator.smooth_coarseness(x, speed) for x in velocity.T], axis=0)
        return np.minimum(own, indicator.sizes / (_FINEST_FLOW * flow.volumes.length))

    @cached_property
    def _flow_indicator(self) -> SpectralIndicator:
        return SpectralIndicator(cast(Flow, self._equations.flow).volumes.space)

    def young_lengths(
        self, values: np.ndarray, rough: list[int], age: float, share: float
    ) -> Lengths:
        """This share of the `least_length` of each `rough` field that has not diffused so far."""
        equations, lengths = self._equations, {}
        load(self._fields, values)
        values = equations.layout.rows(values)
        for i in filter(equations.evolves, rough):
            least, greatest = global_range(values[i], equations.mesh.comm)
            height = spread(least, greatest)
            length = share * least_length(self.indicator, equations.mesh, values[i] - least, height)
            diffusivity = equations.coefficients.range(Term(i, "diffusivity"), self._fields)[0]
            if i in equations.signals:
                diffusivity /= equations.coefficients.range(Term(i, "epsilon"))[1]
            if diffusivity * age < length**2:
                lengths[i] = length
        return lengths

    def _capped(self, coarseness: np.ndarray, length: float | None) -> np.ndarray:
        return np.minimum(coarseness, self.indicator.sizes / length) if length else coarseness

    def moved(self, transfer: Interpolation, values: np.ndarray) -> np.ndarray:
        """The values on another mesh: a species or tissue with its mass, and the rest smoothly."""
        rows = []
        for i, row in enumerate(self._equations.layout.split(values)):
            if i in self._equations.fluid:
                rows.append(transfer.in_space(self._equations.spaces[i], row))
            elif i in self._smooth:
                rows.append(self._moved_signal(transfer, row))
            elif i in self._equations.species:
                rows.append(transfer.values(row))
            else:  # it may have either sign
                least = min(global_range(row, self._equations.mesh.comm)[0], 0.0)
                rows.append(transfer.values(row - least) + least)
        return np.concatenate(rows)

    def moved_tangent(self, transfer: Interpolation, tangent: np.ndarray) -> np.ndarray:
        """The same for their derivative by a parameter, which has no sign to keep."""
        rows = []
        for i, row in enumerate(self._equations.layout.split(tangent)):
            if i in self._equations.fluid:
                rows.append(transfer.in_space(self._equations.spaces[i], row))
            else:
                rows.append(
                    transfer.interpolated(row) if i in self._smooth else transfer.change(row)
                )
        return np.concatenate(rows)

    def _moved_signal(self, transfer: Interpolation, values: np.ndarray) -> np.ndarray:
        return transfer.interpolated(values)


class _AboveDegreeOne(ErrorIndicator):
    indicator: SpectralIndicator

    def _of_scalars(self, values: np.ndarray, lengths: Lengths) -> Coarseness:
        signals = self._of_signals(values, self._smooth, lengths)
        measure = self.indicator.coarseness
        rows = [self._capped(measure(values[i]), lengths.get(i)) for i in self._matter]
        return Coarseness(np.max([*rows, signals], axis=0), signals)

    def local_coarseness(self, values: np.ndarray) -> np.ndarray:
        signals = self._of_signals(values, list(filter(self._equations.evolves, self._smooth)), {})
        rows = [self.indicator.local_coarseness(values[i]) for i in self._matter]
        return np.max([*rows, 2 * signals], axis=0)

    def _of_signals(self, values: np.ndarray, signals: list[int], lengths: Lengths) -> np.ndarray:
        measure = self.indicator.smooth_coarseness
        rows = [self._capped(measure(values[i]), lengths.get(i)) for i in signals]
        return np.max([*rows, np.zeros_like(self.indicator.sizes)], axis=0)


class _AtDegreeOne(ErrorIndicator):
    indicator: CurvatureIndicator

    def __init__(self, equations: Equations, indicator: CurvatureIndicator) -> None:
        super().__init__(equations, indicator)
        self._mobilities = {
            term: self.indicator.cell_values(equations.mobility(term, self._fields))
            for term in equations.coefficients.templates
            if term.role == "taxis"
        }

    def _of_scalars(self, values: np.ndarray, lengths: Lengths) -> Coarseness:
        """Each species and tissue has its own ℓ, as in `CurvatureIndicator.coarseness`.

        Another signal adds ℓ = H^(−1/2), but none shorter than their shortest. Where the drift
        compresses the cells faster than they diffuse, the flux needs cells smaller by a factor:
        by as much as the drift's length, (Σ |χ| |∇²φ| / D)^(−1/2), is shorter than the peak's.
        """
        indicator, comm = self.indicator, self._equations.mesh.comm
        curvature = cache(lambda field: indicator.curvature(values[field]))
        total, factors = np.zeros_like(indicator.sizes), []
        for i in self._matter:
            inverse_length, greatest = indicator.inverse_length(values[i], curvature(i))
            squeeze = np.zeros_like(total)
            for term in self._equations.coefficients.of_field(i, "taxis"):
                squeeze += self._mobilities[term]() * curvature(cast(int, term.which))
            compression = global_range(squeeze, comm)[1]
            drift = math.sqrt(compression) / math.sqrt(greatest + 1e-300)
            factors.append((greatest, factor := min(max(drift, 1.0), _MAX_DRIFT_FACTOR)))
            own = np.maximum(
                indicator.sizes * (inverse_length * factor), indicator.jumps(values[i])
            )
            total = np.maximum(total, self._capped(own, lengths.get(i)))
        sharpest, factor = max(factors)
        signals = np.zeros_like(total)
        for i in self._smooth:
            own = np.sqrt(curvature(i) / spread(*global_range(values[i], comm)))
            own = indicator.sizes * np.minimum(own, math.sqrt(sharpest) / 2)
            signals = np.maximum(signals, self._capped(own, lengths.get(i)))
        return Coarseness(np.maximum(total, signals), signals, factor)

    def local_coarseness(self, values: np.ndarray) -> np.ndarray:
        indicator, comm = self.indicator, self._equations.mesh.comm
        rows = [indicator.local_coarseness(values[i]) for i in self._matter]
        for i in filter(self._equations.evolves, self._smooth):
            curvature = indicator.curvature(values[i]) / spread(*global_range(values[i], comm))
            rows.append(2 * indicator.sizes * np.sqrt(curvature))
        return np.max(rows, axis=0)

    def _moved_signal(self, transfer: Interpolation, values: np.ndarray) -> np.ndarray:
        return transfer.smooth_values(values, self.indicator.gradient(values))
