"""Schedule the fits of many targets' windows, as all targets share one learner."""

from sensorsel_ros.fitting.window import Window

_MAX_INTERVAL = 8  # steps between fits. A fit costs as much as filtering a hundred tags.

# The interval grows by a step for so many fits in a row that change nothing. If it grew quickly,
# tags with a wrong offset would be left waiting.
_IDLE_FITS_PER_STEP = 12


class FitScheduler:
    """Picks at most one window a step: of those that are due, the one fitted longest ago.

    While fits change nothing, the parameters are evidently right, so the interval between fits
    grows.
    """

    def __init__(self) -> None:
        # Holds each due window, and the last step in which it asked.
        self._waiting: dict[Window, int] = {}
        self._next: Window | None = None  # the window whose turn it is in this step
        self._last: Window | None = None  # the window that was fitted last
        self._step = 0
        self._idle_fits = 0  # fits in a row that changed nothing

    def has_turn(self, window: Window, step: int) -> bool:
        """Tell whether to fit a window now. Every window must ask in every step."""
        if step != self._step:
            self._begin_step(step)
        if not (window in self._waiting or window.is_due(step)):
            return False
        self._waiting[window] = step
        if self._last is window:  # A lone target is fitted whenever it is due.
            interval = 1
        else:
            interval = min(1 + self._idle_fits // _IDLE_FITS_PER_STEP, _MAX_INTERVAL)
        # The difference is negative after the clock has gone back.
        is_too_soon = self._last is not None and 0 <= step - self._last.fitted < interval
        return not is_too_soon and self._next in (None, window)

    def note_fit(self, window: Window, *, was_significant: bool) -> None:
        """Record a fit. It `was_significant` if it changed the parameters enough to matter."""
        self._waiting.pop(window, None)
        self._last = window
        self._idle_fits = 0 if was_significant else self._idle_fits + 1

    def _begin_step(self, step: int) -> None:
        """Forget the windows that did not ask in the last step, and choose whose turn it is."""
        self._waiting = {
            window: asked for window, asked in self._waiting.items() if asked == self._step
        }
        self._next = min(self._waiting, key=lambda window: window.fitted, default=None)
        self._step = step
