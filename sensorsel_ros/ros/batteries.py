"""The selector's news of batteries, and what it says of them."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from std_srvs.srv import Trigger

from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.battery import Gauge
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.ros.selector_settings import SelectorSettings
from sensorsel_ros.scenario.targets import MAX_TARGETS

_LISTED = 200  # of the emptiest batteries, in diagnostics


class Batteries:
    """Listens to each sensor's and each target's `battery`, and serves its `battery_changed`."""

    def __init__(self, node: BaseNode, settings: SelectorSettings) -> None:
        self._settings, self._catalogue = settings, node.scenario.catalogue
        self._gauges = [Gauge(name, node.drops) for name in self._catalogue.ids]
        for place, sensor in enumerate(self._catalogue.sensors):
            node.listen(
                f"{sensor.prefix}/battery", (topics.BATTERY_TYPE,), partial(self._on_state, place)
            )
        for place, sensor in enumerate(settings.addressed):
            if sensor.energy.battery is not None:
                name = f"{sensor.prefix}/battery_changed"
                node.create_service(Trigger, name, partial(self._on_changed, place))
        self._listen_to_targets(node)

    def _listen_to_targets(self, node: BaseNode) -> None:
        """A named target has a topic of its own. Any may send on the one that all share."""
        self._targets = node.scenario.targets
        listed = self._targets.listed if self._targets else ()
        self._gauge_of = lru_cache(MAX_TARGETS)(lambda name: Gauge(name, node.drops))
        if listed:
            node.listen("targets/battery", (topics.BATTERY_TYPE,), self._on_state_of_any)
        for target in listed:
            if target.is_pattern:
                continue
            prefix = topics.target_prefix(target.id)
            on_state = partial(self._on_target_state, target.id)
            node.listen(f"{prefix}/battery", (topics.BATTERY_TYPE,), on_state)

    def _on_state_of_any(self, message: Any) -> None:
        self._on_target_state(message.header.frame_id or message.serial_number, message)

    def _on_target_state(self, label: str, message: Any) -> None:
        found = self._targets.find(label) if self._targets else None
        if not found:
            raise RejectedError(
                "unknown_target", f"a battery is of '{label[:80]}'; name its target as the frame"
            )
        name, settings = found
        if settings.battery is None:
            raise RejectedError(
                "no_battery", f"{name} reports its charge; give it battery in the scenario"
            )
        self._settings.selector.recharge_target(name, self._gauge_of(name).fraction_left(message))

    def _on_state(self, place: int, message: Any) -> None:
        sensor = self._catalogue.sensors[place]
        if sensor.energy.battery is None:
            raise RejectedError(
                "no_battery", f"{sensor.id} reports its charge; give it battery in the scenario"
            )
        self._settings.selector.recharge(place, self._gauges[place].fraction_left(message))

    def _on_changed(
        self, place: int, _: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        self._settings.selector.recharge(place, 1.0)
        self._settings.save_energy()
        response.success, response.message = True, f"{self._catalogue.ids[place]} is full"
        return response

    def figures(self) -> dict[str, Any]:
        """Return values for diagnostics. `time_left` is at the pace of the last hundred steps."""
        selector = self._settings.selector
        ledger, lifetime = selector.ledger, selector.scenario.selection.lifetime
        left = np.maximum(self._catalogue.battery - ledger.spent, 0)
        has_battery = np.isfinite(left)
        lowest = np.argsort(left)[: min(_LISTED, has_battery.sum())]
        total = int(left[has_battery].sum())
        recent = sum(int(has_battery[list(awake)].sum()) for awake in ledger.recent)
        seconds = len(ledger.recent) * selector.scenario.motion.dt
        return {
            "energy_left": total if len(lowest) else "unlimited",
            "time_left": round(total * seconds / max(recent, 1))
            if len(lowest) and seconds
            else None,
            "lifetime_left": lifetime and round(max(lifetime - ledger.served, 0)),
            **{f"energy_left/{self._catalogue.ids[s]}": int(left[s]) for s in lowest},
            **self._of_targets(),
        }

    def _of_targets(self) -> dict[str, int]:
        """Return the slots that the emptiest targets have left."""
        selector = self._settings.selector
        left = sorted((selector.ledger.targets.left(name), name) for name in selector.addressed)
        return {f"slots_left/{name}": int(n) for n, name in left[:_LISTED] if np.isfinite(n)}
