"""The one place where the volume is summed."""

from functools import cached_property

import firedrake as fd
import numpy as np

from firedrake_ks.discretisation.simplex import lumped_weights
from firedrake_ks.support.parallel import sum_over_ranks


class Volumes:
    """The lumped rule on a CG1 space. Values are arrays of owned entries, or rows of them.

    Attributes:
        shares: The owned vertices' shares m_i of the volume.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.shares, self._comm = lumped_weights(space), space.comm

    @cached_property
    def total(self) -> float:
        """The volume of the domain. The first use is collective."""
        return float(sum_over_ranks(self._comm, self.shares.sum()))

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Σ m_i u_i over all ranks, for each row."""
        return sum_over_ranks(self._comm, values @ self.shares)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The same, over the volume."""
        return self.integral(values) / self.total
