"""One style of progress bar."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int | None, unit: str, *, shown: bool = True) -> Any:
    """Return a bar on stderr that stays out of the way of short runs and of log files."""
    interval = 0.1 if sys.stderr.isatty() else 5.0
    return tqdm(
        total=total, unit=unit, disable=not shown, leave=False, delay=0.5, mininterval=interval
    )
