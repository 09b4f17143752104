"""Warnings that point at the user's line."""

import inspect
import warnings


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first caller outside this package and the decorators around its functions."""
    level, outermost = 1, 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_back is not None:
        # By the module's name, as the file of a dataclass's __init__ is "<string>".
        if frame.f_globals.get("__name__", "").partition(".")[0] == __name__.partition(".")[0]:
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
