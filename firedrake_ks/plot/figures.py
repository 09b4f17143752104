"""Making, labelling and saving figures."""

import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpi4py import MPI

from firedrake_ks.support.parallel import on_root
from firedrake_ks.support.paths import user_path


def save(
    figure: Figure | Axes | Iterable[Axes],
    path: str | PathLike,
    *,
    comm: MPI.Comm = COMM_WORLD,
    **options: Any,
) -> Path:
    """Write a figure, or the figure of some axes, and return the path. Call it on every rank.

    Rank 0 of `comm` writes, and makes the directory if need be. The suffix chooses the format, and
    `options` go to `Figure.savefig`.
    """
    first = next(iter(_flat(figure)), None)
    if not isinstance(first, Figure | Axes):
        raise TypeError(f"save takes a Matplotlib figure or axes, got {type(figure).__name__}")
    path = user_path(path)
    if not path.suffix:
        raise ValueError(f"path needs a suffix, such as .png or .pdf, got {str(path)!r}")

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        first.figure.figure.savefig(path, **options)  # twice, to get out of a subfigure

    on_root(comm, write)
    return path


def panels(
    axes: Axes | Iterable[Axes] | None,
    count: int = 1,
    *,
    spatial: bool = False,
    columns: int | None = None,
    size: tuple[float, float] = (4.2, 3.4),
) -> np.ndarray:
    """Return `count` axes in a flat array: the given ones, checked, or a new figure's."""
    if axes is None:
        import matplotlib.pyplot as plt  # only new figures need its global state

        if columns is None:
            columns = count if count <= 3 else int(np.ceil(np.sqrt(count)))
        elif not isinstance(columns, int | np.integer) or columns < 1:
            raise ValueError(f"columns must be a positive integer, got {columns!r}")
        rows = -(-count // columns)
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        projection = "3d" if spatial else None
        axes = [
            figure.add_subplot(rows, columns, k + 1, projection=projection) for k in range(count)
        ]
    axes = _flat(axes)
    if not all(isinstance(ax, Axes) for ax in axes):
        raise TypeError(f"expected Matplotlib axes or None, got {type(axes[0]).__name__}")
    if len(axes) != count:
        raise ValueError(f"this plot needs {count} axes, got {len(axes)}; pass None for new ones")
    if any((ax.name == "3d") != spatial for ax in axes):
        needed = "with" if spatial else "without"
        raise ValueError(f'this plot needs axes made {needed} projection="3d"')
    return axes


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Return the user's style over the defaults, also where it says `lw` for `linewidth`."""
    return defaults | normalize_kwargs(style, Line2D)


def plain(text: object) -> str:
    """Return text that Matplotlib shows as it is, and does not read as mathtext."""
    return str(text).replace("$", r"\$")


def symbol(label: str) -> str:
    """Return a field's name: in italics, like the coordinates', if it is one letter."""
    return f"${label}$" if re.fullmatch("[A-Za-z]", str(label)) else plain(label)


def _flat(items: Any) -> np.ndarray:
    """One object, a grid of them or any iterable, such as `subplot_mosaic(...).values()`."""
    is_many = isinstance(items, Iterable) and not isinstance(items, str)
    return np.array(list(items) if is_many else [items], dtype=object).ravel()
