"""Time-correlated (slow) errors as unknowns: a first-order Gauss-Markov process for each channel.

Each step has W slots for them. A channel holds a slot only during a run of its readings, so W
depends on how many sensors measure the target at one time, and not on the size of the site.
"""

from heapq import heappop, heappush

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import Residuals
from sensorsel_ros.fitting.variances import Variances

_MAX_PAUSE = 10.0  # time constants without a reading, after which a slot is freed; e^-10 is lost


class SlowErrors:
    """Assigns slots to v values, given their `steps` (v,) and `channels` (v,).

    The attribute `slots` (v,) is each value's slot, or 0 if it has no slow error. `seconds` (T,)
    and `is_start` (T,) are for the steps of all segments, end to end.
    """

    def __init__(
        self, steps: Array, channels: Array, seconds: Array, is_start: Array, variances: Variances
    ) -> None:
        self._gaps = np.diff(seconds, prepend=seconds[0])
        self.slots = np.zeros(len(steps), dtype=int)
        drifting = np.flatnonzero(variances.slow.ravel()[channels] > 0)
        drifting = drifting[np.lexsort((steps[drifting], channels[drifting]))]
        steps = steps[drifting]
        channels = channels[drifting]

        # A run is a sequence of one channel's values, in one segment and without a long pause.
        pauses = np.diff(seconds[steps], prepend=0.0)
        starts_run = pauses > _MAX_PAUSE * variances.drift_time.ravel()[channels]
        starts_run |= np.diff(channels, prepend=-1) != 0
        starts_run |= np.diff(is_start.cumsum()[steps], prepend=0) != 0
        firsts = steps[starts_run]
        lasts = steps[np.roll(starts_run, -1)]
        run_slots = _assign_slots(firsts, lasts)
        self.slots[drifting] = run_slots[starts_run.cumsum() - 1]

        self.width = int(run_slots.max(initial=-1)) + 1
        self.channels = np.full((len(seconds), self.width), -1)  # (T, W); -1 for a free slot
        self._continues = np.zeros(self.channels.shape, dtype=bool)  # from the step before
        runs = zip(firsts, lasts, run_slots, channels[starts_run], strict=True)
        for first, last, slot, channel in runs:
            self.channels[first : last + 1, slot] = channel
            self._continues[first + 1 : last + 1, slot] = True

    def decays(self, variances: Variances) -> Array:
        """Return a = exp(-gap / time constant) for each step and slot, (T, W); 0 at a new run."""
        gaps = np.where(self._continues, self._gaps[:, None], np.inf)
        return np.exp(-gaps / variances.drift_time.ravel()[self.channels])

    def residuals(self, variances: Variances, block_size: int) -> Residuals:
        """Return T W rows for d[t] = a d[t-1] + w, with Var(w) = (1 - a^2) factor.

        The slots come first in a step's block of unknowns. Slow errors enter linearly, so the
        solver finds their values and not their changes.
        """
        decays = self.decays(variances)
        factors = np.where(self.channels < 0, 1.0, variances.slow.ravel()[self.channels])
        deviations = np.sqrt(factors * (1 - decays**2))
        now = block_size * np.arange(len(decays))[:, None] + np.arange(self.width)
        before = now - block_size * self._continues
        return Residuals(
            errors=np.zeros(decays.size),
            columns=np.stack([before, now], axis=-1).reshape(-1, 2),
            slopes=np.stack([-decays / deviations, 1 / deviations], axis=-1).reshape(-1, 2),
            log_deviations=float(np.log(deviations).sum()),
        )


def _assign_slots(firsts: Array, lasts: Array) -> Array:
    """Give each run of steps a slot, so that none overlap: greedy interval partitioning."""
    slots = np.zeros(len(firsts), dtype=int)
    in_use: list[tuple[int, int]] = []  # a heap of each slot's last step, and the slot
    for run in np.argsort(firsts, kind="stable").tolist():
        has_free_slot = bool(in_use) and in_use[0][0] < firsts[run]
        slots[run] = heappop(in_use)[1] if has_free_slot else len(in_use)
        heappush(in_use, (int(lasts[run]), int(slots[run])))
    return slots
