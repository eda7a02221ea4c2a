"""Make the targets' batteries last a lifetime, by a token bucket for each.

A target's pace is the charge that it has left, in slots, over the steps that are left. It earns so
many tokens a step and pays one for a slot. It can save up only a few, so what it does not use
raises its pace.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.scenario.scenario import Scenario

_BUCKET_SIZE = 4.0  # slots that can be saved up, which are enough for a first fix
_MAX_ADVANCE = 0.25  # of the charge, that a bucket starts with, so that a small battery lasts too


class TargetPacer:
    """The slots that each target with a battery has earned, and not used."""

    def __init__(self) -> None:
        self._tokens: dict[str, float] = {}
        self._last_step: int | None = None  # the ledger's count when tokens were last earned

    def caps(self, scenario: Scenario, ledger: Ledger, names: Sequence[str]) -> Array:
        """Refill the buckets, and return the most slots of each target up to each step, (N, K).

        `names` must have all K targets, as the buckets of any others are dropped.
        """
        settings = scenario.selection
        caps = np.full((settings.horizon, len(names)), np.inf)
        elapsed = 1 if self._last_step is None else max(ledger.steps - self._last_step, 0)
        self._last_step = ledger.steps
        old_tokens = self._tokens
        self._tokens = {}
        if not settings.lifetime:
            return caps

        steps_left = (settings.lifetime - ledger.served) / scenario.motion.dt
        for column, name in enumerate(names):
            charge = ledger.targets.left(name)
            if charge == np.inf:
                continue
            first_tokens = min(_BUCKET_SIZE, _MAX_ADVANCE * charge)
            tokens = min(old_tokens.get(name, first_tokens), charge)
            if steps_left > 0.5:
                pace = (charge - tokens) / max(steps_left, 1.0)
            else:  # After the lifetime, what is left goes at a full battery's pace.
                pace = ledger.targets.battery(name) * scenario.motion.dt / settings.lifetime
            tokens = min(tokens + pace * elapsed, _BUCKET_SIZE + pace)
            self._tokens[name] = tokens
            # The 1e-9 keeps a rounding error from costing a whole slot.
            caps[:, column] = np.floor(tokens + pace * np.arange(settings.horizon) + 1e-9)
        return caps

    def spend(self, used: Mapping[str, int]) -> None:
        """Pay for the slots of a plan's first step, given their number by target."""
        for name in used.keys() & self._tokens.keys():
            self._tokens[name] -= used[name]
