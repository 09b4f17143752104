"""Systems on the unit interval, by a method that shares nothing with the package.

    u_t = (D u_x − u Σ_k χ_k (φ_k)_x)_x + f,   for each field u, with no flux at 0 and 1

    fields = {"n": line.Field(initial, diffusivity=0.1, taxis={"c": 2.0}), "c": ...}
    line.solve(fields, t_end=1.0)["n"](x)

Each field is a cosine series, collocated at the midpoints of even cells, so the data must stay
smooth when they are mirrored in the walls. Time is Dormand and Prince's scheme of order 8.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Field:
    initial: Callable  # of x
    diffusivity: float = 0.0
    taxis: Mapping[str, float] = field(default_factory=dict)
    source: Callable | None = None  # of all the fields, in their order


def solve(fields, t_end, *, modes=256, tolerance=1e-10):
    """For each name, the field at t_end as a function of an array of x."""
    x, k = (np.arange(modes) + 0.5) / modes, np.pi * np.arange(modes)
    to_series = np.linalg.inv(np.cos(np.outer(x, k)))
    slope = -(k * np.sin(np.outer(x, k))) @ to_series
    # A flux is a sine series, whose derivative is minus the transpose of a cosine series'.
    divergence = -slope.T

    def rate(t, state):
        values = state.reshape(len(fields), modes)
        slopes, rates = dict(zip(fields, values @ slope.T, strict=True)), []
        for (name, item), u in zip(fields.items(), values, strict=True):
            drift = sum(chi * slopes[target] for target, chi in item.taxis.items())
            source = item.source(*values) if item.source else 0
            rates.append(divergence @ (item.diffusivity * slopes[name] - u * drift) + source)
        return np.concatenate(rates)

    start = np.concatenate([item.initial(x) for item in fields.values()])
    result = solve_ivp(rate, (0, t_end), start, "DOP853", [t_end], rtol=tolerance, atol=tolerance)
    if not result.success:
        raise RuntimeError(result.message)
    series = result.y.reshape(len(fields), modes) @ to_series.T
    return {
        name: lambda x, weights=weights: np.cos(np.outer(x, k)) @ weights
        for name, weights in zip(fields, series, strict=True)
    }
