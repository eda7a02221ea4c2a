"""Private: many targets share one learner."""

from types import SimpleNamespace

import numpy as np

from sensorsel_ros.fitting.scheduler import FitScheduler
from sensorsel_ros.fitting.window import Window


class Due(Window):
    def is_due(self, number):
        return True


def fits(turns, windows, steps, *, news=False):
    """Return the step and the target of each fit."""
    log = []
    for step in steps:
        for window in windows:
            if turns.has_turn(window, step):
                window.fitted = step
                turns.note_fit(window, was_significant=news)
                log.append(SimpleNamespace(step=step, target=window.target))
    return log


def test_none_starves_and_fits_slow_down_only_while_they_change_nothing():
    turns = FitScheduler()
    windows = [Due(str(n)) for n in range(30)]
    idle = fits(turns, windows, range(1, 500))
    assert [fit.target for fit in idle[:30]] == [window.target for window in windows]
    assert set(np.diff([fit.step for fit in idle[:10]])) == {1}
    assert set(np.diff([fit.step for fit in idle[-10:]])) == {8}
    busy = fits(turns, windows, range(500, 560), news=True)
    assert set(np.diff([fit.step for fit in busy])) == {1}


def test_a_newcomer_goes_first_and_those_that_left_hold_up_nobody():
    turns = FitScheduler()
    windows = [Due(str(n)) for n in range(5)]
    fits(turns, windows, range(1, 60))
    later = fits(turns, [windows[0], Due("new")], range(60, 80))
    assert [fit.target for fit in later[:2]] == ["new", "0"]


def test_one_target_is_fitted_whenever_it_is_due_even_after_the_clock_went_back():
    steps = [*range(50, 60), *range(1, 10)]
    assert [fit.step for fit in fits(FitScheduler(), [Due("")], steps)] == steps
