"""The limit of blow-up times under refinement, its error, and the resolution that is needed."""

import math
from collections.abc import Sequence

import numpy as np

# The error is of second order in the limit, and of little more than first while drift dominates.
_PLAUSIBLE_ORDERS = 1.2, 3.0
_NEAR_TWO = 0.15
_CAUTIOUS_ORDER = 1.4  # assumed of a run that is yet to be made
# Meshes are not exact scalings of each other. That moves a time by up to this · resolution² · span.
_IRREGULARITY = 0.15
_BRISK = 15  # a collapse that lingers longer is near-critical, and in proportion more sensitive
_IN_A_CORNER = 3  # the core is held on one vertex, and has few cells to average over
_MAX_SHRINK = 3.0


def irregularity(span: float, lingering: float, cornered: bool) -> float:
    """How far a mesh's irregularity can move the time, over the resolution squared.

    `span` is the time from the start to the blow-up, and `lingering` is as in `Trial`.
    """
    return _IRREGULARITY * span * max(1.0, lingering / _BRISK) * (_IN_A_CORNER if cornered else 1)


def extrapolate(
    times: Sequence[float], resolutions: Sequence[float], irregularity: float
) -> tuple[float, float]:
    """The limit and its error, from the times at finer and finer resolutions.

    If the last run was s times finer than the one before, and the order is p from there on, the
    limit is T + (T − T_before) / (s^p − 1). The answer is the middle and the half-width of this
    over the plausible orders, widened for the meshes' irregularity.
    """
    if len(times) < 2:
        return times[-1], math.inf
    change, noise = times[-1] - times[-2], irregularity * resolutions[-1] ** 2
    shrink = resolutions[-2] / resolutions[-1]
    low, high = _PLAUSIBLE_ORDERS
    if len(times) == 2:
        # The flux's own diffusion delays a collapse. If that does not show, another error hides it.
        noise *= 1 if change < -noise else 3
    elif order := _order(times[-3:], resolutions[-3:]):
        low, high = _later_orders(order)
        noise /= 2  # that the order is plausible bounds the irregularity too
    else:  # errors of both signs are at work, and the last change may be small by chance
        noise = max(1.6 * noise, abs(times[-2] - times[-3]) / (3 * shrink**2))
    most, least = 1 / (shrink**low - 1), 1 / (shrink**high - 1)
    return times[-1] + change * (most + least) / 2, abs(change) * (most - least) / 2 + noise


def next_resolution(
    times: Sequence[float],
    resolutions: Sequence[float],
    irregularity: float,
    wanted: float,
    room: float,
) -> float:
    """Half the last resolution, or less if the error `wanted` calls for it.

    That can meet it where two more halvings would not fit. `room` is how many times finer a mesh
    can be within the limit on vertices.
    """
    last = resolutions[-1]
    if len(times) < 2:
        return last / 2
    error = (times[-2] - times[-1]) / ((resolutions[-2] / last) ** _CAUTIOUS_ORDER - 1)
    for shrink in np.linspace(2, np.clip(room, 2, _MAX_SHRINK), 11).tolist():
        expected = [*times[-2:], times[-1] - error * (1 - shrink**-_CAUTIOUS_ORDER)]
        bar = extrapolate(expected, [*resolutions[-2:], last / shrink], irregularity)[1]
        if bar <= 0.9 * wanted:
            break
    return last / shrink


def _later_orders(order: float) -> tuple[float, float]:
    """The range of the order from the last run but one on, given that of the last three.

    A low order rises toward 2 as the cells come to resolve the drift. An order far from 2 can also
    be owed to one lucky mesh, and the next then lies on the other side of 2.
    """
    if order > 2:
        return 2 - max(order - 2, _NEAR_TWO), order + _NEAR_TWO
    shortfall = 2 - order
    return 2 - max(0.8 * shortfall, _NEAR_TWO), 2 + max(0.5 * shortfall, _NEAR_TWO)


def _order(times: Sequence[float], resolutions: Sequence[float]) -> float | None:
    """The p for which three times lie on T + C · resolution^p, if it is plausible."""
    earlier, later = np.diff(times)
    orders = np.linspace(*_PLAUSIBLE_ORDERS, 200)
    coarse, middle, fine = (resolution**orders for resolution in resolutions)
    ratios = (coarse - middle) / (middle - fine)
    if later and ratios[0] <= earlier / later <= ratios[-1]:
        return float(np.interp(earlier / later, ratios, orders))
    return None
