"""Set Python's garbage collector and C's allocator for steps that make many short-lived arrays."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Between collections. At Python's 700, a step of 100 tags sets off several that find nothing, and
# they take a tenth of its time.
_YOUNG_OBJECTS = 20_000
_KEPT_BYTES = 4 << 20  # A round of local search holds a few MB of arrays at once.


@contextmanager
def tuned_for_steps() -> Iterator[None]:
    """Collect seldom for a while. A caller that has turned the collector off keeps it so."""
    _keep_freed_memory()
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _YOUNG_OBJECTS), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _keep_freed_memory() -> None:
    """Stop glibc from handing the same pages back to the kernel in every round of a search.

    Faulting them in again can take a third of a step. glibc keeps twice the largest block that has
    been freed, unless the user has set a limit; see M_MMAP_THRESHOLD in mallopt(3).
    """
    bytes(_KEPT_BYTES)
