"""The sensors in the scenario's frame, and how reports of poses and noise change them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from sensorsel_ros.common.arrays import LARGEST, Array, covariance_fault, symmetric, symmetry_fault
from sensorsel_ros.common.errors import RejectedError
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.model.effects.error_map import ErrorMaps
from sensorsel_ros.model.events import NoiseReport, PoseReport, SensorReport
from sensorsel_ros.model.motion import Motion
from sensorsel_ros.model.noise import Source
from sensorsel_ros.model.sensor import Sensor
from sensorsel_ros.model.sensor_model import SensorModel

_MAX_COORDINATE = 1e12  # metres; far beyond any site, so a larger one is corrupt


@dataclass(frozen=True, eq=False)
class Network(SensorModel):
    """The sensor model in a named frame. It never changes: a report gives a new network."""

    frame: str

    @classmethod
    def of(
        cls,
        frame: str,
        motion: Motion,
        sensors: Sequence[Sensor],
        sources: tuple[Source, ...],
        joint_noise: Array | None,
    ) -> Network:
        """Build the network of a scenario's sensors. Their noise is padded with unit variances."""
        catalogue = Catalogue(sensors)
        noise = np.repeat(np.eye(catalogue.width)[None], len(sensors), axis=0)
        for block, sensor in zip(noise, sensors, strict=True):
            block[: sensor.size, : sensor.size] = sensor.noise
        positions = np.array([sensor.position for sensor in sensors])
        rotations = np.array([sensor.rotation for sensor in sensors])
        effects = catalogue.effects()
        return cls(
            motion, catalogue, effects, positions, rotations, noise, sources, joint_noise, frame
        )

    @cached_property
    def leads(self) -> Array:
        """The steps by which each sensor must be switched on before it measures, (L,)."""
        wake_times = np.array([sensor.energy.wake for sensor in self.catalogue.sensors])
        # The 1e-9 keeps rounding error from adding a step to a whole number of them.
        return np.ceil(wake_times / self.motion.dt - 1e-9).astype(int)

    @property
    def jammed(self) -> set[int]:
        """The sensors that some interference source reaches."""
        return {sensor for source in self.sources for sensor in source.sensors.tolist()}

    def check_frame(self, frame: str, name: str) -> None:
        """Refuse a frame that is neither empty nor the scenario's."""
        if frame and frame.lstrip("/") != self.frame:
            raise RejectedError(
                "unknown_frame",
                f"{name} is in frame '{frame[:80]}', not '{self.frame}'; "
                "publish its transform, or give the sensor own_frame and yaw, or frame",
            )

    def moving_by(self, motion: Motion) -> Network:
        """Return the network for a target with another motion, over the same states."""
        return self if motion is self.motion else _moving_by(self, motion)

    def without_shared_signals(self) -> Network:
        """Return the network for readings from which the shared signals have been subtracted."""
        own_noise, loadings = self.split
        result = copy(self)
        vars(result).update(  # This overwrites the cached properties.
            split=(own_noise, loadings[..., :0]), shared_variances=np.zeros(own_noise.shape[:2])
        )
        return result

    def updated(self, report: SensorReport) -> Network:
        """Return the network after a report. Raises RejectedError if the report is unusable."""
        if isinstance(report, PoseReport):
            return self._with_pose(report)
        return self._with_noise(report)

    def _with_pose(self, report: PoseReport) -> Network:
        index = report.index
        name = self.sources[index].id if report.is_source else self.catalogue.sensors[index].id
        self.check_frame(report.frame, f"the pose of {name}")
        rotation = () if report.rotation is None else report.rotation.ravel()
        if not (np.abs([*report.position, *rotation]) <= _MAX_COORDINATE).all():
            raise RejectedError("bad_value", f"the pose of {name} is not finite, or is absurd")
        if report.is_source:
            sources = list(self.sources)
            sources[index] = replace(sources[index], position=report.position)
            return replace(self, sources=tuple(sources))

        positions = self.positions.copy()
        positions[index] = report.position
        rotations = self.rotations.copy()
        if report.rotation is not None:
            rotations[index] = report.rotation

        effects = self.effects
        error_map = self.catalogue.sensors[index].error_map
        if error_map:
            is_valid = error_map.holds_at(report.position, rotations[index])
            if not is_valid:
                _warn_once(f"{name} has moved since calibration, and goes without its map")
            effects = tuple(
                effect.switched(index, is_on=is_valid) if isinstance(effect, ErrorMaps) else effect
                for effect in effects
            )
        return replace(self, positions=positions, rotations=rotations, effects=effects)

    def _with_noise(self, report: NoiseReport) -> Network:
        sensor = report.sensor  # None for the joint noise
        sizes = self.catalogue.sizes
        size = int(sizes.sum() if sensor is None else sizes[sensor])
        name = "all sensors" if sensor is None else self.catalogue.ids[sensor]
        try:
            if report.values.size != size * size:
                raise ValueError(f"has {report.values.size} values, not {size} x {size}")
            matrix = report.values.reshape(size, size)
            if sensor is None:
                if fault := symmetry_fault(matrix):
                    raise ValueError(fault)
                network = replace(self, joint_noise=symmetric(matrix))
            else:
                if fault := covariance_fault(matrix, definite=True):
                    raise ValueError(fault)
                if np.array_equal(matrix, self.noise[sensor, :size, :size]):
                    return self
                network = replace(self, noise=self.noise.copy())
                network.noise[sensor, :size, :size] = symmetric(matrix)
            # Reading `split` raises ValueError if own and joint noise add up to no covariance.
            if network.joint_noise is not None and not (network.split[0] <= LARGEST).all():
                raise ValueError("is too large")
        except ValueError as error:
            raise RejectedError("bad_covariance", f"the covariance of {name} {error}") from None
        return network


@lru_cache(maxsize=32)  # Targets that move alike then share a network, and are filtered together.
def _moving_by(network: Network, motion: Motion) -> Network:
    _ = network.split  # Cache it before the copy is made, as it can take seconds to compute.
    result = copy(network)
    vars(result).update(motion=motion)
    return result


@cache  # It holds a text for each sensor at most.
def _warn_once(text: str) -> None:
    logging.getLogger(__name__).warning("%s", text)
