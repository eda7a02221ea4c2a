"""Group items by a key, so that one vectorised call can serve each group."""

from collections.abc import Hashable, Iterable
from typing import TypeVar

_Key = TypeVar("_Key", bound=Hashable)


def grouped(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    """Return the indices at which each key occurs, with keys in order of first appearance."""
    groups: dict[_Key, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return groups
