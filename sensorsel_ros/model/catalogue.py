"""The sensors' fixed properties, as arrays over all sensors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import tau

import numpy as np

from sensorsel_ros.common.arrays import Array, subtract_mean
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
        self.index = {name: index for index, name in enumerate(self.ids)}
        self.sizes = np.array([sensor.size for sensor in sensors])
        self.width = int(self.sizes.max())  # m
        self.used = np.arange(self.width) < self.sizes[:, None]  # false for padding

        # What the sensors' types measure
        self.groups, self.group, self.index_in_group = _by_type(sensors)
        self.is_angle = self._of_type(lambda kind: np.isin(range(self.width), kind.angles))
        self.has_angles = bool(self.is_angle.any())
        self.is_point = self._of_type(lambda kind: kind.is_point)
        self.is_timed = self._of_type(lambda kind: kind.is_timed)
        speeds = (
            float(sensor.parameters[0]) for sensor in sensors if sensor.kind_definition.is_timed
        )
        self.speed = next(speeds, 0.0)  # m/s, of the signal whose arrival is timed; 0 if none is
        self.is_float32 = self._of_type(lambda kind: kind.message.endswith("/Range"))

        # Effects. A type's Jacobian and linearity carry over only if all of a sensor's are affine.
        is_affine = np.array(
            [all(effect.is_affine for effect in sensor.effects) for sensor in sensors]
        )
        self.is_mapped = np.array([sensor.error_map is not None for sensor in sensors])
        is_affine &= ~self.is_mapped
        self.is_affine = bool(is_affine.all())
        self.has_floors = any(NoiseFloor in sensor.effects for sensor in sensors)
        self.has_slopes: Array = is_affine & self._of_type(lambda kind: kind.slopes is not None)
        self.is_distance: Array = is_affine & self._of_type(lambda kind: kind.is_distance)
        self.linear: Array = is_affine & self._of_type(lambda kind: kind.linear)
        self.is_linear = bool(self.linear.all())

        # Drift and non-Gaussian errors
        self.drift_variance = np.zeros(self.used.shape)
        self.drift_variance[self.used] = np.concatenate(
            [sensor.drift.variance for sensor in sensors]
        )
        self.drift_time = np.array([sensor.drift.time_constant for sensor in sensors])
        self.white_share = np.array([sensor.drift.white_share for sensor in sensors])
        self.drifts: Array = self.drift_variance.sum(axis=1) > 0
        self.has_drift = bool(self.drifts.any())
        self.shapes = ErrorShapes([sensor.shape for sensor in sensors], self.drift_variance[:, 0])

        # Detection
        self.detection = np.array([sensor.detection.chance for sensor in sensors])
        # (2, L): the distance at which `detection` is halved, and the power with which it falls
        self.falloff = np.array([sensor.detection.falloff for sensor in sensors]).T
        self.fades: Array = np.isfinite(self.falloff[0])  # whether it has a falloff
        self.has_falloff = bool(self.fades.any())
        self.max_range = np.array([sensor.detection.max_range for sensor in sensors])
        self.fov = np.array([sensor.detection.fov for sensor in sensors])
        self.has_fov = bool((self.fov < tau).any())
        self.masks: dict[Floor, Array] = {}  # by masked region, which sensors are blind there
        for index, sensor in enumerate(sensors):
            for floor in sensor.detection.mask:
                is_blind = self.masks.setdefault(floor, np.zeros(len(sensors), dtype=bool))
                is_blind[index] = True
        # Whether any view has a hard limit, and whether detection depends on position at all.
        self.is_limited = self.has_fov or bool(np.isfinite(self.max_range).any() or self.masks)
        self.is_local = self.is_limited or self.has_falloff
        self.occluded = [  # the sensors for which targets can hide each other
            index for index, sensor in enumerate(sensors) if sensor.detection.occlusion[0]
        ]
        self.listens = np.array([sensor.listens for sensor in sensors])

        # Energy
        energies = [sensor.energy for sensor in sensors]
        self.budget = np.array([energy.budget for energy in energies], dtype=float)  # NaN if none
        self.battery = np.array(
            [np.inf if energy.battery is None else energy.battery for energy in energies]
        )
        self.cost = np.array([energy.cost for energy in energies])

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
        rows = []
        for sensor in self.sensors:
            names = [name or f"value {number}" for number, name in enumerate(sensor.value_names, 1)]
            rows.append(names + [""] * (self.width - len(names)))
        return np.array(rows)

    @cached_property
    def measures(self) -> dict[str, Array]:
        """By quantity, which values (L, m) are of it."""
        return {name: self.quantities == name for name in np.unique(self.quantities).tolist()}

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around the sensors that time arrivals, in metres."""
        positions = [sensor.position for sensor in self.sensors if sensor.kind_definition.is_timed]
        return float(np.linalg.norm(np.ptp(positions, axis=0)))

    def without_emission_time(self, values: Array, sensors: Array, axis: int = -2) -> Array:
        """Subtract the mean of the times of arrival from each, which removes the time of emission.

        The sensors lie along `axis` of the values. Other sensors' values stay as they are.
        """
        if not self.speed:
            return values
        later_axes = values.ndim - 1 - axis % values.ndim
        is_timed = self.is_timed[sensors].reshape((-1,) + (1,) * later_axes)
        return subtract_mean(values, is_timed, axis)

    def effects(self) -> tuple[Effect, ...]:
        """Return the effects that any sensor has, each with the parameters of all sensors."""
        effects: list[Effect] = []
        for kind in EFFECTS:
            parameters = np.full((len(kind.keys), *self.used.shape), kind.absent)
            indices = [index for index, sensor in enumerate(self.sensors) if kind in sensor.effects]
            for index in indices:
                parameters[:, index, : self.sizes[index]] = self.sensors[index].effects[kind]
            if indices:
                effect = kind(parameters)
                if isinstance(effect, NoiseFloor):
                    effect = self._with_path_loss(effect)
                effects.append(effect)
        if self.is_mapped.any():
            error_maps = [sensor.error_map for sensor in self.sensors]
            effects.append(ErrorMaps(error_maps, self.drift_variance))
        return tuple(effects)

    def _with_path_loss(self, floor: NoiseFloor) -> NoiseFloor:
        """Give the noise floor each signal's reference level, loss per decade and variance."""
        signals = np.ones((3, *self.used.shape))
        for index, sensor in enumerate(self.sensors):
            if NoiseFloor in sensor.effects:
                reference, exponent = sensor.parameters[0], sensor.parameters[1]
                variance = max(sensor.noise[0, 0] + sensor.drift.variance[0], 1e-6)  # never 0
                signals[:, index, 0] = (reference, 10 * exponent, variance)
        return floor.with_signals(*signals)

    def _of_type(self, trait: Callable[[SensorKind], bool | Array]) -> Array:
        """Return a property of each sensor's type, (L, ...)."""
        return np.array([trait(kind) for kind, _ in self.groups])[self.group]

    def wrap(self, values: Array, sensors: Array) -> Array:
        """Bring the angles among values (..., k, m) into [-pi, pi)."""
        if not self.has_angles:
            return values
        return np.where(self.is_angle[sensors], (values + np.pi) % (2 * np.pi) - np.pi, values)


def _by_type(sensors: Sequence[Sensor]) -> tuple[list[tuple[SensorKind, Array]], Array, Array]:
    """Group sensors of one type and size.

    Returns each group's type and stacked parameters, then each sensor's group and its index there.
    """
    members: dict[tuple[str, int], list[int]] = {}
    for index, sensor in enumerate(sensors):
        members.setdefault((sensor.kind, sensor.size), []).append(index)
    groups = []
    group = np.zeros(len(sensors), dtype=int)
    index_in_group = np.zeros(len(sensors), dtype=int)
    for number, indices in enumerate(members.values()):
        group[indices] = number
        index_in_group[indices] = range(len(indices))
        parameters = np.array([sensors[index].parameters for index in indices])
        groups.append((sensors[indices[0]].kind_definition, parameters))
    return groups, group, index_in_group
