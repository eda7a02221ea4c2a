"""Slow errors as unknowns of a fit: a first-order Gauss-Markov process for each sensor's value.

Each step has W slots for them. A value holds a slot only from its first reading to its last, so W
is the number of sensors that hear the target at one time, however large the site.
"""

from heapq import heappop, heappush

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.fitting.least_squares import Residuals
from sensorsel_ros.fitting.variances import Variances

_MEMORY = 10.0  # time constants without a reading, after which a slot is freed; e^-10 is lost


class SlowErrors:
    """Lays out the processes of v measured values, whose `channels` count as in an array (L, m).

    `slots` (v,) is each value's, or 0 if it has no slow error. `seconds` (T,) and `is_start` (T,)
    are of the steps of all segments, end to end.
    """

    def __init__(
        self, steps: Array, channels: Array, seconds: Array, is_start: Array, variances: Variances
    ) -> None:
        self._gaps = np.diff(seconds, prepend=seconds[0])
        self.slots = np.zeros(len(steps), dtype=int)
        drifting = np.flatnonzero(variances.slow.ravel()[channels] > 0)
        drifting = drifting[np.lexsort((steps[drifting], channels[drifting]))]
        steps, channels = steps[drifting], channels[drifting]

        # A spell is a run of one channel's values, in one segment and without a long pause.
        pauses = np.diff(seconds[steps], prepend=0.0)
        opens_spell = pauses > _MEMORY * variances.drift_time.ravel()[channels]
        opens_spell |= np.diff(channels, prepend=-1) != 0
        opens_spell |= np.diff(is_start.cumsum()[steps], prepend=0) != 0
        firsts = steps[opens_spell]
        lasts = steps[np.roll(opens_spell, -1)]
        spell_slots = _assign_slots(firsts, lasts)
        self.slots[drifting] = spell_slots[opens_spell.cumsum() - 1]

        self.width = int(spell_slots.max(initial=-1)) + 1
        self.channels = np.full((len(seconds), self.width), -1)  # (T, W); -1 for a free slot
        self._goes_on = np.zeros(self.channels.shape, dtype=bool)  # from the step before
        spells = zip(firsts, lasts, spell_slots, channels[opens_spell], strict=True)
        for first, last, slot, channel in spells:
            self.channels[first : last + 1, slot] = channel
            self._goes_on[first + 1 : last + 1, slot] = True

    def decays(self, variances: Variances) -> Array:
        """Return a = exp(-gap / time constant) for each step and slot, (T, W); 0 at a new spell."""
        gaps = np.where(self._goes_on, self._gaps[:, None], np.inf)
        return np.exp(-gaps / variances.drift_time.ravel()[self.channels])

    def residuals(self, variances: Variances, block_size: int) -> Residuals:
        """Return T W rows that say d[t] = a d[t-1] + w, with Var(w) = (1 - a^2) factor.

        The slots are the first of a step's block of unknowns. They are linear, so they are solved
        for whole and not as changes.
        """
        decays = self.decays(variances)
        factors = np.where(self.channels < 0, 1.0, variances.slow.ravel()[self.channels])
        deviations = np.sqrt(factors * (1 - decays**2))
        now = block_size * np.arange(len(decays))[:, None] + np.arange(self.width)
        before = now - block_size * self._goes_on
        return Residuals(
            errors=np.zeros(decays.size),
            columns=np.stack([before, now], axis=-1).reshape(-1, 2),
            slopes=np.stack([-decays / deviations, 1 / deviations], axis=-1).reshape(-1, 2),
            log_deviations=float(np.log(deviations).sum()),
        )


def _assign_slots(firsts: Array, lasts: Array) -> Array:
    """Give each spell of steps a slot, so that none overlap in one and few slots are needed."""
    slots = np.zeros(len(firsts), dtype=int)
    in_use: list[tuple[int, int]] = []  # a heap of each slot's last step, and the slot
    for spell in np.argsort(firsts, kind="stable").tolist():
        is_one_free = bool(in_use) and in_use[0][0] < firsts[spell]
        slots[spell] = heappop(in_use)[1] if is_one_free else len(in_use)
        heappush(in_use, (int(lasts[spell]), int(slots[spell])))
    return slots
