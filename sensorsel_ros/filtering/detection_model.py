"""Who hears is evidence: a reading says that the target is near, and a silence that it is far.

Three other things make silences, and each is followed so that it does not pass for distance.

- A receiver may be dead or deaf. Its `detection` is scaled by its readings over those expected.
- A tag may be weak, or carried low. Its reach is one of a few factors, and changes slowly. Its
  signal strengths are then expected to be lower too.
- A tag may sleep. Then nobody hears it, and the longer that has lasted, the longer it will.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.mixture import MOST_KEPT, PIECES, Mixture, principal_roots, split
from sensorsel_ros.filtering.weighing import Pieces
from sensorsel_ros.model.corrections import Parameter, corrected
from sensorsel_ros.model.network import Network

SILENCE_WORTH = 0.5
"""Of independent evidence, that a step's readings and silences count for.

A shadow silences a receiver for many steps, and its neighbours with it. Part of the same shadow has
also been counted in the values.
"""

_GIVEN_WEIGHT = 10.0  # tries from close by that the scenario's `detection` counts for
_MEMORY = 50.0  # steps, after which a receiver's record has faded
_FALLS_ASLEEP = 0.02  # chance a step
_SLEEPS = (10, 1000)
"""Steps that a sleep is expected to go on: the first, plus the silence so far, up to the second.

At a fixed rate of waking, a tag that is switched off would be put wherever nobody listens.
"""

_REACH_CHANGES = 0.02  # chance a step
_REACHES = 2 ** np.arange(-2, 0.5, 0.5)
"""Times the distances at which receivers hear it. A longer reach would fit any place outside."""

_USUAL_REACH = np.array([0.1, 0.15, 0.15, 0.2, 0.4])
_PER_DECIBEL = 4  # levels of a tag's power, so that steps can share a network
_PIECES = 5
_RAREST = 1e-3  # chance of any reading or silence; one freak must not rule a place out
_MOST_ASKED = 48  # silent sensors that count, the likeliest to hear; others tell next to nothing


@dataclass(frozen=True, eq=False)
class DetectionModel:
    """What one target's readings and silences have shown, beside its place. It never changes."""

    reaches: Array = field(default_factory=_USUAL_REACH.copy)  # the chance of each
    asleep: float = 0.0
    silence: int = 0  # steps in which it was listened for since it was last heard
    heard: Array | None = None  # (L,), fading counts of readings
    expected: Array | None = None  # (L,), and of those expected at a `detection` of 1

    def detection(self, network: Network) -> Array:
        """Return each sensor's chance of a reading from close by, (L,)."""
        given = network.catalogue.detection
        if self.heard is None or self.expected is None:
            return given
        # What all of them miss is the tag's doing, so each is judged beside the others.
        expected = self.expected * (self.heard.sum() + 1) / (given @ self.expected + 1)
        return np.minimum((_GIVEN_WEIGHT * given + self.heard) / (_GIVEN_WEIGHT + expected), 1.0)

    def for_target(self, network: Network) -> Network:
        """Return the network with signals as much weaker as the target's reach is shorter."""
        catalogue = network.catalogue
        radios = np.flatnonzero(catalogue.fades & (catalogue.quantities[:, 0] == "rssi"))
        if self.heard is None or not len(radios):
            return network
        exponent = catalogue.sensors[radios[0]].parameters[1]
        offset = 10 * exponent * float(self.reaches @ np.log10(_REACHES))
        return _weakened(network, round(offset * _PER_DECIBEL) / _PER_DECIBEL)

    def after(
        self, network: Network, belief: Mixture, asked: Collection[int], heard: Collection[int]
    ) -> tuple[DetectionModel, Mixture]:
        """Take in who of those `asked` gave a reading in a step."""
        catalogue, motion = network.catalogue, network.motion
        sensors = np.array(sorted({*asked, *heard}), dtype=int)
        sensors = sensors[catalogue.fades[sensors]]
        if not len(sensors):
            return self, belief
        mixture = belief
        detection = self.detection(network)
        is_heard = np.isin(sensors, list(heard))
        if len(sensors) > _MOST_ASKED:
            centres = motion.point(mixture.means)[:, None]
            likely = mixture.weights @ network.hears(centres, sensors) * detection[sensors]
            kept = np.argsort(-(likely + is_heard))[: max(_MOST_ASKED, is_heard.sum())]
            sensors, is_heard = sensors[kept], is_heard[kept]
        mixture = _finer(mixture, motion.position, float(catalogue.falloff[0, sensors].min()))
        pieces = Pieces(mixture, motion.position, _PIECES)
        points = motion.point(motion.at_rest(pieces.positions))[:, :, None]
        shares = network.hears(points, sensors, _REACHES[:, None, None, None])  # (reach, K, P, k)
        chances = (detection[sensors] * shares).clip(_RAREST, 1 - _RAREST)
        logs = SILENCE_WORTH * np.log(np.where(is_heard, chances, 1 - chances)).sum(axis=3)

        reaches = (1 - _REACH_CHANGES) * self.reaches + _REACH_CHANGES * _USUAL_REACH
        wakes = 1 / min(_SLEEPS[0] + self.silence, _SLEEPS[1])
        asleep = (1 - wakes) * self.asleep + _FALLS_ASLEEP * (1 - self.asleep)
        awake = logs + np.log(reaches * (1 - asleep))[:, None, None]
        top = awake.max() if len(heard) else max(awake.max(), np.log(asleep))
        awake, silent = np.exp(awake - top), 0.0 if len(heard) else asleep / np.exp(top)
        masses = mixture.weights[:, None] * pieces.weights  # (K, P)
        posterior = awake * masses / ((awake * masses).sum() + silent)
        asleep = max(1 - float(posterior.sum()), 0.0)

        counts = np.zeros((2, len(catalogue)))
        if self.heard is not None and self.expected is not None:
            counts += (1 - 1 / _MEMORY) * np.array([self.heard, self.expected])
        counts[:, sensors] += is_heard, np.tensordot(posterior, shares, 3)
        silence = 0 if len(heard) else self.silence + 1
        after = DetectionModel(
            posterior.sum(axis=(1, 2)) + asleep * reaches, asleep, silence, *counts
        )
        return after, pieces.weighed(awake.sum(axis=0) + silent + 1e-12)


@lru_cache(maxsize=256)
def _weakened(network: Network, offset: float) -> Network:
    return corrected(network, {Parameter("offset", "rssi", target=""): offset})


def _finer(mixture: Mixture, position: Sequence[int], reach: float) -> Mixture:
    """Split a belief that is wide beside a sensor's reach. One Gaussian can hold no hole."""
    while PIECES * len(mixture) <= MOST_KEPT:
        roots, whiteners = principal_roots(mixture.marginal(position).covariances)
        if mixture.weights @ np.linalg.norm(roots[..., -1], axis=1) < reach / 2:
            break
        mixture = split(
            mixture, (mixture.covariances[..., position] @ whiteners[:, -1, :, None])[..., 0]
        )
    return mixture
