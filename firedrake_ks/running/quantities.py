"""The quantity of a `Crossing`, as one number that every rank has."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_ks.history.meter import Meter
from firedrake_ks.history.peak import peak
from firedrake_ks.history.table import FIELD_COLUMNS, FLUID_COLUMNS, GAIN_COLUMNS
from firedrake_ks.steppers.workspace import Workspace


def of_function(function: Callable[[Any], object], stepper: Any) -> float:
    """The greatest of the ranks' results, or NaN if none has one."""
    result = function(stepper)
    if isinstance(result, np.ndarray) and result.size == 1:
        result = result.item()
    is_number = isinstance(result, Real | np.bool_ | fd.Constant)
    own = float(result) if is_number else math.nan if result is None else repr(result)  # type: ignore[arg-type]
    results = stepper.density.comm.allgather(own)
    for text in (x for x in results if isinstance(x, str)):
        raise TypeError(f"a Crossing's quantity must give one number, or None; got {text}")
    return float(np.fmax.reduce(results))


def of_column(name: str, work: Workspace, meter: Meter, offset: np.ndarray) -> float:
    """What the history would hold now, but with a field's true extrema, not those at the nodes.

    `offset` is what had grown and crossed before the history began.
    """
    equations, state = work.equations, work.past[-1]
    places = {x: (equations.species[0], x) for x in (*FIELD_COLUMNS, *GAIN_COLUMNS, "free_energy")}
    for fields, columns in (
        (equations.scalars, FIELD_COLUMNS),
        (equations.species, GAIN_COLUMNS),
        (equations.fluid[:1], FLUID_COLUMNS),
    ):
        places |= {f"{equations.names[i]}.{x}": (i, x) for i in fields for x in columns}
    if name not in places:
        raise ValueError(
            f"a Crossing cannot follow {name!r}; choose from {', '.join(places)}, or give a "
            "function of the stepper"
        )
    field, column = places[name]
    if field in equations.fluid:
        return meter.measure_flow(state.values)[FLUID_COLUMNS.index(column)]
    if column in GAIN_COLUMNS:
        return float((state.gains - offset)[field, GAIN_COLUMNS.index(column)])
    if column in ("min", "max") and equations.degree > 1:
        sign = 1.0 if column == "max" else -1.0
        return sign * peak(work.fields[field], sign)
    measures, energy = meter.measure(equations.layout.rows(state.values))
    if reason := meter.undefined.get(column):
        raise ValueError(f"a Crossing cannot follow {name!r}, which has no value here: {reason}")
    return energy if column == "free_energy" else measures[FIELD_COLUMNS.index(column)][field]
