"""Keep Python's garbage collector from searching for cycles that are not there."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# Between collections. At Python's 700, a step of 100 tags sets off several that find nothing, and
# they take a tenth of its time.
_YOUNG_OBJECTS = 20_000


@contextmanager
def seldom_collected() -> Iterator[None]:
    """Collect seldom for a while. A caller that has turned the collector off keeps it so."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], _YOUNG_OBJECTS), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
