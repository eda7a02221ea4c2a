"""Run the same work for many targets side by side, so that they share its costly calls.

A job is a generator, written as if its target were alone. In the place of a costly call it yields
the function and the arguments, and is sent the result. That function takes a list for each
argument, and returns a list, so one call serves every job that waits for it.
"""

from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_Key = TypeVar("_Key", bound=Hashable)

Job = Generator[tuple[Callable[..., Sequence[Any]], tuple[Any, ...]], Any, _Result]


def together(jobs: Sequence[Job[_Result]]) -> list[_Result]:
    """Run jobs to their ends, and return what each returns."""
    results: list[Any] = [None] * len(jobs)
    ready: list[tuple[int, Any]] = list(enumerate(results))
    while ready:
        waiting: dict[Callable[..., Sequence[Any]], dict[int, tuple[Any, ...]]] = {}
        for number, answer in ready:
            try:
                function, arguments = jobs[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
            else:
                waiting.setdefault(function, {})[number] = arguments
        ready = []
        for function, calls in waiting.items():
            ready += zip(calls, function(*zip(*calls.values(), strict=True)), strict=True)
    return results


def alone(job: Job[_Result]) -> _Result:
    return together([job])[0]


def grouped(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    """Return the places at which each key stands."""
    groups: dict[_Key, list[int]] = {}
    for place, key in enumerate(keys):
        groups.setdefault(key, []).append(place)
    return groups
