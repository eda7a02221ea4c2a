"""Discounts repeated readings of one sensor, as a part of its error persists between them.

The filter treats a sensor without `drift` as white, and a plan that did so would keep to the best
few. Their unknown biases would then never average out, and no other sensor would reveal them.

Let the persistent error have s times the variance R of the white one. Then n readings hold the
information n / (R (1 + n s)), and one more adds that of a reading with the variance

    R (1 + n s) (1 + (n + 1) s).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensorsel_ros.fitting.variances import USUAL_SLOW_SHARE
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.planning.problem.problem import SingleProblem

_FORGETTING = 0.8  # the counts' factor per update, as an estimate rests on about its last five
_MAX_SHARE = 2.0  # of s; with more, a sensor just read would lose to any other, however poor


class Reuse:
    """How many readings of each sensor a target's estimate rests on."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._counts = np.zeros(len(catalogue))  # n
        # A drift models this already. Linear sensors keep the paper's model.
        self._applies = ~(catalogue.drifts | catalogue.linear)

    def note(self, heard: Sequence[int]) -> None:
        """Record the sensors that were fused in a step."""
        if heard:
            self._counts *= _FORGETTING
            self._counts[list(heard)] += 1

    def discounted(self, problem: SingleProblem, unexplained: float) -> SingleProblem:
        """Return the problem with more noise for reused sensors, and the same for unused ones.

        `unexplained` is the position variance in m^2 that online learning has found the track to
        lack. It is attributed to persistent errors, on top of the usual ones.
        """
        if not self._applies.any():
            return problem
        steps_ahead = np.arange(1, len(problem.noise) + 1)[:, None]
        counts = self._counts * _FORGETTING**steps_ahead  # (N, L)
        information = (problem.jacobians**2).sum(axis=3) / np.einsum("nlii->nli", problem.noise)
        shares = USUAL_SLOW_SHARE + unexplained * information.max(axis=2)
        shares = np.minimum(shares, _MAX_SHARE) * self._applies  # s, (N, L)
        factors = (1 + counts * shares) * (1 + (counts + 1) * shares) / (1 + shares)
        return replace(problem, noise=problem.noise * factors[..., None, None])
