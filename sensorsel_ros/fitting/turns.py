"""Whose window is fitted when, as many targets share one learner."""

from sensorsel_ros.fitting.window import Window

_LONGEST_PAUSE = 8  # steps. A fit costs as much as filtering a hundred tags.
_CALM = 12  # fits in a row that change nothing, for each further step of pause


class Turns:
    """At most one window a step, and the one that was fitted longest ago.

    While fits change nothing, the site is as it is thought to be, and turns come further apart.
    """

    def __init__(self) -> None:
        self._waiting: dict[Window, int] = {}  # and the last step in which each asked
        self._next: Window | None = None
        self._step = self._calm = 0
        self._last: Window | None = None

    def is_for(self, window: Window, step: int) -> bool:
        """Tell whether a window is due, and has its turn. Each asks in every step."""
        if step != self._step:  # Those that did not ask in the last step have gone.
            self._waiting = {one: at for one, at in self._waiting.items() if at == self._step}
            self._next = min(self._waiting, key=lambda one: one.fitted, default=None)
            self._step = step
        if not (window in self._waiting or window.is_due(step)):
            return False
        self._waiting[window] = step
        pause = 1 if self._last is window else min(1 + self._calm // _CALM, _LONGEST_PAUSE)
        is_pausing = self._last is not None and 0 <= step - self._last.fitted < pause
        return not is_pausing and self._next in (None, window)

    def note_fit(self, window: Window, *, was_news: bool) -> None:
        self._waiting.pop(window, None)
        self._last, self._calm = window, 0 if was_news else self._calm + 1
