"""What never changes about the sensors, as arrays."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import tau

import numpy as np

from sensorsel_ros.common.arrays import Array, less_their_mean
from sensorsel_ros.model.effects import EFFECTS, Effect
from sensorsel_ros.model.effects.error_map import ErrorMaps
from sensorsel_ros.model.effects.noise_floor import NoiseFloor
from sensorsel_ros.model.error_shapes import ErrorShapes
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.kinds import SensorKind
from sensorsel_ros.model.names import SensorNames
from sensorsel_ros.model.sensor import Sensor


class Catalogue:
    """L sensors, each padded to the m values of the widest. Arrays are (L,) or (L, m)."""

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self.sensors = tuple(sensors)
        self.ids = tuple(sensor.id for sensor in sensors)
        self.index = {name: place for place, name in enumerate(self.ids)}
        self.sizes = np.array([sensor.size for sensor in sensors])
        self.width = int(self.sizes.max())
        self.used = np.arange(self.width) < self.sizes[:, None]

        self.groups, self.group, self.place_in_group = _by_type(sensors)
        self.is_angle = self._of_type(lambda kind: np.isin(range(self.width), kind.angles))
        self.has_angles = bool(self.is_angle.any())
        self.is_point = self._of_type(lambda kind: kind.is_point)
        self.is_timed = self._of_type(lambda kind: kind.is_timed)
        speeds = (float(one.parameters[0]) for one in sensors if one.traits.is_timed)
        self.speed = next(speeds, 0.0)  # of the signal whose arrival is timed, if there is one
        self.is_float32 = self._of_type(lambda kind: kind.message.endswith("/Range"))
        is_affine = np.array([all(one.is_affine for one in sensor.effects) for sensor in sensors])
        self.is_mapped = np.array([sensor.error_map is not None for sensor in sensors])
        is_affine &= ~self.is_mapped
        self.is_affine = bool(is_affine.all())
        self.has_floors = any(NoiseFloor in sensor.effects for sensor in sensors)
        self.has_slopes: Array = is_affine & self._of_type(lambda kind: kind.slopes is not None)
        self.is_distance: Array = is_affine & self._of_type(lambda kind: kind.is_distance)
        self.linear: Array = is_affine & self._of_type(lambda kind: kind.linear)
        self.is_linear = bool(self.linear.all())

        self.drift_variance = np.zeros(self.used.shape)
        self.drift_variance[self.used] = np.concatenate([one.drift.variance for one in sensors])
        self.drift_time = np.array([sensor.drift.time_constant for sensor in sensors])
        self.white_share = np.array([sensor.drift.white_share for sensor in sensors])
        self.drifts: Array = self.drift_variance.sum(axis=1) > 0
        self.has_drift = bool(self.drifts.any())
        self.shapes = ErrorShapes([sensor.shape for sensor in sensors], self.drift_variance[:, 0])

        self.detection = np.array([sensor.detection.chance for sensor in sensors])
        self.falloff = np.array([sensor.detection.falloff for sensor in sensors]).T  # (2, L)
        self.fades: Array = np.isfinite(self.falloff[0])
        self.has_falloff = bool(self.fades.any())
        self.max_range = np.array([sensor.detection.max_range for sensor in sensors])
        self.fov = np.array([sensor.detection.fov for sensor in sensors])
        self.has_fov = bool((self.fov < tau).any())
        self.masks: dict[Floor, Array] = {}  # each masked place, and who is blind there, (L,)
        for place, sensor in enumerate(sensors):
            for floor in sensor.detection.mask:
                self.masks.setdefault(floor, np.zeros(len(sensors), dtype=bool))[place] = True
        self.is_limited = self.has_fov or bool(np.isfinite(self.max_range).any() or self.masks)
        self.is_local = self.is_limited or self.has_falloff  # so it matters who looks for a target
        self.occluded = [n for n, sensor in enumerate(sensors) if sensor.detection.occlusion[0]]

        self.listens = np.array([sensor.listens for sensor in sensors])

        energies = [sensor.energy for sensor in sensors]
        self.budget = np.array([one.budget for one in energies], dtype=float)  # NaN if none
        self.battery = np.array(
            [np.inf if one.battery is None else one.battery for one in energies]
        )
        self.cost = np.array([one.cost for one in energies])

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def names(self) -> SensorNames:
        return SensorNames(self.sensors)

    @cached_property
    def quantities(self) -> Array:
        """What each value is, such as range, (L, m). A `linear` sensor's are numbered.

        Padding has an empty name.
        """
        names = [
            [name or f"value {place + 1}" for place, name in enumerate(sensor.value_names)]
            for sensor in self.sensors
        ]
        return np.array([[*row, *[""] * (self.width - len(row))] for row in names])

    @cached_property
    def measures(self) -> dict[str, Array]:
        """By quantity, which values (L, m) are of it."""
        return {name: self.quantities == name for name in np.unique(self.quantities).tolist()}

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around the sensors that time arrivals, in metres."""
        positions = [one.position for one in self.sensors if one.traits.is_timed]
        return float(np.linalg.norm(np.ptp(positions, axis=0)))

    def levelled(self, values: Array, sensors: Array, axis: int = -2) -> Array:
        """Take their mean off the arrivals among values whose sensors lie along an axis."""
        if not self.speed:
            return values
        after = values.ndim - 1 - axis % values.ndim
        return less_their_mean(values, self.is_timed[sensors].reshape(-1, *[1] * after), axis)

    def effects(self) -> tuple[Effect, ...]:
        """Return the effects that any sensor has, each with the figures of all."""
        found: list[Effect] = []
        for effect in EFFECTS:
            parameters = np.full((len(effect.keys), *self.used.shape), effect.absent)
            owners = [place for place, one in enumerate(self.sensors) if effect in one.effects]
            for place in owners:
                parameters[:, place, : self.sizes[place]] = self.sensors[place].effects[effect]
            if owners:
                found.append(effect(parameters))
        found = [self._told(one) if isinstance(one, NoiseFloor) else one for one in found]
        if self.is_mapped.any():
            found.append(ErrorMaps([one.error_map for one in self.sensors], self.drift_variance))
        return tuple(found)

    def _told(self, floor: NoiseFloor) -> NoiseFloor:
        signals = np.ones((3, *self.used.shape))
        for place, one in enumerate(self.sensors):
            if NoiseFloor in one.effects:
                variance = max(one.noise[0, 0] + one.drift.variance[0], 1e-6)
                signals[:, place, 0] = one.parameters[0], 10 * one.parameters[1], variance
        return floor.with_signals(*signals)

    def _of_type(self, trait: Callable[[SensorKind], bool | Array]) -> Array:
        return np.array([trait(kind) for kind, _ in self.groups])[self.group]

    def wrap(self, values: Array, sensors: Array) -> Array:
        """Bring the angles among values (..., k, m) into [-pi, pi)."""
        if not self.has_angles:
            return values
        return np.where(self.is_angle[sensors], (values + np.pi) % (2 * np.pi) - np.pi, values)


def _by_type(sensors: Sequence[Sensor]) -> tuple[list[tuple[SensorKind, Array]], Array, Array]:
    """Group sensors of one type and size.

    Returns each group's type and stacked parameters, then each sensor's group and its place there.
    """
    members: dict[tuple[str, int], list[int]] = {}
    for place, sensor in enumerate(sensors):
        members.setdefault((sensor.kind, sensor.size), []).append(place)
    groups, (group, place_in_group) = [], np.zeros((2, len(sensors)), dtype=int)
    for number, places in enumerate(members.values()):
        group[places], place_in_group[places] = number, range(len(places))
        groups.append(
            (sensors[places[0]].traits, np.array([sensors[p].parameters for p in places]))
        )
    return groups, group, place_in_group
