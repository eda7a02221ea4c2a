"""The solver's input: a target's readings over some steps, and an initial guess of its path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.batch import Batch
from sensorsel_ros.filtering.track import Track
from sensorsel_ros.model.events import Reading
from sensorsel_ros.model.network import Network
from sensorsel_ros.model.odometry import Odometer


class Readings(NamedTuple):
    """k readings in order of their steps, between which no sensor moved or changed its noise."""

    network: Network  # as the scenario has it for this target, without fitted corrections
    steps: Array  # (k,), the index of each one's step in the segment
    batch: Batch


class FilteredStep(NamedTuple):
    """One step's readings, and the filter's estimate after them."""

    stamp: int
    network: Network
    readings: Sequence[Reading]
    mean: Array  # (n,)
    covariance: Array  # (n, n)
    odometer: Odometer = Odometer()  # a robot's

    @classmethod
    def of(cls, track: Track, network: Network, readings: Sequence[Reading]) -> FilteredStep:
        """Take a track's estimate, without its sensors' drift."""
        size = network.motion.size
        mean = track.mean[:size]
        return cls(track.stamp, network, readings, mean, track.covariance[:size, :size])


@dataclass(frozen=True, eq=False)
class Segment:
    """T steps of one target, linked by its motion model. They need not be evenly spaced."""

    target: str
    stamps: Array  # (T,), nanoseconds
    readings: Sequence[Readings]  # at least one
    guess: Array  # (T, n), the states from which the solver starts
    guess_covariances: Array  # (T, n, n)
    is_resting: Array | None = None  # (T,)
    prior: tuple[Array, Array] | None = None
    """The first state's mean and covariance. The default is a weak prior about the guess."""
    truth: Array | None = None  # (T, dims), the true positions; NaN where they are unknown
    odometers: Sequence[Odometer] = ()  # one for each step, if the target is a robot

    @classmethod
    def of(cls, steps: Sequence[FilteredStep], target: str = "") -> Segment:
        """Join some steps in order of time. At least one has readings."""
        stamps = np.array([step.stamp for step in steps])
        runs = []
        for network, indices in groupby(range(len(steps)), lambda index: steps[index].network):
            pairs = [(index, reading) for index in indices for reading in steps[index].readings]
            if pairs:
                rows = np.array([index for index, _ in pairs])
                batch = Batch.of(network, stamps[rows], [reading for _, reading in pairs])
                runs.append(Readings(network, rows, batch))
        means = np.array([step.mean for step in steps])
        covariances = np.array([step.covariance for step in steps])
        odometers = [step.odometer for step in steps] if steps[0].network.motion.odometry else []
        return cls(target, stamps, runs, means, covariances, odometers=odometers)

    @property
    def network(self) -> Network:
        """The sensors as they stood last."""
        return self.readings[-1].network

    @property
    def sensors(self) -> Array:
        """The sorted indices of the sensors that have readings."""
        return np.unique(np.concatenate([run.batch.sensors for run in self.readings]))
