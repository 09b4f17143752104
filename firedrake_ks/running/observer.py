"""Callbacks that need more than a call after each step."""

from collections.abc import Sequence
from typing import Any


class Observer:
    """A callback for `run`.

    Attributes:
        times: Times that the run must land on.
        handles_sigterm: Whether SIGTERM should wait for the step's end, and for `finish`.
    """

    times: Sequence[float] = ()
    handles_sigterm = False

    def start(self, stepper: Any) -> None:
        """Called before the first step."""

    def __call__(self, stepper: Any) -> None:
        """Called after each step."""

    def finish(self, stepper: Any) -> None:
        """Called when the run ends, also by Ctrl-C, SIGTERM or a step that failed."""
