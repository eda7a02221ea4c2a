"""Tune Python's garbage collector and C's allocator for steps that make many temporary arrays."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Allocations between collections. At Python's default of 700, a step of 100 tags sets off several
# collections that find nothing, and they take a tenth of its time.
_GC_THRESHOLD = 20_000
_KEPT_BYTES = 4 << 20  # A round of local search holds a few MB of arrays at once.


@contextmanager
def tuned_for_steps() -> Iterator[None]:
    """Collect garbage less often within the `with` block. A threshold of 0 (off) stays 0."""
    _keep_freed_memory()
    young, *older = gc.get_threshold()
    gc.set_threshold(max(young, _GC_THRESHOLD) if young else 0, *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)


def _keep_freed_memory() -> None:
    """Stop glibc from handing the same pages back to the kernel in every round of a search.

    Faulting them in again can take a third of a step. glibc keeps twice the largest block that has
    been freed, unless the user has set a limit; see M_MMAP_THRESHOLD in mallopt(3).
    """
    bytes(_KEPT_BYTES)  # Allocated, and freed at once.
