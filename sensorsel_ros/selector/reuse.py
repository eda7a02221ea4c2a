"""A sensor that is read again and again tells less and less, as a part of its error lasts.

The filter takes a sensor without `drift` for white, and a plan that believed it would keep to the
best few. Their unknown biases would then never average out, and no other sensor would show them.

Let a lasting error have s times the variance R of the white one. Then n readings hold the
information n / (R (1 + n s)), and one more adds that of a reading with the variance

    R (1 + n s) (1 + (n + 1) s).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensorsel_ros.fitting.variances import USUAL_SLOW_SHARE
from sensorsel_ros.model.catalogue import Catalogue
from sensorsel_ros.planning.problem.problem import SingleProblem

_FORGETTING = 0.8  # with each update, as an estimate rests on about its last five
_MOST_SHARE = 2.0  # With more, a sensor just read would lose to any other, however poor.

_RADIO_SHARE = 1.0
"""s for signal strength whose drift is only assumed, as the site has not been calibrated.

That drift stands for shadows, which pass in seconds. A receiver's unknown gain never passes, and is
some decibels, about as large as the scatter of its readings in one place.
"""


class Reuse:
    """How many readings of each sensor a target's estimate rests on."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._counts = np.zeros(len(catalogue))  # n
        is_assumed = catalogue.white_share < 1  # Its drift was carved out of its noise.
        self._usual_shares = np.where(is_assumed, _RADIO_SHARE, USUAL_SLOW_SHARE)  # s, (L,)
        # A stated drift says all this already. A linear sensor is as in the paper's model.
        has_stated_drift = catalogue.drifts & ~is_assumed
        self._applies = ~(has_stated_drift | catalogue.linear)

    def note(self, heard: Sequence[int]) -> None:
        """Take in the sensors that were fused in a step."""
        if heard:
            self._counts *= _FORGETTING
            self._counts[list(heard)] += 1

    def discounted(self, problem: SingleProblem, unexplained: float) -> SingleProblem:
        """Return the problem with more noise for those sensors, beside one that is read afresh.

        `unexplained` is the variance in m^2 that the learner has found the track's position to
        lack. It is put down to lasting errors, on top of the usual ones.
        """
        if not self._applies.any():
            return problem
        ahead = np.arange(1, len(problem.noise) + 1)[:, None]
        counts = self._counts * _FORGETTING**ahead  # (N, L)
        information = (problem.jacobians**2).sum(axis=3) / np.einsum("nlii->nli", problem.noise)
        shares = self._usual_shares + unexplained * information.max(axis=2)
        shares = np.minimum(shares, _MOST_SHARE) * self._applies  # s, (N, L)
        factors = (1 + counts * shares) * (1 + (counts + 1) * shares) / (1 + shares)
        return replace(problem, noise=problem.noise * factors[..., None, None])
