"""The paper's first experiment, without Firedrake, and the errors that are measured on it."""

from collections.abc import Mapping, Sequence
from math import pi
from typing import Any

import numpy as np

CELLS, DT, STEPS = 64, 5e-5, 400
ALPHA, MASS, VARIANCE = 1.0, 6 * pi, 1 / 500
CENTRES = [(x, y) for x in (0.33, 0.66) for y in (0.33, 0.66)]
# Data like it, as the centre, the mass and the variance of each Gaussian.
DATA = {
    "four bumps": [(centre, MASS, VARIANCE) for centre in CENTRES],
    "three unequal bumps": [
        ((0.3, 0.35), 7 * pi, 1 / 400),
        ((0.7, 0.4), 5 * pi, 1 / 600),
        ((0.45, 0.7), 9 * pi, 1 / 300),
    ],
    "one wide bump": [((0.45, 0.55), 20 * pi, 1 / 100)],
}

# max n and the second moment about (½, ½), by step, from a separate NumPy implementation of BDF-2
# with upwind elements, iterated to convergence.
REFERENCE = {
    100: (639.514683, 3.261742711),
    140: (667.0655768, 2.637404672),
    200: (8153.847298, 1.574551382),
    400: (115021.1783, 0.3894751139),
}

# "mass", "max" and "second_moment" at every step from 0 on, the final "density", and any counts.
Trace = dict[str, Any]


def initial_density(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The four Gaussians at these points."""
    bumps = (np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * VARIANCE)) for a, b in CENTRES)
    return MASS / (2 * pi * VARIANCE) * sum(bumps)


class Recorder:
    """The history that a peer keeps, from its unknowns' positions and volumes."""

    def __init__(self, x: np.ndarray, y: np.ndarray, volumes: np.ndarray) -> None:
        self._volumes, self._moments = volumes, volumes * ((x - 0.5) ** 2 + (y - 0.5) ** 2)
        self.trace: Trace = {"mass": [], "max": [], "second_moment": []}

    def record(self, density: np.ndarray) -> None:
        """Add a step."""
        self.trace["mass"].append(self._volumes @ density)
        self.trace["max"].append(density.max())
        self.trace["second_moment"].append(self._moments @ density)
        self.trace["density"] = density.copy()


def reference_errors(trace: Trace, reference: Mapping[int, Sequence[float]]) -> list[float]:
    """The largest relative errors in max n and in the second moment, over the reference's steps."""
    found = np.array([(trace["max"][k], trace["second_moment"][k]) for k in reference])
    return abs(found / list(reference.values()) - 1).max(axis=0).tolist()


def mass_drift(trace: Trace) -> float:
    """The largest relative change from the initial mass."""
    return float(abs(np.array(trace["mass"]) / trace["mass"][0] - 1).max())


def difference(trace: Trace, other: Trace) -> float:
    """The largest difference between two final densities on one mesh, over the peak."""
    return float(abs(np.subtract(trace["density"], other["density"])).max() / max(other["density"]))
