"""The selector's battery topics and services, and the battery values of its diagnostics."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from std_srvs.srv import Trigger

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.messages import topics
from sensorsel_ros.messages.battery import Gauge
from sensorsel_ros.ros.base import BaseNode
from sensorsel_ros.ros.selector_settings import SelectorSettings
from sensorsel_ros.scenario.targets import MAX_TARGETS

_MAX_LISTED = 200  # of the emptiest batteries, so that a big field's diagnostics stay small


class Batteries:
    """Listens to each sensor's and each target's `battery`, and serves `battery_changed`."""

    def __init__(self, node: BaseNode, settings: SelectorSettings) -> None:
        self._settings = settings
        self._selector = settings.selector
        self._catalogue = node.scenario.catalogue
        self._targets = node.scenario.targets
        self._sensor_gauges = [Gauge(name, node.drops) for name in self._catalogue.ids]
        self._target_gauge = lru_cache(MAX_TARGETS)(lambda name: Gauge(name, node.drops))

        types = (topics.BATTERY_TYPE,)
        for index, sensor in enumerate(self._catalogue.sensors):
            node.listen(f"{sensor.prefix}/battery", types, partial(self._on_sensor_battery, index))
        for index, sensor in enumerate(settings.sensors_with_topics):
            if sensor.energy.battery is not None:
                service = f"{sensor.prefix}/battery_changed"
                node.create_service(Trigger, service, partial(self._on_battery_changed, index))

        # Any labelled target may send on the common topic, and a named one also on its own.
        if self._targets and not self._targets.is_unlabelled:
            node.listen("targets/battery", types, self._on_any_target_battery)
        for name in topics.named_targets(node.scenario):
            topic = f"{topics.target_prefix(name)}/battery"
            node.listen(topic, types, partial(self._on_target_battery, name))

    def _on_sensor_battery(self, index: int, message: Any) -> None:
        sensor = self._catalogue.sensors[index]
        if sensor.energy.battery is None:
            raise _no_battery(sensor.id)
        self._selector.recharge(index, self._sensor_gauges[index].fraction_left(message))

    def _on_any_target_battery(self, message: Any) -> None:
        self._on_target_battery(message.header.frame_id or message.serial_number, message)

    def _on_target_battery(self, label: str, message: Any) -> None:
        match = self._targets.find(label) if self._targets else None
        if not match:
            raise RejectedError(
                "unknown_target", f"a battery is of '{label[:80]}'; name its target as the frame"
            )
        name, target = match
        if target.battery is None:
            raise _no_battery(name)
        self._selector.recharge_target(name, self._target_gauge(name).fraction_left(message))

    def _on_battery_changed(
        self, index: int, _: Trigger.Request, response: Trigger.Response
    ) -> Trigger.Response:
        self._selector.recharge(index, 1.0)
        self._settings.save_energy()
        response.success = True
        response.message = f"{self._catalogue.ids[index]} is full"
        return response

    def diagnostics(self) -> dict[str, Any]:
        """Return the battery values for `/diagnostics`: energy in activations, time in seconds."""
        ledger = self._selector.ledger
        lifetime = self._selector.scenario.selection.lifetime
        energy_left = np.maximum(self._catalogue.battery - ledger.spent, 0)  # (sensors,)
        has_battery = np.isfinite(energy_left)

        values: dict[str, Any] = {"energy_left": "unlimited", "time_left": None}
        if has_battery.any():
            total = int(energy_left[has_battery].sum())
            values["energy_left"] = total
            values["time_left"] = self._time_left(total, has_battery)
        values["lifetime_left"] = lifetime and round(max(lifetime - ledger.served, 0))

        emptiest = np.argsort(energy_left)[: min(_MAX_LISTED, has_battery.sum())]
        for sensor in emptiest:
            values[f"energy_left/{self._catalogue.ids[sensor]}"] = int(energy_left[sensor])
        by_slots = sorted((ledger.targets.left(name), name) for name in self._selector.addressed)
        for slots_left, name in by_slots[:_MAX_LISTED]:
            if np.isfinite(slots_left):
                values[f"slots_left/{name}"] = int(slots_left)
        return values

    def _time_left(self, energy_left: int, has_battery: Array) -> int | None:
        """Return the seconds that the energy lasts at the rate of the ledger's recent steps."""
        recent = self._selector.ledger.recent
        if not recent:
            return None
        activations = sum(int(has_battery[list(awake)].sum()) for awake in recent)
        seconds = len(recent) * self._selector.scenario.motion.dt
        return round(energy_left * seconds / max(activations, 1))


def _no_battery(name: str) -> RejectedError:
    return RejectedError(
        "no_battery", f"{name} reports its charge; give it battery in the scenario"
    )
