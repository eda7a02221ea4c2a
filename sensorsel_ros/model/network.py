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


@dataclass(frozen=True, eq=False)
class Network(SensorModel):
    """A report gives a new network, and leaves this one alone."""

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
        wakes = np.array([sensor.energy.wake for sensor in self.catalogue.sensors])
        return np.ceil(wakes / self.motion.dt - 1e-9).astype(int)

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
        """Return the network for readings that those signals have been taken out of."""
        own, loadings = self.split
        result = copy(self)
        vars(result).update(
            split=(own, loadings[..., :0]), shared_variances=np.zeros(own.shape[:2])
        )
        return result

    def updated(self, report: SensorReport) -> Network:
        """Return the network after a report. Raises RejectedError if the report is unusable."""
        return self._moved(report) if isinstance(report, PoseReport) else self._renoised(report)

    def _moved(self, report: PoseReport) -> Network:
        name = (self.sources if report.is_source else self.catalogue.sensors)[report.index].id
        self.check_frame(report.frame, f"the pose of {name}")
        turn = () if report.rotation is None else report.rotation.ravel()
        if not (np.abs([*report.position, *turn]) <= 1e12).all():
            raise RejectedError("bad_value", f"the pose of {name} is not finite, or is absurd")
        if report.is_source:
            sources = list(self.sources)
            sources[report.index] = replace(sources[report.index], position=report.position)
            return replace(self, sources=tuple(sources))
        positions, rotations = self.positions.copy(), self.rotations.copy()
        positions[report.index] = report.position
        if report.rotation is not None:
            rotations[report.index] = report.rotation
        effects = self.effects
        if own := self.catalogue.sensors[report.index].error_map:
            if not (holds := own.holds_at(report.position, rotations[report.index])):
                _warn_once(f"{name} has moved since calibration, and goes without its map")
            effects = tuple(
                one.switched(report.index, is_on=holds) if isinstance(one, ErrorMaps) else one
                for one in effects
            )
        return replace(self, positions=positions, rotations=rotations, effects=effects)

    def _renoised(self, report: NoiseReport) -> Network:
        sensor, sizes = report.sensor, self.catalogue.sizes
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
            if network.joint_noise is not None and not (network.split[0] <= LARGEST).all():
                raise ValueError("is too large")
        except ValueError as error:
            raise RejectedError("bad_covariance", f"the covariance of {name} {error}") from None
        return network


@lru_cache(maxsize=32)  # Targets that move alike then share a network, and are filtered together.
def _moving_by(network: Network, motion: Motion) -> Network:
    _ = network.split  # The copy keeps this, which can take seconds to work out.
    result = copy(network)
    vars(result).update(motion=motion)
    return result


@cache  # It holds a text for each sensor at most.
def _warn_once(text: str) -> None:
    logging.getLogger(__name__).warning("%s", text)
