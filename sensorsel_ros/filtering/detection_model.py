"""Use detections and missed detections as evidence of where a target is.

Where the probability of detection falls off with distance, a reading says that the target is near,
and a silence that it is far. Silences have three other causes. Each is estimated, so that it is not
mistaken for distance.

- A receiver may be dead or insensitive. Its `detection` is estimated from its readings, against
  the number expected.
- A tag may be weak, or carried low. Its reach is a hidden Markov chain over a few factors on the
  falloff distance. With a short reach, its signal strengths are expected to be lower too.
- A tag may sleep, and then no receiver hears it. The longer it has slept, the longer it will.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from sensorsel_ros.common.arrays import Array
from sensorsel_ros.filtering.mixture import (
    MAX_COMPONENTS,
    PIECES_PER_SPLIT,
    Mixture,
    principal_roots,
    split,
)
from sensorsel_ros.filtering.weighing import Pieces
from sensorsel_ros.model.corrections import Parameter, corrected
from sensorsel_ros.model.network import Network

SILENCE_TEMPERING = 0.5
"""The exponent that tempers the likelihood of a step's detections and silences.

They are not independent. Shadowing silences a receiver for many steps, and its neighbours with it.
Part of the same shadowing has also been counted in the measured values.
"""

_PRIOR_TRIALS = (
    10.0  # pseudo-counts: the scenario's `detection` weighs as so many close-range tries
)
_COUNT_MEMORY = 50.0  # steps; the time constant with which a receiver's counts are forgotten

_SLEEP_PROBABILITY = 0.02  # per step, that a tag falls asleep
_MIN_SLEEP_STEPS = 10
_MAX_SLEEP_STEPS = 1000
"""A sleep is expected to go on for the minimum plus the silence so far, up to this maximum.

At a fixed rate of waking, a tag that is switched off would be placed wherever nobody listens.
"""

_REACH_FACTORS = 2 ** np.arange(-2, 0.5, 0.5)
"""The possible factors on the falloff distance, from 1/4 to 1.

None exceeds 1, as a longer reach would explain the detections from anywhere outside the site.
"""

_REACH_PRIOR = np.array([0.1, 0.15, 0.15, 0.2, 0.4])  # the probability of each factor
_REACH_CHANGE_PROBABILITY = 0.02  # per step, that the factor is drawn anew from that prior

_LEVELS_PER_DECIBEL = 4  # A tag's power is rounded to these, so that steps can share a network.
_PIECES_PER_AXIS = 5  # of a component, at which the likelihood is evaluated
_MIN_PROBABILITY = 1e-3  # of any detection or silence, so that no single one rules a position out
_MAX_SENSORS = 48  # Silences count from the likeliest to hear, up to so many sensors in all.


@dataclass(frozen=True, eq=False)
class DetectionModel:
    """What one target's detections and silences have shown of its tag, and of the L receivers."""

    reaches: Array = field(default_factory=_REACH_PRIOR.copy)  # each reach factor's probability
    asleep: float = 0.0  # the probability that the tag sleeps
    silent_steps: int = 0  # in which it was listened for, since it was last heard
    heard: Array | None = None  # (L,), each receiver's count of readings, with forgetting
    expected: Array | None = None  # (L,), the count that a `detection` of 1 would have given

    def detection(self, network: Network) -> Array:
        """Return each sensor's estimated probability of detection at close range, (L,)."""
        prior = network.catalogue.detection
        if self.heard is None or self.expected is None:
            return prior
        # What all receivers miss is due to the tag, so the expected counts are scaled to the total
        # that was heard. Adding 1 to both totals keeps their ratio near 1 while counts are few.
        trials = self.expected * (self.heard.sum() + 1) / (prior @ self.expected + 1)
        return np.minimum((_PRIOR_TRIALS * prior + self.heard) / (_PRIOR_TRIALS + trials), 1.0)

    def for_target(self, network: Network) -> Network:
        """Return the network with its signal strengths lowered to match the tag's reach.

        By the log-distance path loss model, a factor f on the reach is 10 exponent log10(f) dB.
        """
        catalogue = network.catalogue
        radios = np.flatnonzero(catalogue.fades & (catalogue.quantities[:, 0] == "rssi"))
        if self.heard is None or not len(radios):
            return network
        exponent = catalogue.sensors[radios[0]].parameters[1]
        decibels = 10 * exponent * float(self.reaches @ np.log10(_REACH_FACTORS))
        rounded = round(decibels * _LEVELS_PER_DECIBEL) / _LEVELS_PER_DECIBEL
        return _with_rssi_offset(network, rounded)

    def after(
        self, network: Network, belief: Mixture, asked: Collection[int], heard: Collection[int]
    ) -> tuple[DetectionModel, Mixture]:
        """Return this model and the belief after a step in which some sensors `heard` the target.

        The others that were `asked` were silent. Bayes' rule is applied on a grid of R reach
        factors, K components and P pieces of each, with one more hypothesis: that the tag sleeps.
        """
        catalogue = network.catalogue
        motion = network.motion
        sensors = np.array(sorted({*asked, *heard}), dtype=int)
        sensors = sensors[catalogue.fades[sensors]]
        if not len(sensors):
            return self, belief
        detection = self.detection(network)
        is_heard = np.isin(sensors, list(heard))
        if len(sensors) > _MAX_SENSORS:  # A silence that was to be expected tells next to nothing.
            centres = motion.point(belief.means)[:, None]
            hear_chances = belief.weights @ network.hears(centres, sensors) * detection[sensors]
            ranking = np.argsort(-(hear_chances + is_heard))  # Those that heard come first.
            kept = ranking[: max(_MAX_SENSORS, is_heard.sum())]
            sensors = sensors[kept]
            is_heard = is_heard[kept]

        # The likelihood of the detections and silences at each grid point, if the tag is awake.
        shortest_falloff = float(catalogue.falloff[0, sensors].min())
        belief = _split_to_resolve(belief, motion.position, shortest_falloff)
        pieces = Pieces(belief, motion.position, _PIECES_PER_AXIS)
        points = motion.point(motion.at_rest(pieces.positions))[:, :, None]  # (K, P, 1, 3)
        falloffs = network.hears(points, sensors, _REACH_FACTORS[:, None, None, None])
        probabilities = detection[sensors] * falloffs  # (R, K, P, k)
        probabilities = probabilities.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        outcome_probabilities = np.where(is_heard, probabilities, 1 - probabilities)
        log_likelihoods = SILENCE_TEMPERING * np.log(outcome_probabilities).sum(axis=3)  # (R, K, P)

        # Predict the reach and the sleep by a step.
        change = _REACH_CHANGE_PROBABILITY
        prior_reaches = (1 - change) * self.reaches + change * _REACH_PRIOR
        wake_probability = 1 / min(_MIN_SLEEP_STEPS + self.silent_steps, _MAX_SLEEP_STEPS)
        prior_asleep = (1 - wake_probability) * self.asleep + _SLEEP_PROBABILITY * (1 - self.asleep)

        # Prior times likelihood, given the position. The largest is factored out, to stay finite.
        log_awake = log_likelihoods + np.log(prior_reaches * (1 - prior_asleep))[:, None, None]
        if len(heard):  # A sleeping tag is never heard.
            log_scale = log_awake.max()
            joint_asleep = 0.0
        else:  # A sleeping tag is silent with probability 1, wherever it is.
            log_scale = max(log_awake.max(), np.log(prior_asleep))
            joint_asleep = prior_asleep / np.exp(log_scale)
        joint_awake = np.exp(log_awake - log_scale)  # (R, K, P)

        # The posterior over the grid. What it lacks of 1 is the probability of sleep, and a
        # sleeping tag shows nothing of its reach.
        position_priors = belief.weights[:, None] * pieces.weights  # (K, P)
        unnormalised = joint_awake * position_priors
        posterior = unnormalised / (unnormalised.sum() + joint_asleep)
        asleep = max(1 - float(posterior.sum()), 0.0)
        reaches = posterior.sum(axis=(1, 2)) + asleep * prior_reaches

        counts = np.zeros((2, len(catalogue)))  # the rows are `heard` and `expected`
        if self.heard is not None and self.expected is not None:
            counts += (1 - 1 / _COUNT_MEMORY) * np.array([self.heard, self.expected])
        expected_now = np.tensordot(posterior, falloffs, 3)  # (k,)
        counts[:, sensors] += (is_heard, expected_now)
        silent_steps = 0 if len(heard) else self.silent_steps + 1
        model = DetectionModel(reaches, asleep, silent_steps, *counts)

        # The 1e-12 keeps every component's mass positive, as it is a divisor.
        position_likelihoods = joint_awake.sum(axis=0) + joint_asleep + 1e-12  # (K, P)
        return model, pieces.weighed(position_likelihoods)


@lru_cache(maxsize=256)
def _with_rssi_offset(network: Network, decibels: float) -> Network:
    return corrected(network, {Parameter("offset", "rssi", target=""): decibels})


def _split_to_resolve(mixture: Mixture, position: Sequence[int], falloff: float) -> Mixture:
    """Split along the longest axes, until their mean deviation is under half of `falloff` metres.

    A silence cuts a hole of about that radius into the belief, which one wide Gaussian cannot hold.
    """
    while PIECES_PER_SPLIT * len(mixture) <= MAX_COMPONENTS:
        roots, whiteners = principal_roots(mixture.marginal(position).covariances)
        longest_deviations = np.linalg.norm(roots[..., -1], axis=1)  # (K,)
        if mixture.weights @ longest_deviations < falloff / 2:
            break
        # Cov(x, u), for the standard normal u along the longest axis.
        cross_covariances = mixture.covariances[..., position] @ whiteners[:, -1, :, None]
        mixture = split(mixture, cross_covariances[..., 0])
    return mixture
