"""Holds Ctrl-C and SIGTERM back until a step is whole, on every rank."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class Interrupts:
    """A context in which signals are only noted. A second Ctrl-C acts at once.

    Attributes:
        received: Whether this rank has had SIGINT, and SIGTERM.
        interrupted: Set by the caller once the ranks agree to stop for SIGINT.
        terminated: The same for SIGTERM.
        forced: Whether a second Ctrl-C has broken in.
    """

    def __init__(self, on_sigterm: bool) -> None:
        self.received = [False, False]
        self.interrupted = self.terminated = self.forced = False
        self._on_sigterm = on_sigterm
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                self._previous[signal.SIGINT] = signal.signal(signal.SIGINT, self._note)
            if self._on_sigterm and signal.getsignal(signal.SIGTERM) is not signal.SIG_IGN:
                self._previous[signal.SIGTERM] = signal.signal(signal.SIGTERM, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def call(self, function: Callable[..., object], *arguments: object) -> object:
        """Call the user's code. A `KeyboardInterrupt` from it is a Ctrl-C, perhaps of one rank."""
        try:
            return function(*arguments)
        except KeyboardInterrupt:
            if self.forced:
                raise
            self.received[0] = True
            return None

    def explains(self, error: Exception) -> bool:
        """Whether a PETSc error is a SIGTERM that METIS took, while it ordered a matrix."""
        taken = signal.SIGTERM in self._previous and "METIS general error" in str(error)
        self.received[1] |= taken
        return taken

    def deliver(self) -> None:
        """Act on a signal that was held back."""
        if self.terminated or self.received[1]:
            if callable(handler := self._previous.get(signal.SIGTERM)):
                handler(signal.SIGTERM, None)
            raise SystemExit(128 + signal.SIGTERM)
        if self.interrupted or self.received[0]:
            raise KeyboardInterrupt

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self.received[0]:
            self.forced = True
            raise KeyboardInterrupt
        self.received[number == signal.SIGTERM] = True
