"""Where each field's entries lie in the one flat array that holds a state's values."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import firedrake as fd
import numpy as np

from firedrake_ks.discretisation.volumes import Volumes
from firedrake_ks.support.parallel import sum_over_ranks


class Layout:
    """This rank's owned entries, field after field, in the order of a mixed space.

    The first `scalars` fields, the species and the signals, share one space. A fluid's velocity
    follows them, with its components side by side, and then its pressure.

    Args:
        volumes: For each field, those of one component's space.

    Attributes:
        places: Each field's part of the array.
    """

    def __init__(
        self, spaces: Sequence[fd.FunctionSpace], volumes: Sequence[Volumes], scalars: int
    ) -> None:
        self.spaces, self.volumes, self.scalars = spaces, volumes, scalars
        self.counts = [space.dof_dset.size * space.block_size for space in spaces]
        self.places, self.size = places_of(self.counts), sum(self.counts)
        self._end, self._shape = sum(self.counts[:scalars]), (scalars, self.counts[0])
        self._comm, self._roots = spaces[0].comm, [space.dim() ** 0.5 for space in spaces]

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """A view of each field's entries."""
        return [values[..., place] for place in self.places]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """A view of the species and the signals, with a row for each."""
        return values[: self._end].reshape(self._shape)

    def where(self, fields: Sequence[int]) -> slice | np.ndarray:
        """The entries of these fields, in this order: as a slice, if that can be."""
        if fields and list(fields) == list(range(fields[0], fields[-1] + 1)):
            return slice(self.places[fields[0]].start, self.places[fields[-1]].stop)
        parts = [np.arange(self.places[i].start, self.places[i].stop) for i in fields]
        return np.concatenate([np.empty(0, dtype=int), *parts])

    def spread(self, numbers: np.ndarray | Sequence[float]) -> np.ndarray:
        """Values that are each field's own number, all over it."""
        return np.repeat(numbers, self.counts, axis=-1)

    def mean_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """About each field's mean, of values that are not negative."""
        return sum_over_ranks(self._comm, [sizes[at].dot(own) for at, own in self._weights])

    def make_scale(self, sizes: np.ndarray, means: Sequence[float]) -> None:
        """Add each field's mean, and multiply by √entries: over this, a norm is a mean square."""
        for place, mean, root in zip(self.places, means, self._roots, strict=True):
            part = sizes[place]
            part += mean
            part *= root

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of `mean_sizes`. The first use is collective."""
        pairs = zip(self.volumes, self.spaces, strict=True)
        return np.concatenate(
            [np.repeat(abs(x.shares) / x.total, space.block_size) for x, space in pairs]
        )

    @cached_property
    def _weights(self) -> list[tuple[slice, np.ndarray]]:
        weights = self.weights
        return [(place, weights[place]) for place in self.places]


def places_of(counts: Sequence[int]) -> list[slice]:
    """Where parts of these lengths lie, one after another."""
    return [slice(*pair) for pair in pairwise(accumulate(counts, initial=0))]


def load(fields: Sequence[fd.Function], values: np.ndarray) -> None:
    """Give the Functions their owned entries, which follow each other in `values`."""
    parts = [field.dat.data_wo.reshape(-1) for field in fields]
    for entries, place in zip(parts, places_of([len(part) for part in parts]), strict=True):
        entries[:] = values[place]
