"""The extrapolation over resolutions, on sequences whose limit is known."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firedrake_ks.blowup.estimate import extrapolate, irregularity, next_resolution

LADDER = [0.3, 0.15, 0.075]
USUAL = irregularity(1.0, lingering=0, cornered=False)


@settings(derandomize=True, deadline=None, database=None)
@given(
    order=st.integers(121, 290),
    size=st.integers(-50, 50),
    shrinks=st.lists(st.integers(20, 30), min_size=1, max_size=3),
    drift=st.integers(8, 20),
)
def test_the_bar_holds_the_limit_while_the_order_moves_toward_two(order, size, shrinks, drift):
    order, errors, resolutions = order / 100, [size / 100], [0.3]
    for shrink in shrinks:
        errors.append(errors[-1] / (shrink / 10) ** order)
        resolutions.append(resolutions[-1] / (shrink / 10))
        order += (2 - order) * drift / 40
    time, bar = extrapolate([1 + error for error in errors], resolutions, USUAL)
    assert abs(time - 1) <= bar


@pytest.mark.parametrize("resolutions", [LADDER, [0.3, 0.15, 0.055]])
def test_a_measured_second_order_gives_a_bar_far_below_the_last_error(resolutions):
    time, bar = extrapolate([1 + 2 * q**2 for q in resolutions], resolutions, USUAL)
    assert abs(time - 1) < bar < 0.25 * 2 * resolutions[-1] ** 2


def test_one_run_or_an_agreement_by_chance_gives_no_small_bar():
    assert extrapolate([1.0], LADDER[:1], USUAL) == (1.0, math.inf)
    assert extrapolate([1.01, 1.01], LADDER[:2], USUAL)[1] > 0.01
    assert extrapolate([1.4, 1.02, 1.02], LADDER, USUAL)[1] > 0.02


@pytest.mark.parametrize(
    ("percent", "lingering", "cornered"),
    [
        ([-0.646, 0.813, 0.334], 12, True),
        ([1.659, 1.008, 0.392], 11, True),
        ([3.849, 0.910, 0.147], 2, True),
        ([-0.271, 0.291, 0.109], 30, False),
        ([2.534, 0.761, 0.148], 10, False),
        ([3.103, 0.922, 0.183], 10, False),
        ([3.421, 1.373, 0.527], 10, False),
        ([3.274, 1.124, 0.210], 10, False),
        ([3.377, 0.761, 0.264], 10, False),
    ],
)
@pytest.mark.parametrize("count", [2, 3])
def test_the_bar_holds_the_most_irregular_errors_measured(percent, lingering, cornered, count):
    """Seeds 18, 58, 38, 29, 20 and 273 of the random collapses, then three strong drifts."""
    times = [1 + error / 100 for error in percent[:count]]
    time, bar = extrapolate(times, LADDER[:count], irregularity(1.0, lingering, cornered))
    assert abs(time - 1) <= bar


def test_the_next_run_is_as_fine_as_the_error_wanted_needs_and_the_vertices_allow():
    def third(wanted, room):
        return next_resolution([1.0283, 1.01], LADDER[:2], USUAL, wanted, room)

    assert third(5e-3, room=10) == third(1e-3, room=1.5) == 0.075
    assert third(1e-6, room=2.5) == pytest.approx(0.06)
    resolutions = [*LADDER[:2], third(1e-3, room=10)]
    times = [1 + 0.01 * (q / 0.15) ** 1.4 for q in resolutions]
    assert 0.7e-3 < extrapolate(times, resolutions, USUAL)[1] < 1e-3
