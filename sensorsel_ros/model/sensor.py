"""One sensor, and how its id is spelt in topic names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sensorsel_ros.common.arrays import Array, identity
from sensorsel_ros.model.effects import Effect
from sensorsel_ros.model.effects.error_map import ErrorMap
from sensorsel_ros.model.error_shapes import Shape
from sensorsel_ros.model.floor import Floor
from sensorsel_ros.model.kinds import KINDS, SensorKind

_ASSUMED_DRIFT_TIME = 10.0
"""An assumed drift's time constant, in seconds: about the time to walk out of a radio shadow."""


class Names(NamedTuple):
    """A sensor's names other than its id."""

    alias: str | None  # in logs and vendors' messages
    topic: str | None
    frame: str | None  # accepted on its readings as if it were the scenario's
    own_frame: str | None  # the frame that is fixed to it
    relative_to: str | None  # the sensor whose time of arrival is the origin of its own


class Drift(NamedTuple):
    """A sensor's slow error, a first-order Gauss-Markov process."""

    variance: Array  # (m,), zero without drift
    time_constant: float  # seconds
    assumed_share: float = 0.0  # the share of its noise that a tracker should model as drift
    white_share: float = 1.0  # the share of its noise that stays white; the rest is in `variance`


class Detection(NamedTuple):
    """A sensor's detection model: when it gives a reading, and when a false one."""

    chance: float  # the probability of detecting a target that is in view and near
    falloff: tuple[float, float]  # (d0, power): that is divided by 1 + (distance / d0)^power
    max_range: float  # metres
    fov: float  # the full angle of view about its yaw, in radians
    occlusion: tuple[float, float]  # a target's radius in metres; the chance to detect a hidden one
    clutter: float  # the mean number of false readings in a scan
    scores: tuple[float, float]  # the odds of a true reading rise by exp(slope (score - middle))
    mask: tuple[Floor, ...] = ()  # regions in which it counts as blind


class Energy(NamedTuple):
    """The delay, the cost and the limits of activating a sensor."""

    wake: float  # seconds from being switched on to the first reading
    budget: int | None  # the most activations in any window of `horizon` steps
    battery: int | None  # the activations in a full battery
    cost: float  # the energy of an activation, relative to other sensors'


@dataclass(frozen=True, eq=False)
class Sensor:
    """One sensor that measures m values."""

    id: str
    names: Names
    kind: str  # its type, a key of `KINDS`
    parameters: Array  # whatever its type needs
    position: Array  # (3,), NaN if it has none
    mounting: Array | None  # (3, 3), its orientation, if the scenario gives one
    noise: Array  # (m, m), the covariance of its own white noise
    effects: Mapping[type[Effect], Array]  # the parameters (p, m) of each effect that it has
    shape: Shape  # its outliers and NLOS errors
    drift: Drift
    detection: Detection
    energy: Energy
    listens: bool = False  # It hears broadcasts. Any other sensor needs a slot for each target.
    error_map: ErrorMap | None = None

    @property
    def kind_definition(self) -> SensorKind:
        """The definition of its type."""
        return KINDS[self.kind]

    @property
    def size(self) -> int:
        return len(self.noise)

    @property
    def value_names(self) -> tuple[str, ...]:
        """What it measures, such as range and bearing; empty names for a `linear` one."""
        return self.kind_definition.values[: self.size] or ("",) * self.size

    @property
    def rotation(self) -> Array:
        """Its orientation, (3, 3)."""
        return identity(3) if self.mounting is None else self.mounting

    @property
    def prefix(self) -> str:
        """The namespace of its topics and its service."""
        return f"sensors/{topic_token(self.id)}"

    @property
    def reading_topic(self) -> str:
        return self.names.topic or f"{self.prefix}/measurement"

    def parameters_of(self, effect: type[Effect]) -> Array:
        """Return its parameters (p, m) of an effect, or the neutral ones if it lacks the effect."""
        return self.effects.get(effect, np.full((len(effect.keys), self.size), effect.absent))

    def as_tracked(self) -> "Sensor":
        """Return the sensor with the assumed share of its noise turned into drift."""
        share = self.drift.assumed_share
        if not share:
            return self
        drift = Drift(share * np.diag(self.noise), _ASSUMED_DRIFT_TIME, white_share=1 - share)
        return replace(self, drift=drift)


def topic_token(name: str) -> str:
    """Spell an id with the characters that a ROS name allows: `010` is `id_010`."""
    token = re.sub(r"\W", _escape, name, flags=re.ASCII)
    return token if token[0].isalpha() else f"id_{token}"


def _escape(match: re.Match[str]) -> str:
    return "_" if match[0].isascii() else f"u{ord(match[0]):04x}"
