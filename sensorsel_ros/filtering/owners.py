"""Which of T beliefs each of K components belongs to, when they are all in one array.

On small matrices, the time goes into NumPy's calls and not into arithmetic. So the components of
many targets are concatenated, and each call serves them all.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from sensorsel_ros.common.arrays import Array


class Owners:
    """The first `counts[0]` components are the first belief's, and so on. Each has at least one."""

    def __init__(self, counts: Sequence[int] | Array) -> None:
        self.counts = np.asarray(counts, dtype=int)  # (T,)
        self.index = np.arange(len(counts)).repeat(self.counts)  # (K,), each component's belief
        self.starts = self.counts.cumsum() - self.counts  # (T,), each belief's first component

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def slices(self) -> list[slice]:
        """Each belief's components."""
        return [*map(slice, self.starts.tolist(), (self.starts + self.counts).tolist())]

    @cached_property
    def places(self) -> Array:
        """Each component's index within its own belief, (K,)."""
        return np.arange(len(self.index)) - self.starts[self.index]

    def members(self, beliefs: Array) -> Array:
        """Return the indices of the components of some beliefs, in the order of those."""
        chosen = Owners(self.counts[beliefs])
        return self.starts[beliefs][chosen.index] + chosen.places

    def each(self, values: Array, chosen: Array | slice = slice(None)) -> Array:
        """Repeat the beliefs' values (T, ...) for their components, (K, ...), or for `chosen` ones.

        A lone belief's values are returned without the leading axis, and so broadcast.
        """
        return values[0] if len(values) == 1 else values[self.index[chosen]]

    def total(self, values: Array) -> Array:
        """Add up values (K, ...) by belief, (T, ...)."""
        return np.add.reduceat(values, self.starts)

    def most(self, values: Array) -> Array:
        """Return each belief's maximum (T, ...) of values (K, ...)."""
        return np.maximum.reduceat(values, self.starts)

    def mean(self, weights: Array, values: Array) -> Array:
        """Return each belief's mean (T, ...) of values (K, ...), under weights (K,)."""
        return self.total((weights * values.T).T)

    def normalised(self, weights: Array) -> Array:
        """Scale weights (K,) to a sum of 1 in each belief."""
        return weights / self.each(self.total(weights))

    def from_logs(self, logs: Array) -> Array:
        """Turn log weights (K,) into weights with a sum of 1 in each belief."""
        weights = np.exp(logs - self.each(self.most(logs)))
        return self.normalised(np.maximum(weights, 1e-100))  # Later logarithms stay finite.

    def best(self, scores: Array, counts: Array) -> Array:
        """Return the indices of each belief's `counts` (T,) highest positive scores (K,)."""
        order = np.lexsort((-scores, self.index))  # by belief, and then from the highest score
        is_within = np.arange(len(order)) < self.each(self.starts + counts)
        return order[is_within & (scores[order] > 0)]


@lru_cache(maxsize=16)
def one_per_belief(beliefs: int) -> Owners:
    """Return the owners of beliefs that have a single component each."""
    return Owners(np.ones(beliefs, dtype=int))


@lru_cache(maxsize=16)
def all_of_one(components: int) -> Owners:
    """Return the owners of components that are all the same belief's."""
    return Owners([components])
