"""Which of T beliefs each of K components belongs to, when they are all in one array.

A step on small matrices costs its calls and not its arithmetic. So the components of many targets
are laid end to end, and take each call together.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from sensorsel_ros.common.arrays import Array


class Owners:
    """The first `counts[0]` components are the first belief's, and so on. Each has at least one."""

    def __init__(self, counts: Sequence[int] | Array) -> None:
        self.counts = np.asarray(counts, dtype=int)
        self.index = np.arange(len(counts)).repeat(self.counts)  # (K,)
        self.starts = self.counts.cumsum() - self.counts

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def slices(self) -> list[slice]:
        return [*map(slice, self.starts.tolist(), (self.starts + self.counts).tolist())]

    @cached_property
    def places(self) -> Array:
        """Each component's place within its own belief, (K,)."""
        return np.arange(len(self.index)) - self.starts[self.index]

    def members(self, beliefs: Array) -> Array:
        """Return the places of the components of some beliefs, in their order."""
        chosen = Owners(self.counts[beliefs])
        return self.starts[beliefs][chosen.index] + chosen.places

    def each(self, values: Array, chosen: Array | slice = slice(None)) -> Array:
        """Give each component its belief's values, (K, ...); or a lone belief's, to broadcast."""
        return values[0] if len(values) == 1 else values[self.index[chosen]]

    def total(self, values: Array) -> Array:
        """Add up values (K, ...) by belief, (T, ...)."""
        return np.add.reduceat(values, self.starts)

    def most(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts)

    def mean(self, weights: Array, values: Array) -> Array:
        """Return each belief's mean (T, ...) of values (K, ...), under weights (K,)."""
        return self.total((weights * values.T).T)

    def normalised(self, weights: Array) -> Array:
        return weights / self.each(self.total(weights))

    def from_logs(self, logs: Array) -> Array:
        """Return weights that add up to 1 in each belief, and whose logarithms stay finite."""
        return self.normalised(np.maximum(np.exp(logs - self.each(self.most(logs))), 1e-100))

    def best(self, scores: Array, counts: Array) -> Array:
        """Return the places of each belief's `counts` highest positive scores, from the highest."""
        order = np.lexsort((-scores, self.index))
        is_within = np.arange(len(order)) < self.each(self.starts + counts)
        return order[is_within & (scores[order] > 0)]


@lru_cache(maxsize=16)
def one_each(beliefs: int) -> Owners:
    """Return the owners of beliefs that have a single component each."""
    return Owners(np.ones(beliefs, dtype=int))


@lru_cache(maxsize=16)
def all_of_one(components: int) -> Owners:
    """Return the owners of components that are all the same belief's."""
    return Owners([components])
