"""What a path that the user gives means."""

import os
from pathlib import Path


def user_path(path: str | os.PathLike) -> Path:
    """The path with a leading `~` or `~user` expanded as a shell does. All else is literal."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {path!r}")
    # Path.expanduser would raise for a name such as "~draft.csv", which is no user's.
    expanded = Path(os.path.expanduser(os.fsdecode(path)))
    # Path drops the dot of "./~", which would then be taken for the home if it came back here.
    return expanded.absolute() if str(expanded).startswith("~") else expanded
