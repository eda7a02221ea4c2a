"""Make the targets' batteries last a lifetime, by a token bucket for each.

A target's pace is the charge that it has left over the steps that are left. It earns so many slots
a step, and can save up only a few. What it does not use raises its pace.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.planning.problem.energy import Ledger
from sensorsel_ros.scenario.scenario import Scenario

_SAVED = 4.0  # slots, which are enough for a first fix
_ADVANCE = 0.25  # of the charge, the most that a target starts with, so that a small one lasts too


class TargetPacer:
    """The slots that each target with a battery has earned, and not used."""

    def __init__(self) -> None:
        self._tokens: dict[str, float] = {}
        self._steps: int | None = None  # the ledger's, when they were last earned

    def caps(self, scenario: Scenario, ledger: Ledger, names: Sequence[str]) -> Array:
        """Return the most slots that each of all K targets may use in the steps 0 to n, (N, K)."""
        settings = scenario.selection
        caps = np.full((settings.horizon, len(names)), np.inf)
        elapsed = 1 if self._steps is None else max(ledger.steps - self._steps, 0)
        self._steps = ledger.steps
        before, self._tokens = self._tokens, {}
        if not settings.lifetime:
            return caps

        steps_left = (settings.lifetime - ledger.served) / scenario.motion.dt
        for column, name in enumerate(names):
            if (left := ledger.targets.left(name)) == np.inf:
                continue
            tokens = min(before.get(name, min(_SAVED, _ADVANCE * left)), left)
            if steps_left > 0.5:
                pace = (left - tokens) / max(steps_left, 1.0)
            else:  # After the lifetime, what is left goes at a full battery's pace.
                pace = ledger.targets.battery(name) * scenario.motion.dt / settings.lifetime
            tokens = self._tokens[name] = min(tokens + pace * elapsed, _SAVED + pace)
            caps[:, column] = np.floor(tokens + pace * np.arange(settings.horizon) + 1e-9)
        return caps

    def note(self, used: Mapping[str, int]) -> None:
        """Take in the slots of a plan's first step, by target."""
        for name in used.keys() & self._tokens.keys():
            self._tokens[name] -= used[name]
